"""Scalar expressions: the form between PyTensor's laws and machine code.

A whole Runge-Kutta step of a large structure has tens of thousands of operations. These nodes
cost about a microsecond each where PyTensor's cost a hundred, and plain floats fold as they meet.
"""

import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, TypeAlias

_serial = count()
# Functions of one argument that the C library supplies under the same name.
LIBRARY = (
    *("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "erf", "erfc", "log1p", "expm1", "floor"),
)

_EVALUATE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "abs": abs,
    "sqrt": math.sqrt,
    "sign": lambda x: (x > 0) - (x < 0),
    **{name: getattr(math, name) for name in LIBRARY},
}


class Expr:
    """An operation on scalars. A variable has `op` "variable" and a `slot` (bank, index)."""

    __slots__ = ("args", "op", "serial", "slot")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple["Scalar", ...], slot: tuple[str, int] = ("", 0)):
        self.op, self.args, self.slot, self.serial = op, args, slot, next(_serial)

    def __add__(self, other: "Scalar") -> "Scalar":
        return apply("add", self, _scalar(other))

    def __sub__(self, other: "Scalar") -> "Scalar":
        return apply("sub", self, _scalar(other))

    def __rsub__(self, other: "Scalar") -> "Scalar":
        return apply("sub", _scalar(other), self)

    def __mul__(self, other: "Scalar") -> "Scalar":
        return apply("mul", self, _scalar(other))

    def __truediv__(self, other: "Scalar") -> "Scalar":
        return apply("div", self, _scalar(other))

    def __rtruediv__(self, other: "Scalar") -> "Scalar":
        return apply("div", _scalar(other), self)

    def __neg__(self) -> "Scalar":
        return apply("neg", self)

    def __pow__(self, exponent: "Scalar") -> "Scalar":
        return power(self, _scalar(exponent))

    __radd__ = __add__
    __rmul__ = __mul__


Scalar: TypeAlias = Expr | float


def _scalar(value: Any) -> Scalar:
    return value if type(value) is Expr else float(value)


def variables(bank: str, size: int) -> list[Expr]:
    """Make the entries of one argument of a native function."""
    return [Expr("variable", (), (bank, index)) for index in range(size)]


def apply(op: str, *args: Scalar) -> Scalar:
    """Apply an operation, folding constants. Zero times anything is zero."""
    a, b = args[0], args[-1]
    if op == "select":
        if type(a) is Expr:
            return b if args[1] == b else Expr(op, args)
        return args[1] if a else b
    if op == "mul" and (a == 0.0 or b == 0.0):
        return 0.0
    if type(a) is not Expr and type(b) is not Expr:
        try:
            return float(_EVALUATE[op](*args))
        except (ArithmeticError, ValueError):
            return math.nan
    if op == "add" and (a == 0.0 or b == 0.0):
        return b if a == 0.0 else a
    if op == "sub" and (a == 0.0 or b == 0.0):
        return -b if a == 0.0 else a
    if op == "mul" and (a == 1.0 or b == 1.0):
        return b if a == 1.0 else a
    if op == "div" and type(b) is not Expr:
        return a * apply("div", 1.0, b)
    if op == "div" and a == 0.0:
        return 0.0
    return Expr(op, args)


def select(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    """Choose between two values."""
    return apply("select", condition, if_true, if_false)


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """Raise to a power whose derivatives are finite at a base of zero, where structures rest."""
    if not isinstance(exponent, Expr) and exponent == int(exponent):
        if exponent < 0:
            return apply("div", 1.0, power(base, -exponent))
        if exponent == 0:
            return 1.0
        half = power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
    at_zero = apply("eq", base, 0.0)
    raised = apply("exp", exponent * apply("log", select(at_zero, 1.0, base)))
    return select(at_zero, 0.0, 1.0) * raised  # since a branch would need guards in the adjoint


def exp2(x: Scalar) -> Scalar:
    """Return ``2 ** x``."""
    return apply("exp", math.log(2) * x)


def ndtr(x: Scalar) -> Scalar:
    """Return the standard normal distribution function."""
    return 0.5 * apply("erfc", -math.sqrt(0.5) * x)


def ancestors(outputs: Iterable[Scalar], known: Container[Expr] = ()) -> list[Expr]:
    """List every node that the outputs need beyond the `known`, each after its arguments."""
    seen: set[Expr] = set()
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if type(node) is Expr and node not in seen and node not in known:
            seen.add(node)
            pending.extend(node.args)
    return sorted(seen, key=operator.attrgetter("serial"))


def substitute(outputs: Sequence[Scalar], values: Mapping[Any, Scalar]) -> list[Scalar]:
    """Rebuild the outputs with some of their nodes replaced."""
    new: dict[Any, Scalar] = dict(values)
    for node in ancestors(outputs, new):
        if any(arg in new for arg in node.args):
            new[node] = apply(node.op, *[new.get(arg, arg) for arg in node.args])
    return [new.get(output, output) for output in outputs]


def is_affine(outputs: Sequence[Scalar], unknowns: Iterable[Expr]) -> bool:
    """Tell whether the outputs are affine in some variables, whatever the others are."""
    varying: set[Scalar] = set(unknowns)
    for node in ancestors(outputs):
        flags = [arg in varying for arg in node.args]
        if not any(flags):
            continue
        scaled = (node.op == "mul" and not all(flags)) or (node.op == "div" and not flags[1])
        if not (scaled or node.op in ("add", "sub", "neg")):
            return False
        varying.add(node)
    return True

"""Trace an element's PyTensor law into scalar expressions."""

import copy
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from bayesdyn.codegen import expressions
from bayesdyn.codegen.expressions import Expr, Scalar, apply, power, select
from bayesdyn.codegen.native import kept
from bayesdyn.errors import ModelError
from bayesdyn.structure.elements import Element


def _larger(a: Scalar, b: Scalar) -> Scalar:
    return select(apply("lt", a, b), b, a)


def _smaller(a: Scalar, b: Scalar) -> Scalar:
    return select(apply("lt", b, a), b, a)


def _softplus(x: Scalar) -> Scalar:
    # Past 36, exp(-x) is lost to rounding, and log(1 + exp(x)) is x.
    return select(apply("lt", x, 36.0), apply("log1p", apply("exp", _smaller(x, 36.0))), x)


def _direct(op: str) -> Callable[..., Scalar]:
    return lambda *args: apply(op, *args)


# By the lower-case name of PyTensor's scalar operation.
_OPERATIONS: dict[str, Callable[..., Scalar]] = {
    **{op: _direct(op) for op in (*expressions.LIBRARY, "sub", "neg", "abs", "sqrt", "sign")},
    **{op: _direct(op) for op in ("lt", "le", "eq")},
    **{f"arc{op}": _direct(f"a{op}") for op in ("sin", "cos", "tan", "sinh")},
    "add": lambda *args: reduce(_direct("add"), args),
    "mul": lambda *args: reduce(_direct("mul"), args),
    "truediv": _direct("div"),
    "reciprocal": lambda x: apply("div", 1.0, x),
    "pow": power,
    "sqr": lambda x: x * x,
    "gt": lambda a, b: apply("lt", b, a),
    "ge": lambda a, b: apply("le", b, a),
    "neq": lambda a, b: 1.0 - apply("eq", a, b),
    "and": _direct("mul"),
    "or": _larger,
    "invert": lambda x: 1.0 - x,
    "switch": select,
    "maximum": _larger,
    "minimum": _smaller,
    "clip": lambda x, low, high: _smaller(_larger(x, low), high),
    "ceil": lambda x: -apply("floor", -x),
    "exp2": expressions.exp2,
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "sigmoid": lambda x: 0.5 + 0.5 * apply("tanh", 0.5 * x),
    "softplus": _softplus,
    "second": lambda shape, x: x,
    "identity": lambda x: x,
    "cast": lambda x: x,
}


@dataclass(frozen=True)
class Outcome:
    """An element's force, and its internal variables' time derivatives and projected values."""

    force: Scalar
    rates: list[Scalar]
    projected: list[Scalar]


@dataclass(frozen=True)
class Law:
    """An element's traced operations: each reads earlier values by position, and adds one."""

    operations: list[tuple[str, Any]]
    outputs: list[int]

    def __call__(
        self, quantities: Sequence[Scalar], d: Scalar, v: Scalar, states: Sequence[Expr]
    ) -> Outcome:
        """Evaluate the law."""
        values = [*quantities, d, v, *states]
        for name, given in self.operations:
            constant = name == "constant"
            values.append(given if constant else _OPERATIONS[name](*[values[i] for i in given]))
        force, *rest = (values[index] for index in self.outputs)
        return Outcome(force, rest[: len(states)], rest[len(states) :])


_traced: dict[type, Law] = {}


def law_of(element: Element) -> Law:
    """Return the law of an element's class, tracing it once."""
    kind = type(element)
    if kind not in _traced:
        built_in = kind.__module__.startswith("bayesdyn.structure.")
        _traced[kind] = _kept_trace(element) if built_in else _trace(element)
    return _traced[kind]


def _kept_trace(element: Element) -> Law:
    """Keep our own laws on disk, since importing PyTensor takes longer than most fits.

    A user's law could read anything, so it is traced in every process.
    """
    kind = type(element)
    sources = [inspect.getfile(item) for item in (*kind.__mro__[:-1], Law)]
    key = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources)).hexdigest()
    name = f"{kind.__name__}-{key[:32]}.law"
    return Law(*json.loads(kept(name, lambda: json.dumps(astuple(_trace(element))).encode())))


def _trace(element: Element) -> Law:
    import pytensor.tensor as pt

    owner = type(element).__name__
    if isinstance(element.states, str) or "states" in element.quantities():
        raise ModelError(f"Declare {owner}'s internal variables as states = ('z',), unannotated.")
    if type(element).law is Element.law:
        raise ModelError(f"{owner} has no law. Add `def law(self, d, v): return <force>`.")
    symbolic = copy.copy(element)
    quantities = {name: pt.dscalar() for name in element.quantities()}
    vars(symbolic).update(quantities)
    arguments = [pt.dscalar() for _ in range(2 + len(element.states))]
    try:
        outputs = [symbolic.law(*arguments)]
        for method in (symbolic.rates, symbolic.project):
            given = method(*arguments)
            given = list(given) if isinstance(given, list | tuple) else [given]
            if len(given) != len(element.states):
                raise TypeError(f"{method.__name__} must return one value for each of `states`")
            outputs += given
        outputs = [pt.as_tensor_variable(output) for output in outputs]
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise ModelError(
            f"The law of {owner} could not be traced: {error}. Write it in pytensor.tensor "
            "functions, with pt.switch in place of `if`."
        ) from error
    return _flatten(owner, [*quantities.values(), *arguments], outputs)


def _flatten(owner: str, inputs: list[Any], outputs: list[Any]) -> Law:
    position = {variable: index for index, variable in enumerate(inputs)}
    operations: list[tuple[str, Any]] = []

    def visit(variable: Any) -> int:
        if variable in position:
            return position[variable]
        if variable.owner is None and np.ndim(getattr(variable, "data", [])) == 0:
            operations.append(("constant", float(variable.data)))
        else:
            op = variable.owner.op if variable.owner else variable
            name = type(getattr(op, "scalar_op", op)).__name__.lower().removeprefix("scalar")
            truncates = name == "cast" and not variable.dtype.startswith("float")
            if name not in _OPERATIONS or truncates:
                raise ModelError(
                    f"The law of {owner} uses {op}, which cannot be compiled. Use scalar "
                    "arithmetic, comparisons, switch, clip and the elementary functions."
                )
            operations.append((name, [visit(given) for given in variable.owner.inputs]))
        position[variable] = len(inputs) + len(operations) - 1
        return position[variable]

    return Law(operations, [visit(output) for output in outputs])

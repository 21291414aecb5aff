"""What a sensor's `read` does, recorded as plain steps.

They tell which nodes, edges, inputs and parameters it refers to, and they let a file hold a user's
own sensor without any code.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

from bayesdyn.structure.quantities import Quantity, is_number

# A step is a kind and its arguments. The arguments of arithmetic are positions of earlier steps.
Formula = tuple[tuple, ...]

BEAM_READINGS = ("moment", "strain", "curvature", "hinge")
ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
}


def record_formula(read: Callable[[Any], Any]) -> Formula:
    """Return the steps of a function of a response. The last one is its result."""
    recorder = _Recorder()
    last = recorder.position(read(recorder))
    return tuple(recorder.steps[: last + 1])


def replay(formula: Formula, response: Any) -> Any:
    """Take the steps on a response."""
    values: list[Any] = []
    for kind, *arguments in formula:
        if kind in ARITHMETIC:
            values.append(ARITHMETIC[kind](*(values[position] for position in arguments)))
        else:
            values.append(getattr(response, kind)(*arguments))
    return values[-1]


class _Recorder:
    """A `Response` that notes what it is asked."""

    def __init__(self) -> None:
        self.steps: list[tuple] = []

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> "_Term":
        if order not in (0, 1, 2):
            raise TypeError(f"a motion's order is 0, 1 or 2, not {order!r}")
        return self.note("motion", node, order, relative_to)

    def force(self, edge: str | int) -> "_Term":
        return self.note("force", edge)

    def beam(self, name: str, what: str, at: float) -> "_Term":
        if what not in BEAM_READINGS or not (is_number(at) and 0 <= at <= 1):
            raise TypeError(f"a beam gives one of {BEAM_READINGS}, at a fraction from 0 to 1")
        return self.note("beam", name, what, at)

    def deformation(self, edge: int) -> "_Term":
        return self.note("deformation", edge)

    def input(self, name: str) -> "_Term":
        return self.note("input", name)

    def value(self, quantity: Quantity) -> "_Term":
        if not (isinstance(quantity, str) or is_number(quantity)):
            raise TypeError(f"{quantity!r} is neither a finite number nor a parameter's name")
        return self.note("value", quantity)

    def state(self, index: int) -> "_Term":
        return self.note("state", index)

    def note(self, *step: Any) -> "_Term":
        self.steps.append(step)
        return _Term(self, len(self.steps) - 1)

    def position(self, operand: Any) -> int:
        if not (isinstance(operand, _Term) or is_number(operand)):
            raise TypeError(f"{operand!r} is not a number")
        return (operand if isinstance(operand, _Term) else self.value(operand)).position


def _noting(kind: str, reflected: bool = False) -> Callable[["_Term", Any], "_Term"]:
    def method(term: "_Term", other: Any) -> "_Term":
        if kind == "pow" and not is_number(other):
            raise TypeError("an exponent must be a plain number")
        pair = (term.position, term.recorder.position(other))
        return term.recorder.note(kind, *(pair[::-1] if reflected else pair))

    return method


class _Term:
    """The result of one step."""

    __array_ufunc__ = None

    def __init__(self, recorder: _Recorder, position: int) -> None:
        self.recorder, self.position = recorder, position

    __add__, __radd__ = _noting("add"), _noting("add", reflected=True)
    __sub__, __rsub__ = _noting("sub"), _noting("sub", reflected=True)
    __mul__, __rmul__ = _noting("mul"), _noting("mul", reflected=True)
    __truediv__, __rtruediv__ = _noting("div"), _noting("div", reflected=True)
    __pow__ = _noting("pow")

    def __neg__(self) -> "_Term":
        return self * -1

    def __bool__(self, *other: Any) -> NoReturn:
        raise TypeError("a response cannot be tested or compared")

    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__

"""Let a function keep values for its adjoint, which then need not work them out again."""

from collections.abc import Sequence
from typing import NamedTuple

from bayesdyn.codegen.expressions import LIBRARY, Expr, Scalar, ancestors, substitute, variables
from bayesdyn.codegen.native import Native
from bayesdyn.codegen.routines import Routine


class Taped(NamedTuple):
    """A `step` that first writes a tape of some `rows`, and an adjoint that reads it after x."""

    step: Native | Routine
    pullback: Native | Routine
    rows: int


def library_tape(step: Native, pullback: Native) -> Taped:
    """Keep the library functions, which are few, and most of the adjoint's work."""
    return _taped(step, pullback, [n for n in ancestors(step.outputs) if n.op in LIBRARY])


def whole_tape(step: Native, pullback: Native) -> Taped:
    """Keep all that the adjoint needs of the state, which leaves it only its linear part."""
    nodes = ancestors([*pullback.outputs, *pullback.sums])
    weighted, moving = _dependents(nodes, "weights"), _dependents(nodes, "x")
    read = dict.fromkeys(arg for node in nodes if node in weighted for arg in node.args)
    kept = [node for node in nodes if node in read and node in moving and node not in weighted]
    return _taped(step, pullback, [node for node in kept if node.args])


def _dependents(nodes: Sequence[Expr], bank: str) -> set[Scalar]:
    found: set[Scalar] = set()
    for node in nodes:
        if node.slot[0] == bank or not found.isdisjoint(node.args):
            found.add(node)
    return found


def _taped(step: Native, pullback: Native, tape: Sequence[Expr]) -> Taped:
    if not tape:
        return Taped(step, pullback, 0)
    size = len(step.outputs)
    read = dict(zip(tape, variables("x", size + len(tape))[size:], strict=True))
    gradient = substitute([*pullback.outputs, *pullback.sums], read)
    return Taped(
        Native([*tape, *step.outputs]), Native(gradient[:size], gradient[size:]), len(tape)
    )

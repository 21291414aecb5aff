"""One stage of an implicit step, ``X = base + reach f(X)``, as equations in the velocities.

A coordinate that the state does not keep has a base of 0. Only springs act on it, so its "velocity"
is just its displacement over `reach`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from bayesdyn.codegen.derivatives import pushforward
from bayesdyn.codegen.expressions import Expr, Scalar, apply, substitute, variables
from bayesdyn.codegen.sparse import (
    Matrix,
    Vector,
    add_to,
    combination,
    dot,
    factorize,
    outer,
    product,
)
from bayesdyn.dynamics.condensation import CondensedEquations

LOCAL_ITERATIONS = 2  # of Newton's method on a law's own variables, which keeps the order
FLOOR = 1e-10  # of a law's stiffness at rest, in the tangent: all a joint's hinges may be plastic


class Stage(NamedTuple):
    """A stage, in the velocities and in its base, for which the equations' own state stands.

    `forces` sum to the residual: what the base and the loads give, the laws' forces, and what is
    linear in the velocities. `tangent` is the residual's derivative, which is symmetric.
    """

    state: list[Scalar]
    forces: tuple[Vector, Vector, Vector]
    tangent: Matrix


def stage_equations(equations: CondensedEquations, v: Mapping[int, Expr], reach: Scalar) -> Stage:
    """Write a stage's equations, given a variable for each coordinate's velocity."""
    assembly, base, driven_v = equations.assembly, equations.x, equations.driven(1)
    at_base = {c: base[i] for c, i in equations.place.items()} | equations.driven(0)
    state: list[Scalar] = list(base)
    for c, i in equations.place.items():
        state[i] = base[i] + reach * v[c]
    for c, i in equations.rate_place.items():
        state[i] = v[c]
    loads: dict[Expr, Scalar] = {}
    for block in equations.loads.values():
        state[block] = _solved(base[block], partial(_load_rates, equations, block), reach, 1)
        loads.update(zip(base[block], state[block], strict=True))
    damping = combination([(1.0, assembly.linear_damping), (1.0, equations.global_damping)])
    springs, per_reach = assembly.linear_stiffness, apply("div", 1.0, reach)
    linear = combination([(per_reach, assembly.mass), (1.0, damping), (reach, springs)])
    applied = substitute([*equations.applied.values()], loads)
    steady = add_to(
        product(springs, at_base), -1.0, dict(zip(equations.applied, applied, strict=True))
    )
    base_v = {c: base[equations.rate_place[c]] for c in assembly.heavy}
    add_to(steady, -per_reach, product(assembly.mass, base_v))
    add_to(steady, 1.0, product(damping, driven_v))
    pushed: Vector = {}
    tangents: list[tuple[Scalar, Matrix]] = [(1.0, linear)]
    (rate,) = variables("rate", 1)
    for index, blocks in equations.laws:
        part, found = assembly.parts[index], list[Scalar]()
        row = {c: weight for c, weight in part.row.items() if c in v}
        motion = (dot(part.row, at_base) + reach * rate, rate + dot(part.row, driven_v))
        force: Scalar = 0.0
        for law, at in blocks:
            outcome = partial(equations.outcome, law, *motion)
            found += (z := _solved(base[at], partial(_law_rates, outcome), reach))
            force += outcome(z).force
        slope = pushforward([force], {rate: 1.0})[0] + FLOOR * reach * part.k0
        force, slope, *found = substitute([force, slope, *found], {rate: dot(row, v)})
        state[blocks[0][1].start : blocks[-1][1].stop] = found
        add_to(pushed, force, row)
        tangents.append((slope, outer(row)))
    return Stage(state, (steady, pushed, product(linear, v)), combination(tangents))


def _load_rates(equations: CondensedEquations, block: slice, z: list) -> list[Scalar]:
    return substitute(equations.rates[block], dict(zip(equations.x[block], z, strict=True)))


def _law_rates(outcome: Callable[[list], Any], z: list) -> list[Scalar]:
    return outcome(z).rates


def _solved(
    base: Sequence[Scalar],
    rates: Callable[[list], Sequence[Scalar]],
    reach: Scalar,
    iterations: int = LOCAL_ITERATIONS,
) -> list[Scalar]:
    """Solve ``z = base + reach rates(z)`` for a few variables, by Newton's method from `base`."""
    z, order = variables("local", len(base)), range(len(base))
    found = rates(z)
    columns = [pushforward(found, {entry: 1.0}) for entry in z]
    better = [base[i] + reach * found[i] for i in order]
    if any(slope != 0.0 for column in columns for slope in column):
        tangent = {i: {j: float(i == j) - reach * columns[j][i] for j in order} for i in order}
        step = factorize(tangent, order, symmetric=False).solve(
            {i: better[i] - z[i] for i in order}
        )
        better = [z[i] + step[i] for i in order]
    solution = list(base)
    for _ in range(iterations):
        solution = substitute(better, dict(zip(z, solution, strict=True)))
    return solution

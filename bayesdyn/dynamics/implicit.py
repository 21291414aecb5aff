"""One implicit step of a stiff structure, or of one with massless coordinates, and its adjoint.

The method is the L-stable, stiffly accurate SDIRK of order 4 in Hairer and Wanner, Solving Ordinary
Differential Equations II, Table IV.6.5. Each stage solves ``X = base + γ h f(X)`` for the
velocities by Newton's method, with a line search. The adjoint is that of the solved equations, by
the implicit function theorem, and not that of the iterations.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from bayesdyn.codegen.derivatives import pullback
from bayesdyn.codegen.expressions import Expr, Scalar, apply, select, substitute, variables
from bayesdyn.codegen.routines import Copy, Loop, Memory, Routine
from bayesdyn.codegen.sparse import dot, factorize
from bayesdyn.dynamics.condensation import CondensedEquations
from bayesdyn.dynamics.stages import stage_equations

GAMMA = 1 / 4
TABLEAU = (  # below the diagonal
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
TOLERANCE = 1e-11  # of the velocities; far below what a finite difference of 1e-6 would feel
ACCEPTED = 1e-4  # where a law jumps, there may be no root; past this the step gives NaN
MOST_ITERATIONS = 600  # enough to bisect down to the elastic ranges of several very stiff hinges
# A line search ends between these shares of its first slope. Past the second, the energy may have
# risen, and Newton's method would cycle about a corner.
SHORT, BEYOND = 0.5, 0.01


class ImplicitStep:
    """Builds the routines of a step. They are called as `System.step` and its pullback are.

    `inputs_at` gives the measured inputs at a time since the last sample, and `finish` the state
    that a step's raw result becomes.
    """

    def __init__(
        self,
        equations: CondensedEquations,
        p: Sequence[Expr],
        inputs_at: Callable[[Scalar], Mapping[Expr, Scalar]],
        finish: Sequence[Scalar],
    ) -> None:
        self._equations, size = equations, len(equations.x)
        self._memory = memory = Memory(len(p))
        self._start, self._length = variables("span", 2)
        self._reach, self._inputs_at = GAMMA * self._length, inputs_at
        self._p = dict(zip(p, memory.p, strict=True))
        self._order = range(len(equations.assembly.names))
        self._x, self._result = memory.block(size), memory.block(size)
        # The stage at hand: its base and its inputs, and then the line search with the velocities.
        self._given = memory.block(size + len(equations.now))
        self._search = memory.block(2 * len(self._order) + 6)
        self._v = dict(zip(self._order, self._search, strict=False))
        self._stages = [
            (memory.block(len(self._given)), memory.block(len(self._v)), memory.block(size))
            for _ in TABLEAU
        ]
        self._finish = substitute(
            finish, self._p | dict(zip(equations.x, self._result, strict=True))
        )
        self._add_stage_equations()

    def _add_stage_equations(self) -> None:
        """Put the stage's equations on the memory, and set aside the factors of its tangent."""
        equations, order = self._equations, self._order
        stage = stage_equations(equations, self._v, self._reach)
        factors = factorize(stage.tangent, order)
        entries = [*factors.inverses.values()]
        entries += [entry for row in factors.upper.values() for entry in row.values()]
        forces = [[row.get(c, 0.0) for c in order] for row in stage.forces]
        flat = [*stage.state, *(force for row in forces for force in row), *entries]
        given = dict(zip([*equations.x, *equations.now], self._given, strict=True))
        placed = dict(zip(flat, substitute(flat, self._p | given), strict=True))
        self._state = [placed[entry] for entry in stage.state]
        self._steady, self._pushed, self._linear = ([placed[f] for f in row] for row in forces)
        varying = list(dict.fromkeys(placed[e] for e in entries if isinstance(placed[e], Expr)))
        block = self._memory.block(len(varying))
        stored = dict(zip(varying, block, strict=True))
        self._factors = factors.mapped(lambda entry: stored.get(placed[entry], placed[entry]))
        self._factorize = self._memory.assign(block, varying)

    @cached_property
    def _forward(self) -> list:
        """The statements that take `_x` to `_result`, keeping each stage."""
        memory, equations, size = self._memory, self._equations, len(self._x)
        steady, checked = memory.block(len(self._v)), memory.block(len(self._v) + 2)
        *residual, unsolved, failed = checked
        forces = zip(steady, self._pushed, self._linear, strict=True)
        found = [a + b + c for a, b, c in forces]
        weights = [apply("abs", self._factors.inverses[c]) for c in self._order]
        error = sum(w * r * r for w, r in zip(weights, found, strict=True))
        terms = zip(weights, steady, self._pushed, strict=True)
        scale = sum(w * (a * a + b * b) for w, a, b in terms)
        flags = [apply("lt", share**2 * scale, error) for share in (TOLERANCE, ACCEPTED)]
        test = memory.assign(checked, [*found, *flags])
        update = memory.assign(self._search, self._searched(residual, unsolved))
        prepare = memory.assign(steady, self._steady)
        restart = memory.assign(self._search[len(self._v) :], [0.0] * (len(self._v) + 6))
        poison = select(failed, math.nan, 0.0)
        conclude = memory.assign(self._result, [entry + poison for entry in self._state])
        guess = [
            self._x[equations.rate_place[c]] if c in equations.rate_place else 0.0 for c in self._v
        ]
        velocities = list(self._v.values())
        statements: list = memory.assign(velocities, guess)
        for number, (given, solved, change) in enumerate(self._stages):
            statements += [
                *memory.assign(self._given, self._stage_given(number)),
                *prepare,
                *restart,
            ]
            # The last stage's tangent usually serves, so the first iteration keeps it.
            statements += [] if number else self._factorize
            statements += [*test, *update]
            statements += [Loop(test, unsolved, [*self._factorize, *update], MOST_ITERATIONS)]
            statements += [*conclude, Copy(given, self._given), Copy(solved, velocities)]
            if number < len(TABLEAU) - 1:
                pairs = zip(self._result, self._given[:size], strict=True)
                statements += memory.assign(change, [a - b for a, b in pairs])
        return statements

    def _stage_given(self, number: int) -> list[Scalar]:
        """Return a stage's base, from the earlier stages' changes ``γ h f``, and its inputs."""
        base: list[Scalar] = list(self._x)
        for a, (*_, change) in zip(TABLEAU[number], self._stages, strict=False):
            base = [entry + a / GAMMA * step for entry, step in zip(base, change, strict=True)]
        inputs = self._inputs_at(self._start + (GAMMA + sum(TABLEAU[number])) * self._length)
        return [*base, *(inputs[u] for u in self._equations.now)]

    def _searched(self, residual: Sequence[Expr], unsolved: Expr) -> list[Scalar]:
        """Return the line search after one iteration: a Newton step, or a better point on the last.

        The residual is the gradient of an energy. Its slope along the step is `first` at the start,
        and changes sign between the lengths `low` and `high`, once a step has gone too far.
        """
        count = len(self._v)
        v, step = self._search[:count], self._search[count : 2 * count]
        first, length, low, high, at_low, at_high = list[Scalar](self._search[2 * count :])
        slope = sum(a * b for a, b in zip(step, residual, strict=True))
        beyond = apply("lt", BEYOND * apply("abs", first), slope)
        short = apply("lt", slope, -SHORT * apply("abs", first)) * apply("lt", 0.0, high)
        searching = beyond + short
        low, at_low = select(beyond, low, length), select(beyond, at_low, slope)
        high, at_high = select(beyond, length, high), select(beyond, slope, at_high)
        # False position, kept off the ends, where a corner would stall it.
        share = at_low / select(searching, at_low - at_high, 1.0)
        share = select(apply("lt", share, 0.2), 0.2, select(apply("lt", 0.8, share), 0.8, share))
        better = low + share * (high - low)
        newton = self._factors.solve({c: -r for c, r in zip(self._order, residual, strict=True)})
        descent = dot(newton, dict(zip(self._order, residual, strict=True)))
        steps = [
            select(searching, old, newton[c]) for c, old in zip(self._order, step, strict=True)
        ]
        advance = unsolved * select(searching, better - length, 1.0)
        going = (first, better, low, high, at_low, at_high)
        fresh = (descent, 1.0, 0.0, 0.0, descent, 0.0)
        return [
            *(old + advance * along for old, along in zip(v, steps, strict=True)),
            *steps,
            *(select(searching, a, b) for a, b in zip(going, fresh, strict=True)),
        ]

    @cached_property
    def step(self) -> Routine:
        """The step."""
        memory, out = self._memory, self._memory.block(len(self._x))
        statements = [*self._forward, *memory.assign(out, self._finish)]
        return Routine(memory, [*memory.setup(), *statements], {"x": self._x, "p": memory.p}, out)

    @cached_property
    def step_pullback(self) -> Routine:
        """Its adjoint, which takes the step again and then goes back through the stages."""
        memory, size, v = self._memory, len(self._x), list(self._v.values())
        base, incoming, seeds = self._given[:size], memory.block(size), memory.block(size)
        multipliers, found = memory.block(len(v)), memory.block(size + len(memory.p))
        by_bases = [memory.block(size) for _ in TABLEAU]
        by_p = found[size:]
        ending = pullback(self._finish, incoming, [*self._result, *memory.p])
        statements = [*self._forward, *memory.assign(found, ending), Copy(seeds, found[:size])]
        # The tangent is symmetric, so its factors also solve the adjoint equations.
        solved = self._factors.solve(
            dict(zip(self._order, pullback(self._state, seeds, v), strict=True))
        )
        solve = memory.assign(multipliers, [-solved[c] for c in self._order])
        residual = [
            a + b + c for a, b, c in zip(self._steady, self._pushed, self._linear, strict=True)
        ]
        gradient = pullback([*self._state, *residual], [*seeds, *multipliers], [*base, *memory.p])
        totals = [a + b for a, b in zip(gradient[size:], by_p, strict=True)]
        gather = memory.assign(found, [*gradient[:size], *totals])
        last = len(TABLEAU) - 1
        for number in range(last, -1, -1):
            given, velocities, _ = self._stages[number]
            if number < last:
                later = [
                    (TABLEAU[i][number] / GAMMA, by_bases[i]) for i in range(number + 1, last + 1)
                ]
                weights = [sum(a * block[j] for a, block in later) for j in range(size)]
                statements += memory.assign(seeds, weights)
            statements += [Copy(self._given, given), Copy(v, velocities), *self._factorize]
            statements += [*solve, *gather]
            direct = (
                [a - b for a, b in zip(found, seeds, strict=False)]
                if number < last
                else found[:size]
            )
            statements += memory.assign(by_bases[number], direct)
        statements += memory.assign(
            seeds, [sum(entries) for entries in zip(*by_bases, strict=True)]
        )
        reads = {"x": self._x, "p": memory.p, "weights": incoming}
        return Routine(memory, [*memory.setup(), *statements], reads, seeds, by_p)

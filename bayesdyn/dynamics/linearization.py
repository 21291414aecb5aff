"""A model's matrices about rest, as differentiable functions of its parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.codegen.derivatives import jacobian, pullback, pushforward
from bayesdyn.codegen.expressions import Expr, Scalar, substitute, variables
from bayesdyn.codegen.native import Native
from bayesdyn.codegen.routines import in_pieces, on_lanes
from bayesdyn.dynamics.equations import DERIVATIVES, Equations
from bayesdyn.dynamics.track import CUBIC


class Continuous(NamedTuple):
    """A linear model in continuous time.

    Attributes
    ----------
    generator : ndarray
        The rates of the state, of each measured input's value and three derivatives, and of 1.
    observation, direct : ndarray
        The readings from the state, and from 1 and each input's value and two derivatives.
    density : ndarray
        The spectral density of the noise on the state's rates.
    white : ndarray
        The intensity of each state that is a white load, and otherwise 0.
    stationary : ndarray
        The initial covariance of the loads that are stationary, and of the noises.
    jump, shock : ndarray
        What each sample adds to the transition, and to the states' variances, to move noises on.
    """

    generator: np.ndarray
    observation: np.ndarray
    direct: np.ndarray
    density: np.ndarray
    white: np.ndarray
    stationary: np.ndarray
    jump: np.ndarray
    shock: np.ndarray

    @property
    def dynamics(self) -> np.ndarray:
        """The rates of the state from the state."""
        return self.generator[: len(self.white), : len(self.white)]


class Linearization:
    """Evaluates `Continuous` at given parameters, and pulls gradients back to them."""

    def __init__(
        self, equations: Equations, readings: Sequence[Scalar], p: list[Expr], carry: np.ndarray
    ) -> None:
        size, inputs = len(equations.x), len(equations.measured)
        order = size + CUBIC * inputs + 1
        shapes = [(order, order), (len(readings), size), (len(readings), 1 + len(equations.now))]
        shapes += [(size, size), (size,), (size, size), (size, size), (size,)]  # type: ignore[list-item]
        self._p = p
        self._constant = Continuous(*(np.zeros(shape) for shape in shapes))
        self._varying: dict[str, dict[tuple, Expr]] = {name: {} for name in Continuous._fields}

        arguments = [*equations.x, *equations.now]
        outputs, rest = [*equations.rates, *readings], dict.fromkeys(arguments, 0.0)
        rows, offsets = self._jacobian(equations, outputs, rest), substitute(outputs, rest)
        chain = [size + CUBIC * i + n for i in range(inputs) for n in range(DERIVATIVES)]
        columns = [*range(size), *chain]
        for i, (row, offset) in enumerate(zip(rows, offsets, strict=True)):
            self._set(*(("generator", (i, -1)) if i < size else ("direct", (i - size, 0))), offset)
            for j, slope in row.items():
                if i < size:
                    self._set("generator", (i, columns[j]), slope)
                elif j < size:
                    self._set("observation", (i - size, j), slope)
                else:
                    self._set("direct", (i - size, 1 + j - size), slope)
        for column in chain:
            self._set("generator", (column, column + 1), 1.0)
        self._set_loads(equations, rows[:size], carry)
        self._set_noises(equations)

    def __call__(self, p: np.ndarray) -> Continuous:
        """Return the matrices."""
        matrices = Continuous(*(matrix.copy() for matrix in self._constant))
        values = self._values(p=p)
        for matrix, (block, where) in zip(matrices, self._places, strict=True):
            if where:
                matrix[where] = values[block]
        return matrices

    def pullback(self, p: np.ndarray, weights: Continuous) -> np.ndarray:
        """Turn a gradient by the matrices into one by `p`."""
        places = zip(weights, self._places, strict=True)
        picked = [matrix[where] for matrix, (_, where) in places if where]
        return self._gradient(p=p, weights=np.concatenate([np.empty(0), *picked]))

    @cached_property
    def felt(self) -> np.ndarray:
        """Whether each column of the discrete model's B, and then of D, can be other than 0."""
        rates, direct = (self._constant.generator != 0, self._constant.direct != 0)
        for name, flags in (("generator", rates), ("direct", direct)):
            for index in self._varying[name]:
                flags[index] = True
        inputs = np.ones(len(rates) - len(self._constant.white) - 1, bool)
        return np.r_[inputs, rates[:, -1].any(), direct.any(0)]

    def _jacobian(self, equations: Equations, outputs: list[Scalar], rest: dict) -> list[dict]:
        return jacobian(outputs, list(rest), rest)

    def _set(self, name: str, index: tuple, value: Scalar) -> None:
        if isinstance(value, Expr):
            self._varying[name][index] = value
        else:
            getattr(self._constant, name)[index] = value

    def _set_loads(self, equations: Equations, rows: list[dict], carry: np.ndarray) -> None:
        density: dict[tuple[int, int], Scalar] = {}
        for name, block in equations.loads.items():
            process, scales = equations.model.inputs[name].unknown, equations.scales(name)
            assert process is not None
            first, last, strength = block.start, block.stop - 1, process.density(scales)
            reach: dict[int, Scalar] = {last: 1.0}
            if carry[first] == 0.0:
                self._set("white", (first,), strength)
                reach = {i: row[first] for i, row in enumerate(rows) if first in row}
            for i, a in reach.items():
                for j, b in reach.items():
                    density[i, j] = density.get((i, j), 0.0) + a * b * strength
            for (i, j), value in process.stationary(scales).items():
                self._set("stationary", (first + i, first + j), value)
        for index, value in density.items():
            self._set("density", index, value)

    def _set_noises(self, equations: Equations) -> None:
        for block, coefficients, correlations, variance in equations.noises.values():
            self._set("shock", (block.start,), variance)
            for i, j in np.ndindex(len(coefficients), len(coefficients)):
                entry = (block.start + i, block.start + j)
                shift = float(j == i - 1) if i else coefficients[j]
                self._set("jump", entry, shift - float(i == j))
                self._set("stationary", entry, correlations[abs(i - j)])

    @cached_property
    def _places(self) -> list[tuple[slice, tuple]]:
        places, start = [], 0
        for entries in self._varying.values():
            places.append((slice(start, start + len(entries)), tuple(np.array(list(entries)).T)))
            start += len(entries)
        return places

    @cached_property
    def _values(self) -> Native:
        return Native([value for entries in self._varying.values() for value in entries.values()])

    @cached_property
    def _gradient(self) -> Native:
        outputs = self._values.outputs
        return Native(pullback(outputs, variables("weights", len(outputs)), self._p))


class SweptLinearization(Linearization):
    """Finds the columns of the structure's states by one forward sweep, with each on a lane.

    Where the equations solve a linear system, every entry is an expression of its own, and their
    code would grow with the cube of the size.
    """

    def _jacobian(self, equations: Equations, outputs: list[Scalar], rest: dict) -> list[dict]:
        self._size, self._states = equations.structure_size, len(equations.x)
        seeds = variables("x", self._size)
        tangents = dict(zip(equations.x, seeds, strict=False))
        self._columns = substitute(pushforward(outputs, tangents), rest)
        rows = jacobian(outputs, list(rest)[self._size :], rest)
        return [{self._size + j: slope for j, slope in row.items()} for row in rows]

    def __call__(self, p: np.ndarray) -> Continuous:
        """Return the matrices."""
        matrices, size, states = super().__call__(p), self._size, self._states
        if size:
            columns = on_lanes(self._sweep, np.eye(size), p)
            matrices.generator[:states, :size] = columns[:states]
            matrices.observation[:, :size] = columns[states:]
        return matrices

    def pullback(self, p: np.ndarray, weights: Continuous) -> np.ndarray:
        """Turn a gradient by the matrices into one by `p`."""
        size, gradient = self._size, super().pullback(p, weights)
        if size:
            seeds = np.vstack(
                [weights.generator[: self._states, :size], weights.observation[:, :size]]
            )
            gradient = gradient + on_lanes(self._adjoint, np.eye(size), p, seeds).sum(1)
        return gradient

    @cached_property
    def _sweep(self) -> Any:
        return in_pieces(self._columns)

    @cached_property
    def _adjoint(self) -> Any:
        return in_pieces(pullback(self._columns, variables("weights", len(self._columns)), self._p))

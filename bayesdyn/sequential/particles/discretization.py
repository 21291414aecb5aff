"""Each particle's process noise and, for a linear model, its exact transition."""

import numpy as np

from bayesdyn.dynamics.linearization import Continuous, Linearization
from bayesdyn.dynamics.system import System
from bayesdyn.kernels.calls import padded
from bayesdyn.kernels.particles.discretization import Transitions, apply_to_lanes, discretize_each

EMPTY = np.empty((0, 0, 0))
NO_TRANSITIONS = Transitions(EMPTY, EMPTY, EMPTY)


class Discretizer(Linearization):
    """Makes `Transitions` for many sets of parameters; with a flow and readout if `exact`."""

    def __init__(self, system: System, exact: bool) -> None:
        super().__init__(system.equations, system.readings, system.p, system.carry)
        self.exact = exact
        self.shared = not self._values.outputs

    @property
    def footprint(self) -> int:
        """The numbers that each particle needs."""
        return 0 if self.shared else 3 * sum(matrix.size for matrix in self._constant)

    def transitions(
        self, p: np.ndarray, initial: np.ndarray, dt: float, following: float
    ) -> Transitions:
        """Return a step's forms for each column of `p`; `initial` counts only if `dt` is 0."""
        model = self._many(p)
        count, size = model.white.shape
        order = model.generator.shape[1] if self.exact else size
        transitions = NO_TRANSITIONS._replace(roots=np.empty((count, size, size)))
        if self.exact:
            readout = np.concatenate([model.observation, model.direct], axis=2)
            transitions = Transitions(transitions.roots, np.empty((count, size, order)), readout)
        generators = np.ascontiguousarray(model.generator[:, :order, :order])
        opening = model.stationary if dt else model.stationary + initial
        discretize_each(generators, model.density, model.white, opening, dt, following, transitions)
        return transitions

    def _many(self, p: np.ndarray) -> Continuous:
        count = 1 if self.shared else p.shape[1]
        matrices = Continuous(*(np.repeat(m[None], count, axis=0) for m in self._constant))
        if not self.shared:
            lanes = np.ascontiguousarray(p[:, np.minimum(np.arange(padded(count)), count - 1)])
            values = np.empty((len(self._values.outputs), lanes.shape[1]))
            apply_to_lanes(self._values.handle(lanes.shape[1]), lanes, values)
            for matrix, (block, where) in zip(matrices, self._places, strict=True):
                if where:
                    matrix[:, *where] = values[block, :count].T
        return matrices

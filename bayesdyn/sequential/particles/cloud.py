"""The bootstrap filter's set of particles, which the other particle filters extend."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.codegen.expressions import apply, variables
from bayesdyn.codegen.native import Native
from bayesdyn.dynamics.linearization import Continuous, Linearization
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.calls import WIDTH, padded
from bayesdyn.kernels.memory import aligned, require_memory
from bayesdyn.kernels.particles.bootstrap import move_points
from bayesdyn.kernels.particles.discretization import Transitions, apply_to_lanes, discretize_each
from bayesdyn.kernels.particles.gaussians import Workspace
from bayesdyn.kernels.particles.sampling import inherit, systematic
from bayesdyn.kernels.particles.weights import Cloud, Setup, TileSums, refresh
from bayesdyn.likelihoods.filtering import Filter, default_rule, prior_map
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.particles.rejuvenation import jitter

_EXP, _LOG = (Native([apply(name, *variables("x", 1))]) for name in ("exp", "log"))
NO_TRANSITIONS = Transitions(*np.empty((3, 0, 0, 0)))


class Discretizer(Linearization):
    """Gives each particle's process noise and, if `exact`, its linear state-space matrices."""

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
        """Return a step's matrices for each column of `p`; `initial` counts only if `dt` is 0."""
        model = self._continuous(p)
        count, size = model.white.shape
        order = model.generator.shape[1] if self.exact else size
        transitions = NO_TRANSITIONS._replace(roots=np.empty((count, size, size)))
        if self.exact:
            readout = np.concatenate([model.observation, model.direct], axis=2)
            transitions = Transitions(transitions.roots, np.empty((count, size, order)), readout)
        generators = np.ascontiguousarray(model.generator[:, :order, :order])
        first = model.stationary if dt else model.stationary + initial
        discretize_each(generators, model.density, model.white, first, dt, following, transitions)
        return transitions

    def _continuous(self, p: np.ndarray) -> Continuous:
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


class ParticleSet:
    """Particles over the parameters and the state, proposed by the model's own transition.

    Attributes
    ----------
    jitters : bool
        Whether resampled particles are jittered.
    tempers : bool
        Whether a sample can be weighed again after a `rewind`, and so be taken in stages.
    effort : int
        A particle's cost for one sample, roughly, in bootstrap steps.
    ancestors : ndarray
        The first particle from which each one descends, unless they are jittered.
    """

    widest = 120  # particles in a tile (the group that one call moves), so that it fits the cache
    per_unknown = 500  # particles by default; more lessen the Monte Carlo error, at a cost in time
    effort = 1
    exact = False
    notes: tuple[str, ...] = ()  # for the fit's log

    def __init__(self, method: Any, problem: ModelProblem, seed: int, jitters: bool) -> None:
        self.method, self.problem, self.system = method, problem, problem.system
        self.jitters = self.tempers = jitters
        self.discretizer = Discretizer(self.system, self.exact)
        self.unknowns, self.fixed = self._divide_parameters()
        self.size = self.unknowns + len(self.system.states)
        self.count, tiles, lanes = self._lay_out()
        job = f"{type(method).__name__} with {self.count} particles"
        require_memory(tiles * lanes * self.footprint(), job, "Use fewer particles, or bd.UKF().")
        self.setup = self._set_up(seed)
        self.cloud, self.sums = self._allocate(tiles, lanes)
        self.ancestors = np.arange(tiles * lanes)
        self.initial = problem.data.initial_covariances[0]
        self.transitions = NO_TRANSITIONS
        self._step: tuple[float, float] | None = None
        self._drift = np.array([(method.drift or {}).get(n, 0.0) for n in problem.unknowns.names])
        self.workspaces: dict[int, Workspace] = defaultdict(self.make_workspace)  # one a thread
        self.start(self.generator(0, 0))

    def _divide_parameters(self) -> tuple[int, np.ndarray]:
        """Return how many parameters the particles hold, and standard values for the others."""
        return len(self.problem.unknowns), np.empty(0)

    def _lay_out(self) -> tuple[int, int, int]:
        count = int(self.method.particles or max(1000, self.per_unknown * self.unknowns))
        tiles = -(-count // self.widest)
        return count, tiles, WIDTH * -(-count // (tiles * WIDTH))

    def footprint(self) -> int:
        """Count the numbers that a particle needs, with those that resampling borrows."""
        noisy = self.system.has_process_noise or self.problem.data.initial_covariances[0].any()
        transitions = self.discretizer.footprint if self.exact or noisy else 0
        return 10 * self.size + 6 * len(self.system.sensors) + 8 + transitions

    def _set_up(self, seed: int) -> Setup:
        system, sensors = self.system, self.system.sensors.items()
        noise = [system.equations.value(sensor.noise_quantity(name)) for name, sensor in sensors]
        levels = Native([*noise, *(1 / n for n in noise), *(apply("log", n) for n in noise)])
        prior = prior_map(tuple(self.problem.unknowns.priors.values())[: self.unknowns])[0]
        self._functions = (system.step, system.measure, prior, levels, _EXP, _LOG)
        numbers = (self.problem.max_step, float(self.method.student_t or 0), seed, self.unknowns)
        handles = (function.handle(WIDTH) for function in self._functions)
        return Setup._make([*handles, *numbers, system.carry, 1.0])

    def _allocate(self, tiles: int, lanes: int) -> tuple[Cloud, TileSums]:
        size, channels = self.size, len(self.system.sensors)
        unknowns = self.problem.unknowns
        rows = (len(unknowns), 3 * channels, channels, channels, max(size, channels) + 1)
        by_lane = [(tiles, size, lanes), *[(tiles, lanes)] * 4, *((tiles, n, lanes) for n in rows)]
        cloud = Cloud(*aligned(*by_lane, fill=0.0))
        cloud.p[:] = unknowns.values(np.r_[np.zeros(self.unknowns), self.fixed])[:, None]
        shapes = [(), (), (), (), (channels,), (channels,), (size,), (size, size)]
        return cloud, TileSums(*(np.zeros((tiles, *shape)) for shape in shapes))

    def make_workspace(self, unknowns: int = 0) -> Workspace:
        """Allocate the work arrays of a Gaussian over the first parameters and the state."""
        states, channels = len(self.system.states), len(self.system.sensors)
        size, priors = unknowns + states, list(self.problem.unknowns.priors.values())[:unknowns]
        rule = default_rule(size)
        lanes = Filter(self.system, rule, priors).lanes(self.cloud.p[0, :, 0])
        shapes = [(size,), (states, 2 * size + 1), (channels, 2 * size + 1), (states + channels,)]
        shapes += [(channels,), (channels,), (2, channels, channels), (3, states, states)]
        shapes += [(4, size + channels), (size, size), (size,)]
        return Workspace(rule, lanes, *map(np.zeros, shapes))

    def generator(self, tick: int, purpose: int) -> np.random.Generator:
        """Return random numbers that depend only on the seed, the sample and the purpose."""
        counter = np.array([0, 0, purpose, tick], np.uint64)
        return np.random.Generator(np.random.Philox(key=self.setup.seed, counter=counter))

    def start(self, rng: np.random.Generator) -> None:
        """Draw the parameters from their priors; the first sample's step draws the states."""
        standard = self.cloud.values[:, : self.unknowns]
        standard[:] = rng.standard_normal(standard.shape)
        self.set_weights(np.full(self.count, -math.log(self.count)))
        self.refresh()

    def columns(self) -> np.ndarray:
        """Return a copy of the particles, (size, count)."""
        return untiled(self.cloud.values)[:, : self.count].copy()

    def weights(self) -> np.ndarray:
        """Return a copy of the weights, which sum to 1."""
        return self.cloud.weights.ravel()[: self.count].copy()

    def draws(self) -> np.ndarray:
        """Return equally weighted draws of the standard parameters, (count, unknowns)."""
        parents = systematic(self.weights(), self.count, self.setup.seed, 0)
        return self.columns()[: self.unknowns, self.generator(0, 2).permutation(parents)].T.copy()

    def evidence(self, total: float) -> float | None:
        """Return the model's log evidence, given the sum of the samples' log densities."""
        return total

    def set_columns(self, columns: np.ndarray) -> None:
        """Replace the particles."""
        tiles, size, lanes = self.cloud.values.shape
        full = columns[:, np.minimum(np.arange(tiles * lanes), self.count - 1)]
        self.cloud.values[:] = full.reshape(size, tiles, lanes).swapaxes(0, 1)
        self.refresh()

    def set_weights(self, logs: np.ndarray) -> None:
        """Replace the weights, given their normalised logarithms."""
        flat = self.cloud.log_weights.ravel()
        flat[: len(logs)], flat[len(logs) :] = logs, -np.inf
        np.exp(self.cloud.log_weights, out=self.cloud.weights)

    def refresh(self) -> None:
        """Bring up to date all that follows from the parameters."""
        refresh(self.setup, self.cloud)
        if not self.discretizer.shared:
            self._step = None

    def start_record(self, initial: np.ndarray) -> None:
        """Set the covariance from which the next record's first state is drawn."""
        self.initial, self._step = initial, None
        if not self.unknowns:
            self.ancestors = np.arange(len(self.ancestors))

    def prepare(self, dt: float, following: float, tick: int) -> None:
        """Let the parameters drift, and discretize the coming step."""
        if dt and self._drift.any():
            self.add_drift(math.sqrt(dt) * self._drift[: self.unknowns], self.generator(tick, 1))
        if self._step != (dt, following):
            self.transitions, self._step = self.make_transitions(dt, following), (dt, following)

    def add_drift(self, sds: np.ndarray, rng: np.random.Generator) -> None:
        """Add a step of a random walk to the standard parameters."""
        standard = self.cloud.values[:, : self.unknowns]
        standard += sds[:, None] * rng.standard_normal(standard.shape)
        self.refresh()

    def make_transitions(self, dt: float, following: float) -> Transitions:
        """Return each particle's matrices, or none if the step has no noise."""
        if self.system.has_process_noise or self.exact or (not dt and self.initial.any()):
            return self.discretizer.transitions(untiled(self.cloud.p), self.initial, dt, following)
        return NO_TRANSITIONS

    @property
    def is_bootstrap(self) -> bool:
        """Whether the coming step is a bootstrap step, which `run_points` can take."""
        return True

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take the tiles from one up to another through a sample, perhaps `again`."""
        sample = (track.drive[row], track.readings[row], tick, not again)
        move_points(setup, self.cloud, self.sums, self.transitions.roots, *sample, *tiles)

    def rewind(self) -> None:
        """Undo what weighing the latest sample did to the particles beyond their weights."""

    def needs_resampling(self, ess: float) -> bool:
        """Tell whether to `resample` after a sample that left this ESS."""
        return ess <= self.method.threshold * self.count

    def resample(self, tick: int, stage: int = 0) -> np.ndarray:
        """Resample, and return each new particle's parent."""
        weights = self.weights()
        parents = systematic(weights, self.count, self.setup.seed + stage, tick)
        self.set_weights(np.full(self.count, -math.log(self.count)))
        if self.jitters:
            self.set_columns(self.mutate(weights, parents, self.generator(tick, 3 + stage)))
            return parents
        values = self.cloud.values
        for array in (values, self.cloud.p, self.cloud.levels) if self.unknowns else (values,):
            inherit(array, parents)
        for rows in (self.ancestors, *(array for array in self.transitions if len(array) > 1)):
            rows[: self.count] = rows[parents]
        return parents

    def mutate(
        self, weights: np.ndarray, parents: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the new particles, given the old ones' weights."""
        bandwidth = getattr(self.method, "bandwidth", None)
        return jitter(self.columns(), weights, parents, bandwidth, rng)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that hold the whole of its state, not copied."""
        names = ("values", "log_weights", "weights")
        return {name: getattr(self.cloud, name) for name in names} | {"founders": self.ancestors}

    def restore(self, arrays: Mapping[str, np.ndarray], seed: int) -> None:
        """Take over saved `arrays`, and the seed that went with them."""
        for name, array in self.arrays().items():
            array[...] = arrays[name]
        self.setup = self.setup._replace(seed=seed)
        self.refresh()


def untiled(tiles: np.ndarray) -> np.ndarray:
    """Turn (tiles, rows, lanes) into (rows, particles)."""
    return tiles.swapaxes(0, 1).reshape(tiles.shape[1], tiles.shape[0] * tiles.shape[2])


def has_constants(problem: ModelProblem) -> bool:
    """Tell whether something is unknown that no process noise ever draws afresh."""
    moving = any(covariance.any() for covariance in problem.data.initial_covariances)
    return bool(problem.unknowns.priors) or (moving and not problem.system.has_process_noise)

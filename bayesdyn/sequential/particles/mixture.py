"""The Gaussian-mixture sigma-point particle filter."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.noise_levels import learn_scales, scale_evidence
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.calls import WIDTH
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.gaussians import Workspace
from bayesdyn.kernels.particles.proposals import move_components
from bayesdyn.kernels.particles.weights import Setup
from bayesdyn.likelihoods.filtering import Keep, default_rule
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT
from bayesdyn.sequential.particles.base import ParticleMethod
from bayesdyn.sequential.particles.cloud import NO_TRANSITIONS, ParticleSet
from bayesdyn.sequential.particles.gaussian_mixture import GaussianMixture, refit, split
from bayesdyn.sequential.particles.rejuvenation import whitened
from bayesdyn.structure.quantities import is_number

EM_ROUNDS = 2  # few suffice, since each refit starts from the last components
# The weights' summed relative variance that calls for EM. Less would add Monte Carlo noise.
REFIT_VARIANCE = 0.1


@dataclass(frozen=True)
class MixturePF(ParticleMethod):
    """A mixture of unscented filters, corrected at each sample by weighted particles.

    The filters propose the particles, and a mixture refitted to them by EM carries on. Unknown
    load scales are learnt first, as `UKF` learns them.

    Parameters
    ----------
    particles, seed, student_t, drift, paths, threads
        See `ParticleFilter`. Particles, 1000 by default, are rounded up to an equal number for
        each filter, and to at least four for each state and parameter.
    components : int
        The Gaussians in the posterior.
    sensor_mixture : sequence of (weight, mean, sd)
        The sensor noise, in units of each sensor's `noise`. One term holds for all the sensors
        at a sample.
    process_mixture : sequence of (weight, sd)
        The noise that drives the unknown loads, in units of its declared size.
    """

    threshold: ClassVar[float] = 0.5  # type: ignore[misc]  # no option: every sample draws anew
    _: KW_ONLY
    components: int = 3
    sensor_mixture: Sequence[Sequence[float]] = ((1.0, 0.0, 1.0),)
    process_mixture: Sequence[Sequence[float]] = ((1.0, 1.0),)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("components")
        terms = {"sensor_mixture": "weight, mean, sd", "process_mixture": "weight, sd"}
        for option, term in terms.items():
            object.__setattr__(self, option, _checked_terms(option, getattr(self, option), term))

    @property
    def has_batch_likelihood(self) -> bool:
        """Whether the batch likelihood is also this filter's."""
        plain = self.sensor_mixture == ((1, 0, 1),) and self.process_mixture == ((1, 1),)
        return plain and super().has_batch_likelihood

    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Start every component at the prior."""
        if self.process_mixture != ((1, 1),) and not problem.system.has_process_noise:
            raise MethodError("process_mixture needs an unknown input, and the model has none.")
        return MixtureParticles(self, problem, seed)


def _checked_terms(option: str, given: Any, term: str) -> tuple[tuple[float, ...], ...]:
    try:
        rows = [tuple(row) for row in given]
    except TypeError:
        rows = []
    shaped = all(len(row) == term.count(",") + 1 and all(map(is_number, row)) for row in rows)
    if not (rows and shaped and all(row[0] > 0 and row[-1] > 0 for row in rows)):
        raise MethodError(
            f"{option} takes [({term}), ...] with positive weights and sds, not {given!r}."
        )
    if not math.isclose(sum(row[0] for row in rows), 1, rel_tol=1e-6):
        raise MethodError(f"The weights of {option} must sum to 1.")
    return tuple(tuple(map(float, row)) for row in rows)


class MixtureParticles(ParticleSet):
    """Gaussian components. Each pairing of one with the noise terms fills a tile with particles.

    `unevenness` sums the weights' relative variance since the last EM, and `distinct` counts
    the components that are not mere repeats of the first.
    """

    method: MixturePF
    effort = 4
    is_bootstrap = False

    def __init__(self, method: MixturePF, problem: ModelProblem, seed: int) -> None:
        self.scales = _load_scales(problem)
        self.exact = problem.system.is_linear and len(problem.unknowns) == len(self.scales.standard)
        terms = [(*s, *q) for s in method.sensor_mixture for q in method.process_mixture]
        self._terms = np.tile(terms, (method.components, 1))
        self._sources = np.repeat(np.arange(method.components), len(terms))
        super().__init__(method, problem, seed, jitters=True)
        self.tempers = False
        if len(self.fixed):
            self.notes = ("An unscented filter learnt the scales first.",)

    def make_workspace(self, unknowns: int = 0) -> Workspace:
        """Allocate the work arrays of a component, which holds the parameters too."""
        return super().make_workspace(self.unknowns)

    def _divide_parameters(self) -> tuple[int, np.ndarray]:
        return len(self.problem.unknowns) - len(self.scales.standard), self.scales.standard

    def _lay_out(self) -> tuple[int, int, int]:
        tiles, count = len(self._sources), self.method.particles or 1000
        lanes = WIDTH * math.ceil(max(count / tiles, 4 * self.size) / WIDTH)
        return tiles * lanes, tiles, lanes

    def start(self, rng: np.random.Generator) -> None:
        """Make every component the prior."""
        count, ones = self.method.components, 1.0 * (np.arange(self.size) < self.unknowns)
        self.shares, self.means = np.full(count, 1 / count), np.zeros((count, self.size))
        self.roots = np.tile(np.diag(ones), (count, 1, 1))
        self.unevenness, self.distinct = np.array(0.0), np.array(1)

    def prepare(self, dt: float, following: float, tick: int) -> None:
        """Give each tile its component, its noise terms and its share of the weight."""
        if self.system.has_process_noise:
            self.cloud.values[:] = self.means[self._sources, :, None]
            self.refresh()
        super().prepare(dt, following, tick)
        lanes = self.cloud.weights.shape[1]
        shares = self.shares[self._sources] * self._terms[:, 0] * self._terms[:, 3] / lanes
        self.cloud.weights[:] = shares[:, None]
        self.cloud.log_weights[:] = np.log(shares)[:, None]
        noises = np.ascontiguousarray(self._terms[:, 1:3])
        self._tiled = (self.means[self._sources], self.roots[self._sources], noises)

    def add_drift(self, sds: np.ndarray, rng: np.random.Generator) -> None:
        """Widen every component."""
        extra = np.diag(np.pad(sds**2, (0, self.size - len(sds))))
        self.roots[:] = [root_of(root.T @ root + extra) for root in self.roots]

    def make_transitions(self, dt: float, following: float) -> Transitions:
        """Return each tile's matrices, at its component's mean."""
        if dt and not (self.system.has_process_noise or self.exact):
            return NO_TRANSITIONS._replace(roots=np.zeros((1, *self.initial.shape)))
        p = self.cloud.p[:, :, 0].T
        transitions = self.discretizer.transitions(p, self.initial, dt, following)
        tiles = np.minimum(np.arange(len(self._terms)), len(transitions.roots) - 1)
        transitions = Transitions(*(array[tiles] if len(array) else array for array in transitions))
        transitions.roots[:] *= self._terms[:, 4, None, None] if dt else 1.0
        return transitions

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take some components through a sample."""
        sample = (track.drive[row], track.readings[row], tick, self.workspaces[tiles[0]])
        parts = (setup, self.cloud, self.sums, self.transitions)
        move_components(*parts, *sample, *self._tiled, *tiles)

    def needs_resampling(self, ess: float) -> bool:
        """Ask for it after every sample."""
        return True

    def resample(self, tick: int, stage: int = 0) -> np.ndarray:
        """Refit the components to the weighted particles.

        While the weights within each tile stay even, a tile is still a Gaussian, and its own
        moments are the fit. EM at every sample would only add Monte Carlo noise to the shape.
        """
        sums, shares, lanes = self.sums, self.cloud.weights.sum(1), self.cloud.weights.shape[1]
        if len(shares) == len(self.shares) and shares.min() > 1e-3:  # else EM replaces it
            self.unevenness += shares @ (lanes * sums.squares / sums.masses**2 - 1)
            if self.unevenness < REFIT_VARIANCE:
                self.shares[:], self.means[:] = shares, sums.means
                for root, scatter, mass in zip(self.roots, sums.scatters, sums.masses, strict=True):
                    root[:] = root_of(np.ascontiguousarray(scatter.T) / mass)
                return self._sources
        self._refit(np.repeat(self._sources, lanes))
        return self._sources

    def _refit(self, sources: np.ndarray) -> None:
        columns, weights, wanted = self.columns(), self.weights(), len(self.shares)
        white = whitened(columns, weights)[2]
        labels = np.where(sources < self.distinct, sources, 0)
        portions = weights[None]
        if len(white) and wanted > 1:
            portions = refit(white, weights, weights * (labels == np.c_[: self.distinct]), 1)
            while len(portions) < wanted:
                portions = split(white, portions, int(np.argmax(portions.sum(1))))
            portions = refit(white, weights, portions, EM_ROUNDS)
        mixture = GaussianMixture.of(columns, portions)
        self.unevenness[...], self.distinct[...] = 0.0, len(portions)
        which = np.r_[: len(portions), np.zeros(wanted - len(portions), int)]
        self.shares[:] = (mixture.shares / np.bincount(which))[which]
        self.means[:] = mixture.means[which]
        self.roots[:] = [root_of(covariance) for covariance in mixture.covariances[which]]

    def draws(self) -> np.ndarray:
        """Return draws of the parameters, with those of the scales that were learnt first."""
        draws = super().draws()
        learnt = Gaussian(self.scales.standard, np.linalg.inv(self.scales.precision))
        return np.hstack([draws, learnt.chains(len(draws), self.generator(1, 2))[0]])

    def evidence(self, total: float) -> float:
        """Return the evidence, with the learnt scales integrated out."""
        return total + scale_evidence(self.scales)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return its arrays, with the components."""
        own = {name: getattr(self, name) for name in ("shares", "means", "roots", "distinct")}
        return super().arrays() | own | {"strain": self.unevenness}


def _load_scales(problem: ModelProblem) -> Optimum:
    """Learn all the scales if a load's is among them, since no weight here depends on that."""
    levels = {sensor.noise_quantity(name) for name, sensor in problem.model.sensors.items()}
    if set(problem.unknowns.scales) <= levels:
        return Optimum.unfitted(np.empty(0))
    size = problem.unknowns.structural + len(problem.system.states)
    joint = JointFilter(problem, default_rule(size))

    def innovations(scales: np.ndarray) -> list:
        return joint.run(np.r_[np.zeros(joint.count), scales], Keep.NOTHING).errors

    return learn_scales(problem, innovations, np.zeros(len(problem.unknowns.scales)), SILENT)

"""The Gaussian-mixture sigma-point particle filter."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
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
from bayesdyn.sequential.particles.cloud import ParticleSet
from bayesdyn.sequential.particles.discretization import NO_TRANSITIONS
from bayesdyn.sequential.particles.gaussian_mixture import GaussianMixture, refit, split
from bayesdyn.sequential.particles.rejuvenation import whitened
from bayesdyn.structure.quantities import is_number

EM_ROUNDS = 2
STRAIN = 0.1  # the summed relative variance of the weights that calls for EM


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
        for option, term in (
            ("sensor_mixture", "weight, mean, sd"),
            ("process_mixture", "weight, sd"),
        ):
            object.__setattr__(self, option, _checked_terms(option, getattr(self, option), term))

    @property
    def is_audited(self) -> bool:
        """Whether the record's own likelihood is also this filter's."""
        plain = self.sensor_mixture == ((1, 0, 1),) and self.process_mixture == ((1, 1),)
        return plain and super().is_audited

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

    `strain` sums how uneven the weights have been since the last EM fit, and `distinct` counts
    the components that are not mere repeats of the first.
    """

    method: MixturePF
    effort = 4
    is_plain = False

    def __init__(self, method: MixturePF, problem: ModelProblem, seed: int) -> None:
        self.scales = _load_scales(problem)
        self.exact = problem.system.is_linear and not self._divide(problem)
        terms = [(*s, *q) for s in method.sensor_mixture for q in method.process_mixture]
        self._terms = np.tile(terms, (method.components, 1))
        self._sources = np.repeat(np.arange(method.components), len(terms))
        super().__init__(method, problem, seed, spreads=True)
        self.tempers = False
        self._workspaces: dict[int, Workspace] = defaultdict(
            partial(self.make_workspace, self.unknowns)
        )

    def _divide(self, problem: ModelProblem) -> int:
        return len(problem.unknowns) - len(self.scales.standard)

    def _divide_parameters(self) -> tuple[int, np.ndarray]:
        return self._divide(self.problem), self.scales.standard

    def _lay_out(self) -> tuple[int, int, int]:
        tiles = len(self._sources)
        lanes = WIDTH * math.ceil(
            max((self.method.particles or 1000) / tiles, 4 * self.size) / WIDTH
        )
        return tiles * lanes, tiles, lanes

    def start(self, rng: np.random.Generator) -> None:
        """Make every component the prior."""
        count, ones = self.method.components, 1.0 * (np.arange(self.size) < self.unknowns)
        self.shares, self.means = np.full(count, 1 / count), np.zeros((count, self.size))
        self.roots = np.tile(np.diag(ones), (count, 1, 1))
        self.strain, self.distinct = np.array(0.0), np.array(1)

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

    def wander(self, sds: np.ndarray, rng: np.random.Generator) -> None:
        """Widen every component."""
        extra = np.diag(np.pad(sds**2, (0, self.size - len(sds))))
        self.roots[:] = [root_of(root.T @ root + extra) for root in self.roots]

    def make_transitions(self, dt: float, following: float) -> Transitions:
        """Return each tile's forms, at its component's mean."""
        if dt and not (self.system.has_process_noise or self.exact):
            return NO_TRANSITIONS._replace(roots=np.zeros((1, *self.initial.shape)))
        transitions = self.discretizer.transitions(
            self.cloud.p[:, :, 0].T, self.initial, dt, following
        )
        tiles = np.minimum(np.arange(len(self._terms)), len(transitions.roots) - 1)
        transitions = Transitions(*(form[tiles] if len(form) else form for form in transitions))
        transitions.roots[:] *= self._terms[:, 4, None, None] if dt else 1.0
        return transitions

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take some components through a sample."""
        sample = (track.drive[row], track.readings[row], tick, self._workspaces[tiles[0]])
        move_components(
            setup, self.cloud, self.sums, self.transitions, *sample, *self._tiled, *tiles
        )

    def needs_resampling(self, ess: float) -> bool:
        """Ask for it after every sample."""
        return True

    def resample(self, tick: int, stage: int = 0) -> np.ndarray:
        """Refit the components to the weighted particles.

        While the weights within each tile stay level, a tile is still a Gaussian, and its own
        moments are the fit. EM at every sample would only add Monte Carlo noise to the shape.
        """
        sums, shares, lanes = self.sums, self.cloud.weights.sum(1), self.cloud.weights.shape[1]
        if len(shares) == len(self.shares) and shares.min() > 1e-3:
            self.strain += shares @ (lanes * sums.squares / sums.masses**2 - 1)
            if self.strain < STRAIN:
                self.shares[:], self.means[:] = shares, sums.means
                for root, scatter, mass in zip(self.roots, sums.scatters, sums.masses, strict=True):
                    root[:] = root_of(np.ascontiguousarray(scatter.T) / mass)
                return self._sources
        self._refit(np.repeat(self._sources, lanes))
        return self._sources

    def _refit(self, sources: np.ndarray) -> None:
        columns, weights, wanted = self.columns(), self.weights(), len(self.shares)
        standard = whitened(columns, weights)[2]
        labels = np.where(sources < self.distinct, sources, 0)
        claims = weights[None]
        if len(standard) and wanted > 1:
            claims = refit(standard, weights, weights * (labels == np.c_[: self.distinct]), 1)
            while len(claims) < wanted:
                claims = split(standard, claims, int(np.argmax(claims.sum(1))))
            claims = refit(standard, weights, claims, EM_ROUNDS)
        mixture = GaussianMixture.of(columns, claims)
        self.strain[...], self.distinct[...] = 0.0, len(claims)
        which = np.r_[: len(claims), np.zeros(wanted - len(claims), int)]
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
        names = ("shares", "means", "roots", "strain", "distinct")
        return super().arrays() | {name: getattr(self, name) for name in names}


def _load_scales(problem: ModelProblem) -> Optimum:
    """Learn all the scales if a load's is among them, since no weight here depends on that."""
    levels = {sensor.noise_quantity(name) for name, sensor in problem.model.sensors.items()}
    if set(problem.unknowns.scales) <= levels:
        return Optimum.unfitted(np.empty(0))
    joint = JointFilter(
        problem, default_rule(problem.unknowns.structural + len(problem.system.states))
    )

    def innovations(scales: np.ndarray) -> list:
        return joint.run(np.r_[np.zeros(joint.count), scales], Keep.NOTHING).errors

    return learn_scales(problem, innovations, np.zeros(len(problem.unknowns.scales)), SILENT)

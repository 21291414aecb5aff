"""What every method starts from: a declaration, its unknowns and its data."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesdyn.dynamics.delays import with_delays
from bayesdyn.dynamics.integration import free_run
from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.dynamics.scales import lowest_omega
from bayesdyn.dynamics.system import System, compiled
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.band import BandLimited, Whittle
from bayesdyn.likelihoods.base import DifferencedLikelihood, Likelihood
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.delayed import AdvancedReadings, DelayedResponse
from bayesdyn.likelihoods.filtering import default_rule
from bayesdyn.likelihoods.linear.likelihood import LinearLikelihood
from bayesdyn.likelihoods.memo import Memo
from bayesdyn.likelihoods.record import ModelLikelihood, RecordLikelihood, WrappedLikelihood
from bayesdyn.likelihoods.sigma_point import SigmaPointLikelihood
from bayesdyn.likelihoods.simulation import SimulationLikelihood
from bayesdyn.likelihoods.student_t import StudentTLikelihood
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import StudentT
from bayesdyn.structure.sensors import Displacement, Sensor, StateProbe, Velocity

# In samples. A very slow mode would otherwise swamp what the readings say of the others.
LARGEST_BETA = 100


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """Plain data, from which the likelihood and any compiled parts are rebuilt on demand."""

    model: Any
    unknowns: Unknowns
    data: TimeRecords

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def changed(self, **changes: Any) -> Self:
        """Return a variant."""
        if "model" in changes:
            changes["data"] = changes.get("data", self.data).changed(model=changes["model"])
        return replace(self, **changes)

    def with_data(self, **changes: Any) -> Self:
        """Return a variant with some of the fields of `data` changed."""
        return self.changed(data=self.data.changed(**changes))

    @cached_property
    def coloured(self) -> Memo[list[str]]:
        """The last test of whiteness, which several checks ask of one fit's innovations."""
        return Memo(operator.is_)

    @property
    def has_unknown_loads(self) -> bool:
        """Whether some input was not measured."""
        return any(load.unknown is not None for load in self.model.inputs.values())

    @property
    def has_process_noise(self) -> bool:
        """Whether the likelihood integrates a random state out."""
        return False

    @property
    def heavy_tailed(self) -> np.ndarray:
        """Whether each sensor's noise is Student-t."""
        return np.array([isinstance(s.noise, StudentT) for s in self.model.sensors.values()])

    def heavy_readings(self, readings: np.ndarray) -> np.ndarray | None:
        """Flag those of some readings, without their gaps, that have Student-t noise, if any do."""
        flags = np.broadcast_to(self.heavy_tailed, readings.shape)
        return flags[np.isfinite(readings)] if self.heavy_tailed.any() else None

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The likelihood of all the data."""

    @property
    def marginal_likelihood(self) -> Likelihood:
        """The same, with every initial state integrated out."""
        return self.likelihood

    def likelihood_of(self, standard: np.ndarray) -> Likelihood:
        """Return the likelihood that suits a vector, which may leave out the initial states."""
        complete = len(standard) == self.likelihood.size
        return self.likelihood if complete else self.marginal_likelihood

    @abstractmethod
    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return the sd of each sensor's noise."""

    def noisy(self, true: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add white noise to readings, (draws, samples, sensors), for the columns of `p`."""
        return true + np.array([self.noise(q) for q in p.T])[:, None] * rng.standard_normal(
            true.shape
        )

    @abstractmethod
    def period(self, standard: np.ndarray) -> float:
        """Return the longest period of the motion, in samples of the first record."""

    @abstractmethod
    def state_probes(self) -> dict[str, Sensor]:
        """Return a sensor for each state of the structure."""

    @abstractmethod
    def observer(self, sensors: Mapping[str, Sensor]) -> Any:
        """Return what `RecordLikelihood.observe` needs to read other sensors."""

    @abstractmethod
    def prior_runs(self, p: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each record's noisy readings, (draws, samples, sensors), for the columns of `p`."""


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    """The problem of a `Model`, with `substeps` Runge-Kutta steps in each usual time step.

    `record_modes` gives the modes that the readings show with no model, or None.
    """

    model: Model
    substeps: int
    record_modes: Callable[[], Any] | None = None

    def changed(self, **changes: Any) -> Self:
        """Return a variant, which shares the compiled system if it can."""
        other = super().changed(**changes)
        if other.model is self.model and other.unknowns.names == self.unknowns.names:
            vars(other)["system"] = self.system
        return other

    @cached_property
    def system(self) -> System:
        """The compiled model."""
        return compiled(self.model, self.unknowns.names)

    @property
    def has_process_noise(self) -> bool:
        """Whether noise drives the state."""
        return self.system.has_process_noise

    @cached_property
    def max_step(self) -> float:
        """The longest Runge-Kutta step."""
        return self.data.dt / self.substeps

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood. Under process noise a filter runs anyway, and takes the initial state."""
        if self.has_process_noise:
            return self.marginal_likelihood
        roots = [root_of(covariance) for covariance in self.data.initial_covariances]
        roots = [root[np.diag(root) > 0] for root in roots]
        stops = len(self.unknowns) + np.cumsum([len(root) for root in roots])
        maps = np.zeros((len(roots), len(self.system.states), stops[-1]))
        for matrix, root, stop in zip(maps, roots, stops, strict=True):
            matrix[:, stop - len(root) : stop] = root.T
        known = np.zeros_like(self.data.initial_covariances[0])
        parts = tuple(self._part(track, known) for track in self.data.tracks)
        return self._product(parts, maps)

    @cached_property
    def marginal_likelihood(self) -> Likelihood:
        """The same, with every initial state integrated out."""
        parts = tuple(map(self._part, self.data.tracks, self.data.initial_covariances))
        maps = np.zeros((len(parts), len(self.system.states), len(self.unknowns)))
        return self._product(parts, maps)

    def _product(self, parts: tuple[RecordLikelihood, ...], maps: np.ndarray) -> Likelihood:
        no_adjoint = any(
            isinstance(part, WrappedLikelihood)
            or (isinstance(part, SigmaPointLikelihood) and self.heavy_tailed.any())
            for part in parts
        )
        kind = DifferencedLikelihood if no_adjoint else Likelihood
        return kind(self.unknowns, parts, tuple(maps))

    def _part(self, track: Track, initial: np.ndarray) -> RecordLikelihood:
        part: RecordLikelihood = self._plain_part(track, initial)
        if self.data.band and self.has_process_noise:
            return Whittle(track, part, self.data.band)
        if self.data.has_delays:
            filtered = self.has_process_noise or initial.any() or self.heavy_tailed.any()
            part = (AdvancedReadings if filtered else DelayedResponse)(track, part)
        return BandLimited(track, part, self.data.band) if self.data.band else part

    def _plain_part(self, track: Track, initial: np.ndarray) -> ModelLikelihood:
        given = (track, self.system, initial, self.max_step)
        if self.system.is_linear and not self.heavy_tailed.any():
            return LinearLikelihood(*given)
        if self.has_process_noise or initial.any():
            return SigmaPointLikelihood(*given, default_rule(len(initial), self.enlarged_beta))
        return (StudentTLikelihood if self.heavy_tailed.any() else SimulationLikelihood)(*given)

    @cached_property
    def enlarged_beta(self) -> float:
        """The unscented transform's beta that suits this model: 1 / (ω₁ Δt), or else 0.

        A linearisation error lasts about that many samples. A filter takes such errors as
        independent, so it must count each as many times. A bound on a state erases them instead.
        """
        equations = self.system.equations
        if any(a is not b for a, b in zip(equations.projected, equations.x, strict=True)):
            return 0.0
        omegas = undamped_modes(self.system, self.unknowns.medians)[0]
        if not omegas.any():
            return 0.0
        return float(min(round(1 / (omegas[omegas > 0].min() * self.data.dt)), LARGEST_BETA))

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return the sd of each sensor's noise."""
        return self.system.noise(p)

    def noisy(self, true: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add the noise that the state does not already hold."""
        levels, dofs = (
            np.array([f(q) for q in p.T])[:, None]
            for f in (self.system.white_noise, self.system.dofs)
        )
        drawn = rng.standard_normal(true.shape)
        if (heavy := self.heavy_tailed).any():
            drawn[..., heavy] = rng.standard_t(dofs[..., heavy], drawn[..., heavy].shape)
        return true + levels * drawn

    def period(self, standard: np.ndarray) -> float:
        """Return the longest natural period, in samples of the first record."""
        track, p = self.data.tracks[0], self.unknowns.values(standard)
        return 2 * np.pi / lowest_omega(self.system, p, track) / track.dt

    def state_probes(self) -> dict[str, Sensor]:
        """Return a sensor for each state that is not a load's or a noise's."""
        layout, names = self.model.layout, self.system.states[: self.system.structure_size]
        probes: dict[str, Sensor] = {name: StateProbe(i) for i, name in enumerate(names)}
        if not layout.scheme.links or layout.basis is not None:
            return probes
        # The state moves with the centres of mass of what the links join, and not with the nodes.
        kinds = {"displacement": Displacement, "velocity": Velocity}
        nodes = {f"{n}.{what}": kind(n) for what, kind in kinds.items() for n in layout.masses}
        return nodes | {name: probe for name, probe in probes.items() if name not in nodes}

    def observer(self, sensors: Mapping[str, Sensor]) -> System:
        """Return the compiled model with other sensors."""
        self.model.check_sensors(sensors)
        return self.system.with_sensors(sensors)

    def prior_runs(self, p: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each record's free runs, from drawn initial states and under drawn loads."""
        for track, covariance in zip(self.data.tracks, self.data.initial_covariances, strict=True):
            x = root_of(covariance).T @ rng.standard_normal((len(covariance), p.shape[1]))
            blocks = free_run(self.system, track, p, x, self.max_step, rng)
            runs = zip(np.moveaxis(np.concatenate(list(blocks)), -1, 0), p.T, strict=True)
            late = [with_delays(track.time, run, self.system.delays(q)) for run, q in runs]
            yield self.noisy(np.array(late), p, rng)

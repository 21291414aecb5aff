"""A model, its records and its priors: what every method starts from."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayesdyn.dynamics.integration import free_run, refine, stable_substeps
from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.dynamics.scales import amplitudes, slowest_rate
from bayesdyn.dynamics.system import System, compiled
from bayesdyn.dynamics.track import Track, make_track
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.filtering import default_rule
from bayesdyn.likelihoods.kalman import KalmanLikelihood
from bayesdyn.likelihoods.sigma_point import SigmaPointLikelihood
from bayesdyn.likelihoods.simulation import SimulationLikelihood
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.sensors import Sensor, StateProbe

# Integration error may move the estimates by this many posterior sd at most.
INTEGRATION_SDS = 0.3
# In samples. A very slow mode would otherwise swamp what the readings say of the others.
MOST_PERSISTENCE = 100


@dataclass(frozen=True, eq=False)
class Problem:
    """Plain data, from which the compiled parts are rebuilt on demand. `pose` makes one.

    Methods work on a vector of standard normal variables. It holds the unknown parameters in the
    order of `priors`, and then the coordinates of each initial state that is not integrated out.

    Attributes
    ----------
    priors : mapping
        The structure's unknown parameters, and then the `scales`.
    scales : tuple of str
        The unknown noise levels and load scales.
    initial : tuple of str
        "rest" or "unknown", for each record.
    initial_covariances : tuple of ndarray
        The prior covariance of each record's first state, less that of its stationary loads.
    substeps : int
        Runge-Kutta steps in the longest of the records' usual steps.
    guessed_rest : tuple of bool
        For each record, whether "rest" was judged from its readings rather than stated.
    """

    model: Model
    records: tuple[xr.Dataset, ...]
    priors: Mapping[str, Prior]
    scales: tuple[str, ...]
    initial: tuple[str, ...]
    initial_covariances: tuple[np.ndarray, ...]
    substeps: int
    guessed_rest: tuple[bool, ...] = ()

    nudge: ClassVar[float] = 1e-6  # a finite difference, in prior sd

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def changed(self, **changes: Any) -> "Problem":
        """Return a variant that shares the compiled parts which the changes leave alone."""
        other = replace(self, **changes)
        if "model" not in changes and list(other.priors) == list(self.priors):
            vars(other)["system"] = self.system
            if "records" not in changes:
                vars(other)["tracks"] = self.tracks
        return other

    def head(self, rows: int) -> "Problem":
        """Return the problem with only the first rows of each track."""
        other = self.changed()
        vars(other)["tracks"] = tuple(track.rows(0, rows) for track in self.tracks)
        return other

    @property
    def names(self) -> tuple[str, ...]:
        """The unknown parameters."""
        return tuple(self.priors)

    @property
    def structural(self) -> int:
        """The number of unknown parameters that are not scales."""
        return len(self.priors) - len(self.scales)

    @cached_property
    def system(self) -> System:
        """The compiled model."""
        return compiled(self.model, self.names)

    @property
    def loads(self) -> Mapping[str, slice]:
        """The states of each unknown load."""
        return self.system.loads

    @property
    def runs_cheaply(self) -> bool:
        """Whether a draw's path costs only a free run, on a lane."""
        return not self.loads and not self.system.is_linear

    @property
    def filter_size(self) -> float:
        """The number of parameters and states that a joint filter would carry."""
        return self.structural + len(self.system.states)

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return the sd of each sensor's noise."""
        return self.system.noise(p)

    def period(self, standard: np.ndarray) -> float:
        """Return the longest natural period, in samples of the first record."""
        track = self.tracks[0]
        return 2 * np.pi / slowest_rate(self.system, self.values(standard), track) / track.dt

    @cached_property
    def persistence(self) -> float:
        """For how many samples an error of linearisation lasts: a radian of the slowest mode.

        A filter takes such errors as independent, so it must count each this many times. A bound
        on a state erases them instead, and counting them there would feed on itself.
        """
        equations = self.system.equations
        if any(a is not b for a, b in zip(equations.projected, equations.x, strict=True)):
            return 0.0
        rates = undamped_modes(self.system, self.values(np.zeros(len(self.priors))))[0]
        if not rates.any():
            return 0.0
        samples = 1 / (rates[rates > 0].min() * max(track.dt for track in self.tracks))
        return float(min(round(samples), MOST_PERSISTENCE))

    def state_probes(self) -> dict[str, Sensor]:
        """Return a sensor for each state that is not a load's."""
        first_load = min((block.start for block in self.loads.values()), default=None)
        return {name: StateProbe(i) for i, name in enumerate(self.system.states[:first_load])}

    def prior_runs(self, standard: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Return each record's noisy readings, (1, draws, samples, sensors), for some draws."""
        p, runs = self.values(standard), []
        levels = np.array([self.noise(q) for q in p.T])[:, None]
        for track, covariance in zip(self.tracks, self.initial_covariances, strict=True):
            x = root_of(covariance).T @ rng.standard_normal((len(covariance), p.shape[1]))
            blocks = free_run(self.system, track, p, x, self.max_step, rng)
            true = np.moveaxis(np.concatenate(list(blocks)), -1, 0)
            runs.append((true + levels * rng.standard_normal(true.shape))[None])
        return runs

    def observer(self, sensors: Mapping[str, Sensor]) -> System:
        """Return the compiled model with other sensors."""
        self.model.check_sensors(sensors)
        return System(self.model, self.names, sensors=sensors)

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        """The records, as arrays."""
        return tuple(make_track(self.model, r, list(self.model.sensors)) for r in self.records)

    @cached_property
    def max_step(self) -> float:
        """The longest Runge-Kutta step."""
        return max(track.dt for track in self.tracks) / self.substeps

    @cached_property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        """The likelihood of each record."""
        return tuple(
            self._likelihood(track, covariance if self.loads else None)
            for track, covariance in zip(self.tracks, self.initial_covariances, strict=True)
        )

    @cached_property
    def marginal_likelihoods(self) -> tuple[Likelihood, ...]:
        """The same, with every initial state integrated out."""
        return tuple(
            self._likelihood(plain.track, covariance) if covariance.any() else plain
            for plain, covariance in zip(self.likelihoods, self.initial_covariances, strict=True)
        )

    def _likelihood(self, track: Track, initial: np.ndarray | None) -> Likelihood:
        """Choose how to compute a likelihood; with no `initial` covariance, no filter is needed."""
        system = self.system
        covariance = np.zeros((len(system.states),) * 2) if initial is None else initial
        if system.is_linear or initial is None:
            kind = KalmanLikelihood if system.is_linear else SimulationLikelihood
            return kind(system, track, covariance, self.max_step)
        rule = default_rule(len(system.states), self.persistence)
        return SigmaPointLikelihood(system, track, covariance, self.max_step, rule)

    @cached_property
    def initial_maps(self) -> tuple[np.ndarray, ...]:
        """For each record, the matrix that gives its initial state from the standard vector."""
        roots = [root_of(covariance) for covariance in self.initial_covariances]
        # With unknown loads a filter runs anyway, and integrates the initial state out.
        roots = [root[:0] if self.system.loads else root[np.diag(root) > 0] for root in roots]
        stops = len(self.priors) + np.cumsum([len(root) for root in roots])
        maps = np.zeros((len(roots), len(self.system.states), stops[-1]))
        for matrix, root, stop in zip(maps, roots, stops, strict=True):
            matrix[:, stop - len(root) : stop] = root.T
        return tuple(maps)

    @property
    def size(self) -> int:
        """The length of the standard vector."""
        return self.initial_maps[0].shape[1]

    def values(self, standard: np.ndarray) -> np.ndarray:
        """Map the first axis of standard variables to the parameters in the user's units."""
        rows = [prior.value(z) for prior, z in zip(self.priors.values(), standard, strict=False)]
        return np.array(rows, dtype=float).reshape(len(rows), *standard.shape[1:])

    def starts(self, standard: np.ndarray) -> list[np.ndarray]:
        """Map standard variables to each record's initial state; missing ones count as 0."""
        return [matrix[:, : len(standard)] @ standard for matrix in self.initial_maps]

    def innovations(self, standard: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each record's innovations and their sds, at one standard vector."""
        p, pairs = self.values(standard), zip(self.likelihoods, self.starts(standard), strict=True)
        return [likelihood.innovations(p, x) for likelihood, x in pairs]

    def many_innovations(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations and sds, (columns, readings), for each column of `standard`."""
        p, parts = self.values(standard), []
        for likelihood, x in zip(self.likelihoods, self.starts(standard), strict=True):
            seen = np.isfinite(likelihood.track.readings)
            results = likelihood.many_innovations(p, x)
            parts.append([a.reshape(len(a), -1) if seen.all() else a[:, seen] for a in results])
        errors, sds = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
        return errors, sds

    def log_likelihood(self, standard: np.ndarray) -> float:
        """Return the log-likelihood, which is minus infinity where the model diverges."""
        with np.errstate(all="ignore"):
            p, pairs = (
                self.values(standard),
                zip(self.likelihoods, self.starts(standard), strict=True),
            )
            total = sum(likelihood.value(p, x) for likelihood, x in pairs)
        return total if math.isfinite(total) else -math.inf

    def log_posterior_gradient(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood less half the squared norm, and its gradient."""
        count = len(self.priors)
        with np.errstate(all="ignore"):
            value, by_p, by_rest = self.gradient(self.values(standard), standard[count:])
            slopes = [
                prior.slope(z) for prior, z in zip(self.priors.values(), standard, strict=False)
            ]
            gradient = np.concatenate([by_p * slopes, by_rest]) - standard
        return value - 0.5 * standard @ standard, gradient

    def gradient(self, p: np.ndarray, rest: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients by `p` and by the initial coordinates."""
        total, by_p, by_rest = 0.0, np.zeros(len(p)), np.zeros(len(rest))
        with np.errstate(all="ignore"):
            for likelihood, matrix in zip(self.likelihoods, self.initial_maps, strict=True):
                value, part, by_x = likelihood.gradient(p, matrix[:, len(p) :] @ rest)
                total, by_p, by_rest = (
                    total + value,
                    by_p + part,
                    by_rest + by_x @ matrix[:, len(p) :],
                )
            if not np.isfinite(total + by_p.sum() + by_rest.sum()):
                return -math.inf, np.zeros(len(p)), np.zeros(len(rest))
        return total, by_p, by_rest

    def accurate_substeps(self) -> int:
        """Count substeps that hold the fastest motion at the priors' medians to half a radian."""
        p, dt = self.values(np.zeros(len(self.priors))), self.max_step * self.substeps
        return max(self.substeps, stable_substeps(self.system, p, 2 * dt))

    def refined(self, standard: np.ndarray, stepped: bool = False) -> tuple["Problem", float]:
        """Return the problem with substeps enough at these parameters, and the error left.

        The error is a bound, in posterior sd, on how far integration moves the estimates.
        A linear model is exact, unless the method is `stepped` through it by Runge-Kutta.
        """
        if self.system.is_linear and not stepped:
            return self, 0.0
        p, starts = self.values(standard), self.starts(standard)

        def run(substeps: int) -> np.ndarray:
            parts = []
            for exact, x in zip(self.likelihoods, starts, strict=True):
                step = self.max_step * self.substeps / substeps
                errors, sds = _by_steps(exact, step).innovations(p, x)
                # Noise-free data would otherwise ask for an endless refinement.
                parts.append(errors / np.fmax(sds, 1e-4 * amplitudes(exact.track.readings)))
            return np.concatenate(parts)[np.isfinite(np.vstack([t.readings for t in self.tracks]))]

        def error(coarse: np.ndarray, fine: np.ndarray) -> float:
            distance = float(np.linalg.norm(coarse - fine))
            # Against a misfit far above the noise, so fine an integration would be idle.
            misfit = max(1.0, float(np.sqrt(np.mean(fine**2))))
            return distance / misfit / INTEGRATION_SDS if math.isfinite(distance) else math.inf

        substeps, left = refine(run, self.substeps, error)
        return self if substeps == self.substeps else self.changed(
            substeps=substeps
        ), left * INTEGRATION_SDS


def _by_steps(likelihood: Likelihood, step: float) -> Likelihood:
    """Return a likelihood by Runge-Kutta steps, even where the exponential would serve."""
    system, track, initial = likelihood.system, likelihood.track, likelihood.initial
    if not system.is_linear:
        return replace(likelihood, max_step=step)
    if system.loads:
        return SigmaPointLikelihood(system, track, initial, step, default_rule(len(initial)))
    return SimulationLikelihood(system, track, initial, step)


def order_unknowns(model: Model, free: Collection[str]) -> tuple[Sequence[str], tuple[str, ...]]:
    """Split parameters into those of the structure and the scales, each in declared order."""
    structural = {use.quantity for use in model.uses() if not use.is_scale}
    names = [n for n in dict.fromkeys([*model.parameters, *model.implicit_names()]) if n in free]
    return [n for n in names if n in structural], tuple(n for n in names if n not in structural)

"""The problem and the likelihood of an outside simulator."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr

from bayesdyn.dynamics.track import make_track
from bayesdyn.errors import MethodError
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.building import default_noise_priors, records_with_readings
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import RecordLikelihood, log_density
from bayesdyn.likelihoods.scores import fisher_score
from bayesdyn.likelihoods.simulator_runs import Runner, failure
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen
from bayesdyn.structure.sensors import Sensor
from bayesdyn.structure.simulator import Simulator, hidden


@dataclass(frozen=True, eq=False)
class SimulatorProblem(Problem):
    """The problem of a `Simulator`: a response is whatever its function returns."""

    model: Simulator

    @cached_property
    def runners(self) -> tuple[Runner, ...]:
        """What runs the function on each record."""
        names = self.unknowns.names[: self.unknowns.structural]
        return tuple(Runner(self.model, names, record) for record in self.data.records)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood. The function chooses its own initial state."""
        pairs = zip(self.data.tracks, self.runners, strict=True)
        parts = tuple(ResponseLikelihood(track, runner, self.noise) for track, runner in pairs)
        maps = np.zeros((len(parts), 0, len(self.unknowns)))
        return SimulatorLikelihood(self.unknowns, parts, tuple(maps))

    def changed(self, **changes: Any) -> Self:
        """Return a variant, which shares what is known of the function if it can."""
        other = super().changed(**changes)
        if other.data.records is self.data.records and other.unknowns is self.unknowns:
            vars(other)["runners"] = self.runners
        return other

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return the sd of each sensor's noise."""
        values = {**self.model.parameters, **dict(zip(self.unknowns.names, p, strict=True))}
        return np.array([values.get(q, q) for q in self.model.noise_quantities()], dtype=float)

    def period(self, standard: np.ndarray) -> float:
        """Return the period of the first record's strongest motion, in samples."""
        readings = np.ma.masked_invalid(self.data.tracks[0].readings)
        scaled = ((readings - readings.mean(0)) / readings.std(0)).filled(0.0)
        power = np.sum(np.abs(np.fft.rfft(scaled, axis=0)[1:]) ** 2, axis=1)
        return len(scaled) / (1 + int(np.argmax(power)))

    def state_probes(self) -> NoReturn:
        """Refuse: the states are inside the function."""
        raise hidden("states")

    def observer(self, sensors: Mapping[str, Sensor]) -> list[int]:
        """Return the positions of some of the simulator's own sensors, and refuse any other."""
        own = self.model.sensors
        if not sensors or not isinstance(sensors, Mapping) or sensors.items() - own.items():
            raise hidden("virtual sensors or reconstructed inputs")
        return [list(own).index(name) for name in sensors]

    def prior_runs(self, p: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each record's responses."""
        return (self.noisy(runner.responses(p), p, rng) for runner in self.runners)


class SimulatorLikelihood(Likelihood):
    """A likelihood whose gradient comes from finite differences."""

    has_adjoint = False

    increment = 1e-3  # far above a solver's tolerance or a results file's rounding

    def gradient(self, p: np.ndarray, initial: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradient by `p`."""
        columns = self.unknowns.standard(p)[:, None] + self.increment * np.eye(
            len(p), len(p) + 1, 1
        )
        innovations, sds = self.many_innovations(columns)
        if not np.isfinite(innovations).all():
            return -math.inf, np.zeros(len(p)), initial
        steps = np.diag(self.unknowns.values(columns)[:, 1:]) - p
        gradient = fisher_score(innovations, sds, 1.0).gradient / steps
        return log_density([(innovations[0], sds[0])]), gradient, initial


@dataclass(frozen=True, eq=False)
class ResponseLikelihood(RecordLikelihood):
    """Independent Gaussian errors about a simulator's response, of sds ``noise(p)``."""

    runner: Runner
    noise: Callable[[np.ndarray], np.ndarray]

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the columns side by side. Those that differ only in their noise share one run."""
        readings, levels = self.track.readings, np.array([self.noise(q) for q in p.T])
        return readings - self.runner.responses(p, len(readings)), levels[:, None] + 0 * readings

    def gradient(self, p: np.ndarray, x: np.ndarray) -> NoReturn:
        """Refuse: the differences are taken in prior sd, by `SimulatorLikelihood`."""
        raise hidden("exact gradient")

    def observe(
        self, observer: Any, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the draws' responses, at the sensors' positions `observer`."""
        runs = finite_responses(self.runner, p)[..., observer]
        return runs.mean(0), runs.var(0)


def finite_responses(runner: Runner, p: np.ndarray, rows: int | None = None) -> np.ndarray:
    """Return `Runner.responses`, for a caller that cannot pass over an infinite one."""
    runs = runner.responses(p, rows)
    if not np.isfinite(runs).all():
        column, row, _ = map(int, np.argwhere(~np.isfinite(runs))[0])
        fault, given = f"returned infinity at time step {row}", runner.arguments(p[:, column])
        raise failure(fault, given, "Narrow the priors to values that it can run.", row)
    return runs


def make_simulator_problem(
    simulator: Simulator, records: Any, initial: str | Sequence[str] = "auto"
) -> SimulatorProblem:
    """Make the problem of a simulator and one record, or a list of them."""
    if not set([initial] if isinstance(initial, str) else initial) <= {"auto", "rest"}:
        raise MethodError(
            f"initial={initial!r} cannot apply to a Simulator, whose function sets the initial "
            "state. Make that state some of its parameters."
        )
    checked: tuple[xr.Dataset, ...] = tuple(
        record.copy(deep=True) for record in records_with_readings(simulator, records)
    )
    sensors = list(simulator.sensors)
    tracks = tuple(make_track(simulator, r, sensors) for r in checked)  # type: ignore[arg-type]
    given = {n: v for n, v in simulator.parameters.items() if isinstance(v, Prior)}
    implicit = [n for n in simulator.implicit_names() if n not in simulator.parameters]
    levels = {n: v for n, v in given.items() if n not in simulator.arguments()}
    levels |= default_noise_priors(sensors, tracks, implicit)
    priors = Frozen({n: v for n, v in given.items() if n not in levels} | levels)
    starts = (("simulator",) * len(checked), (np.eye(0),) * len(checked))
    data = TimeRecords(simulator, checked, *starts).changed(tracks)
    problem = SimulatorProblem(simulator, Unknowns(priors, tuple(levels)), data)
    problem.runners[0].require_repeatable()
    return problem

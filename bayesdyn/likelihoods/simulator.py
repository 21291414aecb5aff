"""A simulator, its records and its priors, with the members that methods ask of a problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import xarray as xr

from bayesdyn.dynamics.track import make_track
from bayesdyn.errors import MethodError
from bayesdyn.io.records import as_record
from bayesdyn.likelihoods.base import Likelihood, log_densities
from bayesdyn.likelihoods.building import default_noise_priors, records_with_readings
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.simulator_runs import Runner, failure
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen
from bayesdyn.structure.sensors import Sensor
from bayesdyn.structure.simulator import Simulator, hidden


@dataclass(frozen=True, eq=False)
class SimulatorProblem(Problem):
    """A `Problem` with no states and no `system`: a response is whatever the function returns."""

    model: Simulator  # type: ignore[assignment]

    # In prior sd: far above a solver's tolerance or a results file's rounding.
    nudge: ClassVar[float] = 1e-3

    @property
    def system(self) -> None:  # type: ignore[override]
        """Nothing is compiled."""

    @property
    def loads(self) -> Mapping[str, slice]:
        """No load is unknown."""
        return {}

    @property
    def runs_cheaply(self) -> bool:
        """Each draw costs a run of the function."""
        return False

    @property
    def filter_size(self) -> float:
        """No filter can step through the function."""
        return math.inf

    @cached_property
    def runners(self) -> tuple[Runner, ...]:
        """What runs the function on each record."""
        names = self.names[: self.structural]
        return tuple(Runner(self.model, names, record) for record in self.records)

    @cached_property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        """The likelihood of each record."""
        return tuple(
            ResponseLikelihood(None, track, np.eye(0), 0.0, self, runner)  # type: ignore[arg-type]
            for track, runner in zip(self.tracks, self.runners, strict=True)
        )

    @cached_property
    def initial_maps(self) -> tuple[np.ndarray, ...]:
        """The function chooses its own initial state."""
        return tuple(np.zeros((len(self.records), 0, len(self.priors))))

    def changed(self, **changes: Any) -> "SimulatorProblem":
        """Return a variant, which shares what is known of the function where it can."""
        other = replace(self, **changes)
        if not changes:
            vars(other).update(runners=self.runners, tracks=self.tracks)
        return other

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return the sd of each sensor's noise."""
        values = {**self.model.parameters, **dict(zip(self.names, p, strict=True))}
        return np.array([values.get(q, q) for q in self.model.noise_quantities()], dtype=float)

    def period(self, standard: np.ndarray) -> float:
        """Return the period of the first record's strongest motion, in samples."""
        readings = np.ma.masked_invalid(self.tracks[0].readings)
        scaled = ((readings - readings.mean(0)) / readings.std(0)).filled(0.0)
        power = np.sum(np.abs(np.fft.rfft(scaled, axis=0)[1:]) ** 2, axis=1)
        return len(scaled) / (1 + int(np.argmax(power)))

    def state_probes(self) -> NoReturn:
        """Refuse: the states are inside the function."""
        raise hidden("states")

    def observer(self, sensors: Mapping[str, Sensor]) -> list[int]:  # type: ignore[override]
        """Return the positions of some of the simulator's own sensors, and refuse any other."""
        own = self.model.sensors
        if not sensors or not isinstance(sensors, Mapping) or sensors.items() - own.items():
            raise hidden("virtual sensors or reconstructed inputs")
        return [list(own).index(name) for name in sensors]

    def refined(self, standard: np.ndarray, stepped: bool = False) -> tuple[Problem, float]:
        """Leave the time steps to the function."""
        return self, 0.0

    def gradient(self, p: np.ndarray, rest: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradient by `p`, from differences of the response."""
        priors = self.priors.values()
        point = np.array([prior.standard(v) for prior, v in zip(priors, p, strict=True)])
        columns = point[:, None] + self.nudge * np.eye(len(p), len(p) + 1, 1)
        errors, sds = self.many_innovations(columns)
        if not np.isfinite(errors).all():
            return -math.inf, np.zeros(len(p)), rest
        scaled = errors[0] / sds[0]
        by_error, by_sd = (errors[1:] - errors[0]) / sds[0], (sds[1:] - sds[0]) / sds[0]
        steps = np.diag(self.values(columns)[:, 1:]) - p
        gradient = (by_sd @ (scaled**2 - 1) - by_error @ scaled) / steps
        return float(log_densities(errors[0], sds[0]).sum()), gradient, rest

    def prior_runs(self, standard: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """Return each record's noisy readings, (1, draws, samples, sensors), for some draws."""
        p = self.values(standard)
        levels = np.array([self.noise(q) for q in p.T])[:, None]
        runs = [runner.responses(p) for runner in self.runners]
        return [(run + levels * rng.standard_normal(run.shape))[None] for run in runs]

    def forecast(
        self, standard: np.ndarray, record: Any, sensors: Mapping[str, Sensor] | None, noise: bool
    ) -> tuple[list[str], list[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]:
        """Return the names, times and moments of the draws' responses to another record."""
        sensors = self.model.sensors if sensors is None else sensors
        chosen, record, p = self.observer(sensors), as_record(record), self.values(standard)
        runner = Runner(self.model, self.names[: self.structural], record)
        runs = finite_responses(runner, p)
        variance = runs.var(0) + noise * np.mean([self.noise(q) ** 2 for q in p.T], axis=0)
        moments = (runs.mean(0)[:, chosen], variance[:, chosen])
        return list(sensors), [record["time"].values], [moments]


@dataclass(frozen=True, eq=False)
class ResponseLikelihood(Likelihood):
    """Independent Gaussian errors about a simulator's response."""

    problem: SimulatorProblem
    runner: Runner

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and the noise levels."""
        errors, sds = self.many_innovations(p[:, None], x)
        return errors[0], sds[0]

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the columns side by side. Those that differ only in their noise share one run."""
        readings, levels = self.track.readings, np.array([self.problem.noise(q) for q in p.T])
        return readings - self.runner.responses(p, len(readings)), levels[:, None] + 0 * readings

    def gradient(self, p: np.ndarray, x: np.ndarray) -> NoReturn:
        """Refuse: the differences are taken in prior sd, by `SimulatorProblem.gradient`."""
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


def pose_simulator(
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
    problem = SimulatorProblem(simulator, checked, priors, tuple(levels), *starts, 1)
    vars(problem)["tracks"] = tracks
    problem.runners[0].require_repeatable()
    return problem

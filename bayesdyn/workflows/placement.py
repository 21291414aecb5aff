"""Choose sensors by the information that they are expected to give."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdyn.dynamics.simulate import simulate
from bayesdyn.errors import MethodError, ModelError, listed, suggest
from bayesdyn.estimation.method import require_count
from bayesdyn.io.records import as_record
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.scores import fisher_score
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.sensors import Sensor
from bayesdyn.threads import single_threaded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Chosen = frozenset[str]


class Placement(dict[str, Sensor]):
    """The chosen sensors by name, the most telling first. It is a dict, for ``sensors=``.

    Attributes
    ----------
    gain : pandas.Series
        The expected information, in nats, that each sensor adds to those before it.
    sd : pandas.Series
        Each target's expected posterior sd with all of them, as a geometric mean over the prior.
        A virtual sensor's is the RMS over time.
    sds : pandas.DataFrame
        The same with none of them, and then with each in turn added.
    """

    gain: pd.Series
    sd: pd.Series
    sds: pd.DataFrame

    def plot(self) -> "Figure":
        """Plot the gain from each added sensor, and how the targets' sds fall."""
        from bayesdyn.reports.placement import plot_placement

        return plot_placement(self.gain, self.sds)

    def __repr__(self) -> str:
        table = self.sds.assign(**{"gain (nats)": self.gain}).iloc[:, [-1, *range(len(self.sd))]]
        return table.to_string(float_format="{:.3g}".format, na_rep="-")


def place_sensors(
    model: Model,
    record: Any,
    candidates: Mapping[str, Sensor],
    count: int,
    target: str | Sequence[str] | Mapping[str, Sensor] | None = None,
    *,
    draws: int = 12,
    seed: int = 0,
) -> Placement:
    """Choose the sensors that would tell most in a planned test.

    The test is simulated from rest at draws from the priors, and its information is averaged over
    them. Sensors are added one at a time, and then exchanged for as long as that helps.

    Parameters
    ----------
    model : Model
        Any sensors of its own that are not among the candidates count as already in place.
    record : xarray.Dataset or pandas.DataFrame
        The time axis and the measured inputs. Unknown loads are drawn from their processes.
    candidates : mapping
        Sensors by name, each with its ``noise`` stated.
    count : int
        How many to choose.
    target : str, sequence of str or mapping, optional
        The parameters that matter, by default all of the structure's; or virtual sensors by name.
    draws, seed : int
        How many draws from the priors to average over, and their seed.

    Returns
    -------
    Placement
        A dict of the chosen sensors, which also has ``gain``, ``sd`` and ``plot()``.
    """
    if not isinstance(model, Model):
        raise ModelError(f"place_sensors takes a bd.Model, not {type(model).__name__}.")
    if not (isinstance(candidates, Mapping) and candidates):
        raise ModelError(
            "candidates takes a dict by name, such as {'a1': bd.Acceleration('f1', noise=0.01)}."
        )
    require_count("count", count)
    require_count("draws", draws)
    if count > len(candidates):
        raise MethodError(f"count is {count}, and there are only {len(candidates)} candidates.")
    with single_threaded():
        test = PlannedTest(model, record, candidates, target, draws, np.random.default_rng(seed))
        chosen = _ordered(_best(list(candidates), count, test.information), count, test.information)
        steps = [test.expected(frozenset(chosen[:size])) for size in range(count + 1)]
    placement = Placement({name: candidates[name] for name in chosen})
    placement.gain = pd.Series(np.diff([gain for gain, _ in steps]), chosen, name="gain")
    placement.sds = pd.DataFrame([sds for _, sds in steps], ["(none)", *chosen], test.names)
    placement.sd = placement.sds.iloc[-1].rename("sd")
    return placement


def _ordered(names: Any, count: int, information: Any) -> list[str]:
    """Add, one at a time, the sensor that tells most."""
    chosen: list[str] = []
    for _ in range(count):
        rest = [name for name in sorted(names) if name not in chosen]
        chosen.append(max(rest, key=lambda name: information(frozenset([*chosen, name]))))
    return chosen


def _best(names: list[str], count: int, information: Any) -> Chosen:
    """Search every set if that costs no more than adding and exchanging would (Fedorov, 1972)."""
    if math.comb(len(names), count) <= 2 * count * len(names):
        return max(map(frozenset, itertools.combinations(names, count)), key=information)
    chosen = frozenset(_ordered(names, count, information))
    while True:
        swaps = [
            chosen - {old} | {new} for old in sorted(chosen) for new in names if new not in chosen
        ]
        if not information(best := max(swaps, key=information)) > information(chosen):
            return chosen
        chosen = best


class PlannedTest:
    """A planned test with every candidate in place, simulated at draws from the priors."""

    def __init__(
        self, model: Model, record: Any, candidates: Mapping, target: Any, draws: int, rng: Any
    ) -> None:
        for name in (n for n, s in candidates.items() if isinstance(s, Sensor) and s.noise is None):
            raise ModelError(
                f"Candidate {name!r} has no noise, on which its worth depends. State its noise=."
            )
        self._installed = [name for name in model.sensors if name not in candidates]
        model = model.replace(sensors={**model.sensors, **candidates})
        record = as_record(record).drop_vars(list(model.sensors), errors="ignore")
        priors = {name: v for name, v in model.parameters.items() if isinstance(v, Prior)}
        # Opposite draws cancel the average's first-order error.
        noise = rng.standard_normal((-(-draws // 2), len(priors)))
        values = [
            {
                name: float(prior.value(z))
                for (name, prior), z in zip(priors.items(), row, strict=True)
            }
            for row in np.vstack([noise, -noise])[:draws]
        ]
        self._problem = make_problem(
            model, [simulate(model, record, v, True, rng) for v in values], "rest"
        )
        unknowns = self._problem.unknowns
        self._points = [unknowns.standard(np.array([v[n] for n in unknowns.names])) for v in values]
        self._observer = self._problem.observer(target) if isinstance(target, Mapping) else None
        self.names = list(target) if self._observer else _targets(target, unknowns)
        self.expected = cache(self._expected)
        self._alone = cache(self._told)

    def information(self, chosen: Chosen) -> float:
        """Return the expected information about the targets, but for a constant."""
        return self.expected(chosen)[0]

    def _expected(self, chosen: Chosen) -> tuple[float, np.ndarray]:
        """Return the information, and each target's sd."""
        unknowns, gains, logs = self._problem.unknowns, [], []
        used = chosen | set(self._installed)
        for index, point in enumerate(self._points):
            if self._problem.has_process_noise:
                told = self._told(index, used)
            else:  # each sensor's information then simply adds
                told = sum(self._alone(index, frozenset([name])) for name in sorted(used))
            covariance = np.linalg.inv(np.eye(len(point)) + told)
            if self._observer:
                logs.append(np.log(self._variances(index, used, covariance)) / 2)
                gains.append(-logs[-1].sum())
                continue
            rows = [unknowns.names.index(name) for name in self.names]
            gains.append(-np.linalg.slogdet(covariance[np.ix_(rows, rows)])[1] / 2)
            logs.append(np.log(np.sqrt(np.diag(covariance)) * unknowns.slopes(point))[rows])
        return float(np.mean(gains)), np.exp(np.mean(logs, axis=0))

    def _perturbed(self, index: int, used: Chosen) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return one simulation's likelihood with some sensors, and the columns to run it at."""
        problem, point = self._problem, self._points[index]
        track = problem.data.tracks[index]
        kept = np.where([name in used for name in problem.model.sensors], track.readings, np.nan)
        own = problem.changed(
            data=problem.data.only(index).changed([replace(track, readings=kept)])
        )
        columns = point[:, None] + own.likelihood.increment * np.eye(len(point), len(point) + 1, 1)
        return own.likelihood, columns, np.zeros((len(problem.system.states), 1))

    def _told(self, index: int, used: Chosen) -> Any:
        if not used:
            return 0.0
        likelihood, columns, _ = self._perturbed(index, used)
        errors, sds = likelihood.first_order.record_innovations(0, columns)
        return fisher_score(errors, sds, likelihood.increment).information

    def _variances(self, index: int, used: Chosen, covariance: np.ndarray) -> np.ndarray:
        """Return each virtual sensor's mean variance, from the loads and from the parameters."""
        likelihood, columns, rest = self._perturbed(index, used)
        count = self._problem.unknowns.structural
        p = self._problem.unknowns.values(columns[:, : count + 1])
        runs = [likelihood.parts[0].observe(self._observer, q[:, None], rest) for q in p.T]
        slopes = (np.array([mean for mean, _ in runs])[1:] - runs[0][0]) / likelihood.increment
        spread = np.sum(slopes * np.tensordot(covariance[:count, :count], slopes, 1), axis=0)
        return np.mean(runs[0][1] + spread, axis=0).clip(1e-300)


def _targets(target: Any, unknowns: Any) -> list[str]:
    names = (
        [target]
        if isinstance(target, str)
        else list(target or unknowns.names[: unknowns.structural])
    )
    if not names:
        raise MethodError(
            "Nothing in the structure is unknown. Give a prior, or virtual sensors as target=."
        )
    if unknown := [name for name in names if name not in unknowns.names]:
        raise MethodError(
            f"target names {listed(unknown)}, which has no prior. "
            + suggest(unknown[0], unknowns.names)
        )
    return names

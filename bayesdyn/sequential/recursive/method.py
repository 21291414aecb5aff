"""`RecursiveLaplace`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdyn.errors import BayesdynError, DivergenceError, MethodError
from bayesdyn.estimation.map_search import require_density
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.drift import rate_places, slowest_period
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.partial_fits import refitted
from bayesdyn.sequential.recursive.online import RecursiveOnline
from bayesdyn.sequential.recursive.recursion import FEWEST
from bayesdyn.structure.quantities import Frozen, is_count

CHUNK = 20_000  # samples between chances to show progress


@dataclass(frozen=True)
class RecursiveLaplace(Method):
    """A Laplace approximation that each window of samples updates, for monitoring.

    The states are integrated out and carried on, so the intervals hold under unknown loads. Noise
    levels and load scales follow any change in their level. After a sudden change in the structure,
    which ``fit.changes()`` lists, the estimate is of the structure as it now is.

    Parameters
    ----------
    window : int, optional
        The samples in each update, and at least the slowest period. By default it grows from that
        period to 3000 samples, and shrinks while anything is changing.
    drift : mapping, optional
        Parameters that change slowly, each with its rate as in `UKF`, or "auto" to learn it.
    """

    window: int | None = None
    drift: Mapping[str, float | str] | None = None
    serves_noise_models = learns_drift = True

    def __post_init__(self) -> None:
        if self.window is not None and not is_count(self.window):
            raise MethodError(
                f"RecursiveLaplace's window is a whole number of samples, not {self.window!r}. "
                "For a time, divide it by the step."
            )
        self.freeze_drift()

    def online(self, problem: ModelProblem, start: Gaussian | None = None) -> RecursiveOnline:
        """Return the estimator before its first sample."""
        require_density(problem)
        if not len(problem.unknowns):
            raise MethodError(
                "Nothing is unknown, so RecursiveLaplace has nothing to update. Give a parameter a "
                "prior, or estimate the states with bd.KF() or bd.UKF()."
            )
        return RecursiveOnline(self, _from_first_window(problem), start)

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Go through the records once."""
        online, data = self.online(problem), problem.data
        cuts = np.cumsum([*map(len, data.tracks)])
        online.recursion.record_of = lambda row: int(np.searchsorted(cuts, row, "right"))
        initial = [online.problem.data.initial_covariances[0], *data.initial_covariances[1:]]
        try:
            for track, covariance in zip(data.tracks, initial, strict=True):
                for start in progress.over(range(0, len(track), CHUNK), "updating"):
                    online.append(track.rows(start, start + CHUNK), covariance)
            return online.fit(problem, is_whole=True)
        except DivergenceError as error:
            index = online.recursion.record_of(row := error.step or 0)
            raise refitted(
                self, problem, index, row - int(np.r_[0, cuts][index]), str(error)
            ) from None


def _from_first_window(problem: ModelProblem) -> ModelProblem:
    """Take the default priors and the first state from the first window, not to look ahead."""
    data, rates = problem.data, rate_places(problem.unknowns).values()
    problem = problem.changed(
        unknowns=problem.unknowns.without([problem.unknowns.names[i] for i in rates])
    )
    rows, record = max(FEWEST, int(np.ceil(slowest_period(problem) / data.dt))), data.records[0]
    stated = "auto" if any(data.guessed_rest[:1]) else data.initial[0]
    while rows < record.sizes["time"] and not data.aligned:
        try:
            head = make_problem(problem.model, record.isel(time=slice(rows)), stated)
        except BayesdynError:  # it is silent, or lacks a sensor
            rows *= 2
            continue
        own = {n: p for n, p in head.unknowns.priors.items() if n not in problem.model.parameters}
        priors = {name: own.get(name, prior) for name, prior in problem.unknowns.priors.items()}
        return head.changed(unknowns=replace(problem.unknowns, priors=Frozen(priors)))
    return problem.changed(data=data.only(0))


def changes_in(problem: Any, drift: Mapping[str, Any] | None) -> Any:
    """Return the sudden changes in a problem's records, for a fit by another method."""
    if not isinstance(problem, ModelProblem) or problem.data.band or problem.data.has_delays:
        raise MethodError(
            "Sudden changes are sought in records of a bd.Model with no Varying prior, band or "
            "unknown delay. Fit that with bd.RecursiveLaplace()."
        )
    return RecursiveLaplace(drift=drift).run(problem, SILENT).extras["changes"]

"""Run a method from several starts, and keep the best."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import MethodError, listed, suggest
from bayesdyn.estimation.method import Method, refuse_varying
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.bands import joined
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import Frozen, is_number
from bayesdyn.structure.simulator import Simulator
from bayesdyn.workflows.parallel.jobs import check_executor, run_jobs
from bayesdyn.workflows.starts import centred_at, evidence, kl_paths, under_declared_prior

RULES = ("evidence", "kl")
DISAGREEMENT_SDS = 3.0  # two estimates further apart than this are unlikely to share an optimum
DECISIVE = 5.0  # a difference in log evidence: odds of 150 to 1
TIED = 1.0  # one that is within the error of a filter's evidence


class StartResult(NamedTuple):
    """One start's fit under the declared prior, and its scores."""

    fit: Fit
    evidence: float
    kl_paths: list[np.ndarray]

    @property
    def kl(self) -> float:
        """The KL divergence at the last sample."""
        return float(self.kl_paths[-1][-1])


@dataclass(frozen=True)
class MultiStart(Method):
    """A method run from several starts in parallel. The fit is that of the selected start.

    A start sets where the method begins and leaves the prior unchanged: every result is reweighted
    to the declared one. ``fit.extras["starts"]`` holds each start's estimates, evidence and KL
    divergence over time, and `Fit.plot_starts` draws them.

    Parameters
    ----------
    method : Method
    starts : int or sequence of mappings
        Each start as ``{parameter: value}``; the others begin at their prior's median. A count
        takes the medians, and then points spread over the priors.
    select : {"evidence", "kl"}
        Keep the greatest evidence, or the least Kullback-Leibler divergence from the start, which
        is Impraimakis's rule. For a method with no evidence, it is estimated at each result.
        Of evidences within 1 of the greatest, the most probable estimate is kept.
    seed : int, optional
        The seed of the points for a count.
    executor : int, concurrent.futures.Executor or distributed.Client, optional
        See `infer_many`.
    """

    method: Method
    starts: int | Sequence[Mapping[str, float]]
    select: str = "evidence"
    _: KW_ONLY
    seed: int | None = 0
    executor: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) or isinstance(self.method, MultiStart):
            raise MethodError(
                f"MultiStart takes one other method, such as bd.UKF(), not {self.method!r}."
            )
        if self.select not in RULES:
            raise MethodError(f"There is no select={self.select!r}. {suggest(self.select, RULES)}")
        if self.seed is not None:
            self.require_count("seed", 0)
        check_executor(self.executor)
        if not isinstance(self.starts, list | tuple | Mapping):
            self.require_count("starts")
        elif self.starts and all(
            isinstance(start, Mapping) and all(map(is_number, start.values()))
            for start in self.starts
        ):
            object.__setattr__(self, "starts", tuple(map(Frozen, self.starts)))
        else:
            raise MethodError(
                "starts takes a count, or a list of {parameter: number} such as "
                f"[{{'k': 5.0}}, {{'k': 20.0}}], not {self.starts!r}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    @property
    def is_batch(self) -> bool:  # type: ignore[override]
        """Whether the method itself is."""
        return self.method.is_batch

    @property
    def fits_declared_likelihood(self) -> bool:
        """Whether the method itself does."""
        return self.method.fits_declared_likelihood

    @property
    def drifts(self) -> bool:
        """Whether its method lets some parameter drift."""
        return self.method.drifts

    def admit(self, model: Model | Simulator) -> None:
        """Reject what the method itself rejects."""
        refuse_varying(model, "MultiStart")
        self.method.admit(model)

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Run every start, and select one."""
        points = self._points(problem)
        jobs = {number: (problem, self.method, point) for number, point in enumerate(points)}
        completed = run_jobs(_run_start, problem.model, jobs, self.executor, progress, "starts")
        with closing(completed):
            results = dict(sorted(completed, key=lambda end: end[0]))
        finished = {n: result for n, result in results.items() if isinstance(result, StartResult)}
        failed = {n: result for n, result in results.items() if n not in finished}
        if not finished:
            failed[0].add_note(f"Every start failed. This is the first of {len(failed)}.")
            raise failed[0]
        losses = {n: o.kl if self.select == "kl" else -o.evidence for n, o in finished.items()}
        chosen = min(losses, key=lambda n: np.nan_to_num(losses[n], nan=np.inf, posinf=np.inf))
        if self.select == "evidence" and not self.method.drifts:
            # Starts that end at one optimum share its evidence, but not all have converged to it.
            tied = [n for n in losses if losses[n] < losses[chosen] + TIED]
            chosen = (
                max(tied, key=lambda n: _log_posterior(finished[n].fit)) if tied[1:] else chosen
            )
        fit, table = finished[chosen].fit, _table(problem, points, results, chosen)
        added = _disagreement(finished, chosen)
        if failed:
            message = f"The starts {list(failed)} failed and were left out. Start {min(failed)}: "
            added.insert(0, Finding("start_failed", f"{message}{failed[min(failed)]}"))
        extras = {**fit.extras, "starts": table.assign_attrs(select=self.select)}
        log = (
            f"Start {chosen} was selected by {self.select}, of {len(finished)} that ran to the end."
        )
        return replace(
            fit,
            method=replace(self, executor=None),
            findings=lambda: [*fit.method_findings(), *added],
            extras=extras,
            stats=fit.stats | {"log": [log, *fit.stats["log"]]},
        )

    def _points(self, problem: Problem) -> np.ndarray:
        """Return the starts as rows of standardised parameters."""
        count = problem.unknowns.structural
        if not count:
            raise MethodError(
                "No parameter of the structure has a prior, so all starts are the same. "
                f"Use bd.{type(self.method).__name__}() alone."
            )
        if isinstance(self.starts, Sequence):
            return np.array([_standardised(problem, start) for start in self.starts])
        points, drawn = np.zeros((self.starts, len(problem.unknowns))), self.starts - 1
        # A Latin hypercube, since a few plain draws might all fall on one side of a median.
        # Each point avoids the edges of its cell, and so the far tails.
        rng = np.random.default_rng(self.seed)
        cells = rng.permuted(np.tile(np.arange(drawn)[:, None], count), axis=0)
        points[1:, :count] = special.ndtri((cells + rng.uniform(0.05, 0.95, cells.shape)) / drawn)
        return points


def _standardised(problem: Problem, start: Mapping[str, float]) -> np.ndarray:
    point = np.zeros(len(problem.unknowns))
    for name, value in start.items():
        if name not in problem.unknowns.priors:
            raise MethodError(
                f"A start names {name!r}, which is not a parameter with a prior. "
                f"{suggest(name, problem.unknowns.names)}"
            )
        prior = problem.unknowns.priors[name]
        with np.errstate(all="ignore"):
            point[problem.unknowns.names.index(name)] = prior.standard(value)
        if not np.isfinite(point).all():
            raise MethodError(
                f"The start {name}={value:g} is not inside its prior, {prior!r}. "
                "Move the start, or widen the prior."
            )
    return point


def _run_start(model: Any, problem: Problem, method: Method, start: np.ndarray) -> StartResult:
    own = method.run(centred_at(problem, start), SILENT)
    fit = under_declared_prior(own, problem, start)
    return StartResult(fit, evidence(fit), kl_paths(own))


def _table(problem: Problem, points: np.ndarray, results: dict, chosen: int) -> xr.Dataset:
    """Gather every start's results, with NaN for one that failed."""
    mean, sd = np.full((2, *points.shape), np.nan)
    log_evidence, kl = np.full((2, len(points)), np.nan)
    paths = [np.full((len(points), len(track)), np.nan) for track in problem.data.tracks]
    names, errors = list(problem.unknowns.names), [""] * len(points)
    for n, result in results.items():
        if not isinstance(result, StartResult):
            errors[n] = str(result)
            continue
        mean[n], sd[n] = result.fit.parameters.loc[names, ["mean", "sd"]].values.T
        log_evidence[n], kl[n] = result.evidence, result.kl
        for path, part in zip(paths, result.kl_paths, strict=True):
            path[n] = part
    over_time = [
        xr.Dataset({"kl_path": (("start", "time"), path)}, {"time": track.time})
        for path, track in zip(paths, problem.data.tracks, strict=True)
    ]
    both = ("start", "parameter")
    return (
        joined(over_time)
        .assign_coords(start=np.arange(len(points)), parameter=names)
        .assign(
            initial=(both, problem.unknowns.values(points.T).T),
            estimate=(both, mean),
            sd=(both, sd),
            log_evidence=("start", log_evidence),
            kl=("start", kl),
            selected=("start", np.arange(len(points)) == chosen),
            error=("start", errors),
        )
    )


def _log_posterior(fit: Fit) -> float:
    return fit.problem.likelihood_of(fit.posterior.mean).log_posterior(fit.posterior.mean)


def _disagreement(finished: Mapping[int, StartResult], chosen: int) -> list[Finding]:
    best, problem = finished[chosen].fit.posterior, finished[chosen].fit.problem
    count, gaps = problem.unknowns.structural, {}
    for number, result in finished.items():
        other = result.fit.posterior
        spread = np.sqrt(np.diag(best.covariance)[:count] + np.diag(other.covariance)[:count])
        gap = np.abs(best.mean[:count] - other.mean[:count]) / spread.clip(1e-12)
        if gap.max() > DISAGREEMENT_SDS:
            gaps[number] = gap
    if not gaps:
        return []
    widest = np.max(list(gaps.values()), axis=0)
    names = [problem.unknowns.names[i] for i in np.flatnonzero(widest > DISAGREEMENT_SDS)]
    margin = finished[chosen].evidence - max(finished[number].evidence for number in gaps)
    if margin < -DECISIVE:
        advice = f"One of them has a log evidence higher by {-margin:.1f}: use select='evidence'."
    elif not margin > DECISIVE:
        advice = "The evidence cannot tell them apart. Use bd.SMC(), or add sensors or a test."
    elif len(finished) - len(gaps) > 1:
        advice = "The evidence rules them out, and another start confirms the selected one."
    else:
        advice = (
            "The evidence rules them out, but no start confirms the selected one, so a better "
            "answer may exist. Add starts near it, or compare with bd.Laplace()."
        )
    message = (
        f"The starts {list(gaps)} end up to {widest.max():.0f} sd from the selected start "
        f"{chosen} in {listed(names)}. {advice} See plot_starts()."
    )
    return [Finding("starts_disagree", message)]

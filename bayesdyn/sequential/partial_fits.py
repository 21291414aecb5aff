"""Give a run that failed midway a fit of the samples before its failure."""

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import BayesdynError, DivergenceError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import SILENT
from bayesdyn.results.fit import Fit


def cut_short(problem: Problem, index: int, row: int) -> Problem:
    """Return the problem up to a row of one record. A record left with under two rows goes."""
    records = list(problem.records[:index])
    if row >= 2:
        records.append(problem.records[index].isel(time=slice(row)))
    return problem.changed(
        records=tuple(records),
        initial=problem.initial[: len(records)],
        initial_covariances=problem.initial_covariances[: len(records)],
        guessed_rest=problem.guessed_rest[: len(records)],
    )


def place(problem: Problem, index: int, row: int) -> str:
    """Name a row of one record."""
    which = f" of record {index}" if len(problem.records) > 1 else ""
    return f"time step {row} (t = {problem.tracks[index].time[row]:g} s{which})"


def carrying(error: DivergenceError, fit: Fit) -> DivergenceError:
    """Hand an error the fit up to its step, marked as such."""
    fit.findings = [Finding("diverged", str(error))]
    error.partial, error.args = fit, (f"{error} The error's `partial` is the fit up to that step.",)
    return error


def refitted(
    method: Method, problem: Problem, index: int, row: int, message: str
) -> DivergenceError:
    """Describe a failure, with a fresh fit of the samples before it, if they allow one."""
    error, shorter = DivergenceError(message, row), cut_short(problem, index, row)
    try:
        return carrying(error, method.run(shorter, SILENT)) if shorter.records else error
    except BayesdynError as earlier:
        fit = getattr(earlier, "partial", None)
        return carrying(error, fit) if fit else error


def divergence(method: Method, problem: Problem, run: Pass, scales: Optimum) -> DivergenceError:
    """Describe a Gaussian filter's pass that diverged, with a fit of the samples before it."""
    assert run.failure is not None
    index, row = run.failure
    error = DivergenceError(
        f"{type(method).__name__} diverged at {place(problem, index, row)}. Check the readings and "
        "inputs there, and that the priors allow no unstable structure; or narrow them, or use "
        "bd.Laplace().",
        row,
    )
    if row < 2:
        return error
    last = type(run.traces[-1])(*(array[:row] for array in run.traces[-1]))
    count = len(run.mean)
    kept = Pass([*run.traces[:-1], last], last.means[-1, :count], last.roots[-1, :count, :count])
    parts = (joined_posterior(kept, scales), kept.path, kept.errors, kept.parameter_paths())
    return carrying(error, Fit(cut_short(problem, index, row), method, *parts))

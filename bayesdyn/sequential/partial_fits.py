"""Give a run that failed midway a fit of the samples before its failure."""

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import BayesdynError, DivergenceError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import SILENT
from bayesdyn.results.fit import Fit


def carrying(error: DivergenceError, fit: Fit) -> DivergenceError:
    """Hand an error the fit up to its step, marked as such."""
    fit.findings = [Finding("diverged", str(error))]
    error.partial, error.args = fit, (f"{error} The error's `partial` is the fit up to that step.",)
    return error


def refitted(
    method: Method, problem: Problem, index: int, row: int, message: str
) -> DivergenceError:
    """Describe a failure, with a fresh fit of the samples before it, if they allow one."""
    error = DivergenceError(message, row)
    shorter = problem.changed(data=problem.data.until(index, row))
    try:
        return carrying(error, method.run(shorter, SILENT)) if shorter.data.records else error
    except BayesdynError as earlier:
        fit = getattr(earlier, "partial", None)
        return carrying(error, fit) if fit else error


def filter_divergence(method: Method, problem: Problem, index: int, row: int) -> DivergenceError:
    """Describe a filter that diverged at a row of one record."""
    message = (
        f"{type(method).__name__} diverged at {problem.data.place(index, row)}. Check the readings "
        "and inputs there, and that the priors allow no unstable structure; or narrow them, or use "
        "bd.Laplace()."
    )
    return DivergenceError(message, row)


def divergence(method: Method, problem: Problem, run: Pass, scales: Optimum) -> DivergenceError:
    """Describe a Gaussian filter's pass that diverged, with a fit of the samples before it."""
    assert run.failure is not None
    (index, row), error = run.failure, filter_divergence(method, problem, *run.failure)
    if row < 2:
        return error
    last = type(run.traces[-1])(*(array[:row] for array in run.traces[-1]))
    count = len(run.mean)
    kept = Pass([*run.traces[:-1], last], last.means[-1, :count], last.roots[-1, :count, :count])
    parts = (joined_posterior(kept, scales), kept.path, kept.errors, kept.parameter_paths())
    return carrying(
        error, Fit(problem.changed(data=problem.data.until(index, row)), method, *parts)
    )

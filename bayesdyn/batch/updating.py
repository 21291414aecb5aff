"""Update a model from measured modes, by Laplace, NUTS or SMC."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.batch.laplace import Laplace
from bayesdyn.batch.nuts import NUTS
from bayesdyn.batch.tempering.smc import SMC
from bayesdyn.batch.varying import pool_alone
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.map_estimate import tail_findings
from bayesdyn.diagnostics.modal import solution_findings
from bayesdyn.diagnostics.sampling import sampler_findings
from bayesdyn.diagnostics.varying import varying_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.map_search import MapEstimate
from bayesdyn.estimation.method import Method, refuse_varying
from bayesdyn.estimation.modal_search import (
    Solution,
    find_solutions,
    is_within_stated,
    shared_error_covariance,
)
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Posterior, Sampled
from bayesdyn.estimation.widening import map_between, mapped
from bayesdyn.likelihoods.modal.measured import SMOOTH_DIRECTIONS
from bayesdyn.likelihoods.modal.problem import ModalProblem, make_modal_problem
from bayesdyn.likelihoods.varying import VaryingProblem, varying_priors
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.modal_fit import ModalFit

MIXTURE_DRAWS = 4000  # in each of two chains, which give a solution's probability to about 0.005


def update(
    model: Any, tests: Sequence[xr.Dataset], method: Method, robust: str | bool, progress: Progress
) -> ModalFit:
    """Return the fit of a model to some tests' modes."""
    if not isinstance(method, Laplace | NUTS | SMC):
        raise MethodError(
            f"{type(method).__name__} needs a record in time. Update a model from modes with "
            "bd.Laplace(), bd.NUTS() or bd.SMC()."
        )
    problem = make_modal_problem(model, tests, trusting=not robust)
    problem, log = _with_smooth_errors(problem, robust)
    if varying_priors(model):
        if isinstance(method, SMC):
            refuse_varying(model, "SMC")
        fit = _varying(VaryingProblem.of(problem), method, progress)
    else:
        fit = _plain(problem, method, progress)
    fit.stats["log"][:0] = log
    return _with_shared_error(fit) if len(tests) > 1 and robust else fit


def _with_smooth_errors(
    problem: ModalProblem, robust: str | bool
) -> tuple[ModalProblem, list[str]]:
    """Count a shape as a few numbers, unless a first fit leaves no more than its stated errors."""
    if not robust or len(problem.data.sensors) <= SMOOTH_DIRECTIONS + 1:
        return problem, []
    smooth = problem.with_data(smooth=True)
    likelihood = (
        smooth.changed(data=smooth.data.only(0)) if smooth.data.records[1:] else smooth
    ).likelihood
    if robust == "auto" and likelihood.parts[0].stated.all() and is_within_stated(likelihood):
        return problem, ["A first fit found the modes within their stated sds."]
    return smooth, [
        f"The model's error in a shape was taken as smooth, and so as {SMOOTH_DIRECTIONS} numbers."
    ]


def _plain(problem: ModalProblem, method: Laplace | NUTS | SMC, progress: Progress) -> ModalFit:
    if isinstance(method, SMC):
        log: list[str] = []
        if problem.is_large:  # whose subspace must be anchored where the posterior lies
            problem, _, log = find_solutions(problem, None, method.seed, progress)
        fit = ModalFit(**vars(method.run(problem, progress)))
        fit.stats["log"][:0] = log
        return fit
    problem, solutions, log = find_solutions(problem, method.starts, method.seed, progress)
    logs = np.array([solution.log_evidence for solution in solutions])
    shares, rng = special.softmax(logs), np.random.default_rng(method.seed)
    optima = [s.optimum() for s in solutions]
    findings = solution_findings(problem, solutions, shares)
    posterior: Posterior = optima[0].posterior
    if isinstance(method, NUTS):
        density = problem.likelihood.log_posterior_gradient
        runs = [method.sample(density, o.standard, o.root, progress) for o in optima]
        runs = [_own_draws(run, index, solutions) for index, run in enumerate(runs)]
        findings += sampler_findings(problem.unknowns.names, runs[0])
        posterior = _mixture(runs, shares, rng)
    elif len(solutions) > 1:
        draws = [s.draws(2 * MIXTURE_DRAWS, rng).reshape(2, MIXTURE_DRAWS, -1) for s in solutions]
        posterior = _mixture([*map(Sampled, draws)], shares, rng)
    else:
        findings += tail_findings(problem, optima[0].posterior)
    if len(solutions) > 1:
        log.append(f"The posterior mixes {len(solutions)} solutions, by their Laplace evidence.")
    evidence = None if isinstance(method, NUTS) else float(special.logsumexp(logs))
    stats = {"posterior_from": _source(method), "passes": 0, "log": log}
    parts = (ConditionalPath(), problem.likelihood.innovations(solutions[0].point), None, findings)
    extras = {"solutions": _table(problem, solutions, shares)}
    return ModalFit(problem, method, posterior, *parts, evidence, extras=extras, stats=stats)


def _source(method: Method) -> str:
    return "sampler" if isinstance(method, NUTS) else "optimiser"


def _own_draws(run: Sampled, index: int, solutions: Sequence[Solution]) -> Sampled:
    """Replace the draws that crossed to another solution, which has a run of its own."""
    centres = np.array([solution.centre.standard for solution in solutions])
    distances = np.linalg.norm(run.draws[..., None, : centres.shape[1]] - centres, axis=-1)
    is_own = distances.argmin(-1) == index
    if is_own.all() or not is_own.any():
        return run
    picked = np.resize(np.flatnonzero(is_own), is_own.shape)
    statistics = {name: values.ravel()[picked] for name, values in run.statistics.items()}
    return Sampled(np.concatenate(run.draws)[picked], statistics)


def _mixture(runs: Sequence[Sampled], shares: np.ndarray, rng: np.random.Generator) -> Sampled:
    """Take each draw from one of the runs, in their shares."""
    shape = runs[0].draws.shape
    chains, draws = np.broadcast_arrays(np.arange(shape[0])[:, None], np.arange(shape[1]))
    evenly = np.searchsorted(np.cumsum(shares)[:-1], (draws + 0.5) / shape[1])
    picked = (rng.permuted(evenly, axis=1), chains, draws)
    statistics = {
        n: np.array([run.statistics[n] for run in runs])[picked] for n in runs[0].statistics
    }
    return Sampled(np.array([run.draws for run in runs])[picked], statistics)


def _table(problem: ModalProblem, solutions: Sequence[Solution], shares: np.ndarray) -> xr.Dataset:
    values = problem.unknowns.values(np.column_stack([solution.point for solution in solutions]))
    return xr.Dataset(
        {"probability": ("solution", shares), "value": (("solution", "parameter"), values.T)},
        {"solution": np.arange(len(shares)), "parameter": list(problem.unknowns.names)},
    )


def _varying(problem: VaryingProblem, method: Any, progress: Progress) -> ModalFit:
    """Fit each test alone, with its own errors, and pool them."""
    estimates: list[Any] = []
    for record in progress.over(problem.by_record, "fitting each record"):
        own, solutions, _ = find_solutions(record, method.starts, method.seed, SILENT)
        best, *rivals = (solution.optimum() for solution in solutions)
        estimates.append(MapEstimate(own, best, rivals))
    problem = problem.with_data(anchors=estimates[0].problem.data.anchors)
    posterior: Posterior
    posterior, evidence = pool_alone(problem, estimates)
    findings: list[Finding] = varying_findings(problem, estimates, True, False)
    if isinstance(method, NUTS):
        root = np.linalg.cholesky(posterior.covariance)
        posterior = method.sample(problem.log_posterior_gradient, posterior.mean, root, progress)
        findings += sampler_findings(problem.unknowns.names, posterior)
    innovations = [
        p.likelihood.innovations(own.mean)[0] for p, own in by_record(problem, posterior)
    ]
    log = [f"The optimiser fitted {len(estimates)} tests alone, and they were pooled."]
    stats = {"posterior_from": _source(method), "passes": 0, "log": log}
    parts = (
        ConditionalPath(),
        innovations,
        None,
        findings,
        None if isinstance(method, NUTS) else evidence,
    )
    return ModalFit(problem, method, posterior, *parts, stats=stats)


def _with_shared_error(fit: ModalFit) -> ModalFit:
    """Widen a fit to several tests, since the model's error in a mode is the same in them all."""
    problem, before = fit.problem, fit.posterior.covariance
    (first, own), count = by_record(problem, fit.posterior)[0], problem.unknowns.structural
    tests, moved = len(problem.data.records), np.eye(len(before), count)
    if isinstance(problem, VaryingProblem):
        moved[problem.own, problem.centres] = 1.0
    alone: Any = first.changed(data=first.data.only(0))
    shared = (1 - 1 / tests) * shared_error_covariance(alone, own.median)
    roots = (np.linalg.cholesky(c) for c in (before, before + moved @ shared @ moved.T))
    posterior = mapped(fit.posterior, map_between(*roots))
    fit.stats["log"].append("The model's error was taken as common to the tests, and not averaged.")
    factors = np.sqrt(np.diag(posterior.covariance) / np.diag(before)).round(9).clip(1.0)
    return replace(fit, posterior=posterior, widened=factors)

"""An earlier fit's posterior as the prior of a stream."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import MethodError, listed
from bayesdyn.estimation.hierarchy import for_new_record
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.drift import rate_places
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.unknowns import order_unknowns
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.recursive.method import RecursiveLaplace
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import LogNormal, Normal, Prior, Shifted
from bayesdyn.structure.quantities import Frozen

DRAWS = 4000  # of the earlier posterior: all that a default sampler has, and more
CORRELATED = 0.9  # ignoring more would over double the sd of a pair's difference


@dataclass(frozen=True)
class Handover:
    """What a stream takes from a fit.

    `start` is the joint Gaussian over the structure's standard parameters, for a method that can
    begin from one. Whatever it does not cover has become a narrower prior in `model`.
    """

    model: Model
    method: Any
    start: Gaussian | None = None
    findings: tuple[Finding, ...] = ()


def hand_over(fit: Fit, model: Model, method: Any, joint: bool) -> Handover:
    """Carry a posterior over to the unknowns of a model that have the same names."""
    if not isinstance(fit, Fit):
        raise MethodError(f"prior= takes a result of bd.infer, not {type(fit).__name__}.")
    priors = {n: v for n, v in model.parameters.items() if isinstance(v, Prior)}
    implicit = [name for name in model.implicit_names() if name not in model.parameters]
    structural, scales = order_unknowns(model, {*priors, *implicit})
    problem, posterior = for_new_record(fit.problem, fit.posterior, None)
    standard = posterior.representatives(DRAWS)
    draws = dict(zip(problem.unknowns.names, problem.unknowns.values(standard), strict=True))
    if not draws.keys() & {*structural, *scales}:
        raise MethodError(
            f"The prior fit estimated {listed(fit.problem.unknowns.names) or 'nothing'}, and none "
            "of that is unknown in this model. Give the parameters the same names, and priors."
        )
    # A method that follows the levels would only be held back by a narrow prior on them.
    scales = () if isinstance(method, RecursiveLaplace) else scales
    separate = [name for name in [*scales, *([] if joint else structural)] if name in draws]
    narrowed = {name: _narrowed(name, priors.get(name), draws[name]) for name in separate}
    model, findings = model.replace(parameters={**model.parameters, **narrowed}), _doubts(fit)
    start = _joint({name: priors[name] for name in structural}, draws)
    if joint:
        return Handover(model, method, start, findings)
    sds = np.sqrt(np.diag(start.covariance))
    tied = (np.abs(start.covariance) > CORRELATED * np.outer(sds, sds)).sum(0) > 1
    if names := [name for name, flag in zip(structural, tied, strict=True) if flag]:
        message = (
            f"{type(method).__name__} starts from each parameter's posterior alone, but those of "
            f"{listed(names)} were strongly correlated, so their intervals may be off. "
            "bd.UKF() and bd.EKF() keep the correlations."
        )
        findings += (Finding("prior_correlations_dropped", message),)
    return Handover(
        model, _same_drift(method, dict(zip(structural, sds, strict=True))), None, findings
    )


def shifted(method: Any, problem: ModelProblem, start: Gaussian) -> tuple[Any, ModelProblem]:
    """Return a method and a problem whose own priors are the marginals of `start`."""
    sds = dict(zip(problem.unknowns.names, np.sqrt(np.diag(start.covariance)), strict=False))
    priors = {
        name: Shifted(problem.unknowns.priors[name], float(mean), float(sd))
        for (name, sd), mean in zip(sds.items(), start.mean, strict=True)
    }
    for parameter, place in rate_places(problem.unknowns).items():
        name, rate = list(problem.unknowns.priors.items())[place]
        assert isinstance(rate, LogNormal)
        priors[name] = Shifted(rate, float(-np.log(list(sds.values())[parameter]) / rate.sigma))
    unknowns = replace(problem.unknowns, priors=Frozen({**problem.unknowns.priors, **priors}))
    return _same_drift(method, sds), problem.changed(unknowns=unknowns)


def _same_drift(method: Any, sds: Mapping[str, float]) -> Any:
    """Keep a drift's size, which is stated in sd of the declared prior, under narrower priors."""
    drift = getattr(method, "drift", None)
    if not isinstance(drift, Mapping):
        return method
    rates = {n: r if r == "auto" else float(r / sds.get(n, 1.0)) for n, r in drift.items()}
    return replace(method, drift=rates)


def _standardised(name: str, prior: Prior, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        standard = prior.standard(values)
    if not np.isfinite(standard).all():
        raise MethodError(f"The prior fit puts {name!r} where {prior!r} rules it out. Widen that.")
    if not standard.std() > 0:
        raise MethodError(f"The prior fit's draws of {name!r} are all alike. Use another fit.")
    return standard


def _joint(priors: Mapping[str, Prior], draws: Mapping[str, np.ndarray]) -> Gaussian:
    mean, covariance = np.zeros(len(priors)), np.eye(len(priors))
    if shared := {i: name for i, name in enumerate(priors) if name in draws}:
        standard = np.array([_standardised(n, priors[n], draws[n]) for n in shared.values()])
        mean[list(shared)] = standard.mean(1)
        covariance[np.ix_(list(shared), list(shared))] = np.cov(standard, ddof=0)
    return Gaussian(mean, covariance)


def _narrowed(name: str, prior: Prior | None, values: np.ndarray) -> Prior:
    if isinstance(prior, Normal) or values.min() <= 0:
        return Normal(float(values.mean()), float(values.std()))
    logs = _standardised(name, LogNormal(1.0, 1.0), values)
    return LogNormal(float(np.exp(logs.mean())), float(logs.std()))


def _doubts(fit: Fit) -> tuple[Finding, ...]:
    # That a test left something undetermined is no fault in the posterior that it gave.
    codes = {f.code for f in fit.checks} - {"prior_unchanged", "unidentified", "noise_below_stated"}
    if fit.widened is not None:  # the stream then starts from a posterior that allows for them
        codes -= {"residuals_not_white"}
    message = (
        f"The fit that this stream started from had findings ({', '.join(sorted(codes))}), and "
        "the stream inherits its errors. Resolve them, and start the stream again."
    )
    return (Finding("prior_in_doubt", message),) if codes else ()

"""The probability that a parameter has changed between two fits."""

import warnings

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import MethodError, suggest
from bayesdyn.estimation.hierarchy import for_new_record
from bayesdyn.estimation.posterior import marginal
from bayesdyn.likelihoods.varying import VaryingProblem, covariate, varying_priors
from bayesdyn.results.fit import Fit
from bayesdyn.structure.quantities import is_number

DAMAGE_DRAWS = 50_000  # in each chain, which gives a probability to about 0.002


# These findings leave an estimate's interval sound, or concern only the parameters that they name.
HARMLESS = {"noise_below_stated", "drift_from_accelerations", "load_noisy", "evidence_uncertain"}
WIDENED_AWAY = {"residuals_not_white", "noise_above_stated"}
BY_NAME = {"prior_unchanged", "unidentified", "not_gaussian", "few_records"}


def damage_probability(before: Fit, after: Fit, name: str, fraction: float = 0.0) -> float:
    """Return the probability that a parameter fell by more than a fraction between two fits.

    The two posteriors are taken as independent, each with its widening. It warns if either fit has
    a finding that undermines the answer.

    Parameters
    ----------
    before, after : Fit
        Fits to separate records. If the parameter is `Varying` in `before`, then `after` is
        compared with a healthy record at its own covariates; or, if it is Varying in both, with
        the healthy centre at its mean covariates.
    name : str
        A parameter that both estimate.
    fraction : float
        The loss, as a share of the earlier value: 0.05 is 5 %.

    Returns
    -------
    float
    """
    if not (is_number(fraction) and 0 <= fraction < 1):
        raise MethodError(f"fraction is a share from 0 to below 1, such as 0.05, not {fraction!r}.")
    for label, fit in {"earlier": before, "later": after}.items():
        if name not in (names := fit.problem.unknowns.names):
            raise MethodError(f"Both fits must estimate {name!r}. {suggest(name, names)}")
        if found := [finding for finding in fit.checks if _undermines(finding, fit, name)]:
            warnings.warn(
                f"This probability of a change in {name!r} cannot be trusted, since the {label} "
                f"fit has findings. {' '.join(map(str, found))}",
                stacklevel=2,
            )
    problem, healthy = before.problem, before.posterior
    if isinstance(problem, VaryingProblem) and name in problem.varying:
        owner, records = "The later fit's record", after.problem.data.records
        attrs = {on: values.mean() for on, values in problem.covariates.items()}
        for on in problem.varying[name].on:
            attrs[on] = np.mean([covariate(record.attrs, on, owner) for record in records])
        is_one = name not in varying_priors(after.model)
        problem, healthy = for_new_record(problem, healthy, attrs, is_one)
    rng, values = np.random.default_rng(0), []
    for unknowns, posterior in (
        (problem.unknowns, healthy),
        (after.problem.unknowns, after.posterior),
    ):
        own = marginal(posterior, np.array([unknowns.names.index(name)]))
        values.append(unknowns.priors[name].value(own.chains(DAMAGE_DRAWS, rng).ravel()))
    limits = values[0] - fraction * np.abs(values[0])
    return float(np.searchsorted(np.sort(values[1]), limits).mean() / len(values[1]))


def _undermines(finding: Finding, fit: Fit, name: str) -> bool:
    if finding.code in WIDENED_AWAY:
        return fit.widened is None
    return (
        repr(name) in finding.message if finding.code in BY_NAME else finding.code not in HARMLESS
    )

"""Check a fit to records whose parameters differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.map_estimate import map_findings
from bayesdyn.errors import listed
from bayesdyn.estimation.hierarchy import heterogeneity
from bayesdyn.estimation.map_search import MapEstimate
from bayesdyn.estimation.posterior import marginal
from bayesdyn.estimation.whiteness import FALSE_ALARM
from bayesdyn.likelihoods.varying import VaryingProblem

FEWEST_DOF = 3  # records beyond a centre and its slopes: fewer leave an sd open by a factor of 12


def varying_findings(
    problem: VaryingProblem, estimates: Sequence[MapEstimate], converged: bool, widened: bool
) -> list[Finding]:
    """Report what each record's own fit shows, once for each code, and faults of the pooling."""
    by_code: dict[str, dict[int, Finding]] = {}
    for index, estimate in enumerate(estimates):
        for finding in map_findings(estimate, estimate.optimum.posterior):
            by_code.setdefault(finding.code, {})[index] = finding
    findings = []
    for found in by_code.values():
        index, first = next(iter(found.items()))
        message = f"In {len(found)} of {len(estimates)} records; record {index}: {first.message}"
        findings.append(replace(first, message=message))
    if not converged:
        message = "The pooled estimate had not converged. Narrow the priors, or use bd.NUTS()."
        findings.append(Finding("mode_not_converged", message))
    shared = problem.shared.unknowns.names
    posteriors = [marginal(e.optimum.posterior, np.arange(len(shared))) for e in estimates]
    chances = special.chdtrc(len(estimates) - 1, heterogeneity(posteriors)[0])
    apart = [n for n, chance in zip(shared, chances, strict=True) if chance < FALSE_ALARM]
    if not widened and (apart := [name for name in apart if name not in problem.varying]):
        message = (
            f"The records disagree on {listed(apart)}, which they are declared to share, so the "
            "intervals are too narrow. Give that a bd.Varying prior too, or use robust=True."
        )
        findings.append(Finding("records_disagree", message))
    if few := [
        n for n, v in problem.varying.items() if len(estimates) - 1 - len(v.on) < FEWEST_DOF
    ]:
        message = (
            f"{len(estimates)} records say little of the spread of {listed(few)}, which rests on "
            "its prior. Add records, or state that prior with spread=."
        )
        findings.append(Finding("few_records", message))
    return findings

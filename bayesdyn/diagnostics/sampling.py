"""Check a sampler's draws: whether the chains agree, and whether they hold several optima."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn import stacks
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import listed
from bayesdyn.estimation.posterior import Sampled

WORST_R_HAT = 1.02  # the advised 1.01 would often fail two sound, short chains
FEWEST_EFFECTIVE = 100  # draws, which place a mean within 0.1 sd
FEWEST = 10  # distinct draws in a mode
SMALLEST_SHARE = 0.02  # of the draws: fewer could be a thin tail
APART_SDS = 0.5  # between SMC chains' means: less hardly changes an interval
APART_EVIDENCE = 3.0  # odds of 20 to 1, enough to change a choice of model


def sampler_findings(names: tuple[str, ...], posterior: Sampled) -> list[Finding]:
    """Report chains that disagree, that are too short, or that diverged."""
    arviz, draws = stacks.load("arviz"), posterior.draws
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    data = xr.Dataset({"x": (("chain", "draw", "name"), draws[..., : len(names)])})
    with np.errstate(all="ignore"):
        r_hat, effective = arviz.rhat(data)["x"].values, arviz.ess(data)["x"].values
    findings = []
    if apart := [name for name, r in zip(names, r_hat, strict=True) if not r <= WORST_R_HAT]:
        message = (
            f"The chains disagree on {listed(apart)} (R-hat up to {r_hat.max():.3f}). Use more "
            "draws and tune, or bd.SMC() if the posterior has several modes."
        )
        findings.append(Finding("poor_r_hat", message))
    if few := [name for name, n in zip(names, effective, strict=True) if not n >= FEWEST_EFFECTIVE]:
        message = f"Only {effective.min():.0f} effective draws describe {listed(few)}. Draw more."
        findings.append(Finding("few_effective_draws", message))
    if diverged := int(np.sum(posterior.statistics.get("diverging", 0))):
        message = (
            f"{diverged} of the draws ended in divergences, so the posterior may lack a part. "
            "Raise target_accept, or narrow the priors of weakly determined parameters."
        )
        findings.append(Finding("divergences", message))
    return findings


def clusters(columns: np.ndarray) -> list[np.ndarray]:
    """Split draws, (size, count), wherever some axis shows an empty stretch between two groups."""
    if min(columns.shape) < 1 or columns.shape[1] < 2 * FEWEST:
        return [columns]
    principal = np.linalg.eigh(np.atleast_2d(np.cov(columns)))[1].T[::-1]
    for along in np.vstack([principal @ columns, columns]):
        if (cut := _gap(along)) is not None:
            return clusters(columns[:, along <= cut]) + clusters(columns[:, along > cut])
    return [columns]


def _gap(values: np.ndarray) -> float | None:
    """Return the value below a gap that is too wide for a thin tail or a ridge to leave."""
    distinct = np.unique(values)
    fewest = max(FEWEST, int(SMALLEST_SHARE * len(distinct)))
    gaps = np.diff(distinct)
    for below in np.flatnonzero(gaps > 0.5 * values.std()):
        sides = np.split(distinct, [below + 1])
        if min(map(len, sides)) >= fewest and gaps[below] > 2 * min(map(np.std, sides)):
            return float(distinct[below])
    return None


def tempering_findings(
    names: Sequence[str], chains: Sequence[Any], posterior: Sampled, error: float
) -> Iterator[Finding]:
    """Report SMC chains that disagree or stick, and an evidence whose sd `error` is NaN."""
    means = np.array([chain.columns.mean(1) for chain in chains])
    gaps = np.ptp(means, axis=0) / np.sqrt(np.diag(posterior.covariance)).clip(1e-300)
    chance = 6 / math.sqrt(posterior.draws.shape[1])
    apart = [name for name, gap in zip(names, gaps, strict=False) if gap > max(APART_SDS, chance)]
    evidence_gap = np.ptp([chain.log_evidence for chain in chains])
    if apart or evidence_gap > APART_EVIDENCE:
        yield Finding(
            "chains_disagree",
            f"Independent chains disagreed on {listed(apart) or 'the evidence'}, by up to "
            f"{gaps.max():.2g} sd and by {evidence_gap:.2g} in log evidence, so a mode may still "
            "be missing. Use more draws and chains, or narrower priors.",
        )
    if (unmoved := max(chain.stages["unmoved"].iloc[-1] for chain in chains)) > 0.4:
        yield Finding(
            "few_effective_draws",
            f"{unmoved:.0%} of the particles could not be moved at the last stage, so many draws "
            "are copies. Use more draws, or bd.NUTS() if there is one mode.",
        )
    if math.isnan(error):
        yield Finding(
            "evidence_uncertain",
            "The posterior is too far from a mixture of Gaussians for an accurate evidence, which "
            "may be off by several units. Use more draws.",
        )

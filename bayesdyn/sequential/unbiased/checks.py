"""Reasons to doubt an unbiased estimate of a load."""

from collections.abc import Iterator

import numpy as np

from bayesdyn.results.checks import Finding, listed
from bayesdyn.results.paths import LinearPath
from bayesdyn.structure.model import Model
from bayesdyn.structure.processes import WhiteNoise

NOISY = 0.25  # the share of a load's mean square at which its variance is reported
SHIFTED = 2.0  # variances that half a step's change may reach; noise alone gives at most one


def drift_findings(drifting: list[str]) -> Iterator[Finding]:
    """Report the loads whose steady part no sensor sees."""
    if drifting:
        yield Finding(
            "drift_from_accelerations",
            f"These sensors cannot see a steady {listed(drifting)}, so its slow part and the "
            "displacements drift. Add a displacement or strain sensor, or use bd.KF() with "
            "bd.Matern().",
        )


def path_findings(model: Model, path: LinearPath) -> Iterator[Finding]:
    """Report the loads that are mostly noise, and those whose bands the hold invalidates."""
    loads = {name: load for name, load in model.inputs.items() if load.unknown is not None}
    parts = zip(path.covariances, path.entries, strict=True)
    variances = np.vstack([np.einsum("kii->ki", c)[rows, -len(loads) :] for c, rows in parts])
    means = np.vstack([means[:, -len(loads) :] for means in path.means])
    noisy, shifted = [], []
    for (name, load), mean, variance in zip(loads.items(), means.T, variances.T, strict=True):
        # The ends of a record are seen from one side only, and would swamp the averages.
        usual = variance <= 4 * np.median(variance)
        mean, total = mean[usual], variance[usual].sum()
        held = load.hold == "zero" or isinstance(load.unknown, WhiteNoise)
        if total > NOISY * np.sum(mean**2):
            noisy.append(name)
        if not held and np.sum(np.diff(mean / 2) ** 2) > SHIFTED * total:
            shifted.append(name)
    if noisy:
        yield Finding(
            "load_noisy",
            f"The sd of {listed(noisy)} is over half the estimate's own size: these sensors barely "
            "show its fast changes. Use a sensor nearer the load, bd.UniversalSmoother() with a "
            "longer window, or bd.KF().",
        )
    if shifted:
        yield Finding(
            "load_changes_within_step",
            f"This method holds {listed(shifted)} constant over each step, and half a step changes "
            "it by more than its sd. A smooth load is thus shifted by up to half a step, beyond "
            "its band. Use bd.KF() or sample faster; if the load is truly held, say hold='zero'.",
        )

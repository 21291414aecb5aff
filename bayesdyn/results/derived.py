"""Quantities that follow from the posterior of the parameters: modes, and the chance of damage."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesdyn.compiler.modes import system_modes
from bayesdyn.errors import MethodError, suggest
from bayesdyn.results.posterior import TAILS
from bayesdyn.structure.quantities import is_number

if TYPE_CHECKING:
    from bayesdyn.results.fit import Fit

STATISTICS = ["mean", "sd", "lower", "upper"]
DAMAGE_DRAWS = 50_000


def posterior_modes(fit: "Fit", draws: int) -> xr.Dataset:
    """Summarise the modes of draws from a fit; see `Fit.modes`."""
    problem = fit.problem
    system = problem.observer({})
    found = [
        system_modes(system, p) for p in problem.values(fit.posterior.representatives(draws)).T
    ]
    shapes = np.array([modes.shape for modes in found])
    # A shape's sign is arbitrary, so each draw's is made to agree with the first's.
    shapes *= np.where((shapes * shapes[0]).sum(1, keepdims=True) < 0, -1, 1)
    samples = {
        "frequency": (("mode",), np.array([modes.frequency for modes in found])),
        "damping": (("mode",), np.array([modes.damping for modes in found])),
        "shape": (("node", "mode"), shapes),
    }
    return xr.Dataset(
        {
            name: (("statistic", *dims), [v.mean(0), v.std(0), *np.quantile(v, TAILS, axis=0)])
            for name, (dims, v) in samples.items()
        },
        {
            "statistic": STATISTICS,
            "node": [str(node) for node in found[0].nodes],
            "mode": np.arange(shapes.shape[2]) + 1,
        },
    )


def damage_probability(before: "Fit", after: "Fit", name: str, fraction: float = 0.0) -> float:
    """Return the probability that a parameter fell by more than a fraction between two fits.

    The two posteriors are taken as independent. The answer is no better than they are, so read
    both fits' ``checks`` first.

    Parameters
    ----------
    before, after : Fit
        Fits to separate records.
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
    rng, values = np.random.default_rng(0), []
    for fit in (before, after):
        names = fit.problem.names
        if name not in names:
            raise MethodError(f"Both fits must estimate {name!r}. {suggest(name, names)}")
        standard = fit.posterior.chains(DAMAGE_DRAWS, rng)[..., names.index(name)]
        values.append(fit.problem.priors[name].value(standard.ravel()))
    limits = values[0] - fraction * np.abs(values[0])
    return float(np.searchsorted(np.sort(values[1]), limits).mean() / len(values[1]))

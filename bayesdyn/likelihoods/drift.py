"""Drift rates that are learnt: each is one more scale of the problem, named as ``k.drift``."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.errors import ModelError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.structure.priors import LogNormal
from bayesdyn.structure.quantities import Frozen

# The median drift over a period, in prior sd, and its sigma: at 95 %, from 3e-6 to a third.
PERIOD_DRIFT, DRIFT_SIGMA = 1e-3, 3.0
PERIOD_OF_STEPS = 50  # taken as the period of a structure that has no modes


def slowest_period(problem: ModelProblem, standard: np.ndarray | None = None) -> float:
    """Return the longest natural period in seconds, which no record's length bounds."""
    p = problem.unknowns.medians if standard is None else problem.unknowns.values(standard)
    omegas = undamped_modes(problem.system, p)[0]
    return (
        2 * np.pi / omegas[omegas > 0].min() if omegas.any() else PERIOD_OF_STEPS * problem.data.dt
    )


def rate_prior(problem: ModelProblem) -> LogNormal:
    """Return the prior of a drift rate, in prior sd for each root second."""
    return LogNormal(PERIOD_DRIFT / math.sqrt(slowest_period(problem)), DRIFT_SIGMA)


def learnt(drift: Mapping[str, Any] | None) -> list[str]:
    """Return the parameters whose rate is "auto"."""
    return [name for name, rate in (drift or {}).items() if rate == "auto"]


def with_learnt_rates(problem: ModelProblem, drift: Mapping[str, Any] | None) -> ModelProblem:
    """Add a scale for each rate that is to be learnt, unless the problem has it."""
    unknowns, wanted = problem.unknowns, learnt(drift)
    names = [f"{name}.drift" for name in unknowns.names if name in wanted]
    for name in (name for name in names if name in problem.model.parameters):
        raise ModelError(f"A learnt drift needs the name {name!r}. Rename that parameter.")
    if not (added := [name for name in names if name not in unknowns.priors]):
        return problem
    priors = {**unknowns.priors, **dict.fromkeys(added, rate_prior(problem))}
    return problem.changed(unknowns=Unknowns(Frozen(priors), (*unknowns.scales, *added)))


def rate_places(unknowns: Unknowns) -> dict[int, int]:
    """Return the position of each learnt rate among the unknowns, by that of its parameter."""
    own = enumerate(unknowns.names[: unknowns.structural])
    return {
        i: unknowns.names.index(f"{n}.drift") for i, n in own if f"{n}.drift" in unknowns.scales
    }

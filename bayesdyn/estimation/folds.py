"""Find an optimum's close twin, which no start finds, since short windows show the two as one.

Where two sets of parameters give one response, the map from parameters to response folds between
them. Near the fold the weakest direction crosses it, and along it the errors are about
``a t (t - t*)``. The negative log density is then ``λ t² (1 - t / t*)² / 2``, whose cubic term
gives the twin's place t*.
"""

import numpy as np

from bayesdyn.estimation.optimiser import local_map
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem

DETERMINED = 100.0  # the information, over the prior's, of a direction that can hide a twin
SPAN = 1.5  # posterior sd: the log density is differenced over this, and twice this
FARTHEST = 1.0  # prior sd; the starts find a twin beyond it, and any log scale implies one there


@np.errstate(all="ignore")
def across_a_fold(problem: Problem, optimum: Optimum) -> Optimum | None:
    """Return the optimum found from where the log density's skew implies a twin, if it does."""
    values, axes = np.linalg.eigh(optimum.precision)
    is_structural = np.sum(axes[: problem.unknowns.structural] ** 2, axis=0) > 0.5
    if not len(candidates := np.flatnonzero((values > DETERMINED) & is_structural)):
        return None
    direction, sd = axes[:, candidates[0]], values[candidates[0]] ** -0.5
    steps = SPAN * sd * np.outer(direction, [1, -1, 2, -2])
    densities = problem.likelihood.log_posteriors(optimum.standard[:, None] + steps)
    cubic = densities @ [-2, 2, 1, -1] / (12 * SPAN**3)
    if not sd < FARTHEST * abs(cubic) < np.inf:
        return None
    return local_map(problem, optimum.standard + sd / cubic * direction, 0.02, 20)

"""Follow noise levels and load scales that change, so that neither passes for the structure."""

from dataclasses import replace

import numpy as np

from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.windows import Run
from bayesdyn.sequential.recursive.rates import SWITCH_OF_SCALE
from bayesdyn.sequential.recursive.window import Expansion, Window

BURST = 4.0  # the innovations' mean square at which a load may have begun afresh
RAISES = 0.25 * 1.5 ** np.arange(9)  # in prior sd: the levels that are then tried
NOISE_STEP = 2e-4  # the most variance, in prior sd, that a noise level gains in a sample
NEGLIGIBLE = 0.01  # a noise's share of the innovations' variance, below which it has no slope
UNEVEN = 2.5  # the ratio of the innovations' power between quarters, at which a window is split


class Levels:
    """Which of a problem's unknowns are noise levels, and which are the scales of its loads."""

    def __init__(self, problem: ModelProblem) -> None:
        self._unknowns = unknowns = problem.unknowns
        is_scale = np.arange(len(unknowns)) >= unknowns.structural
        self.noises = is_scale & [name.endswith(".noise") for name in unknowns.names]
        self.loads = is_scale & ~self.noises & problem.has_unknown_loads
        self._intensities = self.loads & [name.endswith(".intensity") for name in unknowns.names]

    def matched(self, mean: np.ndarray, run: Run, moving: np.ndarray) -> np.ndarray:
        """Return a start in which the `moving` intensities match the innovations' power."""
        if not 0 < (power := np.sum(run.normalized**2) / max(run.seen.sum(), 1)) < BURST:
            return mean
        scaled = self._unknowns.standard(self._unknowns.values(mean) * power)
        return np.where(moving & self._intensities, scaled, mean)

    def raised(self, expansion: Expansion) -> Window | None:
        """Return the window with its loads begun afresh, if that explains a burst.

        A load that had become negligible has no slope, and would leave its burst to the noise.
        """
        window = expansion.window
        if not self.loads.any() or np.mean(expansion.normalized**2) < BURST:
            return None
        means = [window.prior.mean + shift * self.loads for shift in RAISES]
        values = [window.value(mean)[0] for mean in means]
        if max(values) < expansion.value - np.log(SWITCH_OF_SCALE):
            return None
        return replace(window, prior=window.prior.released(self.loads, means[np.argmax(values)]))

    def room(self, prior: JointBelief, rows: int) -> np.ndarray:
        """Return the most variance that each may gain: up to its prior's, and a noise's slowly."""
        room = (1 - np.diag(prior.covariance)).clip(0.0)
        return np.where(self.noises, room.clip(max=NOISE_STEP * rows), room)

    def kept_up(self, belief: JointBelief, expansion: Expansion, moving: np.ndarray) -> JointBelief:
        """Stop a `moving` noise from falling once it is negligible, since it could not return."""
        point, before = expansion.point, expansion.window.prior.mean
        log_slopes = self._unknowns.slopes(point) / self._unknowns.values(point)
        is_lost = moving & self.noises & (expansion.score.sd_sensitivity < NEGLIGIBLE * log_slopes)
        return belief._replace(mean=np.where(is_lost, np.maximum(belief.mean, before), belief.mean))


def is_uneven(run: Run) -> bool:
    """Tell whether some channel's innovations change in size within a run."""
    quarters = [np.array_split(array, 4) for array in (run.normalized**2, run.seen)]
    sums, counts = (np.array([part.sum(0) for part in parts]) for parts in quarters)
    full = counts.min(0) > 10
    logs = np.log(sums[:, full].clip(1e-300) / counts[:, full])
    least = np.maximum(np.log(UNEVEN), 5 * np.sqrt(4 / counts.min(0)[full]))
    return bool(np.any(np.ptp(logs, axis=0) > least))

"""Detect a sudden change in the structure, by the likelihood ratio of Willsky and Jones (1976).

A jump at the start of each recent window is a hypothesis. Its effect on all later scores is linear
in its size, which is integrated over a prior as wide as the parameter's own.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesdyn.sequential.recursive.level_effect import TERMS, LevelEffect
from bayesdyn.sequential.recursive.window import Expansion

# Together these bound the false alarms of a right model at about one in a thousand hours.
HAZARD = 1 / 36_000  # changes in a second, before any data
ALARM = np.log(100)  # the log odds at which a change is declared
MOST, RECENT = 24, 4  # hypotheses, of which the latest are always kept
BLOCKS = 8  # in a window, to which a change's time is resolved
MEMORY = 0.05  # the least weight of a window in the running dispersions


class Hypotheses(NamedTuple):
    """The jumps that are being tested, along the first axis of each array.

    Attributes
    ----------
    log_priors : ndarray
    signatures : ndarray, (unknowns, parameters)
        What is left in the estimate's error, for a unit jump.
    scores, informations : ndarray, (parameters,) and (parameters, parameters)
        Those of the jump's size.
    means, covariances : ndarray
        The posterior before the jump.
    times : ndarray, (2 BLOCKS + 1,)
        The edges of the blocks of the window before the jump, and of the window after.
    block_scores, block_informations : ndarray, (2 BLOCKS, parameters) and (2, parameters, ...)
    crossed : ndarray, (parameters, TERMS parameters)
        The information between the jump's size and the slopes of the `LevelEffect`.
    """

    log_priors: np.ndarray
    signatures: np.ndarray
    scores: np.ndarray
    informations: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    times: np.ndarray
    block_scores: np.ndarray
    block_informations: np.ndarray
    crossed: np.ndarray

    @classmethod
    def none(cls, size: int, count: int) -> "Hypotheses":
        """Return no hypotheses, for `size` unknowns of which `count` are the structure's."""
        shapes = [(), (size, count), (count,), (count, count), (size,), (size, size)]
        shapes += [
            (2 * BLOCKS + 1,),
            (2 * BLOCKS, count),
            (2, count, count),
            (count, TERMS * count),
        ]
        return cls(*(np.zeros((0, *shape)) for shape in shapes))

    def log_odds(self, dispersion: float, effect: LevelEffect) -> np.ndarray:
        """Return each one's posterior log odds, where a level effect is as likely as not."""
        scores, informations = self.scores / dispersion, self.informations / dispersion
        crossed, score = self.crossed / dispersion, effect.score / dispersion
        precision = effect.information / dispersion + np.eye(len(score))
        inverse = np.linalg.inv(precision)
        alone = (score @ inverse @ score - np.linalg.slogdet(precision)[1]) / 2
        beside = _log_ratios(
            scores - crossed @ (inverse @ score), informations - crossed @ inverse @ crossed.mT
        )
        jumps = np.logaddexp(_log_ratios(scores, informations), alone + beside)
        return self.log_priors + jumps - np.logaddexp(0.0, alone)

    def time_of(self, index: int) -> float:
        """Return the edge of a block after which one hypothesis's jump best explains the scores."""
        jump = np.linalg.solve(
            self.informations[index] + np.eye(self.scores.shape[1]), self.scores[index]
        )
        expected = np.repeat(self.block_informations[index] @ jump @ jump / BLOCKS, BLOCKS)
        gains = self.block_scores[index] @ jump
        # A large jump gives less than its linear score, so the mark is half of what was seen.
        mark = np.minimum(expected, max(gains.max(), 0.0)) / 2
        return float(self.times[index, np.argmin(np.r_[0.0, np.cumsum(gains - mark)][:-1])])


def _log_ratios(scores: np.ndarray, informations: np.ndarray) -> np.ndarray:
    """Return the log Bayes factors of jumps in any one parameter, or in all."""
    own, count = 1 + np.diagonal(informations, axis1=1, axis2=2), scores.shape[1]
    single = special.logsumexp((scores**2 / own - np.log(own)) / 2, axis=1) - np.log(count)
    joint = informations + np.eye(count)
    pull = np.sum(scores * np.linalg.solve(joint, scores[..., None])[..., 0], axis=1)
    return np.logaddexp(single, (pull - np.linalg.slogdet(joint)[1]) / 2) - np.log(2)


class Dispersion(NamedTuple):
    """How much more the scores vary than the model says, judged in two ways that a jump spares.

    `by_lines` is from the innovations' spectrum, and `by_windows` from the differences between one
    window's standardised score and the `last`.
    """

    by_lines: np.ndarray
    by_windows: np.ndarray
    windows: np.ndarray
    last: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Dispersion":
        """Return that of a model that is right."""
        return cls(np.array(1.0), np.array(1.0), np.array(0), np.full(count, np.nan))

    @property
    def factor(self) -> float:
        """The larger, and at least 1."""
        return max(1.0, float(self.by_lines), float(self.by_windows))

    def updated(self, by_lines: float, standardized: np.ndarray) -> "Dispersion":
        """Add a window, which may not raise either by much."""
        weight = max(1 / (self.windows + 1), MEMORY)
        most = 4 * self.factor if self.windows else np.inf
        by_windows = self.by_windows
        if np.isfinite(self.last).all():
            own = min(np.mean((standardized - self.last) ** 2) / 2, most)
            by_windows = by_windows + weight * (own - by_windows)
        lines = self.by_lines + weight * (min(by_lines, most) - self.by_lines)
        return Dispersion(lines, by_windows, self.windows + 1, standardized)


def excess_variances(expansion: Expansion, covariance: np.ndarray) -> tuple[float, float]:
    """Return the innovations' power where the information lies, in time and in frequency.

    The window's own best step in the parameters is first taken out of them.
    """
    count = expansion.window.filter.problem.unknowns.structural
    slopes = expansion.sensitivities(count)
    flat = slopes.reshape(count, -1)
    step = np.linalg.solve(flat @ flat.T + np.eye(count), flat @ expansion.normalized.ravel())
    left = expansion.normalized - np.tensordot(step, slopes, 1)
    slopes = np.tensordot(np.linalg.cholesky(covariance[:count, :count]).T, slopes, 1)
    if not (total := np.sum(slopes**2)) > 0:
        return 1.0, 1.0
    in_time = np.sum(slopes**2 * left**2) / total
    lines, own = (np.fft.fft(a, axis=-2, norm="ortho") for a in (slopes, left))
    by_lines = np.sum(np.abs(np.sum(lines.conj() * own, axis=-1)) ** 2) / total
    return float(in_time), float(by_lines / max(in_time, 1.0))


def tested(
    hypotheses: Hypotheses,
    dispersion: Dispersion,
    effect: LevelEffect,
    expansion: Expansion,
    covariance: np.ndarray,
    seconds: float,
) -> tuple[Hypotheses, Dispersion, LevelEffect]:
    """Add a window, whose prior had this `covariance`, and the hypothesis of a jump before it."""
    prior, track, count = expansion.window.prior, expansion.window.track, hypotheses.scores.shape[1]
    in_time, by_lines = excess_variances(expansion, covariance)
    information, excess = expansion.score.information, max(in_time, 1.0)
    shrink = np.linalg.inv(np.eye(len(covariance)) + information @ covariance)
    score, precision = shrink @ expansion.gradient_at(prior.mean), shrink @ information
    edges = np.linspace(0, len(track), BLOCKS + 1).astype(int)
    sums = np.cumsum(np.sum(expansion.sensitivities(count) * expansion.normalized, axis=2), axis=1)
    own = np.diff(np.insert(sums, 0, 0.0, axis=1)[:, edges]).T / excess
    times, square = track.time[edges.clip(max=len(track) - 1)], information[:count, :count] / excess
    earlier = (np.full(BLOCKS, times[0]), 0 * own, 0 * square)
    if len(hypotheses.times):
        last = Hypotheses(*(array[-1] for array in hypotheses))
        earlier = (last.times[BLOCKS:-1], last.block_scores[BLOCKS:], last.block_informations[1])
    new = Hypotheses(
        np.array(np.log(HAZARD * seconds)),
        np.eye(len(covariance), count),
        np.zeros(count),
        np.zeros((count, count)),
        prior.mean,
        prior.covariance,
        np.r_[earlier[0], times],
        np.vstack([earlier[1], own]),
        np.array([earlier[2], square]),
        np.zeros((count, TERMS * count)),
    )
    if len(hypotheses.times) >= MOST:
        idle = int(np.argmin(hypotheses.log_odds(dispersion.factor, effect)[:-RECENT]))
        hypotheses = Hypotheses(*(np.delete(array, idle, axis=0) for array in hypotheses))
    every = Hypotheses(
        *(np.concatenate([a, b[None]]) for a, b in zip(hypotheses, new, strict=True))
    )
    signatures, effect = every.signatures, effect.moved_to(expansion)
    pulled = precision @ effect.signature / excess
    every = every._replace(
        signatures=shrink.T @ signatures,
        scores=every.scores + score @ signatures / excess,
        informations=every.informations + signatures.mT @ precision @ signatures / excess,
        crossed=every.crossed + signatures.mT @ pulled,
    )
    effect = effect._replace(
        signature=shrink.T @ effect.signature,
        score=effect.score + score @ effect.signature / excess,
        information=effect.information + effect.signature.T @ pulled,
    )
    standardized = score[:count] / np.sqrt(excess * np.diag(precision)[:count].clip(1e-300))
    return every, dispersion.updated(by_lines, standardized), effect

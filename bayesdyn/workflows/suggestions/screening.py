"""The score test that every candidate passes before it is fitted."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.estimation.jackknife import BESIDE, TIME_BLOCKS
from bayesdyn.estimation.regression import Regression
from bayesdyn.structure.model import Model


class Changed(NamedTuple):
    """A changed model, and the values from which its fit starts, where the old ones will not do."""

    model: Model
    start: Mapping[str, float]


class Score(NamedTuple):
    """The best `coefficient` of an effect, and the log density that it would `gain`.

    `inflation` is the variance of the score over what independent innovations would give it.
    `statistic` allows for that, and is chi-squared with one degree of freedom if nothing is amiss.
    """

    coefficient: float
    gain: float
    inflation: float
    statistic: float


class Candidate(NamedTuple):
    """A `change` at a place, with its `score`. Only one of each `key` is fitted."""

    change: str
    where: Any
    score: Score
    build: Callable[[], Changed]
    term: str = ""

    @property
    def key(self) -> tuple:
        """What sets it apart from the other shapes of the same law."""
        return self.change, self.where, self.term


def score_test(fit: Regression, effect: np.ndarray) -> Score:
    """Test whether an effect on the innovations, (samples, sensors), is there."""
    (coefficient,), left = fit.regress(effect[..., None])
    own = coefficient * fit.unexplained(effect)
    if not (explained := np.sum(own**2)) > 0:
        return Score(0.0, 0.0, 1.0, 0.0)
    plain = np.sum(own**2, axis=0) @ (np.sum(left**2, axis=0) / fit.counts.clip(1))
    rows = (fit.weights > 0).any(1) if fit.problem.data.band else slice(None)
    blocks = np.array_split(np.sum(own * left, axis=1), TIME_BLOCKS)
    # The fit has emptied the effect's own lines, so the lines beside them give the errors' power.
    lines, errors = (np.fft.fft(a[rows], axis=0, norm="ortho") for a in (own, left))
    shifts = [shift for shift in range(-BESIDE, BESIDE + 1) if shift]
    beside = [
        np.sum(np.abs(np.sum(lines.conj() * np.roll(errors, s, 0), axis=1)) ** 2) for s in shifts
    ]
    variance = max(plain, np.mean(beside), sum(block.sum() ** 2 for block in blocks))
    return Score(float(coefficient), fit.gain(left), variance / plain, explained**2 / variance)


def free_name(model: Model, name: str) -> str:
    """Return a parameter's name, with a number added if the model already has it."""
    names = (name, *(f"{name}{i}" for i in range(2, len(model.parameters) + 3)))
    return next(name for name in names if name not in model.parameters)

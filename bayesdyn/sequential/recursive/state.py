"""What the recursion carries, in constant memory. Its names are in the checkpoint's format."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.sequential.recursive.detection import Dispersion, Hypotheses
from bayesdyn.sequential.recursive.level_effect import LevelEffect
from bayesdyn.sequential.recursive.rates import Bank

MOST_ROWS = 1024  # of the history, which is then thinned by half
MOST_CHANGES = 256  # the latest


class Changes(NamedTuple):
    """Each change that was declared, along the first axis.

    `times` holds when it happened and when it was detected, and `records` in which record. `means`
    and `covariances` hold the structure's standard parameters before it and after it.
    """

    times: np.ndarray
    records: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Changes":
        """Return none, for `count` parameters."""
        return cls(*(np.zeros((0, *shape)) for shape in ((2,), (), (2, count), (2, count, count))))

    def added(self, *change: Any) -> "Changes":
        """Return these with one more."""
        pairs = zip(self, change, strict=True)
        return Changes(*(np.concatenate([old, [new]])[-MOST_CHANGES:] for old, new in pairs))

    def with_latest(self, mean: np.ndarray, covariance: np.ndarray) -> "Changes":
        """Replace what the parameters were after the latest change."""
        means, covariances = self.means.copy(), self.covariances.copy()
        means[-1, 1], covariances[-1, 1] = mean, covariance
        return self._replace(means=means, covariances=covariances)


class History(NamedTuple):
    """A row of the time, the means and the sds for each `stride` of the `windows` so far."""

    rows: np.ndarray
    stride: np.ndarray
    windows: np.ndarray

    def added(self, time: float, mean: np.ndarray, covariance: np.ndarray) -> "History":
        """Return this with one more window, which is the last row until its stride is over."""
        rows = self.rows[:-1] if self.windows % self.stride else self.rows
        rows = np.vstack([rows, np.r_[time, mean, np.sqrt(np.diag(covariance))]])
        stride = self.stride
        if len(rows) == MOST_ROWS and not (self.windows + 1) % stride:
            rows, stride = rows[1::2], 2 * stride
        return History(rows, stride, self.windows + 1)


@dataclass(frozen=True, eq=False)
class State:
    """The recursion between two samples.

    Attributes
    ----------
    belief : JointBelief
        That before the `waiting` rows, of which the first `held` have been fitted but not yet
        replaced by a Gaussian. `mean` and `covariance` are the estimate with those.
    spreads : ndarray, (starts, states, states)
        The state's covariance at each fresh start among the waiting rows; NaN until it is judged.
    done, since : int
        The samples before the waiting rows, and those of them since the latest change.
    is_settled : bool
        Whether the belief has learnt from any sample since the start or the latest change.
    usual, died : ndarray, (sensors,)
        Each channel's relative log size, and the time at which it died, if it is dead.
    counts : ndarray
        How often each of `EVENTS` has happened.
    """

    belief: JointBelief
    mean: np.ndarray
    covariance: np.ndarray
    bank: Bank
    hypotheses: Hypotheses
    dispersion: Dispersion
    effect: LevelEffect
    changes: Changes
    history: History
    waiting: np.ndarray
    spreads: np.ndarray
    usual: np.ndarray
    died: np.ndarray
    counts: np.ndarray
    substeps: int
    is_settled: bool
    held: int = 0
    done: int = 0
    since: int = 0
    time: float = np.nan
    log_evidence: float = 0.0

    def count_of(self, event: str) -> int:
        """Return how often one of the `EVENTS` has happened."""
        return int(self.counts[EVENTS.index(event)])

    def counted(self, event: str, times: int = 1) -> "State":
        """Return this after some more of one of the `EVENTS`."""
        return replace(self, counts=self.counts + times * (np.array(EVENTS) == event))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return it as arrays, which are shared, since none is ever changed in place."""
        flat: dict[str, np.ndarray] = {}
        for name, value in vars(self).items():
            parts = value._asdict().items() if hasattr(value, "_fields") else [("", value)]
            flat |= {f"{name}.{key}".rstrip("."): np.asarray(part) for key, part in parts}
        return flat

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "State":
        """Invert `arrays`."""
        values, kinds = {}, get_type_hints(cls)
        for name in (field.name for field in fields(cls)):
            if hasattr(kind := kinds[name], "_fields"):
                values[name] = kind(*(arrays[f"{name}.{key}"] for key in kind._fields))
            else:
                values[name] = arrays[name] if kind is np.ndarray else kind(arrays[name])
        return cls(**values)


EVENTS = ("windows", "searches", "unconfirmed", "splits", "level_changes", "gaps", "moving_starts")

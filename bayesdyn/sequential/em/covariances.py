"""The discrete covariances that EM is given, or learns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesdyn.errors import MethodError

FORMS = ("diagonal", "full", "fixed")


def checked_covariance(option: str, given: Any, names: Sequence[str] | None = None) -> np.ndarray:
    """Return a variance, a vector of them or a matrix as a matrix over `names`."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise MethodError(f"{option} must be a variance, a list of them or a matrix.") from None
    size = len(names) if names is not None else len(np.atleast_1d(array))
    if array.shape not in ((), (size,), (size, size)):
        rows = "" if names is None else f", one row for each of {list(names)}"
        raise MethodError(
            f"{option} has shape {array.shape}. Give one variance, {size} of them, or a square "
            f"matrix of shape ({size}, {size}){rows}."
        )
    matrix = array if array.ndim == 2 else np.diag(np.broadcast_to(array, size))
    sds = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(all="ignore"):
        correlation = np.where(matrix == 0, 0.0, matrix / np.outer(sds, sds))
    sound = np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-9)
    if not sound or np.linalg.eigvalsh(correlation).min(initial=0.0) < -1e-9:
        raise MethodError(
            f"{option} is not a covariance: it must be finite, symmetric and positive "
            "semidefinite. Give variances of 0 or more, and correlations within -1 and 1."
        )
    return (matrix + matrix.T) / 2


@dataclass(frozen=True, eq=False)
class Block:
    """A covariance, of which the `free` rows are learnt: together if `full`, or else one by one."""

    names: tuple[str, ...]
    value: np.ndarray
    free: np.ndarray
    full: bool

    def moved(self, moment: np.ndarray, relaxation: float = 1.0) -> "Block":
        """Return the M-step's block, given the noise's smoothed second moment.

        A `relaxation` above 1 goes further along the same geodesic, which stays positive definite.
        """
        value = self.value.copy()
        indices = np.flatnonzero(self.free)
        for group in [indices] if self.full and len(indices) else indices[:, None]:
            entries = np.ix_(group, group)
            root = np.linalg.cholesky(self.value[entries])
            ratios, axes = np.linalg.eigh(
                np.linalg.solve(root, np.linalg.solve(root, moment[entries]).T)
            )
            ratios = ratios.clip(1e-6)
            relaxed = np.exp(
                (relaxation * np.log(ratios)).clip(*np.log([ratios.min() / 10, ratios.max() * 10]))
            )
            factor = root @ axes * np.sqrt(relaxed)
            value[entries] = factor @ factor.T
        return replace(self, value=value)


def make_block(
    option: str, names: Sequence[str], start: np.ndarray, form: Any, free: np.ndarray
) -> Block:
    """Make a block; `form` is one of `FORMS` or lists the rows to learn, among the `free` ones."""
    if not isinstance(form, str):
        for name in set(form) - set(names):
            raise MethodError(f"learn[{option!r}] names {name!r}. Choose from {list(names)}.")
        free = np.isin(names, list(form))
    free = free & (np.diag(start) > 0) & (form != "fixed")
    together = np.outer(free, free) if form == "full" else np.diag(free)
    if np.any(start[(free[:, None] | free) & ~together]):
        raise MethodError(
            f"{option} correlates a learnt entry with one that is not learnt with it. Zero those "
            f"correlations, or use learn={{{option!r}: 'full'}} or 'fixed'."
        )
    sds = np.sqrt(np.diag(start)[free])
    if np.linalg.eigvalsh(start[np.ix_(free, free)] / np.outer(sds, sds)).min(initial=1.0) < 1e-12:
        raise MethodError(f"EM cannot learn {option} from a singular start. Add to its diagonal.")
    return Block(tuple(names), start, free, form == "full")


def complete_moment(
    moment: np.ndarray, count: int, seen: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Fill in the missing channels' share of a summed error moment, by regression under `noise`."""
    sds = np.sqrt(np.diag(noise)[seen]).clip(1e-150)
    regression = np.zeros_like(noise)
    regression[:, seen] = (
        noise[:, seen] / sds @ np.linalg.pinv(noise[np.ix_(seen, seen)] / np.outer(sds, sds)) / sds
    )
    return regression @ moment @ regression.T + count * (noise - regression @ noise)

"""The errors that bayesdyn raises on purpose, and phrases for their messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any


class BayesdynError(Exception):
    """Base of every error that bayesdyn raises on purpose."""


class ModelError(BayesdynError, ValueError):
    """The declaration is incomplete or impossible."""


class RecordError(BayesdynError, ValueError):
    """The record, or the file that holds it, cannot be used as it is."""


class MethodError(BayesdynError, ValueError):
    """The method cannot serve this model, or one of its options is wrong."""


class DivergenceError(BayesdynError, ArithmeticError):
    """A run overflowed midway.

    Attributes
    ----------
    step : int or None
        The first row of the record that could not be computed.
    partial : Fit, xarray.Dataset or None
        The result up to that row.
    """

    def __init__(self, message: str, step: int | None = None, partial: Any = None) -> None:
        super().__init__(message)
        self.step = step
        self.partial = partial


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists the known ones."""
    by_text = {str(item).lower(): item for item in known}
    near = get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {by_text[near[0]]!r}?"
    if not by_text:
        return "There are none."
    shown = ", ".join(repr(item) for item in list(by_text.values())[:12])
    return f"Choose from {shown}{', ...' if len(by_text) > 12 else ''}."


class SimulatorError(DivergenceError):
    """A simulator raised, or returned NaN.

    Attributes
    ----------
    parameters : dict
        What the function was given.
    """

    parameters: dict[str, float]


def listed(names: Sequence[str]) -> str:
    """Join quoted names, cutting a long list short."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(repr, names[:8])) + more

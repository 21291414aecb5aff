"""Refuse, before it starts, a run that would not fit in memory."""

import psutil

from bayesdyn.errors import MethodError


def fits_in_memory(numbers: float) -> bool:
    """Tell whether this many float64 values leave the machine room to work."""
    return numbers < 2**24 or 8 * numbers < 0.7 * psutil.virtual_memory().available


def require_memory(numbers: float, job: str, remedy: str) -> None:
    """Raise unless this many float64 values fit."""
    if not fits_in_memory(numbers):
        free = psutil.virtual_memory().available / 1e9
        raise MethodError(
            f"{job} needs {8 * numbers / 1e9:.3g} GB of memory, and {free:.3g} GB is free. {remedy}"
        )

"""The minimum-variance unbiased filters of Gillijns and De Moor."""

from dataclasses import dataclass

from bayesdyn.sequential.unbiased.base import WindowMethod


@dataclass(frozen=True)
class MVUFilter(WindowMethod):
    """Loads and states of a known linear structure, each from the earliest readings that show it.

    With feedthrough of full rank, a load comes from the readings at its own sample. With none,
    it comes from the next. The process that an unknown input declares is ignored.

    Parameters
    ----------
    process_noise : float or matrix, optional
        See `UniversalSmoother`.
    """

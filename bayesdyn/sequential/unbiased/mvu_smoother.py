"""The minimum-variance unbiased smoothers, with and without feedthrough."""

from dataclasses import dataclass

from bayesdyn.sequential.unbiased.base import WindowMethod


@dataclass(frozen=True)
class MVUSmoother(WindowMethod):
    """`MVUFilter` with a fixed lag.

    It is the estimator of Maes et al. if the feedthrough has full rank, and that of Ebrahimzadeh
    Hassanabadi et al. if there is none.

    Parameters
    ----------
    window : int
        How many later samples each estimate uses.
    process_noise : float or matrix, optional
        See `UniversalSmoother`.
    """

    window: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("window", 0)

    def options(self) -> tuple[int, float | None, bool]:
        """Return the window; nothing is truncated, and loads hold forward."""
        return int(self.window), 0.0, False

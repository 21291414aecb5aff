"""A stream's posterior at the ends of blocks of time: the running sums of its jackknife."""

from dataclasses import dataclass

import numpy as np

from bayesdyn.estimation.jackknife import running_covariance
from bayesdyn.estimation.posterior import Gaussian, marginal
from bayesdyn.results.fit import Fit
from bayesdyn.results.robust import by_spectrum

MOST_BLOCKS = 32  # pairs are then merged, so that memory stays constant
FEWEST_BLOCKS = 8  # fewer give too rough an estimate


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The structure's standard parameters after `rows` samples, which are `block` apart."""

    block: int
    rows: tuple[int, ...] = ()
    posteriors: tuple[Gaussian, ...] = ()

    def next_row(self, done: int) -> int:
        """Return the end of the block that follows `done` samples."""
        return (done // self.block + 1) * self.block

    def added(self, row: int, posterior: Gaussian) -> "Snapshots":
        """Return these with one more."""
        block, pairs = self.block, [*zip(self.rows, self.posteriors, strict=True), (row, posterior)]
        while row >= MOST_BLOCKS * block:
            block *= 2
        kept = [pair for pair in pairs if pair[0] % block == 0]
        return Snapshots(block, tuple(r for r, _ in kept), tuple(p for _, p in kept))

    def scatter(self, fit: Fit) -> list[np.ndarray]:
        """Return the covariances that the stream's present fit must at least have.

        The spectrum of its latest innovations stands in for the jackknife by frequency lines.
        """
        count, scatters = fit.problem.unknowns.structural, by_spectrum(fit)
        # Particles may have collapsed for a time, which leaves no information to take apart.
        usable = [p for p in self.posteriors if np.linalg.eigvalsh(p.covariance)[0] > 0]
        if len(usable) >= FEWEST_BLOCKS:
            by_time = np.zeros_like(fit.posterior.covariance)
            latest = marginal(fit.posterior, np.arange(count))
            by_time[:count, :count] = running_covariance([*usable, latest])
            scatters.append(by_time)
        return scatters

    def packed(self) -> list:
        """Return plain data."""
        return [self.block, list(self.rows), [[p.mean, p.covariance] for p in self.posteriors]]

    @classmethod
    def unpacked(cls, block: int, rows: list[int], posteriors: list) -> "Snapshots":
        """Invert `packed`."""
        return cls(block, tuple(rows), tuple(Gaussian(*pair) for pair in posteriors))

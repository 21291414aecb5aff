"""The Bayesian FFT method in one band (Au, Operational Modal Analysis, 2017).

The Fourier transform's lines are independent complex Gaussians, whose covariance is the spectral
density E(f). Au writes E as real shapes under a flat force, plus equal noise in every channel. In
partial fractions, and without those assumptions, it is

    E(f) = sum_i [shape_i reference_i' / (width_i + i (f - f_i)) + its conjugate transpose] + B(f),

where the background B is a Hermitian polynomial, plus the terms of the modes outside the group.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesdyn.modal.lines import Lines, mean_direction, periodograms
from bayesdyn.modal.poles import Pole

BIN = 0.3  # of the distance to the nearest pole: averaging so many lines loses 1 % of information
LOADING = 0.05  # of the diagonal, which keeps a modal filter from cancelling its own mode
FLOOR = 0.03  # of the lowest bin's power, added as white noise so that E stays definite
TOLERANCE = 0.01  # in log-likelihood: a tenth of an sd


@dataclass(frozen=True, eq=False)
class Band:
    """Lines averaged in bins, and filtered down to the few directions that a group's modes span.

    Attributes
    ----------
    edges : ndarray, (bins + 1,)
        In lines.
    spectra : ndarray, (bins, channels, channels)
    filters : ndarray, (directions, channels)
    others : ndarray, (poles,)
        The poles outside the group, as ``width - i frequency``.
    """

    lines: Lines
    edges: np.ndarray
    spectra: np.ndarray
    filters: np.ndarray
    others: np.ndarray

    @classmethod
    def about(
        cls, lines: Lines, rows: slice, group: Sequence[Pole], others: Sequence[Pole]
    ) -> "Band":
        """Bin some lines, finely near every pole."""
        poles, edges = [*group, *others], [rows.start]
        centres = np.array([p.frequency + 1j * p.width for p in poles]) / lines.spacing
        least, most = min(len(group), lines.values.shape[1]) + 1, (rows.stop - rows.start) / 16
        while edges[-1] < rows.stop:
            step = min(BIN * np.abs(edges[-1] - centres).min(), most)
            edges.append(edges[-1] + max(least, int(step)))
        bins = np.array([*edges[: -1 if edges[-1] == rows.stop else -2], rows.stop])
        spectra = periodograms(lines.values, bins)
        usual = mean_direction(spectra)
        loaded = usual + LOADING * np.diag(np.diag(usual))
        axes = linalg.orth(linalg.solve(loaded, np.column_stack([p.shape for p in group])), 1e-6)
        powers, turn = linalg.eigh(axes.conj().T @ usual @ axes)
        kept = powers > 1e-9 * powers[-1]
        filters = (axes @ turn[:, kept] / np.sqrt(powers[kept])).conj().T
        return cls(lines, bins, spectra, filters, np.array([complex_pole(p) for p in others]))

    @cached_property
    def counts(self) -> np.ndarray:
        """The lines in each bin."""
        return np.diff(self.edges)

    @cached_property
    def filtered(self) -> np.ndarray:
        """The spectra in the filters' directions, (bins, directions, directions)."""
        spectra = self.filters @ self.spectra @ self.filters.conj().T
        least = np.trace(spectra, axis1=1, axis2=2).real.min() / len(self.filters)
        return spectra + FLOOR * least * np.eye(len(self.filters))

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and weights, (bins, 3), of Gauss's rule for a mean over equal lines."""
        square = self.counts[:, None] ** 2
        offset = np.sqrt((3 * square - 7) / 20)
        weight = (square - 1) / 24 / offset**2
        middle = (self.edges[:-1, None] + self.edges[1:, None] - 1) / 2
        nodes = self.lines.spacing * (middle + offset * [-1, 0, 1])
        return nodes, weight * [1, -2, 1] + [0, 1, 0]

    @property
    def frequencies(self) -> np.ndarray:
        """The middle of each bin."""
        return self._rule[0][:, 1]

    def fractions(self, poles: np.ndarray, power: int = 1) -> np.ndarray:
        """Return each bin's mean of each pole's partial fraction, or its square: (bins, poles)."""
        nodes, weights = self._rule
        return np.einsum("bk,bkm->bm", weights, (poles + 1j * nodes[..., None]) ** -power)

    @cached_property
    def background(self) -> np.ndarray:
        """The real functions, (bins, functions), of the other poles, and then of a polynomial."""
        nodes, weights = self._rule
        place = np.interp(nodes, nodes[[0, -1], [0, -1]], [-1, 1])
        powers = np.einsum("bk,bkd->bd", weights, np.polynomial.legendre.legvander(place, 4))
        fractions = self.fractions(self.others) * self.others.real
        return np.hstack([fractions.real, fractions.imag, powers])


def complex_pole(pole: Pole) -> complex:
    """Return the form of a pole in which its partial fraction is ``1 / (pole + i f)``."""
    return pole.width - 1j * pole.frequency


class Density(NamedTuple):
    """The parameters of E. The widths include the leakage."""

    poles: np.ndarray  # (modes,)
    shapes: np.ndarray  # (directions, modes)
    references: np.ndarray  # (directions, modes)
    background: np.ndarray  # (functions, directions²), in the basis of `_hermitian`

    def matrices(self, band: Band) -> np.ndarray:
        """Return E in each bin."""
        causal = (self.shapes * band.fractions(self.poles)[:, None]) @ self.references.T
        smooth = band.background[:, : len(self.background)] @ self.background
        return causal + causal.conj().mT + np.tensordot(smooth, _hermitian(len(self.shapes)), 1)

    def moved(self, step: np.ndarray) -> "Density":
        """Add a step: the complex parameters' real parts, their imaginary parts, the background."""
        count, size = len(self.poles), self.shapes.size
        real, imaginary, smooth = np.split(step, np.array([1, 2]) * (count + 2 * size))
        poles, shapes, references = np.split(real + 1j * imaginary, [count, count + size])
        return Density(
            self.poles + poles,
            self.shapes + shapes.reshape(self.shapes.shape),
            self.references + references.reshape(self.shapes.shape),
            self.background + smooth.reshape(self.background.shape),
        )


@cache
def _hermitian(size: int) -> np.ndarray:
    """Return an orthonormal basis of Hermitian matrices. A matrix M has the entries Re M + Im M."""
    units = np.eye(size * size).reshape(-1, size, size)
    return (units + units.mT) / 2 + 1j * (units - units.mT) / 2


def _entries(matrices: np.ndarray) -> np.ndarray:
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], -1)


@dataclass(frozen=True, eq=False)
class BandFit:
    """A density in a band, with its log-likelihood, which is minus infinity if E is indefinite."""

    band: Band
    density: Density

    @classmethod
    def started(
        cls, band: Band, poles: np.ndarray, shapes: np.ndarray, degree: int = 0
    ) -> "BandFit":
        """Start from uncorrelated peaks at some poles, over a level background."""
        spectra, size, others = band.filtered, len(band.filters), len(band.others)

        def peak(pole: complex) -> np.ndarray:
            weights = band.counts * band.fractions(np.array([pole]))[:, 0].real ** 2
            return np.tensordot(weights / weights.sum(), spectra, 1)

        shapes = shapes / np.linalg.norm(shapes, axis=0)
        heights = [np.vdot(s, peak(p) @ s).real for p, s in zip(poles, shapes.T, strict=True)]
        background = np.zeros((2 * others + degree + 1, size * size))
        for row, pole in enumerate(band.others):
            background[row] = _entries(peak(pole))
        level = np.quantile(np.trace(spectra, axis1=1, axis2=2).real, 0.3)
        background[2 * others] = _entries(level / size * np.eye(size))
        start = cls(band, Density(poles, shapes, shapes.conj() * heights * poles.real, background))
        return start.maximized(3, hold_poles=True)

    @property
    def degree(self) -> int:
        """The degree of the background's polynomial."""
        return len(self.density.background) - 2 * len(self.band.others) - 1

    def with_higher_degree(self) -> "BandFit":
        """Return the same density, with one more term in the polynomial."""
        background = np.pad(self.density.background, [(0, 1), (0, 0)])
        return replace(self, density=self.density._replace(background=background))

    @cached_property
    def whiteners(self) -> np.ndarray:
        """The inverse Cholesky factors of E."""
        return np.linalg.inv(np.linalg.cholesky(self.density.matrices(self.band)))

    @cached_property
    def _whitened(self) -> np.ndarray:
        return self.whiteners @ self.band.filtered @ self.whiteners.conj().mT

    @cached_property
    def log_likelihood(self) -> float:
        """The log density of the lines, but for a constant."""
        try:
            logs = 2 * np.log(np.diagonal(self.whiteners, axis1=1, axis2=2).real).sum(1)
        except np.linalg.LinAlgError:
            return -np.inf
        return float(self.band.counts @ (logs - np.trace(self._whitened, axis1=1, axis2=2).real))

    @cached_property
    def residuals(self) -> np.ndarray:
        """Each bin's departure from E, in its sd: (bins, directions²)."""
        departure = self._whitened - np.eye(len(self.band.filters))
        return np.sqrt(self.band.counts)[:, None] * _entries(departure)

    @cached_property
    def _score(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Fisher information, in the order of `Density.moved`."""
        band, (poles, shapes, references, background) = self.band, self.density
        w, first, second = self.whiteners, band.fractions(poles), band.fractions(poles, 2)
        bins, size = w.shape[:2]
        left, right = (w @ shapes).mT, (w.conj() @ references).mT  # (bins, modes, directions)
        blocks = [
            -second[..., None, None] * left[..., None] * right[:, :, None],
            w.mT[:, :, None, :, None] * (first[..., None] * right)[:, None, :, None],
            (first[..., None] * left)[:, None, ..., None] * w.conj().mT[:, :, None, None],
        ]
        causal = np.hstack([block.reshape(bins, -1, size, size) for block in blocks])
        plus, minus = causal.real + causal.imag, causal.real - causal.imag
        units = _entries(w[:, None] @ _hermitian(size) @ w.conj().mT[:, None])
        smooth = band.background[:, : len(background), None, None] * units[:, None]
        parts = (plus + minus.mT, minus - plus.mT, smooth)
        slopes = np.hstack([part.reshape(bins, -1, size * size) for part in parts])
        slopes = (slopes * np.sqrt(band.counts)[:, None, None]).mT.reshape(bins * size * size, -1)
        return self.residuals.ravel() @ slopes, slopes.T @ slopes

    @property
    def _pole_places(self) -> np.ndarray:
        """The positions of the widths and of the frequencies, (2, modes)."""
        count = len(self.density.poles)
        return np.arange(count) + np.array([[0], [count + 2 * self.density.shapes.size]])

    def _solve(self, sides: np.ndarray, pole_sd: float, damping: float = 0.0) -> np.ndarray:
        """Solve with the information, and a prior on each pole of `pole_sd` times its width."""
        information = self._score[1].copy()
        places = self._pole_places
        information[places, places] += 1 / (pole_sd * self.density.poles.real) ** 2
        scale = 1 / np.sqrt(np.diag(information)).clip(1e-150)
        # A shape and its reference share a factor, which the ridge fixes.
        scaled = information * np.outer(scale, scale) + (damping + 1e-10) * np.eye(len(scale))
        return (scale * np.linalg.solve(scaled, (scale * sides.T).T).T).T

    def maximized(self, iterations: int = 25, hold_poles: bool = False) -> "BandFit":
        """Raise the likelihood by Fisher scoring, with Levenberg and Marquardt's damping."""
        fit, damping, leakage = self, 1e-6, self.band.lines.leakage
        for _ in range(iterations):
            step = fit._solve(fit._score[0], 1e-4 if hold_poles else 0.5, damping)
            if step @ fit._score[0] < 2 * TOLERANCE:
                break
            for halvings in range(10):
                density = fit.density.moved(step / 2**halvings)
                widths = density.poles.real.clip(np.maximum(fit.density.poles.real / 2, leakage))
                trial = BandFit(fit.band, density._replace(poles=widths + 1j * density.poles.imag))
                if trial.log_likelihood > fit.log_likelihood:
                    break
            else:
                break
            gain, fit = trial.log_likelihood - fit.log_likelihood, trial
            damping = min(damping * 4**halvings, 1e-2) if halvings else damping / 10
            if gain < TOLERANCE:
                break
        return fit

    @property
    def promised_gain(self) -> float:
        """What one step of scoring would add to the log-likelihood."""
        return float(self._score[0] @ self._solve(self._score[0], 0.5)) / 2

    def pole_sds(self) -> np.ndarray:
        """Return the posterior sd of each frequency and width, (modes, 2)."""
        places = self._pole_places[::-1].T.ravel()
        columns = self._solve(np.eye(len(self._score[0]))[:, places], 10.0)
        return np.sqrt(np.diag(columns[places])).reshape(-1, 2)

    def mixing_covariance(self, place: int, whole: np.ndarray) -> np.ndarray:
        """Return the covariance that a shape has from mixing with the group's `whole` shapes."""
        shapes, count = self.density.shapes, len(self.density.poles)
        real = count + place + count * np.arange(len(shapes))
        picks = np.eye(len(self._score[0]))
        picks = picks[:, real] + 1j * picks[:, real + count + 2 * shapes.size]
        own = shapes[:, place] / np.linalg.norm(shapes[:, place])
        across = whole.T @ np.linalg.pinv(shapes) @ (np.eye(len(own)) - np.outer(own, own.conj()))
        picks = picks @ across.T
        return picks.T @ self._solve(picks.conj(), 10.0)

    def whole_shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes in every channel, (modes, channels), and each one's covariance.

        The cross-spectra of the channels with the filtered lines z have the same partial fractions
        as E. So each channel is a linear regression on those terms times the inverse of E times z.
        """
        band, (poles, shapes, references, background) = self.band, self.density
        fractions, size = band.fractions(poles)[..., None], len(band.filters)
        smooth = band.background[:, : len(background), None, None] * np.eye(size)
        own = [fractions * references.T, (fractions * shapes.T).conj()]
        terms = np.hstack([*own, smooth.reshape(len(smooth), -1, size)])
        maps = terms @ self.whiteners.conj().mT @ self.whiteners @ band.filters
        crossed = band.spectra @ maps.conj().mT  # (bins, channels, terms)
        grams, weights = maps @ crossed, band.counts / 1.0
        for _ in range(2):
            gram = np.tensordot(weights, grams, 1)
            scale = np.outer(*[1 / np.sqrt(np.diag(gram).real)] * 2)
            inverse = np.linalg.inv(gram * scale + 1e-11 * np.eye(len(gram))) * scale
            coefficients = np.tensordot(weights, crossed, 1) @ inverse
            remainder = np.eye(maps.shape[2]) - coefficients @ maps
            left = remainder @ band.spectra @ remainder.conj().mT
            used, level = weights, np.trace(left, axis1=1, axis2=2).real
            level = _smoothed(level, band.counts) + 1e-12 * np.trace(band.spectra.mean(0)).real
            weights = band.counts / level
        picks = inverse[:, : len(poles)]
        shares = np.einsum("tm,btm->mb", picks.conj(), grams @ picks).real * used**2 / band.counts
        dof = max(1 - len(gram) / band.counts.sum(), 0.1)
        return coefficients[:, : len(poles)].T, np.tensordot(shares, left, 1) / dof


def _smoothed(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Average over enough neighbouring bins that a bin's own value has little say."""
    window = np.ones(min(9, len(values)))
    return np.convolve(values * counts, window, "same") / np.convolve(counts, window, "same")

"""Fit poles to the Fourier transforms of a response to measured inputs, or of a free decay.

Each line is Y = H U + T + noise. The frequency response H and the transient T, which stands for
the states at the record's two ends, have the same poles (Pintelon and Schoukens, System
Identification, 2012, section 6.3). Each also has a polynomial, for the modes outside the band. All
but the poles enter linearly, and are solved for at each step (Golub and Pereyra, 1973).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage

from bayesdyn.modal.lines import unsteadiness

NOISE_LINES = 25  # over which the noise's power is averaged: its variance is then within 20 %
FLOOR = 1e-4  # of the response, below which noise is not believed, so that clean data end a search
SHIFTS = (-3, -2, -1, 1, 2, 3)  # the neighbouring lines, whose residuals stand in for a line's own


@dataclass(frozen=True, eq=False)
class Transforms:
    """The lines of a record.

    Attributes
    ----------
    frequencies : ndarray, (lines,)
    drives : ndarray, (lines, inputs + 1)
        The inputs, and then what multiplies the transient.
    responses : ndarray, (lines, channels)
    dt, spacing : float
        The time step, and the frequency step before any lines were merged.
    """

    frequencies: np.ndarray
    drives: np.ndarray
    responses: np.ndarray
    dt: float
    spacing: float

    @cached_property
    def _delay(self) -> np.ndarray:
        return np.exp(-2j * np.pi * self.dt * self.frequencies)[:, None]

    def fractions(self, poles: np.ndarray) -> np.ndarray:
        """Return the partial fraction of each pole, ``width - i frequency``: (lines, poles)."""
        return 1 / (1 - np.exp(-2 * np.pi * self.dt * poles) * self._delay)

    def polynomials(self, degree: int) -> np.ndarray:
        """Return Legendre's polynomials in the logarithm of frequency, (lines, degree + 1)."""
        logs = np.log(self.frequencies)
        return np.polynomial.legendre.legvander(np.interp(logs, logs[[0, -1]], [-1, 1]), degree)

    @cached_property
    def floor(self) -> np.ndarray:
        """The least variance of each reading's noise."""
        return FLOOR**2 * smoothed(np.abs(self.responses) ** 2, 8 * NOISE_LINES)


def smoothed(power: np.ndarray, lines: int = NOISE_LINES) -> np.ndarray:
    """Average along the lines. A running sum would lose the valleys to rounding."""
    return ndimage.convolve1d(power, np.ones(lines) / lines, axis=0, mode="mirror")


def stacked(values: np.ndarray) -> np.ndarray:
    """Put the imaginary parts of the lines under their real parts."""
    return np.concatenate([values.real, values.imag])


@dataclass(frozen=True, eq=False)
class RationalFit:
    """The least-squares fit at given poles, with `weights` on the lines.

    `whitener`, (channels, channels), makes the channels' noises independent and equal.
    """

    data: Transforms
    poles: np.ndarray
    degree: int
    weights: np.ndarray
    whitener: np.ndarray

    @cached_property
    def _columns(self) -> np.ndarray:
        """Each pole's two real terms, and then the polynomial's, times each drive."""
        own, mirror = self.data.fractions(self.poles), self.data.fractions(self.poles.conj())
        smooth = self.data.polynomials(self.degree)
        terms = np.hstack([own + mirror, 1j * (own - mirror), smooth, 1j * smooth])
        driven = terms[:, :, None] * (self.data.drives * self.weights[:, None])[:, None]
        return stacked(driven.reshape(len(terms), -1))

    @cached_property
    def _inverse(self) -> np.ndarray:
        gram = self._columns.T @ self._columns
        scale = np.outer(*[1 / np.sqrt(np.diag(gram)).clip(1e-150)] * 2)
        return np.linalg.inv(gram * scale + 1e-13 * np.eye(len(gram))) * scale

    def _solved(self, sides: np.ndarray) -> np.ndarray:
        """Regress on the columns. A second pass repairs the normal equations' rounding."""
        first = self._inverse @ (self._columns.T @ sides)
        return first + self._inverse @ (self._columns.T @ (sides - self._columns @ first))

    @cached_property
    def _readings(self) -> np.ndarray:
        return stacked(self.data.responses * self.weights[:, None]) @ self.whitener.T

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._solved(self._readings)

    @cached_property
    def _white(self) -> np.ndarray:
        return self._readings - self._columns @ self._coefficients

    @cached_property
    def residuals(self) -> np.ndarray:
        """The responses less their fit, (lines, channels)."""
        real, imaginary = np.split(linalg.solve(self.whitener, self._white.T).T, 2)
        return (real + 1j * imaginary) / self.weights[:, None]

    @cached_property
    def _residues(self) -> np.ndarray:
        """The residues in the whitened channels, (poles, drives, channels)."""
        shape = (2, len(self.poles), self.data.drives.shape[1], len(self.whitener))
        real, imaginary = self._coefficients[: np.prod(shape[:3])].reshape(shape)
        return real + 1j * imaginary

    @cached_property
    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise's sd, (lines, channels), and its correlation between the channels."""
        sds = np.sqrt(smoothed(np.abs(self.residuals) ** 2) + self.data.floor)
        scaled = stacked(self.residuals / sds)
        correlation = scaled.T @ scaled / len(sds)
        return sds, correlation + np.diag(1.01 - np.diag(correlation).clip(max=1.0))

    @cached_property
    def log_likelihood(self) -> float:
        """The log density of the lines at that noise, but for a constant."""
        sds, correlation = self.noise
        return float(-2 * np.log(sds).sum() - len(sds) * np.linalg.slogdet(correlation)[1])

    def reweighted(self) -> "RationalFit":
        """Weigh the lines and the channels by the noise that this fit leaves."""
        sds = self.noise[0]
        sizes = np.exp(np.log(sds).mean(0))
        weights = np.mean((sds / sizes) ** 2, axis=1) ** -0.5
        whitener = np.linalg.inv(np.linalg.cholesky(self.noise[1])) / sizes
        return replace(self, weights=weights, whitener=whitener)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The fit's derivatives by the widths and then the frequencies: (rows, 2 m, channels)."""
        data, parts = self.data, []
        drives = data.drives * self.weights[:, None]
        for poles, residues in (
            (self.poles, self._residues),
            (self.poles.conj(), self._residues.conj()),
        ):
            fractions = data.fractions(poles)
            slopes = 2 * np.pi * data.dt * fractions * (1 - fractions)
            parts.append(slopes[..., None] * np.tensordot(drives, residues, (1, 1)))
        return stacked(np.hstack([parts[0] + parts[1], -1j * (parts[0] - parts[1])]))

    @cached_property
    def _absorbed(self) -> np.ndarray:
        """How the linear coefficients make up for each of the slopes."""
        flat = self._slopes.reshape(len(self._slopes), -1)
        return self._solved(flat).reshape(-1, *self._slopes.shape[1:])

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self._slopes - np.tensordot(self._columns, self._absorbed, 1)

    def _information(self, pole_sd: float) -> np.ndarray:
        """Return the poles' information, with a prior on each of `pole_sd` times its width."""
        widths = np.tile(self.poles.real + self.data.spacing / 4, 2)
        information = 2 * np.tensordot(self._jacobian, self._jacobian, ((0, 2), (0, 2)))
        return information + np.diag(1 / (pole_sd * widths) ** 2)

    def maximized(self, iterations: int) -> "RationalFit":
        """Move the poles by Gauss-Newton steps, and weigh the lines afresh after each."""
        fit = self.reweighted()
        for _ in range(iterations if len(self.poles) else 0):
            gradient = 2 * np.tensordot(fit._jacobian, fit._white, ((0, 2), (0, 1)))
            step = np.linalg.solve(fit._information(0.5), gradient)
            if step @ gradient < 0.1:
                break
            widths, frequencies = np.split(step, 2)
            reach = fit.poles.real + self.data.spacing
            move = (widths - 1j * frequencies) / np.maximum(
                np.hypot(widths, frequencies) / reach, 1
            )
            for share in (1.0, 0.3, 0.1):
                poles = fit.poles + share * move
                poles.real = poles.real.clip(fit.poles.real / 4)
                trial = replace(fit, poles=poles)
                if np.sum(trial._white**2) < np.sum(fit._white**2):
                    break
            else:
                break
            fit = trial.reweighted()
        return fit

    def signal_to_noise(self) -> np.ndarray:
        """Return each pole's power over the noise's, (lines, poles), in its best channel."""
        own = np.tensordot(
            self.data.drives, self._residues @ np.linalg.inv(self.whitener).T, (1, 1)
        )
        ratios = np.abs(own / self.noise[0][:, None]).max(axis=2)
        return np.abs(self.data.fractions(self.poles) * ratios) ** 2

    def inflation(self, pole: complex) -> float:
        """Return the factor by which errors bunched in time make the lines at a pole tell less."""
        offsets = np.abs(self.data.frequencies + pole.imag)
        reach = max(10 * pole.real, np.sort(offsets)[: 8 * NOISE_LINES][-1])
        return unsteadiness((self.residuals / self.noise[0])[offsets <= reach])

    def posterior(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sds of the frequencies and widths, the complex shapes, and their covariances.

        Each line's residual moves the estimates, and the sum of those moves' squares is their
        covariance. That holds for any noise. Where a few lines decide, their neighbours' residuals
        give a steadier figure, and the larger of the two is taken.
        """
        count, lines = len(self.poles), len(self.weights)
        inverse = 2 * np.linalg.inv(self._information(10.0))
        by_line = self._columns @ self._inverse
        leverage = np.sum(by_line * self._columns, axis=1)
        leverage += np.sum((inverse @ self._jacobian) * self._jacobian, axis=(1, 2)) / len(
            self.whitener
        )
        white = self._white / np.sqrt(1 - leverage.clip(max=0.9))[:, None]
        picks, restore = self._shape_picks(), np.linalg.inv(self.whitener)
        direct, through = by_line @ picks, np.tensordot(picks, self._absorbed, (0, 0))

        def scatter(shift: int) -> tuple[np.ndarray, np.ndarray]:
            moved = np.roll(white.reshape(2, lines, -1), shift, axis=1).reshape(white.shape)
            steps = np.einsum("rpc,rc->rp", self._jacobian, moved) @ inverse
            shapes = (direct.T[..., None] * moved - steps @ through) @ restore.T
            steps, shapes = steps[:lines] + steps[lines:], shapes[:, :lines] + shapes[:, lines:]
            return np.sum(steps**2, axis=0), shapes.mT @ shapes.conj()

        own, beside = scatter(0), [np.mean(p, 0) for p in zip(*map(scatter, SHIFTS), strict=True)]
        sds = np.sqrt(np.maximum(own[0], beside[0])).reshape(2, count)[::-1].T
        larger = np.trace(own[1] - beside[1], axis1=1, axis2=2).real > 0
        shapes = picks.T @ self._coefficients @ restore.T
        factors = np.array([[self.inflation(pole)] for pole in self.poles])
        covariances = np.where(larger[:, None, None], own[1], beside[1])
        return sds * np.sqrt(factors), shapes, covariances * factors[..., None]

    def _shape_picks(self) -> np.ndarray:
        """Return the combinations of coefficients, (columns, poles), that best show each shape."""
        count, drives = self._residues.shape[:2]
        picks = np.zeros((len(self._inverse), count), complex)
        for pole, residue in enumerate(self._residues):
            real = pole * drives + np.arange(drives)
            sds = np.sqrt(np.diag(self._inverse)[real])
            mix = linalg.svd(residue / sds[:, None])[0][:, 0].conj() / sds
            picks[real, pole], picks[real + count * drives, pole] = mix, 1j * mix
        return picks

    def gains(self, poles: np.ndarray) -> np.ndarray:
        """Return roughly what each of some further poles would add to the log-likelihood."""
        real, imaginary = np.split(self._white, 2)
        drives = self.data.drives * self.weights[:, None]
        crossed = drives.conj()[..., None] * (real + 1j * imaginary)[:, None]
        sums, powers = (
            np.cumsum(np.insert(a, 0, 0, axis=0), axis=0) for a in (crossed, abs(drives) ** 2)
        )
        # The partial fraction is taken as level over each of a few stretches about its peak.
        marks = np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
        edges = np.searchsorted(
            self.data.frequencies, np.outer(poles.real, marks) - poles.imag[:, None]
        )
        levels = 1 / (1 + 1j * (marks[1:] + marks[:-1]) / 2)
        matched = np.einsum("s,psdc->pdc", levels.conj(), np.diff(sums[edges], axis=1))
        norms = np.einsum("s,psd->pd", np.abs(levels) ** 2, np.diff(powers[edges], axis=1))
        return np.sum(
            np.abs(matched) ** 2 / np.where(norms > 0, norms, np.inf)[..., None], axis=(1, 2)
        )

"""Starts for the Bayesian FFT method, by covariance-driven subspace identification.

Each octave is shifted to zero frequency and taken alone, so that a few block rows serve the lowest
mode and the highest alike. The order is that of the canonical correlations that noise would not
give (Van Overschee and De Moor, Subspace Identification for Linear Systems, 1996, chapter 3).
"""

from itertools import pairwise

import numpy as np
from scipy import fft, linalg, ndimage

from bayesdyn.dynamics.mac import mac
from bayesdyn.modal.lines import Lines, mean_direction, periodograms, unsteadiness
from bayesdyn.modal.poles import HEAVIEST, Pole

FEWEST_CYCLES = 6  # of the lowest frequency sought
MOST_DIRECTIONS, MOST_ROWS, MOST_ORDER = 8, 96, 30  # in an octave: they bound the cost
MOST_BINS = 512  # several times the lags that are used
FLOOR = 1e-4  # of the valleys' power, added as white noise so that clean data have a finite order


def subspace_poles(lines: Lines, band: tuple[float, float]) -> list[Pole]:
    """Return the poles in a band and just beside it. Some will be no modes."""
    top = lines.spacing * (len(lines.values) - 1)
    low, high = max(0.9 * band[0], FEWEST_CYCLES * lines.spacing), min(1.1 * band[1], top)
    if low >= high:
        return []
    octaves = max(1, round(np.log2(high / low)))
    edges, poles = np.geomspace(low, high, octaves + 1), list[Pole]()
    for start, stop in pairwise(edges):
        # A pole at an edge is seen from both sides, and kept once.
        found = [p for p in _poles(lines, start, stop) if 0.98 * start < p.frequency < 1.02 * stop]
        poles += [p for p in found if not any(_is_same(p, q, lines.spacing) for q in poles)]
    return sorted(poles, key=lambda pole: pole.frequency)


def _is_same(one: Pole, other: Pole, spacing: float) -> bool:
    near = abs(one.frequency - other.frequency) < max(one.width, other.width, spacing)
    return near and mac(one.shape[:, None], other.shape[:, None])[0, 0] > 0.7


def _poles(lines: Lines, low: float, high: float) -> list[Pole]:
    margin = max(0.25 * (high - low), 12 * lines.spacing)
    rows = lines.between(low - margin, high + 2 * margin)
    size = -(-(rows.stop - rows.start) // MOST_BINS)
    edges = np.arange(rows.start, rows.stop + 1, size)
    if (count := edges[-1] - edges[0]) < 16:
        return []
    spectra = periodograms(lines.values, edges)
    axes = linalg.eigh(mean_direction(spectra).real)[1][:, ::-1]
    axes = axes[:, : min(MOST_DIRECTIONS, max(1, count // 24))]
    spectra, directions = axes.T @ spectra @ axes, axes.shape[1]
    # The band's two ends meet, so both fade to the valleys' level.
    level = np.median(np.trace(spectra, axis1=1, axis2=2).real)
    place = (np.arange(len(spectra)) + 0.5) / len(spectra)
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(place, 1 - place) / 0.1, 1))[:, None, None] ** 2
    spectra = fade * spectra + (1 - fade) * level * mean_direction(spectra)
    lags = fft.ifft(spectra + FLOOR * level * np.eye(directions), axis=0)
    blocks = int(np.clip(count // (10 * directions), 4, min(MOST_ROWS // directions, 40)))
    i, j = np.ogrid[:blocks, :blocks]

    def matrix(index: np.ndarray) -> np.ndarray:
        return lags[index].transpose(0, 2, 1, 3).reshape(blocks * directions, -1)

    future, past = (linalg.cholesky(matrix(index), lower=True) for index in (i - j, j - i))
    weighted = linalg.solve_triangular(future, matrix(i + j + 1), lower=True)
    weighted = linalg.solve_triangular(past, weighted.conj().T, lower=True).conj().T
    left, correlations, _ = linalg.svd(weighted)
    strongest = lines.values[edges[0] : edges[-1]] @ axes[:, :1]
    levels = ndimage.uniform_filter1d(np.abs(strongest) ** 2, 25, axis=0).clip(1e-300)
    independent = count / unsteadiness(strongest / np.sqrt(levels))
    by_chance = min(2 * np.sqrt(len(future) / independent), 0.85)
    order = min(np.count_nonzero(correlations > by_chance), MOST_ORDER, len(future) - directions)
    if not order:
        return []
    observability = future @ left[:, :order]
    shift = linalg.lstsq(observability[:-directions], observability[directions:])[0]
    roots, vectors = linalg.eig(shift)
    span, first = count * lines.spacing, (edges[0] + (size - 1) / 2) * lines.spacing
    frequencies = first + span * (np.angle(roots) / (2 * np.pi) % 1)
    widths = np.maximum(-span * np.log(np.abs(roots)) / (2 * np.pi), lines.leakage)
    shapes = axes @ observability[:directions] @ vectors
    return [
        Pole(frequency, width, shape / np.linalg.norm(shape))
        for frequency, width, shape in zip(frequencies, widths, shapes.T, strict=True)
        if width < HEAVIEST * frequency
    ]

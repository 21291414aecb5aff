"""Modes of an ambient record: choose the bands, and the number of modes in each."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from bayesdyn.modal.bayesian_fft import Band, BandFit, complex_pole
from bayesdyn.modal.harmonics import has_steady_amplitude
from bayesdyn.modal.lines import TAPER_LOSS, Lines, periodograms, unsteadiness
from bayesdyn.modal.poles import HEAVIEST, Mode, Pole, mode_of, without_repeats
from bayesdyn.modal.subspace import subspace_poles

REACH = 20  # half-widths each side of a group, which hold four fifths of what all lines would tell
WIDEST = 1.5  # the ratio of frequencies past which a load is seldom smooth
CLOSE = 2.5  # times the sum of their half-widths, within which modes are fitted together
LARGEST_GROUP = 4  # since the cost grows with the sixth power
HIGHEST_DEGREE = 3  # of the background; more would imitate a mode
HOLE = 1.5  # lines about a steady tone
MOST_ROUNDS = 4  # each with the neighbours' poles from the last
CLEAR = 3.0  # times the gain that chance allows, at which a mode is not tested again


class Tested(NamedTuple):
    """A pole, its gain in log-likelihood over that which chance allows, and its last `fit`."""

    pole: Pole
    margin: float = 0.0
    fit: BandFit | None = None
    place: int = 0


def ambient_modes(
    lines: Lines, band: tuple[float, float], near: Sequence[float], tones: Sequence[float]
) -> tuple[list[Mode], list[float]]:
    """Return the modes in a band, and the frequencies of harmonics that wander.

    The `tones` were taken out of the lines, and have left holes that are no poles.
    """

    def is_hole(pole: Pole) -> bool:
        distances = np.abs(complex_pole(pole) + 1j * np.array(tones))
        return bool(np.any(distances < HOLE * lines.spacing))

    poles = [pole for pole in subspace_poles(lines, band) if not is_hole(pole)]
    poles += _poles_near(lines, poles, near)
    tested, settled = [Tested(pole) for pole in poles], set[Pole]()
    for _ in range(MOST_ROUNDS):
        inside = [t for t in tested if band[0] < t.pole.frequency < band[1]]
        for group in _groups(inside):
            if all(t.pole in settled for t in group):
                continue
            others = [t for t in tested if not any(t is own for own in group)]
            found = _refitted(lines, band, group, [t.pole for t in others])
            tested = others + found
            if len(found) == len(group) and all(map(_has_settled, group, found)):
                settled |= {t.pole for t in found}
            else:  # its neighbours were fitted beside poles that have since moved
                settled -= {t.pole for t in others if any(_is_beside(t, own) for own in group)}
    kept, harmonics = [], []
    for pole, _, fit, place in sorted(tested, key=lambda t: -t.margin):
        if fit is None or is_hole(pole) or not band[0] < pole.frequency < band[1]:
            continue
        if has_steady_amplitude(lines, pole):
            harmonics.append(pole.frequency)
        elif mode := _mode(fit, place):
            kept.append((pole, mode))
    return without_repeats([pole for pole, _ in kept], [mode for _, mode in kept]), harmonics


def _poles_near(lines: Lines, found: Sequence[Pole], near: Sequence[float]) -> Iterator[Pole]:
    """Start at each given frequency that has no pole of its own, in a direction not yet taken."""
    for frequency in near:
        beside = [p for p in found if abs(p.frequency / frequency - 1) < 0.05]
        if len(beside) >= sum(abs(other / frequency - 1) < 0.05 for other in near):
            continue
        rows = lines.between(0.95 * frequency, 1.05 * frequency + 3 * lines.spacing)
        if rows.stop > rows.start:
            axes = linalg.eigh(periodograms(lines.values, np.array([rows.start, rows.stop]))[0])[1]
            shape = axes[:, -1 - len(beside) % len(axes)]
            found = [*found, Pole(frequency, max(0.02 * frequency, lines.spacing), shape)]
            yield found[-1]


def _groups(tested: Sequence[Tested]) -> list[list[Tested]]:
    """Gather close poles, the closest first. A sharp peak is not close to a broad one."""
    groups = [[t] for t in sorted(tested, key=lambda t: t.pole.frequency)]

    def gap(a: Pole, b: Pole) -> float:
        return abs(complex_pole(a) - complex_pole(b)) / (2 * np.sqrt(a.width * b.width))

    while True:
        pairs = [
            (min(gap(a.pole, b.pole) for a in first for b in second), i, j)
            for i, first in enumerate(groups)
            for j, second in enumerate(groups[i + 1 : i + 4], i + 1)
            if len(first) + len(second) <= LARGEST_GROUP
        ]
        if not pairs or min(pairs)[0] > CLOSE:
            return groups
        _, i, j = min(pairs)
        groups[i] += groups.pop(j)


def _has_settled(before: Tested, after: Tested) -> bool:
    moved = abs(complex_pole(before.pole) - complex_pole(after.pole))
    return before.fit is not None and moved < 0.15 * after.pole.width


def _is_beside(one: Tested, other: Tested) -> bool:
    return abs(one.pole.frequency - other.pole.frequency) < REACH * one.pole.width


def _band(
    lines: Lines, limits: tuple[float, float], group: Sequence[Pole], others: Sequence[Pole]
) -> Band | None:
    """Return the band about a group, or None if it has too few lines."""
    reaches = [max(REACH * p.width, 40 * lines.spacing) for p in group]
    low = min(
        max(p.frequency - r, p.frequency / WIDEST) for p, r in zip(group, reaches, strict=True)
    )
    high = max(
        min(p.frequency + r, p.frequency * WIDEST) for p, r in zip(group, reaches, strict=True)
    )
    low, high = max(low, limits[0]), min(high, limits[1])
    rows, margin = lines.between(low, high), (high - low) / 4
    felt = [p for p in others if low - margin < p.frequency < high + margin]
    if rows.stop - rows.start < 4 * (len(group) + 1) + 3 * len(felt):
        return None
    return Band.about(lines, rows, group, felt)


def _refitted(
    lines: Lines, limits: tuple[float, float], group: Sequence[Tested], others: Sequence[Pole]
) -> list[Tested]:
    """Fit a group, and drop its poles one at a time while the lines do not need them."""
    poles, margins = [t.pole for t in group], [t.margin for t in group]
    if not poles or (band := _band(lines, limits, poles, others)) is None:
        return []
    shapes = band.filters @ np.column_stack([pole.shape for pole in poles])
    fit = _with_background(BandFit.started(band, np.array([*map(complex_pole, poles)]), shapes))
    if len(poles) > 1 and not _is_inside(fit).all():
        kept = [t for t, inside in zip(group, _is_inside(fit), strict=True) if inside]
        return _refitted(lines, limits, kept or group[:1], others)
    rivals = {i: _without(fit, i) for i, margin in enumerate(margins) if not margin > CLEAR}
    allowed = _inflation(fit) * _gain_by_chance(band)
    for place, rival in rivals.items():
        margins[place] = (fit.log_likelihood - rival.log_likelihood) / allowed
    if min(margins) >= 1:
        pairs = zip(fit.density.poles, fit.whole_shapes()[0], strict=True)
        found = [Pole(-p.imag, p.real, shape / np.linalg.norm(shape)) for p, shape in pairs]
        return [Tested(p, margins[i], fit, i) for i, p in enumerate(found) if _is_inside(fit)[i]]
    # A pole may move to take the place of the one left out, so the survivors are matched afresh.
    survivors = rivals[int(np.argmin(margins))].density.poles
    distances = np.abs(survivors[:, None] - [*map(complex_pole, poles)])
    kept = [group[i] for i in optimize.linear_sum_assignment(distances)[1]]
    return _refitted(lines, limits, kept, others)


def _is_inside(fit: BandFit) -> np.ndarray:
    poles, frequencies = fit.density.poles, fit.band.frequencies
    is_peak = poles.real < 1.5 * HEAVIEST * -poles.imag
    return is_peak & (frequencies[0] < -poles.imag) & (-poles.imag < frequencies[-1])


def _with_background(fit: BandFit) -> BandFit:
    """Raise the background's degree for as long as Akaike's criterion improves."""
    fit = fit.maximized()
    while fit.degree < min(HIGHEST_DEGREE, len(fit.band.counts) // 8):
        higher = fit.with_higher_degree()
        if higher.promised_gain < len(fit.band.filters) ** 2 + fit.promised_gain:
            break
        fit = higher.maximized()
    return fit


def _without(fit: BandFit, place: int) -> BandFit:
    """Refit with one pole left out, and a background that is at least a parabola."""
    band, density = fit.band, fit.density
    rest = np.arange(len(density.poles)) != place
    degree = min(max(fit.degree, 2), len(band.counts) // 8)
    return BandFit.started(band, density.poles[rest], density.shapes[:, rest], degree).maximized(8)


def _gain_by_chance(band: Band) -> float:
    """Return the log-likelihood that the best pole in noise gains once in a hundred records.

    Its frequency is chosen from all the lines, and its shape, in part, from all the channels.
    """
    lines, channels = band.lines.values.shape
    return float(special.gammainccinv(channels / 2 + len(band.filters), 0.01 / lines))


def _inflation(fit: BandFit) -> float:
    """Return the factor by which the lines tell less than independent ones that fit E would.

    A load whose level changes makes neighbouring lines dependent, which shows as a fourth moment
    in time. A spectrum that E does not follow shows in the bins' residuals.
    """
    band, size = fit.band, len(fit.band.filters)
    filtered = band.lines.values[band.edges[0] : band.edges[-1]] @ band.filters.T
    white = np.einsum("kij,kj->ki", np.repeat(fit.whiteners, band.counts, axis=0), filtered)
    dof = fit.residuals.size - fit.density.background.size - 4 * size * len(fit.density.poles)
    misfit = np.sum(fit.residuals**2) / max(dof, 1) / (1 + 2 * np.sqrt(2 / max(dof, 1)))
    return max(TAPER_LOSS, unsteadiness(white), float(misfit))


def _mode(fit: BandFit, place: int) -> Mode | None:
    """Report one pole of a fit, unless it is a dip, a step or a broad hump of the spectrum."""
    density, lines = fit.density, fit.band.lines
    width, frequency = density.poles[place].real, -density.poles[place].imag
    # Seen through the filter that passes this mode alone, its residue is real and positive.
    passing = np.linalg.pinv(density.shapes, 1e-3)[place]
    residue = passing @ density.shapes[:, place] * (passing.conj() @ density.references[:, place])
    shapes, covariances = fit.whole_shapes()
    if residue.real < 0.5 * abs(residue) or width > HEAVIEST * frequency:
        return None
    shape, inflation = shapes[place], _inflation(fit)
    covariance = covariances[place] + fit.mixing_covariance(place, shapes)
    height = 2 * residue.real / width * np.vdot(shape, shape).real
    pole = Pole(frequency, max(width - lines.leakage, 0.25 * lines.leakage), shape)
    sds = np.sqrt(inflation) * fit.pole_sds()[place]
    return mode_of(pole, sds, inflation * covariance, lines.scales, height / _noise(fit))


def _noise(fit: BandFit) -> float:
    """Return the spectral density in each direction that the group's modes leave, as Au's is."""
    band, shapes = fit.band, fit.whole_shapes()[0]
    if (rest := linalg.null_space(shapes.conj())).size:
        levels = np.einsum("ia,bij,ja->b", rest.conj(), band.spectra, rest).real / rest.shape[1]
        return float(max(np.median(levels), 1e-300))
    return float(np.quantile(np.linalg.eigvalsh(band.spectra)[:, 0], 0.1).clip(1e-300))

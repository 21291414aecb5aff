"""Untangle several faults in the wiring at once, which leave a fit at a false optimum.

The sensors' summed power spectrum is blind to their signs, their order and their delays, so it
finds the structure. Each channel is then matched to the response that it follows best.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from bayesdyn.diagnostics.repairs import advanced_sensors, refined_delay
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.estimation.regression import Regression
from bayesdyn.estimation.scoring import maximize

BANDS = (12, 36, 108)  # over which the spectra are summed: from blunt peaks to sharp ones
SCATTER = 0.2  # of a band's log power, under a model that is roughly right
FAINT = 1e-3  # of the strongest band's power, below which a band shows mostly noise
SIMPLER = 0.03  # the correlation that a delay must add, since half a period mimics a reversal


class Wiring(NamedTuple):
    """For each sensor: the entry of `channels` that holds it, with its sign and delay."""

    channels: np.ndarray
    signs: np.ndarray
    delays: np.ndarray

    def undone(self, fit: Regression) -> np.ndarray:
        """Return a fit's readings as they should have been."""
        readings = fit.readings[:, self.channels] * self.signs
        for i in np.flatnonzero(self.delays):
            readings = advanced_sensors(fit, readings, (i,), self.delays[i])
        return readings


def rewired(fit: Regression, delays_alone: bool) -> tuple[Wiring, Regression] | None:
    """Return the likeliest wiring and the refit with it, if the records allow the search.

    A wiring with no swap and no reversal counts only with `delays_alone`.
    """
    tracks = fit.problem.data.tracks
    if not fit.is_free_run or any(len(t.steps) > 1 or not t.counts.all() for t in tracks):
        return None
    if not (np.nanstd(fit.readings, axis=0) > 0).all():  # a dead channel follows no response
        return None
    found = Regression(fit.problem, _spectral_estimate(fit))
    wiring = _matched(fit, found)
    in_order = (wiring.channels == np.arange(len(wiring.channels))).all() and (
        wiring.signs > 0
    ).all()
    if in_order and not (delays_alone and wiring.delays.any()):
        return None
    after = found.refitted(wiring.undone(fit))
    for _ in range(2):
        unshifted = wiring._replace(delays=0 * wiring.delays).undone(fit)
        delays = wiring.delays.copy()
        for i in range(len(delays)):
            own = after.readings.copy()
            own[:, i] = unshifted[:, i]
            delays[i] = refined_delay(own, (i,), delays[i], after).size
        wiring = wiring._replace(delays=delays)
        after = after.refitted(wiring.undone(fit))
    return wiring, after


def _spectral_estimate(fit: Regression) -> np.ndarray:
    """Fit the longest record's summed power spectrum, from rest and the priors' medians."""
    problem, count = fit.problem, fit.problem.unknowns.structural
    index = int(np.argmax(list(map(len, problem.data.tracks))))
    part, kinds = problem.likelihood.parts[index], [type(s) for s in problem.model.sensors.values()]
    readings, sizes = part.track.readings, amplitudes(fit.readings)
    # Sensors of one kind weigh alike, or their order would matter.
    weights = np.array([1 / np.mean(sizes[[other is kind for other in kinds]]) for kind in kinds])

    def power(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        lines = fft.rfft(np.where(np.isnan(readings), 0.0, values * weights), axis=-2)
        return np.add.reduceat(np.sum(np.abs(lines) ** 2, axis=-1), edges, axis=-1)

    point = np.zeros(count)
    for bands in BANDS:
        lowest = max(1.0, len(readings) / problem.period(0 * fit.point) / 3)
        edges = np.unique(np.geomspace(lowest, len(readings) // 2, bands).astype(int))
        measured = power(readings, edges)

        def innovations(
            columns: np.ndarray, edges: np.ndarray = edges, measured: np.ndarray = measured
        ) -> tuple:
            padded = np.pad(columns, [(0, len(fit.point) - count), (0, 0)])
            p, x = problem.unknowns.values(padded), problem.likelihood.starts(padded)[index]
            fitted = power(readings - part.many_innovations(p, x)[0], edges)
            errors = np.log((measured + FAINT * measured.max()) / (fitted + FAINT * measured.max()))
            return errors, np.full(errors.shape, SCATTER)

        point = maximize(innovations, point, slice(0), 0.1, 15).standard
    return np.pad(point, (0, len(fit.point) - count))


def _matched(fit: Regression, found: Regression) -> Wiring:
    """Pair the channels with the responses by their cross-correlations."""
    dt, count = fit.problem.data.tracks[0].dt, len(fit.readings)
    readings, responses = (
        np.nan_to_num(a - np.nanmean(a, 0)) for a in (fit.readings, found.predictions)
    )
    lines = [fft.rfft(a, 2 * count, axis=0) for a in (readings, responses)]
    # A weak mode tells floors apart as well as a strong one does, so the spectrum is flattened.
    level = ndimage.uniform_filter1d(
        np.sum(np.abs(lines[0] / readings.std(0)) ** 2, axis=1), count // 40 + 1
    )
    seen, own = (a / np.sqrt(level + 0.02 * level.max())[:, None] for a in lines)
    seen, own = (a / np.sqrt(np.sum(np.abs(a) ** 2, axis=0)) for a in (seen, own))
    reach = int(min(fit.problem.period(found.point) / 2, count / 20))
    lags, size = np.arange(-reach, reach + 1), len(readings.T)
    scores, signs, delays = np.zeros((3, size, size))
    for sensor, channel in np.ndindex(size, size):
        correlations = count * fft.irfft(seen[:, channel] * own[:, sensor].conj(), 2 * count)[lags]
        sizes = np.abs(correlations) - SIMPLER * (lags != 0)
        best = np.argmax(sizes)
        scores[sensor, channel] = sizes[best] + SIMPLER * (sensor == channel)
        signs[sensor, channel] = np.sign(correlations[best]) or 1
        delays[sensor, channel] = lags[best] * dt
    pairs = optimize.linear_sum_assignment(np.nan_to_num(scores), maximize=True)
    return Wiring(pairs[1], np.nan_to_num(signs[pairs], nan=1.0), delays[pairs])

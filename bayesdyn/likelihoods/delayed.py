"""The likelihood of readings that come late, by a delay that may be unknown."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayesdyn.dynamics.delays import advanced, moved_rows, stencils
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.likelihoods.record import WrappedLikelihood

# A reading of a time outside the record fades out over this share of a step, which keeps the
# likelihood smooth in the delay. Any further, and the response could not be extrapolated.
FADE = 0.25


@dataclass(frozen=True, eq=False)
class DelayedResponse(WrappedLikelihood):
    """Readings about a free run, which is interpolated at the times that they show."""

    @np.errstate(all="ignore")
    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the readings less the delayed responses, and 0 where those are not known."""
        time, readings = self.track.time, self.track.readings
        blank = replace(self.inner, track=replace(self.track, readings=np.zeros_like(readings)))
        negated, sds = blank.many_innovations(p, x)

        @cache
        def interpolation(delay: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            at, reach = time - delay, FADE * self.track.dt
            outside = np.clip(np.maximum(time[0] - at, at - time[-1]) / reach, 0.0, 1.0)
            near = np.clip(at, time[0] - reach, time[-1] + reach)
            return *stencils(time, near), np.cos(np.pi / 2 * outside) ** 2

        innovations = readings + negated
        for column, q in enumerate(p.T):
            for i in np.flatnonzero(delays := self.inner.system.delays(q)):
                rows, weights, share = interpolation(delays[i])
                late = np.einsum("tk,tk->t", weights, negated[column, :, i][rows])
                innovations[column, :, i] = share * (readings[:, i] + late)
        innovations[np.isnan(innovations) & np.isfinite(readings)] = np.inf
        return innovations, sds + 0 * readings


@dataclass(frozen=True, eq=False)
class AdvancedReadings(WrappedLikelihood):
    """A filter's likelihood of the readings, once they are moved back to the times they show."""

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations on their readings' own rows, and 0 for those that fell outside."""
        system = self.inner.system
        inner = replace(self.inner, track=aligned(self.track, system.delays(p)))
        innovations, sds = inner.innovations(p, x)
        for i, rows in enumerate(map(round, system.delays(p) / self.track.dt)):
            # Those that fell outside keep a typical density, so that no delay gains by losing them.
            typical = np.nanmedian(sds[:, i]) if np.isfinite(sds[:, i]).any() else 1.0
            gaps = 0 * self.track.readings[:, i]
            innovations[:, i] = moved_rows(innovations[:, i], rows, 0.0) + gaps
            sds[:, i] = moved_rows(sds[:, i], rows, typical) + gaps
        return innovations, sds

    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the inner likelihood's moments, at the draws' mean delays."""
        track = aligned(self.track, self.inner.system.delays(p.mean(1)))
        return replace(self.inner, track=track).observe(observer, p, x, smooth)


def aligned(track: Track, delays: np.ndarray) -> Track:
    """Return an evenly spaced track with its sensors' delays undone."""
    pairs = zip(track.readings.T, delays / track.dt, strict=True)
    return replace(track, readings=np.column_stack([advanced(*pair) for pair in pairs]))

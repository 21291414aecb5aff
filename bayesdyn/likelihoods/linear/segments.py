"""An even record, laid out for a constant filter that runs in segments."""

import math
from copy import copy
from functools import cached_property

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.calls import WIDTH
from bayesdyn.kernels.linear.kalman import recur
from bayesdyn.kernels.linear.segments import filter_segments, smoother_moments
from bayesdyn.likelihoods.linear.gaps import MissingReadings

LENGTH = 16  # samples in a segment, a power of two
MOST_LANES = 64  # in a group, which then stays in the cache


class Segments:
    """A track's `inputs` to a filter: the drive over the next step, that now, and the readings.

    Of the drive, it keeps the `used` columns: those that are `felt`, and not always zero. The
    `gaps` of the sensors that it has are filled with zeros.
    """

    def __init__(self, track: Track, felt: np.ndarray, ones: int) -> None:
        self.count, self._track = len(track), track
        self._columns = np.r_[1 : ones + 1, ones : track.drive.shape[1]]
        self.used = felt & np.asarray(track.drive.any(0))[self._columns]
        self.gaps = MissingReadings(np.isnan(track.readings[:, track.counts > 0]))
        self._ahead = int(self.used[:ones].sum())
        segments = math.ceil(self.count / LENGTH)
        self.groups = math.ceil(segments / MOST_LANES)
        self.lanes = WIDTH * math.ceil(segments / self.groups / WIDTH)

    @cached_property
    def inputs(self) -> np.ndarray:
        """The inputs, (samples, q), with zeros past the last sample."""
        track, seen = self._track, self._track.counts > 0
        columns, ahead = self._columns[self.used], self._ahead
        inputs = np.zeros((self.groups * self.lanes * LENGTH, len(columns) + seen.sum()))
        inputs[: self.count - 1, :ahead] = track.drive[1:, columns[:ahead]]
        inputs[: self.count, ahead : len(columns)] = track.drive[:, columns[ahead:]]
        inputs[: self.count, len(columns) :] = track.readings[:, seen]
        inputs[self.gaps.rows, len(columns) + self.gaps.sensors] = 0.0
        return inputs

    @cached_property
    def in_lanes(self) -> np.ndarray:
        """The same, (groups, length, q, lanes)."""
        shaped = self.inputs.reshape(self.groups, self.lanes, LENGTH, -1)
        return np.ascontiguousarray(np.moveaxis(shaped, 1, -1))

    def filled(self, values: np.ndarray) -> "Segments":
        """Return the same with other values in the gaps."""
        other, gaps = copy(self), self.gaps
        other.inputs, other.in_lanes = self.inputs.copy(), self.in_lanes.copy()
        segments, places = np.divmod(gaps.rows, LENGTH)
        groups, lanes = np.divmod(segments, self.lanes)
        columns = gaps.sensors - gaps.channels
        other.inputs[gaps.rows, columns] = other.in_lanes[groups, places, columns, lanes] = values
        return other

    def grouped(self, rows: np.ndarray) -> np.ndarray:
        """Turn a row for each segment into (groups, width, lanes)."""
        return np.ascontiguousarray(rows.reshape(-1, self.lanes, rows.shape[1]).mT)

    def blank_the_end(self, values: np.ndarray) -> None:
        """Zero what lies past the last sample, in the first groups of some values in lanes."""
        whole, part = divmod(self.count, LENGTH)
        for segment in range(whole, len(values) * self.lanes):
            group, lane = divmod(segment, self.lanes)
            values[group, part * (segment == whole) :, :, lane] = 0.0


class SegmentRun:
    """The run of ``[x, e] = step @ [x, w]`` from a first state, with its `innovations` in lanes."""

    def __init__(self, segments: Segments, step: np.ndarray, first: np.ndarray) -> None:
        self.segments, self.step, size = segments, step, len(first)
        # Over a whole segment: the last state from the first and from the inputs, and the outputs.
        power, reach, self._view = step[:size, :size], step[:size, size:], step[size:, :size]
        for _ in range(int(math.log2(LENGTH))):
            reach = np.hstack([power @ reach, reach])
            self._view, power = np.vstack([self._view, self._view @ power]), power @ power
        self._power, inputs = power, segments.in_lanes
        pushes = segments.inputs.reshape(-1, reach.shape[1]) @ reach.T
        self.starts = segments.grouped(recur(power, pushes[:-1], first))
        flat = np.empty((segments.groups, len(self._view), segments.lanes))
        filter_segments(np.hstack([self._view, self._toeplitz()]), inputs, self.starts, flat)
        self.innovations = flat.reshape(segments.groups, LENGTH, -1, segments.lanes)
        segments.blank_the_end(self.innovations)

    def _toeplitz(self) -> np.ndarray:
        """Return the map from a segment's inputs to its innovations."""
        size = len(self._power)
        direct = self.step[None, size:, size:]
        delayed = (self._view @ self.step[:size, size:]).reshape(LENGTH, *direct.shape[1:])
        impulse = np.concatenate([direct, delayed[:-1], 0 * direct])
        lags = np.subtract.outer(range(LENGTH), range(LENGTH)).clip(-1)
        return impulse[lags].swapaxes(1, 2).reshape(len(self._view), -1)

    def in_order(self) -> np.ndarray:
        """Return the innovations as (samples, sensors)."""
        sensors = self.innovations.shape[2]
        return np.moveaxis(self.innovations, -1, 1).reshape(-1, sensors)[: self.segments.count]

    def _groups_within(self, samples: int) -> int:
        segments = self.segments
        return min(segments.groups, math.ceil(samples / (LENGTH * segments.lanes)))

    def adjoints(self, samples: int) -> np.ndarray:
        """Return the gradient of ``-e'e / 2`` by each segment's first state, over some samples.

        A last row of zeros is that by the state after them.
        """
        innovations = self.innovations[: self._groups_within(samples)]
        flat = innovations.reshape(len(innovations), -1, self.segments.lanes)
        pulls = -(flat.mT @ self._view).reshape(-1, len(self._power))
        return recur(self._power.T.copy(), pulls[::-1].copy(), np.zeros(len(self._power)))[::-1]

    def by_gaps(self) -> np.ndarray:
        """Return the gradient of ``-e'e / 2`` by the value in each gap."""
        segments, gaps, size = self.segments, self.segments.gaps, len(self._power)
        own, which = np.unique(gaps.rows // LENGTH, return_inverse=True)
        adjoints = self.adjoints(segments.groups * segments.lanes * LENGTH)[own + 1]
        innovations = self.innovations[own // segments.lanes, :, :, own % segments.lanes]
        by_readings = np.empty(innovations.shape)
        for place in reversed(range(LENGTH)):
            pulled = np.hstack([adjoints, -innovations[:, place]]) @ self.step
            adjoints, by_readings[:, place] = pulled[:, :size], pulled[:, -gaps.channels :]
        return by_readings[which, gaps.rows % LENGTH, gaps.sensors]

    def shift(self, change: np.ndarray, samples: int) -> None:
        """Add a change to the first state, whose effect lasts for some samples."""
        segments, groups = self.segments, self._groups_within(samples)
        calm = np.zeros((groups * segments.lanes - 1, len(change)))
        changes = segments.grouped(recur(self._power, calm, change))
        self.starts[:groups] += changes
        innovations = self.innovations[:groups]
        innovations += (self._view @ changes).reshape(innovations.shape)
        segments.blank_the_end(innovations)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `smoother_moments`, and the first sample's innovations and next adjoint."""
        segments, size = self.segments, len(self._power)
        adjoints = self.adjoints(segments.groups * segments.lanes * LENGTH)
        backward = np.vstack([-self.step[size:, :size], self.step[:size, :size]]).T.copy()
        given = (segments.in_lanes, self.innovations, self.starts, segments.grouped(adjoints[1:]))
        after = adjoints[1]
        for innovations in self.innovations[0, :0:-1, :, 0]:
            after = backward @ np.r_[innovations, after]
        opening = np.r_[self.innovations[0, 0, :, 0], after]
        return smoother_moments(self.step[:size], backward, *given), opening

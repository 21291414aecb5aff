"""Slide a window along a record, a chunk at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.memory import require_memory
from bayesdyn.sequential.inputs.unbiased.filter import (
    Gains,
    UnbiasedFilter,
    condition,
    has_converged,
)
from bayesdyn.sequential.inputs.unbiased.plant import Plant, Steps
from bayesdyn.sequential.inputs.unbiased.windows import Estimator, Truncation, Window, stacked

Estimate = tuple[np.ndarray, np.ndarray]  # means, one sample a row, and their one covariance


class Design:
    """What does not depend on the readings. A sample's window has `behind` steps before it."""

    def __init__(
        self, plant: Plant, steps: Steps, window: int, behind: int, truncation: Truncation | None
    ) -> None:
        self.plant, self.steps, self.behind = plant, steps, behind
        self.filter = UnbiasedFilter(steps)
        self.window = Window(steps, behind + window + 1, truncation)
        self.estimator = cache(self._estimator)
        # Without feedthrough a state needs one sample fewer than its load, and gets no more.
        self.state_first = bool(plant.ahead and not plant.rank and truncation is None)
        self.shorter = Window(steps, window) if self.state_first and window else None

    def _estimator(self, position: int) -> Estimator:
        load = min(position, self.window.length - 1)
        return self.window.estimator(position + self.plant.backward, load, position == self.behind)


@dataclass
class Output:
    """Estimates in order of their samples, and innovations in order of their steps."""

    means: list[np.ndarray] = field(default_factory=list)
    covariances: list[np.ndarray] = field(default_factory=list)
    entries: list[int] = field(default_factory=list)
    innovations: list[np.ndarray] = field(default_factory=list)
    sds: list[np.ndarray] = field(default_factory=list)

    def add(self, means: np.ndarray, covariance: np.ndarray) -> None:
        """Append samples that share a covariance."""
        if len(self.covariances) % 1024 == 1023:  # now and then, to save time
            numbers = 2 * len(self.covariances) * covariance.size
            require_memory(numbers, "Gains that do not converge", "Use bd.stream, or fewer modes.")
        self.entries += [len(self.covariances)] * len(means)
        self.means.append(means)
        self.covariances.append(covariance)


def step_readings(steps: Steps, plant: Plant, readings: np.ndarray) -> np.ndarray:
    """Turn consecutive samples into the readings of the steps that they complete."""
    if not plant.ahead:
        return readings
    return readings[:-1] @ steps.early.T + readings[1:] @ steps.late.T


class Run:
    """One record's pass. Its whole state is the arrays of `checkpoint`."""

    _STATE = ("mean", "root", "pending", "latest", "known", "waiting", "done")

    def __init__(self, design: Design, initial: np.ndarray) -> None:
        size, sensors = design.plant.size, len(design.plant.units)
        self.design, self.output = design, Output()
        self.mean, self.root = np.zeros(size), root_of(initial[:size, :size].copy())
        self.pending, self.latest = np.empty((2, 0, sensors))  # steps in the window; last sample
        self.known, self.waiting = np.zeros(size), np.empty((0, size))  # the measured inputs' part
        self.done, self.converged = np.array(0), np.array(False)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return copies of the state."""
        state = {name: np.array(getattr(self, name)) for name in self._STATE}
        return state | {"settled": self.converged.copy()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Take up a state."""
        vars(self).update({name: np.array(checkpoint[name]) for name in self._STATE})
        self.converged = np.array(checkpoint["settled"])

    @np.errstate(all="ignore")
    def advance(self, track: Track) -> None:
        """Consume samples, adding to `output` those whose windows they complete."""
        design, length = self.design, self.design.window.length
        known, readings = design.plant.known_part(track, self.known)
        self.known, self.waiting = known[-1], np.vstack([self.waiting, known])
        if design.plant.ahead:
            if not len(self.latest):
                self._use_first_sample(readings[0])
            readings, self.latest = np.vstack([self.latest, readings]), readings[-1:]
        z = np.vstack([self.pending, step_readings(design.steps, design.plant, readings)])
        while len(z) >= length:
            count = len(z) - length + 1 if self.converged else 1
            root, windows = self.root, stacked(z[: count + length - 1], length)
            self._estimate(root, self._filter(z[:count]), windows)
            z = z[count:]
        self.pending = z

    @np.errstate(all="ignore")
    def finish(self) -> None:
        """Read the record's last samples from its last window."""
        design, size = self.design, self.design.plant.size
        for position in range(design.behind + 1, design.window.length + design.plant.ahead):
            means, covariance = _apply(design.estimator(position), *self._last)
            if position == design.window.length:
                # No reading follows the last load. It repeats the one before, and may be any size.
                loads = np.vstack([part[:, size:] for part in self.output.means])
                covariance[size:, size:] += 2 * np.diag(np.mean(loads**2, axis=0))
            self._emit(means, covariance)
        for z in self.pending:
            self._filter(z[None])

    def _use_first_sample(self, first: np.ndarray) -> None:
        """Use the part of the first sample that belongs to no step."""
        steps = self.design.steps
        used = steps.late.any(axis=1)
        whitener = np.linalg.inv(np.linalg.cholesky(steps.sensor_noise[np.ix_(used, used)]))
        self.root, gain, _ = condition(self.root, whitener @ steps.reach[used])
        self.mean = gain @ whitener @ steps.late[used] @ first

    def _filter(self, z: np.ndarray) -> np.ndarray:
        """Move the filter through steps that share their gains; return the states before them."""
        gains = self.design.filter.gains(self.root)
        states, normalized = self.design.filter.run(gains, z, self.mean)
        self._add_innovations(gains, normalized)
        if not self.converged:
            self.converged, self.root = np.array(has_converged(self.root, gains.root)), gains.root
        self.mean = states[-1]
        return states[:-1]

    def _add_innovations(self, gains: Gains, normalized: np.ndarray) -> None:
        """Keep each reading's innovation, given the past and the step's other readings."""
        steps, units = self.design.steps, self.design.plant.units
        weights = gains.whitener @ (steps.early + steps.late)
        precisions = np.sum(weights**2, axis=0)
        # A sensor that is wholly used to find the load cannot be predicted.
        precisions[precisions < 1e-8] = np.nan
        self.output.innovations.append(normalized @ weights / precisions * units)
        self.output.sds.append(np.tile(units / np.sqrt(precisions), (len(normalized), 1)))

    def _estimate(self, root: np.ndarray, states: np.ndarray, windows: np.ndarray) -> None:
        design, size = self.design, self.design.plant.size
        first, narrowed = design.window.first_state(root, states, windows)
        self._last = (first[-1:], narrowed, windows[-1:])
        for position in range(0 if self.done else design.behind):
            self._emit(*_apply(design.estimator(position), *self._last))
        means, covariance = _apply(design.estimator(design.behind), first, narrowed, windows)
        if design.state_first:
            if design.shorter is not None:
                earlier = windows[:, : len(design.shorter.by_state)]
                states, root = design.shorter.first_state(root, states, earlier)
            means[:, :size], covariance[:size, :size] = states, root.T @ root
        self._emit(means, covariance)

    def _emit(self, means: np.ndarray, covariance: np.ndarray) -> None:
        means[:, : self.design.plant.size] += self.waiting[: len(means)]
        self.waiting, self.done = self.waiting[len(means) :], self.done + len(means)
        self.output.add(means, covariance)


def _apply(estimator: Estimator, x: np.ndarray, root: np.ndarray, windows: np.ndarray) -> Estimate:
    spread = root @ estimator.by_state.T
    means = x @ estimator.by_state.T + windows @ estimator.by_readings.T
    return means, estimator.covariance + spread.T @ spread

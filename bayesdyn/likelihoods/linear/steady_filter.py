"""The exact Kalman likelihood and its gradient, from the steady-state filter alone.

The first state's covariance is the steady one P, plus a difference Δ. That difference is a random
shift of the filter's first state, which is integrated out as in de Jong's diffuse filter (1991).
With G the information that the record holds on the shift, it adds ``-log|I + Δ G| / 2`` to the log
density. This holds even where Δ is not positive, as it is not at rest. No Riccati recursion is run.
"""

from functools import cached_property

import numpy as np

from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.linear.kalman import Matrices
from bayesdyn.likelihoods.linear.gaps import GapPrecision, GapWeights
from bayesdyn.likelihoods.linear.riccati import (
    Gain,
    Gramian,
    gain_at,
    lyapunov,
    steady_gain,
    symmetric,
)
from bayesdyn.likelihoods.linear.segments import SegmentRun, Segments
from bayesdyn.likelihoods.record import LOG_ROOT_TWO_PI

# The eigenvalues of I + Δ G outside which its rounding error would show in the log density.
CONDITIONED = (1e-5, 1e8)


def of_sensors(model: Matrices, seen: np.ndarray) -> Matrices:
    """Keep some of the sensors of a model, or of each in a stack of them."""
    return model._replace(
        observation=model.observation[..., seen, :],
        direct=model.direct[..., seen, :],
        sensor_noise=model.sensor_noise[..., seen, :][..., seen],
    )


def filter_step(model: Matrices, gain: Gain, live: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the map from the `live` states and the inputs to the next ones and the innovations."""
    pushed, whitener = gain.gain, gain.whitener
    state = [gain.closed_loop[..., live], model.forcing, -pushed @ model.direct, pushed]
    unforced = np.zeros((*whitener.shape[:-1], model.forcing.shape[-1]))
    errors = [
        -whitener @ model.observation[..., live],
        unforced,
        -whitener @ model.direct,
        whitener,
    ]
    rows = [np.concatenate(state, -1)[..., live, :], np.concatenate(errors, -1)]
    kept = np.r_[np.ones(live.sum(), bool), used, np.ones(whitener.shape[-1], bool)]
    return np.ascontiguousarray(np.concatenate(rows, -2)[..., kept])


class SteadyFilter:
    """The log density, `value`, of a record from a first state's mean `x` and its `covariance`.

    `model` has one kind of step, and no axis for it. `white` flags the states that are white
    loads. Gaps need process noise. LinAlgError is raised where this form does not serve.
    """

    def __init__(
        self,
        model: Matrices,
        segments: Segments,
        x: np.ndarray,
        covariance: np.ndarray,
        white: np.ndarray,
    ) -> None:
        self.model, self.segments, count = model, segments, segments.count
        self.is_driven = bool(model.process_noise.any())
        if self.is_driven:
            self.gain, self.squares = steady_gain(model)
            self.memory = min(count, 2 ** len(self.squares))  # in samples
        else:
            self.gain, self.squares, self.memory = gain_at(model, 0 * covariance), [], count
        self.difference = difference = covariance - self.gain.covariance
        # A white load is never predicted, so the filter need not carry it.
        self.live = live = ~white | difference.any(1) | (x != 0)
        step = filter_step(model, self.gain, live, segments.used)
        self.is_shifted, self._gaps = self.is_driven or bool(difference.any()), None
        if self.is_shifted:
            ratios = 1 + self.spectrum[0]
            if not CONDITIONED[0] < ratios.min() <= ratios.max() < CONDITIONED[1]:
                raise np.linalg.LinAlgError("The first state is too far from the steady one.")
        penalty = self._filter(step, x)
        if segments.gaps:
            given = (self.gain, self.squares, model.observation, self._first_covariance)
            self._gaps = GapPrecision(segments.gaps, *given)
            self.segments = segments.filled(self._gaps.solve(self.run.by_gaps()))
            penalty = self._filter(step, x) + self._gaps.log_determinant
            penalty -= 2 * len(segments.gaps) * LOG_ROOT_TWO_PI
        innovations = self.run.innovations.ravel()
        self.squared = float(innovations @ innovations)
        logs = np.log(self.gain.whitener.diagonal()) - LOG_ROOT_TWO_PI
        self.value = count * float(logs.sum()) - (self.squared + penalty) / 2
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("The filter diverged.")

    def _filter(self, step: np.ndarray, x: np.ndarray) -> float:
        """Run from the likeliest `first` state, and return what it adds to the deviance."""
        self.run, self.first = SegmentRun(self.segments, step, x[self.live]), x.copy()
        if not self.is_shifted:
            return 0.0
        adjoint = np.zeros(len(x))
        adjoint[self.live] = self.run.adjoints(self.memory)[0]
        adjoint = self._discount @ adjoint
        shift = self.difference @ adjoint
        self.run.shift(shift[self.live], self.memory)
        self.first += shift
        return shift @ adjoint + np.log(1 + self.spectrum[0]).sum()

    @cached_property
    def _gramian(self) -> Gramian:
        seen = self.gain.whitener @ self.model.observation
        return Gramian(self.gain.closed_loop, seen.T @ seen, self.memory)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues λ of Δ G, and eigenvectors v that have ``v' G v = λ²``."""
        root = root_of(self._gramian.total)
        pushed = self.difference @ root.T
        values, axes = np.linalg.eigh(root @ pushed)
        return values, pushed @ axes

    @cached_property
    def _discount(self) -> np.ndarray:
        """The inverse of I + G Δ, solved in units that make G's diagonal 1."""
        information = self._gramian.total
        units = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
        ratios = units[:, None] / units
        return np.linalg.inv(np.eye(len(units)) + information @ self.difference / ratios) * ratios

    @cached_property
    def _first_covariance(self) -> np.ndarray:
        """That of the first state's shift, given a complete record."""
        return symmetric(self.difference @ self._discount)

    def gradient(self) -> tuple[Matrices, np.ndarray, np.ndarray]:
        """Return the gradients by the model, by the first covariance and by the first mean."""
        quadratic, by_x = self._quadratic_gradient()
        logs, by_covariance = self._determinant_gradient()
        weights = Matrices(*(a - b / 2 for a, b in zip(quadratic, logs, strict=True)))
        return weights, (np.outer(by_x, by_x) - by_covariance) / 2, by_x

    def _quadratic_gradient(self) -> tuple[Matrices, np.ndarray]:
        """Use the disturbance smoother, as in Durbin and Koopman, section 7.3.3."""
        model, live, (covariance, gain, closed_loop, whitener) = self.model, self.live, self.gain
        (channels, size), ones = model.observation.shape, model.forcing.shape[1]
        moments, opening = self.run.moments()
        states, inputs, late = np.split(moments, [live.sum(), -len(moments)], axis=1)
        drive = np.zeros((len(moments), len(self.segments.used)))
        drive[:, self.segments.used] = inputs[:, :-channels]
        # Each of these maps the innovations and the next state's adjoint.
        adjoint = np.hstack([(whitener @ model.observation).T, closed_loop[live].T])
        by_reading = np.hstack([whitener.T, -gain[live].T])
        smoothed = late @ adjoint.T @ covariance
        smoothed[:, live] += states
        transition, forcing = np.zeros((size, size)), np.zeros((size, ones))
        transition[live], forcing[live] = smoothed[channels:], drive[channels:, :ones]
        by_x = adjoint @ opening
        weights = Matrices(
            transition,
            forcing,
            symmetric(adjoint @ late @ adjoint.T - np.outer(by_x, by_x)) / 2,
            by_reading @ smoothed,
            by_reading @ drive[:, ones:],
            symmetric(by_reading @ late @ by_reading.T) / 2,
        )
        return weights, by_x

    def _determinant_gradient(self) -> tuple[Matrices, np.ndarray]:
        """Differentiate ``T log|S| + log|I + Δ G|``, and the gaps' ``log|Λ|``, in reverse.

        S is the innovation covariance.
        """
        model, (covariance, gain, closed_loop, whitener) = self.model, self.gain
        observation, precision = model.observation, whitener.T @ whitener
        out = Matrices(*map(np.zeros_like, model))
        out.sensor_noise[:] = self.segments.count * precision
        if not self.is_shifted:
            return out, np.zeros_like(covariance)
        discount, first = self._discount, self._first_covariance
        gaps = self._gaps.gradient() if self._gaps else GapWeights.none(*gain.shape)
        by_difference = symmetric(discount @ (self._gramian.total + gaps.first @ discount.T))
        by_source, by_loop = self._gramian.pullback(symmetric(first - first @ gaps.first @ first))
        by_source, by_loop = by_source + gaps.source, by_loop + gaps.closed_loop
        seen, by_cross = precision @ observation, (gaps.gain - by_loop @ observation.T) @ precision
        out.sensor_noise[:] -= symmetric(seen @ by_source @ seen.T + gain.T @ by_cross)
        out.sensor_noise[:] -= precision @ gaps.precision @ precision
        pulled = by_cross.T @ model.transition
        out.transition[:] = by_cross @ observation @ covariance
        out.observation[:] = 2 * seen @ by_source + gaps.observation
        out.observation[:] += (pulled + 2 * out.sensor_noise @ observation) @ covariance
        if self.is_driven:  # through P, which solves the Riccati equation
            by_steady = observation.T @ (pulled + out.sensor_noise @ observation) - by_difference
            by_noise = lyapunov([power.T for power in self.squares], symmetric(by_steady))
            out.process_noise[:] = by_noise
            out.sensor_noise[:] += gain.T @ by_noise @ gain
            by_loop = by_loop + 2 * by_noise @ closed_loop @ covariance
        out.transition[:] += by_loop
        out.observation[:] -= gain.T @ by_loop
        return out, by_difference

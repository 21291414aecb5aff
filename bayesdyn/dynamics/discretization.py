"""The exact discrete form of a linear model, and its adjoint.

The exponential and the noise integral come from one series over a short step, doubled up to the
full one. Van Loan's block exponential would overflow on stiff modes, and a library's scaling
would follow the user's units; the spectral radius of ``abs(A)`` does not.
"""

import math

import numpy as np

from bayesdyn.dynamics.linearization import Continuous
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.linear.kalman import Matrices
from bayesdyn.kernels.linear.series import TERMS, growth_rate, horner

BATCH_ENTRIES = 2**17  # steps are taken in batches that keep the series' terms small in memory


class _Series:
    """The exponential and the noise integral for a batch of step lengths.

    `terms` ends with the pair of results. It has all the pairs before them if `for_pullback`.
    """

    def __init__(
        self, model: Continuous, lengths: np.ndarray, radius: float, for_pullback: bool = False
    ) -> None:
        self.size = size = model.white.shape[-1]
        self.noisy = bool(model.density.any())
        halvings = max(0, math.ceil(math.log2(max(4 * radius * lengths.max(), 1.0))))
        self.short = lengths[:, None, None] / 2**halvings
        self.scaled = scaled = model.generator * self.short
        source, kept = model.density * self.short, TERMS + 1 if for_pullback else 2
        summed = source if self.noisy else np.empty((len(source), 0, 0))
        sums = [np.empty((kept, *first.shape)) for first in (scaled, summed)]
        horner(scaled, summed, *sums)
        terms = list(zip(sums[0], sums[1] if self.noisy else [source] * kept, strict=True))
        self.terms = terms if for_pullback else [terms[TERMS % 2]]
        for _ in range(halvings):
            moved, noise = self.terms[-1]
            if self.noisy:
                noise = noise + moved[:, :size, :size] @ noise @ moved[:, :size, :size].mT
            self.terms.append((moved @ moved, noise))

    def pullback(self, moved: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn weights of the two results into those of the generator and the density."""
        size, scaled = self.size, self.scaled
        for half, half_noise in reversed(self.terms[TERMS:-1]):
            moved = moved @ half.mT + half.mT @ moved
            if self.noisy:
                block = half[:, :size, :size]
                moved[:, :size, :size] += 2 * noise @ block @ half_noise
                noise = noise + block.mT @ noise @ block
        generator, density = np.zeros_like(scaled), noise
        for order, (term, term_noise) in enumerate(reversed(self.terms[:TERMS]), start=1):
            generator += moved @ term.mT / order
            moved = scaled.mT @ moved / order
            if self.noisy:
                generator[:, :size, :size] += 2 / (order + 1) * noise @ term_noise
                spread = noise @ scaled[:, :size, :size]
                noise = (spread + spread.mT) / (order + 1)
                density = density + noise
        return (generator * self.short).sum(0), (density * self.short).sum(0)


def _radius(model: Continuous) -> float:
    dynamics = np.nan_to_num(np.abs(model.dynamics), posinf=0.0)
    return growth_rate(dynamics)


def _matrices(
    model: Continuous, steps: np.ndarray, moved: np.ndarray, noise: np.ndarray, sensors: np.ndarray
) -> Matrices:
    """Add the white loads and the noise states to a batch of exponentials and noise integrals."""
    size, white = model.white.shape[-1], model.white[..., None, :]
    moved[:, np.flatnonzero(white.reshape(-1, size).any(0))] = 0.0
    transition = np.ascontiguousarray(moved[:, :size, :size] + model.jump)
    noise = noise + np.eye(size) * model.shock[..., None, :]
    if white.any():
        now, following = (white / steps[:, i, None, None] for i in (0, 1))
        noise = noise - (transition * now) @ transition.mT + np.eye(size) * following
    forcing = np.ascontiguousarray(moved[:, :size, size:])
    return Matrices(transition, forcing, noise, model.observation, model.direct, sensors)


class Discrete:
    """A `Continuous` model over a track's kinds of step.

    A white load's state is its mean over the coming step. What it does within the step beyond
    that mean is process noise, so the structure feels continuous white noise exactly.

    Attributes
    ----------
    matrices : Matrices
    initial : ndarray
        The covariance of the white and the stationary loads at the first sample.
    """

    def __init__(
        self, model: Continuous, steps: np.ndarray, first_kind: int, sensor_noise: np.ndarray
    ) -> None:
        self._model, self._steps = model, steps
        self._opening = steps[first_kind, 1]
        self._radius, self._white = _radius(model), np.flatnonzero(model.white)
        batch = max(1, BATCH_ENTRIES // model.generator.size)
        self._batches = [slice(start, start + batch) for start in range(0, len(steps), batch)]
        results = [_Series(model, steps[rows, 0], self._radius).terms[-1] for rows in self._batches]
        moved, noise = (np.concatenate(parts) for parts in zip(*results, strict=True))
        self.matrices = _matrices(model, steps, moved, noise, sensor_noise)
        self.initial = model.stationary + np.diag(model.white / self._opening)

    def pullback(self, weights: Matrices, initial: np.ndarray) -> Continuous:
        """Turn gradients by `matrices` and `initial` into one by the continuous model."""
        model, steps, transition = self._model, self._steps, self.matrices.transition
        size, noise = len(model.white), weights.process_noise
        moved = np.zeros((len(steps), *model.generator.shape))
        moved[:, :size, :size], moved[:, :size, size:] = weights.transition, weights.forcing
        white = np.diag(initial) / self._opening
        if len(self._white):
            pulled = noise @ transition / steps[:, 0, None, None]
            moved[:, :size, :size] -= 2 * pulled * model.white
            white = white - (transition * pulled).sum((0, 1))
            white += (np.diagonal(noise, axis1=1, axis2=2) / steps[:, 1:]).sum(0)
        moved[:, self._white] = 0.0
        generator, density = np.zeros_like(model.generator), np.zeros_like(model.density)
        for rows in self._batches:
            series = _Series(model, steps[rows, 0], self._radius, for_pullback=True)
            by_generator, by_density = series.pullback(moved[rows], noise[rows])
            generator += by_generator
            density += by_density
        by_noises = (weights.transition.sum(0), np.einsum("kii->i", noise))
        readout = (weights.observation, weights.direct)
        return Continuous(generator, *readout, density, white, initial, *by_noises)


def discretize(system: System, track: Track, p: np.ndarray) -> Discrete:
    """Return a system's discrete form about rest, at given parameters."""
    return Discrete(
        system.at_rest(p), track.steps, track.kinds[0], np.diag(system.white_noise(p) ** 2)
    )


def discretize_nearby(system: System, track: Track, p: np.ndarray) -> Matrices:
    """Return the matrices of an even step at nearby columns of `p`, along each one's first axis."""
    columns = p.T.copy()
    models = [system.at_rest(own) for own in columns]
    stacked = Continuous(*map(np.array, zip(*models, strict=True)))
    moved, noise = _Series(stacked, track.steps[:, 0], _radius(models[0])).terms[-1]
    variances = np.array([system.white_noise(own) for own in columns]) ** 2
    sensors = variances[:, None] * np.eye(variances.shape[1])
    return _matrices(stacked, track.steps, moved, noise, sensors)

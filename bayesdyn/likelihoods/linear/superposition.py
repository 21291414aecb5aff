"""A linear model's free run and its sensitivities, by superposition of complex modes.

With ``A = V Λ inv(V)``, a reading is a sum of one response g for each pole and input. A change dA
moves the poles by the diagonal of ``E = inv(V) dA V``, and mixes modes i and j by
``E_ij / (λ_j - λ_i)`` (Golub and Van Loan, section 7.2). So each sensitivity is a sum of the same
responses and of their slopes dg/dλ, and all of them together are one matrix product.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from bayesdyn.dynamics.linearization import Continuous
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import CUBIC, Track
from bayesdyn.kernels.linear.complex_modes import modal_responses
from bayesdyn.threads import MOST_THREADS, in_threads

# An eigenvalue's condition number. Rounding error grows as its cube, near a defective matrix.
WORST_CONDITION = 1e3
REPEATED = 1e-6  # the phase between two poles over the record, below which they count as one
BLOCK_ENTRIES = 2**18  # of the sensitivities at a time, which then stay in the cache


class Superposition:
    """The run at the first column of `p` and `x`, and its changes at the nearby others.

    LinAlgError is raised if the modes are nearly defective, as those of a rigid body are.
    """

    def __init__(self, system: System, track: Track, p: np.ndarray, x: np.ndarray) -> None:
        self.track, self._model = track, system.at_rest(p[:, 0].copy())
        poles, shapes = np.linalg.eig(self._model.dynamics)
        self._shapes = shapes.astype(complex)
        self._inverse = np.linalg.inv(self._shapes)
        if _is_defective(poles * np.ptp(track.time), self._shapes, self._inverse):
            raise np.linalg.LinAlgError("The modes are nearly defective.")
        # Of a conjugate pair, one stands for both.
        self._kept = kept = np.flatnonzero(poles.imag >= 0)
        self._poles, self._counts = poles[kept].astype(complex), 1.0 + (poles.imag[kept] > 0)
        gaps = poles - poles[:, None]
        repeated = np.abs(gaps) * np.ptp(track.time) < REPEATED
        mixing = np.where(repeated, 0.0, 1 / np.where(repeated, 1.0, gaps))
        self._into, self._out_of = mixing[:, kept], mixing[kept].T.copy()
        self._repeated = sparse.csr_array(repeated[kept])
        self._set_coefficients(system, p, x)

    def _set_coefficients(self, system: System, p: np.ndarray, x: np.ndarray) -> None:
        model, kept, size = self._model, self._kept, len(x)
        moved = (p != p[:, :1])[system.moves_readings].any(0)
        shifted = (x != x[:, :1]).any(0)
        # Columns that only shift the first state need only its decay. Some change nothing at all.
        self._general, shifts = np.flatnonzero(moved), np.flatnonzero(shifted & ~moved)
        self.columns = np.r_[0, self._general, shifts]
        changes = [self._change(system.at_rest(p[:, j].copy())) for j in self._general]
        loads = [model.generator[:size, size:], *(change[2] for change in changes)]
        self._inputs = np.flatnonzero(np.any([load.any(0) for load in loads], axis=0))
        self._has_start = bool(x.any())

        def participation(load: np.ndarray, start: np.ndarray) -> np.ndarray:
            return (
                self._inverse @ np.c_[load[:, self._inputs], start[:, None][:, : self._has_start]]
            )

        b, c = participation(loads[0], x[:, 0]), model.observation @ self._shapes
        shape = (1 + len(changes), len(c), b.shape[1], 2, len(kept))
        residues, direct = np.zeros(shape, complex), [model.direct]
        residues[0, :, :, 0] = c[:, None, kept] * b[kept].T
        into = cache(lambda row: (c * self._inverse[:, row]) @ self._into)
        for own, j, change in zip(residues[1:], self._general, changes, strict=True):
            rows, dynamics, load, observation, by_direct = change
            # E is `left @ right`, whose rank is the number of rows that changed.
            left, right = self._inverse[np.ix_(kept, rows)].T, _product(dynamics, self._shapes)
            dc = _product(observation, self._shapes)[:, kept]
            for row, weights in zip(rows, right[:, kept], strict=True):
                dc += into(row) * weights
            driven = (right[:, None] * b.T).reshape(-1, size)
            mixed, moves = (
                np.einsum("rk,rik->ik", left, product.reshape(len(rows), *b.shape[1:], len(kept)))
                for product in (driven @ self._out_of, (self._repeated @ driven.T).T)
            )
            db = participation(load, x[:, j] - x[:, 0])[kept].T - mixed
            own[:, :, 0] = dc[:, None] * b[kept].T + c[:, None, kept] * db
            own[:, :, 1] = c[:, None, kept] * moves
            direct.append(by_direct)
        self._forced = np.vstack(
            [self._real(residues), np.transpose(direct).reshape(len(direct[0].T), -1)]
        )
        starts = (self._inverse[kept] @ (x[:, shifts] - x[:, :1])).T
        self._free = self._real(starts[:, None] * c[:, kept])

    def _change(self, other: Continuous) -> tuple[np.ndarray, ...]:
        """Return the rows of A that differ and how they do, and the changes in B, H and D."""
        model, size = self._model, len(self._shapes)
        rates = other.generator[:size] - model.generator[:size]
        rows = np.flatnonzero(rates[:, :size].any(1))
        readout = (other.observation - model.observation, other.direct - model.direct)
        return rows, rates[rows, :size], rates[:, size:].copy(), *readout

    def _real(self, residues: np.ndarray) -> np.ndarray:
        """Turn (columns, sensors, ..., poles) into a matrix that multiplies responses as reals."""
        reals = np.ascontiguousarray(np.conj(residues * self._counts)).view(float)
        width = math.prod(reals.shape[2:])
        return reals.swapaxes(0, 1).reshape(math.prod(reals.shape[:2]), width).T

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some rows, and their (samples, sensors, `columns`): the run, and its changes."""
        track, sensors, poles = self.track, len(self._model.observation), self._poles
        ones, lengths = len(self._model.generator) - len(self._shapes), track.steps[:, 0].copy()
        tables = (np.exp(np.outer(lengths, poles)), lengths, _hold_weights(lengths, poles))
        inputs = np.zeros((len(track), len(self._inputs) + self._has_start, CUBIC))
        for i, column in enumerate(self._inputs):
            known = track.drive[:, 1 + column : min(ones, CUBIC * (column // CUBIC + 1)) + 1]
            inputs[:, i, : known.shape[1]] = known
        width = max(sensors * len(self.columns), len(self._forced))
        count = max(64, BLOCK_ENTRIES // width)
        batch = min(len(track), MOST_THREADS * count)
        responses = np.zeros((batch + 1, inputs.shape[1], 2, len(poles)), complex)
        responses[0, len(self._inputs) :, 0] = 1.0
        for start in range(0, len(track), batch):
            after = slice(start + 1, start + batch + 1)
            modal_responses(*tables, track.kinds[after], inputs[after], responses)
            drive = track.drive[start : start + batch, ones:]
            reals, firsts = responses[: len(drive)].view(float), range(0, len(drive), count)
            jobs = [(reals[i : i + count], drive[i : i + count]) for i in firsts]
            for first, block in zip(firsts, in_threads(self._summed, jobs), strict=True):
                yield slice(start + first, start + first + len(block)), block
            responses[0] = responses[-1]

    def _summed(self, job: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        responses, drive = job
        parts = [np.hstack([responses.reshape(len(drive), -1), drive]) @ self._forced]
        if self._free.size:
            parts.append(responses[:, -1, 0] @ self._free)
        shaped = [part.reshape(len(drive), len(self._model.observation), -1) for part in parts]
        return np.concatenate(shaped, axis=2) if len(shaped) > 1 else shaped[0]


def _product(mostly_zero: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    used = mostly_zero.any(0)
    return mostly_zero[:, used] @ matrix[used]


def _is_defective(phases: np.ndarray, shapes: np.ndarray, inverse: np.ndarray) -> bool:
    """Tell whether some modes are nearly parallel. `phases` are the poles times the duration."""
    conditions = np.abs(inverse * shapes.T).sum(1)
    # Those are free of the states' units, and so blind to a rigid body or a one-way coupling.
    is_rigid, is_singular = np.sum(np.abs(phases) < 0.1) > 1, np.abs(inverse).max() > 1e10
    return bool(is_rigid or is_singular or not conditions.max() < WORST_CONDITION)


def _hold_weights(lengths: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return what each derivative of an input adds to g over a step, and then to dg/dλ.

    They are ``h^k φ_k(λ h)``, with ``φ_k(z) = Σ z^n / (n + k)!`` and ``φ_k' = φ_k - k φ_(k+1)``.
    """
    z = np.outer(lengths, poles)
    is_small, orders = np.abs(z) < 2, np.arange(1, CUBIC + 2)
    small, large = np.where(is_small, z, 0.0), np.where(is_small, 2.0, z)
    # The recurrence is stable downwards for a small z, and upwards for a large one.
    downwards, upwards = [np.zeros_like(z)], [np.exp(large)]
    for k in range(28, 0, -1):
        downwards.append(1 / math.factorial(k) + small * downwards[-1])
    for k in orders:
        upwards.append((upwards[-1] - 1 / math.factorial(k - 1)) / large)
    phi = np.where(is_small, downwards[: -len(orders) - 1 : -1], upwards[1:]).swapaxes(0, 1)
    h, k = lengths[:, None, None], orders[:-1, None]
    return np.stack(
        [h**k * phi[:, :-1], h ** (k + 1) * (phi[:, :-1] - k * phi[:, 1:])], axis=1
    ).copy()

"""A linear model's free run and its sensitivities, by superposition of complex modes.

With ``A = V Λ inv(V)``, a reading is a sum of one response g for each pole and input. A change dA
moves the poles by the diagonal of ``E = inv(V) dA V``, and mixes modes i and j by
``E_ij / (λ_j - λ_i)`` (Golub and Van Loan, section 7.2). So each sensitivity is a sum of the same
responses and of their slopes dg/dλ, and all of them together are one matrix product.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from bayesdyn.dynamics.linearization import Continuous
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import CUBIC, Track
from bayesdyn.kernels.linear.complex_modes import modal_responses
from bayesdyn.threads import MOST_THREADS, in_threads

# An eigenvalue's condition number. Rounding error grows as its cube, near a defective matrix.
WORST_CONDITION = 1e3
REPEATED = 1e-6  # the phase between two poles over the record, below which they count as one
BLOCK_ENTRIES = 2**18  # of the sensitivities at a time, which then stay in the cache
_PHI = 1 / special.factorial(np.add.outer(range(24), range(1, CUBIC + 2)))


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
        self._into, self._out_of = mixing[:, kept], np.vstack([mixing[kept], repeated[kept]]).T
        self._set_coefficients(system, p, x)

    def _set_coefficients(self, system: System, p: np.ndarray, x: np.ndarray) -> None:
        model, kept, size = self._model, self._kept, len(x)
        # Columns that only shift the first state need only its decay. Some change nothing at all.
        general, shifts = system.moving_columns(p, x)
        self.columns = np.r_[0, general, shifts]
        changes = [self._change(system.at_rest(p[:, j].copy())) for j in general]
        blank = [self._change(model)]
        rows, dynamics, loads, observations, directs = zip(*blank, *changes, strict=True)
        loads = np.array([model.generator[:size, size:], *loads[1:]])
        self._inputs, self._has_start = np.flatnonzero(loads.any((0, 1))), bool(x.any())
        starts = x[:, self.columns] - x[:, :1] * (self.columns > 0)
        loads = loads[..., self._inputs].mT
        if self._has_start:
            loads = np.concatenate([loads, starts.T[: len(loads), None]], axis=1)
        # Column 0 of these holds the modes' participation and shapes, and the others their changes.
        b = _product(loads, self._inverse.T)
        c = _product(np.array([model.observation, *observations[1:]]), self._shapes)
        dc, db, moves = self._couplings(rows, np.concatenate(dynamics), b[0], c[0])
        b, c = b[:, None, :, kept], c[:, :, None, kept]
        residues = (c + dc[:, :, None]) * b[0]
        residues[1:] += c[0] * (b - db[:, None])[1:]
        residues = np.stack([residues, c[0] * moves[:, None]], axis=3)
        direct = np.transpose([model.direct, *directs[1:]]).reshape(model.direct.shape[1], -1)
        self._forced = np.vstack([self._real(residues), direct])
        shifts = starts.T[len(loads) :] @ self._inverse[kept].T
        self._free = self._real(shifts[:, None] * c[0, :, 0])

    def _change(self, other: Continuous) -> tuple[np.ndarray, ...]:
        """Return the rows of A that differ and how they do, and the changes in B, H and D."""
        model, size = self._model, len(self._shapes)
        rows = np.flatnonzero((other.dynamics != model.dynamics).any(1))
        load = other.generator[:size, size:] - model.generator[:size, size:]
        readout = (other.observation - model.observation, other.direct - model.direct)
        return rows, other.dynamics[rows] - model.dynamics[rows], load, *readout

    def _couplings(
        self, rows: Sequence[np.ndarray], dynamics: np.ndarray, b: np.ndarray, c: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return what each column's E adds to the shapes, takes from the participation, and moves.

        E is a sum of outer products, one for each of the `rows` of A that changed, by `dynamics`.
        """
        owners = np.repeat(np.eye(len(rows)), [len(own) for own in rows], axis=1)
        distinct, which = np.unique(np.concatenate(rows), return_inverse=True)
        left, right = self._inverse.T[distinct], _product(dynamics, self._shapes)
        into = _product(left[:, None] * c, self._into)[which] * right[:, None, self._kept]
        out_of = np.split(_product(right[:, None] * b, self._out_of), 2, axis=2)
        terms = (into, *(own * left[which][:, None, self._kept] for own in out_of))
        return tuple(np.tensordot(owners, term, 1) for term in terms)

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
        for i, column in enumerate(map(int, self._inputs)):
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


def _product(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``stack @ matrix`` as one product, which skips the rows of zeros."""
    rows = stack.reshape(-1, len(matrix))
    used, product = rows.any(1), np.zeros((len(rows), matrix.shape[1]), complex)
    product[used] = rows[used] @ matrix
    return product.reshape(*stack.shape[:-1], matrix.shape[1])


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
    # The series serves a small z, and the recurrence is stable for a large one.
    series, recurred = small[..., None] ** np.arange(len(_PHI)) @ _PHI, [np.exp(large)]
    for order in range(len(orders)):
        recurred.append((recurred[-1] - 1 / math.factorial(order)) / large)
    phi = np.where(is_small[:, None], series.mT, np.stack(recurred[1:], axis=1))
    h, k = lengths[:, None, None], orders[:-1, None]
    return np.stack(
        [h**k * phi[:, :-1], h ** (k + 1) * (phi[:, :-1] - k * phi[:, 1:])], axis=1
    ).copy()

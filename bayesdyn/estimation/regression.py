"""A fit as linear least squares, to ask what else would explain its innovations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.jackknife import least_squares_terms
from bayesdyn.estimation.noise_order import HIGHEST_ORDER, unpredictable_share
from bayesdyn.estimation.optimiser import local_map, map_by_windows
from bayesdyn.estimation.whiteness import FEWEST_SAMPLES
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import RecordLikelihood, WrappedLikelihood
from bayesdyn.likelihoods.scores import Scored, innovations_score
from bayesdyn.structure.model import Model

# A gain in log density, and a number of steps: enough to compare fits that differ by far more.
TOLERANCE, ITERATIONS = 0.5, 15
FAR = 8.0  # in prior sd, beyond which a bounded prior's transform loses its digits


@dataclass(frozen=True, eq=False)
class Rescaled(WrappedLikelihood):
    """Each sensor's sds scaled to its innovations, so that a faulty one cannot steer the rest."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations, with the sds that suit them best."""
        return _rescaled(*self.inner.many_innovations(p, x))

    def nearby_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same from the inner likelihood's nearby innovations."""
        return _rescaled(*self.inner.nearby_innovations(p, x))

    def rough_score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Score the rough innovations, which serve refits that need not end on the optimum."""
        innovations, sds = self.without_gaps(_rescaled(*self.inner.rough_innovations(p, x)))
        return innovations_score(innovations, sds, increment, heavy)


@np.errstate(all="ignore")
def _rescaled(innovations: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = sds > 0
    normalized = np.where(seen, innovations / sds, 0.0)
    squares = np.einsum("cki,cki->ci", normalized, normalized)
    sizes = np.sqrt(squares / np.einsum("cki->ci", seen, dtype=float))[:, None]
    return innovations, sds * np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


@dataclass(frozen=True, eq=False)
class RescaledProblem(ModelProblem):
    """A problem whose noise levels follow its innovations, even if they were stated."""

    def _part(self, track: Track, initial: np.ndarray) -> RecordLikelihood:
        return Rescaled(track, super()._part(track, initial))


@dataclass(frozen=True, eq=False)
class Regression:
    """The normalised innovations at a `point`, and all that the parameters could do to them.

    Arrays hold one record after another, (samples, sensors), with zeros at the gaps.
    """

    problem: ModelProblem
    point: np.ndarray

    @classmethod
    def started(cls, problem: ModelProblem, standard: np.ndarray) -> "Regression":
        """Start from an estimate, unless the model diverges there, as it may at a lost filter's."""
        point = np.r_[standard, np.zeros(problem.likelihood.size - len(standard))]
        if np.isfinite(problem.likelihood.value(point)):
            return cls(problem, point)
        if not np.isfinite((found := map_by_windows(problem, 0 * point)).log_density):
            raise DivergenceError(
                "The model diverges both at this fit's estimate and from the priors' medians. "
                "Check the priors' signs and units, and fit it again with bd.Laplace()."
            )
        return cls(problem, found.standard)

    @classmethod
    def rescaled(cls, problem: ModelProblem, standard: np.ndarray) -> "Regression":
        """Refit a problem from a point, with each sensor weighted by its own innovations."""
        return cls.started(RescaledProblem(**problem.__getstate__()), standard).refitted()

    def refitted(self, readings: np.ndarray | None = None, afresh: bool = False) -> "Regression":
        """Maximise, on other readings if given; from here, or `afresh` from the priors' medians."""
        problem = self.problem if readings is None else self._with(readings)
        start = map_by_windows(problem, 0 * self.point).standard if afresh else self.point.copy()
        if not problem.has_process_noise and isinstance(problem, RescaledProblem):
            start[problem.unknowns.structural : len(problem.unknowns)] = 0.0  # which do nothing
        return Regression(problem, local_map(problem, start, TOLERANCE, ITERATIONS).standard)

    def carried(self, model: Model, values: Mapping[str, float]) -> "Regression":
        """Return the same readings under a changed model, at this point but for some `values`."""
        old = self.problem
        problem = make_problem(model, self.problem.data.records, self.problem.data.initial)
        data = problem.data.changed(band=old.data.band, aligned=old.data.aligned)
        if model.inputs.keys() == old.model.inputs.keys():
            data = data.changed(old.data.tracks)
        problem = type(old)(
            problem.model, problem.unknowns, data, max(old.substeps, problem.substeps)
        )
        known = dict(zip(old.unknowns.names, old.unknowns.values(self.point), strict=True)) | dict(
            values
        )
        point = np.zeros(problem.likelihood.size)
        for i, (name, prior) in enumerate(problem.unknowns.priors.items()):
            point[i] = np.clip(prior.standard(known[name]), -FAR, FAR) if name in known else 0.0
        for matrix, x in zip(
            problem.likelihood.initial_maps, old.likelihood.starts(self.point), strict=True
        ):
            by_name = dict(zip(old.system.states, x, strict=True))
            state = np.array([by_name.get(name, 0.0) for name in problem.system.states])
            point += np.linalg.lstsq(matrix, state)[0] if state.any() else 0.0
        return Regression(problem, point)

    def _with(self, readings: np.ndarray) -> ModelProblem:
        pairs = zip(
            self.problem.data.tracks, self.by_record(np.ascontiguousarray(readings)), strict=True
        )
        return self.problem.with_data(tracks=[replace(t, readings=rows) for t, rows in pairs])

    def by_record(self, array: np.ndarray) -> Sequence[np.ndarray]:
        """Split an array's rows."""
        return np.split(array, np.cumsum([len(track) for track in self.problem.data.tracks])[:-1])

    @cached_property
    def readings(self) -> np.ndarray:
        """The readings, with NaN at the gaps."""
        return self.problem.data.readings

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The innovations in their own units, and their sds."""
        innovations, sds = zip(*self.problem.likelihood.innovations(self.point), strict=True)
        return np.vstack(innovations), np.vstack(sds)

    @cached_property
    def weights(self) -> np.ndarray:
        """One over each innovation's sd."""
        sds = self.moments[1]
        return np.divide(1.0, sds, out=np.zeros_like(sds), where=sds > 0)

    @cached_property
    def innovations(self) -> np.ndarray:
        """The normalised innovations."""
        return self.normalized(self.moments[0])

    def normalized(self, innovations: np.ndarray) -> np.ndarray:
        """Weight other innovations as these are."""
        return (
            np.where((self.weights > 0) & ~np.isnan(innovations), innovations, 0.0) * self.weights
        )

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of each sensor's innovations."""
        return np.count_nonzero(self.weights, axis=0)

    @cached_property
    def powers(self) -> np.ndarray:
        """The mean square of each sensor's innovations, in its own units."""
        squares = np.sum(self.moments[0] ** 2, axis=0, where=self.weights > 0)
        return np.maximum(squares / self.counts.clip(1), 1e-300)

    @cached_property
    def excess(self) -> float:
        """The log density that would be gained if every sensor's innovations were white."""
        if not np.isfinite(self._squares).all():
            return np.inf
        series = (e[w > 0] for e, w in zip(self.innovations.T, self.weights.T, strict=True))
        usable = (s for s in series if len(s) >= FEWEST_SAMPLES and s.any())
        return -sum(len(s) / 2 * np.log(unpredictable_share(s, HIGHEST_ORDER)) for s in usable)

    @cached_property
    def predictions(self) -> np.ndarray:
        """The readings less their innovations."""
        return self.readings - self.moments[0]

    @property
    def is_free_run(self) -> bool:
        """Whether an innovation is simply its reading less a response that no reading affects."""
        problem = self.problem
        return not (problem.has_process_noise or problem.data.band or problem.heavy_tailed.any())

    def under(self, readings: np.ndarray) -> np.ndarray:
        """Return the innovations that other readings would have, with these weights."""
        if self.is_free_run:
            return self.normalized(readings - self.predictions)
        return self.normalized(Regression(self._with(readings), self.point).moments[0])

    @cached_property
    def _basis(self) -> tuple[Any, np.ndarray]:
        """The flat rows that have a Jacobian, and theirs of an orthonormal basis of it.

        The basis is that of the Jacobian stacked on the prior's.
        """
        likelihood, size, blocks = self.problem.likelihood, len(self.point), []
        for index in range(len(likelihood.parts)):
            terms = least_squares_terms(likelihood, index, self.point, self.problem.heavy_tailed)
            blocks.append(block := np.zeros((terms.innovations.size, size)))
            block[:, terms.variables] = terms.jacobian.reshape(len(block), -1)
        jacobian = np.nan_to_num(np.vstack(blocks), copy=False, posinf=0.0, neginf=0.0)
        filled = jacobian.any(axis=1)
        rows = slice(None) if filled.all() else np.flatnonzero(filled)
        stacked = np.vstack([jacobian[rows], np.eye(size)])
        basis = linalg.qr(stacked, overwrite_a=True, mode="economic", check_finite=False)[0]
        return rows, basis[: len(stacked) - size]

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """Take from columns, (samples, sensors, ...), what the parameters could do as well."""
        (rows, basis), flat = self._basis, columns.reshape(self.innovations.size, -1).copy()
        flat[rows] -= basis @ (basis.T @ flat[rows])
        return flat.reshape(columns.shape)

    def regress(self, columns: np.ndarray, target: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Fit columns, (samples, sensors, k), to the innovations; return them and what is left."""
        left = self.innovations.flatten()
        if target is not None:
            left += self.unexplained(target - self.innovations).ravel()
        (rows, basis), flat = self._basis, columns.reshape(left.size, -1)
        # In the basis's own coordinates, since the unexplained columns would be slow to form.
        explained = basis.T @ flat[rows]
        gram = flat.T @ flat - explained.T @ explained
        moments = left @ flat - (left[rows] @ basis) @ explained
        coefficients = _solved(gram, moments)
        left -= flat @ coefficients
        left[rows] += basis @ (explained @ coefficients)
        return coefficients, left.reshape(self.innovations.shape)

    def regress_each(
        self, candidates: np.ndarray, beside: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do `regress` on each of (candidates, samples, sensors), with one column `beside` it.

        Returns each candidate's coefficient, and the `gain` of what it leaves.
        """
        (rows, basis), count = self._basis, len(candidates)
        given, other = candidates.reshape(count, -1), self.unexplained(beside).ravel()
        own, target = given.copy(), self.innovations.ravel()
        own[:, rows] -= given[:, rows] @ basis @ basis.T
        grams = np.empty((count, 2, 2))
        grams[:, 0, 0], grams[:, 1, 1] = np.einsum("ij,ij->i", given, own), beside.ravel() @ other
        grams[:, 0, 1] = grams[:, 1, 0] = given @ other
        moments = np.column_stack([own @ target, np.full(count, other @ target)])
        first, second = np.transpose([*map(_solved, grams, moments)])
        own *= -first[:, None]
        own += target - np.outer(second, other)
        return first, np.array([self.gain(left) for left in own.reshape(candidates.shape)])

    def gain(self, innovations: np.ndarray) -> float:
        """Return the log density by which other innovations beat these, each at its own size."""
        ratios = self._squares / _squares(innovations)
        return float(np.nan_to_num(self.counts @ np.log(ratios) / 2, nan=-np.inf))

    @cached_property
    def _squares(self) -> np.ndarray:
        return _squares(self.innovations)

    def gain_of(self, other: "Regression") -> float:
        """Return the same for a refit."""
        return float(
            np.nan_to_num(self.counts @ np.log(self.powers / other.powers) / 2, nan=-np.inf)
        )


def _squares(innovations: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->i", innovations, innovations) + 1e-300


def _solved(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Solve normal equations, leaving out what rounding error hides, whatever the units."""
    sizes = np.sqrt(np.diag(gram).clip(1e-300))
    return np.linalg.lstsq(gram / np.outer(sizes, sizes), moments / sizes, 1e-9)[0] / sizes

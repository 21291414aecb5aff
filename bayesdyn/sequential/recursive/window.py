"""One window's likelihood as a function of the unknowns, and its optimum under a belief."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.estimation.scoring import Part, maximize, scale_step
from bayesdyn.estimation.whiteness import is_white, normalized_innovations
from bayesdyn.likelihoods.record import log_density
from bayesdyn.likelihoods.scores import Score, fisher_score
from bayesdyn.likelihoods.windows import Run, WindowFilter

INCREMENT = 1e-6  # in prior sd
TOLERANCE = 0.02  # in log density: a fifth of an sd
NEARLY_QUADRATIC = (
    0.3  # the RMS error in log density, at posterior draws, of a Gaussian that serves
)
DRAWS = 3  # pairs of them


@dataclass(frozen=True, eq=False)
class Window:
    """Some samples, and the belief before them.

    Where a step has no length the state begins afresh, with the next of the `spreads`.
    """

    filter: WindowFilter
    track: Track
    prior: JointBelief
    spreads: np.ndarray

    @cached_property
    def stretches(self) -> list[Track]:
        """The track, cut at each fresh start."""
        cuts = sorted({0, *np.flatnonzero(self.track.drive[:, 0] == 0).tolist(), len(self.track)})
        return [self.track.rows(start, stop) for start, stop in pairwise(cuts)]

    def starts(self) -> Iterator[JointBelief]:
        """Yield the belief before each stretch."""
        spreads = iter(self.spreads)
        for stretch in self.stretches:
            yield self.prior if stretch.drive[0, 0] else self.prior.afresh(next(spreads))

    def run(self, columns: np.ndarray) -> Run:
        """Filter at some columns of standard unknowns."""
        p = self.filter.problem.unknowns.values(columns)
        runs = [
            self.filter.run(stretch, p, start.states_at(columns), start.spread)
            for stretch, start in zip(self.stretches, self.starts(), strict=True)
        ]
        if len(runs) == 1:
            return runs[0]
        errors, sds = (np.concatenate([run[i] for run in runs], axis=1) for i in (0, 1))
        return runs[-1]._replace(errors=errors, sds=sds)

    def value(self, point: np.ndarray) -> tuple[float, Run]:
        """Return the log-likelihood at a point, and the run there."""
        run = self.run(point[:, None])
        value = log_density([(run.errors[0], run.sds[0])])
        return (value if math.isfinite(value) else -math.inf), run

    def expanded(self, point: np.ndarray) -> "Expansion":
        """Expand the log-likelihood about a point."""
        columns = point[:, None] + INCREMENT * np.eye(len(point), len(point) + 1, 1)
        return Expansion(self, point, self.run(columns))

    def head(self, rows: int) -> "Window":
        """Keep the first rows."""
        return Window(self.filter, self.track.rows(0, rows), self.prior, self.spreads)

    def maximized(
        self, start: "np.ndarray | Expansion", covariance: np.ndarray, tolerance: float = TOLERANCE
    ) -> "Expansion":
        """Expand about the optimum nearest a start, under the prior's mean and a `covariance`."""
        mean, root = self.prior.mean, np.linalg.cholesky(covariance)
        seen, last = np.isfinite(self.track.readings), list[Expansion]()
        if isinstance(start, Expansion):
            last, start = [start], start.point

        def expanded(point: np.ndarray) -> Expansion:
            if not (last and np.allclose(last[0].point, point, 0.0, 1e-4 * INCREMENT)):
                last[:] = [self.expanded(point)]
            return last[0]

        def innovations_of(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = mean + root @ whitened[:, 0]
            if whitened.shape[1] == 1:
                return self.run(point[:, None]).at(seen)
            # A difference in posterior sd would be lost to rounding, so it is taken in prior sd.
            moves = (root @ (whitened - whitened[:, :1])).T / INCREMENT
            moves = np.column_stack([1 - moves.sum(1), moves])
            errors, sds = expanded(point).run.at(seen)
            return moves @ errors, moves @ sds

        unknowns = self.filter.problem.unknowns
        heavy = self.filter.problem.heavy_readings(self.track.readings)
        best = maximize(
            [Part(innovations_of, np.arange(len(mean)), heavy)],
            np.linalg.solve(root, start - mean),
            slice(unknowns.structural, None),
            tolerance,
            40,
            1e-3,
        )
        return expanded(mean + root @ best.standard)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A window's log-likelihood to second order about a `point`, from a `run` that perturbs it."""

    window: Window
    point: np.ndarray
    run: Run

    @cached_property
    def seen(self) -> np.ndarray:
        """Which readings have a density."""
        return self.run.seen

    @cached_property
    def value(self) -> float:
        """The log-likelihood; minus infinity if any run diverged."""
        if not np.isfinite(self.run.at(self.seen)[0].sum()):
            return -math.inf
        return log_density([(self.run.errors[0], self.run.sds[0])])

    @cached_property
    def score(self) -> Score:
        """The gradient and the Fisher information."""
        heavy = self.window.filter.problem.heavy_readings(np.where(self.seen, 0.0, np.nan))
        return fisher_score(*self.run.at(self.seen), INCREMENT, heavy)

    @cached_property
    def normalized(self) -> np.ndarray:
        """The innovations in their sd, (samples, sensors); 0 at a gap."""
        return self.run.normalized

    def sensitivities(self, count: int) -> np.ndarray:
        """Return the first unknowns' effect on the predictions in sd, (count, samples, sensors)."""
        changes = (self.run.errors[0] - self.run.errors[1 : count + 1]) / INCREMENT
        return np.where(self.seen, changes / np.where(self.seen, self.run.sds[0], 1), 0.0)

    @cached_property
    def is_sound(self) -> bool:
        """Whether the innovations are white, and no larger than they should be."""
        series = normalized_innovations([(self.run.errors[0], self.run.sds[0])])
        return all(is_white(s, len(series)) and s @ s <= 1.5 * len(s) + 10 for s in series)

    def gradient_at(self, point: np.ndarray) -> np.ndarray:
        """Return the expansion's gradient elsewhere."""
        return self.score.gradient - self.score.information @ (point - self.point)

    def gain(self, point: np.ndarray) -> float:
        """Return how far the expansion lies above its own value elsewhere."""
        return float((point - self.point) @ (self.score.gradient + self.gradient_at(point)) / 2)

    def posterior(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the mean, the covariance and the log evidence, under a prior `covariance`."""
        root, mean = np.linalg.cholesky(covariance), self.window.prior.mean
        inner = np.eye(len(mean)) + root.T @ self.score.information @ root
        half = np.linalg.solve(np.linalg.cholesky(inner), root.T)
        step = half.T @ (pull := half @ self.gradient_at(mean))
        evidence = self.value + self.gain(mean) + (pull @ pull - np.linalg.slogdet(inner)[1]) / 2
        return mean + step, half.T @ half, float(evidence)

    def log_posterior(self, covariance: np.ndarray) -> float:
        """Return the log density at the point, under a prior `covariance`."""
        offset = self.point - self.window.prior.mean
        return self.value - 0.5 * float(offset @ np.linalg.solve(covariance, offset))

    def reaches(self, point: np.ndarray) -> Run | None:
        """Return the run at a point, if the expansion still holds there."""
        scales = slice(self.window.filter.problem.unknowns.structural, None)
        step = (point - self.point)[scales]
        curved = (scale_step(step, self.score.sd_sensitivity[scales]) - step) ** 2
        if curved @ np.diag(self.score.information)[scales] > 0.1:
            return None
        value, run = self.window.value(point)
        hoped = self.gain(point)
        return run if abs(value - self.value - hoped) < 0.1 + 0.05 * min(abs(hoped), 20) else None

    def is_quadratic(self, covariance: np.ndarray) -> bool:
        """Tell whether the expansion holds over a posterior of the structure's parameters."""
        count = self.window.filter.problem.unknowns.structural
        offsets = np.zeros((DRAWS, len(self.point)))
        noise = np.random.default_rng(0).standard_normal((DRAWS, count))
        offsets[:, :count] = noise @ np.linalg.cholesky(covariance[:count, :count]).T
        points = self.point + np.vstack([offsets, -offsets])
        errors = [self.window.value(point)[0] - self.value - self.gain(point) for point in points]
        return bool(np.sqrt(np.mean(np.square(errors))) < NEARLY_QUADRATIC)

    def carried(self, mean: np.ndarray, covariance: np.ndarray, at_mean: Run | None) -> JointBelief:
        """Return the belief at the window's end. The run `at_mean`, if any, gives its state."""
        slopes = (self.run.ends[:, 1:] - self.run.ends[:, :1]) / INCREMENT
        if at_mean is not None:
            return JointBelief(mean, covariance, at_mean.ends[:, 0], slopes, at_mean.covariance)
        state = self.run.ends[:, 0] + slopes @ (mean - self.point)
        return JointBelief(mean, covariance, state, slopes, self.run.covariance)

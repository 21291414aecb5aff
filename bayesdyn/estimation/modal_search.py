"""Search for every set of parameters that explains some measured modes.

A few frequencies can always be fitted exactly, so the joint MAP estimate would put the model's
errors at zero. They are integrated out instead, on a grid, with the model linearised.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesdyn.errors import BayesdynError, DivergenceError
from bayesdyn.estimation.scoring import Optimum, maximize
from bayesdyn.likelihoods.modal.likelihood import ERROR_NAMES, ModalLikelihood
from bayesdyn.likelihoods.modal.measured import Errors
from bayesdyn.likelihoods.modal.problem import ModalProblem, make_modal_problem
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import log_densities
from bayesdyn.likelihoods.scores import fisher_score
from bayesdyn.progress import Progress

MOST_STARTS = 64  # frequencies alone may have a solution for each order of the storeys
PATIENCE = 4  # starts in a row that find nothing new; four times as many with no shapes
RIVAL_ODDS = math.log(100)  # a solution matters unless it is this much less probable
LOOSE = Errors(*np.array([[0.1], [0.2], [1.0]]))  # under which modes pair by shape, and smoothly
NODES = 7  # for each error, over the range that holds its posterior
SUBSPACE_SDS = 0.3  # how far a subspace may move the residuals from the whole model's
WITHIN = 2.0  # times the stated variances: a model's error is then less than the measurement's
QUANTILE = special.ndtr(1.96)


@dataclass(frozen=True, eq=False)
class Solution:
    """A mixture of Gaussians about one optimum, with a component for each value of the errors.

    `centre` is the optimum at the most probable errors. The `weights` sum to one.
    """

    centre: Optimum
    errors: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    log_evidence: float

    @property
    def point(self) -> np.ndarray:
        """The optimum and the most probable errors, as one standard vector."""
        return np.r_[self.centre.standard, self.errors]

    def optimum(self) -> Optimum:
        """Return the Gaussian that has the mixture's correlations and central 95 % intervals."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        covariance = np.tensordot(self.weights, self.covariances, 1)
        covariance += offsets.T @ (self.weights[:, None] * offsets)
        sds = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
        whole = np.sqrt(np.diag(covariance))
        mean[: len(self.centre.standard)] = self.centre.standard
        low, high = np.zeros(len(mean)), 10 * whole
        for _ in range(30):
            reach = (low + high) / 2
            inside = np.subtract(
                *(special.ndtr((mean + s * reach - self.means) / sds) for s in (1, -1))
            )
            short = self.weights @ inside < 2 * QUANTILE - 1
            low, high = np.where(short, reach, low), np.where(short, high, reach)
        factors = reach / 1.96 / whole
        precision = np.linalg.inv(covariance * np.outer(factors, factors))
        log_density = self.log_evidence + 0.5 * np.linalg.slogdet(precision)[1]
        return Optimum(mean, log_density, precision, self.centre.converged)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws, (count, size)."""
        picked = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.means.shape[1]))
        for node in np.unique(picked):
            noise[picked == node] = (
                noise[picked == node] @ np.linalg.cholesky(self.covariances[node]).T
            )
        return self.means[picked] + noise


def find_solutions(
    problem: ModalProblem, starts: int | None, seed: int | None, progress: Progress
) -> tuple[ModalProblem, list[Solution], list[str]]:
    """Return the problem with its anchors, the solutions, most probable first, and a log."""
    rng, count = np.random.default_rng(seed), problem.unknowns.structural
    errors = np.zeros(len(problem.unknowns) - count)
    idle = 0
    seen = list[Optimum]()
    found = list[Solution]()
    patience = PATIENCE * (1 if problem.data.sensors else 4)
    for number in progress.over(range(starts or MOST_STARTS), "searching for the MAP estimate"):
        likelihood, start = problem.likelihood, rng.standard_normal(count) * bool(number)
        if not number % 2:  # wide errors smooth the surface, but can merge two solutions
            start = _at_errors(likelihood, start, LOOSE, 0.3).standard
        optimum = _at_errors(likelihood, start, _in_units(likelihood, errors), 0.1)
        idle += 1
        if math.isfinite(optimum.log_density) and not any(
            _adds_nothing(likelihood, errors, optimum, other) for other in seen
        ):
            seen.append(optimum)
            if not number and problem.is_large:
                problem = _anchored(problem, [optimum.standard])
            new = _integrated(problem.likelihood, optimum.standard, errors)
            same = [other for other in found if _are_one(problem.likelihood, new, other)]
            if all(new.log_evidence > other.log_evidence + 1 for other in same):
                found = [other for other in found if other not in same]
                found = sorted([*found, new], key=lambda solution: -solution.log_evidence)
                idle *= new.log_evidence < found[0].log_evidence - RIVAL_ODDS
            errors = found[0].errors if problem.data.sensors else np.minimum(found[0].errors, 0.0)
        if starts is None and found and idle >= patience * min(len(_likely(found)), 2):
            break
    if not found:
        raise DivergenceError(
            "The model has no modes at any start. Check the signs of its stiffnesses and masses."
        )
    log = [f"The optimiser searched for the MAP estimate from {number + 1} starts."]
    found = _likely(found)
    if problem.is_large:
        problem, found = _verified(problem, found, rng, log)
    return problem, found, log


def first_point(likelihood: ModalLikelihood) -> np.ndarray:
    """Return the solution that is reached from the priors' medians, with the errors negligible."""
    count, errors = likelihood.unknowns.structural, np.zeros(len(likelihood.unknowns.scales))
    start = _at_errors(likelihood, np.zeros(count), LOOSE, 0.3).standard
    return np.r_[_integrated(likelihood, start, errors).centre.standard, errors - 6]


def is_within_stated(likelihood: ModalLikelihood) -> bool:
    """Tell whether the model, trusted, comes about as close to one test as its stated sds."""
    point = np.zeros(likelihood.unknowns.structural)
    errors = np.zeros(len(likelihood.unknowns.scales))
    for sizes in (LOOSE, _in_units(likelihood, errors), _in_units(likelihood, errors - 6)):
        point = _at_errors(likelihood, point, sizes, 0.5).standard
    residuals = likelihood.many_innovations(np.r_[point, errors - 6][:, None])[0]
    return bool(np.mean(residuals**2 / likelihood.parts[0].stated) < WITHIN)


def _likely(found: list[Solution]) -> list[Solution]:
    return [s for s in found if s.log_evidence > found[0].log_evidence - RIVAL_ODDS]


def _in_units(likelihood: ModalLikelihood, errors: np.ndarray) -> Errors:
    point = np.r_[np.zeros(likelihood.unknowns.structural), errors]
    return likelihood.errors(likelihood.unknowns.values(point[:, None]))


def _paired(likelihood: ModalLikelihood, columns: np.ndarray, errors: Errors) -> tuple:
    """Return `ModalLikelihood.sensitivities`, for the structure's parameters at given errors."""
    found = likelihood.solver.linearized(_values(likelihood, columns))
    first = type(found)(*(array[:1] for array in found))
    pairs = [part.pairs(first, errors).repeat(columns.shape[1], 0) for part in likelihood.parts]
    return found, pairs


def _values(likelihood: ModalLikelihood, columns: np.ndarray) -> np.ndarray:
    return likelihood.unknowns.without(likelihood.unknowns.scales).values(columns)


def _at_errors(
    likelihood: ModalLikelihood, start: np.ndarray, errors: Errors, tolerance: float
) -> Optimum:
    """Maximise over the structure's parameters alone."""

    def innovations_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, pairs = _paired(likelihood, columns, errors)
        return likelihood.residuals(
            found, Errors(*(e.repeat(columns.shape[1]) for e in errors)), pairs
        )

    return maximize(innovations_of, start, slice(0), tolerance, 60, likelihood.increment)


@np.errstate(all="ignore")
def _is_same(likelihood: ModalLikelihood, errors: np.ndarray, one: Optimum, other: Optimum) -> bool:
    """Tell whether no valley lies between two optima. A curved ridge is followed to its floor."""
    gap = one.standard - other.standard
    if max(gap @ one.precision @ gap, gap @ other.precision @ gap) < 1:
        return True
    middle, axis = (one.standard + other.standard) / 2, gap / np.linalg.norm(gap)
    held, sizes = np.eye(len(gap)) - np.outer(axis, axis), _in_units(likelihood, errors)

    def innovations_of(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, pairs = _paired(likelihood, (middle @ axis * axis)[:, None] + held @ steps, sizes)
        return likelihood.residuals(
            found, Errors(*(e.repeat(steps.shape[1]) for e in sizes)), pairs
        )

    saddle = maximize(innovations_of, held @ middle, slice(0), 0.1, 6, likelihood.increment)
    ends = (
        likelihood.value(np.r_[o.standard, errors]) - 0.5 * o.standard @ o.standard
        for o in (one, other)
    )
    return bool(saddle.log_density - 0.5 * (middle @ axis) ** 2 > min(ends) - 1)


def _adds_nothing(
    likelihood: ModalLikelihood, errors: np.ndarray, new: Optimum, old: Optimum
) -> bool:
    """Tell whether an optimum repeats another, which may have been only a saddle."""
    before = likelihood.log_posterior(np.r_[old.standard, errors]) + errors @ errors / 2
    return new.log_density < before + 1 and _is_same(likelihood, errors, new, old)


def _are_one(likelihood: ModalLikelihood, one: Solution, other: Solution) -> bool:
    return _is_same(likelihood, np.minimum(one.errors, other.errors), one.centre, other.centre)


def _integrated(likelihood: ModalLikelihood, start: np.ndarray, errors: np.ndarray) -> Solution:
    """Take turns at the parameters and the errors, until the errors stay where they are."""
    for _ in range(8):
        centre = _at_errors(likelihood, start, _in_units(likelihood, errors), 1e-3)
        solution = _on_grid(likelihood, centre, errors)
        spread = np.sqrt(
            solution.weights @ (solution.means[:, len(start) :] - solution.errors) ** 2
        )
        if np.all(np.abs(solution.errors - errors) <= 0.3 * spread):
            break
        start, errors = centre.standard, solution.errors
    return solution


@np.errstate(all="ignore")
def _on_grid(likelihood: ModalLikelihood, centre: Optimum, errors: np.ndarray) -> Solution:
    """Integrate over the errors. Each kind of residual depends on its own error alone."""
    point, size, unknowns = centre.standard, len(centre.standard), likelihood.unknowns
    if not len(errors):
        covariance = np.linalg.inv(centre.precision)[None]
        return Solution(centre, errors, np.ones(1), point[None], covariance, centre.log_evidence)
    found, pairs = _paired(likelihood, likelihood.perturbed(point), _in_units(likelihood, errors))
    kinds = [likelihood.kinds == ERROR_NAMES.index(name) for name in unknowns.scales]
    kinds[0] = ~np.any([np.zeros_like(kinds[0]), *kinds[1:]], axis=0)  # with any that has no error

    def terms(at: np.ndarray) -> list[tuple]:
        sizes = Errors(*(e.repeat(size + 1) for e in _in_units(likelihood, at)))
        residuals, sds = likelihood.residuals(found, sizes, pairs)
        values = log_densities(residuals[0], sds[0])
        scores = [fisher_score(residuals[:, k], sds[:, k], likelihood.increment) for k in kinds]
        return [
            (values[k].sum() - z**2 / 2, *s[:2]) for k, s, z in zip(kinds, scores, at, strict=True)
        ]

    def combined(chosen: list[list[tuple]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, gradients, precisions = (
            np.array([sum(t[i] for t in c) for c in chosen]) for i in range(3)
        )
        covariances, gradients = np.linalg.inv(precisions + np.eye(size)), gradients - point
        steps = (covariances @ gradients[..., None])[..., 0]
        logs = values + 0.5 * (np.sum(gradients * steps, 1) + np.linalg.slogdet(covariances)[1])
        return np.nan_to_num(logs - point @ point / 2, nan=-np.inf), point + steps, covariances

    low, high, held = errors * 0 - 4.5, errors * 0 + 4.5, terms(errors)
    for _ in range(6):  # narrow each range, with the other errors held at their best
        grid = np.linspace(low, high, NODES)
        table, step = [terms(row) for row in grid], grid[1] - grid[0]
        for axis in range(len(errors)):
            logs = combined([[*held[:axis], row[axis], *held[axis + 1 :]] for row in table])[0]
            held[axis], inside = table[logs.argmax()][axis], grid[logs > logs.max() - 6, axis]
            if len(inside) < NODES - 3:
                low[axis], high[axis] = inside[0] - step[axis], inside[-1] + step[axis]
        if np.array_equal(low, grid[0]) and np.array_equal(high, grid[-1]):
            break
    nodes = np.array(list(itertools.product(range(NODES), repeat=len(errors))))
    logs, means, own = combined([[table[i][axis] for axis, i in enumerate(node)] for node in nodes])
    weights, places = special.softmax(logs), np.take_along_axis(grid, nodes, 0)
    covariances = np.zeros((len(nodes), len(unknowns), len(unknowns)))
    covariances[:, :size, :size], covariances[:, size:, size:] = own, np.diag(step**2 / 12)
    evidence = special.logsumexp(logs) + np.sum(np.log(step / math.sqrt(2 * math.pi)))
    return Solution(
        centre, weights @ places, weights, np.hstack([means, places]), covariances, evidence
    )


def _anchored(problem: ModalProblem, points: list[np.ndarray]) -> ModalProblem:
    anchors = _values(problem.likelihood, np.column_stack(points)).T
    return problem.with_data(anchors=tuple(anchors))


def _verified(
    problem: ModalProblem, found: list[Solution], rng: np.random.Generator, log: list[str]
) -> tuple[ModalProblem, list[Solution]]:
    """Anchor the subspace at the solutions, and at draws until it matches the whole model."""
    count, extra = problem.unknowns.structural, list[np.ndarray]()
    for _ in range(4):
        problem = _anchored(problem, [*(solution.centre.standard for solution in found), *extra])
        found = [_integrated(problem.likelihood, s.centre.standard, s.errors) for s in found]
        draw = np.r_[found[0].draws(1, rng)[0, :count], found[0].errors]
        whole = problem.with_data(anchors=tuple(_values(problem.likelihood, draw[:count, None]).T))
        (exact, sds), (ours, _) = (
            p.likelihood.many_innovations(draw[:, None]) for p in (whole, problem)
        )
        if (error := float(np.linalg.norm((np.abs(exact) - np.abs(ours)) / sds))) < SUBSPACE_SDS:
            break
        extra.append(draw[:count])
    log.append(
        f"The modes were solved in a subspace of {problem.likelihood.solver.basis.shape[1]} of the "
        f"{problem.eigenproblem.size} coordinates. At a posterior draw that moved the residuals by "
        f"{error:.2g} sd from the whole model's."
    )
    return problem, sorted(found, key=lambda solution: -solution.log_evidence)


def shared_error_covariance(problem: ModalProblem, standard: np.ndarray) -> np.ndarray:
    """Return what the model's errors add to the covariance of the structure's parameters."""
    likelihood, count = problem.likelihood, problem.unknowns.structural
    found, errors, pairs = likelihood.sensitivities(likelihood.perturbed(standard)[:, : count + 1])
    covariances = []
    for share in (1.0, 1e-3):
        residuals = likelihood.residuals(found, Errors(*(share * e for e in errors)), pairs)
        information = fisher_score(*residuals, likelihood.increment).information
        covariances.append(np.linalg.inv(information + np.eye(count)))
    sizes, axes = np.linalg.eigh(np.subtract(*covariances))
    return axes * sizes.clip(0.0) @ axes.T


def start_from_modes(problem: ModelProblem) -> np.ndarray | None:
    """Return the structure's parameters that the record's own modes point to, if it shows any."""
    if not (problem.record_modes and (modes := problem.record_modes())):
        return None
    strongest = np.argsort(-modes["signal_to_noise"].values)[: len(problem.model.layout.masses)]
    try:
        modal = make_modal_problem(problem.model, [modes.isel(mode=strongest)], trusting=False)
        point = first_point(modal.likelihood)
    except (BayesdynError, np.linalg.LinAlgError):
        return None
    values = dict(zip(modal.unknowns.names, modal.unknowns.values(point), strict=True))
    priors = list(problem.unknowns.priors.items())[: problem.unknowns.structural]
    return np.array([prior.standard(values[name]) for name, prior in priors]).clip(-8, 8)

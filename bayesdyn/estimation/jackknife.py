"""The scatter of an estimate, judged from its own innovations and not from the noise model.

This is a linearised jackknife. With normalised innovations e, their Jacobian J and the information
H, leaving out a block b moves the estimate by ``(H - J_b' J_b)^-1 J_b' e_b``. The sum of those
steps' outer products estimates the covariance, whatever correlates the errors within a block.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesdyn.estimation.posterior import Posterior
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.problem import Problem

# More would be shorter than an error lasts, and fewer give too rough an estimate.
TIME_BLOCKS = 12
SOLE_LEVERAGE = 0.99  # of a line that alone fixes something, as the zero frequency does a bias
BESIDE = 4  # lines on each side, which give a power to within a third


class Terms(NamedTuple):
    """One record's least-squares terms, with zeros at its gaps.

    The sds' terms are ``(e**2 - 1) / sqrt(2)``, which makes Fisher scoring a least-squares step.
    """

    variables: np.ndarray  # (n,): the only ones that this record depends on
    innovations: np.ndarray  # (samples, sensors), normalised
    jacobian: np.ndarray  # (samples, sensors, n), of minus the innovations
    squares: np.ndarray  # (samples, sensors): the sds' terms
    sd_jacobian: np.ndarray  # (samples, sensors, n)


@np.errstate(all="ignore")
def jackknife_covariances(problem: Problem, point: np.ndarray) -> list[np.ndarray]:
    """Return the covariance by blocks of time and by frequency lines; none if the model diverges.

    Blocks of time see errors that come and go. Lines see those that ring for longer than a block.
    """
    likelihood, size = problem.likelihood_of(point), len(point)
    records = [
        least_squares_terms(likelihood, i, point, problem.heavy_tailed)
        for i in range(len(likelihood.parts))
    ]
    if problem.data.band:
        records = [_without_blank_rows(terms) for terms in records]
    information, gradient = np.eye(size), -point
    for terms in records:
        own, score = _normal_equations(terms, slice(None))
        information[np.ix_(terms.variables, terms.variables)] += own
        gradient[terms.variables] += score
    if not np.isfinite(information.sum() + gradient.sum()):
        return []
    # A filter or a sampler is not quite at the optimum, and that distance is no scatter.
    covariance = np.linalg.inv(information)
    records = [_moved(terms, (covariance @ gradient)[terms.variables]) for terms in records]
    by_time = leave_out_covariance(information, _time_blocks(records, size))
    return [by_time, np.sum([_by_frequency(terms, covariance) for terms in records], axis=0)]


def leave_out_covariance(
    information: np.ndarray, blocks: Iterable[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Sum the outer products of the steps on leaving out each block's information and score."""
    steps = []
    for own, score in blocks:
        values, axes = np.linalg.eigh(information - own)
        steps.append(axes @ (score @ axes / np.maximum(values, 1.0)))  # the prior always stays
    return np.transpose(steps) @ steps


@np.errstate(all="ignore")
def least_squares_terms(
    likelihood: Likelihood, index: int, point: np.ndarray, heavy: np.ndarray
) -> Terms:
    """Return one record's terms at a point; `heavy` flags the sensors with Student-t noise."""
    used = likelihood.initial_maps[index].any(axis=0)
    variables = np.flatnonzero(used | (np.arange(len(point)) < len(likelihood.unknowns)))
    steps = likelihood.increment * np.eye(len(point), len(point) + 1, 1)[:, np.r_[0, variables + 1]]
    columns = point[:, None] + steps
    p, x = likelihood.unknowns.values(columns), likelihood.initial_maps[index] @ columns
    innovations, sds = (
        np.moveaxis(a, 0, -1) for a in likelihood.parts[index].nearby_innovations(p, x)
    )
    seen = sds[..., :1] > 0
    # Student-t noise enters as least squares in its normal deviates.
    innovations[:, heavy], sds[:, heavy] = innovations[:, heavy] / sds[:, heavy], 1.0
    normalized = np.where(seen, innovations[..., :1] / sds[..., :1], 0.0)[..., 0]
    jacobian, sd_jacobian = (
        np.where(seen, (a[..., 1:] - a[..., :1]) / (likelihood.increment * sds[..., :1]), 0.0)
        for a in (-innovations, np.sqrt(2) * sds)
    )
    squares = seen[..., 0] * (normalized**2 - 1) / np.sqrt(2)
    return Terms(variables, normalized, jacobian, squares, sd_jacobian)


def _without_blank_rows(terms: Terms) -> Terms:
    rows = terms.innovations.any(1)
    return Terms(terms.variables, *(array[rows] for array in terms[1:]))


def _moved(terms: Terms, step: np.ndarray) -> Terms:
    innovations = terms.innovations - terms.jacobian @ step
    return terms._replace(innovations=innovations, squares=terms.squares - terms.sd_jacobian @ step)


def _normal_equations(terms: Terms, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the information and the score of some samples."""
    a, b = (j[rows].reshape(-1, j.shape[-1]) for j in (terms.jacobian, terms.sd_jacobian))
    return a.T @ a + b.T @ b, terms.innovations[rows].ravel() @ a + terms.squares[rows].ravel() @ b


def _time_blocks(records: Sequence[Terms], size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    total = sum(len(terms.innovations) for terms in records)
    for terms in records:
        samples = len(terms.innovations)
        count = min(samples, max(1, round(TIME_BLOCKS * samples / total)))
        for start, stop in pairwise(samples * np.arange(count + 1) // count):
            information, score = np.zeros((size, size)), np.zeros(size)
            own = _normal_equations(terms, slice(start, stop))
            information[np.ix_(terms.variables, terms.variables)], score[terms.variables] = own
            yield information, score


def _by_frequency(terms: Terms, covariance: np.ndarray) -> np.ndarray:
    """Leave out each line of one record's Fourier transform, all its channels together."""
    samples = len(terms.innovations)
    lines = np.fft.rfft(np.dstack([terms.innovations, terms.jacobian]), axis=0, norm="ortho")
    lines[1 : (samples + 1) // 2] *= np.sqrt(2)  # each stands for its negative frequency too
    lines = np.concatenate([lines.real, lines.imag], axis=1)
    innovations, jacobian = lines[..., :1], lines[..., 1:]
    # By Woodbury's identity, each line needs only a solve as large as its own rows.
    leverage = jacobian @ covariance[np.ix_(terms.variables, terms.variables)] @ jacobian.mT
    left_out = np.linalg.solve((1 + 1e-9) * np.eye(lines.shape[1]) - leverage, innovations)
    scores = (jacobian.mT @ left_out)[..., 0]
    for line in map(int, np.flatnonzero(np.trace(leverage, axis1=1, axis2=2) > SOLE_LEVERAGE)):
        if np.linalg.eigvalsh(leverage[line])[-1] > SOLE_LEVERAGE:
            # Without it only the prior would be left, so the lines beside it judge its error.
            beside = np.delete(
                innovations[max(0, line - BESIDE) : line + BESIDE + 1], min(line, BESIDE), 0
            )
            power = np.tile(np.sum(np.split(np.mean(beside**2, axis=0), 2), axis=0), (2, 1))
            scores[line] = 0.0
            scores = np.vstack([scores, np.sqrt(power / 2) * jacobian[line]])
    return covariance[:, terms.variables] @ scores.T @ scores @ covariance[terms.variables]


def running_covariance(snapshots: Sequence[Posterior]) -> np.ndarray:
    """Return the covariance by blocks of time, from a filter's posterior at the end of each.

    In information form a posterior is the running sum of its blocks' terms, so two in a row give
    those of the block between them.
    """
    precisions = np.linalg.inv([snapshot.covariance for snapshot in snapshots])
    sums = np.einsum("kij,kj->ki", precisions, [s.mean - snapshots[-1].mean for s in snapshots])
    blocks = zip(np.diff(precisions, axis=0), np.diff(sums, axis=0), strict=True)
    return leave_out_covariance(precisions[-1], blocks)

"""Pool the records of a `VaryingProblem`, given a Gaussian approximation of each one's likelihood.

Given the spreads, all is linear and Gaussian, and each record's own values integrate out one record
at a time. The spreads are then integrated numerically. Their joint MAP estimate with the records'
values would be zero.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled, marginal
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.varying import VaryingProblem

NODES = 256  # of the quasi-Monte Carlo rule over the spreads: their moments to about 0.01 sd
NODE_DOF = 5  # of its Student-t proposal, whose tails must cover a spread that may be near zero
DRAWS = 20_000  # of a new record's parameters, which give a tail probability to about 0.003


class Factors(NamedTuple):
    """Each record's log-likelihood, as ``constant + linear @ u - u @ precision @ u / 2``."""

    constant: np.ndarray  # (records,)
    linear: np.ndarray  # (records, n)
    precision: np.ndarray  # (records, n, n)


class _Conditional(NamedTuple):
    """The posterior of h, which holds the shared unknowns and then the slopes, given the spreads.

    Own values are ``own_mean + own_slopes @ (h - mean)``, with `own_covariance` about that.
    """

    log_evidence: float
    mean: np.ndarray
    covariance: np.ndarray
    own_mean: np.ndarray
    own_slopes: np.ndarray
    own_covariance: np.ndarray


def pooled(problem: VaryingProblem, factors: Factors) -> tuple[Gaussian, float]:
    """Return the posterior's mean and covariance over all the unknowns, and the log evidence."""
    records, size = factors.linear.shape
    maps = np.zeros((records, size, size + len(problem.slopes)))
    maps[:, :, :size], maps[:, problem.centres, size:] = np.eye(size), problem.designs

    def given(spreads: np.ndarray) -> _Conditional:
        return _given(factors, maps, problem.centres, problem.scatter(spreads))

    nodes, log_weights = _nodes(lambda z: given(z).log_evidence - 0.5 * z @ z, len(problem.spreads))
    parts = list(map(given, nodes))
    log_weights += [part.log_evidence for part in parts]
    weights, total = special.softmax(log_weights), len(problem.unknowns)
    hyper, own = np.r_[:size, problem.slopes], problem.own
    means, roots = np.zeros((len(parts), total)), np.zeros((len(parts), len(hyper), total))
    means[:, problem.spreads] = nodes
    for mean, root, part in zip(means, roots, parts, strict=True):
        mean[hyper], mean[own] = part.mean, part.own_mean
        root[:, hyper] = root_of(np.ascontiguousarray(part.covariance))
        root[:, own] = np.einsum("ah,rvh->arv", root[:, hyper], part.own_slopes)
    mean = weights @ means
    rows = (
        np.concatenate([roots, (means - mean)[:, None]], axis=1) * np.sqrt(weights)[:, None, None]
    )
    covariance = (rows := rows.reshape(-1, total)).T @ rows
    within = np.average([part.own_covariance for part in parts], axis=0, weights=weights)
    covariance[own[:, :, None], own[:, None, :]] += within
    return Gaussian(mean, covariance), float(special.logsumexp(log_weights))


def _given(
    factors: Factors, maps: np.ndarray, varying: np.ndarray, sds: np.ndarray
) -> _Conditional:
    """Solve for ``u = maps @ h + sds * noise``, where h and the noise are standard normal."""
    coupling, pull = factors.precision[:, varying] * sds[:, None], factors.linear[:, varying] * sds
    inner = np.eye(len(sds)) + coupling[..., varying] * sds
    inverse = np.linalg.inv(inner)
    gain, noise = inverse @ coupling, (inverse @ pull[..., None])[..., 0]
    precisions = factors.precision - coupling.mT @ gain
    linears = factors.linear - np.einsum("rvn,rv->rn", coupling, noise)
    precision = np.eye(maps.shape[2]) + np.sum(maps.mT @ precisions @ maps, axis=0)
    linear, covariance = np.einsum("rnh,rn->h", maps, linears), np.linalg.inv(precision)
    mean = covariance @ linear
    log_volume = np.linalg.slogdet(inner)[1].sum() + np.linalg.slogdet(precision)[1]
    evidence = factors.constant.sum() + 0.5 * (np.sum(pull * noise) + linear @ mean - log_volume)
    slopes = maps[:, varying] - sds[:, None] * (gain @ maps)
    own = (slopes @ mean + sds * noise, slopes, inverse * np.outer(sds, sds))
    return _Conditional(evidence, mean, (covariance + covariance.T) / 2, *own)


def _nodes(log_density: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log weights for a standard normal prior, placed where a posterior lies."""
    step, bounds = 0.05, [(-6.0, 6.0)] * size  # in prior sd: within a spread's own, above rounding
    best = optimize.minimize(
        lambda z: -log_density(z), np.zeros(size), method="Powell", bounds=bounds
    ).x
    sides = np.array([log_density(best + e) + log_density(best - e) for e in step * np.eye(size)])
    curvatures = np.maximum((2 * log_density(best) - sides) / step**2, 1.0)
    uniform = stats.qmc.Sobol(size, scramble=False).random(NODES) + 0.5 / NODES
    offsets, sds = stats.t.ppf(uniform, NODE_DOF), 1.2 / np.sqrt(curvatures)
    nodes = best + sds * offsets
    proposal = np.sum(stats.t.logpdf(offsets, NODE_DOF) - np.log(sds), axis=1)
    return nodes, stats.norm.logpdf(nodes).sum(1) - proposal - np.log(NODES)


def by_record(problem: Problem, posterior: Posterior) -> list[tuple[Problem, Posterior]]:
    """Return plain problems that hold the records in turn, with their posteriors."""
    if not isinstance(problem, VaryingProblem):
        return [(problem, posterior)]
    return [
        (own, marginal(posterior, problem.positions(i))) for i, own in enumerate(problem.by_record)
    ]


def at_centre(problem: Problem, posterior: Posterior) -> tuple[Any, Posterior]:
    """Return the problem and the posterior with each Varying parameter at its centre."""
    if not isinstance(problem, VaryingProblem):
        return problem, posterior
    return problem.shared, marginal(posterior, np.arange(problem.spreads[0]))


def for_new_record(
    problem: Problem, posterior: Posterior, attrs: Mapping[str, Any] | None, scatter: bool = True
) -> tuple[Any, Posterior]:
    """Do the same for a record yet to come, with the covariates `attrs`, or else the mean ones."""
    if not isinstance(problem, VaryingProblem):
        return problem, posterior
    rng, hyper = np.random.default_rng(0), marginal(posterior, np.arange(problem.own[0, 0]))
    columns = np.concatenate(hyper.chains(DRAWS // 2, rng)).T
    columns = np.tile(columns, -(-DRAWS // columns.shape[1]))
    sds = scatter * problem.scatter(columns[problem.spreads])
    columns[problem.centres] += problem.design(attrs) @ columns[problem.slopes]
    columns[problem.centres] += sds * rng.standard_normal(sds.shape)
    return problem.shared, Sampled(columns[: problem.spreads[0]].T[None])


def heterogeneity(posteriors: Sequence[Posterior]) -> tuple[np.ndarray, np.ndarray]:
    """Return Cochran's Q of each variable across separate fits, and the variance between them.

    That is DerSimonian and Laird's estimate: what the fits' own variances leave unexplained.
    """
    means = np.array([posterior.mean for posterior in posteriors])
    weights = 1 / np.array([np.diag(posterior.covariance) for posterior in posteriors])
    q = np.sum(weights * (means - np.average(means, 0, weights)) ** 2, axis=0)
    scale = weights.sum(0) - np.sum(weights**2, axis=0) / weights.sum(0)
    return q, np.maximum(q - (len(means) - 1), 0.0) / scale

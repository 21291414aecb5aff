"""Sequential Monte Carlo, which tempers from the prior to the posterior."""

import math
from dataclasses import KW_ONLY, dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesdyn.batch.tempering.moves import Population, Proposal, Target, log_prior
from bayesdyn.diagnostics.convergence import approximation_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.sampling import tempering_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.optimiser import local_map
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.rejuvenation import effective_size

MOST_STAGES = 300  # a guard: tens suffice unless the stated noise is absurdly small
FINAL_SWEEPS = 4  # which correct the modes' weights, and give the importance sample
FEWEST_EFFECTIVE = 50  # importance draws, for their evidence to be taken over the tempering's


class Chain(NamedTuple):
    """One run from the prior; `stages` has a row for each."""

    columns: np.ndarray
    log_evidence: float
    stages: pd.DataFrame


@dataclass(frozen=True)
class SMC(Method):
    """A tempered sampler through PyMC, for a posterior with several modes, and for evidence.

    It needs no gradient and no start, but far more runs of the model than `NUTS`.

    Parameters
    ----------
    draws : int
        The particles in each chain.
    chains : int
        Independent runs from the prior, which check one another.
    seed : int, optional
        The seed of all the chains.
    threshold : float
        The share of the effective particles that each stage keeps. Higher takes more stages.
    """

    draws: int = 500
    chains: int = 2
    seed: int | None = None
    _: KW_ONLY
    threshold: float = 0.5
    serves_simulators = serves_noise_models = is_batch = True

    def __post_init__(self) -> None:
        self.require_count("draws", 20)
        self.require_count("chains")
        if self.seed is not None:
            self.require_count("seed", 0)
        self.require_between("threshold", 0.05, 0.9)

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Temper each chain, and then let the chains exchange modes."""
        from bayesdyn.batch.tempering.kernel import MixtureKernel

        self._check(problem)
        target, rng = Target(problem), np.random.default_rng(self.seed)
        kernel = MixtureKernel(target, self.draws, self.threshold)
        chains = [_temper(kernel, own, progress) for own in rng.spawn(self.chains)]
        population, evidence, error = _merge(target, chains, rng)
        columns, problem = population.columns, target.problem
        densities = population.likelihoods + log_prior(columns)
        shape = (self.chains, self.draws)
        posterior = Sampled(columns.T.reshape(*shape, -1), {"lp": densities.reshape(shape)})
        best = columns[:, np.argmax(densities)]

        def findings() -> list[Finding]:
            return [
                *tempering_findings(problem.unknowns.names, chains, posterior, error),
                *(_stalled_findings(problem, best) if math.isnan(error) else ()),
                *integration_findings(target.integration_error),
                *load_model_findings(problem, best, posterior.covariance),
                *approximation_findings(problem, posterior),
            ]

        fallback = "Importance sampling failed, so the log evidence is the tempering's own."
        log = [*target.log, *[fallback] * math.isnan(error)]
        parts = (posterior, ConditionalPath(), problem.likelihood.innovations(best), None, findings)
        stats = {"posterior_from": "sampler", "passes": 0, "log": log}
        return Fit(
            problem, self, *parts, evidence, 0.0, {"tempering": _stages(chains, error)}, stats
        )

    def _check(self, problem: Problem) -> None:
        if not problem.unknowns.priors:
            raise MethodError(
                "Nothing is unknown, so SMC has nothing to sample. Give a parameter a prior, or "
                "use bd.KF() or bd.UKF(), which give the states and the evidence."
            )
        if self.draws < 10 * (size := problem.likelihood.size):
            raise MethodError(
                f"With {size} unknowns SMC needs draws={10 * size} or more. Or use bd.NUTS()."
            )
        require_memory(self.draws * self.chains * 64 * size, "SMC", "Use fewer draws.")
        if any((sds == 0).any() for _, sds in problem.likelihood.innovations(np.zeros(size))):
            raise MethodError(
                "With noise=0 on a sensor the likelihood has no density. State a small noise, "
                "leave it out to have it estimated, or use bd.UKF()."
            )


def _stalled_findings(problem: Problem, best: np.ndarray) -> list[Finding]:
    """Report particles that stopped short of the optimum nearest to the best of them."""
    gain = local_map(problem, best, 0.5, 10).log_density - problem.likelihood.log_posterior(best)
    # A typical draw lies half the dimension below the optimum, and the best lies nearer.
    if not gain > len(best) + 10:
        return []
    message = (
        f"The particles stalled {gain:.0f} in log density below the nearest optimum, so they are "
        "not the posterior. Use more draws, or bd.NUTS()."
    )
    return [Finding("few_effective_draws", message, "serious")]


def _temper(kernel: Any, rng: np.random.Generator, progress: Progress) -> Chain:
    kernel.begin(rng)
    stages = []
    for stage in progress.over(count(1), "tempering"):
        kernel.update_beta_and_weights()
        stages.append(kernel.step())
        if kernel.beta == 1:
            break
        if stage == MOST_STAGES:
            raise MethodError(
                f"After {stage} stages SMC had taken in only {kernel.beta:.2g} of the likelihood. "
                "Check that the stated noise is not far too small, or use bd.Laplace()."
            )
    return Chain(kernel.tempered_posterior.T, kernel.log_marginal_likelihood, pd.DataFrame(stages))


def _merge(
    target: Target, chains: list[Chain], rng: np.random.Generator
) -> tuple[Population, float, float]:
    """Move all the chains under one proposal; return them, the log evidence and its sd.

    These moves correct the modes' weights. Their offers are also an importance sample, whose
    evidence is free of the error that tempering gathers at every stage.
    """
    columns = np.hstack([chain.columns for chain in chains])
    population = Population(target, columns, target(columns), 1.0, rng)
    offers = []
    for _ in range(FINAL_SWEEPS):
        offers.append(population.jump(Proposal.fitted(columns))[1])
    logs = np.concatenate(offers)
    if np.isfinite(logs).any() and (ess := effective_size(logs)) >= FEWEST_EFFECTIVE:
        error = math.sqrt(max(1 / ess - 1 / len(logs), 0.0))
        return population, float(special.logsumexp(logs, b=1 / len(logs))), error
    own = [chain.log_evidence for chain in chains]
    return population, float(special.logsumexp(own, b=1 / len(own))), math.nan


def _stages(chains: list[Chain], error: float) -> xr.Dataset:
    table = pd.concat(dict(enumerate(chain.stages for chain in chains)), names=["chain", "stage"])
    own = [chain.log_evidence for chain in chains]
    return table.to_xarray().assign(log_evidence=("chain", own), log_evidence_sd=error)

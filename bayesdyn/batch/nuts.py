"""The No-U-Turn sampler, on the posterior whitened at its MAP estimate."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bayesdyn import stacks
from bayesdyn.batch.varying import pool_records
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.map_estimate import map_findings
from bayesdyn.diagnostics.sampling import sampler_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.map_search import find_map
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.quantities import is_number

# From nutpie's names to ArviZ's.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class NUTS(Method):
    """Hamiltonian Monte Carlo by nutpie, with adjoint gradients and chains in parallel.

    Parameters
    ----------
    draws, tune : int
        The kept and the discarded draws of each chain.
    chains : int
        The number of chains.
    seed : int, optional
        The seed of the MAP search and of the chains.
    target_accept : float
        The acceptance rate that sets the step size. Raise it against divergences.
    starts : int, optional
        See `Laplace`.
    """

    draws: int = 1000
    tune: int = 400
    chains: int = 2
    seed: int | None = None
    _: KW_ONLY
    target_accept: float = 0.8
    starts: int | None = None
    serves_noise_models = is_batch = True

    def __post_init__(self) -> None:
        for option, least in (("draws", 4), ("tune", 1), ("chains", 1)):
            self.require_count(option, least)
        if self.starts is not None:
            self.require_count("starts")
        if not (is_number(self.target_accept) and 0 < self.target_accept < 1):
            raise MethodError(
                f"target_accept must lie between 0 and 1, not {self.target_accept!r}."
            )

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Find the MAP estimate, whiten, and sample."""
        if not problem.unknowns.priors:
            raise MethodError(
                "Nothing is unknown, so NUTS has nothing to sample. Give a parameter a prior, or "
                "estimate the states with bd.KF() or bd.UKF()."
            )
        estimate = find_map(problem, self.starts, self.seed, progress)
        problem, centre = estimate.problem, estimate.optimum.standard
        posterior = self.sample(
            problem.likelihood.log_posterior_gradient, centre, estimate.optimum.root, progress
        )

        def findings() -> list[Finding]:
            return map_findings(estimate, posterior) + sampler_findings(
                problem.unknowns.names, posterior
            )

        innovations = problem.likelihood.innovations(estimate.optimum.standard)
        stats = {"posterior_from": "sampler", "passes": 0, "log": estimate.log}
        return Fit(
            problem, self, posterior, ConditionalPath(), innovations, None, findings, stats=stats
        )

    def run_varying(self, problem: VaryingProblem, robust: str | bool, progress: Progress) -> Fit:
        """Sample the whole hierarchy, whitened by the pooled Laplace approximations."""
        found = pool_records(problem, self.starts, self.seed, robust, progress)
        problem, root = found.problem, np.linalg.cholesky(found.trusting.covariance)
        sampled = self.sample(problem.log_posterior_gradient, found.trusting.mean, root, progress)
        posterior, widened = found.widened(sampled)

        def findings() -> list[Finding]:
            return found.findings() + sampler_findings(problem.unknowns.names, sampled)

        parts = (posterior, ConditionalPath(), found.innovations, None, findings)
        stats = {"posterior_from": "sampler", "passes": 0, "log": found.log}
        return Fit(problem, self, *parts, stats=stats, widened=widened)

    def sample(
        self, log_posterior: Callable, centre: np.ndarray, root: np.ndarray, progress: Progress
    ) -> Sampled:
        """Sample a density that is nearly a standard normal in ``centre + root @ u``."""
        nutpie = stacks.load("nutpie")

        def density(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = log_posterior(centre + root @ whitened)
            return value, gradient @ root

        model = stacks.load("nutpie.compiled_pyfunc").from_pyfunc(
            len(centre),
            lambda: density,
            lambda *seeds: lambda whitened: {"whitened": whitened.copy()},
            [np.dtype(float)],
            [centre.shape],
            ["whitened"],
            make_initial_point_fn=lambda seed: (
                0.5 * np.random.default_rng(seed).standard_normal(len(centre))
            ),
        )
        sampler = nutpie.sample(
            model,
            draws=self.draws,
            tune=self.tune,
            chains=self.chains,
            cores=min(self.chains, os.cpu_count() or 1),
            seed=int(np.random.default_rng(self.seed).integers(2**62)),
            target_accept=self.target_accept,
            save_warmup=False,
            progress_bar=progress.shown,
            blocking=False,  # or else nutpie answers an interrupt with the draws so far
        )
        try:
            trace = sampler.wait()
        except BaseException:
            with suppress(Exception):  # a sampler that failed has nothing left to cancel
                sampler.cancel()
            raise
        whitened = stacks.group(trace, "posterior")["whitened"].values
        statistics = stacks.group(trace, "sample_stats")
        if (kept := np.isfinite(whitened).all(axis=(0, 2)).sum()) < self.draws:
            raise MethodError(f"NUTS stopped after {kept} of {self.draws} draws. Run it again.")
        named = {ours: statistics[theirs].values for theirs, ours in STATISTICS.items()}
        return Sampled(centre + whitened @ root.T, named)

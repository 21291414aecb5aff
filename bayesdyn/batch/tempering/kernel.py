"""PyMC's sequential Monte Carlo kernel, with moves that suit a structure's likelihood."""

from typing import Any

import numpy as np
from scipy import special

from bayesdyn import stacks
from bayesdyn.batch.tempering.moves import Population, Target, log_prior
from bayesdyn.errors import DivergenceError
from bayesdyn.sequential.particles.rejuvenation import largest_power

pm = stacks.load("pymc")


class MixtureKernel(stacks.load("pymc.smc.kernels").SMC_KERNEL):  # type: ignore[misc]
    """Tempers a `Target` over a standard normal prior.

    The PyMC model holds the prior alone. PyMC would call a likelihood one particle at a time,
    and the target takes the whole population.
    """

    beta: float
    iteration: int

    def __init__(self, target: Target, draws: int, threshold: float) -> None:
        with pm.Model() as model:
            pm.Normal("standard", shape=target.problem.likelihood.size)
        options = {"threshold": threshold, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        super().__init__(draws, model=model, random_seed=0, **options)
        self.target, self.unmoved = target, 0.0

    def begin(self, rng: np.random.Generator) -> None:
        """Start a chain from the prior."""
        start = rng.standard_normal((self.draws, self.target.problem.likelihood.size))
        self.initialize({"standard": start}, rng)

    def setup_kernel(self) -> None:
        """Weigh the draws from the prior."""
        self.likelihood_logp = self.target(self.tempered_posterior.T)
        if not np.isfinite(self.likelihood_logp).any():
            raise DivergenceError(
                f"The model diverged at all {self.draws} draws from the priors. Check the record, "
                "and the priors' signs and units."
            )

    def update_beta_and_weights(self) -> None:
        """Raise the power. PyMC's own search stops at 1e-6, above a long record's first stage."""
        best = self.tempered_posterior[np.argmax(self.likelihood_logp)]
        level, before = np.zeros(self.draws), self.likelihood_logp
        if self.target.refine(best):
            self.likelihood_logp = self.target(self.tempered_posterior.T)
            if self.beta:
                level = self.beta * (self.likelihood_logp - before)
        most, ess = 1 - self.beta, self.threshold * self.draws
        rise = largest_power(level, self.likelihood_logp, most, ess)
        logs = level + rise * self.likelihood_logp
        self.beta = 1.0 if rise == most else self.beta + rise
        self.iteration, self.weights = self.iteration + 1, special.softmax(logs)
        self.log_marginal_likelihood += special.logsumexp(logs) - np.log(self.draws)

    def mutate(self) -> None:
        """Move the resampled particles."""
        columns = self.tempered_posterior.T
        population = Population(self.target, columns, self.likelihood_logp, self.beta, self.rng)
        self.unmoved, self.prior_logp = population.mix(), log_prior(columns)

    def sample_stats(self) -> dict[str, Any]:
        """Return what a stage did."""
        return {"beta": self.beta, "unmoved": self.unmoved}

    def sample_settings(self) -> dict[str, Any]:
        """Return nothing, since the fit keeps the method's options."""
        return {}

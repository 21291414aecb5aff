"""Recursive variational Bayes, under a prediction error whose mean and covariance change."""

from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesdyn.diagnostics.convergence import pass_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError, MethodError, listed, suggest
from bayesdyn.estimation.method import Method, require_noise
from bayesdyn.estimation.posterior import Gaussian, Posterior, leading
from bayesdyn.estimation.retries import for_stepping, with_step_control
from bayesdyn.kernels.adaptive.noise import Belief, Tracking
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.adaptive.base import VariationalFilter, VariationalPass
from bayesdyn.sequential.adaptive.iterated import Outcome, resume_passes, run_passes
from bayesdyn.sequential.adaptive.model import ModelFilter
from bayesdyn.sequential.adaptive.simulator import SimulatorFilter
from bayesdyn.sequential.partial_fits import carrying, filter_divergence
from bayesdyn.structure.quantities import is_number

VARIANTS = ("variational", "map", "non-adaptive")
# Samples remembered by default, and for each sensor: a covariance needs many more than its size.
MEMORY = 50
MEMORY_PER_SENSOR = 10
MEAN_FORGETTING = 0.95  # a memory of 20 samples: a longer one lags, and a shorter one is noisier


@dataclass(frozen=True)
class AdaptiveVB(Method):
    """A filter that learns the parameters with the mean and covariance of the prediction error.

    Both may change over time. They come back in `Fit.noise`. A sensor's stated noise is only
    where the estimate starts. It fits a `Model` or a `Simulator`.

    Parameters
    ----------
    variant : {"variational", "map", "non-adaptive"}
        "map" is the two-step marginal MAP method, which leaves the model's uncertainty out of the
        error's covariance and takes its MAP estimate. "non-adaptive" keeps the stated noise and a
        mean of zero.
    forgetting, mean_forgetting : float, optional
        The weight that the past keeps at each sample, in the covariance and in the mean; 1 makes
        them constant. `forgetting` is by default 0.98, or more with over five sensors.
        `mean_forgetting` is chosen by the evidence; in a stream, or with `passes`, it is 0.95.
    passes : int, optional
        Each pass after the first linearises about the last one's result, and starts from the
        original prior. By default they go on until the estimates converge. A stream makes one.
    drift : mapping, optional
        Parameters that change, each with the sd of its change over one second, as a share of its
        prior's sd.
    tolerance : float
        A simulator is rerun once the error of its last linearisation may have reached this share
        of the noise's sd. With 0, it is rerun at every sample.
    """

    variant: str = "variational"
    _: KW_ONLY
    forgetting: float | None = None
    mean_forgetting: float | None = None
    passes: int | None = None
    drift: Mapping[str, float] | None = None
    tolerance: float = 0.2
    serves_simulators = True

    def __post_init__(self) -> None:
        if self.variant not in VARIANTS:
            raise MethodError(
                f"AdaptiveVB has no variant {self.variant!r}. {suggest(self.variant, VARIANTS)}"
            )
        for name in ("mean_forgetting", "forgetting"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and 0 < value <= 1):
                raise MethodError(f"{name} must be above 0 and at most 1, not {value!r}.")
        if self.passes is not None:
            self.require_count("passes")
        if not (is_number(self.tolerance) and self.tolerance >= 0):
            raise MethodError(f"tolerance must be a number of 0 or more, not {self.tolerance!r}.")
        self.freeze_drift()

    @property
    def fits_declared_likelihood(self) -> bool:
        """Whether it does so, which it does not while it tracks the noise."""
        return self.variant == "non-adaptive" and super().fits_declared_likelihood

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Filter until the linearisation has converged."""
        self._check(problem)
        log: list[str] = []

        coarser: list[tuple[Any, Outcome]] = []

        def attempt(problem: Any) -> tuple[tuple[VariationalFilter, Outcome], np.ndarray]:
            estimator, outcome = self._passes(problem, coarser, progress, log)
            if failure := outcome.last.run.failure:
                error = outcome.last.cause or filter_divergence(self, problem, *failure)
                if failure[1] < 2:
                    raise error
                before = problem.changed(data=problem.data.until(*failure))
                raise carrying(error, estimator.fit(self, outcome.last, before))
            # Implicit steps make each pass dear, so a finer try follows on from this one.
            if (
                self.passes is None
                and isinstance(problem, ModelProblem)
                and problem.system.is_implicit
            ):
                coarser.append((estimator, outcome))
            return (estimator, outcome), estimator.standard(outcome.last)

        problem = for_stepping(problem) if isinstance(problem, ModelProblem) else problem
        (estimator, outcome), error = with_step_control(problem, attempt, log)
        fit = estimator.fit(self, outcome.last, noise=outcome.likeliest)
        # A pass that has converged needs no other, so its traces can go.
        unconverged = None if outcome.converged else (estimator, outcome.last)
        fit.findings = partial(_findings, fit.problem, fit.posterior, unconverged, error)
        fit.stats |= {"passes": outcome.passes, "log": log}
        return fit

    def _passes(
        self, problem: Any, coarser: list[tuple[Any, Outcome]], progress: Progress, log: list[str]
    ) -> tuple[VariationalFilter, Outcome]:
        """Make the passes: afresh, or on from a try with `coarser` steps, which is used up."""
        if coarser:
            before, earlier = coarser.pop()
            estimator = before.with_substeps_of(problem)
            return estimator, resume_passes(estimator, earlier, progress, log)
        given = (problem, self._tracking(problem), self.drift_rates(problem))
        stepped = isinstance(problem, ModelProblem)
        estimator = ModelFilter(*given) if stepped else SimulatorFilter(*given, self.tolerance)
        open_choice = self.passes is None and self.mean_forgetting is None
        choose_memory = open_choice and estimator.tracking.adaptive
        return estimator, run_passes(estimator, self.passes, choose_memory, progress, log)

    def online(self, problem: Problem) -> "OnlineVB":
        """Return the estimator that a stream feeds."""
        if not isinstance(problem, ModelProblem):
            raise MethodError(
                "A Simulator reruns the whole past, so it cannot stream. Use bd.infer."
            )
        if self.passes not in (None, 1):
            raise MethodError("A stream sees each sample once. Leave out passes=, or use bd.infer.")
        self._check(problem)
        given = (for_stepping(problem), self._tracking(problem), self.drift_rates(problem))
        return OnlineVB(self, ModelFilter(*given))

    def _tracking(self, problem: Problem) -> Tracking:
        channels = len(problem.model.sensors)
        forgetting = self.forgetting or 1 - 1 / max(MEMORY, MEMORY_PER_SENSOR * channels)
        if (1 - forgetting) * (channels + 1) > 1:
            raise MethodError(
                f"forgetting={forgetting:g} remembers too few samples for the covariance of "
                f"{channels} sensors. Raise it above {channels / (channels + 1):.3g}."
            )
        adaptive, at_map = self.variant != "non-adaptive", self.variant == "map"
        mean_forgetting = self.mean_forgetting or MEAN_FORGETTING
        return Tracking(adaptive, at_map, float(forgetting), float(mean_forgetting))

    def _check(self, problem: Problem) -> None:
        """Refuse what this method cannot serve."""
        noises = {sensor.noise_quantity(name) for name, sensor in problem.model.sensors.items()}
        if loads := [name for name in problem.unknowns.scales if name not in noises]:
            raise MethodError(
                f"AdaptiveVB cannot tell the unknown {listed(loads)} from a changing noise. State "
                "the loads' scales, or use bd.UKF() or bd.EM()."
            )
        if (scales := problem.unknowns.scales) and self.variant == "non-adaptive":
            raise MethodError(
                f"The non-adaptive variant keeps the noise as stated, and {listed(scales)} "
                "is not. State it, or use bd.AdaptiveVB() or bd.Laplace()."
            )
        require_noise(problem, "AdaptiveVB has no noise level to start from")


def _findings(
    problem: Problem,
    posterior: Posterior,
    unconverged: tuple[VariationalFilter, VariationalPass] | None,
    error: float,
) -> list[Finding]:
    found = integration_findings(error)
    if unconverged:
        estimator, vb_pass = unconverged
        again = estimator.run(vb_pass, SILENT)
        found += pass_findings(problem, vb_pass.run, again.run, str(again.cause or ""))
    return found + load_model_findings(problem, posterior.mean, posterior.covariance)


class OnlineVB:
    """One forward pass that keeps only its belief and its latest samples; see `Online`."""

    def __init__(self, method: Method, estimator: ModelFilter) -> None:
        self.method, self.estimator = method, estimator
        self.belief = estimator.initial_belief(root_of(estimator.joint.prepare(0, estimator.p)[1]))
        self._latest: VariationalPass | None = None

    def advance(self, track: Track) -> None:
        """Consume the next samples. If they diverge, the belief stays as it was before them."""
        belief = Belief(*map(np.copy, self.belief))
        joint, problem = copy(self.estimator.joint), self.estimator.problem
        joint.problem = problem.with_data(tracks=[track])
        vars(joint.problem)["max_step"] = problem.max_step
        trace, noise, done = self.estimator.advance(joint.prepare(0, self.estimator.p)[0], belief)
        if done < len(track):
            raise DivergenceError(
                f"AdaptiveVB diverged at t = {track.time[done]:g} s. Check the readings and inputs "
                "there, and that the priors allow no unstable structure.",
                done,
            )
        self.belief, self._latest = belief, self.estimator.gather([trace], [noise], belief)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`."""
        if self._latest is None:
            raise MethodError("The stream has had no samples yet. Call update first.")
        return self.estimator.fit(self.method, self._latest, latest)

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters at the end of the last `advance`."""
        return leading(self.belief.mean, self.belief.root, self.estimator.count)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return a copy of the belief."""
        return {name: array.copy() for name, array in self.belief._asdict().items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self.belief = Belief(*(np.array(checkpoint[n], float, order="C") for n in Belief._fields))

"""Bayesian expectation-maximisation of inputs, states, parameters and noise (Teymouri et al.)."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.diagnostics.convergence import approximation_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.map_estimate import corner_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import DivergenceError, MethodError, suggest
from bayesdyn.estimation.corners import across_corners
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method, refuse_noise_models
from bayesdyn.estimation.noise_levels import scale_evidence, score_scales
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.drift import with_learnt_rates
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.em import setup
from bayesdyn.sequential.em.covariances import FORMS, checked_covariance
from bayesdyn.sequential.em.steps import Blocks, Steps
from bayesdyn.sequential.kalman.base import POLISHED, unpolished_findings
from bayesdyn.sequential.kalman.filters import UKF
from bayesdyn.sequential.partial_fits import divergence
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import Frozen, is_number
from bayesdyn.structure.simulator import Simulator

OPENING_PASSES = 3  # of the unscented smoother, which bring the linearisation near the estimate
CONVERGED_SDS = 0.1  # a move that no longer changes an interval's first two figures
SCORED = "Fisher scoring on the drift rates gave Q_parameters its start."
STALLED = "See bd.identifiability, or use bd.Laplace()."
PATIENCE = 6  # iterations without a new best likelihood


@dataclass
class _State:
    """Where the iterations stand."""

    structure: np.ndarray
    scales: Optimum
    blocks: Blocks
    nominal: GaussianPath
    relaxation: float = 1.0
    trace: list[float] = field(default_factory=list)

    @property
    def standard(self) -> np.ndarray:
        return np.r_[self.structure, self.scales.standard]


@dataclass(frozen=True)
class EM(Method):
    """Alternate an unscented smoother with updates of the noise covariances.

    With no arguments it learns the noise levels and load scales that the model leaves out.
    ``fit.extras["em"]`` holds the ``log_likelihood`` at each iteration and each covariance below
    that was used, and its attribute ``stop_reason`` is "converged", "iterations" or "stalled".
    A run that stalls returns its best iteration.

    Parameters
    ----------
    iterations : int
        The most iterations.
    tolerance : float
        The gain in log-likelihood below which the iterations have converged.
    pseudo_measurements : bool, optional
        Whether each unknown load is also "measured" as zero, with a learnt variance, to stop it
        from drifting. By default, only random walks whose steady part no sensor sees.
    Q, Q_parameters, Q_inputs : array_like, optional
        The covariance that each step adds to the states (in the order of ``fit.states``), to the
        unknown parameters (in their units, at the priors' medians) and to the random-walk loads.
        Each is one variance, a list of them or a matrix, and is the start of what is learnt.
        `Q_parameters` also starts where the likelihood puts it, and the better run is kept.
    R, R_pseudo : array_like, optional
        Likewise for the sensors, in place of their declared noise, and the pseudo-measurements.
    P0 : array_like, optional
        The covariance of the first state.
    learn : mapping, optional
        For any of those but P0: "diagonal", "full", "fixed", or the names of the rows to learn.
        Naming one that was not given learns it from a default start. A variance of 0, and the
        stated noise of a sensor, stay fixed.
    drift : mapping, optional
        As in `UKF`: the plain way to let parameters change, in place of `Q_parameters`.
    polish : {"auto", False}
        "auto" lets the batch optimiser start the iterations and, under process noise, give the
        final posterior; ``fit.stats`` says which it did. False never calls it.
    """

    iterations: int = 50
    tolerance: float = 0.05
    _: KW_ONLY
    pseudo_measurements: bool | None = None
    Q: Any = None
    Q_parameters: Any = None
    Q_inputs: Any = None
    R: Any = None
    R_pseudo: Any = None
    P0: Any = None
    learn: Mapping[str, Any] | None = None
    drift: Mapping[str, float | str] | None = None
    polish: str | bool = "auto"
    serves_noise_models = learns_drift = True

    def __post_init__(self) -> None:
        self.require_count("iterations")
        self.require_polish()
        self.freeze_drift()
        if self.drift and (self.Q_parameters is not None or "Q_parameters" in (self.learn or ())):
            raise MethodError("drift and Q_parameters both let the parameters change. Give one.")
        if not (is_number(self.tolerance) and self.tolerance >= 0):
            raise MethodError(f"EM's tolerance must be 0 or more, not {self.tolerance!r}.")
        for option in (*setup.BLOCKS, "P0"):
            if getattr(self, option) is not None:
                checked_covariance(option, getattr(self, option))
        if self.learn is None:
            return
        if not isinstance(self.learn, Mapping):
            raise MethodError(f"learn takes a dict such as {{'R': 'full'}}, not {self.learn!r}.")
        for option, form in self.learn.items():
            if option not in setup.BLOCKS:
                raise MethodError(f"EM cannot learn {option!r}. {suggest(option, setup.BLOCKS)}")
            if not isinstance(form, list | tuple) and form not in FORMS:
                raise MethodError(f"learn[{option!r}] cannot be {form!r}. {suggest(form, FORMS)}")
        object.__setattr__(self, "learn", Frozen(self.learn))

    @property
    def has_covariances(self) -> bool:
        """Whether some discrete covariance adds to the declared noise."""
        return bool(self.learn) or any(getattr(self, name) is not None for name in setup.BLOCKS)

    @property
    def fits_declared_likelihood(self) -> bool:
        """Whether none does, and the parameters are constant."""
        return not (self.has_covariances or self.drifts)

    def admit(self, model: Model | Simulator) -> None:
        """Also refuse noise models beside discrete covariances, whose M-step is a Gaussian's."""
        super().admit(model)
        if isinstance(model, Model) and self.has_covariances:
            refuse_noise_models(model, "EM with discrete covariances")

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Iterate, from two starts if `Q_parameters` is given and learnt, and keep the better."""
        fit = self._from_start(problem, progress, scores_rates=True)
        if self.Q_parameters is None or SCORED not in fit.stats["log"]:
            return fit
        # Scoring finds a steady drift from any start, but a jump can trap it at a poor optimum.
        with suppress(DivergenceError):
            given = self._from_start(problem, progress, scores_rates=False)
            if (gain := _objective(given) - _objective(fit)) > 0:
                given.stats["log"].append(
                    f"Q_parameters started as given, which gained {gain:.3g} in log-likelihood "
                    "over a start from Fisher scoring on the drift rates."
                )
                return given
        fit.stats["log"].append("A second run, from Q_parameters as given, did no better.")
        return fit

    def _from_start(self, problem: ModelProblem, progress: Progress, scores_rates: bool) -> Fit:
        """Start from a few passes of the unscented smoother, and iterate."""
        wanted = True if self.R_pseudo is not None else self.pseudo_measurements
        held_near_zero = setup.pseudo_measured_loads(problem, wanted)
        names, rows = setup.layout(problem, held_near_zero)
        given = {option: getattr(self, option) for option in setup.BLOCKS}
        initial = None if self.P0 is None else checked_covariance("P0", self.P0, names["Q"])
        opening = partial(
            setup.opening_blocks, problem, names=names, given=given, learn=self.learn or {}
        )
        walk = opening(problem.unknowns.medians).get("Q_parameters")  # refuses bad options early
        smoother = UKF(passes=OPENING_PASSES, drift=self.drift, polish=self.polish)
        log = [f"EM started from {OPENING_PASSES} passes of the unscented smoother."]
        # EM raises a small variance so slowly that it seems to converge, so scoring finds these.
        rates = setup.rates_of(walk, problem.data.dt) if scores_rates and walk else self.drift
        extended = with_learnt_rates(problem, rates)
        first = replace(smoother, drift=rates).filtered(extended, progress, log)
        found = dict(zip(extended.unknowns.names, first.standard, strict=True))
        blocks, error = opening(problem.unknowns.values(first.standard)), first.integration_error
        joint, declared = first.joint, first.joint.problem
        if walk is not None and rates:
            values = dict(zip(found, extended.unknowns.values(first.standard), strict=True))
            blocks["Q_parameters"] = setup.at_rates(walk, values, problem.data.dt)
            declared = declared.changed(unknowns=problem.unknowns)
            log.append(SCORED)
        problem = _handing_over(declared, blocks)
        steps = Steps(
            smoother.joint_filter(setup.with_pseudo_sensors(problem, held_near_zero)), rows, initial
        )
        levels = Optimum.unfitted(np.array([found[name] for name in problem.unknowns.scales]))
        state = _State(first.run.mean, levels, blocks, joint.smooth(first.run))
        del first  # or two passes' covariances would be held at once
        state, run, paths, stop = self._iterate(steps, state, progress)
        log += ["The iterations stalled, so the result is their best one."] * (stop == "stalled")
        problem, standard = _handing_over(declared, state.blocks), state.standard
        posterior, source = joined_posterior(run, state.scales), "filter"
        evidence, covariance = run.log_likelihood + scale_evidence(state.scales), run.covariance
        noisy = problem.has_process_noise or "Q" in blocks
        is_changing = walk is not None or self.drifts
        biased = joint.count and noisy and not is_changing
        if biased and self.polish:
            best = steps.marginal_map(standard, state.blocks, progress)
            log.append(POLISHED)
            if not (state.blocks or held_near_zero):  # or the problem's likelihood is not EM's
                best = across_corners(problem, best, log)
            posterior, evidence, source = best.posterior, best.log_evidence, "optimiser"

        def findings() -> list[Finding]:
            found = integration_findings(error)
            found += load_model_findings(problem, standard, covariance, held_near_zero)
            if stop != "converged":
                remedy = "Raise iterations=." if stop == "iterations" else STALLED
                message = f"EM stopped while its estimates were still moving. {remedy}"
                found.append(Finding("em_not_converged", message))
            if biased and not blocks:  # the declared likelihood knows nothing of the blocks
                found += unpolished_findings(self, problem, posterior)
                found += approximation_findings(problem, posterior)
                found += corner_findings(problem, posterior) if self.polish else []
            return found

        sensors = len(problem.model.sensors)
        return Fit(
            problem,
            self,
            posterior,
            run.path,
            [(errors[:, :sensors], sds[:, :sensors]) for errors, sds in run.errors],
            run.parameter_paths() if is_changing else paths,
            findings,
            None if blocks else evidence,
            extras={"em": _summary(problem, state, stop)},
            stats={"posterior_from": source, "passes": len(state.trace), "log": log},
        )

    def _iterate(
        self, steps: Steps, state: _State, progress: Progress
    ) -> tuple[_State, Pass, list, str]:
        """Return the last iteration, or the best if they lose their way, and why they stopped."""
        best = None
        for number in progress.over(range(1, self.iterations + 1), "EM"):
            before = state.structure
            try:
                run, paths, moments = self._expect(steps, state, progress)
            except DivergenceError:
                if best is None:
                    raise
                return *best, "stalled"
            if best is None or state.trace[-1] >= max(state.trace):
                best = (replace(state), run, paths)
            moved = np.abs(run.mean - before) / np.sqrt(np.diag(run.covariance))
            gain = abs(state.trace[-1] - state.trace[-2]) if number > 1 else np.inf
            if gain <= self.tolerance and moved.max(initial=0.0) < CONVERGED_SDS:
                return state, run, paths, "converged"
            if number - np.argmax(state.trace) > PATIENCE:
                return *best, "stalled"
            if number < self.iterations:
                _maximize(steps, state, moments)
        return state, run, paths, "iterations"

    def _expect(self, steps: Steps, state: _State, progress: Progress) -> tuple[Pass, list, dict]:
        """Maximise over the declared scales, then filter and smooth."""

        def innovations(scales: np.ndarray) -> list:
            standard = np.r_[state.structure, scales]
            return steps.run(standard, state.blocks, state.nominal, Keep.NOTHING).errors

        problem = steps.joint.problem
        state.scales = score_scales(problem, innovations, state.scales.standard, progress)
        run = steps.run(state.standard, state.blocks, state.nominal, Keep.ALL)
        if run.failure:
            raise divergence(self, problem, run, state.scales)
        paths = run.parameter_paths()
        state.trace.append(run.log_likelihood - 0.5 * state.scales.standard @ state.scales.standard)
        moments = steps.expect(state.standard, state.blocks, run)
        state.structure, state.nominal = run.mean, run.path
        return run, paths, moments


def _objective(fit: Fit) -> float:
    return float(fit.extras["em"]["log_likelihood"].max())


def _maximize(steps: Steps, state: _State, moments: Mapping[str, np.ndarray]) -> None:
    """Take the M-step, or a longer one in the same direction where that does better still."""
    if not any(block.free.any() for block in state.blocks.values()):
        return
    relaxations = (1.0, 3 * state.relaxation)
    trials = [{n: b.moved(moments[n], s) for n, b in state.blocks.items()} for s in relaxations]
    plain, longer = (
        steps.run(state.standard, t, state.nominal, Keep.NOTHING).log_likelihood for t in trials
    )
    better = bool(longer > plain)
    state.blocks = trials[better]
    state.relaxation = relaxations[1] if better else max(1.0, state.relaxation / 3)


def _handing_over(problem: ModelProblem, blocks: Blocks) -> ModelProblem:
    """Return the problem without the scales that a block takes the place of."""
    if "Q_inputs" in blocks:
        problem = setup.without_load_noise(problem)
    if "R" not in blocks:
        return problem
    levels = zip(problem.model.sensors.items(), np.sqrt(np.diag(blocks["R"].value)), strict=True)
    named = {sensor.noise_quantity(name): float(level) for (name, sensor), level in levels}
    return setup.with_fixed_scales(
        problem, {n: v for n, v in named.items() if n in problem.unknowns.scales}
    )


def _summary(problem: ModelProblem, state: _State, stop: str) -> xr.Dataset:
    summary = xr.Dataset({"log_likelihood": ("iteration", state.trace)})
    summary.attrs["stop_reason"] = stop
    for option, block in state.blocks.items():
        units = setup.standard_units(problem) if option == "Q_parameters" else 1.0
        labels = {f"{option}_{axis}": list(block.names) for axis in ("row", "column")}
        summary[option] = xr.DataArray(block.value * units, labels, list(labels))
    return summary

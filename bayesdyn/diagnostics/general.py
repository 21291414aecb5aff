"""The checks that apply to every method."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.sampling import clusters
from bayesdyn.dynamics.reduction import stiffness_changes
from bayesdyn.dynamics.scales import amplitudes, noise_floor
from bayesdyn.errors import listed
from bayesdyn.estimation.hierarchy import at_centre
from bayesdyn.estimation.jackknife import TIME_BLOCKS
from bayesdyn.estimation.noise_order import HIGHEST_ORDER, unpredictable_share
from bayesdyn.estimation.posterior import Posterior, Sampled
from bayesdyn.estimation.retries import INTEGRATION_SDS
from bayesdyn.estimation.whiteness import (
    FALSE_ALARM,
    FEWEST_SAMPLES,
    coloured_sensors,
    normalized_innovations,
)
from bayesdyn.likelihoods.band import in_band
from bayesdyn.likelihoods.building import separable_loads
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.structure.model import Model

SIZE_RANGE = (0.75, 1.25)  # of the innovations' RMS, in sd: intervals are then a quarter off
POOR_FIT = 0.5  # of a signal's sd: false optima leave more, and rough but sound models less
TIED = 0.95  # a correlation that triples the sd which either parameter would have alone
CONFLICT_SDS = 3.5  # which a sound prior exceeds once in 2000 times
# Modes found elsewhere misstate a stiffness by about this share of its squared uneven change.
STALE_MODES = 0.25


def general_findings(
    problem: Problem, posterior: Posterior, innovations: Moments | None, widened: np.ndarray | None
) -> list[Finding]:
    """Run the checks that apply to every method, on a posterior that may have been `widened`."""
    factors = np.ones(len(problem.unknowns)) if widened is None else widened
    return [
        *(_misfit_findings(problem, innovations, widened) if innovations else ()),
        *(_size_findings(problem, innovations, widened) if innovations else ()),
        *prior_findings(problem, posterior, factors),
        *_load_findings(*at_centre(problem, posterior)),
        *_reduction_findings(*at_centre(problem, posterior)),
    ]


def short_record_findings(problem: Problem) -> list[Finding]:
    """Report records that are too short for their own scatter to be judged from them."""
    samples, period = problem.data.samples, problem.period(np.zeros(len(problem.unknowns)))
    # Each block of time must hold more than the parameters could absorb, and part of a cycle.
    least = max(FEWEST_SAMPLES, TIME_BLOCKS * problem.unknowns.structural, round(3 * period))
    message = (
        f"The record is too short to judge its own scatter: it has {samples} samples, and that "
        f"needs {least}. The intervals may be too narrow. Fit a longer record, or several together."
    )
    return [Finding("record_too_short", message)] if samples < least else []


def _misfit_findings(
    problem: Problem, innovations: Moments, widened: np.ndarray | None
) -> Iterator[Finding]:
    if not (coloured := coloured_sensors(problem, innovations)):
        return
    shares = dict(zip(problem.model.sensors, _error_shares(problem, innovations), strict=True))
    if poor := [name for name in coloured if shares[name] > POOR_FIT]:
        worst = max(shares[name] for name in poor)
        yield Finding(
            "poor_fit",
            f"The model's error in {listed(poor)} is up to {worst:.0%} of the signal. "
            "The fit may be a false optimum, which no widening cures, so do not use it. "
            "Check the sensors' places, signs and timing, and the priors' frequencies.",
        )
    yield Finding(
        "residuals_not_white",
        f"The innovations of {listed(coloured)} are not white, so the model misses something; "
        f"{_widening_phrase(problem, widened)}. Look at plot_spectra(), or ask bd.suggest what to "
        "add to the model.",
        _misfit_severity(widened),
    )


@np.errstate(all="ignore")
def _error_shares(problem: Problem, innovations: Moments) -> np.ndarray:
    """Return the model's error in each sensor as a share of its signal, in the worst record.

    White noise is no error of the model, and nor is an unknown load's unpredictable push.
    """
    shares = np.zeros(len(problem.model.sensors))
    for track, (errors, sds) in zip(problem.data.tracks, innovations, strict=True):
        signals = amplitudes(track.readings)
        if band := problem.data.band:  # whose innovations have the size of its lines
            signals = np.sqrt(np.mean(in_band(band, track, track.readings[None])[0] ** 2, axis=0))
        for i, seen in enumerate(np.isfinite(errors / sds).T):
            if len(own := errors[seen, i]) < FEWEST_SAMPLES or not own.any():
                continue
            power, white = np.mean(own**2), noise_floor(own[:, None])[0] ** 2
            if problem.has_unknown_loads:
                white = power * unpredictable_share(own, HIGHEST_ORDER)
            shares[i] = np.fmax(shares[i], np.sqrt(max(power - white, 0.0)) / signals[i])
    return shares


def _misfit_severity(widened: np.ndarray | None) -> str:
    return "caution" if widened is None else "note"


def _widening_phrase(problem: Problem, widened: np.ndarray | None) -> str:
    if widened is None:
        return "the intervals were not widened, and are too narrow"
    factors = widened[: problem.unknowns.structural or None]
    ends = [
        f"{x:.0f}" if x >= 10 else f"{x:.2g}"
        for x in (np.sort(factors)[[0, -1]] if len(factors) else ())
    ]
    done = (
        f"intervals widened {' to '.join(dict.fromkeys(ends))} times" if ends else "bands widened"
    )
    return f"{done} to match their scatter, though no widening cures a bias"


def integration_findings(error: float) -> list[Finding]:
    """Report what step control could not remove."""
    if error <= 3 * INTEGRATION_SDS:
        return []
    message = (
        f"Finer time steps still change the fitted response, by up to {error:.2g} posterior sd. "
        "The model may be chaotic or have a very sharp law. Soften the law, fit shorter records, "
        "or add a small unknown WhiteNoise force."
    )
    return [Finding("integration_inaccurate", message)]


def weak_directions(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find what the data left undetermined, from a covariance whose prior was the identity.

    Returns a flag for each parameter, and the directions that kept most of their prior variance.
    A parameter is weak if its variance is mostly theirs, and is not a sliver of the prior's.
    """
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > 0.5
    theirs = directions[:, kept] ** 2 @ variances[kept]
    return (theirs > 0.5 * np.diag(covariance)) & (theirs > 0.1**2), directions[:, kept]


def _size_findings(
    problem: Problem, innovations: Moments, widened: np.ndarray | None
) -> Iterator[Finding]:
    series = dict(zip(problem.model.sensors, normalized_innovations(innovations), strict=True))
    sizes = {name: np.sqrt(np.mean(s**2)) for name, s in series.items() if len(s) >= 10}
    tails = {name: special.chdtrc(len(s), s @ s) for name, s in series.items()}
    if large := [n for n, size in sizes.items() if size > SIZE_RANGE[1] and tails[n] < FALSE_ALARM]:
        stated = any(
            problem.model.sensors[n].noise_quantity(n) not in problem.unknowns.priors for n in large
        )
        yield Finding(
            "noise_above_stated",
            f"The innovations of {listed(large)} are up to {max(sizes.values()):.3g} times "
            f"the size that the noise allows; {_widening_phrase(problem, widened)}. "
            "Improve the model, "
            + ("or leave out noise= to have it estimated." if stated else "or use bd.Laplace()."),
            _misfit_severity(widened),
        )
    if small := [
        n for n, size in sizes.items() if size < SIZE_RANGE[0] and tails[n] > 1 - FALSE_ALARM
    ]:
        yield Finding(
            "noise_below_stated",
            f"The innovations of {listed(small)} are as little as {min(sizes.values()):.2g} "
            "of the predicted size, so the intervals are wider than they need be. Leave out "
            "noise= and the loads' scales to have them estimated.",
        )


def prior_findings(
    problem: Problem, posterior: Posterior, factors: np.ndarray
) -> Iterator[Finding]:
    """Report several optima, and what the data left to the prior or set against it."""
    names, count = problem.unknowns.names, problem.unknowns.structural
    covariance = posterior.covariance[:count, :count]
    modes = clusters(posterior.pooled[:count]) if isinstance(posterior, Sampled) else []
    if len(modes) > 1:
        # The distance between modes is no sign that the data leave a direction free.
        shares = np.array([mode.shape[1] for mode in modes]) / sum(m.shape[1] for m in modes)
        within = np.average([np.atleast_2d(np.cov(mode)) for mode in modes], 0, shares)
        apart = [names[i] for i in np.flatnonzero(np.diag(covariance) > 2 * np.diag(within))]
        covariance = within
        yield Finding(
            "several_modes",
            f"Separate values of {listed(apart or names[:count])} fit, with probabilities of "
            f"{', '.join(f'{share:.0%}' for share in sorted(shares)[::-1])}. The draws hold them "
            "all, but a mean lies between them. Look at plot_parameters(), or add a sensor.",
        )
    # What a test can determine is a matter of the model, so any widening is taken out again.
    covariance = covariance / np.outer(factors[:count], factors[:count])
    weak = np.flatnonzero(weak_directions(covariance)[0])
    untouched = [names[i] for i in weak if covariance[i, i] > 0.8 and abs(posterior.mean[i]) < 1]
    tied = [names[i] for i in weak if names[i] not in untouched]
    yield from _delay_findings(problem, covariance, [*untouched, *tied])
    if untouched:
        yield Finding(
            "prior_unchanged",
            f"The posterior of {listed(untouched)} is still the prior: this test cannot determine "
            "it. Excite or measure that part of the structure, or fix the value.",
        )
    if tied:
        yield Finding(
            "unidentified",
            f"This test cannot determine {listed(tied)} apart from the prior, or only in "
            "combination. See bd.identifiability; fix one of them, or add a sensor or a test.",
        )
    for name, mean in zip(names, posterior.mean, strict=False):
        if name in problem.model.parameters and abs(mean) > CONFLICT_SDS:
            yield Finding(
                "prior_conflict",
                f"The posterior of {name!r} lies {abs(mean):.1f} sd outside its prior. Check its "
                "units and the model, or widen the prior.",
            )


def _delay_findings(problem: Problem, covariance: np.ndarray, weak: list[str]) -> Iterator[Finding]:
    """Report a delay that trades against a parameter, as it does at a single frequency."""
    names, sds = problem.unknowns.names, np.sqrt(np.diag(covariance))
    delays = {sensor.channel_delay for sensor in problem.model.sensors.values()}
    for i in (i for i, name in enumerate(names) if name in delays):
        tied = np.flatnonzero(np.abs(covariance[i]) > TIED * sds[i] * sds)
        if (others := [names[j] for j in tied if names[j] not in delays]) or names[i] in weak:
            rival = listed(others) if others else "the other unknowns"
            yield Finding(
                "unidentified",
                f"The delay {names[i]!r} cannot be told from {rival}. Excite a wider range of "
                "frequencies with a measured input, or measure the delay and state it. With no "
                "measured input, one sensor's delay must be stated.",
            )


def _load_findings(problem: Any, posterior: Posterior) -> Iterator[Finding]:
    model = problem.model
    unknown = {name: i.unknown for name, i in model.inputs.items() if i.unknown is not None}
    scales = {q for name, process in unknown.items() for q in process.quantities(name).values()}
    if len(unknown) > 1 and len(scales & set(problem.unknowns.names)) >= len(unknown):
        p = problem.unknowns.values(posterior.mean)
        rank = max(
            separable_loads(problem.system, p, t, list(unknown)) for t in problem.data.tracks
        )
        if rank < len(unknown):
            yield Finding(
                "loads_not_separable",
                f"The sensors can separate only {rank} of the {len(unknown)} unknown loads, so "
                "their histories are mixed. Add sensors, declare fewer loads or, if they are only "
                "ambient noise, give them one shared intensity.",
            )


def _reduction_findings(problem: Problem, posterior: Posterior) -> Iterator[Finding]:
    model = problem.model
    if not (isinstance(model, Model) and model.layout.basis and model.layout.basis.found_at):
        return
    points = np.column_stack([posterior.mean, posterior.representatives(16)[:, :16]])
    values = [
        dict(zip(problem.unknowns.names, p, strict=True))
        for p in problem.unknowns.values(points).T.tolist()
    ]
    fitted, *drawn = (stiffness_changes(model, point) for point in values)
    sds = np.std(drawn, axis=0)
    # Scaling every stiffness alike leaves the modes as they are.
    if (sds > 0).any() and (error := STALE_MODES * np.ptp(fitted) ** 2) > sds[sds > 0].min():
        yield Finding(
            "reduced_elsewhere",
            f"The fitted stiffnesses differ in proportion by {np.expm1(np.ptp(fitted)):.0%} from "
            f"those at which the modes were found. That may bias them by {100 * error:.2g} %, "
            "which is over their sd. Reduce the full model again at these estimates, with "
            "bd.reduce(model, modes, parameters), and fit again.",
        )

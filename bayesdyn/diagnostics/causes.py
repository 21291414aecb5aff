"""Name the cause of a misfit: undo each possible fault, refit, and see what that explains."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.diagnostics.attachments import (
    added_frequency,
    attachments,
    nonlinear_gain,
    with_free_masses,
)
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import POOR_FIT
from bayesdyn.diagnostics.readings import bad_readings
from bayesdyn.diagnostics.repairs import (
    Repair,
    delay_repairs,
    mode_repairs,
    slow_repairs,
    wiring_repairs,
)
from bayesdyn.diagnostics.resonances import is_modelled, lacking_mode, spectral_peak
from bayesdyn.diagnostics.rewiring import Wiring, rewired
from bayesdyn.dynamics.scales import amplitudes, onset
from bayesdyn.errors import DivergenceError, listed
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.map_search import ROUGH
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.estimation.probes import Probes
from bayesdyn.estimation.regression import Regression
from bayesdyn.estimation.whiteness import coloured_sensors
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import Moments

MOST_CAUSES = 4  # past which each further one rests on too many earlier guesses
REFITS = 3  # of the repairs that promise most; twice as many where a linearisation means little
BENT = 0.1  # an error, as a share of the signal, that the parameters may have bent to
# A cause must explain half of its sensors' errors, or of all that is not white: less could be a
# part of the model's own error. It must also gain this much log density, and so be no chance.
LEAST_GAIN = 12.0
SLIGHT = 0.05  # the log density for each sample that a tenth of a variance is worth
NEIGHBOUR = 0.35  # in log frequency: as far as yielding moves a mode
LOST = 0.7  # such an error, at which the response has little to do with a channel
ENOUGH_SAMPLES, ENOUGH_PERIODS = 5000, 100  # of a long record: more would only take longer
PROMISE = 0.1  # of all that is not white, which a mode must explain to first order to be fitted
NEARLY = 0.85  # of the best gain, within which the fault with fewer coefficients is named


class Cause(NamedTuple):
    """A repair, with the fits `before` and `after` it and any that it is `joint` with."""

    repair: Repair
    before: Regression
    after: Regression
    joint: bool = False


def cause_findings(
    problem: Problem, posterior: Posterior, innovations: Moments | None, is_constant: bool
) -> list[Finding]:
    """Report faulty readings and, if the parameters are constant, the causes of any misfit."""
    faulty, findings = bad_readings(problem, innovations)
    parts = by_record(problem, posterior)
    can_refit = is_constant and isinstance(parts[0][0], ModelProblem)
    if not (can_refit and innovations and coloured_sensors(problem, innovations)):
        return findings
    if len(parts) > 1:  # each record has parameters of its own, so the worst stands for them all
        worst = int(np.argmax([np.nanmean((e / s) ** 2) for e, s in innovations]))
        faulty = np.split(faulty, np.cumsum(list(map(len, problem.data.times))))[worst]
        parts = [parts[worst]]
    own: Any = parts[0][0]
    if not (own.has_process_noise or own.noise(own.unknowns.medians).all()):
        return findings
    with np.errstate(all="ignore"), suppress(DivergenceError, np.linalg.LinAlgError):
        own, faulty = _opening(own, faulty, parts[0][1].mean)
        fit = Regression.rescaled(own, parts[0][1].mean)
        fit = fit.refitted(np.where(faulty, np.nan, fit.readings)) if faulty.any() else fit
        for cause in causes(fit):
            findings.append(_finding(cause))
            fit = cause.after
        if not findings and (frequency := lacking_mode(fit, NEIGHBOUR)):
            findings.append(_missing_mode(frequency, "It was identified with no model."))
        elif own.has_process_noise and (frequency := spectral_peak(fit)):
            findings.append(_unexplained_peak(frequency))
    return findings


def _opening(
    problem: ModelProblem, flags: np.ndarray, point: np.ndarray
) -> tuple[ModelProblem, np.ndarray]:
    """Keep as much of each record as a fault needs to show, with the flags of those rows."""
    enough, records, kept = int(max(ENOUGH_SAMPLES, ENOUGH_PERIODS * problem.period(point))), [], []
    for record, track in zip(problem.data.records, problem.data.tracks, strict=True):
        rows = enough + onset(track.readings)
        records.append(record.isel(time=slice(rows)))
        kept.append(np.arange(len(track)) < rows)
    return problem.with_data(records=tuple(records)), flags[np.concatenate(kept)]


def causes(fit: Regression) -> Iterator[Cause]:
    """Yield the faults that explain a misfit, the greatest first, each after undoing the last."""
    if _is_rough(fit):
        fit = max(fit, fit.refitted(afresh=True), key=fit.gain_of)
    named: set[tuple] = set()
    for cause in untangled(fit)[1] if _is_coloured(fit) else ():
        named.add((cause.repair.code, cause.repair.sensors))
        yield cause
        fit = cause.after
    while len(named) < MOST_CAUSES and np.isfinite(fit.powers).all() and _is_coloured(fit):
        if not (found := _explaining(fit, named)):
            yield from () if ("missing_mode",) in {key[:1] for key in named} else _attached(fit)
            return
        best = max(map(_net_gain, found))
        near = [cause for cause in found if _net_gain(cause) >= NEARLY * best]
        cause = min(near, key=lambda cause: (cause.repair.terms, -_net_gain(cause)))
        named.add((cause.repair.code, cause.repair.sensors))
        yield cause
        fit = cause.after


def _explaining(fit: Regression, named: Collection[tuple]) -> list[Cause]:
    """Return the repairs, not yet `named`, that explain a misfit.

    A change of wiring that leaves white noise ends the search, since no other fault is simpler.
    """
    found = []
    for kinds in ([wiring_repairs], [delay_repairs, slow_repairs, mode_repairs]):
        repairs = [r for kind in kinds for r in kind(fit) if (r.code, r.sensors) not in named]
        for cause in filter(_explains, refitted(fit, repairs)):
            if not (cause.repair.terms or _is_coloured(cause.after)):
                return [cause]
            found.append(cause)
    return [cause for cause in found if cause.repair.code != "missing_mode" or _is_mode(cause)]


def untangled(fit: Regression) -> tuple[Wiring | None, list[Cause]]:
    """Return the wiring that the spectra and cross-correlations point to, with its faults.

    It finds those that hide one another, or that have bent the parameters too far for a refit.
    """
    worst = _shares(fit).max()
    if not (worst > BENT and (found := rewired(fit, worst > LOST))):
        return None, []
    wiring, after = found
    if fit.gain_of(after) < np.log(2) / 2 * fit.counts.sum() or _shares(after).max() > POOR_FIT:
        return None, []
    faults: list[tuple[str, tuple[int, ...], float]] = []
    order = list(map(int, wiring.channels))
    for i, channel in enumerate(map(int, wiring.channels)):
        if order[i] != i:  # a longer cycle is told as one swap after another
            faults.append(("sensors_swapped", (i, order[i]), 0.0))
            order[order.index(i)], order[i] = order[i], i
        if wiring.signs[i] < 0:
            faults.append(("sensor_reversed", (channel,), 0.0))
        prompt = wiring._replace(delays=wiring.delays * (np.arange(len(order)) != i))
        if after.refitted(prompt.undone(fit)).gain_of(after) > max(
            LEAST_GAIN, SLIGHT * fit.counts[i]
        ):
            faults.append(("sensor_delayed", (channel,), wiring.delays[i]))
    if not faults:
        return None, []
    repairs = (Repair(code, own, after.readings, 0.0, 0, size) for code, own, size in faults)
    return wiring, [Cause(repair, fit, after, len(faults) > 1) for repair in repairs]


def _attached(fit: Regression) -> Iterator[Cause]:
    """Yield a missing mode that only a refit of the model with it can show."""
    if not fit.problem.model.layout.is_lumped or not fit.problem.model.layout.masses:
        return
    sensors, tried = tuple(int(i) for i in np.flatnonzero(fit.counts)), []
    candidates = attachments(fit, Probes(fit))
    for found in [c for c in candidates if c.gain > c.rigid_gain + LEAST_GAIN][:REFITS]:
        if found.gain > max(LEAST_GAIN, PROMISE * min(fit.excess, fit.counts.sum())):
            after = fit.carried(found.added_to(fit.problem.model), {}).refitted().refitted()
            repair = Repair(
                "missing_mode", sensors, fit.readings, found.gain, 3, added_frequency(after)
            )
            cause = Cause(repair, fit, after)
            tried += [cause] * _explains(cause)
    for cause in sorted(tried, key=_net_gain)[-1:]:
        # A stiff one would be no mode, but only a mass that was misstated.
        rigid = fit.gain_of(fit.carried(with_free_masses(fit.problem.model), {}).refitted())
        margin = rigid / (NEARLY if _is_coloured(cause.after) else 1.0)
        if _net_gain(cause) > margin + LEAST_GAIN / 2 and _is_mode(cause):
            yield cause


def _is_mode(cause: Cause) -> bool:
    """Tell a missing mode from a nonlinearity, which splits a peak as a neighbouring mode does."""
    fit, mode = cause.before, cause.repair
    unexplained = _shares(cause.after).max() > BENT and _is_coloured(cause.after)
    if unexplained and is_modelled(fit, mode.size, NEIGHBOUR):
        return False
    return not fit.problem.model.layout.is_lumped or mode.gain > nonlinear_gain(fit, Probes(fit))


def refitted(fit: Regression, repairs: Sequence[Repair]) -> Iterator[Cause]:
    """Refit with each of the repairs that promise most."""
    ranked = sorted(repairs, key=lambda repair: -repair.gain)
    is_lost = _is_rough(fit) and _shares(fit).max() > LOST
    # Parameters that have bent to a fault in the wiring hide it from a linearisation.
    wiring = [repair for repair in ranked if not repair.terms][: REFITS * (1 + is_lost)]
    smooth = [repair for repair in ranked if repair.terms and repair.gain > LEAST_GAIN][:REFITS]
    for repair in wiring + smooth:
        if not (repair.terms or is_lost or repair.gain > -fit.counts.max() / 2):
            continue
        after = fit.refitted(repair.readings)
        if is_lost and _is_rough(after) and not repair.terms:
            after = max(after, fit.refitted(repair.readings, afresh=True), key=fit.gain_of)
        for _ in range(2):
            if repair.again:
                again = repair.again(after)
                repair, after = again, after.refitted(again.readings)
        yield Cause(repair, fit, after)


def _shares(fit: Regression) -> np.ndarray:
    return np.nan_to_num(np.sqrt(fit.powers) / amplitudes(fit.readings))


def _is_rough(fit: Regression) -> bool:
    return bool(_shares(fit).max() > ROUGH and fit.excess > 0.1 * fit.counts.max())


def _is_coloured(fit: Regression) -> bool:
    return bool(coloured_sensors(fit.problem, fit.problem.likelihood.innovations(fit.point)))


def _net_gain(cause: Cause) -> float:
    """Return a repair's gain, less the penalty of the Bayesian information criterion."""
    fit = cause.before
    return fit.gain_of(cause.after) - cause.repair.terms * np.log(fit.counts.sum()) / 2


def _explains(cause: Cause) -> bool:
    (repair, before, after, _), gain = cause, _net_gain(cause)
    halving = np.log(2) / 2 * before.counts[list(repair.sensors)].sum()
    whitens = after.excess < before.excess / 2 and gain > before.excess / 4
    own = list(repair.sensors)
    helps = _shares(after)[own].max() < min(
        _shares(before)[own].max(), max(POOR_FIT, 0.8 * _shares(before)[own].max())
    )
    return bool(gain > LEAST_GAIN and helps and (gain > halving or whitens))


def _finding(cause: Cause) -> Finding:
    (repair, before, after, joint), sensors = cause, list(cause.repair.sensors)
    names = [list(before.problem.model.sensors)[i] for i in sensors]
    old, new = (_shares(fit)[sensors].max() for fit in (before, after))
    effect = f"Allowing for {'all these faults' if joint else 'that'} takes the error "
    effect += f"from {old:.1%} to {new:.1%} of the signal."
    which, size = listed(names), repair.size
    if repair.code == "missing_mode":
        return _missing_mode(size, effect)
    subject = f"{which} is" if len(names) == 1 else f"{which} are all"
    inputs = before.problem.system.equations.measured
    instead = ", or else the input is at fault" * (
        len(names) == len(before.counts) and bool(inputs)
    )
    samples = abs(size) / before.problem.data.tracks[0].dt
    shift = f"{'late' if size > 0 else 'early'} by {abs(size):.3g} s, or {samples:.2g} samples"
    seen, remedy = {
        "sensor_reversed": (
            f"{subject} reversed{instead}",
            "Declare gain=-1, or negate the channel.",
        ),
        "sensors_swapped": (f"{which} are swapped", "Exchange those channels, or their nodes."),
        "sensor_delayed": (
            f"{subject} {shift}{instead}",
            f"Declare delay={size:.3g}, or give the delay a name and a prior.",
        ),
        "sensor_offset": (
            f"{which} has an offset of {size:.3g}",
            "Give its bias= a name and a prior, or use bd.prepare(record, detrend='constant').",
        ),
        "sensor_drift": (
            f"{which} drifts slowly, over a range of {size:.3g}",
            "Fit above the drift with band=, or use bd.prepare(record, detrend=...).",
        ),
    }[repair.code]
    return Finding(repair.code, f"{seen}. {effect} {remedy}")


def _missing_mode(frequency: float, evidence: str) -> Finding:
    return Finding(
        "missing_mode",
        f"The record has a mode at {frequency:.3g} Hz that the model lacks, which biases the "
        f"estimates. {evidence} Add it, as bd.suggest can; or, if it lies above the model's modes, "
        "fit below it with band=.",
    )


def _unexplained_peak(frequency: float) -> Finding:
    return Finding(
        "missing_mode",
        f"The innovations have a peak at {frequency:.3g} Hz, where the model has no mode. Either "
        "it lacks one, which biases the estimates, or an unknown load is strong there, as one "
        "from a machine or the soil is. Add the mode, as bd.suggest can; or measure the load, or "
        "leave the peak out with band=.",
    )

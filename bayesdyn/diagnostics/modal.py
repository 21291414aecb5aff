"""Check a model that was updated from measured modes."""

import itertools
from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
from scipy import optimize, special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.eigensolutions import Solutions
from bayesdyn.errors import listed
from bayesdyn.estimation.modal_search import LOOSE, Solution
from bayesdyn.estimation.whiteness import FALSE_ALARM
from bayesdyn.likelihoods.modal.measured import Measured
from bayesdyn.likelihoods.modal.problem import ModalProblem

FAR, UNLIKE = 0.1, 0.6  # in log frequency, and in MAC: a pair of modes that is no pair
NOTICED = 0.01, 0.95  # the same, for a misfit that is worth a note
CURED = 0.3  # the share of the shapes' misfit that may remain once a fault is undone
SHOWN = 4  # solutions, and parameters of each, in a message


def solution_findings(
    problem: ModalProblem, solutions: Sequence[Solution], shares: np.ndarray
) -> list[Finding]:
    """Report several solutions, and a search that did not end."""
    findings = []
    if len(solutions) > 1:
        points = np.column_stack([solution.point for solution in solutions])
        apart = np.sort(np.argsort(-np.ptp(points[: problem.unknowns.structural], axis=1))[:SHOWN])
        sets = [
            ", ".join(f"{problem.unknowns.names[i]} = {p[i]:.4g}" for i in apart)
            + f" ({share:.0%})"
            for p, share in zip(problem.unknowns.values(points).T[:SHOWN], shares, strict=False)
        ]
        message = (
            f"The answer is not unique: {len(solutions)} sets of values give these modes. "
            f"{'; or '.join(sets)}. The posterior holds them all, so a mean lies between them; see "
            "extras['solutions']. Measure shapes, or more of them, to tell which is right."
        )
        findings.append(Finding("several_modes", message))
    if not solutions[0].centre.converged:
        message = (
            "The search for the MAP estimate stopped before it had converged, so the estimates may "
            "be off. Narrow the priors, or fix parameters that these modes cannot determine."
        )
        findings.append(Finding("mode_not_converged", message))
    return findings


def modal_findings(problem: ModalProblem, point: np.ndarray) -> list[Finding]:
    """Compare the measured modes with the model's, at its estimate and at its priors' medians."""
    likelihood, findings = problem.likelihood, dict[str, Finding]()
    fitted, errors = likelihood.solutions(point[:, None])
    nominal = likelihood.solutions(np.zeros((len(point), 1)))[0]
    for part in likelihood.parts:
        pairs = part.pairs(fitted, errors)[0]
        gaps = np.log(fitted.squares[0, pairs]) / 2 - np.log(2 * np.pi * part.frequency)
        macs = part.mac(fitted)[0, np.arange(len(pairs)), pairs]
        for finding in (
            *_unit_findings(part, nominal),
            *_wiring_findings(part, problem.data.sensors, (fitted, nominal), np.sum(1 - macs)),
            *_misfit_findings(part, gaps, macs, bool(problem.unknowns.scales)),
        ):
            findings.setdefault(finding.code, finding)
    residuals, sds = likelihood.many_innovations(point[:, None])
    squares = np.sum((residuals / sds) ** 2)
    if squares > 2 * sds.size and special.chdtrc(sds.size, squares) < FALSE_ALARM:
        message = (
            f"The modes are missed by {np.sqrt(squares / sds.size):.3g} times their stated sds, so "
            "the intervals are too narrow. Leave out robust=False, to learn the model's error."
        )
        findings["noise_above_stated"] = Finding("noise_above_stated", message)
    return list(findings.values())


def _least_cost(part: Measured, found: Solutions) -> float:
    costs = np.nan_to_num(part.costs(found, LOOSE._replace(frequency=np.array([0.2])))[0])
    return float(costs[optimize.linear_sum_assignment(costs)].sum())


def _unit_findings(part: Measured, nominal: Solutions) -> Iterator[Finding]:
    """Report frequencies that would suit the priors far better at 1 / 2π of their size."""
    scaled = copy(part)
    scaled.frequency = part.frequency / (2 * np.pi)
    cost = _least_cost(scaled, nominal)
    in_frequency = np.log(nominal.squares[0, scaled.pairs(nominal, LOOSE)[0]]) / 2 - np.log(
        part.frequency
    )
    if cost + 2 < _least_cost(part, nominal) and abs(np.median(in_frequency)) < 0.4:
        yield Finding(
            "frequency_units",
            f"The measured frequencies look like rad/s: the lowest, {part.frequency.min():.4g}, is "
            "about 2π times what the priors give in Hz. Divide them by 2π, or check the model's "
            "units.",
        )


def _wiring_findings(
    part: Measured, sensors: Sequence[str], models: Sequence[Solutions], misfit: float
) -> Iterator[Finding]:
    """Report the one reversed sensor, or swapped pair, that explains most of the shapes' misfit."""
    if misfit < 1 - NOTICED[1]:
        return
    rows = np.flatnonzero(np.isfinite(part.shapes).any(axis=1)).tolist()

    def left(fault: tuple[int, ...]) -> float:
        undone = copy(part)
        undone.shapes = part.shapes.copy()
        undone.shapes[list(fault)] = part.shapes[list(fault[::-1])] * (-1) ** len(fault)
        costs = (np.nan_to_num(1 - undone.mac(found)[0], nan=1.0) for found in models)
        return min(cost[optimize.linear_sum_assignment(cost)].sum() for cost in costs)

    faults = [*itertools.combinations(rows, 1), *itertools.combinations(rows, 2)]
    if len(rows) > 2 and left(best := min(faults, key=left)) < CURED * min(misfit, left(())):
        names = listed([sensors[row] for row in best])
        effect = "The shapes then fit far better."
        if len(best) == 1:
            yield Finding("sensor_reversed", f"{names} is reversed. {effect} Declare gain=-1.")
        else:
            yield Finding("sensors_swapped", f"{names} are swapped. {effect} Exchange their nodes.")


def _misfit_findings(
    part: Measured, gaps: np.ndarray, macs: np.ndarray, is_learnt: bool
) -> Iterator[Finding]:
    if (lost := np.flatnonzero((np.abs(gaps) > FAR) | (macs < UNLIKE))).size:
        shapes = [f", MAC {value:.2f}" if value < 1 else "" for value in macs]
        cases = [f"{part.frequency[i]:.4g} Hz ({np.expm1(gaps[i]):+.0%}{shapes[i]})" for i in lost]
        yield Finding(
            "poor_fit",
            f"The updated model has no mode like the measured one at {', '.join(cases[:SHOWN])}, "
            "and was bent towards it. Leave out a mode that the model cannot have, such as torsion "
            "in a plane frame; or check the sensors' places and signs, and the priors.",
        )
    elif is_learnt and (np.abs(gaps).max() > NOTICED[0] or macs.min() < NOTICED[1]):
        least = f", and the least MAC is {macs.min():.2f}" * bool(macs.min() < 1)
        yield Finding(
            "model_error",
            f"The updated frequencies miss by up to {np.abs(gaps).max():.1%}{least}. The "
            "intervals allow for errors of that size, but the parameters may be standing in for "
            "something that the model lacks.",
        )

"""Find what rests on the assumed spectrum of an unknown load, and not on the readings."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import CONFLICT_SDS, weak_directions
from bayesdyn.dynamics.scales import amplitudes, drifting_loads, input_responses, lowest_omega
from bayesdyn.errors import DivergenceError, listed
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.optimiser import path_at
from bayesdyn.likelihoods.filtering import JACOBIAN, Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.structure.inputs import Force
from bayesdyn.structure.model import Model
from bayesdyn.structure.processes import RandomWalk, WhiteNoise

FREEDOM = 1e6  # times its fitted variance that a load may change in a step, to count as arbitrary
INCREMENT = 1e-4  # in prior sd: a central difference's error then lies far below HIDDEN
HIDDEN = 1e-5  # the share of a change's effect, beyond what loads could do, that counts as none


def arbitrary_loads(model: Model) -> list[str]:
    """Return the unknown inputs whose process is a convenience, not knowledge."""
    unknown = {name: load for name, load in model.inputs.items() if load.unknown is not None}
    return [
        n
        for n, i in unknown.items()
        if not (isinstance(i, Force) and isinstance(i.unknown, WhiteNoise))
    ]


def free_load_covariance(problem: ModelProblem, standard: np.ndarray) -> np.ndarray:
    """Return the standard parameters' covariance, linearised at a point, under arbitrary loads."""
    system = problem.system
    p = problem.unknowns.values(standard)
    loads = arbitrary_loads(problem.model)
    joint, prepared = JointFilter(problem, JACOBIAN), []
    for index in range(len(problem.data.tracks)):
        samples, initial = joint.prepare(index, p)
        noise = samples.process_noise
        for name in loads:
            # One more free number in each step, and no more: the load stays smooth between samples.
            last = system.loads[name].stop - 1
            along = noise[:, last] / np.sqrt(noise[:, last, last, None]).clip(1e-300)
            noise = noise + FREEDOM * along[:, :, None] * along[:, None, :]
        prepared.append((samples._replace(process_noise=noise), initial))
    run = joint.run(standard, Keep.NOTHING, path_at(problem, standard), prepared=prepared)
    if run.failure:
        raise DivergenceError(
            f"The model diverges at time step {run.failure[1]} at these values. "
            "Check their signs and units.",
            run.failure[1],
        )
    if not (loads and joint.count):
        return run.covariance
    # The filter can still take the load's assumed shape between samples for information.
    hidden, identity = hidden_directions(problem, standard, loads), np.eye(joint.count)
    seen, inverse_root = identity - hidden @ hidden.T, np.linalg.pinv(run.root)
    return np.linalg.inv(identity + seen @ (inverse_root @ inverse_root.T - identity) @ seen)


def drifting_walks(problem: ModelProblem, standard: np.ndarray) -> list[str]:
    """Return the random-walk loads whose steady part no sensor sees."""
    walks = [
        n for n in problem.system.loads if isinstance(problem.model.inputs[n].unknown, RandomWalk)
    ]
    if not walks:
        return []
    return drifting_loads(
        problem.system, problem.unknowns.values(standard), problem.data.tracks[0], walks
    )


def load_model_findings(
    problem: Any, standard: np.ndarray, covariance: np.ndarray, held: Collection[str] = ()
) -> list[Finding]:
    """Report what rests on assumptions about unknown loads; `held` ones are kept from drifting."""
    if not problem.has_unknown_loads:
        return []
    findings = _assumption_findings(problem, standard, covariance)
    if drifting := [name for name in drifting_walks(problem, standard) if name not in held]:
        message = (
            f"These sensors cannot see a steady {listed(drifting)}, so its slow part and the "
            "displacements may drift. Add a displacement or strain sensor, use bd.Matern(), or "
            "use bd.EM(), which holds the load near zero."
        )
        findings.append(Finding("drift_from_accelerations", message))
    return findings


def _assumption_findings(
    problem: ModelProblem, standard: np.ndarray, covariance: np.ndarray
) -> list[Finding]:
    loads, count = arbitrary_loads(problem.model), problem.unknowns.structural
    if not loads or not count:
        return []
    points, free = [standard], np.zeros(count, dtype=bool)
    if np.abs(standard[:count]).max() > CONFLICT_SDS:
        # The assumption may have dragged the fit to a structure that would be identifiable.
        points.append(np.r_[np.zeros(count), standard[count:]])
    for point in points:
        try:
            free |= weak_directions(free_load_covariance(problem, point))[0]
        except DivergenceError:
            free[:] = True
    assumed = free & ~weak_directions(covariance[:count, :count])[0]
    if not assumed.any():
        return []
    names = [problem.unknowns.names[i] for i in np.flatnonzero(assumed)]
    message = (
        f"These sensors cannot determine {listed(names)}: another history of {listed(loads)} "
        "would explain other values equally well. The estimates and their intervals rest on the "
        "load's assumed spectrum alone, and may be far off. Measure the load, add a sensor "
        "relative to the ground, or fix those values."
    )
    return [Finding("unidentified_without_load_model", message)]


def hidden_directions(
    problem: ModelProblem, standard: np.ndarray, loads: Sequence[str]
) -> np.ndarray:
    """Return orthonormal columns, in the standard parameters, that arbitrary `loads` would hide."""
    system, track, count = problem.system, problem.data.tracks[0], problem.unknowns.structural
    slowest = lowest_omega(system, problem.unknowns.values(standard), track)
    omegas = (0.1 + 1j) * np.geomspace(slowest / 2, max(np.pi / track.dt / 2, slowest), 16)
    sizes = amplitudes(problem.data.readings)

    def responses(point: np.ndarray) -> np.ndarray:
        return (input_responses(system, problem.unknowns.values(point), omegas) / sizes[:, None])[
            :, sizes > 0
        ]

    with np.errstate(all="ignore"):
        base = responses(standard)
        norms = np.linalg.norm(base, axis=1, keepdims=True).clip(1e-300)
        increments = INCREMENT * np.eye(count, len(standard))
        changes = np.array(
            [(responses(standard + e) - responses(standard - e)) / norms for e in increments]
        )
    reach = (base / norms)[:, :, [list(system.model.inputs).index(name) for name in loads]]
    left = changes - reach @ np.linalg.pinv(reach) @ changes
    whole, left = (np.hstack([a.real, a.imag]).reshape(count, -1) for a in (changes, left))
    # Keep the directions that change the response at all, each scaled to a unit change.
    axes, effects, _ = np.linalg.svd(whole, full_matrices=False)
    felt = effects > 1e-5 * effects.max()
    axes = axes[:, felt] / effects[felt]
    mixes, remains, _ = np.linalg.svd(axes.T @ left, full_matrices=False)
    return np.linalg.qr(axes @ mixes[:, remains < HIDDEN])[0]

"""What a test can determine, from the information along one path of the model."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from bayesdyn.compiler.filtering import JACOBIAN, Keep
from bayesdyn.compiler.posing import pose
from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.scales import drifting_loads, noise_floor
from bayesdyn.compiler.system import point_values
from bayesdyn.errors import DivergenceError, ModelError
from bayesdyn.progress import SILENT
from bayesdyn.results.checks import CONFLICT_SDS, Finding, listed, weak_directions
from bayesdyn.sequential.climbing import path_at
from bayesdyn.sequential.joint import JointFilter
from bayesdyn.sequential.mimicry import hidden_directions
from bayesdyn.sequential.noise_levels import learn_scales
from bayesdyn.structure.inputs import Force
from bayesdyn.structure.model import Model
from bayesdyn.structure.processes import RandomWalk, WhiteNoise

FREEDOM = 1e6  # times its fitted variance that a load may change in a step, to count as arbitrary


@dataclass(frozen=True, eq=False)
class Identifiability:
    """What a test can and cannot determine.

    Attributes
    ----------
    weak : list of str
        The parameters that it cannot determine.
    tied : list of dict
        Combinations that the readings cannot see: moving each named parameter by its weight, in
        prior sd, leaves them as they are.
    ratio : pandas.Series
        Each parameter's expected posterior sd, as a share of its prior's.
    """

    weak: list[str]
    tied: list[dict[str, float]]
    ratio: pd.Series

    def __repr__(self) -> str:
        lines = [self.ratio.to_frame().to_string(float_format="{:.2g}".format)]
        lines.append(f"Cannot be determined: {listed(self.weak) or 'none'}")
        lines += ["Tied: " + " ".join(f"{w:+.2f} {n}" for n, w in t.items()) for t in self.tied]
        return "\n".join(lines)


def identifiability(
    model: Model,
    record: Any,
    parameters: Mapping[str, float] | None = None,
    *,
    initial: str = "auto",
) -> Identifiability:
    """Find the parameters that a test cannot determine, without fitting them.

    The model is linearised along its response at given values. Unknown loads are taken as
    arbitrary, so that nothing counts as known merely from their assumed spectrum. The exception
    is a white force, whose spectrum is the premise of an ambient test.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset, pandas.DataFrame or a list of them
        The test. To plan one, pass the result of `simulate` with noise.
    parameters : mapping, optional
        The values to work at, by default the priors' medians.
    initial : {"auto", "rest", "unknown"}
        See `infer`.

    Returns
    -------
    Identifiability
    """
    problem = pose(model, record, initial)
    names, count = problem.names, problem.structural
    values = point_values(model, parameters)
    for name in set(parameters or {}) - set(names):
        raise ModelError(f"{name!r} is fixed in the model. Change it there, or give it a prior.")
    # The misfit of a model that is not yet fitted says nothing about the sensors' noise.
    floors = noise_floor(np.vstack([track.readings for track in problem.tracks]))
    guessed = {
        f"{name}.noise": floor
        for name, floor in zip(model.sensors, floors, strict=True)
        if floor > 0
    }
    values = guessed | values
    standard = np.array(
        [v.standard(values[n]) if n in values else 0.0 for n, v in problem.priors.items()]
    )
    problem = problem.refined(standard, stepped=True)[0]
    if problem.system.loads:
        learnt = learn_scales(
            problem,
            lambda scales: problem.innovations(np.r_[standard[:count], scales]),
            standard[count:],
            SILENT,
        )
        free = [name not in values for name in problem.scales]
        standard[count:][free] = learnt.standard[free]
    covariance = free_load_covariance(problem, standard)
    weak, directions = weak_directions(covariance)
    ratio = pd.Series(
        np.sqrt(np.diag(covariance)), list(names[:count]), name="posterior sd / prior sd"
    )
    return Identifiability(
        [names[i] for i in np.flatnonzero(weak)], _tied(names, directions), ratio
    )


def arbitrary_loads(model: Model) -> list[str]:
    """Return the unknown inputs whose process is a convenience, not knowledge."""
    unknown = {name: load for name, load in model.inputs.items() if load.unknown is not None}
    return [
        n
        for n, i in unknown.items()
        if not (isinstance(i, Force) and isinstance(i.unknown, WhiteNoise))
    ]


def free_load_covariance(problem: Problem, standard: np.ndarray) -> np.ndarray:
    """Return the standard parameters' covariance, linearised at a point, under arbitrary loads."""
    system, p, loads = problem.system, problem.values(standard), arbitrary_loads(problem.model)
    joint, prepared = JointFilter(problem, JACOBIAN), []
    for index in range(len(problem.tracks)):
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


def drifting_walks(problem: Problem, standard: np.ndarray) -> list[str]:
    """Return the random-walk loads whose steady part no sensor sees."""
    walks = [n for n in problem.loads if isinstance(problem.model.inputs[n].unknown, RandomWalk)]
    if not walks:
        return []
    return drifting_loads(problem.system, problem.values(standard), problem.tracks[0], walks)


def load_model_findings(
    problem: Problem, standard: np.ndarray, covariance: np.ndarray, held: Collection[str] = ()
) -> list[Finding]:
    """Report what rests on assumptions about unknown loads; `held` ones are kept from drifting."""
    if not problem.loads:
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
    problem: Problem, standard: np.ndarray, covariance: np.ndarray
) -> list[Finding]:
    loads, count = arbitrary_loads(problem.model), problem.structural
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
    names = [problem.names[i] for i in np.flatnonzero(assumed)]
    message = (
        f"These sensors cannot determine {listed(names)}: another history of {listed(loads)} "
        "would explain other values equally well. The estimates and their intervals rest on the "
        "load's assumed spectrum alone, and may be far off. Measure the load, add a sensor "
        "relative to the ground, or fix those values."
    )
    return [Finding("unidentified_without_load_model", message)]


def _tied(names: tuple[str, ...], directions: np.ndarray) -> list[dict[str, float]]:
    if not directions.size:
        return []
    # Any mix of the unseen directions is unseen too; this one gives each its own parameter.
    pivots = qr(directions.T, pivoting=True)[2][: directions.shape[1]]
    rows = np.linalg.solve(directions[pivots].T, directions.T)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    tied = [{names[i]: float(row[i]) for i in np.flatnonzero(np.abs(row) > 0.1)} for row in rows]
    return [combination for combination in tied if len(combination) > 1]

"""What a test can determine, from the information along one path of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from bayesdyn.compiler.filtering import JACOBIAN, Keep
from bayesdyn.compiler.posing import pose
from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.scales import noise_floor
from bayesdyn.compiler.system import point_values
from bayesdyn.errors import DivergenceError, ModelError
from bayesdyn.progress import SILENT
from bayesdyn.results.checks import Finding, listed, weak_directions
from bayesdyn.results.paths import GaussianPath
from bayesdyn.sequential.joint import JointFilter
from bayesdyn.sequential.noise_levels import learn_scales
from bayesdyn.structure.inputs import Force
from bayesdyn.structure.model import Model
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.structure.sensors import StateProbe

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
    system, count, p = problem.system, problem.structural, problem.values(standard)
    joint = JointFilter(problem, JACOBIAN)
    observer = problem.observer({str(i): StateProbe(i) for i in range(len(system.states))})
    means, prepared = [], []
    for index, likelihood in enumerate(problem.likelihoods):
        states = likelihood.observe(observer, p[:, None], problem.starts(standard)[index][:, None])[
            0
        ]
        means.append(np.hstack([np.tile(standard[:count], (len(states), 1)), states]))
        samples, initial = joint.prepare(index, p)
        noise = samples.process_noise
        for name in arbitrary_loads(problem.model):
            # One more free number in each step, and no more: the load stays smooth between samples.
            last = system.loads[name].stop - 1
            along = noise[:, last] / np.sqrt(noise[:, last, last, None]).clip(1e-300)
            noise = noise + FREEDOM * along[:, :, None] * along[:, None, :]
        prepared.append((samples._replace(process_noise=noise), initial))
    anchors = GaussianPath(tuple(means), tuple(np.empty((len(m), 0, 0)) for m in means))
    run = joint.run(standard, Keep.NOTHING, anchors, prepared=prepared)
    if run.failure:
        raise DivergenceError(
            f"The model diverges at time step {run.failure[1]} at these values. Check their signs and units.",
            run.failure[1],
        )
    return run.covariance


def load_model_findings(
    problem: Problem, standard: np.ndarray, covariance: np.ndarray
) -> list[Finding]:
    """Report the parameters that a fit knows only through its assumption about a load."""
    loads, count = arbitrary_loads(problem.model), problem.structural
    if not loads or not count:
        return []
    try:
        free = weak_directions(free_load_covariance(problem, standard))[0]
    except DivergenceError:
        free = np.ones(count, dtype=bool)
    assumed = free & ~weak_directions(covariance[:count, :count])[0]
    if not assumed.any():
        return []
    message = (
        f"These sensors cannot determine {listed([problem.names[i] for i in np.flatnonzero(assumed)])}: "
        f"another history of {listed(loads)} would explain other values equally well. The estimates "
        "and their intervals rest on the load's assumed spectrum alone, and may be far off. Measure "
        "the load, add a sensor relative to the ground, or fix those values."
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

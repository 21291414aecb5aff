"""What a test can determine, from the information along one path of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from bayesdyn.diagnostics.general import weak_directions
from bayesdyn.diagnostics.unknown_loads import free_load_covariance
from bayesdyn.dynamics.scales import noise_floor
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import ModelError, listed
from bayesdyn.estimation.noise_levels import learn_scales
from bayesdyn.estimation.retries import refined
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.progress import SILENT
from bayesdyn.structure.model import Model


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
    problem = make_problem(model, record, initial)
    names, count = problem.unknowns.names, problem.unknowns.structural
    values = point_values(model, parameters)
    for name in set(parameters or {}) - set(names):
        raise ModelError(f"{name!r} is fixed in the model. Change it there, or give it a prior.")
    # The misfit of a model that is not yet fitted says nothing about the sensors' noise.
    floors = noise_floor(problem.data.readings)
    guessed = {
        f"{name}.noise": floor
        for name, floor in zip(model.sensors, floors, strict=True)
        if floor > 0
    }
    values = guessed | values
    standard = np.array(
        [v.standard(values[n]) if n in values else 0.0 for n, v in problem.unknowns.priors.items()]
    )
    problem = refined(problem, standard, stepped=True)[0]
    if problem.has_process_noise:
        learnt = learn_scales(
            problem,
            lambda scales: problem.likelihood.innovations(np.r_[standard[:count], scales]),
            standard[count:],
            SILENT,
        )
        free = [name not in values for name in problem.unknowns.scales]
        standard[count:][free] = learnt.standard[free]
    covariance = free_load_covariance(problem, standard)
    weak, directions = weak_directions(covariance)
    ratio = pd.Series(
        np.sqrt(np.diag(covariance)), list(names[:count]), name="posterior sd / prior sd"
    )
    return Identifiability(
        [names[i] for i in np.flatnonzero(weak)], _tied(names, directions), ratio
    )


def _tied(names: tuple[str, ...], directions: np.ndarray) -> list[dict[str, float]]:
    if not directions.size:
        return []
    # Any mix of the unseen directions is unseen too; this one gives each its own parameter.
    pivots = qr(directions.T, pivoting=True)[2][: directions.shape[1]]
    rows = np.linalg.solve(directions[pivots].T, directions.T)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    tied = [{names[i]: float(row[i]) for i in np.flatnonzero(np.abs(row) > 0.1)} for row in rows]
    return [combination for combination in tied if len(combination) > 1]

"""The problem of updating a model from measured modes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
import xarray as xr

from bayesdyn.dynamics.eigenproblem import Eigenproblem
from bayesdyn.dynamics.eigensolutions import LARGEST_DENSE, Eigensolver, exact_modes
from bayesdyn.dynamics.system import System
from bayesdyn.errors import MethodError, ModelError, RecordError, suggest
from bayesdyn.likelihoods.modal.likelihood import ERROR_NAMES, ModalLikelihood
from bayesdyn.likelihoods.modal.measured import Measured
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.unknowns import Unknowns, order_unknowns
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import LogNormal, Prior
from bayesdyn.structure.quantities import Frozen
from bayesdyn.structure.sensors import Sensor

# At 95 %: 0.02 to 2 % in frequency, 0.1 to 40 % of a shape's length, and 1 to 100 % in damping.
ERROR_PRIORS = (LogNormal(0.002, 1.2), LogNormal(0.02, 1.5), LogNormal(0.1, 1.2))
HEADROOM = 1.5  # times the highest measured frequency, up to which the model's modes may be paired
SPARE_MODES, MOST_SPARE = 3, 40  # beyond the measured ones' number


@dataclass(frozen=True, eq=False)
class ModalRecords:
    """The data of a fit to modes.

    Attributes
    ----------
    records : tuple of xarray.Dataset
        Each test's modes.
    count : int
        How many of the model's lowest modes they may be paired with.
    anchors : tuple of ndarray
        The structure's parameters at which a large model is solved exactly.
    smooth : bool
        Whether a shape's errors are taken to repeat from sensor to sensor; see `Measured`.
    """

    model: Any
    records: tuple[xr.Dataset, ...]
    count: int
    anchors: tuple[np.ndarray, ...]
    smooth: bool = False
    band: ClassVar[None] = None

    @property
    def initial_covariances(self) -> tuple[np.ndarray, ...]:
        """Nothing, since modes have no initial state."""
        return (np.eye(0),) * len(self.records)

    @cached_property
    def sensors(self) -> list[str]:
        """The sensors at which some shape was measured."""
        return shape_sensors(self.model, self.records)

    def changed(self, **changes: Any) -> "ModalRecords":
        """Return a variant."""
        return replace(self, **changes)

    def only(self, index: int) -> "ModalRecords":
        """Keep one test."""
        return replace(self, records=self.records[index : index + 1])


def shape_sensors(model: Model, records: Sequence[xr.Dataset]) -> list[str]:
    """Return the model's sensors that some test has a shape at."""
    named = {name for r in records if "shape" in r for name in r["sensor"].values.tolist()}
    return [name for name in model.sensors if name in named]


@dataclass(frozen=True, eq=False)
class ModalProblem(Problem):
    """A `Model` and its measured modes. The scales are the model's errors."""

    model: Model
    data: ModalRecords  # type: ignore[assignment]

    def changed(self, **changes: Any) -> Any:
        """Return a variant, which shares the eigenproblem if it can."""
        other = super().changed(**changes)
        if other.model is self.model and other.data.records is self.data.records:
            vars(other)["eigenproblem"] = self.eigenproblem
        return other

    @cached_property
    def eigenproblem(self) -> Eigenproblem:
        """The model's eigenproblem."""
        return Eigenproblem(
            self.model, self.unknowns.names[: self.unknowns.structural], self.data.sensors
        )

    @property
    def is_large(self) -> bool:
        """Whether it is solved in a subspace."""
        return self.eigenproblem.size > LARGEST_DENSE

    @cached_property
    def likelihood(self) -> ModalLikelihood:
        """The likelihood of all the tests."""
        data = self.data
        maps = (np.zeros((0, len(self.unknowns))),) * len(data.records)
        solver = Eigensolver(self.eigenproblem, data.count, data.anchors)
        return ModalLikelihood(
            self.unknowns,
            measured_parts(self.eigenproblem, data.records, data.smooth),
            maps,
            solver,
        )

    @property
    def has_unknown_loads(self) -> bool:
        """False: a mode is a free vibration."""
        return False

    def observer(self, sensors: Mapping[str, Sensor]) -> System:
        """Return the compiled model with other sensors."""
        self.model.check_sensors(sensors)
        return System(self.model, self.unknowns.names, sensors=sensors)

    def _refuse(self, *_: Any) -> NoReturn:
        raise without_time("this")

    noise = period = state_probes = prior_runs = _refuse  # type: ignore[assignment]


def without_time(wanted: str) -> MethodError:
    """Return the error for what needs a record in time."""
    return MethodError(
        f"A fit to modes has no record in time, which {wanted} needs. Use fit.predict(record) for "
        "the response to an input, or fit the record itself."
    )


def measured_parts(
    eigenproblem: Eigenproblem, records: Sequence[xr.Dataset], smooth: bool = False
) -> tuple[Measured, ...]:
    """Prepare the tests. Each kind of sensor is scaled alike, since the kinds differ in units."""
    sensors = shape_sensors(eigenproblem.model, records)
    kinds = np.array([_kind(eigenproblem.model.sensors[name]) for name in sensors])
    parts = []
    for record in records:
        scales = np.ones(len(sensors))
        if "shape" in record and len(set(kinds)) > 1:
            squares = record["shape"].reindex(sensor=sensors).values ** 2
            squares = np.ma.masked_invalid(squares / np.nansum(squares, axis=0).clip(1e-300))
            scales = np.array(
                [np.sqrt(np.ma.filled(squares[kinds == k].mean(), 0)) or 1 for k in kinds]
            )
        parts.append(Measured(record, sensors, scales, eigenproblem.has_unknown_damping, smooth))
    return tuple(parts)


def _kind(sensor: Sensor) -> str:
    return type(sensor).__name__ + "rotation" * (getattr(sensor, "direction", "") == "rotation")


def make_modal_problem(model: Any, given: Sequence[xr.Dataset], trusting: bool) -> ModalProblem:
    """Make the problem of a model and some tests. If `trusting`, stated sds are all the error."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Modes update a bd.Model, whose mass and stiffness are known to it, and not a "
            f"{type(model).__name__}. Export the matrices to bd.Model.from_matrices."
        )
    records = tuple(_checked(model, record) for record in given)
    free = {name: prior for name, prior in model.parameters.items() if isinstance(prior, Prior)}
    priors = {name: free[name] for name in order_unknowns(model, free)[0]}
    for name in priors.keys() & set(ERROR_NAMES):
        raise ModelError(f"A fit to modes needs the name {name!r}. Rename that parameter.")
    if not priors:
        raise MethodError(
            "Nothing in the structure is unknown, so the modes have nothing to update. Give a "
            "stiffness a prior, or compare the modes with bd.modes(model)."
        )
    medians = Unknowns(priors, ()).medians
    eigenproblem = Eigenproblem(model, list(priors), shape_sensors(model, records))
    parts, errors = measured_parts(eigenproblem, records), {}
    for kind, (name, prior) in enumerate(zip(ERROR_NAMES, ERROR_PRIORS, strict=True)):
        stated = np.concatenate([part.stated[part.kinds == kind] for part in parts])
        if stated.size and not (trusting and stated.all()):
            errors[name] = prior
    data = ModalRecords(model, records, _candidates(eigenproblem, medians, records), (medians,))
    problem = ModalProblem(model, Unknowns(Frozen(priors | errors), tuple(errors)), data)
    vars(problem)["eigenproblem"] = eigenproblem
    return problem


def _checked(model: Model, record: xr.Dataset) -> xr.Dataset:
    """Keep what a fit uses. A channel of the excitation is no part of a shape."""
    record = record.drop_dims(["line", "harmonic"], errors="ignore")
    if "shape" not in record:
        return record
    names = record["sensor"].values.tolist()
    for name in (name for name in names if name not in {*model.sensors, *model.inputs}):
        raise RecordError(
            f"The shapes name the sensor {name!r}, which the model lacks. Add it to sensors=, to "
            f"say where it was, or rename it. {suggest(name, model.sensors)}"
        )
    rows = [row for row, name in enumerate(names) if name in model.sensors]
    return record.isel(sensor=rows, other_sensor=rows, missing_dims="ignore")


def _candidates(
    eigenproblem: Eigenproblem, medians: np.ndarray, records: Sequence[xr.Dataset]
) -> int:
    """Count the model's modes that could be the measured ones."""
    most = max(record.sizes["mode"] for record in records)
    if most > eigenproblem.massive:
        raise RecordError(
            f"There are {most} measured modes, and the model has only {eigenproblem.massive}. Pick "
            "those that it can have, as in modes[[0, 1]], or add degrees of freedom."
        )
    top = 2 * np.pi * HEADROOM * max(float(record["frequency"].max()) for record in records)
    for spare in (2 * SPARE_MODES, MOST_SPARE):
        squares = exact_modes(eigenproblem, medians, most + spare)[0]
        if squares[-1] > top**2:
            break
    return min(max(int(np.sum(squares < top**2)) + 1, most + SPARE_MODES), len(squares))

"""A stream's checkpoint: what it was asked to do, and how far it has got."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.simulate import require_orders
from bayesdyn.errors import DivergenceError, MethodError, ModelError, RecordError, listed
from bayesdyn.estimation.method import Method, Online, require_count, require_method
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.widening import require_robust
from bayesdyn.likelihoods.building import INITIAL, make_problem
from bayesdyn.likelihoods.drift import with_learnt_rates
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT
from bayesdyn.reports.storage.fits import (
    pack_findings,
    pack_problem,
    unpack_findings,
    unpack_problem,
)
from bayesdyn.reports.storage.models import pack_model, unpack_model
from bayesdyn.reports.storage.values import AbsentMethod, pack, unpack
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.base import GaussianFilter
from bayesdyn.sequential.recursive.method import RecursiveLaplace
from bayesdyn.sequential.streaming.chunks import Clock, channel_names
from bayesdyn.sequential.streaming.gaussian import GaussianOnline, of_the_opening
from bayesdyn.sequential.streaming.handover import Handover, hand_over
from bayesdyn.sequential.streaming.snapshots import MOST_BLOCKS, Snapshots
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import is_number

FEWEST = {"opening": 8, "keep": 8, "substeps": 1}


@dataclass(frozen=True)
class Plan:
    """The arguments of `stream`, with any prior fit handed over."""

    model: Model
    method: Any
    start: Gaussian | None
    findings: tuple[Finding, ...]
    dt: float
    initial: str
    opening: int
    keep: int
    substeps: int
    robust: str | bool = "auto"

    @property
    def is_recursive(self) -> bool:
        """Whether the method needs no fit of the opening, and carries on across a gap."""
        return isinstance(self.method, RecursiveLaplace)

    def make_problem(self, record: xr.Dataset) -> ModelProblem:
        """Return the problem of the opening samples."""
        try:
            problem = make_problem(self.model, record, self.initial)
        except RecordError as error:
            count = record.sizes["time"]
            raise RecordError(f"In the stream's first {count} samples: {error}") from None
        problem = with_learnt_rates(problem, getattr(self.method, "drift", None))
        return problem.changed(substeps=max(problem.substeps, self.substeps))

    def online(self, problem: ModelProblem) -> Online:
        """Return the running estimator."""
        if _is_gaussian(self.method):
            return GaussianOnline(self.method, problem, self.start)
        return self.method.online(problem, *[self.start] * self.is_recursive)

    def open(self, record: xr.Dataset) -> tuple[Online, dict[str, Any]]:
        """Return the estimator, and the fields of `Position` that the opening samples decide."""
        problem, method = self.make_problem(record), self.method
        if _is_gaussian(method):
            head = problem.data.records[0].isel(time=slice(2)).copy(deep=True)
            return self.online(problem), {"problem": problem.with_data(records=(head,))}
        if self.is_recursive:
            return self.online(problem), {"problem": problem}
        # Only a whole run checks its substeps and its result. A stream makes one pass.
        method = replace(method, passes=1) if getattr(method, "passes", 1) != 1 else method
        trial = method.run(problem, SILENT)
        problem = problem.changed(substeps=trial.problem.substeps)
        findings = tuple(map(of_the_opening, trial.method_findings()))
        return self.online(problem), {
            "problem": problem,
            "findings": findings,
            "log": trial.stats["log"],
        }

    def first_snapshots(self, problem: ModelProblem, done: int) -> Snapshots | None:
        """Start the jackknife's sums after `done` samples, unless no jackknife would read them."""
        count = problem.unknowns.structural
        if self.robust is False or not count or self.method.drifts or self.is_recursive:
            return None
        empty = Snapshots(max(1, 2 * self.opening // MOST_BLOCKS))
        return (
            empty
            if done
            else empty.added(0, self.start or Gaussian(np.zeros(count), np.eye(count)))
        )

    def packed(self) -> dict[str, Any]:
        """Return plain data."""
        return {
            "model": pack_model(self.model),
            "method": pack(self.method),
            "start": self.start and [self.start.mean, self.start.covariance],
            "findings": pack_findings(self.findings),
            "dt": self.dt,
            "initial": self.initial,
            "opening": self.opening,
            "keep": self.keep,
            "substeps": self.substeps,
            "robust": self.robust,
        }

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Plan":
        """Invert `packed`."""
        if isinstance(method := unpack(packed["method"]), AbsentMethod):
            raise MethodError(f"This bayesdyn has no method {method!r} to resume. Upgrade it.")
        return cls(
            unpack_model(packed["model"]),
            method,
            packed["start"] and Gaussian(*packed["start"]),
            tuple(unpack_findings(packed["findings"])),
            **{key: packed[key] for key in ("dt", "initial", "opening", "keep", "substeps")},
            robust=packed.get("robust", "auto"),
        )


def make_plan(
    model: Model,
    method: Any,
    dt: float,
    prior: Fit | None,
    initial: str,
    robust: str | bool,
    counts: Mapping[str, int],
) -> Plan:
    """Check the arguments of `stream`."""
    if not isinstance(model, Model):
        raise ModelError(
            f"A stream needs a bd.Model, whose state carries over from chunk to chunk, not "
            f"{type(model).__name__}. Fit a Simulator with bd.infer."
        )
    _check_method(method)
    require_robust(robust)
    method.admit(model)
    require_orders(model, "A stream")
    if late := [name for name, sensor in model.sensors.items() if sensor.channel_delay != 0]:
        raise MethodError(
            f"A stream cannot serve the delay of {listed(late)}, which needs later samples. Shift "
            "that channel before you send it, or use bd.infer."
        )
    if not (is_number(dt) and dt > 0):
        raise RecordError(f"dt must be a positive number of seconds, not {dt!r}.")
    if not (isinstance(initial, str) and initial in INITIAL):
        raise MethodError(f"initial={initial!r} must be one of {INITIAL}.")
    for name, count in counts.items():
        require_count(name, count, FEWEST[name])
    gaussian = _is_gaussian(method) or isinstance(method, RecursiveLaplace)
    method = replace(method, smooth=False) if getattr(method, "smooth", False) else method
    given = Handover(model, method) if prior is None else hand_over(prior, model, method, gaussian)
    whole: Any = {name: int(count) for name, count in counts.items()}
    plan = Plan(
        **vars(given),
        dt=float(dt),
        initial=initial,
        robust=robust if robust == "auto" else bool(robust),
        **whole,
    )
    _rehearse(plan)
    return plan


def _is_gaussian(method: Method) -> bool:
    """Tell whether a method is the joint filter, with no online form of its own."""
    return isinstance(method, GaussianFilter) and not hasattr(method, "online")


def _check_method(method: Any) -> None:
    require_method(method)
    if not (_is_gaussian(method) or hasattr(method, "online")):
        raise MethodError(
            f"{type(method).__name__} cannot run as a stream. Use bd.RecursiveLaplace(), bd.KF(), "
            "bd.EKF(), bd.UKF(), bd.AdaptiveVB(), a particle filter or bd.UniversalSmoother(). A "
            "fit by any method can be their prior=."
        )


def _rehearse(plan: Plan) -> None:
    """Meet now, on made-up samples, a refusal that would else wait for the end of the opening."""
    names, rng = channel_names(plan.model), np.random.default_rng(0)
    # A few samples are quick, but may be too few for the method.
    for count in (16, plan.opening):
        channels = {name: ("time", rng.standard_normal(count)) for name in names}
        made_up = xr.Dataset(channels, {"time": plan.dt * np.arange(count)})
        try:
            with suppress(DivergenceError, RecordError):
                plan.online(replace(plan, initial="rest").make_problem(made_up))
            return
        except (MethodError, ModelError):
            if count == plan.opening:
                raise


@dataclass(frozen=True, eq=False)
class Position:
    """How far a stream has got.

    `rows` are the latest samples, as `read_chunk` gives them. The estimator has consumed `done`
    samples, and `marks` hold its checkpoints at the last two multiples of ``keep``. `problem` is
    None until the opening is over, and `findings` and `log` are what a fit of the opening showed.
    """

    clock: Clock
    rows: np.ndarray
    done: int = 0
    marks: tuple[tuple[int, Mapping[str, np.ndarray]], ...] = ()
    problem: ModelProblem | None = None
    findings: tuple[Finding, ...] = ()
    seconds: float = 0.0
    log: Sequence[str] = ()
    snapshots: Snapshots | None = None

    def packed(self) -> dict[str, Any]:
        """Return plain data."""
        return {
            "clock": asdict(self.clock),
            "rows": self.rows,
            "done": self.done,
            "marks": [[row, as_arrays(checkpoint)] for row, checkpoint in self.marks],
            "problem": self.problem and pack_problem(self.problem),
            "findings": pack_findings(self.findings),
            "seconds": self.seconds,
            "log": list(self.log),
            "snapshots": self.snapshots and self.snapshots.packed(),
        }

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Position":
        """Invert `packed`."""
        return cls(
            Clock(**packed["clock"]),
            packed["rows"],
            packed["done"],
            tuple((row, checkpoint) for row, checkpoint in packed["marks"]),
            packed["problem"] and unpack_problem(packed["problem"]),
            tuple(unpack_findings(packed["findings"])),
            packed["seconds"],
            packed.get("log", ()),
            Snapshots.unpacked(*packed["snapshots"]) if packed.get("snapshots") else None,
        )


def as_arrays(checkpoint: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return an estimator's checkpoint with its scalars as arrays, which an archive takes."""
    return {name: np.asarray(value) for name, value in checkpoint.items()}

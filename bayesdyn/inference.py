"""The one verb that runs every method."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bayesdyn.batch.laplace import Laplace
from bayesdyn.batch.nuts import NUTS
from bayesdyn.batch.tempering.smc import SMC
from bayesdyn.batch.updating import update
from bayesdyn.dynamics.stiffness import scheme_log
from bayesdyn.errors import MethodError, RecordError
from bayesdyn.estimation.method import Method, require_method
from bayesdyn.estimation.noise_order import unordered, with_orders
from bayesdyn.estimation.widening import require_robust
from bayesdyn.likelihoods.building import make_problem, with_band, with_delays_served
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.simulator import make_simulator_problem
from bayesdyn.likelihoods.varying import VaryingProblem, varying_priors
from bayesdyn.modal.data import ModalData
from bayesdyn.modal.record_modes import RecordModes
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.results.robust import widened
from bayesdyn.structure.model import Model
from bayesdyn.structure.simulator import Simulator
from bayesdyn.threads import single_threaded


def infer(
    model: Model | Simulator,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    initial: str | Sequence[str] = "auto",
    progress: bool | None = None,
    *,
    robust: str | bool = "auto",
    band: tuple[float | None, float | None] | None = None,
) -> Fit:
    """Infer a structure's parameters, states, loads and noise from a record.

    Parameters
    ----------
    model : Model or Simulator
        A `Simulator` takes `AdaptiveVB`, `Laplace` or `SMC`.
    record : xarray.Dataset, pandas.DataFrame, ModalData or a list of them
        The measured inputs and the readings. Several records share the parameters; each has its
        own initial state, and may lack some sensors. Modes take `Laplace`, `NUTS` or `SMC`.
    method : Method
        Such as ``bd.UKF()`` or ``bd.NUTS(seed=0)``.
    initial : {"auto", "rest", "unknown"} or a list of them
        The state at row 0. "auto" takes rest only if the opening readings agree with it.
    progress : bool, optional
        Whether long work shows a bar; by default, in a terminal or a notebook.
    robust : {"auto", True, False}
        True widens the posterior to the scatter that the residuals imply, and adds the model's
        error to the bands. False trusts the model. "auto" widens if the innovations are not white.
        With modes, the model's error is learnt unless this is False and their sds are stated.
    band : (float, float), optional
        Fit only these frequencies, in Hz, so that drift below them and modes above them do not
        steer the fit. It needs `Laplace`, `NUTS` or `SMC`.

    Returns
    -------
    Fit
        Read its ``checks`` before its ``parameters``.
    """
    require_method(method)
    require_robust(robust)
    tests = _modal_tests(record, initial, band)
    if isinstance(model, Model | Simulator) and not tests:
        method.admit(model)
    if band is not None and not method.is_batch:
        raise MethodError(
            f"{type(method).__name__} takes one sample at a time, so it cannot serve band=. Use "
            "bd.Laplace(), bd.NUTS() or bd.SMC()."
        )
    run = partial(_run, record=record, initial=initial, band=band, progress=Progress.of(progress))
    began = time.perf_counter()
    with single_threaded():
        if tests:
            fit: Fit = update(model, tests, method, robust, Progress.of(progress))
        else:
            fit = _fit(run, model, method, robust)
    fit.seconds = time.perf_counter() - began
    return fit


def _modal_tests(record: Any, initial: Any, band: Any) -> list[Any]:
    """Return the modes that were given in place of records, if any were."""
    given = record if isinstance(record, list | tuple) else [record]
    tests = [item._data for item in given if isinstance(item, ModalData)]
    if tests and len(tests) < len(given):
        raise RecordError("The list mixes modes with records in time. Fit one kind or the other.")
    if tests and (band is not None or initial != "auto"):
        raise MethodError("band= and initial= are for records. Pick modes as in modes[[0, 1]].")
    return tests


def _fit(run: Callable[..., Fit], model: Any, method: Any, robust: str | bool) -> Fit:
    if isinstance(model, Model) and unordered(model):
        # Until it has an order, such noise is white. A sampler would be too slow a first fit.
        first = Laplace() if isinstance(method, NUTS | SMC) else method
        white = run(model, first, False)
        assert white.errors is not None
        model, orders = with_orders(model, white.errors)
        fit = run(model, method, robust)
        chosen = ", ".join(f"{order} for {name!r}" for name, order in orders.items())
        fit.stats["log"].insert(
            0, f"A first fit with white noise chose the noise's order: {chosen}."
        )
        return fit
    return run(model, method, robust)


def _run(
    model: Any,
    method: Any,
    robust: str | bool,
    record: Any,
    initial: Any,
    band: Any,
    progress: Progress,
) -> Fit:
    build: Any = make_simulator_problem if isinstance(model, Simulator) else make_problem
    problem = with_delays_served(build(model, record, initial), method.is_batch)
    problem = problem if band is None else with_band(problem, band)
    if varying_priors(model):
        fit = method.run_varying(VaryingProblem.of(problem), robust, progress)
    else:
        if isinstance(problem, ModelProblem):
            problem = problem.changed(record_modes=RecordModes.of(problem))
        fit = widened(method.run(problem, progress), robust)
    fit.stats["log"][:0] = scheme_log(problem)
    return fit

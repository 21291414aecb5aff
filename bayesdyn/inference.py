"""The one verb that runs every method."""

import time
from collections.abc import Sequence
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from bayesdyn.batch.laplace import Laplace
from bayesdyn.batch.nuts import NUTS
from bayesdyn.batch.tempering.smc import SMC
from bayesdyn.estimation.method import Method, require_method
from bayesdyn.estimation.noise_order import unordered, with_orders
from bayesdyn.estimation.widening import require_robust
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.simulator import make_simulator_problem
from bayesdyn.likelihoods.varying import VaryingProblem, varying_priors
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.results.robust import widened
from bayesdyn.structure.model import Model
from bayesdyn.structure.simulator import Simulator


def infer(
    model: Model | Simulator,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    initial: str | Sequence[str] = "auto",
    progress: bool | None = None,
    *,
    robust: str | bool = "auto",
) -> Fit:
    """Infer a structure's parameters, states, loads and noise from a record.

    Parameters
    ----------
    model : Model or Simulator
        A `Simulator` takes `AdaptiveVB`, `Laplace` or `SMC`.
    record : xarray.Dataset, pandas.DataFrame or a list of them
        The measured inputs and the readings. Several records share the parameters; each has its
        own initial state, and may lack some sensors.
    method : Method
        Such as ``bd.UKF()`` or ``bd.NUTS(seed=0)``.
    initial : {"auto", "rest", "unknown"} or a list of them
        The state at row 0. "auto" takes rest only if the opening readings agree with it.
    progress : bool, optional
        Whether long work shows a bar; by default, in a terminal or a notebook.
    robust : {"auto", True, False}
        True widens the posterior to the scatter that the residuals imply, and adds the model's
        error to the bands. False trusts the model. "auto" widens if the innovations are not white.

    Returns
    -------
    Fit
        Read its ``checks`` before its ``parameters``.
    """
    require_method(method)
    require_robust(robust)
    if isinstance(model, Model | Simulator):
        method.admit(model)
    began = time.perf_counter()
    # The matrices are small, so BLAS threads would only fight the chains for the cores.
    with _thread_pools().limit(limits=1, user_api="blas"):
        fit = _fit(model, record, method, initial, robust, Progress.of(progress))
    fit.seconds = time.perf_counter() - began
    return fit


def _fit(
    model: Any, record: Any, method: Any, initial: Any, robust: str | bool, progress: Progress
) -> Fit:
    if isinstance(model, Model) and unordered(model):
        # Until it has an order, such noise is white. A sampler would be too slow a first fit.
        first = Laplace() if isinstance(method, NUTS | SMC) else method
        white = _run(model, record, first, initial, False, progress)
        assert white.errors is not None
        model, orders = with_orders(model, white.errors)
        fit = _run(model, record, method, initial, robust, progress)
        chosen = ", ".join(f"{order} for {name!r}" for name, order in orders.items())
        fit.stats["log"].insert(
            0, f"A first fit with white noise chose the noise's order: {chosen}."
        )
        return fit
    return _run(model, record, method, initial, robust, progress)


def _run(
    model: Any, record: Any, method: Any, initial: Any, robust: str | bool, progress: Progress
) -> Fit:
    build: Any = make_simulator_problem if isinstance(model, Simulator) else make_problem
    problem = build(model, record, initial)
    if varying_priors(model):
        return method.run_varying(VaryingProblem.of(problem), robust, progress)
    return widened(method.run(problem, progress), robust)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

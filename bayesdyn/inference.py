"""The one verb that runs every method."""

import time
from collections.abc import Sequence
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from bayesdyn.batch.laplace import Laplace
from bayesdyn.estimation.method import Method, require_method
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.simulator import make_simulator_problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.structure.simulator import Simulator


def infer(
    model: Model | Simulator,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    initial: str | Sequence[str] = "auto",
    progress: bool | None = None,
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

    Returns
    -------
    Fit
        Read its ``checks`` before its ``parameters``.
    """
    require_method(method)
    if isinstance(model, Model | Simulator):
        method.admit(model)
    began = time.perf_counter()
    # The matrices are small, so BLAS threads would only fight the chains for the cores.
    with _thread_pools().limit(limits=1, user_api="blas"):
        build: Any = make_simulator_problem if isinstance(model, Simulator) else make_problem
        fit = method.run(build(model, record, initial), Progress.of(progress))
    fit.seconds = time.perf_counter() - began
    return fit


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

"""Hand a structure's posterior, or its likelihood, to PyMC."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdyn import stacks
from bayesdyn.dynamics.simulate import require_orders
from bayesdyn.errors import ModelError, suggest
from bayesdyn.estimation.map_search import find_map, require_density
from bayesdyn.estimation.method import refuse_held_loads, refuse_varying
from bayesdyn.estimation.retries import refined
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import SILENT
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import LogNormal, Normal, Prior, Uniform
from bayesdyn.structure.quantities import is_number

pm = stacks.load("pymc")
DEFAULT_NAME = ".log_density"
_FUNCTIONS = SimpleNamespace(exp2=pt.exp2, ndtr=lambda x: 0.5 * pt.erfc(-x / np.sqrt(2)))


def to_pymc(model: Model, record: Any, *, initial: str = "auto", whiten: bool = True) -> Any:
    """Return the posterior as a PyMC model.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset, pandas.DataFrame or a list of them
    initial : {"auto", "rest", "unknown"}
        See `infer`.
    whiten : bool
        Whether to find the MAP estimate first, and make the free variable ``"whitened"`` nearly
        standard normal about it. The prior is unchanged, and ``pm.sample`` then works as it is.
        Otherwise each parameter is a free variable with its own prior.

    Returns
    -------
    pymc.Model
        It has a variable for each unknown parameter, in the user's units.
    """
    problem: Problem = make_problem(model, record, initial)
    _admit(model, "to_pymc")
    with pm.Model() as built:
        if not whiten or not problem.likelihood.size:
            _add_likelihood(problem, {}, "likelihood")
            return built
        found = find_map(problem, None, 0, SILENT)
        problem, centre, root = found.problem, found.optimum.standard, found.optimum.root
        inverse = np.tril(np.linalg.inv(root))
        whitened = pm.MvNormal("whitened", -inverse @ centre, chol=inverse, initval=0 * centre)
        standard = centre + pt.dot(root, whitened)
        values = [
            pm.Deterministic(name, prior.value(standard[i], _FUNCTIONS))
            for i, (name, prior) in enumerate(problem.unknowns.priors.items())
        ]
        pm.Potential("likelihood", _log_likelihood(problem, values, standard[len(values) :]))
    return built


def likelihood(
    model: Model,
    record: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    initial: str = "auto",
    name: str | None = None,
) -> Any:
    """Add a structure's likelihood to the enclosing ``pm.Model``.

    Parameters
    ----------
    model : Model
        Its priors' medians, or its fixed values, set the substeps, so keep them realistic.
    record : xarray.Dataset, pandas.DataFrame or a list of them
    parameters : mapping, optional
        A PyMC variable, a PyTensor scalar or a number, for any of the model's parameters.
        Unknown ones that are left out get the model's own priors.
    initial : {"auto", "rest", "unknown"}
        See `infer`. An unknown initial state adds a variable.
    name : str, optional
        The name of the potential, and the prefix of the initial state's variable.

    Returns
    -------
    TensorVariable
        The log-likelihood. It already counts in the enclosing model, and counts once even if it
        is passed to ``pm.Potential``. Outside any ``pm.Model`` it is a plain expression.
    """
    given, known = dict(parameters or {}), [*model.parameters, *model.implicit_names()]
    declared = dict(model.parameters)
    for key, value in list(given.items()):
        if key not in known:
            raise ModelError(f"The model has no parameter {key!r}. {suggest(key, known)}")
        if is_number(value) or isinstance(value, Prior):
            declared[key] = given.pop(key)
        elif not isinstance(value, pt.TensorVariable) or value.ndim:
            raise ModelError(
                f"Parameter {key!r} must be a number or a PyTensor scalar, not {value!r}."
            )
        elif key in declared and not isinstance(fixed := declared[key], Prior):
            # Any prior frees the parameter; only this one's median is used.
            declared[key] = Normal(fixed, 0.1 * abs(fixed)) if fixed else Uniform(0, 1e-300)
    problem = make_problem(model.replace(parameters=declared), record, initial)
    _admit(model, "likelihood")
    return _add_likelihood(problem, given, name)


def _admit(model: Model, user: str) -> None:
    refuse_held_loads(model, user)
    refuse_varying(model, user)
    require_orders(model, user)


def _add_likelihood(problem: Problem, given: Mapping[str, Any], name: str | None) -> Any:
    require_density(problem)
    problem = refined(problem, np.zeros(problem.likelihood.size))[0]
    context = pm.Model.get_context(error_if_none=False)
    extra = problem.likelihood.size - len(problem.unknowns)
    missing = [key for key in problem.unknowns.names if key not in given]
    if context is None and (missing or extra):
        lacks = f"values for {missing}" if missing else "initial='rest'"
        raise ModelError(f"Outside `with pm.Model():`, bd.likelihood needs {lacks}.")
    if context is None:
        return _log_likelihood(problem, [given[key] for key in problem.unknowns.names], np.empty(0))
    taken = sum(term.name.endswith(DEFAULT_NAME) for term in context.potentials)
    prefix = name or (f"likelihood_{taken + 1}" if taken else "likelihood")
    values = [
        given[k] if k in given else _variable(context, k, v)
        for k, v in problem.unknowns.priors.items()
    ]
    rest = pm.Normal(f"{prefix}.initial", shape=extra) if extra else np.empty(0)
    term = _log_likelihood(problem, values, rest)
    # The default name leaves "likelihood" free for the user's own potential.
    own = _log_likelihood(problem, values, rest, unless=(term, context.potentials))
    pm.Potential(name or prefix + DEFAULT_NAME, own)
    return term


def _variable(context: Any, name: str, prior: Any) -> Any:
    if context.name_for(name) in context.named_vars:
        return context[name]
    if isinstance(prior, LogNormal):
        return pm.LogNormal(name, np.log(prior.median), prior.sigma)
    if isinstance(prior, Normal):
        return pm.Normal(name, prior.mean, prior.sd)
    return pm.Uniform(name, prior.lower, prior.upper)


def _log_likelihood(problem: Problem, values: list, rest: Any, unless: tuple = (None, ())) -> Any:
    return LogLikelihood(problem, unless)(
        pt.concatenate([pt.stack(values), rest]) if values else rest
    )[0]


class LogLikelihood(Op):
    """Maps the parameters, then the initial coordinates, to the log-likelihood and its gradient.

    `unless` is a variable and a model's potentials. While it is among them, this Op gives zero.
    """

    def __init__(self, problem: Problem, unless: tuple) -> None:
        self.problem, self.unless = problem, unless

    def make_node(self, unknowns: Any) -> Apply:
        """Take one vector."""
        return Apply(
            self, [pt.as_tensor_variable(unknowns).astype("float64")], [pt.dscalar(), pt.dvector()]
        )

    def evaluate(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Return both outputs from one forward and one backward pass."""
        if any(term is self.unless[0] for term in self.unless[1]):
            return 0.0, np.zeros(len(unknowns))
        count = len(self.problem.unknowns)
        value, *gradients = self.problem.likelihood.gradient(
            np.array(unknowns[:count]), unknowns[count:]
        )
        return float(value), np.concatenate(gradients)

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        """Fill PyTensor's storage."""
        value, outputs[1][0] = self.evaluate(inputs[0])
        outputs[0][0] = np.asarray(value)

    def _reverse(self, inputs: list, outputs: list, weights: list) -> list:
        if not isinstance(weights[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There are no second derivatives.")]
        return [weights[0] * outputs[1]]


def _numba_form(op: LogLikelihood, **options: Any) -> Any:
    # The time loops are native already; only the glue around them needs the interpreter.
    evaluate = op.evaluate

    def glue(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        return evaluate(unknowns)

    @numba.njit
    def log_likelihood(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = glue(unknowns)
        return np.array(value), gradient

    return log_likelihood


setattr(LogLikelihood, stacks.reverse_mode_method(), LogLikelihood._reverse)

stacks.register_numba(LogLikelihood, _numba_form)

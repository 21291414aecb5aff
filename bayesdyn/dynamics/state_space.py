"""A model's continuous-time equations, for use outside bayesdyn."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesdyn.codegen.derivatives import jacobian
from bayesdyn.codegen.expressions import Scalar, ancestors, substitute, variables
from bayesdyn.codegen.native import Native
from bayesdyn.dynamics.condensation import CondensedEquations
from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.dynamics.stiffness import at_step
from bayesdyn.dynamics.system import System, point_values
from bayesdyn.errors import ModelError
from bayesdyn.structure.inputs import Motion
from bayesdyn.structure.layout import Scheme
from bayesdyn.structure.model import Model

Values = Mapping[str, float] | None


class Symbolic(NamedTuple):
    """PyTensor vectors: the arguments `x`, `u` and `p`, and the results `f` and `h`."""

    x: Any
    u: Any
    p: Any
    f: Any
    h: Any


class StateSpace:
    """The equations ``x' = f(x, u, p)`` and ``y = h(x, u, p)``.

    Attributes
    ----------
    states, inputs, outputs, parameters : list of str
        The names of the entries of x, u, y and p. Every input is in u, measured or not.
        A `Motion` adds its rate and its curvature, as does a force whose massless node needs them.
    """

    def __init__(self, model: Model) -> None:
        at_step(model, None)  # which refuses what float64 cannot serve
        self._model = model = model.replace(graph=replace(model.layout, scheme=Scheme()))
        self.parameters = list(model.parameters)
        system = System(model, self.parameters, noisy=False)
        equations = system.equations
        self._constrained = (
            isinstance(equations, CondensedEquations) and equations.coordinates.constrained
        )
        sources, read = {}, set(ancestors([*equations.rates, *system.readings]))
        for name, load in model.inputs.items():
            if name in system.loads:
                sources[name] = equations.x[system.loads[name].start]
                continue
            first = DERIVATIVES * equations.measured.index(name)
            has_rates = isinstance(load, Motion) or read & {*equations.now[first:][1:DERIVATIVES]}
            names = [name, f"{name}.rate", f"{name}.curvature"] if has_rates else [name]
            sources |= dict(zip(names, equations.now[first:], strict=False))
        size = system.structure_size
        self.states, self.inputs, self.outputs = system.states[:size], [*sources], [*model.sensors]
        self._x, self._u = equations.x[:size], variables("drive", len(sources))
        self._p, renamed = system.p, dict(zip(sources.values(), self._u, strict=True))
        self._f = Native(substitute(equations.rates[:size], renamed))
        self._h = Native(substitute(system.readings, renamed))
        self._defaults = self._vector({})

    def f(self, x: ArrayLike, u: ArrayLike | None = None, parameters: Values = None) -> np.ndarray:
        """Return the state's rate. Inputs default to zero, and parameters as in `simulate`."""
        self._require_explicit()
        return self._f(*self._point(x, u, parameters))

    def h(self, x: ArrayLike, u: ArrayLike | None = None, parameters: Values = None) -> np.ndarray:
        """Return the sensors' readings, less their noise."""
        return self._h(*self._point(x, u, parameters))

    def linearize(
        self, parameters: Values = None, *, x: ArrayLike | None = None, u: ArrayLike | None = None
    ) -> Any:
        """Return the `scipy.signal.StateSpace` tangent at a state and input, by default rest."""
        from scipy import signal

        if x is not None and np.any(x):
            self._require_explicit()
        point = np.concatenate(self._point(x, u, parameters)).tolist()
        at = dict(zip([*self._x, *self._p, *self._u], point, strict=True))
        rows = jacobian([*self._f.outputs, *self._h.outputs], [*self._x, *self._u], at)
        size = len(self._x)
        whole = np.zeros((len(rows), size + len(self._u)))
        for i, row in enumerate(rows):
            whole[i, list(row)] = np.array(list(row.values()))
        top, bottom = whole[:size], whole[size:]
        return signal.StateSpace(top[:, :size], top[:, size:], bottom[:, :size], bottom[:, size:])

    @cached_property
    def symbolic(self) -> Symbolic:
        """The same equations as PyTensor expressions."""
        import pytensor.tensor as pt

        self._require_explicit()
        banks = {"x": pt.dvector("x"), "drive": pt.dvector("u"), "p": pt.dvector("p")}
        f, h = (_to_pytensor(function.outputs, banks) for function in (self._f, self._h))
        return Symbolic(banks["x"], banks["drive"], banks["p"], f, h)

    def _require_explicit(self) -> None:
        if self._constrained:
            raise ModelError(
                "A nonlinear element here acts on a node or a rotation without mass, so the rates "
                "are no explicit function of the state. Use linearize() at rest, or bd.simulate; "
                "or give that node a mass."
            )

    def _vector(self, parameters: Values) -> np.ndarray:
        values = point_values(self._model, parameters)
        return np.array([values[name] for name in self.parameters])

    def _point(self, x: Any, u: Any, parameters: Values) -> tuple[np.ndarray, ...]:
        vectors = []
        for label, given, names in (("x", x, self.states), ("u", u, self.inputs)):
            vectors.append(np.zeros(len(names)) if given is None else np.ravel(given))
            if len(vectors[-1]) != len(names):
                raise ModelError(
                    f"{label} needs {len(names)} entries, {names}, not {np.size(given)}."
                )
        p = self._defaults if parameters is None else self._vector(parameters)
        return vectors[0], p, vectors[1]


def state_space(model: Model) -> StateSpace:
    """Return a model's equations, as callables and as PyTensor expressions.

    Parameters
    ----------
    model : Model

    Returns
    -------
    StateSpace
    """
    return StateSpace(model)


def _to_pytensor(outputs: Sequence[Scalar], banks: Mapping[str, Any]) -> Any:
    import pytensor.tensor as pt

    renamed = {"div": operator.truediv, "select": pt.switch}
    renamed |= {f"a{op}": getattr(pt, f"arc{op}") for op in ("sin", "cos", "tan", "sinh")}
    made: dict[Any, Any] = {}

    def tensor(scalar: Scalar) -> Any:
        return made[scalar] if scalar in made else pt.constant(scalar, dtype="float64")

    for node in ancestors(outputs):
        if node.op == "variable":
            made[node] = banks[node.slot[0]][node.slot[1]]
        else:
            function = renamed.get(node.op) or getattr(pt, node.op)
            made[node] = function(*map(tensor, node.args)).astype("float64")
    return pt.stack([tensor(output) for output in outputs]) if outputs else pt.zeros(0)

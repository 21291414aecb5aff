"""A model compiled to native functions of its state and its free parameters."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from bayesdyn.codegen.derivatives import pullback
from bayesdyn.codegen.expressions import (
    Expr,
    Scalar,
    ancestors,
    apply,
    is_affine,
    select,
    substitute,
    variables,
)
from bayesdyn.codegen.native import Native
from bayesdyn.codegen.routines import Routine, in_pieces
from bayesdyn.codegen.tapes import Taped, library_tape, whole_tape
from bayesdyn.dynamics.condensation import CondensedEquations
from bayesdyn.dynamics.equations import DERIVATIVES, Equations
from bayesdyn.dynamics.implicit import ImplicitStep
from bayesdyn.dynamics.linearization import Linearization, SweptLinearization
from bayesdyn.dynamics.track import CUBIC
from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import StudentT
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.structure.quantities import is_number
from bayesdyn.structure.sensors import Sensor

RECENT_SYSTEMS = 4  # kept compiled, for repeated fits of a few models
CACHED_TAPE = 2**19  # numbers, or 4 MB; to store a longer tape costs more than it spares


def point_values(model: Model, given: Mapping[str, float] | None = None) -> dict[str, float]:
    """Return a number for each parameter: the given one, the fixed one or the prior's median."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a bd.Model, not {type(model).__name__}. Wrap a graph in bd.Model; to run a "
            "Simulator, call its own function."
        )
    values = {
        name: float(value.value(0.0) if isinstance(value, Prior) else value)
        for name, value in model.parameters.items()
    }
    known = [*values, *model.implicit_names()]
    for name, value in dict({} if given is None else given).items():
        if name not in known:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, known)}")
        if not is_number(value):
            raise ModelError(f"Parameter {name!r} must be a finite number here, not {value!r}.")
        values[name] = float(value)
    for use in model.uses():
        if use.quantity in values:
            use.check(values[use.quantity])
    return values


class System:
    """The native functions of a model. Each is compiled when it is first called.

    Parameters
    ----------
    model : Model
    names : sequence of str
        The parameters that stay free, in the order of the vector ``p``.
    fixed : mapping, optional
        Values for others, over those of `point_values`.
    sensors : mapping, optional
        Sensors to read in place of the model's.
    noisy : bool
        Whether the state includes coloured sensor noise and the noise on measured inputs.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        noisy: bool = True,
    ) -> None:
        self.model, self.names = model, tuple(names)
        self.sensors = model.sensors if sensors is None else sensors
        self._fixed = () if fixed is None else tuple(fixed.items())
        self._noisy = noisy
        self._tapes: dict[Callable[..., Taped], Taped] = {}
        self.p = variables("p", len(names))
        self._kind = CondensedEquations if model.layout.needs_assembly else Equations
        # A scale that is neither free nor given plays no part in what the caller wants.
        values: dict[str, Scalar] = dict.fromkeys(model.implicit_names(), 1.0)
        values |= point_values(model, fixed) | dict(zip(names, self.p, strict=True))
        self.equations = equations = self._kind(model, values, noisy)
        self.states = equations.states
        self.readings = [equations.reading(sensor) for sensor in self.sensors.values()]
        # Only the model's own sensors read their coloured noise.
        coloured = [name in equations.noises and sensors is None for name in self.sensors]
        self._is_white = ~np.array(coloured, dtype=bool)
        for i, (name, sensor) in enumerate(self.sensors.items()):
            if coloured[i]:
                level = equations.value(sensor.noise_quantity(name))
                self.readings[i] += level * equations.x[equations.noises[name].block.start]
        self.loads, self.structure_size = equations.loads, equations.structure_size
        self.carry = np.ones(len(self.states))
        for name, block in self.loads.items():
            if isinstance(model.inputs[name].unknown, WhiteNoise):
                self.carry[block] = 0.0

    def with_sensors(self, sensors: Mapping[str, Sensor]) -> "System":
        """Return the system that reads other sensors. It shares the step, if that is built."""
        other = System(self.model, self.names, dict(self._fixed), sensors, self._noisy)
        if "step" in vars(self):
            vars(other)["step"] = self.step
        return other

    @property
    def has_process_noise(self) -> bool:
        """Whether noise drives the state, so that a likelihood needs a filter."""
        return len(self.states) > self.structure_size

    @cached_property
    def is_linear(self) -> bool:
        """Whether states and readings are linear in the state and inputs, at any parameters."""
        equations = self.equations
        outputs = [*equations.rates, *equations.projected, *self.readings]
        return bool(self.states) and is_affine(outputs, [*equations.x, *equations.now])

    @cached_property
    def moves_readings(self) -> np.ndarray:
        """Whether each parameter acts on a free run, and not only on its noise."""
        equations = self.equations
        read = set(ancestors([*equations.rates, *equations.projected, *self.readings]))
        return np.array([q in read for q in self.p], dtype=bool)

    def moving_columns(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns whose free run differs from the first's: by `p`, and by `x` alone."""
        moved, shifted = (p != p[:, :1])[self.moves_readings].any(0), (x != x[:, :1]).any(0)
        return np.flatnonzero(moved), np.flatnonzero(shifted & ~moved)

    @cached_property
    def at_rest(self) -> Linearization:
        """The linear model about rest, which is the whole of a linear one."""
        return self._linearization(self.readings)

    @cached_property
    def coordinates_at_rest(self) -> Linearization:
        """The same, reading each of the layout's own coordinates, if it needs assembly."""
        assert isinstance(self.equations, CondensedEquations)
        return self._linearization(self.equations.displacements())

    def _linearization(self, readings: Sequence[Scalar]) -> Linearization:
        swept = self.p and isinstance(self.equations, CondensedEquations)
        kind = SweptLinearization if swept else Linearization
        return kind(self.equations, readings, self.p, self.carry)

    @property
    def is_implicit(self) -> bool:
        """Whether its steps are implicit."""
        return (
            isinstance(self.equations, CondensedEquations) and self.equations.coordinates.implicit
        )

    @cached_property
    def _implicit(self) -> ImplicitStep:
        """The implicit step, which is slow to build, and so shared by a model's observers."""
        equations = self.equations
        assert isinstance(equations, CondensedEquations)
        key = (id(self.model), self.names, len(self.states), *self._fixed)
        step = _steps.pop(key, None)
        if step is None:
            start, length = variables("span", 2)
            finish = self._finished(
                equations.projected, self._inputs_at(start + length), start, length
            )
            step = ImplicitStep(equations, self.p, self._inputs_at, finish)
        _steps[key] = step
        for stale in list(_steps)[:-RECENT_SYSTEMS]:
            _steps.pop(stale, None)
        return step

    def _finished(
        self, projected: Sequence[Scalar], end: dict, start: Expr, length: Expr
    ) -> list[Scalar]:
        """Return the state at a step's `end`. The last before a sample also moves the noises on."""
        after = substitute(projected, end)
        is_last = apply("lt", variables("drive", 1)[0], start + 1.5 * length)  # of the substeps
        pairs = zip(self.equations.shifted(after), after, strict=True)
        return [select(is_last, shifted, plain) for shifted, plain in pairs]

    def _native(self, outputs: Sequence[Scalar], sums: Sequence[Scalar] = ()) -> Native | Routine:
        return (Native if self._kind is Equations else in_pieces)(outputs, sums)

    @cached_property
    def step(self) -> Native | Routine:
        """One step: implicit if it must be, or else the classical Runge-Kutta one."""
        if not self.is_implicit:
            return self._native(self._explicit)
        with _building:
            return self._implicit.step

    @cached_property
    def _explicit(self) -> list[Scalar]:
        equations = self.equations
        start, length = variables("span", 2)
        x, half = equations.x, 0.5 * length
        begin, middle, end = (self._inputs_at(t) for t in (start, start + half, start + length))

        def rates(slopes: Sequence[Scalar], reach: Scalar, inputs: dict) -> list[Scalar]:
            moved = {xi: xi + reach * slope for xi, slope in zip(x, slopes, strict=True)}
            return substitute(equations.rates, moved | inputs)

        k1 = substitute(equations.rates, begin)
        k2 = rates(k1, half, middle)
        k3 = rates(k2, half, middle)
        k4 = rates(k3, length, end)
        sixth, stages = length / 6, zip(x, k1, k2, k3, k4, strict=True)
        stepped = {xi: xi + sixth * (a + 2 * (b + c) + d) for xi, a, b, c, d in stages}
        return self._finished(equations.projected, stepped | end, start, length)

    @cached_property
    def measure(self) -> Native | Routine:
        """The sensors' readings, less their noise."""
        return self._native(self._sampled)

    @cached_property
    def _sampled(self) -> list[Scalar]:
        now = self.equations.now
        first = 2 + CUBIC * len(self.equations.measured)
        columns = variables("drive", first + len(now))[first:]
        return substitute(self.readings, dict(zip(now, columns, strict=True)))

    @cached_property
    def step_pullback(self) -> Native | Routine:
        """The adjoint of `step`."""
        if not self.is_implicit:
            return self._pullback(self._explicit)
        with _building:
            return self._implicit.step_pullback

    def taped(self, steps: int) -> Taped:
        """Return the step and its adjoint, with the tape that suits so many steps of one lane."""
        if self._kind is not Equations:
            return Taped(self.step, self.step_pullback, 0)
        # A whole tape is longer than the state, so it need not be built to rule it out.
        is_short = steps * len(self.states) <= CACHED_TAPE
        if is_short and steps * self._tape(whole_tape).rows <= CACHED_TAPE:
            return self._tape(whole_tape)
        return self._tape(library_tape)

    def _tape(self, kind: Callable[..., Taped]) -> Taped:
        if kind not in self._tapes:  # of two threads' tapes, the first is kept
            self._tapes.setdefault(kind, kind(self.step, self.step_pullback))
        return self._tapes[kind]

    @cached_property
    def measure_pullback(self) -> Native | Routine:
        """The adjoint of `measure`."""
        return self._pullback(self._sampled)

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return each sensor's noise level: an sd, or a Student-t scale."""
        return _picked(self._noise, p)

    def white_noise(self, p: np.ndarray) -> np.ndarray:
        """Return the same, but 0 where the noise is in the state."""
        return self.noise(p) * self._is_white

    def dofs(self, p: np.ndarray) -> np.ndarray:
        """Return each sensor's Student-t degrees of freedom, and infinity for Gaussian noise."""
        return _picked(self._dofs, p)

    def delays(self, p: np.ndarray) -> np.ndarray:
        """Return each sensor's delay. The compiled functions leave it to their callers."""
        return _picked([self.equations.value(s.channel_delay) for s in self.sensors.values()], p)

    def noise_pullback(self, by_noise: np.ndarray, by_dofs: Iterable[float] = ()) -> np.ndarray:
        """Turn gradients by `noise` and by `dofs` into one by ``p``."""
        gradient = np.zeros(len(self.p))
        for level, weight in zip(self._noise + self._dofs, [*by_noise, *by_dofs], strict=False):
            if isinstance(level, Expr):
                gradient[level.slot[1]] += weight
        return gradient

    @cached_property
    def _noise(self) -> list[Scalar]:
        return [self.equations.value(s.noise_quantity(name)) for name, s in self.sensors.items()]

    @cached_property
    def _dofs(self) -> list[Scalar]:
        return [
            self.equations.value(s.noise.shape_uses(name)[0].quantity)
            if isinstance(s.noise, StudentT)
            else math.inf
            for name, s in self.sensors.items()
        ]

    def _inputs_at(self, time: Scalar) -> dict[Expr, Scalar]:
        count = len(self.equations.measured)
        columns = variables("drive", 1 + CUBIC * count)[1:]
        values = {}
        for i in range(count):
            derivatives = columns[CUBIC * i : CUBIC * (i + 1)]
            for order in range(DERIVATIVES):
                terms = enumerate(derivatives[order:])
                taylor = sum((d * (time**n / math.factorial(n)) for n, d in terms), 0.0)
                values[self.equations.now[DERIVATIVES * i + order]] = taylor
        return values

    def _pullback(self, outputs: Sequence[Scalar]) -> Native | Routine:
        weights = variables("weights", len(outputs))
        gradient = pullback(outputs, weights, [*self.equations.x, *self.p])
        return self._native(gradient[: len(self.states)], gradient[len(self.states) :])


def _picked(quantities: Sequence[Scalar], p: np.ndarray) -> np.ndarray:
    return np.array([p[q.slot[1]] if isinstance(q, Expr) else q for q in quantities])


# A step holds its model too, through its equations.
_steps: dict[tuple, ImplicitStep] = {}
_building = threading.Lock()  # a step and its adjoint lay out one memory, which threads share
_recent: dict[tuple[int, tuple[str, ...]], System] = {}


def compiled(model: Model, names: Sequence[str]) -> System:
    """Return a model's system, shared with recent calls on the same model object."""
    # A System holds its model, so that the id cannot pass to another while it is kept.
    key = (id(model), tuple(names))
    kept = _recent.pop(key, None)
    system = _recent[key] = kept or System(model, names)
    for stale in list(_recent)[:-RECENT_SYSTEMS]:
        _recent.pop(stale, None)
    return system

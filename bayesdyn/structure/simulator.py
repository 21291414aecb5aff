"""An outside program that stands in for a declared model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import cloudpickle
import xarray as xr

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.model import NEGLIGIBLE_WEIGHT, check_name, checked_parameters
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen, Quantity, is_count
from bayesdyn.structure.sensors import Response, Sensor


@dataclass(frozen=True)
class Output(Sensor):
    """One of the channels that a simulator returns."""

    def read(self, response: Response) -> NoReturn:
        """Refuse: only the simulator knows what the channel measures."""
        raise ModelError("A Simulator's sensor cannot be put on a Model. Use bd.Acceleration.")


@dataclass(frozen=True, init=False, repr=False)
class Simulator:
    """Any Python function from parameters and a record to responses, in place of a `Model`.

    `AdaptiveVB`, `Laplace` and `SMC` can fit it.

    Parameters
    ----------
    function : callable
        ``function(parameters, record)`` takes a dict of floats and an `xarray.Dataset`. It
        returns the response at each of the record's times: a mapping or a Dataset by sensor, or
        an array of shape (samples, sensors). The same arguments must give the same response.
    sensors : sequence of str, or mapping
        The sensors' names, or the sd of each one's noise: a number, a parameter's name, or None
        to have it estimated as ``"<sensor>.noise"``.
    parameters : mapping, optional
        A number or a prior for each name. The function gets all but the noise levels.
    workers : int, optional
        How many processes share the runs. By default, one for each core once the runs have proved
        slow. With 1, the function runs only in this process.

    Examples
    --------
    >>> def decay(parameters, record):
    ...     return {"y": 2.0 ** (-record["time"] / parameters["half_life"])}
    >>> simulator = Simulator(decay, sensors=["y"], parameters={"half_life": 3.0})
    """

    function: Callable[[dict[str, float], xr.Dataset], Any]
    sensors: Mapping[str, Sensor]
    parameters: Mapping[str, float | Prior]
    workers: int | None

    def __init__(
        self,
        function: Callable[[dict[str, float], xr.Dataset], Any],
        sensors: Sequence[str] | Mapping[str, Quantity],
        parameters: Mapping[str, float | Prior] | None = None,
        *,
        workers: int | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"A Simulator needs a function(parameters, record), not {function!r}.")
        if workers is not None and not is_count(workers):
            raise ModelError(f"workers must be a whole number of at least 1, not {workers!r}.")
        vars(self).update(
            function=function,
            sensors=_outputs(sensors),
            parameters=checked_parameters(parameters),
            workers=workers,
        )
        self._check_noise()

    @property
    def inputs(self) -> Mapping[str, Any]:
        """None are declared: the function reads what it needs from the record."""
        return Frozen()

    @property
    def layout(self) -> NoReturn:
        """Refuse: the structure is inside the function."""
        raise hidden("nodes and edges")

    def replace(self, **changes: Any) -> "Simulator":
        """Return a simulator with another `function`, `sensors`, `parameters` or `workers`."""
        return Simulator(**{**vars(self), **changes})

    def noise_quantities(self) -> list[Quantity]:
        """Return each sensor's noise level, or the name under which it is found."""
        return [sensor.noise_quantity(name) for name, sensor in self.sensors.items()]

    def implicit_names(self) -> list[str]:
        """Return the names of the noise levels that were left out."""
        return [f"{name}.noise" for name, s in self.sensors.items() if s.noise is None]

    def arguments(self) -> list[str]:
        """Return the names of the parameters that the function gets."""
        return [name for name in self.parameters if name not in self.noise_quantities()]

    def _check_noise(self) -> None:
        for name, sensor in self.sensors.items():
            use = sensor.noise_use(name)
            if isinstance(sensor.noise, str) and sensor.noise not in self.parameters:
                raise ModelError(
                    f"The {use.place} is {sensor.noise!r}, which is not in parameters=. Give it a "
                    f"number or a prior there. {suggest(sensor.noise, self.parameters)}"
                )
            level = self.parameters.get(use.quantity, use.quantity)
            if isinstance(level, Prior):
                possible = level.weight_below_zero() < NEGLIGIBLE_WEIGHT
            else:
                possible = isinstance(level, str) or level > 0
            if not possible:
                raise ModelError(
                    f"The {use.place} must be above zero, and {level!r} is not. State a positive "
                    "sd or a bd.LogNormal prior, or None to have it estimated."
                )

    def __reduce__(self) -> tuple:
        # Plain pickle would refuse a lambda or a closure, and with it every fit of this.
        return _rebuilt, (cloudpickle.dumps(vars(self)),)

    def __repr__(self) -> str:
        unknown = [name for name, value in self.parameters.items() if isinstance(value, Prior)]
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"<Simulator: {name}, sensors {list(self.sensors)}, priors on {unknown}>"


def hidden(what: str) -> ModelError:
    """Return the error for something that only a declared model has."""
    return ModelError(
        f"A Simulator shows only its sensors' responses, so it has no {what}. Run the function "
        "at the fitted parameters for its other outputs, or declare the structure as a bd.Model."
    )


def _rebuilt(pickled: bytes) -> Simulator:
    return Simulator(**cloudpickle.loads(pickled))


def _outputs(sensors: Any) -> Frozen:
    if isinstance(sensors, str) or not isinstance(sensors, Sequence | Mapping) or not sensors:
        raise ModelError(
            "A Simulator's sensors= takes a list of names, such as ['a1', 'a2'], or each one's "
            f"noise sd, such as {{'a1': 0.02, 'a2': None}}; not {sensors!r}."
        )
    outputs = {}
    for name in sensors:
        check_name(name, "sensors")
        if name in outputs:
            raise ModelError(f"Sensor {name!r} is listed twice. Give each name once.")
        noise = sensors[name] if isinstance(sensors, Mapping) else None
        if isinstance(noise, Noise):
            raise ModelError(
                f"A Simulator's noise is white and Gaussian, so {name!r} cannot have "
                f"{type(noise).__name__} noise. Give its sd, or None: robust= still widens the fit."
            )
        if isinstance(noise, Sensor) and not isinstance(noise, Output):
            raise ModelError(
                f"Sensor {name!r} is a {type(noise).__name__}, but a Simulator has no nodes. "
                "Give only the sd of its noise, or None."
            )
        outputs[name] = noise if isinstance(noise, Output) else Output(noise=noise)
    return Frozen(outputs)

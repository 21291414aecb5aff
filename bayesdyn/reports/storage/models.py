"""The model inside a saved file, with a fingerprint of each law that the user wrote.

A class can be edited between saving and loading. Its name alone would then put the saved posterior
on another law, and give confident wrong predictions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from bayesdyn.codegen.laws import law_of
from bayesdyn.errors import ModelError
from bayesdyn.io.models.declaring import declare
from bayesdyn.io.models.describing import describe
from bayesdyn.io.models.user_elements import MissingElement, MissingLawError, defined_elements
from bayesdyn.io.public import is_public
from bayesdyn.reports.storage.values import pack, unpack
from bayesdyn.structure.elements import Element
from bayesdyn.structure.layout import Scheme
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import Frozen
from bayesdyn.structure.simulator import Simulator
from bayesdyn.structure.wording import kind_of

# The deformation, its rate and the internal variables at which laws are compared. They are part
# of the file format.
PROBES = ((0.3, 0.7, 0.2), (-1.9, 2.3, -1.1), (0.011, -0.013, 0.007), (-37.0, -41.0, 29.0))


class MissingFunction:
    """Keeps the place and the name of a simulator's function."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any) -> NoReturn:
        """Refuse."""
        raise MissingLawError(
            f"This needs the Simulator's function {self.__name__!r}, and a saved fit holds no "
            "code. Run the function yourself at the draws of fit.to_arviz()."
        )


def pack_model(model: Model | Simulator) -> dict[str, Any]:
    """Return a model as plain data; of a simulator, all but its function."""
    if isinstance(model, Simulator):
        simulator = {
            "name": getattr(model.function, "__name__", type(model.function).__name__),
            "sensors": {name: sensor.noise for name, sensor in model.sensors.items()},
            "parameters": model.parameters,
            "workers": model.workers,
        }
        return {"simulator": pack(simulator)}
    elements = [element for edge in model.layout.edges for element in edge.elements]
    laws = {kind_of(e): _fingerprint(e) for e in elements if not is_public(type(e))}
    links, implicit = model.layout.scheme
    # It decides the state, which a saved path or a checkpoint holds.
    scheme = {"scheme": {"links": list(links), "implicit": implicit}} if links or implicit else {}
    return {"declaration": describe(model), "laws": laws, **scheme}


def unpack_model(packed: Mapping[str, Any]) -> Any:
    """Invert `pack_model`. Code that is not defined as it was gets a stand-in."""
    if "simulator" in packed:
        parts = unpack(packed["simulator"])
        function = MissingFunction(parts["name"])
        return Simulator(function, parts["sensors"], parts["parameters"], workers=parts["workers"])

    def find(name: str, values: Mapping[str, Any], states: Sequence[str] | None) -> Element:
        saved, reason = packed["laws"][name], "is not defined"
        for element in defined_elements(name, values, states):
            if _matches(element, saved):
                return element
            reason = "has changed since the file was saved"
        return MissingElement(name, Frozen(values), tuple(states or ()), tuple(saved), reason)

    model, saved = declare(packed["declaration"], find), packed.get("scheme")
    if saved is None:
        return model
    scheme = Scheme(tuple(map(int, saved["links"])), bool(saved["implicit"]))
    return model.replace(graph=replace(model.layout, scheme=scheme))


def _matches(element: Element, saved: list[float]) -> bool:
    try:
        return np.allclose(_fingerprint(element), saved, rtol=1e-9, atol=0.0, equal_nan=True)
    except ModelError:
        return False


def _fingerprint(element: Element) -> list[float]:
    """Return the force, the rates and the projected states at each probe."""
    if isinstance(element, MissingElement):
        return list(element.fingerprint)
    names, numbers = list(element.quantities()), []
    quantities = [0.6 + 0.17 * sorted(names).index(name) for name in names]
    for d, v, z in PROBES:
        states: Any = [z * (1 + i / 7) for i in range(len(element.states))]
        with np.errstate(all="ignore"):
            outcome = law_of(element)(quantities, d, v, states)
        numbers += [outcome.force, *outcome.rates, *outcome.projected]
    return [float(number) for number in numbers]  # type: ignore[arg-type]

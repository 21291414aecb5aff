"""A user's own elements, which a file can name but cannot hold."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesdyn.errors import BayesdynError, ModelError
from bayesdyn.io.public import is_public
from bayesdyn.structure.elements import Element
from bayesdyn.structure.quantities import Quantity


@dataclass(frozen=True)
class MissingElement(Element):
    """A placeholder for an element whose class is not defined. Using its law raises an error."""

    stands_for: str
    values: Mapping[str, Quantity]
    internal: tuple[str, ...]
    fingerprint: tuple[float, ...] = ()
    reason: str = "is not defined"

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        """The internal variables of the missing law."""
        return self.internal

    def quantities(self) -> dict[str, Quantity]:
        """Return the missing element's fields."""
        return dict(self.values)

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Raise an error that names the class to define."""
        raise MissingLawError(
            f"This needs the law of the element {self.stands_for!r}, which {self.reason}. "
            "Define or import that Element subclass as it was, and load the file again."
        )


class MissingLawError(BayesdynError):
    """A loaded model was asked to run without one of its user's laws."""


def defined_elements(
    name: str, values: Mapping[str, Quantity], states: Sequence[str] | None
) -> Iterator[Element]:
    """Yield an element of each defined subclass that has this name, these fields and states.

    The newest comes first, since a notebook keeps every version of a class that it redefined.
    """
    for kind in _subclasses(Element):
        if kind.__name__ != name or kind is MissingElement or is_public(kind):
            continue
        try:
            element = kind(**values)
        except TypeError:
            continue
        if states is None or tuple(states) == tuple(element.states):
            yield element


def find_element(
    name: str, values: Mapping[str, Quantity], states: Sequence[str] | None
) -> Element:
    """Return the user's element, from the subclasses that are already defined."""
    for element in defined_elements(name, values, states):
        return element
    raise ModelError(
        f"No Element subclass {name!r} with the fields {list(values)}"
        f"{f' and the states {list(states)}' if states else ''} is defined. A model file holds no "
        "code: define or import the class in Python before reading the file."
    )


def _subclasses(kind: type[Element]) -> Iterator[type]:
    for child in reversed(kind.__subclasses__()):
        yield from _subclasses(child)
        yield child

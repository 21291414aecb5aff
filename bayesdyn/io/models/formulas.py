"""A user's own sensor, which a file holds as the steps of its formula."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bayesdyn.io.models.entries import Entry
from bayesdyn.structure.formulas import ARITHMETIC, BEAM_READINGS, Formula, replay
from bayesdyn.structure.quantities import is_number
from bayesdyn.structure.sensors import Response, Sensor
from bayesdyn.structure.wording import kind_of

CHANNEL = ("noise", "bias", "gain", "delay")  # the fields that every sensor has
MAX_EXPONENT = 1e6  # keeps a file from asking for an enormous power


@dataclass(frozen=True, eq=False)
class StoredSensor(Sensor):
    """Reads as the user's sensor did, and equals it, whether or not its class is defined."""

    stands_for: str = field(repr=False)
    steps: Formula = field(repr=False)

    @property
    def formula(self) -> Formula:  # type: ignore[override]
        """The steps that were stored."""
        return self.steps

    def read(self, response: Response) -> Any:
        """Evaluate the stored formula."""
        return replay(self.steps, response)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensor) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))


def channel_of(sensor: Sensor) -> dict[str, Any]:
    """Return the fields that every sensor has."""
    return {name: getattr(sensor, name) for name in CHANNEL} | {"delay": sensor.channel_delay}


def _identity(sensor: Sensor) -> tuple:
    return kind_of(sensor), sensor.formula, *channel_of(sensor).values()


def declare_sensor(entry: Entry, field_of: Callable[[str, Entry], Any]) -> StoredSensor:
    """Read the table of a user's sensor, rejecting any step that `read` could not have taken."""
    table, steps = entry.table(["type", "class", "formula", *CHANNEL]), list[tuple]()
    for item in entry["formula"].items():
        steps.append(_step(item, steps))
    if not steps:
        raise entry.error("The formula has no steps.")
    channel = {name: field_of(name, table[name]) for name in CHANNEL if name in table}
    return StoredSensor(entry["class"].text(), tuple(steps), **channel)


def _step(entry: Entry, earlier: list[tuple]) -> tuple:
    def is_earlier(*positions: Any) -> bool:
        return all(type(p) is int and 0 <= p < len(earlier) for p in positions)

    match entry.value:
        case ["motion", _, 0 | 1 | 2 as order, other]:
            _, node, _, base = entry.items()
            return "motion", node.node(), int(order), None if other is False else base.node()
        case ["force" | "input" | "value", str()]:
            return tuple(entry.value)
        case ["beam", str(), what, at] if what in BEAM_READINGS and is_number(at) and 0 <= at <= 1:
            return tuple(entry.value)
        case ["value", number] if is_number(number):
            return "value", number
        case ["pow", a, b] if is_earlier(a, b):
            kind, exponent, *_ = earlier[b]
            if kind == "value" and is_number(exponent) and abs(exponent) < MAX_EXPONENT:
                return "pow", a, b
        case [str(kind), a, b] if kind in ARITHMETIC and is_earlier(a, b):
            return kind, a, b
    raise entry.error("This is no step of a sensor's formula. Write the file with bd.write_model.")

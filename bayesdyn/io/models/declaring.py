"""A model from the tables of a model file. Nothing in them is evaluated or imported."""

from pathlib import Path
from typing import Any

from bayesdyn.io.models.describing import VERSION
from bayesdyn.io.models.entries import Entry
from bayesdyn.io.models.formulas import declare_sensor
from bayesdyn.io.models.mechanics import MECHANICS, declare_layout
from bayesdyn.io.models.parts import Finder, declare_part, field_of
from bayesdyn.io.models.user_elements import find_element
from bayesdyn.structure.damping import ModalDamping, Rayleigh
from bayesdyn.structure.inputs import Input
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.sensors import Sensor

SECTIONS = ("version", *MECHANICS, "damping", "inputs", "sensors", "parameters")


def declare(tables: Any, find: Finder = find_element, folder: Path | None = None) -> Model:
    """Make the model that some tables describe; `folder` holds any matrix files they name."""
    root = Entry(tables)
    _check_version(root.table().get("version", Entry(1)))
    sections = root.table(SECTIONS)

    def named(section: str) -> dict[str, Entry]:
        return sections[section].table() if section in sections else {}

    inputs = {name: declare_part(entry, Input) for name, entry in named("inputs").items()}
    sensors = {name: _sensor(entry) for name, entry in named("sensors").items()}
    parameters = {
        name: declare_part(entry, Prior) if isinstance(entry.value, dict) else entry.value
        for name, entry in named("parameters").items()
    }
    damping = None
    if "damping" in sections:
        damping = declare_part(sections["damping"], Rayleigh, ModalDamping)
    with root.locating_errors():
        layout = declare_layout(sections, inputs, find, folder)
        return Model(layout, inputs, sensors, parameters, damping)


def _sensor(entry: Entry) -> Sensor:
    is_custom = entry["type"].text().lower() == "sensor"
    return declare_sensor(entry, field_of) if is_custom else declare_part(entry, Sensor)


def _check_version(entry: Entry) -> None:
    if type(entry.value) is not int or entry.value < 1:
        raise entry.error(
            f"Expected the format's version as a plain {VERSION}, not {entry.value!r}."
        )
    if entry.value > VERSION:
        raise entry.error(
            f"The model is in format version {entry.value}, and this bayesdyn reads up to "
            f"{VERSION}. Upgrade bayesdyn."
        )

"""A model as plain data: the tables of a model file, which a saved fit holds too."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from scipy import sparse

from bayesdyn.errors import ModelError
from bayesdyn.io.models.formulas import channel_of
from bayesdyn.io.models.user_elements import MissingElement
from bayesdyn.io.public import is_public
from bayesdyn.structure.elements import Element
from bayesdyn.structure.frame_graphs import NODE_KEYS
from bayesdyn.structure.frames import Beam, Frame
from bayesdyn.structure.layout import Basis, Layout, frame_edges
from bayesdyn.structure.model import Model
from bayesdyn.structure.sensors import Sensor
from bayesdyn.structure.wording import kind_of

VERSION = 1  # of the model file format
NODE_FIELDS = ("node", "relative_to")


def describe(model: Model) -> dict[str, Any]:
    """Return tables of text, numbers, lists and arrays, from which `declare` makes the model."""
    layout = model.layout
    _check_class_names([element for edge in layout.edges for element in edge.elements])
    nodes = [{"name": _node(node), "mass": _value(mass)} for node, mass in layout.masses.items()]
    tables = {
        "version": VERSION,
        "nodes": _frame_nodes(layout.frame) if layout.frame else _nodes(layout, nodes),
        "basis": layout.basis and {"coordinates": nodes, **_basis(layout.basis)},
        "edges": _edges(layout),
        "damping": model.damping and describe_part(model.damping),
        "inputs": {name: describe_part(load) for name, load in model.inputs.items()},
        "sensors": {name: _sensor(sensor) for name, sensor in model.sensors.items()},
        "parameters": {name: _value(value) for name, value in model.parameters.items()},
    }
    return {key: table for key, table in tables.items() if table}


def _nodes(layout: Layout, with_mass: list[dict]) -> list[dict]:
    others = [{"name": _node(node), "mass": 0} for node in layout.massless]
    return [] if layout.basis else with_mass + others + [{"name": _node(n)} for n in layout.driven]


def _frame_nodes(frame: Frame) -> list[dict]:
    tables = (frame.positions, frame.supports, frame.masses, frame.inertias)
    pairs = list(zip(NODE_KEYS, tables, strict=True))
    return [
        {"name": _node(node), **{key: _value(table[node]) for key, table in pairs if node in table}}
        for node in frame.positions
    ]


def _edges(layout: Layout) -> list[dict]:
    if layout.frame is not None:
        return [_edge(*edge) for edge in frame_edges(layout.frame, layout.edges)]
    return [
        _edge(e.tail, e.head, e.name, e.elements) | ({"added": True} if e.added else {})
        for e in layout.edges
    ]


def _edge(tail: Hashable, head: Hashable, name: str | None, held: Sequence) -> dict[str, Any]:
    named = {} if name is None else {"name": name}
    elements = [_beam(item) if isinstance(item, Beam) else _element(item) for item in held]
    return {"from": _node(tail), "to": _node(head), **named, "element": elements}


def _beam(beam: Beam) -> dict[str, Any]:
    hinges = [
        {"node": _node(node), "element": [_element(element) for element in beam.hinge(node)]}
        for node in beam.hinges or ()
    ]
    plain = describe_part(Beam(beam.EA, beam.EI, beam.mass))
    return plain | ({"hinges": hinges} if hinges else {})


def _element(element: Element) -> dict[str, Any]:
    if is_public(type(element)):
        return describe_part(element)
    return {
        "type": "Element",
        "class": kind_of(element),
        "states": list(element.states),
        "fields": {name: _value(value) for name, value in element.quantities().items()},
    }


def _sensor(sensor: Sensor) -> dict[str, Any]:
    if is_public(type(sensor)) or sensor.asked("state"):
        return describe_part(sensor)
    channel = channel_of(sensor)
    return {
        "type": "Sensor",
        "class": kind_of(sensor),
        "formula": [[kind, *map(_node, arguments)] for kind, *arguments in sensor.formula],
        **{name: _value(value) for name, value in channel.items() if value is not None},
    }


def _check_class_names(elements: list[Element]) -> None:
    kinds = {type(e) for e in elements if not is_public(type(e))} - {MissingElement}
    names = [kind.__name__ for kind in kinds]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(
                f"Two different Element classes in this model are named {name!r}, and a file "
                "knows them only by name. Rename one, or build the graph again with the newer."
            )


def _basis(basis: Basis) -> dict[str, Any]:
    order = sorted(basis.rows, key=basis.rows.__getitem__)
    sums = {"stiffness": basis.stiffness, "damping": basis.damping}
    return {
        "nodes": [_node(node) for node in order],
        "shapes": _matrix(basis.shapes),
        "participation": basis.participation,
        "influence": basis.influence,
        **({"found_at": dict(basis.found_at)} if basis.found_at else {}),
        **({} if basis.mass is None else {"mass": _matrix(basis.mass)}),
        **{
            key: [{"factor": _value(factor), "matrix": _matrix(matrix)} for factor, matrix in terms]
            for key, terms in sums.items()
        },
    }


def _matrix(matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        return matrix
    found = matrix.tocoo()
    shape = [int(size) for size in found.shape]
    return {"shape": shape, "rows": found.row, "columns": found.col, "values": found.data}


def describe_part(part: Any) -> dict[str, Any]:
    """Return the table of an exported prior, element, sensor, input, process or damping."""
    kind = type(part)
    if not is_public(kind):
        raise ModelError(
            f"{kind.__name__} cannot be stored, since a file holds no code. "
            "Declare the model with bayesdyn's own inputs, processes and priors."
        )
    table = {"type": kind.__name__}
    for field in sorted(fields(part), key=lambda field: bool(field.kw_only)):
        value = getattr(part, field.name)
        if value != field.default:
            table[field.name] = _node(value) if field.name in NODE_FIELDS else _value(value)
    return table


def _value(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, tuple | list):
        return [_value(item) for item in value]
    if not isinstance(value, Mapping):
        return describe_part(value)
    if all(isinstance(node, str) for node in value):
        return {str(node): _value(weight) for node, weight in value.items()}
    return [[_node(node), _value(weight)] for node, weight in value.items()]


def _node(node: Hashable) -> Any:
    if node is None:
        return False  # TOML has no null
    if isinstance(node, tuple) and None not in node:
        return [_node(item) for item in node]
    if isinstance(node, str | Real) and not isinstance(node, bool):
        return _value(node)
    raise ModelError(
        f"The node {node!r} cannot be stored. Name nodes by text, numbers or tuples of them; "
        "networkx.relabel_nodes renames them."
    )

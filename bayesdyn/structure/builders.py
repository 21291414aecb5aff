"""Graphs of common structures."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import networkx as nx
import numpy as np

from bayesdyn.errors import ModelError
from bayesdyn.structure.elements import Damper, Element, Spring
from bayesdyn.structure.frames import Beam
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.quantities import Quantity, is_count, is_number


def shear_frame(
    storeys: int,
    mass: Quantity | Sequence[Quantity],
    stiffness: Quantity | Element | Sequence[Quantity | Element],
    damping: Quantity | Element | Sequence[Quantity | Element] = None,
) -> nx.MultiDiGraph:
    """Build a chain of floors ``"f1"``, ``"f2"``, ... on edges ``"storey1"``, ``"storey2"``, ...

    Parameters
    ----------
    storeys : int
        The number of floors.
    mass, stiffness, damping : float, str or a sequence of them
        One for all storeys, or one for each from the bottom up. In a name, ``{}`` stands for the
        storey's number. An `Element` takes the place of a storey's spring or damper.

    Returns
    -------
    networkx.MultiDiGraph
        A plain graph, to extend or to hand to `Model`.

    Examples
    --------
    >>> graph = shear_frame(3, mass=1.0, stiffness="k{}", damping=0.25)
    """
    _require_counts(storeys=storeys)
    graph = nx.MultiDiGraph()
    columns = zip(
        _by_storey("mass", mass, storeys),
        _by_storey("stiffness", stiffness, storeys),
        _by_storey("damping", damping, storeys),
        strict=True,
    )
    for number, (m, k, c) in enumerate(columns, start=1):
        elements = [k if isinstance(k, Element) else Spring(k)]
        if c is not None:
            elements.append(c if isinstance(c, Element) else Damper(c))
        below = f"f{number - 1}" if number > 1 else GROUND
        graph.add_node(f"f{number}", mass=m)
        graph.add_edge(below, f"f{number}", element=elements, name=f"storey{number}")
    return graph


def moment_frame(
    storeys: int,
    bays: int,
    height: float | Sequence[float],
    width: float | Sequence[float],
    column: Beam | Sequence[Beam],
    beam: Beam | Sequence[Beam],
    mass: Quantity | Sequence[Quantity] = 0.0,
    *,
    column_hinge: Element | Sequence[Element | None] | None = None,
    beam_hinge: Element | Sequence[Element | None] | None = None,
    support: str = "fixed",
) -> nx.MultiDiGraph:
    """Build a rectangular frame, whose node ``"f2c1"`` is on floor 2 and column line 1.

    Floor 0 has the supports. ``"column2.1"`` rises to that node, and ``"beam2.1"`` runs from it
    to the right.

    Parameters
    ----------
    storeys, bays : int
    height, width : float or a sequence of them
        Of all storeys and bays, or of each from the bottom and from the left.
    column, beam : Beam or a sequence of them
        One for all storeys, or one for each. In a name, ``{}`` stands for the storey's number.
    mass : float, str or a sequence of them
        At each joint, in the same way.
    column_hinge, beam_hinge : Element or a sequence of them, optional
        At both ends of each such member, in the same way.
    support : {"fixed", "pinned"}

    Returns
    -------
    networkx.MultiDiGraph
        A plain graph, to extend or to hand to `Model`.

    Examples
    --------
    >>> graph = moment_frame(3, 1, 3.5, 6.0, Beam(5e9, "EI{}"), Beam(3e9, 1.5e8), mass=4e4)
    """
    _require_counts(storeys=storeys, bays=bays)
    levels, lines = _offsets("height", height, storeys), _offsets("width", width, bays)
    graph = nx.MultiDiGraph()
    for line, x in enumerate(lines, start=1):
        graph.add_node(f"f0c{line}", position=(x, 0.0), support=support)
    given = {"mass": mass, "column": column, "beam": beam}
    given |= {"column_hinge": column_hinge, "beam_hinge": beam_hinge}
    table = zip(*(_by_storey(key, value, storeys) for key, value in given.items()), strict=True)
    for floor, (m, post, span, post_hinge, span_hinge) in enumerate(table, start=1):
        for line, x in enumerate(lines, start=1):
            node, below, left = f"f{floor}c{line}", f"f{floor - 1}c{line}", f"f{floor}c{line - 1}"
            graph.add_node(node, position=(x, levels[floor]), mass=m)
            _add_beam(graph, below, node, f"column{floor}.{line}", floor, post, post_hinge)
            if line > 1:
                _add_beam(graph, left, node, f"beam{floor}.{line - 1}", floor, span, span_hinge)
    return graph


def beam(
    length: float,
    segments: int,
    section: Beam | Sequence[Beam],
    supports: Sequence[str | None] = ("fixed", None),
) -> nx.MultiDiGraph:
    """Build a straight beam along x, of nodes ``"n0"``, ``"n1"``, ... and edges ``"segment1"``, ...

    Parameters
    ----------
    length : float
    segments : int
        The number of equal segments.
    section : Beam or a sequence of them
        One for all segments, or one for each. In a name, ``{}`` stands for the segment's number.
    supports : pair of str
        At the first node and the last: "fixed", "pinned", "roller", or None or "free". The
        default is a cantilever.

    Returns
    -------
    networkx.MultiDiGraph

    Examples
    --------
    >>> graph = beam(10.0, 8, Beam(2e9, "EI", mass=80.0), supports=("pinned", "roller"))
    """
    _require_counts(segments=segments)
    if not (isinstance(supports, list | tuple) and len(supports) == 2):
        raise ModelError(f"supports= takes a pair such as ('pinned', 'roller'), not {supports!r}.")
    graph = nx.MultiDiGraph()
    for i, x in enumerate(np.linspace(0, _offsets("length", length, 1)[1], segments + 1).tolist()):
        graph.add_node(f"n{i}", position=(x, 0.0))
    for node, support in zip(("n0", f"n{segments}"), supports, strict=True):
        graph.nodes[node].update({} if support in (None, "free") else {"support": support})
    for i, own in enumerate(_by_storey("section", section, segments, "segments"), start=1):
        _add_beam(graph, f"n{i - 1}", f"n{i}", f"segment{i}", i, own, None)
    return graph


def _add_beam(
    graph: nx.Graph, tail: Hashable, head: Hashable, name: str, number: int, given: Any, hinge: Any
) -> None:
    if not isinstance(given, Beam):
        raise ModelError(f"{name!r} is given as {given!r}. Use bd.Beam(EA, EI).")
    made = _numbered(given, number)
    if hinge is not None:
        made = replace(made, hinges=dict.fromkeys((tail, head), _numbered(hinge, number)))
    graph.add_edge(tail, head, element=made, name=name)


def _numbered(part: Any, number: int) -> Any:
    """Put a number in place of ``{}`` in the names of a beam or an element."""
    names = {k: v for k, v in getattr(part, "__dict__", {}).items() if isinstance(v, str)}
    changes = {k: name.replace("{}", str(number)) for k, name in names.items() if "{}" in name}
    return replace(part, **changes) if changes else part


def _require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not is_count(count):
            raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")


def _offsets(argument: str, given: Any, count: int) -> list[float]:
    lengths = _by_storey(argument, given, count, "bays" if argument == "width" else "storeys")
    if not all(is_number(length) and length > 0 for length in lengths):
        raise ModelError(f"{argument} must be a positive number, not {given!r}.")
    return [0.0, *accumulate(map(float, lengths))]


def _by_storey(
    argument: str, given: Quantity, storeys: int, parts: str = "storeys"
) -> list[Quantity]:
    given = given.tolist() if isinstance(given, np.ndarray) else given  # one of no axes is a number
    values = list(given) if isinstance(given, list | tuple) else [given] * storeys
    if len(values) != storeys:
        raise ModelError(f"{argument} has {len(values)} values for {storeys} {parts}.")
    return [v.replace("{}", str(i)) if isinstance(v, str) else v for i, v in enumerate(values, 1)]

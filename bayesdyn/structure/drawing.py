"""A structure's graph as an SVG drawing.

Nodes stand in one column, the ground at the foot. That suits a frame, and keeps any other graph
free of overlaps: an edge between nodes that are not neighbours becomes an arc at the side.
"""

from collections.abc import Hashable, Iterator
from html import escape
from typing import Any

import networkx as nx

from bayesdyn.structure.elements import CubicSpring, Damper, Element, Spring
from bayesdyn.structure.frame_drawing import draw_frame
from bayesdyn.structure.inputs import GroundMotion
from bayesdyn.structure.layout import GROUND, Edge
from bayesdyn.structure.svg import INPUT, MASS, SENSOR, WIDTH, line, svg, text
from bayesdyn.structure.wording import kind_of, spelled

MOST_LABELLED, MOST_DRAWN = 12, 300
COLUMN, NOTES, PITCH, HALF = 190, 275, 78, 56

# Each glyph joins (0, 0) to (0, 52).
SPRING = "M0 0v10l7 3l-14 5l14 5l-14 6l14 5l-14 5l7 3v10"
DASHPOT = "M0 0v24m-5 0h10m-13-8v17h16v-17m-8 17v19"
LOOP = "M0 0v14m-10 0h20v24h-20zm3 19l3-10l11-4l-3 10zm7 5v14"


def draw(model: Any) -> str:
    """Return the drawing, or nothing for a model that is not a graph or is too large to draw."""
    layout = model.layout
    if layout.frame is not None:
        return draw_frame(model)
    graph = nx.Graph()
    graph.add_nodes_from([GROUND, *layout.masses, *layout.massless, *layout.driven])
    graph.add_edges_from((edge.tail, edge.head) for edge in layout.edges)
    if layout.basis is not None or len(graph) > MOST_DRAWN:
        return ""
    if len(graph) > MOST_LABELLED + 1:
        return svg(_network(model, graph), 380)
    # Going depth first, by the order of declaration, keeps a chain in one piece.
    rank, tree = {node: i for i, node in enumerate(graph)}, nx.empty_graph(graph, nx.DiGraph)
    tree.add_edges_from(
        (node, other) for node in graph for other in sorted(graph[node], key=rank.__getitem__)
    )
    order = list(nx.dfs_preorder_nodes(tree))
    heights = {node: 26 + PITCH * i for i, node in enumerate(reversed(order))}
    shapes = [*_edges(model, heights), *(s for n, y in heights.items() for s in _node(model, n, y))]
    return svg(shapes, heights[GROUND] + 22)


def _inputs_at(model: Any, node: Hashable) -> list[str]:
    return [
        name if load.unknown is None else f"{name} (?)"
        for name, load in model.inputs.items()
        if (GROUND if isinstance(load, GroundMotion) else getattr(load, "node", None)) == node
    ]


def _sensors_at(model: Any, node: Hashable) -> list[str]:
    return [
        f"{name} ({kind_of(sensor).lower()})"
        for name, sensor in model.sensors.items()
        if any(moved == node for moved, *_ in sensor.motions())
    ]


def _node(model: Any, node: Hashable, y: float) -> Iterator[str]:
    left = COLUMN - HALF
    if node == GROUND:
        yield line(f"M0 0h{2 * HALF}" + "m0 0l-8 9m0-9" * (HALF // 4), left, y - 13)
        y -= 6
    else:
        fill = MASS if node in model.layout.masses else "#7a8590"
        yield f'<rect x="{left}" y="{y - 13}" width="{2 * HALF}" height="26" rx="3" fill="{fill}"/>'
        yield text(node, COLUMN, y, 14, 'fill="#fff" text-anchor="middle" font-weight="600"')
    if node in model.layout.masses:
        yield text(f"mass: {spelled(model.layout.masses[node])}", NOTES, y, 17)
    if loads := _inputs_at(model, node):
        yield line("M0 0h34m-7-5l7 5l-7 5", left - 38, y, INPUT)
        for words, drop in zip([loads[0], ", ".join(loads[1:])], (-15, 15), strict=True):
            yield text(words, left - 6, y + drop, 18, f'fill="{INPUT}" text-anchor="end"')
    if sensors := _sensors_at(model, node):
        yield text("● " + ", ".join(sensors), NOTES + 120, y, 45, f'fill="{SENSOR}"')


def _glyph(element: Element) -> str:
    if type(element) in (Spring, CubicSpring):
        return SPRING + ("M-11 38l22-24" if type(element) is CubicSpring else "")
    return DASHPOT if type(element) is Damper else LOOP


def _caption(edges: list[Edge]) -> str:
    laws = " + ".join(spelled(element) for edge in edges for element in edge.elements)
    names = ", ".join(edge.name for edge in edges if edge.name)
    caption = f"{names}: {laws}" if names else laws
    if len(caption) <= 62:
        return caption
    return ": ".join(
        filter(None, [names, " + ".join(kind_of(x) for e in edges for x in e.elements)])
    )


def _edges(model: Any, heights: dict[Hashable, int]) -> Iterator[str]:
    spans: dict[tuple[int, ...], list[Edge]] = {}
    for edge in model.layout.edges:
        spans.setdefault(tuple(sorted(heights[n] for n in (edge.tail, edge.head))), []).append(edge)
    for (top, bottom), edges in spans.items():
        middle = (top + bottom) / 2
        if bottom - top > PITCH:
            reach = min(40 + (bottom - top) // 6, 150)
            arc = f"M0 0c{-reach} 8 {-reach} {bottom - top - 26} 0 {bottom - top - 18}"
            yield line(arc, COLUMN - HALF, top + 7, "#7a8590")
            label = ", ".join(e.name or "+".join(map(kind_of, e.elements)) for e in edges)
            yield text(
                label, COLUMN - HALF - 0.75 * reach - 4, middle + 14, 12, 'text-anchor="end"'
            )
            continue
        elements = [element for edge in edges for element in edge.elements][:4]
        for i, element in enumerate(elements):
            yield line(_glyph(element), COLUMN + 28 * (i - (len(elements) - 1) / 2), top + 13)
        names = [edge.name for edge in edges if edge.name]
        gauges = [n for n, s in model.sensors.items() if set(s.asked("force")) & set(names)]
        yield text(_caption(edges), NOTES, middle - 7 * bool(gauges), 62, 'opacity=".7"')
        if gauges:
            yield text(f"● {', '.join(gauges)} (force)", NOTES, middle + 10, 60, f'fill="{SENSOR}"')


def _network(model: Any, graph: nx.Graph) -> list[str]:
    places = {
        node: (WIDTH / 2 + 320 * x, 175 + 155 * y)
        for node, (x, y) in nx.kamada_kawai_layout(graph).items()
    }
    path = "".join(
        "M{:.0f} {:.0f}L{:.0f} {:.0f}".format(*places[a], *places[b]) for a, b in graph.edges
    )
    shapes = [line(path, colour="#7a8590")]
    for node, (x, y) in places.items():
        colour = INPUT if _inputs_at(model, node) else SENSOR if _sensors_at(model, node) else MASS
        title = f"<title>{escape(str(node))}</title>"
        shapes.append(f'<circle cx="{x:.0f}" cy="{y:.0f}" r="5" fill="{colour}">{title}</circle>')
        if node == GROUND or (colour != MASS and len(model.sensors) <= MOST_LABELLED):
            shapes.append(text(node, x + 6, y - 12, 10))
    legend = (("● mass", MASS), ("● input", INPUT), ("● sensor", SENSOR))
    return shapes + [
        text(t, 20 + 80 * i, 365, 10, f'fill="{c}"') for i, (t, c) in enumerate(legend)
    ]

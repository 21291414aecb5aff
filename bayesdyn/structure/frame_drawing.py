"""A frame as an SVG drawing, to scale."""

from collections.abc import Callable, Hashable, Iterator
from html import escape
from typing import Any

import numpy as np

from bayesdyn.structure.frames import Dof, Frame
from bayesdyn.structure.inputs import GroundMotion
from bayesdyn.structure.svg import INPUT, MASS, SENSOR, WIDTH, line, svg, text
from bayesdyn.structure.wording import spelled

TALLEST, MARGIN, HINGE_OFFSET = 420, 60, 11
HINGE = 'fill="#fff" stroke="currentColor"'
MOST_NAMED = 30  # nodes; past this their names would hide the frame
# Each glyph hangs from (0, 0).
SUPPORTS = {
    "fixed": "M-12 0h24" + "m0 0l-5 7m-1-7" * 4,
    "pinned": "M0 0l-8 13h16zm-12 13h24",
    "roller": "M0 0l-8 13h16zm-12 17h24",
}
ARROWS = {
    "x": "M-34 0h27m-7-4l7 4l-7 4",
    "y": "M0 34v-27m-4 7l4-7l4 7",
    "rotation": "M0 14a14 14 0 1 0-14-14m-4-6l4 6l4-6",
}
Place = Callable[[Hashable], np.ndarray]


def draw_frame(model: Any) -> str:
    """Return the members, hinges, supports, inputs and sensors of a frame, with a scale bar."""
    frame: Frame = model.layout.frame
    points = np.array(list(frame.positions.values()))
    low, size = points.min(0), np.ptp(points, axis=0)
    scale = 1 / max(size[0] / (WIDTH - 3 * MARGIN), size[1] / (TALLEST - 2 * MARGIN))
    height = size[1] * scale + 2 * MARGIN

    def place(node: Hashable) -> np.ndarray:
        x, y = (frame.positions[node] - low) * scale
        return np.array([x + (WIDTH - size[0] * scale) / 2, height - MARGIN - y]).round(1)

    unit = 10.0 ** np.floor(np.log10(0.3 * WIDTH / scale))
    shapes = [line(f"M0-4v4h{unit * scale:.1f}v-4", 20, height - 6)]
    shapes += [text(f"{unit:g}", 26 + unit * scale, height - 9, 12, 'opacity=".7"')]
    shapes += [*_members(model, place), *_nodes(frame, place), *_channels(model, place)]
    return svg(shapes, round(height))


def _members(model: Any, place: Place) -> Iterator[str]:
    def stroke(item: Any, caption: str, style: str) -> str:
        ends = (*place(item.tail), *place(item.head))
        return (
            '<path d="M{:g} {:g}L{:g} {:g}" '.format(*ends)
            + f"{style}><title>{escape(f'{item.label}: {caption}')}</title></path>"
        )

    for edge in (edge for edge in model.layout.edges if not isinstance(edge.head, Dof)):
        dashes = "" if edge.is_plain else ' stroke-dasharray="6 3"'
        caption = " + ".join(map(spelled, edge.elements))
        yield stroke(edge, caption, f'stroke="#7a8590" stroke-width="1.5"{dashes}')
    for member in model.layout.frame.members:
        yield stroke(member, spelled(member.beam), 'stroke="currentColor" stroke-width="2.2"')
        for near, far in ((member.tail, member.head), (member.head, member.tail)):
            if member.beam.hinge(near):
                along = place(far) - place(near)
                x, y = place(near) + along * min(HINGE_OFFSET / max(np.hypot(*along), 1), 0.3)
                yield f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" {HINGE}/>'


def _nodes(frame: Frame, place: Place) -> Iterator[str]:
    for node in frame.positions:
        x, y = place(node)
        if node in frame.supports:
            yield line(SUPPORTS[frame.supports[node]], x, y)
        radius, title = 5 if node in frame.masses else 2, f"<title>{escape(str(node))}</title>"
        yield f'<circle cx="{x:g}" cy="{y:g}" r="{radius}" fill="{MASS}">{title}</circle>'
        if len(frame.positions) <= MOST_NAMED:
            yield text(node, x + 7, y - 12, 8, 'font-size="11" opacity=".7"')


def _channels(model: Any, place: Place) -> Iterator[str]:
    frame, notes = model.layout.frame, dict[tuple, list[str]]()
    for name, load in model.inputs.items():
        node = next(iter(frame.supports)) if isinstance(load, GroundMotion) else load.node
        x, y = place(node) - [12 * isinstance(load, GroundMotion), 0]
        label = name if load.unknown is None else f"{name} (?)"
        yield line(ARROWS[load.direction], x, y, INPUT)
        yield text(label, x - 12, y + 16, 12, f'fill="{INPUT}" text-anchor="end"')
    ends = {item.name: (item.tail, item.head) for item in (*model.layout.edges, *frame.members)}
    for name, sensor in model.sensors.items():
        nodes = [model.layout.locate(node) for node, *_ in sensor.motions()]
        spots = [place(node.node) for node in nodes if isinstance(node, Dof)]
        along = [(step[1], step[3]) for step in sensor.formula if step[0] == "beam"]
        for edge, at in [*along, *((edge, 0.5) for edge in sensor.asked("force"))]:
            tail, head = (place(n.node if isinstance(n, Dof) else n) for n in ends[edge])
            spots.append(tail + at * (head - tail))
        for spot in spots[:1]:
            notes.setdefault(tuple(spot), []).append(name)
    for (x, y), names in notes.items():
        yield f'<rect x="{x - 3:.1f}" y="{y - 3:.1f}" width="6" height="6" fill="{SENSOR}"/>'
        yield text(", ".join(names), x + 8, y + 15, 14, f'fill="{SENSOR}"')

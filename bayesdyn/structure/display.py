"""A model as HTML, for notebooks and reports. Every name is escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from bayesdyn.structure.drawing import draw
from bayesdyn.structure.layout import frame_edges
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.wording import spelled

MOST_ROWS = 60


def model_html(model: Any) -> str:
    """Return a model's drawing and its declaration, which folds away under a drawing."""
    drawing, tables = draw(model), html_table(("Part", "Name", "Declared as"), declaration(model))
    if drawing:
        tables = f"<details><summary>Declaration</summary>{tables}</details>"
    # The class keeps a notebook from reading a pair of dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>Model</strong>: '
        f"{model_summary(model)}</p>{drawing}{tables}</div>"
    )


def model_summary(model: Any) -> str:
    """Count a model's parts in a phrase."""
    unknown = [name for name, value in model.parameters.items() if isinstance(value, Prior)]
    counts = [
        counted(len(model.layout.masses), "degree") + " of freedom",
        counted(len(model.inputs), "input"),
        counted(len(model.sensors), "sensor"),
        counted(len({*unknown, *model.implicit_names()}), "unknown"),
    ]
    return ", ".join(counts)


def counted(count: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def declaration(model: Any) -> list[tuple[str, str, str]]:
    """Return the kind, the name and the declaration of each part; long lists are cut short."""
    layout = model.layout
    groups: dict[str, list[tuple[Any, str]]] = {
        "mass": [(node, spelled(mass)) for node, mass in layout.masses.items()]
        + [(node, "0") for node in layout.massless],
        "edge": [
            (edge.label, f"{edge.tail} → {edge.head}: {' + '.join(map(spelled, edge.elements))}")
            for edge in layout.edges
        ],
        "damping": [("", spelled(model.damping))] if model.damping else [],
    }
    if frame := layout.frame:
        tables = {"support": frame.supports, "mass": frame.masses, "inertia": frame.inertias}
        nodes = [
            (node, spelled({"position": at} | {k: t[node] for k, t in tables.items() if node in t}))
            for node, at in frame.positions.items()
        ]
        edges = [
            (name or f"{tail}-{head}", f"{tail} → {head}: {' + '.join(map(spelled, held))}")
            for tail, head, name, held in frame_edges(frame, layout.edges)
        ]
        groups = {"node": nodes, **groups, "mass": [], "edge": edges}
    if layout.basis is not None:
        rows = counted(len(layout.basis.rows), "node")
        sizes = f"{rows} in {counted(len(layout.masses), 'coordinate')}"
        groups = {"matrices": [("", sizes)], **groups, "mass": []}
    named = {"input": model.inputs, "sensor": model.sensors, "parameter": model.parameters}
    for kind, parts in named.items():
        groups[kind] = [(name, spelled(part)) for name, part in parts.items()]  # type: ignore[attr-defined]
    listed = []
    for kind, items in groups.items():
        listed += [(kind, str(name), text) for name, text in items[:MOST_ROWS]]
        if len(items) > MOST_ROWS:
            listed.append((kind, "…", f"and {len(items) - MOST_ROWS:,} more"))
    return listed


def html_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table of text, aligned to the left."""

    def line(cells: Sequence[object], tag: str) -> str:
        inner = "".join(f'<{tag} style="text-align:left">{escape(str(c))}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return f"<table><thead>{line(heads, 'th')}</thead><tbody>{body}</tbody></table>"

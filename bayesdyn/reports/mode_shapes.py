"""Draw a mode shape on a model's graph, or else by sensor."""

from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError, suggest
from bayesdyn.reports.panels import GREY
from bayesdyn.reports.shapes import draw_frame
from bayesdyn.results.bands import CENTRAL_95
from bayesdyn.structure.frames import Dof
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.wording import shortened

MOST_LABELS = 16  # along an axis


def draw_shape(axes: Any, mode: xr.Dataset, model: Any, labelled: bool) -> None:
    """Draw one mode's measured ``shape``, with any ``shape_sd`` and fitted shape."""
    names = mode["sensor"].values.tolist()
    for name in (name for name in names if model is not None and name not in model.sensors):
        raise RecordError(f"The model has no sensor {name!r}. {suggest(name, model.sensors)}")
    nodes = _nodes(model, names)
    if nodes and model.layout.frame is not None:
        _draw_on_frame(axes, mode, model.layout, nodes)
        return
    heights, labels = np.arange(len(names)), names
    axes.axvline(0, color=GREY, lw=0.7)
    if nodes:
        levels = _draw_graph(axes, mode, model, nodes)
        heights, labels = np.array([levels[node] for node in nodes]), list(levels)
    elif "fitted_shape" in mode:
        axes.plot(mode["fitted_shape"], heights, color="C0", lw=0.9, label="fitted")
    else:
        axes.hlines(heights, 0, mode["shape"], color="C0", lw=0.9)
    reach = CENTRAL_95 * np.nan_to_num(mode["shape_sd"]) if "shape_sd" in mode else None
    style = {"fmt": "o", "ms": 3.5 if len(names) <= MOST_LABELS else 2, "color": "C1", "lw": 1}
    axes.errorbar(mode["shape"], heights, xerr=reach, label="measured", **style)
    widest = max(map(abs, axes.get_xlim()))
    axes.set(xlim=(-widest, widest), xticks=[], yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    if labelled and len(labels) <= MOST_LABELS:
        axes.set_yticks(range(len(labels)), [shortened(label, 12) for label in labels])
        axes.tick_params("y", length=0)


def _nodes(model: Any, names: list[str]) -> list[Any]:
    """Return each sensor's node, if the model is a graph and each reads one node's motion."""
    if model is None or not (model.layout.is_lumped or model.layout.frame is not None):
        return []
    motions = [model.sensors[name].motions() for name in names]
    is_plain = all(len(own) == 1 and own[0][2] in (None, GROUND) for own in motions)
    return [own[0][0] for own in motions] if is_plain else []


def _draw_on_frame(axes: Any, mode: xr.Dataset, layout: Any, nodes: list[Any]) -> None:
    """Draw any fitted shape to scale, and each measured translation from its node."""
    fitted = mode["node_shape"].values if "node_shape" in mode else np.empty(0)
    pairs = zip(nodes, mode["shape"].values, strict=True)
    dofs = [(own if isinstance(own, Dof) else Dof(own, "x"), value) for own, value in pairs]
    shown = [(dof, value) for dof, value in dofs if dof[1] != "rotation" and np.isfinite(value)]
    largest = max((abs(value) for _, value in shown), default=0.0)
    scale = draw_frame(axes, layout, dict(zip(layout.free_nodes, fitted, strict=False)), largest)
    for (node, way), value in shown:
        rest = np.array(layout.frame.positions[node], float)
        moved = rest + scale * value * np.array([way == "x", way == "y"])
        axes.plot(*np.column_stack([rest, moved]), color="C1", lw=0.7)
        axes.plot(*moved, "o", ms=3.5, color="C1", label="measured")


def _draw_graph(axes: Any, mode: xr.Dataset, model: Any, nodes: list[Any]) -> dict[Any, int]:
    """Draw the edges, with the nodes in a column as the model's drawing has them."""
    layout, graph = model.layout, nx.Graph()
    graph.add_nodes_from([GROUND, *layout.driven, *layout.masses])
    graph.add_edges_from((edge.tail, edge.head) for edge in layout.edges)
    levels = {node: level for level, node in enumerate(nx.dfs_preorder_nodes(graph))}
    moved = dict.fromkeys([GROUND, *layout.driven], 0.0)
    if "node_shape" in mode:
        moved |= dict(zip(layout.masses, mode["node_shape"].values, strict=True))
    else:
        moved |= {n: v for n, v in zip(nodes, mode["shape"].values, strict=True) if np.isfinite(v)}
    # An edge passes through the nodes that have no sensor.
    for node in [node for node in graph if node not in moved]:
        graph.add_edges_from(nx.complete_graph(graph[node]).edges)
        graph.remove_node(node)
    for ends in graph.edges:
        label = "fitted" if "node_shape" in mode else None
        axes.plot([moved[n] for n in ends], [levels[n] for n in ends], color="C0", label=label)
    axes.axhline(levels[GROUND], 0.3, 0.7, color="0.3", lw=2)
    return levels

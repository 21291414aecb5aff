"""The hysteresis loop of an edge, as it was measured."""

from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np

from bayesdyn.dynamics.delays import delayed
from bayesdyn.reports.cycles import cycle_table
from bayesdyn.reports.panels import one_record
from bayesdyn.results.fit import Fit
from bayesdyn.structure.inputs import Motion
from bayesdyn.structure.layout import GROUND, Edge
from bayesdyn.structure.quantities import Quantity
from bayesdyn.structure.sensors import Displacement, EdgeProbe, ElementForce

MOST_CYCLES = 60


def measured_loop(fit: Fit, edge: Edge, record: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return an edge's deformation and force, if measured, less the channels' own errors."""
    data = fit.problem.data.records[record]
    if fit.model.layout.frame is not None:  # where a node's motion is not an edge's deformation
        return None

    def value(quantity: Quantity) -> float:
        if not isinstance(quantity, str):
            return float(quantity)
        own = (name for name in (f"{quantity}[{record}]", quantity) if name in fit.median)
        name = next(own, None)
        return float(fit.model.parameters[quantity] if name is None else fit.median[name])  # type: ignore[arg-type]

    def true(name: str, part: Any) -> np.ndarray:
        readings = (data[name].values - value(part.bias)) / value(getattr(part, "gain", 1))
        return delayed(data["time"].values, readings, -value(getattr(part, "channel_delay", 0)))

    force = None
    links = nx.DiGraph()  # each holds the measured displacement of its head from its tail
    links.add_nodes_from([edge.tail, edge.head])
    for name, part in (*fit.model.sensors.items(), *fit.model.inputs.items()):
        if name not in data or data[name].isnull().all():
            continue
        if isinstance(part, ElementForce) and part.name == edge.name:
            force = true(name, part)
        elif isinstance(part, Displacement | Motion):
            base = getattr(part, "relative_to", None)
            base = GROUND if base is None else base
            motion = true(name, part)
            links.add_edge(base, part.node, motion=motion)
            links.add_edge(part.node, base, motion=-motion)
    if force is None or not nx.has_path(links, edge.tail, edge.head):
        return None
    path = pairwise(nx.shortest_path(links, edge.tail, edge.head))
    return np.sum([links.edges[link]["motion"] for link in path], axis=0), force


def cycle_rows(fit: Fit) -> list[list[str]]:
    """Give the energy in each cycle of a quasi-static test: one edge, with no mass."""
    layout = fit.model.layout
    if layout.masses or len(layout.edges) != 1:
        return []
    if not (loop := measured_loop(fit, layout.edges[0], 0)):
        return []
    fitted = one_record(fit.sense({"f": EdgeProbe(0)}).mean, 0)["f"].values
    table = cycle_table(loop[0], {"measured": loop[1], "fitted": fitted})[:MOST_CYCLES]
    return [[str(cycle), *(f"{v:.4g}" for v in row)] for cycle, *row in table.itertuples()]

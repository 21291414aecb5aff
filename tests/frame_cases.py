"""Small frames that several tests share."""

import networkx as nx
import numpy as np

import bayesdyn as bd
from bayesdyn.demo import ground_motion

YIELDING = bd.Bilinear(1.5e9, 3e5, 0.02)


def shaking(rows=200, rms=4.0, name="ag"):
    """Return a ground motion that starts from nothing."""
    values = ground_motion(rows, 0.02, seed=0, rms=rms) * np.minimum(np.arange(rows) / 10, 1) ** 2
    return bd.record(dt=0.02, **{name: values})


def portal(hinge=YIELDING, EI=1e8, length=1.0, force=1.0):
    """Return a portal with hinges at its feet and in its beam, in units of these many m and N."""
    graph, mass = nx.Graph(), 4e4 * length / force
    for node, x, y in (("A", 0, 0), ("B", 0, 3.5), ("C", 6, 3.5), ("D", 6, 0)):
        held = {"mass": mass} if y else {"support": "fixed"}
        graph.add_node(node, position=(x / length, y / length), **held)
    for name, (a, b), hinged in (("left", "AB", "A"), ("beam", "BC", "B"), ("right", "CD", "D")):
        hinges = dict.fromkeys(hinged, hinge) if hinge else None
        graph.add_edge(a, b, name=name, element=bd.Beam(3e9 / force, EI, hinges=hinges))
    return graph


def gable(mass=0.0):
    """Return a pitched portal with a leaning leg, a pinned foot and a brace that yields."""
    graph = nx.Graph()
    graph.add_node("A", position=(0, 0), support="fixed")
    graph.add_node("B", position=(0.5, 4), mass=2e4)
    graph.add_node("C", position=(5, 6), mass=3e4, inertia=500.0)
    graph.add_node("D", position=(9, 4), mass=2e4)
    graph.add_node("E", position=(10, 0), support="pinned")
    for a, b, hinged in ("ABA", "BCB", "CDD", "DE "):
        hinges = dict.fromkeys(hinged.strip(), YIELDING)
        graph.add_edge(a, b, name=a + b, element=bd.Beam(2e9, 6e7, mass, hinges))
    graph.add_edge("A", "D", name="brace", element=bd.Bilinear(5e6, 5e4, 0.05))
    return graph


def readings(model, record, *arguments, **options):
    """Return a simulation as an array, (samples, sensors)."""
    run = bd.simulate(model, record, *arguments, **options)
    return np.column_stack([run[name].values for name in model.sensors])


def misfit(found, expected):
    """Return the worst channel's RMS error, as a share of its RMS."""
    return np.max(np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0))

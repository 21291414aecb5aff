"""Graphs of common structures."""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from bayesdyn.errors import ModelError
from bayesdyn.structure.elements import Damper, Element, Spring
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.quantities import Quantity, is_count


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
    if not is_count(storeys):
        raise ModelError(f"storeys must be a whole number of at least 1, not {storeys!r}.")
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


def _by_storey(argument: str, given: Quantity, storeys: int) -> list[Quantity]:
    given = given.tolist() if isinstance(given, np.ndarray) else given  # one of no axes is a number
    values = list(given) if isinstance(given, list | tuple) else [given] * storeys
    if len(values) != storeys:
        raise ModelError(f"{argument} has {len(values)} values for {storeys} storeys.")
    return [v.replace("{}", str(i)) if isinstance(v, str) else v for i, v in enumerate(values, 1)]

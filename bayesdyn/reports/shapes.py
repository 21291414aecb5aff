"""A model's mode shapes, drawn to scale on a frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesdyn.dynamics.modes import modes
from bayesdyn.errors import ModelError
from bayesdyn.reports.panels import GREY, finish, panels, styled
from bayesdyn.structure.frames import Dof
from bayesdyn.structure.layout import Layout
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import is_count

SWING = 0.08  # the largest displacement that is drawn, as a share of the frame's size
MARKERS = {"fixed": "s", "pinned": "^", "roller": "o"}
MOST_NAMED = 12


def plot_modes(
    model: Model, parameters: Mapping[str, float] | None = None, count: int = 6
) -> Figure:
    """Draw a model's lowest mode shapes: a frame's to scale, and any other's node by node.

    Parameters
    ----------
    model : Model
    parameters : mapping, optional
        Values by name, such as a fit's ``median``. The others are as in `modes`.
    count : int
        The most modes to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not is_count(count):
        raise ModelError(f"count must be a whole number of at least 1, not {count!r}.")
    return _drawn(model, modes(model, parameters), count)


@styled
def _drawn(model: Model, found: Any, count: int) -> Figure:
    frame, size = model.layout.frame, (3.1, 2.6)
    if not len(found.frequency):
        raise ModelError("The model has no masses, so it has no modes to draw.")
    if frame is not None:
        extent = np.ptp(list(frame.positions.values()), axis=0)
        width, height = extent + 3 * SWING * extent.max()
        size = (3.1, 0.4 + min(3.1 * height / width, 4.0))
    figure, grid = panels(min(count, len(found.frequency)), 3, size)
    for number, axes in enumerate(grid):
        shape = dict(zip(found.nodes, found.shape[:, number], strict=True))
        if frame is not None:
            draw_frame(axes, model.layout, shape)
        else:
            axes.axvline(0, color=GREY)
            axes.plot(list(shape.values()), range(len(shape)), ".-")
            if len(shape) <= MOST_NAMED:
                axes.set_yticks(range(len(shape)), map(str, shape))
        axes.set_title(f"mode {number + 1}: {found.frequency[number]:.4g} Hz")
    return finish(figure, [], "")


def draw_frame(axes: Any, layout: Layout, shape: Mapping, least: float = 0.0) -> float:
    """Draw a frame in a shape, and return the scale, at which a motion of `least` also fits."""
    frame = layout.frame
    assert frame is not None
    at, lines = frame.positions, []
    for member in frame.members:
        moved = frame.deflected(member, np.array([shape.get(dof, 0.0) for dof in member.dofs]))
        lines.append((np.linspace(at[member.tail], at[member.head], len(moved)), moved, 1.5))
    for ends in ((e.tail, e.head) for e in layout.edges if not isinstance(e.head, Dof)):
        moved = np.array([[shape.get(Dof(node, way), 0.0) for way in "xy"] for node in ends])
        lines.append((np.array([at[node] for node in ends]), moved, 0.8))
    largest = max(least, *(np.abs(moved).max() for _, moved, _ in lines))
    scale = SWING * np.ptp(list(at.values()), axis=0).max() / (largest or 1.0)
    for rest, moved, width in lines:
        axes.plot(*rest.T, color="0.8", lw=0.8, zorder=1)
        if shape:
            axes.plot(*(rest + scale * moved).T, color="C0", lw=width)
    for node, support in frame.supports.items():
        axes.plot(*at[node], MARKERS[support], color="0.3", ms=4)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    return float(scale)

"""The model of a quasi-static cyclic test, with priors scaled to its loop."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.errors import ModelError, RecordError, listed, suggest
from bayesdyn.io.records import record
from bayesdyn.likelihoods.building import AT_REST
from bayesdyn.structure import elements, hysteresis
from bayesdyn.structure.elements import Element
from bayesdyn.structure.inputs import Motion
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import LogNormal, Normal, Prior, Uniform
from bayesdyn.structure.sensors import ElementForce

SPECIMEN = "specimen"
FEWEST_SAMPLES = 8
CHORD = 0.02  # of the stroke: slopes are taken over this much travel, which noise cannot mimic


def cyclic_test(
    displacement: ArrayLike,
    force: ArrayLike,
    law: type[Element],
    *,
    time: ArrayLike | None = None,
    parameters: Mapping[str, float | Prior] | None = None,
) -> tuple[Model, xr.Dataset]:
    """Declare a quasi-static test of one law, ready for `infer`.

    Parameters
    ----------
    displacement, force : array_like
        The imposed deformation and the measured force, in order and in any units. NaN marks a
        missing force.
    law : type
        An element's class, such as ``bd.Pinching``. Each field becomes a parameter of the same
        name, with a wide prior scaled to the loop.
    time : array_like, optional
        The time of each sample, which only a law that depends on the rate needs. By default a
        sample takes one second.
    parameters : mapping, optional
        Numbers or priors for some fields. An element of your own needs them for its new fields.

    Returns
    -------
    model : Model
        Its edge is ``"specimen"``, and the load cell's zero is the parameter ``"offset"``.
    record : xarray.Dataset
        With the channels ``"displacement"`` and ``"force"``.

    Examples
    --------
    >>> fit = infer(*cyclic_test(displacement, force, Pinching))
    """
    if not (isinstance(law, type) and issubclass(law, Element)):
        raise ModelError(f"law takes an element's class, such as bd.BoucWen, not {law!r}.")
    data = record(1.0 if time is None else None, time, displacement=displacement, force=force)
    data.attrs[AT_REST] = float(data["time"][0])
    scaled, given = _scaled_priors(law, *_checked(data)), dict(parameters or {})
    law.__new__(law)  # which makes a user's class a dataclass
    own = {field.name: field.default for field in fields(law)}  # type: ignore[arg-type]
    for name in given.keys() - {*own, "offset", "force.noise"}:
        raise ModelError(f"{law.__name__} has no field {name!r}. {suggest(name, own)}")
    priors = scaled | given
    if missing := [n for n, default in own.items() if default is MISSING and n not in priors]:
        raise ModelError(
            f"The units of {listed(missing)} in {law.__name__} are not known, so no prior can be "
            f"scaled to the data. Pass parameters={{{missing[0]!r}: bd.LogNormal(...)}}."
        )
    graph = nx.MultiDiGraph()
    element = law(**{name: name for name in own if name in priors})
    graph.add_edge(GROUND, "actuator", element=element, name=SPECIMEN)
    # A straight line between samples cannot overshoot a reversal.
    inputs = {"displacement": Motion("actuator", hold="linear")}
    return Model(graph, inputs, {"force": ElementForce(SPECIMEN, bias="offset")}, priors), data


def _checked(data: xr.Dataset) -> tuple[np.ndarray, ...]:
    t, d, f = (data[name].values for name in ("time", "displacement", "force"))
    if not np.isfinite(d).all():
        raise RecordError(
            f"The displacement is NaN or infinite at row {np.argmin(np.isfinite(d))}. It drives "
            "the test, so drop such rows."
        )
    t, d, f = (values[np.isfinite(f)] for values in (t, d, f))
    if len(d) < FEWEST_SAMPLES:
        raise RecordError(f"The test has {len(d)} readings, and needs {FEWEST_SAMPLES} or more.")
    for name, values in (("displacement", d), ("force", f)):
        if np.ptp(values) == 0:
            raise RecordError(f"The {name} never changes. Check that it is the right column.")
    # A passive specimen can give back no more work than it was given.
    work = np.cumsum((f[1:] + f[:-1] - 2 * f[0]) * np.diff(d)) / 2
    if -work.min() > 2 * max(work.max(), 0.0) and np.corrcoef(d, f)[0, 1] < 0:
        raise RecordError(
            "The force opposes the displacement, so the specimen would give out energy. Change "
            "the sign of one of them."
        )
    return t, d, f


def _steepest(d: np.ndarray, f: np.ndarray) -> float:
    """Return the slope that a tenth of the travel exceeds: about the elastic stiffness."""
    rows, chord = [0], CHORD * np.ptp(d)
    for row, value in enumerate(d.tolist()):
        rows += [row] * bool(abs(value - d[rows[-1]]) >= chord)
    slopes = np.abs(np.diff(f[rows]) / np.diff(d[rows]))
    return float(max(np.quantile(slopes, 0.9), np.ptp(f) / np.ptp(d)))


def _scaled_priors(law: type, t: np.ndarray, d: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    """Return the priors of the nearest built-in class. Each is a ratio of the loop's sizes."""
    k, peak, reach = _steepest(d, f), float(np.ptp(f) / 2), float(np.ptp(d) / 2)
    speed, strength = float(np.sqrt(np.mean((np.diff(d) / np.diff(t)) ** 2))), 0.7 * peak
    elastic = strength / k
    work = elastic * float(np.abs(np.diff(d)).sum()) / 2  # the order of the integral of z v
    stiffness = {"k": LogNormal(k, 0.7)}
    bilinear = stiffness | {"yield_force": LogNormal(strength, 0.7), "alpha": Normal(0.03, 0.1)}
    # The exponent sets the units of beta and gamma, so it stays at 1.
    smooth = stiffness | {"beta": LogNormal(0.7 / elastic, 1), "gamma": Normal(0, 0.5 / elastic)}
    smooth["alpha"] = Normal(0.03, 0.1)
    slight, share = LogNormal(0.03, 0.8), Uniform(0, 1)
    known: dict[type, dict] = {
        elements.Spring: {"k": LogNormal(peak / reach, 1)},
        elements.CubicSpring: {"k": Normal(0, 3 * peak / reach**3)},
        elements.Polynomial: {
            name: Normal(0, 3 * peak / reach**a / speed**b)
            for name, a, b in zip(
                ("d2", "dv", "v2", "d2v", "dv2", "v3"),
                (2, 1, 0, 2, 1, 0),
                (0, 1, 2, 1, 2, 3),
                strict=True,
            )
        },
        elements.Gap: stiffness | {"gap": LogNormal(0.2 * reach, 1)},
        elements.Damper: {"c": LogNormal(strength / speed, 1)},
        elements.PowerDamper: {
            "c": LogNormal(strength / speed**0.5, float(np.hypot(1, 0.5 * np.log(speed)))),
            "alpha": LogNormal(0.5, 0.7),
        },
        elements.Maxwell: stiffness | {"c": LogNormal(strength / speed, 1)},
        elements.Friction: {
            "force": LogNormal(strength, 0.7),
            "velocity": LogNormal(0.2 * speed, 1.5),
        },
        elements.Bilinear: bilinear,
        elements.BoucWen: smooth,
        elements.BaberNoori: smooth
        | {
            "weakening": LogNormal(0.1 / work, 0.8),
            "softening": LogNormal(0.1 / work, 0.8),
            "slip": LogNormal(0.5 * reach / work, 1),
            "play": LogNormal(0.02 * reach, 1),
            "width": LogNormal(0.25 * elastic, 0.7),
        },
        hysteresis.MenegottoPinto: bilinear
        | {"R0": LogNormal(10, 1), "cR1": Uniform(0, 0.97), "cR2": LogNormal(0.3, 1.5)},
        hysteresis.FlagShaped: bilinear | {"beta": share},
        hysteresis.Pinching: bilinear
        | {
            # Its n stays as it is, since a rounder corner would trade against k and the yield.
            "pinch": Uniform(-0.5, 1),
            "pinch_at": Uniform(0.05, 0.95),
            "rounding": LogNormal(0.3, 0.7),
            "friction": Uniform(0, 0.5),
            "softening": share,
            "weakening": LogNormal(0.1 * elastic**2 / work, 0.8),
            "strength_ratio": LogNormal(1, 0.5),
            "decay": slight,
            "negative_decay": slight,
        },
    }
    own = next((known[kind] for kind in law.__mro__ if kind in known), {})
    return own | {"offset": Normal(0, 0.1 * peak + abs(float(f[0])))}

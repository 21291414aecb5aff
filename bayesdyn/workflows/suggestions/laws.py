"""The force laws that an edge may lack, each with its force along the fitted motion."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.diagnostics.attachments import attachments
from bayesdyn.dynamics.system import point_values
from bayesdyn.estimation.probes import Probes
from bayesdyn.estimation.regression import Regression
from bayesdyn.structure.elements import (
    BaberNoori,
    Bilinear,
    BoucWen,
    CubicSpring,
    Damper,
    Element,
    Friction,
    Gap,
    Maxwell,
    Polynomial,
    Spring,
)
from bayesdyn.structure.layout import Edge
from bayesdyn.structure.priors import LogNormal, Normal, Prior
from bayesdyn.structure.sensors import ElementForce
from bayesdyn.workflows.suggestions.screening import Candidate, Changed, free_name, score_test

# The powers of the deformation and of its rate.
TERMS = {"d2": (2, 0), "dv": (1, 1), "v2": (0, 2), "d2v": (2, 1), "dv2": (1, 2), "v3": (0, 3)}
CORNERS = (
    0.35,
    0.7,
    0.93,
)  # the shares of the time for which a trial gap is open, or a law elastic
WIDE = 1.0  # the sigma of a new prior, since a first-order estimate may be off by a factor of two


class Trial(NamedTuple):
    """A law's `force` for a unit coefficient, and its `fields` given the best coefficient.

    It stands beside the edge's elements, unless it `replaces` one. A field that is a prior is a
    new parameter, and one that is a number is the start of that element's own.
    """

    law: type[Element]
    force: np.ndarray
    fields: Callable[[float], dict[str, Any]]
    positive: bool = True
    replaces: Element | None = None
    term: str = ""


@dataclass(frozen=True, eq=False)
class Motion:
    """An edge's deformation `d` and rate `v` in all the records, and the steps `dt` to them."""

    edge: Edge
    d: np.ndarray
    v: np.ndarray
    dt: np.ndarray
    values: dict

    def element(self, kind: type) -> Any:
        """Return the edge's first element of exactly this kind, if it has one."""
        return next((e for e in self.edge.elements if type(e) is kind), None)

    def stepped(self, step: Callable, lanes: int) -> np.ndarray:
        """Return internal variables, (lanes, samples), by ``step(z, change of d, dt)``."""
        z, path = np.zeros(lanes), np.empty((len(self.d), lanes))
        for row, (moved, dt) in enumerate(zip(np.diff(self.d, prepend=0.0), self.dt, strict=True)):
            path[row] = z = step(z, moved, dt) if dt else 0 * z
        return path.T


def law_candidates(fit: Regression, probes: Probes) -> Iterator[Candidate]:
    """Score each law on each edge, and then an extra mode on each node."""
    problem, model = fit.problem, fit.problem.model
    values: dict = point_values(model) | dict(
        zip(problem.unknowns.names, problem.unknowns.values(fit.point), strict=True)
    )
    dt = np.concatenate([track.drive[:, 0] for track in problem.data.tracks])
    for position, edge in enumerate(model.layout.edges):
        d, v = probes.deformation(edge)
        motion = Motion(edge, d, v, dt, values)
        # A load cell in the edge feels a new force at once.
        cells = [
            float(values[s.gain] if isinstance(s.gain, str) else s.gain)
            * (isinstance(s, ElementForce) and s.name == edge.name)
            for s in model.sensors.values()
        ]
        for trial in (*_memoryless(motion), *_with_memory(motion)) if np.ptp(d) > 0 else ():
            effect = probes.effect(trial.force, {edge.head: -1.0, edge.tail: 1.0})
            if any(cells):
                effect += fit.under(fit.readings + np.outer(trial.force, cells)) - fit.innovations
            score = score_test(fit, effect)
            if trial.positive and score.coefficient <= 0:
                score = score._replace(gain=0.0, statistic=0.0)
            build = partial(
                _changed, model, position, trial._replace(force=d[:0]), score.coefficient
            )
            yield Candidate(trial.law.__name__, (edge.tail, edge.head), score, build, trial.term)
    for found in attachments(fit, probes) if probes.nodes else ():
        score = score_test(fit, found.effect)
        # It was the best of many frequencies, which is worth about this much by chance.
        score = score._replace(statistic=score.statistic - 2 * np.log(100))
        yield Candidate("mode", found.node, score, partial(_attached, model, found))


def _attached(model: Any, found: Any) -> Changed:
    return Changed(found.added_to(model), {})


def _signed(size: float) -> Prior:
    """Centre on zero, since a softening term may be unstable at the other priors' medians."""
    return Normal(0.0, 2 * abs(size))


def _memoryless(motion: Motion) -> Iterator[Trial]:
    d, v = motion.d, motion.v
    if not motion.element(Spring):
        yield Trial(Spring, d, lambda k: {"k": LogNormal(k, WIDE)})
    if not motion.element(Damper):
        yield Trial(Damper, v, lambda c: {"c": LogNormal(c, WIDE)})
    yield Trial(CubicSpring, d**3, lambda k: {"k": _signed(k)}, False)
    for term, (a, b) in TERMS.items():
        yield Trial(Polynomial, d**a * v**b, lambda x, n=term: {n: _signed(x)}, False, term=term)  # type: ignore[misc]
    for rate in np.std(v) * np.array([0.05, 0.25]):  # sharper ones look alike, and are slow to run
        fields = partial(_scaled, "force", velocity=LogNormal(rate, 0.7))
        yield Trial(Friction, np.tanh(v / rate), fields)
    for gap in _corners(d):
        yield Trial(Gap, d - d.clip(-gap, gap), partial(_scaled, "k", gap=LogNormal(gap, 0.7)))


def _scaled(name: str, size: float, **others: Prior) -> dict[str, Any]:
    return {name: LogNormal(size, WIDE), **others}


def _corners(d: np.ndarray) -> np.ndarray:
    """Return sizes of deformation, weighted by it so that a quiet start does not count."""
    return np.quantile(np.abs(d), CORNERS, weights=np.abs(d), method="inverted_cdf")


def _with_memory(motion: Motion) -> Iterator[Trial]:
    d, limits, spring = motion.d, _corners(motion.d), motion.element(Spring)
    lags = np.std(d) / np.std(motion.v) * np.array([0.3, 1.0, 3.0])  # about the motion's own
    relaxed = motion.stepped(
        lambda z, x, dt: (z * (1 - dt / lags / 2) + x) / (1 + dt / lags / 2), 3
    )
    for lag, z in zip(lags, relaxed, strict=True):
        yield Trial(Maxwell, z, lambda k, t=lag: _scaled("k", k, c=LogNormal(k * t, WIDE)))  # type: ignore[misc]
    smooth = np.r_[limits[0] / 2, limits[1], 4 * limits[-1]]
    sharp = np.r_[limits[0] / 2, limits]

    def bouc_wen(z: np.ndarray, x: float, _: float) -> np.ndarray:
        return z - (np.sign(x) * smooth - z) * np.expm1(-abs(x) / smooth)

    paths = {
        BoucWen: (smooth, motion.stepped(bouc_wen, len(smooth))),
        Bilinear: (
            sharp,
            motion.stepped(
                lambda z, x, _: np.minimum(np.maximum(z + x, -sharp), sharp), len(sharp)
            ),
        ),
    }
    for law, (sizes, states) in paths.items():
        for limit, z in zip(sizes, states, strict=True):
            secant = spring and motion.values.get(spring.k, spring.k)
            fields = partial(_yielding, law, limit, secant, z @ d / (d @ d))
            yield Trial(law, z - d if spring else z, fields, replaces=spring)
    if plain := motion.element(BoucWen):
        yield from _degrading(motion, plain, paths[BoucWen][1][1])


def _yielding(law: type, limit: float, secant: Any, elastic: float, size: float) -> dict[str, Any]:
    """Return a hysteretic law's fields, such that its secant stiffness is the fitted spring's."""
    k = secant + size * (1 - elastic) if secant else size
    fields: dict[str, Any] = {"k": LogNormal(k, WIDE)}
    if secant:
        fields = {"k": k, "alpha": Normal(float(np.clip(1 - size / k, 0.0, 0.9)), 0.3)}
    if law is Bilinear:
        return fields | {"yield_force": LogNormal(k * limit, 0.7)}
    # An exponent would change the others' units, so it is left at 1.
    return fields | {"beta": LogNormal(1 / limit, 1.5), "gamma": Normal(0.0, 1 / limit)}


def _degrading(motion: Motion, plain: Any, z: np.ndarray) -> Iterator[Trial]:
    """Yield a loss of strength, a loss of stiffness and backlash, each to first order."""
    work = np.maximum.accumulate(np.cumsum(z * motion.v * motion.dt))
    width, k = np.std(z) / 3, motion.values.get(plain.k, plain.k)
    if work[-1] > 0:
        for name, force in (("weakening", -work * z), ("softening", -work * motion.d)):
            fields = lambda x, n=name: {n: LogNormal(min(x / k, 1 / work[-1]), 1.5)}  # noqa: E731
            yield Trial(BaberNoori, force, fields, replaces=plain, term=name)
    slack = -z * np.exp(-0.5 * (z / (2 * width)) ** 2)
    play = {"play": LogNormal(width, WIDE), "width": LogNormal(width, WIDE)}
    yield Trial(BaberNoori, slack, lambda _: play, replaces=plain, term="play")


def _changed(model: Any, position: int, trial: Trial, coefficient: float) -> Changed:
    edge, old = model.layout.edges[position], trial.replaces
    fields, priors, start = dict(old.quantities()) if old else {}, {}, dict[str, float]()
    for field, value in trial.fields(coefficient).items():
        if isinstance(value, Prior):
            fields[field] = free_name(model, f"{edge.label}.{trial.law.__name__}.{field}")
            priors[fields[field]] = value
            start |= {} if trial.positive else {fields[field]: coefficient}
        else:
            start[fields[field]] = value
    new = trial.law(**fields)
    elements = [new if e is old else e for e in edge.elements] + [new] * (old is None)
    edges = list(model.layout.edges)
    edges[position] = replace(edge, elements=tuple(elements))
    layout = replace(model.layout, edges=tuple(edges))
    return Changed(model.replace(graph=layout, parameters={**model.parameters, **priors}), start)

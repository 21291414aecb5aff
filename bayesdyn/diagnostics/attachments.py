"""Find a small mass on a spring that the model lacks, such as a tank or a loose panel."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesdyn.diagnostics.resonances import resonator_filter
from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.estimation.probes import Probes
from bayesdyn.estimation.regression import Regression
from bayesdyn.structure.elements import Damper, Spring
from bayesdyn.structure.layout import Edge
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import LogNormal
from bayesdyn.structure.quantities import Frozen

DAMPING = 0.03  # a ratio: of the trial oscillators, whose frequencies lie that far apart
REACH = 3  # times below the model's lowest mode, and above its highest
MOST_NODES = 8  # among which the search is made, spread over the structure
AT_ONCE = 2**18  # entries of the trial effects, which then stay in the cache


class Attachment(NamedTuple):
    """A `mass` on a `node`, with its `frequency` in Hz, and the `effect` on the innovations.

    `gain` is the log density that it would gain, and `rigid_gain` that of a rigid mass alone.
    """

    node: Hashable
    frequency: float
    mass: float
    effect: np.ndarray
    gain: float
    rigid_gain: float

    def added_to(self, model: Model) -> Model:
        """Return the model with this oscillator, under wide priors about its values."""
        taken = {*model.layout.masses, *(name.rpartition(".")[0] for name in model.parameters)}
        name = next(n for i in range(1, len(taken) + 2) if (n := f"mode{i}") not in taken)
        omega, (m, k, c) = 2 * np.pi * self.frequency, (f"{name}.{q}" for q in "mkc")
        priors = {
            m: LogNormal(self.mass, 0.7),
            k: LogNormal(self.mass * omega**2, 0.7),
            c: LogNormal(2 * DAMPING * self.mass * omega, 1.5),
        }
        edges = (*model.layout.edges, Edge(self.node, name, (Spring(k), Damper(c))))
        layout = replace(model.layout, masses=Frozen({**model.layout.masses, name: m}), edges=edges)
        return model.replace(graph=layout, parameters={**model.parameters, **priors})


def attachments(fit: Regression, probes: Probes) -> list[Attachment]:
    """Return the best oscillator on each node, the best first.

    Its force is its node's acceleration through its transmissibility. Filters commute, so one run
    for each node serves every frequency.
    """
    problem, tracks = fit.problem, fit.problem.data.tracks
    omegas = undamped_modes(problem.system, problem.unknowns.values(fit.point))[0]
    if problem.data.band or not omegas.any() or any(len(track.steps) > 1 for track in tracks):
        return []
    low, high = omegas[omegas > 0].min() / REACH, min(omegas.max() * REACH, 2.0 / problem.data.dt)
    frequencies, found = np.exp(np.arange(np.log(low), np.log(high), DAMPING)) / (2 * np.pi), []
    if not len(frequencies):
        return []
    groups = np.array_split(frequencies, 1 + len(frequencies) * fit.weights.size // AT_ONCE)
    for i in np.unique(np.linspace(0, len(probes.nodes) - 1, MOST_NODES).round().astype(int)):
        rigid = probes.effect(-probes.accelerations[:, i], {probes.nodes[i]: 1.0})
        rigid_gain = fit.gain(fit.regress(rigid[..., None])[1])
        # With a rigid mass beside it, only a resonance can make one frequency the best.
        parts = [fit.regress_each(_effects(fit, rigid, own), rigid) for own in groups if len(own)]
        masses, gains = np.concatenate(parts, axis=1)
        best = int(np.argmax(np.where(masses > 0, gains, -np.inf)))
        if masses[best] > 0 and gains[best] > 0:
            effect = _effects(fit, rigid, frequencies[[best]])[0]
            sizes = float(frequencies[best]), float(masses[best])
            found.append(
                Attachment(probes.nodes[i], *sizes, effect, float(gains[best]), rigid_gain)
            )
    return sorted(found, key=lambda attachment: -attachment.gain)


def _effects(fit: Regression, rigid: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Pass a `rigid` mass's effect through the transmissibility at each of some frequencies."""
    from scipy import signal

    effects = np.empty((len(frequencies), *rigid.shape))
    for effect, frequency in zip(effects, frequencies, strict=True):
        pairs = zip(fit.by_record(rigid), fit.by_record(effect), strict=True)
        for track, (drive, out) in zip(fit.problem.data.tracks, pairs, strict=True):
            # The real part of a complex filter is a real one, which is quicker.
            forward, back = resonator_filter(track.dt, frequency, DAMPING)
            forward = 2 * np.pi * frequency * (2 * DAMPING - 1j) * forward
            real = (np.convolve(own, back.conj()).real for own in (forward, back))
            out[:] = signal.lfilter(*real, drive, axis=0)
    effects *= fit.weights > 0
    return effects


def added_frequency(fit: Regression) -> float:
    """Return the frequency of the mode in which a model's last mass moves most."""
    omegas, shapes, masses = undamped_modes(
        fit.problem.system, fit.problem.unknowns.values(fit.point)
    )
    energies = np.reshape(masses, (-1, 1)) * shapes**2
    return float(omegas[np.argmax(energies[-1] / energies.sum(0))] / (2 * np.pi))


def nonlinear_gain(fit: Regression, probes: Probes) -> float:
    """Return the most that amplitude-dependent stiffness and damping on one edge would gain."""
    gains = [0.0]
    for edge in fit.problem.model.layout.edges:
        d, v = probes.deformation(edge)
        effects = [
            probes.effect(f, {edge.head: -1.0, edge.tail: 1.0}) for f in (d * abs(d), v * abs(v))
        ]
        gains.append(fit.gain(fit.regress(np.dstack(effects))[1]))
    return max(gains)


def with_free_masses(model: Model) -> Model:
    """Return a model whose stated masses are known only to a tenth."""
    stated = {node: m for node, m in model.layout.masses.items() if not isinstance(m, str)}
    names = {node: f"mass of {node!r}" for node in stated}
    priors = {names[node]: LogNormal(mass, 0.1) for node, mass in stated.items()}
    layout = replace(model.layout, masses=Frozen({**model.layout.masses, **names}))
    return model.replace(graph=layout, parameters={**model.parameters, **priors})

"""What a small extra force would do to a fit's innovations: the sensitivities of a score test."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.dynamics.system import point_values
from bayesdyn.dynamics.track import CUBIC, interpolate
from bayesdyn.estimation.regression import Regression
from bayesdyn.structure.inputs import Force
from bayesdyn.structure.layout import Edge
from bayesdyn.structure.sensors import Acceleration, Displacement, Sensor, Velocity

SMALL = 1e-4  # of the inertia forces: a linear response, and still far above rounding


class Probes:
    """A fit to a graph's model, with one more measured force, at zero, on each of its masses."""

    def __init__(self, fit: Regression) -> None:
        problem, self._fit, self.nodes = fit.problem, fit, list(fit.problem.model.layout.masses)
        hold = "linear" if problem.has_process_noise else "cubic"  # which must not look ahead
        added = {f"probe of {node!r}": Force(node, hold=hold) for node in self.nodes}
        model = problem.model.replace(inputs={**problem.model.inputs, **added})
        records = tuple(r.assign(dict.fromkeys(added, 0 * r["time"])) for r in problem.data.records)
        data = problem.data.changed(model=model, records=records)
        pairs = zip(data.tracks, problem.data.tracks, strict=True)
        self._tracks = [replace(track, readings=own.readings) for track, own in pairs]
        self._problem = replace(problem, model=model, data=data.changed(self._tracks))
        self._hold = hold
        self._still = fit.normalized(Regression(self._problem, fit.point).moments[0])
        self.accelerations = self.observe(
            {str(i): Acceleration(n) for i, n in enumerate(self.nodes)}
        )
        values = point_values(model) | dict(
            zip(problem.unknowns.names, problem.unknowns.values(fit.point), strict=True)
        )
        self.masses = np.array([values.get(m, m) for m in model.layout.masses.values()])  # type: ignore[arg-type]
        self._size = SMALL * (np.std(self.accelerations * self.masses) if self.nodes else 0.0)

    def observe(self, sensors: Mapping[str, Sensor]) -> np.ndarray:
        """Return what some sensors would read, (samples, sensors), in all the records.

        Under process noise each sample takes the filter's estimate at the one before. A later
        estimate would hold the very innovations that it is to be tested against.
        """
        problem, point = self._fit.problem, self._fit.point
        observer, p, found = problem.observer(sensors), problem.unknowns.values(point[:, None]), []
        for part, x in zip(
            problem.likelihood.parts, problem.likelihood.starts(point[:, None]), strict=True
        ):
            mean = part.observe(observer, p, x, False)[0]
            found.append(
                np.vstack([0 * mean[:1], mean[:-1]]) if problem.has_process_noise else mean
            )
        return np.vstack(found)

    def deformation(self, edge: Edge) -> np.ndarray:
        """Return an edge's deformation and its rate, (2, samples)."""
        ends = (edge.head, edge.tail)
        return self.observe({"d": Displacement(*ends), "v": Velocity(*ends)}).T

    def effect(self, force: np.ndarray, shares: Mapping[Hashable, float]) -> np.ndarray:
        """Return by how much a force, shared among some nodes, would lower the innovations."""
        shares = {node: share for node, share in shares.items() if node in self.nodes}
        if not (shares and force.any() and self._size > 0):
            return np.zeros_like(self._still)
        count, tracks = len(self._problem.system.equations.measured), []
        scale = self._size / np.sqrt(np.mean(force**2))
        for track, own in zip(self._tracks, self._fit.by_record(scale * force), strict=True):
            drive = track.drive.copy()
            over_steps, at_samples = interpolate(own, drive[1:, 0], self._hold)
            for node, share in shares.items():
                i = count - len(self.nodes) + self.nodes.index(node)
                drive[1:, 1 + CUBIC * i :][:, :CUBIC] = share * over_steps
                drive[:, 2 + CUBIC * count + DERIVATIVES * i :][:, :DERIVATIVES] = (
                    share * at_samples
                )
            tracks.append(replace(track, drive=drive))
        pushed = Regression(self._problem.with_data(tracks=tracks), self._fit.point)
        return np.nan_to_num((self._still - self._fit.normalized(pushed.moments[0])) / scale)

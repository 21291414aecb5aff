"""A shear frame in the wind, stepped exactly with scipy alone, and the model that monitors it."""

import numpy as np
from scipy import signal

import bayesdyn as bd

MASS, STIFFNESS, DAMPING, FORCE, NOISE = 1e5, 2e8, 5e5, 1e3, 1e-3


class WindyFrame:
    """Gives the next readings of a frame with an independent held force on each loaded floor."""

    def __init__(self, storeys, dt, rng, sensed=None, loaded=None):
        floors = range(1, storeys + 1)
        self.dt, self.rng, self.sensed, self.loaded = dt, rng, sensed or floors, loaded or floors
        self.k = STIFFNESS * np.exp(0.1 * rng.standard_normal(storeys))
        self.c = DAMPING * np.exp(0.3 * rng.standard_normal(storeys))
        self.state, self.samples = np.zeros(2 * storeys), 0
        self.next(np.ones(round(30 / dt)))
        self.samples = 0

    @property
    def truth(self):
        both = {"k": self.k, "c": self.c}
        return {f"{kind}{i}": v for kind, own in both.items() for i, v in enumerate(own, 1)}

    def model(self):
        """Return a model that is told neither the noise nor the loads."""
        priors = {
            name: bd.LogNormal(STIFFNESS, 0.2) if name[0] == "k" else bd.LogNormal(DAMPING, 0.5)
            for name in self.truth
        }
        return bd.Model(
            bd.shear_frame(len(self.k), MASS, "k{}", "c{}"),
            {f"wind{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise()) for i in self.loaded},
            {f"a{i}": bd.Acceleration(f"f{i}") for i in self.sensed},
            priors,
        )

    def next(self, level, noise=1.0):
        """Return a record with a sample for each factor on the load's size."""
        size, count = len(self.k), len(level)
        drifts = np.eye(size) - np.eye(size, k=-1)
        lower = -np.hstack([drifts.T * self.k @ drifts, drifts.T * self.c @ drifts]) / MASS
        b = np.eye(2 * size)[:, [size + i - 1 for i in self.loaded]] / MASS
        continuous = (np.vstack([np.eye(size, 2 * size, size), lower]), b, lower, b[size:])
        a, b, c, d, _ = signal.cont2discrete(continuous, self.dt)
        forces = FORCE * level[:, None] * self.rng.standard_normal((count, len(self.loaded)))
        poles, vectors = np.linalg.eig(a)
        pushes = np.linalg.solve(vectors, np.column_stack([self.state, b @ forces.T]))
        modal = [signal.lfilter([1], [1, -p], own) for p, own in zip(poles, pushes, strict=True)]
        states = (vectors @ modal).real.T
        true = states[:-1] @ c.T + forces @ d.T
        true += NOISE * np.reshape(noise, (-1, 1)) * self.rng.standard_normal(true.shape)
        time = self.dt * (self.samples + np.arange(count))
        self.state, self.samples = states[-1], self.samples + count
        return bd.record(time=time, **{f"a{i}": true[:, i - 1] for i in self.sensed})


def weather(count, dt, rng):
    """Return a load's size between 1 and 10: slow swings, with a sudden shift about every 2 min."""
    time = dt * np.arange(count)
    shifts = np.cumsum(rng.random(count) < dt / 120)
    phases = rng.uniform(0, 2 * np.pi, shifts[-1] + 1)[shifts]
    return 10 ** (0.5 + 0.5 * np.sin(2 * np.pi * time / 300 + phases))

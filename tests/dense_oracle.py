"""The exact joint Gaussian of a two-mass chain, written from its matrices with scipy alone."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

import bayesdyn as bd

MASSES, STIFFNESS, DAMPING = np.array([1.0, 1.5]), (30.0, 20.0), (0.4, 0.2)
NOISE = np.array([0.05, 0.02, 0.003])
GAIN, BIAS, INPUT_BIAS = 1.3, 0.1, 0.2
LOADS = {
    "white": bd.WhiteNoise(0.02),
    "walk": bd.RandomWalk(0.5),
    "smooth walk": bd.RandomWalk(3.0, order=2),
    "matern 1/2": bd.Matern(0.7, 0.4, order=0.5),
    "matern 3/2": bd.Matern(0.7, 0.4, order=1.5),
    "matern 5/2": bd.Matern(0.7, 0.4, order=2.5),
}


def chain_model(load, noise=NOISE):
    sensors = {
        "a1": bd.Acceleration("f1", noise=noise[0], gain=GAIN, bias=BIAS),
        "a2": bd.Acceleration("f2", noise=noise[1]),
        "drift": bd.Displacement("f2", relative_to="f1", noise=noise[2]),
    }
    inputs = {"u": bd.Force("f1", hold="zero", bias=INPUT_BIAS)}
    if load is not None:
        inputs["w"] = bd.Force("f2", unknown=load)
    return bd.Model(bd.shear_frame(2, MASSES, STIFFNESS, DAMPING), inputs, sensors)


def chain_record(load, time, seed=0):
    force = np.random.default_rng(seed).standard_normal(len(time))
    return bd.simulate(chain_model(load), bd.record(time=time, u=force), noise=True, seed=seed)


def _chain(values):
    return np.array([[values[0] + values[1], -values[1]], [-values[1], values[1]]])


def _latent(load):
    """Return the load's generator, noise density and stationary covariance."""
    if load is None or isinstance(load, bd.WhiteNoise):
        size = 0 if load is None else 1
        return np.zeros((3, size, size))
    size = load.size
    generator, density = np.eye(size, k=1), np.zeros((size, size))
    if isinstance(load, bd.RandomWalk):
        density[-1, -1] = load.intensity
        return generator, density, 0 * density
    generator[-1] = -np.poly([-np.sqrt(2 * load.order) / load.length] * size)[:0:-1]
    density[-1, -1] = 1
    stationary = linalg.solve_continuous_lyapunov(generator, -density)
    scale = load.sd**2 / stationary[0, 0]
    return generator, scale * density, scale * stationary


@dataclass
class Joint:
    mean: np.ndarray
    covariance: np.ndarray
    observation: np.ndarray
    offset: np.ndarray
    noise: np.ndarray
    readings: np.ndarray

    def _seen(self, rows=None):
        seen = np.isfinite(self.readings)
        seen[len(seen) if rows is None else rows :] = False
        seen = seen.ravel()
        h = np.kron(np.eye(len(self.readings)), self.observation)[seen]
        total = h @ self.covariance @ h.T + np.diag(
            np.tile(self.noise**2, len(self.readings))[seen]
        )
        return h, total, (self.readings - self.offset).ravel()[seen] - h @ self.mean

    def log_density(self):
        _, total, error = self._seen()
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(total))
        return stats.multivariate_normal(cov=root).logpdf(error)

    def states(self, rows=None):
        """Return every state's mean and sd, (samples, states), given the first `rows` samples."""
        h, total, error = self._seen(rows)
        gain = np.linalg.solve(total, h @ self.covariance).T
        variance = np.diag(self.covariance - gain @ h @ self.covariance).clip(0)
        shape = (len(self.readings), -1)
        return (self.mean + gain @ error).reshape(shape), np.sqrt(variance).reshape(shape)


def joint_gaussian(load, record, initial, noise=NOISE):
    """`initial` is the first state's covariance, less a stationary or white load's."""
    time, force = record.time.values, record.u.values - INPUT_BIAS
    generator, density, stationary = _latent(load)
    white, size = isinstance(load, bd.WhiteNoise), 4 + len(generator)
    a = linalg.block_diag(np.eye(4, k=2), generator)
    a[2:4, :4] = -np.hstack([_chain(STIFFNESS), _chain(DAMPING)]) / MASSES[:, None]
    a[3, 4:5] = 1 / MASSES[1]
    b, w = np.eye(size)[2] / MASSES[0], linalg.block_diag(np.zeros((4, 4)), density)
    count, steps = len(time), np.diff(time)
    # Every state is a linear map of independent parts: the first state, and each step's noise.
    maps, parts = (
        [np.eye(size, size * count)],
        [initial + linalg.block_diag(np.zeros((4, 4)), stationary)],
    )
    means = [np.zeros(size)]
    if white:
        parts[0][4, 4] = load.intensity / steps[0]
    for k, dt in enumerate(steps):
        forced = linalg.expm(np.block([[a, b[:, None]], [np.zeros((1, size + 1))]]) * dt)
        transition = forced[:size, :size].copy()
        if white:
            # Integrate the noise beside the state, and condition on that integral.
            both, reach = linalg.block_diag(a[:4, :4], 0.0), np.r_[a[:4, 4], 1.0]
            q = _van_loan(both, load.intensity * np.outer(reach, reach), dt)
            transition[:4, 4], transition[4] = q[:4, 4] / q[4, 4] * dt, 0
            q = q - np.outer(q[4], q[4]) / q[4, 4]
            q[4, 4] = load.intensity / steps[min(k + 1, count - 2)]
        else:
            q = _van_loan(a, w, dt)
        means.append(transition @ means[-1] + forced[:size, -1] * force[k])
        maps.append(transition @ maps[-1] + np.eye(size, size * count, size * (k + 1)))
        parts.append(q)
    whole = np.vstack(maps)
    observation = np.vstack([GAIN * a[2], a[3], np.eye(size)[1] - np.eye(size)[0]])
    offset = np.outer(GAIN * force / MASSES[0] + BIAS, [1, 0, 0])
    readings = record[["a1", "a2", "drift"]].to_dataframe().to_numpy()
    covariance = whole @ linalg.block_diag(*parts) @ whole.T
    return Joint(np.concatenate(means), covariance, observation, offset, noise, readings)


def _van_loan(a, w, dt):
    size = len(a)
    block = linalg.expm(np.block([[-a, w], [0 * a, a.T]]) * dt)
    return block[size:, size:].T @ block[:size, size:]

"""The frame workload written for each peer: the same priors, hold and Runge-Kutta step as ours."""

import numpy as np


def rates(lib, x, p, ag):
    """The equations, in any array library. `p` is k1, k2, k3, c1, c2, c3, beta, gamma, n."""
    q2, q3, v1, v2, v3, z = x[1], x[2], x[3], x[4], x[5], x[6]
    first = p[0] * z + p[3] * v1
    second = p[1] * (q2 - x[0]) + p[4] * (v2 - v1)
    third = p[2] * (q3 - q2) + p[5] * (v3 - v2)
    # The tiny offset keeps the derivative by n finite at rest.
    flow = v1 - (p[6] * abs(v1) * lib.sign(z) + p[7] * v1) * (abs(z) + 1e-300) ** p[8]
    return [v1, v2, v3, second - first - ag, third - second - ag, -third - ag, flow]


def step(lib, pack, x, p, ag, dt):
    """One step; `ag` holds the ground motion at its start, middle and end."""
    k1 = pack(rates(lib, x, p, ag[0]))
    k2 = pack(rates(lib, x + dt / 2 * k1, p, ag[1]))
    k3 = pack(rates(lib, x + dt / 2 * k2, p, ag[1]))
    k4 = pack(rates(lib, x + dt * k3, p, ag[2]))
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def measure(lib, pack, x, p):
    return pack(rates(lib, x, p, 0.0)[3:6])


class Workload:
    """The arrays of a posed frame problem. Row k of `ag` covers the step into sample k."""

    def __init__(self, problem):
        track, priors = problem.data.tracks[0], list(problem.unknowns.priors.values())
        self.dt, self.readings = track.dt, track.readings
        powers = [[1, t, t**2 / 2, t**3 / 6] for t in (0, track.dt / 2, track.dt)]
        self.ag = track.drive[:, 1:5] @ np.transpose(powers)
        self.medians, self.sigmas = np.array([[v.median, v.sigma] for v in priors]).T
        self.noise = problem.noise(self.medians)


def filterpy_ukf(work):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def values(s):
        return work.medians * np.exp(work.sigmas * s[:9])

    def move(s, dt, ag):
        return np.concatenate([s[:9], step(np, np.array, s[9:], values(s), ag, dt)])

    def run(samples):
        points = MerweScaledSigmaPoints(16, np.sqrt(3 / 16), 2.0, 0.0)
        ukf = UnscentedKalmanFilter(
            16, 3, work.dt, lambda s: measure(np, np.array, s[9:], values(s)), move, points
        )
        ukf.P, ukf.Q = np.diag([1.0] * 9 + [1e-12] * 7), np.diag([0.0] * 9 + [1e-14] * 7)
        ukf.R = np.diag(work.noise**2)
        for ag, reading in zip(work.ag[1:samples], work.readings[1:samples], strict=True):
            ukf.predict(ag=ag)
            ukf.update(reading)
        return ukf.x[:9]

    return run


def load_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def dynamax_ukf(work):
    jax, jnp = load_jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    def values(s):
        return work.medians * jnp.exp(work.sigmas * s[:9])

    parameters = ParamsNLGSSM(
        jnp.zeros(16),
        jnp.diag(jnp.array([1.0] * 9 + [1e-12] * 7)),
        lambda s, ag: jnp.concatenate([s[:9], step(jnp, jnp.stack, s[9:], values(s), ag, work.dt)]),
        jnp.diag(jnp.array([0.0] * 9 + [1e-14] * 7)),
        lambda s, ag: measure(jnp, jnp.stack, s[9:], values(s)),
        jnp.diag(work.noise**2),
    )
    options = UKFHyperParams(np.sqrt(3 / 16), 2.0, 0.0)
    run = jax.jit(lambda y, ag: unscented_kalman_filter(parameters, y, options, ag).filtered_means)
    return lambda: np.asarray(run(work.readings, work.ag))[-1, :9]


def dynamax_sigma_gradient(work, process_noise):
    jax, jnp = load_jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    def density(standard, readings, ag):
        p = work.medians * jnp.exp(work.sigmas * standard)
        parameters = ParamsNLGSSM(
            jnp.zeros(7),
            1e-12 * jnp.eye(7),
            lambda x, ag: step(jnp, jnp.stack, x, p, ag, work.dt),
            process_noise + 1e-14 * jnp.eye(7),
            lambda x, ag: measure(jnp, jnp.stack, x, p),
            jnp.diag(work.noise**2),
        )
        options = UKFHyperParams(np.sqrt(3 / 7), 2.0, 0.0)
        posterior = unscented_kalman_filter(parameters, readings, options, ag, output_fields=[])
        return posterior.marginal_loglik - 0.5 * standard @ standard

    run = jax.jit(jax.value_and_grad(density))
    return lambda z: [np.asarray(a) for a in run(z, work.readings, work.ag)]


def _density(work, standard, predicted):
    errors = (work.readings[1:] - predicted) / work.noise
    return -0.5 * (errors**2).sum() - 0.5 * (standard**2).sum()


def jax_gradient(work):
    jax, jnp = load_jax()

    def density(standard):
        p = work.medians * jnp.exp(work.sigmas * standard)
        path = jax.lax.scan(
            lambda x, ag: (step(jnp, jnp.stack, x, p, ag, work.dt),) * 2, jnp.zeros(7), work.ag[1:]
        )[1]
        return _density(work, standard, measure(jnp, jnp.stack, path.T, p).T)

    run = jax.jit(jax.value_and_grad(density))
    return lambda z: np.asarray(run(z)[1])


def scan_readings(work, p):
    """Return the predicted readings after the first, as a PyTensor graph."""
    import pytensor
    import pytensor.tensor as pt

    def scalar_step(start, middle, end, *rest):
        # Scalars in object arrays let PyTensor fuse the whole step.
        def pack(items):
            return np.fromiter(items, object)

        return list(step(pt, pack, pack(rest[:7]), rest[7:], (start, middle, end), work.dt))

    sequences, rest = [pt.constant(column.copy()) for column in work.ag[1:].T], [pt.zeros(())] * 7
    path = pytensor.scan(scalar_step, sequences, rest, p, return_updates=False)
    return measure(pt, pt.stack, path, p).T


def scan_gradient(work):
    import pytensor
    import pytensor.tensor as pt

    standard = pt.dvector()
    p = [work.medians[i] * pt.exp(work.sigmas[i] * standard[i]) for i in range(9)]
    density = _density(work, standard, scan_readings(work, p))
    return pytensor.function([standard], pytensor.grad(density, standard), mode="NUMBA")

"""The joint UKF on 20 storeys with 40 unknown parameters, beside dynamax."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.filtering import Keep
from benchmarks.frame_peers import Workload, load_jax
from benchmarks.timing import best_of, row
from inference.tables import write_table

STOREYS, SAMPLES = 20, 2000


def case(storeys, samples):
    """A frame whose first storey yields, with an accelerometer on every other floor."""
    floors = range(1, storeys + 1)
    stiffness = [bd.BoucWen("k1", 20.0, 10.0, 2), *(f"k{i}" for i in floors[1:])]
    priors = {f"k{i}": bd.LogNormal(100, 0.05) for i in floors}
    priors |= {f"c{i}": bd.LogNormal(1, 0.2) for i in floors}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.05) for i in floors[1::2]}
    graph = bd.shear_frame(storeys, 1.0, stiffness, "c{}")
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    rng = np.random.default_rng(0)
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    shaking = bd.record(dt=0.01, ag=ground_motion(samples, 0.01, 0, rms=1.0))
    return model, bd.simulate(model, shaking, truth, noise=True, seed=0)


def dynamax_ukf(work):
    jax, jnp = load_jax()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    n, unknowns, size = STOREYS, 2 * STOREYS, 4 * STOREYS + 1

    def values(s):
        return work.medians * jnp.exp(work.sigmas * s[:unknowns])

    def rates(x, p, ag):
        v, z = x[n:-1], x[-1:]
        stretch = jnp.concatenate([z, jnp.diff(x[:n])])
        shear = p[:n] * stretch + p[n:] * jnp.diff(v, prepend=0.0)
        flow = v[:1] - (20.0 * abs(v[:1]) * jnp.sign(z) + 10.0 * v[:1]) * z * z
        return jnp.concatenate([v, jnp.diff(shear, append=0.0) - ag, flow])

    def move(s, ag):
        x, p, dt = s[unknowns:], values(s), work.dt
        k1 = rates(x, p, ag[0])
        k2 = rates(x + dt / 2 * k1, p, ag[1])
        k3 = rates(x + dt / 2 * k2, p, ag[1])
        k4 = rates(x + dt * k3, p, ag[2])
        return jnp.concatenate([s[:unknowns], x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)])

    is_state = np.arange(size) >= unknowns
    parameters = ParamsNLGSSM(
        jnp.zeros(size),
        jnp.diag(np.where(is_state, 1e-14, 1.0)),
        move,
        jnp.diag(1e-16 * is_state),
        lambda s, ag: rates(s[unknowns:], values(s), 0.0)[n + 1 : 2 * n : 2],
        jnp.diag(work.noise**2),
    )
    options = UKFHyperParams(np.sqrt(3 / size), 2.0, 0.0)
    run = jax.jit(lambda y, ag: unscented_kalman_filter(parameters, y, options, ag).filtered_means)
    return lambda: np.asarray(run(work.readings, work.ag))[-1, :unknowns]


def main():
    threadpool_limits(1, "blas")  # as inside bd.infer; threads only slow matrices this small
    model, record = case(STOREYS, SAMPLES)
    problem = make_problem(model, record, "rest")
    assert problem.substeps == 1
    joint, dynamax = bd.UKF(beta=2).joint_filter(problem), dynamax_ukf(Workload(problem))
    jobs = {
        "bayesdyn": lambda: joint.run(np.zeros(2 * STOREYS), Keep.FILTERED),
        "bayesdyn, the whole of bd.infer": lambda: bd.infer(
            model, record, bd.UKF(smooth=False, beta=2)
        ),
        "dynamax": dynamax,
    }
    ours = jobs["bayesdyn"]()
    gap = np.max(np.abs(dynamax() - ours.mean) / np.sqrt(np.diag(ours.covariance)))
    assert gap < 1, f"dynamax is {gap:.1f} sd away"
    seconds, whole = best_of(**jobs), "bayesdyn, the whole of bd.infer"
    rows = [row("`bd.infer` with `UKF(smooth=False)`", seconds, SAMPLES, whole)]
    write_table("speed-tall", pd.DataFrame([*rows, row("its one pass alone", seconds, SAMPLES)]))


if __name__ == "__main__":
    main()

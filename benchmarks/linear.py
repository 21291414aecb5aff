"""An 8-storey linear frame under an unknown force, beside dynamax and pymc-extras."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.dynamics.discretization import discretize
from bayesdyn.likelihoods.building import make_problem
from benchmarks.frame_peers import load_jax
from benchmarks.timing import best_of, row
from inference.tables import write_table

SAMPLES = 20_000


def case(samples, unknown=True):
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.05) for i in (1, 3, 5, 7, 8)}
    stiffness = {f"k{i}": bd.LogNormal(1600, 0.2) if unknown else 1600 for i in range(1, 9)}
    inputs = {"wind": bd.Force("f8", unknown=bd.Matern(1.0, 0.05, order=0.5))}
    model = bd.Model(bd.shear_frame(8, 1.0, "k{}", 2.0), inputs, sensors, stiffness)
    return model, bd.simulate(model, bd.record(time=0.01 * np.arange(samples)), noise=True, seed=0)


def matrices(problem):
    """The peers are handed the discrete matrices, and differentiate only by those."""
    form = discretize(problem.system, problem.data.tracks[0], problem.unknowns.medians)
    m, first = form.matrices, problem.data.initial_covariances[0] + form.initial
    return first, m.transition[0], m.process_noise[0], m.observation, m.sensor_noise


def dynamax_jobs(problem):
    jax, jnp = load_jax()
    from dynamax.linear_gaussian_ssm.inference import (
        lgssm_filter,
        lgssm_smoother,
        make_lgssm_params,
    )

    arrays, readings = matrices(problem), problem.data.tracks[0].readings

    def density(arrays, y):
        return lgssm_filter(make_lgssm_params(jnp.zeros(17), *arrays), y).marginal_loglik

    def smoothed(arrays, y):
        result = lgssm_smoother(make_lgssm_params(jnp.zeros(17), *arrays), y)
        return result.smoothed_means, jnp.diagonal(result.smoothed_covariances, axis1=1, axis2=2)

    jobs = (jax.jit(jax.value_and_grad(density)), jax.jit(smoothed))
    return [lambda job=job: jax.block_until_ready(job(arrays, readings)) for job in jobs]


def pymc_extras_job(problem):
    import pytensor
    import pytensor.tensor as pt
    from pymc_extras.statespace.filters import StandardFilter

    arrays, readings = matrices(problem), problem.data.tracks[0].readings
    first, f, q, h, r = symbols = [pt.tensor(shape=array.shape) for array in arrays]
    zeros = [pt.zeros(size) for size in (17, 17, 5)]
    outputs = StandardFilter().build_graph(
        pt.constant(readings), zeros[0], first, *zeros[1:], f, h, pt.eye(17), r, q, cov_jitter=0.0
    )
    # It counts the constant of a Gaussian once for each sample, not for each of the 5 sensors.
    density = outputs[-1].sum() - 2 * np.log(2 * np.pi) * len(readings)
    run = pytensor.function(symbols, [density, *pytensor.grad(density, symbols)], mode="NUMBA")
    return lambda: run(*arrays)


def main():
    threadpool_limits(1, "blas")  # as inside bd.infer; threads only slow matrices this small
    problem, point = make_problem(*case(SAMPLES), "unknown"), np.zeros(8)
    (gradient, smoother), extras = dynamax_jobs(problem), pymc_extras_job(problem)
    for peer in (gradient, extras):
        np.testing.assert_allclose(peer()[0], problem.likelihood.value(point), rtol=1e-5)
    jobs = {"dynamax": gradient, "pymc-extras statespace": extras}
    seconds = best_of(7, bayesdyn=lambda: problem.likelihood.log_posterior_gradient(point), **jobs)
    rows = [row("linear likelihood with gradient", seconds, SAMPLES)]
    observer, p = problem.observer(problem.state_probes()), problem.unknowns.values(point)[:, None]

    def ours():
        return problem.likelihood.parts[0].observe(observer, p, np.zeros((17, 1)))

    assert np.median(np.abs(smoother()[0][:, :16] - ours()[0]) / np.sqrt(ours()[1])) < 0.2
    seconds = best_of(7, bayesdyn=ours, dynamax=smoother)
    rows.append(row("linear smoother, means and variances", seconds, SAMPLES))
    write_table("speed-linear", pd.DataFrame(rows))


if __name__ == "__main__":
    main()

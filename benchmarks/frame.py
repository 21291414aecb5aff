"""The frame workload beside filterpy, dynamax, JAX and PyTensor's scan."""

import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import TRUTH, frame_workload
from bayesdyn.dynamics.discretization import discretize
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.filtering import Keep
from benchmarks import frame_peers as peers
from benchmarks.timing import best_of, row
from inference.tables import write_table


def filters(model, record, problem, work):
    joint = bd.UKF(beta=2).joint_filter(problem)
    fit = bd.infer(model, record, bd.UKF(smooth=False, beta=2))
    dynamax, filterpy = peers.dynamax_ukf(work), peers.filterpy_ukf(work)
    began = time.perf_counter()
    answers = {"filterpy": filterpy(len(work.ag))}
    slow = time.perf_counter() - began
    for name, answer in (answers | {"dynamax": dynamax()}).items():
        gap = np.max(
            np.abs(answer - fit.posterior.mean) / np.sqrt(np.diag(fit.posterior.covariance))
        )
        assert gap < 3, f"{name} is {gap:.1f} sd away"
    seconds = best_of(
        9,
        bayesdyn=lambda: joint.run(np.zeros(9), Keep.FILTERED),
        **{
            "bayesdyn, the whole of bd.infer": lambda: bd.infer(
                model, record, bd.UKF(smooth=False, beta=2)
            )
        },
        dynamax=dynamax,
    )
    seconds["filterpy"] = slow
    whole = "bayesdyn, the whole of bd.infer"
    return [
        row("`bd.infer` with `UKF(smooth=False)`", seconds, len(work.ag), whole),
        row("its one pass alone", seconds, len(work.ag)),
    ]


def gradients(problem, work, point):
    jobs = {"bayesdyn": lambda z: problem.likelihood.log_posterior_gradient(z)[1]}
    jobs |= {"JAX": peers.jax_gradient(work), "PyTensor scan (numba)": peers.scan_gradient(work)}
    for job in jobs.values():
        np.testing.assert_allclose(job(point), jobs["bayesdyn"](point), rtol=1e-6)
    seconds = best_of(15, **{name: lambda job=job: job(point) for name, job in jobs.items()})
    return row("simulation likelihood with gradient", seconds, len(work.ag))


def sigma_gradients(model, record, work, point):
    wind = bd.Force("f1", unknown=bd.WhiteNoise(1e-6))
    problem = make_problem(model.replace(inputs={**model.inputs, "wind": wind}), record, "rest")
    # The peer's smaller state leaves out the load, which it takes as plain process noise.
    form = discretize(
        problem.system, problem.data.tracks[0], problem.unknowns.values(point)
    ).matrices
    noise, reach = form.process_noise[0], form.transition[0, :7, 7]
    dynamax = peers.dynamax_sigma_gradient(
        work, noise[:7, :7] + noise[7, 7] * np.outer(reach, reach)
    )
    np.testing.assert_allclose(
        dynamax(point)[0], problem.likelihood.log_posterior_gradient(point)[0], rtol=0.01
    )
    seconds = best_of(
        9,
        bayesdyn=lambda: problem.likelihood.log_posterior_gradient(point),
        dynamax=lambda: dynamax(point),
    )
    return row("sigma-point likelihood with gradient", seconds, len(work.ag))


def main():
    model, record = frame_workload()
    problem = make_problem(model, record, "rest")
    assert problem.substeps == 1
    work = peers.Workload(problem)
    point = np.array(
        [prior.standard(TRUTH[name]) for name, prior in problem.unknowns.priors.items()]
    )
    rows = filters(model, record, problem, work)
    rows += [gradients(problem, work, point), sigma_gradients(model, record, work, point)]
    write_table("speed-frame", pd.DataFrame(rows))


if __name__ == "__main__":
    main()

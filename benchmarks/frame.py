"""The frame workload beside filterpy, dynamax, JAX and PyTensor's scan."""

import os
import subprocess
import sys
import time

import numpy as np

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.compiler.discretization import discretize
from bayesdyn.compiler.filtering import Keep
from bayesdyn.compiler.posing import pose
from bayesdyn.demo import TRUTH, frame_workload
from benchmarks import frame_peers as peers
from benchmarks.timing import best_of, report

NEW_MODEL = """
import time; began = time.perf_counter()
import numpy as np, bayesdyn as bd
from bayesdyn.demo import ground_motion
storeys = {storeys}
graph = bd.shear_frame(storeys, 1.0, bd.BoucWen("k", 2, 1, 1.5), 0.25)
graph.add_edge("ground", f"f{{1 + {salt} % storeys}}", element=bd.CubicSpring(1.0))
sensors = {{"a": bd.Acceleration(f"f{{storeys}}", noise=0.01)}}
model = bd.Model(graph, {{"ag": bd.GroundMotion()}}, sensors, {{"k": bd.LogNormal(900, 0.1)}})
record = bd.simulate(model, bd.record(dt=0.01, ag=ground_motion(1000, 0.01, 0)), noise=True, seed=0)
if storeys < 20:
    bd.infer(model, record, bd.UKF()).parameters
print(f"{{time.perf_counter() - began:.1f}}")
"""


def filters(model, record, problem, work):
    joint, fit = bd.UKF().joint_filter(problem), bd.infer(model, record, bd.UKF(smooth=False))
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
            "bayesdyn, the whole of bd.infer": lambda: bd.infer(model, record, bd.UKF(smooth=False))
        },
        dynamax=dynamax,
    )
    report("Joint UKF, 16 states", seconds | {"filterpy": slow}, len(work.ag))


def gradients(problem, work, point):
    jobs = {"bayesdyn": lambda z: problem.log_posterior_gradient(z)[1]}
    jobs |= {"JAX": peers.jax_gradient(work), "PyTensor scan (numba)": peers.scan_gradient(work)}
    for job in jobs.values():
        np.testing.assert_allclose(job(point), jobs["bayesdyn"](point), rtol=1e-6)
    seconds = best_of(15, **{name: lambda job=job: job(point) for name, job in jobs.items()})
    report("Simulation likelihood with gradient", seconds, len(work.ag))


def sigma_gradients(model, record, work, point):
    wind = bd.Force("f1", unknown=bd.WhiteNoise(1e-6))
    problem = pose(model.replace(inputs={**model.inputs, "wind": wind}), record, "rest")
    # The peer's smaller state leaves out the load, which it takes as plain process noise.
    form = discretize(problem.system, problem.tracks[0], problem.values(point)).matrices
    noise, reach = form.process_noise[0], form.transition[0, :7, 7]
    dynamax = peers.dynamax_sigma_gradient(
        work, noise[:7, :7] + noise[7, 7] * np.outer(reach, reach)
    )
    np.testing.assert_allclose(
        dynamax(point)[0], problem.log_posterior_gradient(point)[0], rtol=0.01
    )
    seconds = best_of(
        bayesdyn=lambda: problem.log_posterior_gradient(point), dynamax=lambda: dynamax(point)
    )
    report("Sigma-point likelihood with gradient", seconds, len(work.ag))


def samplers(model, record):
    arviz, pm = stacks.load("arviz"), stacks.load("pymc")

    def by_pymc():
        with bd.to_pymc(model, record):
            return pm.sample(500, tune=400, chains=2, cores=2, random_seed=0, progressbar=False)

    jobs = {"bd.NUTS (nutpie)": lambda: bd.infer(model, record, bd.NUTS(500, seed=0)).to_arviz()}
    print("NUTS, 2 x 500 draws, with the mode search")
    for name, job in (jobs | {"pm.sample on bd.to_pymc": by_pymc}).items():
        began = time.perf_counter()
        trace = job()
        spent, sizes = time.perf_counter() - began, arviz.ess(trace, var_names=list(TRUTH))
        print(f"  {name:<34}{spent:6.1f} s, least ESS {min(float(sizes[n]) for n in TRUTH):.0f}")


def new_models():
    print("First result in a new process, imports included: a new model, then the same again")
    for storeys, what in ((8, "simulate and UKF"), (200, "simulate")):
        code = NEW_MODEL.format(storeys=storeys, salt=os.getpid())
        runs = [
            subprocess.check_output([sys.executable, "-c", code], text=True).strip() for _ in "12"
        ]
        print(f"  {storeys} storeys, {what}: {runs[0]} s, then {runs[1]} s", flush=True)


def main():
    model, record = frame_workload()
    problem = pose(model, record, "rest")
    assert problem.substeps == 1
    work = peers.Workload(problem)
    point = np.array([prior.standard(TRUTH[name]) for name, prior in problem.priors.items()])
    samplers(model, record)  # first, because JAX's threads do not survive PyMC's fork
    filters(model, record, problem, work)
    gradients(problem, work, point)
    sigma_gradients(model, record, work, point)
    new_models()


if __name__ == "__main__":
    main()

"""Whether the default intervals hold when the model is wrong, on measured and simulated records."""

import numpy as np
from scipy import signal
from scipy.io import loadmat

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import emps, silverbox
from inference.common import require

DT, NOISE = 0.02, 0.05
# Each case's samples, dampers, hysteresis, and faults.
CASES = {
    "the model is right": (2000, 0.5, False, ()),
    "coloured sensor noise": (2000, 0.5, False, ("coloured",)),
    "5 % noise on the measured input": (2000, 0.5, False, ("input",)),
    "both, on a short record of a hysteretic frame": (600, 0.1, True, ("coloured", "input")),
    "an unmodelled mode with 2 % of a floor's mass": (2000, 0.5, False, ("mode",)),
}


def simulated(case, seed):
    """Return a three-storey frame's model, a record with the case's faults, and the truth."""
    samples, damping, hysteretic, faults = CASES[case]
    priors = {f"k{i}": bd.LogNormal(100, 0.2) for i in (1, 2, 3)}
    priors |= {f"c{i}": bd.LogNormal(damping, 0.4) for i in (1, 2, 3)}
    priors |= {"beta": bd.LogNormal(1.0, 0.4)} if hysteretic else {}
    first = bd.BoucWen("k1", "beta", 0.5, n=1, alpha=0.5) if hysteretic else "k1"
    graph = bd.shear_frame(3, 1.0, [first, "k2", "k3"], "c{}")
    sensors = {f"a{i}": bd.Acceleration(f"f{i}") for i in (1, 2, 3)}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    rng = np.random.default_rng([seed, samples])
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    if "mode" in faults:
        graph.add_node("tank", mass=0.02)
        graph.add_edge("f3", "tank", element=[bd.Spring(0.02 * 8**2), bd.Damper(0.02 * 0.8)])
    shaking = bd.record(dt=DT, ag=ground_motion(samples, DT, seed, 1.0))
    record = bd.simulate(model.replace(graph=graph), shaking, truth)
    for name in [*sensors, *["ag"] * ("input" in faults)]:
        noise = rng.standard_normal(samples + 200)
        if "coloured" in faults and name != "ag":
            noise = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)
        record[name] = record[name] + NOISE * float(record[name].std()) * noise[200:]
    return model, record, truth


def measured(folder):
    """Yield each measured case's name, model, windows and scored parameters."""
    data = loadmat(require(folder / "silverbox" / "SNLS80mV.mat"))
    whole = bd.record(dt=silverbox.DT, V1=data["V1"], V2=data["V2"])
    windows = [whole.isel(time=slice(a, a + 7000)) for a in 40650 + 7000 * np.arange(12)]
    yield "Silverbox", silverbox.silverbox_model(), windows, ["m", "c", "k", "k3"]
    model, whole = emps.stage(folder)
    windows = [whole.isel(time=slice(a, a + 4100)) for a in 4100 * np.arange(6)]
    yield "EMPS, with the unknown force", model, windows, list(emps.PUBLISHED.index)
    undisturbed = model.replace(inputs={"vir": model.inputs["vir"]})
    yield "EMPS, without it", undisturbed, windows, list(emps.PUBLISHED.index)

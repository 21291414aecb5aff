"""Shear frames of building size. They use only the released interface, so any release runs them."""

import numpy as np

import bayesdyn as bd
from bayesdyn.demo import ground_motion

DT = 0.01
SAMPLES = {"linear": 4000, "hysteretic": 4000, "ambient": 36_000}


def building(kind, storeys, samples=None, seed=0, spread=0.2, states_noise=False):
    """Return a model with an unknown stiffness in each storey, a record, and the truth.

    It has 5 to 11 accelerometers, whose noise is 5 % of their signal. A linear or
    a hysteretic frame has measured ground motion. An ambient one has a white force on each floor.
    """
    floors, rng = range(1, storeys + 1), np.random.default_rng(seed)
    priors = {f"k{i}": bd.LogNormal(1000, spread) for i in floors}
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    springs = [bd.BoucWen(k, 20.0, 10.0, 2) if kind == "hysteretic" else k for k in priors]
    graph, samples = bd.shear_frame(storeys, 1.0, springs, 2.0), samples or SAMPLES[kind]
    if kind == "ambient":
        inputs = {f"w{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise("wind")) for i in floors}
        priors["wind"], truth["wind"] = bd.LogNormal(0.01, 1), 0.02
        loads, settling = bd.record(time=DT * np.arange(samples + 6000)), 6000
    else:
        inputs, settling = {"ag": bd.GroundMotion()}, 0
        # A seed of its own, or a sensor's noise would repeat the motion's random numbers.
        loads = bd.record(dt=DT, ag=ground_motion(samples, DT, 1000 + seed, rms=1.0))
    places = np.unique(np.linspace(1, storeys, min(11, 5 + storeys // 8)).round().astype(int))
    model = bd.Model(graph, inputs, {f"a{i}": bd.Acceleration(f"f{i}") for i in places}, priors)
    record = bd.simulate(model, loads, truth, seed=rng).isel(time=slice(settling, None))
    levels = {name: 0.05 * float(record[name].std()) for name in model.sensors}
    for name, level in levels.items():
        record[name] = record[name] + level * rng.standard_normal(samples)
    if states_noise:
        sensors = {n: bd.Acceleration(s.node, noise=levels[n]) for n, s in model.sensors.items()}
        model = model.replace(sensors=sensors)
    return model, record[[*model.sensors, *(["ag"] if "ag" in inputs else [])]], truth

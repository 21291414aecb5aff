"""UniversalSmoother, MVUFilter and MVUSmoother."""

import numpy as np
import pytest
from cases import codes, with_gaps
from scipy import linalg, signal

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from benchmarks import universal
from inference import liu

DT = 0.02
STRETCH = np.eye(3) - np.eye(3, k=-1)
STIFFNESS = 400 * STRETCH.T @ STRETCH
DAMPING = 0.5 * np.eye(3) + 0.005 * STIFFNESS
KINDS = {"d": bd.Displacement, "v": bd.Velocity, "a": bd.Acceleration}
NOISE = {"d": 1e-4, "v": 2e-3, "a": 0.05}
LAYOUTS = {
    "none": ([1], "d0 d2 v1"),
    "full": ([1], "d0 d2 a1"),
    "deficient": ([0, 2], "d1 d2 v0 a2"),
}
METHODS = [bd.MVUFilter(), bd.MVUSmoother(5), bd.UniversalSmoother(0), bd.UniversalSmoother(5)]
CASES = [
    pytest.param(layout, method, id=f"{layout}-{method}")
    for layout in LAYOUTS
    for method in METHODS
    if layout != "deficient" or isinstance(method, bd.UniversalSmoother)
]


def frame(layout, noise=1.0, process=None, scale=1.0):
    """Three unit masses; `scale` is the number of length units in a metre."""
    nodes, names = LAYOUTS.get(layout) if isinstance(layout, str) else layout
    inputs = {f"u{n}": bd.Force(n, unknown=process or bd.WhiteNoise()) for n in nodes}
    sensors = {
        name: KINDS[name[0]](int(name[1]), noise=noise and noise * scale * NOISE[name[0]])
        for name in names.split()
    }
    return bd.Model.from_matrices(np.eye(3), DAMPING, STIFFNESS, inputs, sensors)


def shaken(layout, samples=200, seed=0, noise=True, band=None):
    """Return a record that also holds the true loads and states."""
    model, rng = frame(layout), np.random.default_rng(seed)
    loads = {name: rng.standard_normal(samples) for name in model.inputs}
    if band:
        sections = signal.butter(4, band, fs=1 / DT, output="sos")
        loads = {name: 3 * signal.sosfilt(sections, load) for name, load in loads.items()}
    states = {
        f"{node}.{kind.__name__.lower()}": kind(node, noise=0)
        for kind in (bd.Displacement, bd.Velocity)
        for node in range(3)
    }
    model = model.replace(sensors={**model.sensors, **states})
    return bd.simulate(model, bd.record(dt=DT, **loads), noise=noise, seed=rng)


def estimates(fit, part="mean"):
    return getattr(fit.states, part).assign(getattr(fit.inputs, part))


def assert_same(found, expected, share=1e-6):
    for name in found:
        peak = float(np.abs(expected[name]).max())
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=share * peak)


@pytest.mark.parametrize("noise", [1.0, 0, None])
@pytest.mark.parametrize(("layout", "method"), CASES)
def test_noise_free_readings_give_the_exact_answer(layout, method, noise):
    truth = shaken(layout, 80, noise=False)
    fit = bd.infer(frame(layout, noise), truth, method)
    assert_same(estimates(fit).isel(time=slice(-1)), truth.isel(time=slice(-1)))
    assert np.isfinite(estimates(fit, "sd").to_dataarray()).all()


@pytest.mark.parametrize(("layout", "method"), CASES)
def test_an_impulse_lands_on_its_sample(layout, method):
    model = frame(layout)
    loads = {name: 20.0 * (np.arange(100) == 30 + 9 * i) for i, name in enumerate(model.inputs)}
    record = bd.simulate(model, bd.record(dt=DT, **loads), noise=True, seed=0)
    assert_same(bd.infer(model, record, method, initial="rest").inputs.mean, loads, 0.1)


@pytest.mark.parametrize("window", [0, 4])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_errors_are_unbiased_and_have_the_reported_covariance(layout, window):
    model, rng, runs, samples = frame(layout), np.random.default_rng(0), 100, 14
    a, g, c, h = discrete(model)
    q, sds = np.diag([1e-9] * 3 + [1e-6] * 3), [s.noise for s in model.sensors.values()]
    loads = 5 + rng.standard_normal((samples, g.shape[1]))
    states = np.zeros((runs, samples, 6))
    for k in range(1, samples):
        kicks = rng.standard_normal((runs, 6)) @ np.sqrt(q)
        states[:, k] = states[:, k - 1] @ a.T + g @ loads[k - 1] + kicks
    readings = states @ c.T + loads @ h.T + sds * rng.standard_normal((runs, samples, len(c)))
    records = [bd.record(dt=DT, **dict(zip(model.sensors, y.T, strict=True))) for y in readings]
    method = bd.UniversalSmoother(window, truncation=0, process_noise=q)
    path = bd.infer(model, records, method, initial="rest").path
    errors = np.array(path.means) - np.dstack([states, np.tile(loads, (runs, 1, 1))])
    roots = np.linalg.cholesky(path.covariances[0][path.entries[0]][2:-1])
    standard = np.linalg.solve(roots, errors[:, 2:-1].transpose(1, 2, 0))
    assert np.abs(standard.mean(-1)).max() < 4 / np.sqrt(runs)
    found = np.einsum("kir,kjr->ij", standard, standard) / standard[:, 0].size
    np.testing.assert_allclose(found, np.eye(len(found)), atol=0.25)


def discrete(model):
    rates = np.block([[np.zeros((3, 3)), np.eye(3)], [-STIFFNESS, -DAMPING]])
    pushed = np.eye(6)[:, [3 + load.node for load in model.inputs.values()]]
    both = np.hstack([rates, pushed])
    step = linalg.expm(np.pad(both, [(0, pushed.shape[1]), (0, 0)]) * DT)[:6]
    rows = [3 * "dva".index(name[0]) + int(name[1]) for name in model.sensors]
    read = np.vstack([np.eye(*both.shape), both[3:]])[rows]
    return step[:, :6], step[:, 6:], read[:, :6], read[:, 6:]


def whitened(model, record):
    a, g, c, h = discrete(model)
    sds = np.array([[sensor.noise] for sensor in model.sensors.values()])
    return a, g, c / sds, h / sds, (record[list(model.sensors)].to_dataarray().values / sds).T


@pytest.mark.parametrize("window", [0, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_papers_table_gives_the_same_answer(layout, window):
    model, record, q = frame(layout), shaken(layout, 60), np.diag([1e-9] * 3 + [1e-6] * 3)
    *matrices, y = whitened(model, record)
    means, variances = universal.table_one(*matrices, q, np.eye(y.shape[1]), y, window)
    method = bd.UniversalSmoother(window, truncation=0, process_noise=q, hold="backward")
    fit = bd.infer(model, record, method, initial="rest", robust=False)
    for part, expected in (("mean", means), ("sd", np.sqrt(variances))):
        found = estimates(fit, part).to_dataarray().values.T[: len(means)]
        np.testing.assert_allclose(
            found / np.abs(expected).max(0), expected / np.abs(expected).max(0), atol=1e-6
        )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_estimate_is_least_squares_on_the_readings_within_its_lag(layout):
    model, record, window, k = frame(layout), shaken(layout, 30), 3, 12
    a, g, c, h, y = whitened(model, record)
    method = bd.UniversalSmoother(window, truncation=0, process_noise=0)
    if layout != "deficient":
        method = bd.MVUSmoother(window, process_noise=0)
    fit, loads = bd.infer(model, record, method, initial="rest"), g.shape[1]
    picks, maps = np.eye(30 * loads).reshape(30, loads, -1), [np.zeros((6, 30 * loads))]
    for pick in picks[:-1]:
        maps.append(a @ maps[-1] + g @ pick)
    design = c @ np.array(maps) + h @ picks
    for target, bands in ((maps[k], fit.states), (picks[k], fit.inputs)):
        ahead = layout == "deficient" or (layout == "none" and bands is fit.inputs)
        used = np.arange(30)[:, None] <= k + window + ahead * ~h.any(axis=1)
        gain = target @ np.linalg.pinv(design[used], 1e-12)
        np.testing.assert_allclose(bands.mean.to_dataarray()[:, k], gain @ y[used], rtol=1e-6)
        np.testing.assert_allclose(
            bands.sd.to_dataarray()[:, k], linalg.norm(gain, axis=1), rtol=1e-6
        )


FAR = ([2], "d0 d1 d2")


def test_truncation_removes_noise_and_keeps_honest_bands():
    truth = shaken(FAR, 1000, band=2)
    chosen, none, harsh = (
        bd.infer(frame(FAR), truth, bd.UniversalSmoother(10, truncation=t)) for t in (None, 0, 0.9)
    )
    misses = [(fit.inputs.mean - truth).u2 for fit in (chosen, none)]
    assert misses[0].std() < 0.1 * misses[1].std()
    assert 0.3 < (misses[0] / chosen.inputs.sd.u2).std() < 1.2
    assert not codes(chosen) and "load_noisy" in codes(none) and "load_truncated" in codes(harsh)
    share = float(chosen.extras["tuning"].truncation)
    again = bd.infer(frame(FAR), truth, bd.UniversalSmoother(10, truncation=share))
    assert_same(again.inputs.mean, chosen.inputs.mean)


def test_noise_levels_and_process_noise_are_learnt():
    layout = ([1], "d0 d1 d2 v1")
    model, quiet = frame(layout), bd.WhiteNoise(2e-3)
    stirred = model.replace(
        inputs={"u1": bd.Force(1)} | {f"w{n}": bd.Force(n, unknown=quiet) for n in range(3)}
    )
    record = bd.simulate(stirred, shaken(layout, 2000)[["u1"]], noise=True, seed=0)
    fit = bd.infer(model, record, bd.MVUSmoother(3))
    assert float(fit.extras["tuning"].process_noise) == pytest.approx(2e-3, rel=0.2)
    fit = bd.infer(frame(layout, None), shaken(layout, 2000), bd.MVUSmoother(3))
    table = fit.parameters.loc[[f"{name}.noise" for name in model.sensors]]
    assert (abs(table["mean"] - [s.noise for s in model.sensors.values()]) < 4 * table["sd"]).all()
    assert fit.extras["tuning"].process_noise == 0 and not codes(fit)


def test_neither_units_nor_the_declared_process_matter():
    record, method = shaken(FAR, 400, band=2), bd.UniversalSmoother(8)
    metres = bd.infer(frame(FAR, None), record, method)
    other = bd.infer(frame(FAR, None, bd.Matern()), 1e6 * record, method)
    for part in ("mean", "sd"):
        assert_same(estimates(other, part) / 1e6, estimates(metres, part), 1e-4)


def with_measured_input():
    model = frame("full")
    sensors = {**model.sensors, "d0": bd.Displacement(0, noise=1e-4, gain=2, bias=0.1)}
    model = model.replace(inputs={**model.inputs, "ag": bd.GroundMotion(bias=0.2)}, sensors=sensors)
    return model, shaken("full", 300)[["u1"]].assign(ag=("time", np.sin(np.arange(300) / 7)))


def test_measured_inputs_a_moving_start_and_virtual_sensors(tmp_path):
    model, loads = with_measured_input()
    virtual = {"top": bd.Acceleration(2), "drift": bd.Displacement(2, relative_to=1)}
    truth = bd.simulate(model.replace(sensors={**model.sensors, **virtual}), loads)
    truth = truth.isel(time=slice(100, None))
    fit = bd.infer(model, truth, bd.UniversalSmoother())
    assert_same(fit.sense(virtual).mean, truth, 0.01)
    assert_same(fit.inputs.mean[["u1"]], truth, 0.01)
    fit.save(tmp_path / "fit.nc")
    assert_same(bd.load(tmp_path / "fit.nc").inputs.sd[["u1"]], fit.inputs.sd)


def test_converged_gains_are_shared():
    path = bd.infer(frame("full"), shaken("full", 9000), bd.MVUSmoother(4)).path
    assert len(path.covariances[0]) < 1000 and len(path.entries[0]) == 9000


@pytest.mark.parametrize("case", ["truncated", "measured", "deficient"])
def test_a_stream_trails_the_batch_answer_however_it_is_cut(case):
    if case == "measured":
        model, loads = with_measured_input()
        record = bd.simulate(model, loads, noise=True, seed=0)
    else:
        layout = FAR if case == "truncated" else case
        model, record = frame(layout), shaken(layout, 300, band=2)
    method, problem = bd.UniversalSmoother(6), make_problem(model, record)
    whole, online, track = (
        bd.infer(model, record, method),
        method.online(problem),
        problem.data.tracks[0],
    )
    for start, stop in [(0, 1), (1, 2), (2, 40), (40, 41), (41, 200)]:
        online.advance(track.rows(start, stop))
    resumed = method.online(problem)
    resumed.restore(online.checkpoint())
    resumed.advance(track.rows(200, 300))
    fit = resumed.fit(
        problem.with_data(records=(problem.data.records[0].isel(time=slice(200, None)),))
    )
    lag = 6 + (case != "measured")
    np.testing.assert_array_equal(fit.inputs.mean.time, record.time[200 - lag : 300 - lag])
    for part in ("mean", "sd"):
        assert_same(estimates(fit, part), estimates(whole, part).sel(time=fit.inputs.mean.time))
    seen = fit.innovations[["d2"]].dropna("time")
    assert_same(seen, whole.innovations.sel(time=seen.time))


def test_doubts_are_reported():
    alone = ([1], "a1")
    assert {"drift_from_accelerations", "noise_undetermined"} <= codes(
        bd.infer(frame(alone, None), shaken(alone), bd.MVUFilter())
    )
    record, smooth = shaken("full", 600), frame("full", process=bd.Matern())
    assert codes(bd.infer(smooth, record, bd.MVUFilter())) == {"load_changes_within_step"}
    assert "modes_missing" in codes(bd.infer(bd.reduce(frame("full"), 2), record, bd.MVUFilter()))
    assert "noise_above_stated" in codes(
        bd.infer(frame("full", 0.3), record, bd.MVUFilter(process_noise=0))
    )


@pytest.mark.parametrize(("configuration", "bound"), [("1.1", 0.08), ("1.2", 0.06)])
def test_kalman_smoothing_with_a_learnt_load_model(configuration, bound):
    truth = liu.respond_smoothly(liu.sinusoid(), shaken=False)
    fit = bd.infer(*liu.experiment(configuration, truth, 0.05), bd.KF(), initial="rest")
    assert sum(liu.errors(fit, truth)[:3]) <= bound


def test_bad_problems_name_a_cause_and_a_method():
    def refused(model, record, words, method=METHODS[-1]):
        with pytest.raises(bd.MethodError, match=words):
            bd.infer(model, record, method)

    model, record = frame("full"), shaken("full", 60)
    inputs, sensors = {"u": bd.Force("f1", unknown=bd.WhiteNoise())}, {"a1": bd.Acceleration("f1")}
    graph = bd.shear_frame(1, 1, "k", bd.Friction(1, 1))
    refused(bd.Model(graph, inputs, sensors, {"k": 9}), record, "nonlinear.*UKF")
    unknown = bd.Model(bd.shear_frame(1, 1, "k"), inputs, sensors, {"k": bd.LogNormal(9, 1)})
    refused(unknown, record, "cannot estimate 'k'.*UKF")
    refused(model.replace(inputs={"u1": bd.Force(1)}), record, "has none.*KF")
    refused(model, record, "longer than the record.*KF", bd.MVUSmoother(60))
    refused(model, with_gaps(record, ["d2"]), "'d2' is missing.*KF")
    refused(model, record.drop_isel(time=5), "even time step.*KF")
    refused(model, record, "6 states", bd.MVUFilter(process_noise=np.eye(2)))
    unstable = bd.Model.from_matrices(np.eye(3), None, -STIFFNESS, model.inputs, model.sensors)
    refused(unstable, record, "structure is unstable")
    for method in METHODS[:2]:
        refused(frame("deficient"), shaken("deficient"), "rank 1.*UniversalSmoother", method)
    for layout, words in ((([0, 2], "v1"), "rank condition.*KF"), (([2], "d0"), "stable.*KF")):
        refused(frame(layout), shaken(layout), words)


@pytest.mark.parametrize(
    "options",
    [
        {"window": -1},
        {"window": 2.5},
        {"truncation": 1},
        {"hold": "cubic"},
        {"process_noise": -1},
        {"process_noise": [[1, 2], [2, 1]]},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(bd.MethodError, match=next(iter(options))):
        bd.UniversalSmoother(**options)

"""RecursiveLaplace against the batch posterior, and on streams that go wrong."""

import numpy as np
import pandas as pd
import pytest
from ambient_frames import WindyFrame, weather
from cases import codes, oscillator, sds_off, shaking

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.windows import WindowFilter

DT, METHOD = 0.02, bd.RecursiveLaplace()
PRIORS, TRUTH = {"k": bd.LogNormal(8, 0.3), "c": bd.LogNormal(0.25, 0.4)}, {"k": 9.0, "c": 0.3}


def windy(seed=0):
    return WindyFrame(2, DT, np.random.default_rng(seed), loaded=[2])


@pytest.fixture(scope="module")
def calm():
    frame = windy()
    model, record = frame.model(), frame.next(np.ones(6000))
    return frame, model, record, bd.infer(model, record, METHOD, robust=False)


@pytest.fixture(scope="module")
def damaged():
    frame = windy(1)
    level, stream = weather(9000, DT, frame.rng), bd.stream(frame.model(), METHOD, DT)
    stream.update(frame.next(level[:6000]))
    frame.k[0] *= 0.9
    stream.update(frame.next(level[6000:]))
    return frame, stream.fit()


def test_it_ends_at_the_batch_posterior_under_an_unknown_load(calm):
    frame, model, record, fit = calm
    batch = bd.infer(model, record, robust=False).parameters.loc[list(frame.truth)]
    own = fit.parameters.loc[batch.index]
    assert (abs(own["mean"] - batch["mean"]) / batch["sd"]).max() < 0.5
    assert np.allclose(own["sd"], batch["sd"], rtol=0.1)
    assert fit.changes().empty and not fit.checks


@pytest.mark.parametrize("element", [None, bd.BoucWen("k", 2.0, 1.0)])
def test_it_ends_at_the_batch_posterior_under_a_measured_load(element):
    model = oscillator(PRIORS, element)
    record = bd.simulate(model, shaking(1500, name="u"), TRUTH, noise=True, seed=0)
    own, batch = (bd.infer(model, record, m, robust=False) for m in (METHOD, bd.Laplace()))
    assert sds_off(own, batch.parameters["mean"].to_dict()).max() < 0.5
    assert np.allclose(own.parameters["sd"], batch.parameters["sd"], rtol=0.1)
    assert own.log_evidence == pytest.approx(batch.log_evidence, abs=1.5)


def test_it_never_looks_ahead(calm):
    _, model, record, fit = calm
    other = record.where(record["time"] < 60, 3 * record)
    history = bd.infer(model, other, METHOD, robust=False).history.mean["k1"]
    assert np.array_equal(history[:3000], fit.history.mean["k1"][:3000])
    assert history[-1] != fit.history.mean["k1"][-1]


def test_a_stream_equals_infer_whatever_its_chunks_and_restarts(calm, tmp_path):
    _, model, record, fit = calm
    stream = bd.stream(model, METHOD, DT, robust=False)
    for start in range(0, 6000, 1370):
        stream.update(record.isel(time=slice(start, start + 1370)))
        stream.fit()
        stream.save(tmp_path / "s.nc")
        stream = bd.load(tmp_path / "s.nc")
    assert np.allclose(stream.fit().parameters, fit.parameters, rtol=1e-5)


def test_the_steady_state_sensitivities_match_finite_differences(calm):
    _, model, record, fit = calm
    problem = make_problem(model, record, "unknown")
    point = problem.unknowns.standard(np.array([fit.median[n] for n in problem.unknowns.names]))
    p = problem.unknowns.values(point[:, None] + 1e-6 * np.eye(len(point), len(point) + 1, 1))
    window, track = WindowFilter(problem), problem.data.tracks[0].rows(1, 6000)
    x = np.zeros((len(problem.system.states), p.shape[1]))
    start = window.run(track, p[:, :1], x[:, :1], 0 * x @ x.T).covariance
    exact = problem.likelihood.parts[0].many_innovations(p, x)
    for own, right in zip(window.run(track, p, x, start), exact, strict=False):
        own, right = (a[1:, -1000:] - a[0, -1000:] for a in (own, right))
        errors = np.linalg.norm(own - right, axis=(1, 2)) / np.linalg.norm(right, axis=(1, 2))
        assert errors.max() < 0.05


def test_a_loss_is_found_timed_and_located_while_the_load_varies(damaged):
    frame, fit = damaged
    found = fit.changes()
    assert list(found.columns) == ["parameter", "time", "size", "probability"]
    (change,) = found[found["probability"] > 0.5].itertuples()
    assert change.parameter == "k1" and abs(change.time - 120) < 10
    assert change.size == pytest.approx(-0.1, abs=0.03)
    assert sds_off(fit, frame.truth).max() < 3.5 and "sudden_change" in codes(fit)


def test_a_fit_with_changes_saves_and_reports(damaged, tmp_path):
    fit = damaged[1]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").changes(), fit.changes())
    fit.report(tmp_path / "fit.html")
    assert "The structure changed" in (tmp_path / "fit.html").read_text()


def test_any_fit_finds_the_changes_in_its_record():
    frame = windy(2)
    first = frame.next(np.ones(3000))
    frame.k[1] *= 0.8
    record = pd.concat([part.to_dataframe() for part in (first, frame.next(np.ones(2000)))])
    change = bd.infer(frame.model(), record, robust=False).changes().iloc[0]
    assert change["parameter"] == "k2" and abs(change["time"] - 60) < 5


def test_a_tenfold_load_and_noise_are_no_change():
    frame, steps = windy(3), np.repeat([1.0, 10.0, 1.0, 1.0], 3000)
    fit = bd.infer(frame.model(), frame.next(steps, np.roll(steps, 6000)), METHOD)
    assert fit.changes().empty and sds_off(fit, frame.truth).max() < 3.5
    assert fit.median["a1.noise"] == pytest.approx(1e-2, rel=0.2)


def test_a_short_window_is_lengthened_and_named(calm):
    frame, model, record, _ = calm
    fit = bd.infer(model, record.isel(time=slice(600)), bd.RecursiveLaplace(window=2))
    assert "window_too_short" in codes(fit) and sds_off(fit, frame.truth).max() < 3.5
    with pytest.raises(bd.MethodError, match="whole number of samples"):
        bd.RecursiveLaplace(window=0.5)


def test_a_gap_restarts_the_state_and_keeps_the_estimate(calm):
    frame, model, record, whole = calm
    stream = bd.stream(model, METHOD, DT)
    stream.update(record.isel(time=slice(5200)))
    with pytest.raises(bd.RecordError):
        stream.update(record.isel(time=slice(5000, 5300)))
    stream.update(record.isel(time=slice(5500, None)))
    fit = stream.fit()
    assert any("gap" in line for line in fit.stats["log"]) and fit.changes().empty
    assert sds_off(fit, whole.parameters["mean"][list(frame.truth)].to_dict()).max() < 1


@pytest.mark.parametrize("death", [np.nan, 0.0, 1e-4])
def test_a_channel_that_dies_is_named_and_is_no_damage(calm, death):
    frame, model, record, _ = calm
    rest = death * np.random.default_rng(0).standard_normal(6000)
    fit = bd.infer(model, record.assign(a1=record["a1"].where(record["time"] < 70, rest)), METHOD)
    assert "dead_channel" in codes(fit) and fit.changes().empty
    assert sds_off(fit, frame.truth).max() < 3.5

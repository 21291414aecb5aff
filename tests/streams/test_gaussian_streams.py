"""Streams against `infer` on the whole record. A short opening leaves most to the recursion."""

import pickle
from itertools import cycle

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps

import bayesdyn as bd

DT = 0.02
TRUTH = {"k": 9.0, "c": 0.3}
PRIORS = {"k": bd.LogNormal(8, 0.2), "c": bd.LogNormal(0.25, 0.4)}
SHORT = {"opening": 200, "keep": 64}


def forced(model, samples=500, seed=0, values=TRUTH):
    return bd.simulate(model, shaking(samples, DT, seed, name="u"), values, True, seed + 1)


def feed(stream, record, sizes=(10**9,), start=0):
    for size in cycle(sizes):
        if start >= record.sizes["time"]:
            return stream
        stream.update(record.isel(time=slice(start, start + size)))
        start += size


def assert_same(fit, whole, tolerance=1e-8):
    np.testing.assert_allclose(fit.parameters, whole.parameters, rtol=tolerance)
    assert fit.log_evidence == pytest.approx(whole.log_evidence, rel=tolerance)
    for part in ("mean", "sd"):
        ours = getattr(fit.states, part)
        theirs = getattr(whole.states, part).sel(time=ours.time)
        assert ours.time[-1] == whole.states.mean.time[-1]
        for name in ours:
            scale = float(abs(theirs[name]).max())
            np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("sizes", [(1,), (7, 1, 2, 130), (10**9,)])
def test_any_chunks_equal_the_whole_hysteretic_record(frame, sizes):
    model, record = frame
    record = with_gaps(record.isel(time=slice(700)), ["a1", "a3"])
    whole = bd.infer(model, record, bd.UKF(smooth=False))
    stream = feed(bd.stream(model, bd.UKF(), 0.01, opening=400, keep=100), record, sizes)
    assert stream.samples == 700
    assert_same(stream.fit(), whole)


@pytest.mark.parametrize(
    ("method", "hold", "delay"),
    [
        (bd.EKF(smooth=False), "cubic", 2),
        (bd.UKF(smooth=False, drift={"k": 0.05}), "linear", 0),
        (bd.UKF(smooth=False, points="cubature"), "zero", 0),
    ],
)
def test_each_filter_and_hold_on_a_structure_already_moving(method, hold, delay):
    model = oscillator(PRIORS, load=bd.Force("f1", hold=hold))
    record = forced(model, 700).isel(time=slice(200, None))
    stream = feed(bd.stream(model, method, DT, **SHORT), record, (33, 1))
    assert (stream.delay, stream.fit().initial) == (delay, "unknown")
    assert_same(stream.fit(), bd.infer(model, record, method))


@pytest.mark.parametrize("process", [None, bd.WhiteNoise(0.5), bd.Matern(1.0, 0.5)])
def test_the_kalman_filter_is_exact_in_a_stream(process):
    model = oscillator(TRUTH, load=bd.Force("f1", unknown=process))
    record = with_gaps(forced(model), ["a"], 0.05)
    stream = feed(bd.stream(model, bd.KF(), DT, robust=False, **SHORT), record, (1, 50))
    assert_same(stream.fit(), bd.infer(model, record, bd.KF(smooth=False), robust=False))


def test_a_fit_at_any_moment_is_that_of_the_record_so_far_and_changes_nothing():
    model = oscillator(PRIORS)
    record = forced(model)
    stream = bd.stream(model, bd.UKF(), DT, **SHORT)
    for stop in (5, 200, 201, 256, 258, 259, 500):
        so_far = record.isel(time=slice(stop))
        feed(stream, so_far, start=stream.samples)
        assert_same(stream.fit(), bd.infer(model, so_far, bd.UKF(smooth=False)))


@pytest.mark.parametrize("stop", [0, 90, 333])
def test_a_checkpoint_resumes_to_the_same_numbers(tmp_path, stop):
    model = oscillator(PRIORS, noise=None)
    record = forced(model, 900, values=TRUTH | {"a.noise": 0.02})
    unbroken = feed(bd.stream(model, bd.UKF(), DT, **SHORT), record).fit()
    first = feed(bd.stream(model, bd.UKF(), DT, **SHORT), record.isel(time=slice(stop)))
    first.save(tmp_path / "stream.nc")
    for resumed in (bd.load(tmp_path / "stream.nc"), pickle.loads(pickle.dumps(first))):
        assert_same(feed(resumed, record, (97,), resumed.samples).fit(), unbroken)


def test_what_is_held_does_not_grow(tmp_path):
    model = oscillator(PRIORS)
    record, sizes = forced(model, 6400), []
    stream = bd.stream(model, bd.UKF(), DT, **SHORT)
    for stop in (640, 6400):
        feed(stream, record.isel(time=slice(stop)), (500,), stream.samples).save(tmp_path / "s.nc")
        sizes.append((tmp_path / "s.nc").stat().st_size)
        assert 64 <= stream.fit().history.mean.sizes["time"] <= 2 * 64 + 2
    assert sizes[1] < 1.01 * sizes[0]


def test_unstated_noise_goes_on_being_learnt_after_the_opening():
    model = oscillator(PRIORS, noise=None)
    record = forced(model, 5000, values=TRUTH | {"a.noise": 0.02})
    ours = feed(bd.stream(model, bd.UKF(), DT, **SHORT), record, (777,)).fit().parameters
    whole = bd.infer(model, record, bd.UKF(smooth=False)).parameters
    assert (abs(ours["mean"] - whole["mean"]) < 0.3 * whole["sd"]).all()
    np.testing.assert_allclose(ours["sd"], whole["sd"], rtol=0.1)


def test_an_unstated_load_scale_follows_the_exact_likelihood():
    sensors = {"x": bd.Displacement("f1")}
    model = oscillator(TRUTH, load=bd.Force("f1", unknown=bd.WhiteNoise()), sensors=sensors)
    truth = {"u.intensity": 0.5, "x.noise": 0.02}
    record = bd.simulate(model, bd.record(time=DT * np.arange(8000)), truth, True, 0)
    fits = [
        feed(bd.stream(model, bd.KF(), DT, opening=600), record, sizes).fit()
        for sizes in [(8000,), (311, 1)]
    ]
    whole = bd.infer(model, record, bd.KF(smooth=False)).parameters
    assert_same(*fits, tolerance=1e-6)
    assert (abs(fits[0].parameters["mean"] - whole["mean"]) < 0.5 * whole["sd"]).all()
    np.testing.assert_allclose(fits[0].parameters["sd"], whole["sd"], rtol=0.1)


@pytest.mark.parametrize("opening", [200, 5000])
def test_a_batch_posterior_as_prior_gives_the_posterior_of_both_records(opening):
    # An unknown mass ties the parameters, so the answer needs their correlations.
    priors = {**PRIORS, "m": bd.Uniform(0.5, 2.0)}
    model = oscillator(priors, mass="m", noise=0.1)
    first, second = (forced(model, seed=seed, values=TRUTH | {"m": 1.0}) for seed in (0, 5))
    prior = bd.infer(model, first, initial="rest")
    stream = bd.stream(model, bd.UKF(), DT, prior=prior, initial="rest", opening=opening)
    ours, both = feed(stream, second).fit(), bd.infer(model, [first, second], initial="rest")
    assert sds_off(ours, both.parameters["mean"].to_dict()).max() < 0.2
    np.testing.assert_allclose(ours.parameters["sd"], both.parameters["sd"], rtol=0.03)
    assert not ours.checks


def test_a_doubtful_prior_stays_doubtful(tmp_path):
    model = oscillator(PRIORS)
    prior = bd.infer(model, forced(oscillator(PRIORS, noise=0.2)))
    feed(bd.stream(model, bd.UKF(), DT, prior=prior), forced(model)).save(tmp_path / "s.nc")
    assert "prior_in_doubt" in codes(bd.load(tmp_path / "s.nc").fit())


def test_substeps_from_a_mild_opening_are_doubted_once_the_motion_is_strong():
    graph = bd.shear_frame(1, 1.0, "k", 3.0)
    graph.add_edge("ground", "f1", element=bd.CubicSpring(400.0))
    sensors = {"x": bd.Displacement("f1", noise=1e-5)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, sensors, {"k": bd.LogNormal(9, 0.01)})
    time = DT * np.arange(600)
    force = np.sin(9 * time) * np.clip(100 * (time - 5), 0.01, 200)
    record = bd.simulate(model, bd.record(dt=DT, u=force), noise=True, seed=0)
    fits = {
        count: feed(bd.stream(model, bd.UKF(), DT, substeps=count, **SHORT), record).fit()
        for count in (1, 24)
    }
    assert "integration_inaccurate" in codes(fits[1])
    assert "integration_inaccurate" not in codes(fits[24])


def test_a_streams_fit_saves_and_converts(tmp_path):
    model = oscillator(PRIORS)
    fit = feed(bd.stream(model, bd.UKF(), DT, **SHORT), forced(model)).fit()
    fit.save(tmp_path / "fit.nc")
    assert_same(bd.load(tmp_path / "fit.nc"), fit)
    # From rest, the replicas of a window in mid-motion would be nothing like its readings.
    data = fit.to_arviz(predictive=True, draws=4)
    misses = data["posterior_predictive"]["a"] - data["observed_data"]["a"]
    assert float(misses[..., 20:].std()) < 0.05

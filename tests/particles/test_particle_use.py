"""Options, repeatability, streams and bad input, for the particle filters."""

import tracemalloc

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem

FILTERS = [bd.ParticleFilter, bd.MutationPF, bd.SigmaPointPF, bd.MixturePF, bd.RaoBlackwellPF]
PRIORS, TRUTH = {"k": bd.LogNormal(7, 0.4), "c": bd.LogNormal(0.4, 0.5)}, {"k": 9.0, "c": 0.3}


def driven(samples=300, noise=0.05, priors=PRIORS):
    model = oscillator(priors, noise=noise)
    return model, bd.simulate(model, shaking(samples, name="u"), TRUTH, noise=True, seed=0)


def disturbed(unit=1.0):
    """A nonlinear oscillator with an unknown load, whose lengths are multiplied by `unit`."""
    inputs = {"u": bd.Force("f1"), "w": bd.Force("f1", unknown=bd.Matern(0.2 * unit, 0.3))}
    law = bd.BoucWen("k", 2 / unit, 1 / unit)
    model = oscillator(PRIORS, law, 0.2 * unit).replace(inputs=inputs)
    forces = shaking(60, 0.05, rms=2 * unit, name="u")
    return model, bd.simulate(model, forces, TRUTH, noise=True, seed=0)


def outcome(fit):
    return np.r_[fit.parameters.to_numpy().ravel(), fit.states.sd.to_dataarray().values.ravel()]


@pytest.mark.parametrize("method", FILTERS)
def test_one_seed_gives_one_result_whatever_the_threads(method):
    one, three, other = (
        bd.infer(*disturbed(), method(400, seed, threads=threads))
        for seed, threads in [(0, 1), (0, 3), (1, 1)]
    )
    assert np.array_equal(outcome(one), outcome(three)) and one.log_evidence == three.log_evidence
    assert one.log_evidence != other.log_evidence


@pytest.mark.parametrize("case", [disturbed, driven])
@pytest.mark.parametrize("method", FILTERS)
def test_chunks_and_checkpoints_change_nothing(method, case):
    problem = make_problem(*case(), "unknown")
    track, whole = problem.data.tracks[0].rows(0, 60), method(300, 0).online(problem)
    whole.advance(track)
    saved = method(300, 0).online(problem).checkpoint()
    for start, stop in [(0, 1), (1, 23), (23, 24), (24, 60)]:
        resumed = method(300).online(problem)
        resumed.restore(saved)
        resumed.advance(track.rows(start, stop))
        saved = resumed.checkpoint()
    for name, array in whole.checkpoint().items():
        assert np.array_equal(array, saved[name]), name


def test_a_stream_ends_where_infer_does():
    (model, record), method = driven(), bd.MutationPF(seed=0)
    stream = bd.stream(model, method, 0.02, initial="rest", opening=50)
    for start in range(0, 300, 70):
        stream.update(record.isel(time=slice(start, start + 70)))
    whole = bd.infer(model, record, method, "rest").parameters
    assert np.all(np.abs(stream.fit().parameters["mean"] - whole["mean"]) < 0.5 * whole["sd"])


@pytest.mark.parametrize("method", FILTERS)
def test_units_do_not_matter(method):
    metres, other = (bd.infer(*disturbed(unit), method(400, 0)) for unit in (1.0, 2.0**-20))
    assert np.allclose(metres.parameters, other.parameters, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "common", "option"),
    [
        *((m, {}, {"student_t": 3}) for m in FILTERS),
        *((m, {}, {"drift": {"k": 0.3}}) for m in FILTERS),
        (bd.ParticleFilter, {}, {"threshold": 0.9}),
        (bd.MutationPF, {}, {"bandwidth": 0.2}),
        (bd.MutationPF, {"radius": 0.1}, {"radius": 0.3}),
        (bd.MutationPF, {"radius": 0.1}, {"replace": 0.5}),
        (bd.MutationPF, {"radius": 0.1}, {"mutate": 0.9}),
        (bd.MixturePF, {}, {"components": 1}),
    ],
)
def test_every_option_changes_the_result(method, common, option):
    plain, changed = (
        bd.infer(*disturbed(), method(300, 0, **o)) for o in (common, common | option)
    )
    assert np.isfinite(outcome(changed)).all()
    assert not np.allclose(plain.parameters, changed.parameters, rtol=1e-4)


def test_creep_mutation_finds_the_parameters_and_claims_no_evidence():
    fit = bd.infer(*driven(600), bd.MutationPF(400, 0, radius=0.1, threshold=0.3))
    assert np.allclose(fit.parameters["mean"], list(TRUTH.values()), rtol=0.05)
    assert fit.log_evidence is None


@pytest.mark.parametrize("method", [bd.ParticleFilter, bd.MixturePF])
def test_drift_follows_a_change(method):
    model, record = driven(600)
    weaker = bd.simulate(model, record, {"k": 6.0, "c": 0.3}, noise=True, seed=1)
    model = model.replace(parameters={"k": PRIORS["k"], "c": 0.3})
    fit = bd.infer(model, [record, weaker], method(600, 0, drift={"k": 0.3}), "rest")
    assert np.allclose(fit.history.mean["k"].isel(time=400), [9, 6], rtol=0.1)


def test_student_t_ignores_outliers_that_gaussian_noise_reports():
    model, record = driven(600)
    spoilt = record.assign(a=record["a"] + 5.0 * (np.arange(600) % 40 == 20))
    assert "outliers" in codes(bd.infer(model, spoilt, bd.MixturePF(200, 0)))
    robust = bd.infer(model, spoilt, bd.MutationPF(seed=0, student_t=4))
    assert sds_off(robust, TRUTH).max() < 3 and robust.parameters.loc["k", "sd"] < 0.02
    assert not robust.checks


def test_memory_grows_with_particles_times_samples_only_for_paths():
    (model, record), peaks = driven(500), {}
    bd.infer(model, record, bd.ParticleFilter(8, 0, paths=True))
    for paths in (False, True):
        tracemalloc.start()
        fit = bd.infer(model, record, bd.ParticleFilter(2000, 0, paths=paths))
        peaks[paths] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[False] < 8 * 2000 * 500 / 2 < peaks[True]
    kept = fit.extras["paths"]
    mean = (kept["particle.weight"] * kept["f1.velocity"]).sum("particle")
    assert np.allclose(mean, fit.states.mean["f1.velocity"])


@pytest.mark.parametrize("method", FILTERS)
def test_a_fit_saves_and_loads(method, tmp_path):
    fit = bd.infer(*disturbed(), method(100, 0, drift={"k": 0.1}))
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.method == fit.method and np.array_equal(outcome(loaded), outcome(fit))


def test_lost_diversity_is_reported_with_a_better_method(frame):
    fit = bd.infer(*frame, bd.ParticleFilter(200, 0))
    message = {finding.code: finding.message for finding in fit.checks}["diversity_collapsed"]
    assert "'k1'" in message and "MutationPF" in message
    assert np.isfinite(outcome(fit)).all()


def test_too_few_mutating_particles_are_reported(frame):
    assert "filter_not_converged" in codes(bd.infer(*frame, bd.MutationPF(100, 0)))


def test_collapsed_weights_are_reported_and_the_named_method_copes():
    load = bd.Force("f1", unknown=bd.WhiteNoise(1.0))
    model = oscillator(TRUTH, noise=1e-3, load=load)
    record = bd.simulate(model, bd.record(dt=0.02, x=np.zeros(100)), noise=True, seed=0)
    fit = bd.infer(model, record, bd.ParticleFilter(200, 0), "rest")
    assert "SigmaPointPF" in {f.code: f.message for f in fit.checks}["weights_collapsed"]
    assert fit.extras["particles"]["ess"].min() < 2
    assert not bd.infer(model, record, bd.SigmaPointPF(200, 0), "rest").checks


@pytest.mark.parametrize("method", FILTERS)
def test_all_weights_zero_raises_with_the_fit_so_far(method):
    model, record = disturbed()
    record["a"][40] = 1e80
    with pytest.raises(bd.DivergenceError, match="time step 40") as caught:
        bd.infer(model, record, method(100, 0), "rest")
    assert caught.value.partial.states.mean.sizes["time"] == 40
    assert np.isfinite(outcome(caught.value.partial)).all()


@pytest.mark.parametrize("method", FILTERS)
def test_weights_that_underflow_give_a_finding(method):
    model, record = driven(100)
    record["a"][60] = 30.0
    fit = bd.infer(model, record, method(200, 0), "rest")
    assert np.isfinite(outcome(fit)).all() and codes(fit) & {"weights_collapsed", "outliers"}


@pytest.mark.parametrize("method", [bd.ParticleFilter, bd.MutationPF])
def test_particles_that_overflow_are_dropped_and_reported(method):
    graph = bd.shear_frame(1, 1.0, 9.0, 0.3)
    graph.add_edge("ground", "f1", element=bd.CubicSpring("kc"))
    sensors, priors = {"a": bd.Acceleration("f1", noise=0.3)}, {"kc": bd.Normal(20, 30)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, sensors, priors)
    record = bd.simulate(model, shaking(200, rms=8, name="u"), noise=True, seed=0)
    record["a"][5:150] = np.nan  # nothing weeds out the unstable particles in time
    fit = bd.infer(model, record, method(2000, 0), "rest")
    assert "particles_overflowed" in codes(fit) and np.isfinite(outcome(fit)).all()
    assert fit.parameters.loc["kc", "mean"] == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("method", FILTERS)
def test_too_many_particles_are_refused(method):
    with pytest.raises(bd.MethodError, match=r"GB of memory.*fewer particles"):
        bd.infer(*driven(50), method(10**12))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bd.ParticleFilter(0), "particles must be"),
        (lambda: bd.ParticleFilter(1e3), "whole number"),
        (lambda: bd.ParticleFilter(seed=-1), "seed"),
        (lambda: bd.SigmaPointPF(threshold=2), "from 0 to 1"),
        (lambda: bd.RaoBlackwellPF(student_t=True), "student_t"),
        (lambda: bd.MutationPF(mutate=0.5), "radius"),
        (lambda: bd.MutationPF(radius=0.1, bandwidth=0.5), "not both"),
        (lambda: bd.MixturePF(sensor_mixture=[(0.5, 0, 1)]), "sum to 1"),
        (lambda: bd.MixturePF(sensor_mixture=[1, 2]), "weight, mean, sd"),
        (lambda: bd.infer(*driven(50), bd.MixturePF(process_mixture=[(1, 2)])), "unknown input"),
        (lambda: bd.infer(*driven(50), bd.MutationPF(drift={"kk": 1})), "Did you mean 'k'"),
        (lambda: bd.infer(*driven(50, noise=0), bd.ParticleFilter()), "bd.UKF"),
    ],
)
def test_bad_options_are_refused(make, words):
    with pytest.raises(bd.MethodError, match=words):
        make()

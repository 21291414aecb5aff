"""A fit says what ran, and with polish=False a filter's answer is its own."""

import sys
import warnings

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking
from scipy import stats

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.estimation import retries, scoring
from bayesdyn.likelihoods.building import make_problem
from inference.calibration import declare

FILTERS = [(bd.UKF, {}), (bd.UKF, {"passes": 4}), (bd.EKF, {}), (bd.DualUKF, {}), (bd.EM, {})]


def ambient(stated):
    load = bd.Force("f1", unknown=bd.WhiteNoise(0.1 if stated else None))
    sensors = {"a": bd.Acceleration("f1", noise=0.05), "x": bd.Displacement("f1", noise=0.002)}
    priors = {"k": bd.LogNormal(20, 0.2), "c": bd.LogNormal(0.6, 0.3)}
    model, truth = oscillator(priors, load=load, sensors=sensors), {"k": 22, "c": 0.5}
    clock = bd.record(time=0.02 * np.arange(400))
    values = truth if stated else truth | {"u.intensity": 0.1}
    return model, bd.simulate(model, clock, values, noise=True, seed=0), truth


@pytest.fixture
def searched(monkeypatch):
    """The number of variables in each call of the routine behind every optimisation."""
    sizes, original = [], scoring.maximize

    def spy(innovations_of, start, *args, **options):
        sizes.append(len(start))
        return original(innovations_of, start, *args, **options)

    _ = [getattr(bd, name) for name in bd.__all__ if name[0].isupper()]
    for name, module in list(sys.modules.items()):
        if name.startswith("bayesdyn") and vars(module).get("maximize") is original:
            monkeypatch.setattr(module, "maximize", spy)
    return sizes


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learnt"])
@pytest.mark.parametrize(("kind", "options"), FILTERS)
def test_without_polish_the_optimiser_is_never_called(searched, kind, options, stated):
    model, record, truth = ambient(stated)
    fit = bd.infer(model, record, kind(**options, polish=False))
    # The checks are read, so that they too are shown to do without it.
    assert ("filter_not_converged" in codes(fit)) or kind is not bd.DualUKF
    assert sds_off(fit, truth).max() < 4 or "filter_not_converged" in codes(fit)
    # Only a load's unstated intensity is searched for, in the filter's own likelihood.
    assert set(searched) == (set() if stated else {1})
    assert fit.stats["posterior_from"] == "filter"
    assert not any("optimiser" in line for line in fit.stats["log"])
    assert kind is bd.EM or fit.stats["passes"] == options.get("passes", 1)

    polished = bd.infer(model, record, kind(**options))
    codes(polished)
    assert max(searched) >= len(truth)
    assert polished.stats["posterior_from"] == ("filter" if kind is bd.DualUKF else "optimiser")
    if kind is not bd.DualUKF or not stated:
        assert any("optimiser" in line for line in polished.stats["log"])
        assert not polished.parameters.equals(fit.parameters)


def test_a_stream_without_polish_never_calls_it_either(searched):
    model, record, _ = ambient(False)
    stream = bd.stream(model, bd.UKF(polish=False), 0.02, opening=200)
    stream.update(record)
    assert stream.fit().stats["log"] == [] and set(searched) == {1}


def test_a_streams_log_survives_its_checkpoint(tmp_path):
    model, record, _ = ambient(False)
    stream = bd.stream(model, bd.UKF(), 0.02, opening=200)
    stream.update(record)
    stream.save(tmp_path / "stream.nc")
    assert "optimiser" in bd.load(tmp_path / "stream.nc").fit().stats["log"][0]


@pytest.mark.parametrize("method", [bd.UKF(passes=5, polish=False), bd.EM(polish=False)])
def test_the_bias_that_polishing_would_remove_is_reported(method):
    model, clock = declare("linear", "unknown")
    record = bd.simulate(model, clock, noise=True, seed=0)
    fit, batch = bd.infer(model, record, method), bd.infer(model, record)
    gap = (abs(fit.median - batch.median) / fit.parameters["sd"]).max()
    assert not 1.2 < gap < 1.8
    assert ("filter_not_converged" in codes(fit)) == (gap > 1.5)


@pytest.mark.parametrize("polish", [True, "no", 0, None])
def test_polish_takes_two_values(polish):
    with pytest.raises(bd.MethodError, match="'auto' or False"):
        bd.EM(polish=polish)


def test_fits_that_share_the_optimiser_are_marked(tmp_path):
    model, record, _ = ambient(True)
    methods = {"UKF": bd.UKF(), "own": bd.UKF(polish=False), "Laplace": bd.Laplace()}
    fits = {label: bd.infer(model, record, method) for label, method in methods.items()}
    comparison = bd.compare(fits)
    assert list(comparison.summary["posterior_from"]) == ["optimiser", "filter", "optimiser"]
    assert "'UKF', 'Laplace' take their posteriors from the same optimiser" in str(comparison)
    assert "same optimiser" not in str(bd.compare([fits["own"], fits["Laplace"]]))
    fits["UKF"].report(tmp_path / "report.html", fits)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "same optimiser" in page and "made 3 passes, not 1" in page


def test_the_command_line_takes_polish_and_gives_the_stats(tmp_path, capsys):
    model, record, _ = ambient(True)
    bd.write_model(model, tmp_path / "model.toml")
    record[["a", "x"]].to_dataframe().to_csv(tmp_path / "data.csv")
    files = [str(tmp_path / name) for name in ("model.toml", "data.csv")]
    assert main(["fit", *files, "--method", "ukf:polish=false", "--json"]) == 0
    assert '"posterior_from": "filter"' in capsys.readouterr().out


@pytest.mark.parametrize(("needed", "tried"), [(1, [1]), (16, [1, 4, 16]), (100, [1, 4, 16, 64])])
def test_a_run_that_diverges_is_retried_with_more_substeps(needed, tried):
    problem, seen, log = make_problem(*ambient(True)[:2]).changed(substeps=1), [], []

    def attempt(problem):
        seen.append(problem.substeps)
        if problem.substeps < needed:
            raise bd.DivergenceError("lost", 7)
        return "done", np.zeros(2)

    if needed > 64:
        with pytest.raises(bd.DivergenceError):
            retries.with_step_control(problem, attempt, log)
    else:
        assert retries.with_step_control(problem, attempt, log)[0] == "done"
    assert seen == tried
    assert len(log) == len(tried) - 1 and all("diverged at time step 7" in line for line in log)


@pytest.mark.parametrize("sigma", [0.05, 4.9, 60.0])
def test_a_wide_lognormal_shows_its_median(sigma, tmp_path):
    # No sensor sees the second oscillator, so the posterior of its damping is the prior.
    graph = bd.shear_frame(1, 1.0, "k", 0.3)
    graph.add_node("idle", mass=1.0)
    graph.add_edge("ground", "idle", element=[bd.Spring(4.0), bd.Damper("c")])
    priors = {"k": bd.LogNormal(9, 0.2), "c": bd.LogNormal(1e-3, sigma)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, {"a": bd.Acceleration("f1", noise=0.1)}, priors)
    record = bd.simulate(model, shaking(200, name="u"), noise=True, seed=0)
    fit = bd.infer(model, record, bd.EKF())
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        shown = [repr(fit), fit._repr_html_(), repr(bd.compare([fit, fit]))]
        assert np.isfinite(fit.plot_history().axes[1].lines[0].get_ydata()).all()
        assert (fit.plot_parameters().axes[1].get_xscale() == "log") == (sigma > 1)
    assert list(fit.parameters) == ["mean", "sd", "lower", "upper"]
    assert fit.median["c"] == pytest.approx(1e-3)
    assert ["median" in text for text in shown] == [sigma > 1] * 3
    if sigma < 10:
        assert fit.parameters.loc["c", "mean"] == pytest.approx(
            stats.lognorm.mean(sigma, scale=1e-3)
        )

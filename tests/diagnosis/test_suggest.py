"""What to add to a model."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.estimation.probes import Probes
from bayesdyn.estimation.regression import Regression
from bayesdyn.workflows.suggestions import suggest as suggesting
from inference import faults, suggestions

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
TRUTH = {"k": 40.0, "c": 0.5}
MODEL, EDGE = oscillator(PRIORS, noise=None), ("ground", "f1")


def with_elements(*elements, base=None, **options):
    graph = nx.Graph()
    graph.add_node("f1", mass=1.0)
    graph.add_edge(*EDGE, element=[base or bd.Spring("k"), bd.Damper("c"), *elements])
    return oscillator(TRUTH, noise=0.05, **options).replace(graph=graph)


def record_of(model, samples=1000):
    return bd.simulate(model, shaking(samples, name="u"), noise=True, seed=1)


@pytest.mark.parametrize("base", [None, bd.BoucWen("k", 1.0, 0.5, alpha=0.5)], ids=bool)
def test_a_probes_effect_is_the_derivative_by_that_laws_coefficient(base):
    model = with_elements(base=base)
    record = record_of(model)
    fit = Regression(bd.infer(model, record, initial="rest").problem, np.empty(0))
    probes = Probes(fit)
    d = probes.observe({"d": bd.Displacement("f1")})[:, 0]
    runs = [
        bd.simulate(with_elements(bd.CubicSpring(k), base=base), record).a for k in (1e-3, -1e-3)
    ]
    expected = (runs[0] - runs[1]).values / 2e-3 / 0.05
    np.testing.assert_allclose(
        probes.effect(d**3, {"f1": -1.0})[:, 0], expected, atol=0.02 * np.abs(expected).max()
    )


@pytest.mark.parametrize(("strained", "steps"), [("cubic", 1), ("k", 0)])
def test_improve_minds_only_the_earlier_parameters_priors(strained, steps, monkeypatch):
    record = record_of(with_elements(bd.CubicSpring(5.0)))
    priors = PRIORS | {"cubic": bd.LogNormal(5.0, 0.3)}
    priors[strained] = bd.LogNormal(5 * priors[strained].median, 0.3)
    model, graph = MODEL, bd.shear_frame(1, 1.0, "k", "c")
    graph.add_edge(*EDGE, element=bd.CubicSpring("cubic"))
    changed = model.replace(graph=graph, parameters=priors)
    row = suggesting.Suggestion("CubicSpring", EDGE, 0.0, changed, {})
    monkeypatch.setattr(suggesting, "_suggestions", lambda *given, **options: [row])
    before, after = (bd.infer(own, record) for own in (model, changed))
    assert "prior_conflict" in codes(after)
    assert 3 < after.log_evidence - before.log_evidence < record.sizes["time"]
    assert bd.improve(model, record, 1).extras["improvements"].sizes["step"] == steps


@pytest.mark.parametrize("law", ["CubicSpring", "Bilinear"])
def test_a_hidden_law_is_found_on_its_storey(law):
    model, record, edge = suggestions.case(law, 0)
    table = bd.suggest(bd.infer(model, record))
    assert (table["change"][0], table["where"][0]) == (law, edge)
    assert table["gain"].is_monotonic_decreasing and {"change", "where", "gain", "model"} <= set(
        table
    )


@pytest.mark.parametrize(
    ("real", "change", "where", "value"),
    [
        (with_elements(bd.Polynomial(d2v=3.0)), "Polynomial", EDGE, 3.0),
        (with_elements(bd.Friction(0.3, 0.1)), "Friction", EDGE, 0.3),
        (
            with_elements(sensors={"a": bd.Acceleration("f1", noise=0.05, gain=1.2)}),
            "gain",
            "a",
            1.2,
        ),
        (
            with_elements(sensors={"a": bd.Acceleration("f1", noise=0.05, bias=0.1)}),
            "bias",
            "a",
            0.1,
        ),
        (
            with_elements(sensors={"a": bd.Acceleration("f1", noise=0.05, delay=0.03)}),
            "delay",
            "a",
            0.03,
        ),
    ],
    ids=["polynomial", "friction", "gain", "bias", "delay"],
)
def test_the_gain_is_that_of_fitting_the_new_model(real, change, where, value):
    record = record_of(real)
    first = bd.infer(MODEL, record, initial="rest")
    best = bd.suggest(first).iloc[0]
    assert (best["change"], best["where"]) == (change, where)
    assert next(iter(best["estimates"].values())) == pytest.approx(value, rel=0.1)
    better = bd.infer(best["model"], record, initial="rest")
    assert better.log_evidence - first.log_evidence == pytest.approx(best["gain"], abs=3)
    assert "residuals_not_white" not in codes(better)


def test_a_right_model_gets_no_suggestion_but_for_its_noise():
    assert bd.suggest(bd.infer(MODEL, record_of(with_elements()), bd.UKF())).empty
    noise = bd.Autoregressive(sd=0.2, pacf=[0.9])
    table = bd.suggest(bd.infer(MODEL, record_of(oscillator(TRUTH, noise=noise))))
    assert (list(table["change"]), list(table["where"])) == (["Autoregressive"], ["a"])


def test_noise_on_the_input_is_suggested():
    sensors = {"a": bd.Displacement("f1")}
    real = oscillator(
        TRUTH, load=bd.Force("f1", noise=0.2), sensors={"a": bd.Displacement("f1", noise=1e-3)}
    )
    table = bd.suggest(bd.infer(oscillator(PRIORS, sensors=sensors), record_of(real, 2000)))
    assert table["change"][0] in (
        "input noise",
        "disturbance",
    )  # which a displacement cannot tell apart


def test_a_law_is_found_from_a_stroke_and_a_load_cell():
    def rig(laws, parameters, noise=None):
        graph = nx.Graph()
        graph.add_edge("ground", "ram", name="specimen", element=laws)
        return bd.Model(
            graph,
            {"u": bd.Motion("ram")},
            {"f": bd.ElementForce("specimen", noise=noise)},
            parameters,
        )

    record = record_of(rig([bd.Bilinear(40.0, 50.0, 0.3)], {}, 0.5))
    table = bd.suggest(bd.infer(rig([bd.Spring("k")], {"k": PRIORS["k"]}), record))
    assert table["change"][0] == "Bilinear"


@pytest.mark.parametrize(
    ("cause", "change"),
    [("sensor_reversed", "reversal"), ("sensors_swapped", "swap"), ("missing_mode", "mode")],
)
def test_improve_mends_the_wiring_and_adds_a_mode(cause, change, tmp_path):
    model, record, *_ = faults.faulty(cause, 1)
    fit = bd.improve(model, record)
    assert list(fit.extras["improvements"]["change"].values) == [change]
    assert "residuals_not_white" not in codes(fit)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").extras["improvements"].equals(fit.extras["improvements"])


def test_a_softening_spring_is_stable_at_the_new_priors_medians():
    real = with_elements(bd.CubicSpring(-3.0))
    model = oscillator(PRIORS | {"c": bd.LogNormal(0.05, 1.0)}, noise=None)
    record = record_of(real)
    fit = bd.improve(model, record, 1)
    assert fit.median["storey1.CubicSpring.k"] == pytest.approx(-3.0, abs=0.2)
    assert np.isfinite(bd.simulate(fit.model, record).a).all()


def test_improve_takes_steps_while_they_help(tmp_path):
    sensors = {"a": bd.Acceleration("f1", noise=0.05, bias=0.1)}
    record = record_of(with_elements(bd.CubicSpring(30.0), sensors=sensors))
    fit = bd.improve(MODEL, record)
    assert list(fit.extras["improvements"]["change"].values) == ["CubicSpring", "bias"]
    assert sds_off(fit, TRUTH).max() < 3 and not fit.checks
    fit.report(tmp_path / "fit.html")
    assert "CubicSpring at ground, f1" in (tmp_path / "fit.html").read_text()
    untouched = bd.improve(fit.model, record)
    untouched.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").extras["improvements"].sizes["step"] == 0


def test_the_command_lists_suggestions_and_writes_the_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bd.write_model(MODEL, "model.toml")
    record_of(with_elements(bd.CubicSpring(30.0))).to_dataframe().to_csv("test.csv")
    assert main(["suggest", "model.toml", "test.csv", "--out", "best.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["suggestions"][0]["change"] == "CubicSpring"
    assert (
        main(
            [
                "fit",
                "best.toml",
                "test.csv",
                "--band",
                "0.3:8",
                "--out",
                "out",
                "--no-report",
                "--strict",
            ]
        )
        == 0
    )
    assert main(["suggest", "out/laplace.nc"]) == 0 and "No change helps" in capsys.readouterr().out
    assert main(["suggest", "model.toml", "test.csv", "--steps", "3", "--out", "better.toml"]) == 0
    assert "Taken" in capsys.readouterr().out and "CubicSpring" in Path("better.toml").read_text()
    assert main(["suggest", "model.toml", "test.csv", "--out", "model.toml"]) == 1


def test_what_cannot_be_screened_is_refused():
    record = record_of(with_elements(), 200)
    with pytest.raises(bd.MethodError, match="constant parameters"):
        bd.suggest(bd.infer(MODEL, record, bd.UKF(drift={"k": 0.01})))
    with pytest.raises(bd.MethodError, match=r"result of bd\.infer"):
        bd.suggest(MODEL)

"""Noise models, Varying and widening in model files and at the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import oscillator, shaking
from scipy import signal

import bayesdyn as bd
from bayesdyn.cli import main

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
VARYING = bd.Varying(PRIORS["k"], on="temperature", spread=bd.LogNormal(0.02, 1.0))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line, code=0):
        assert main(line.split()) == code
        out, run.err = capsys.readouterr()
        return json.loads(out) if "--json" in line else out

    monkeypatch.chdir(tmp_path)
    return run


def write(name, samples, k=40.0, pole=0.0, seed=0):
    record = bd.simulate(oscillator({"k": k, "c": 0.5}), shaking(samples, seed=seed, name="u"))
    white = np.random.default_rng([seed, 1]).standard_normal(samples)
    record.assign(a=record.a + signal.lfilter([0.1], [1, -pole], white)).to_dataframe().to_csv(name)


@pytest.mark.parametrize(
    "model",
    [
        oscillator(PRIORS, noise=bd.Autoregressive()),
        oscillator(PRIORS, noise=bd.Autoregressive(sd=0.1, pacf=[0.5, -0.2])),
        oscillator(PRIORS, noise=bd.StudentT(4), load=bd.Force("f1", noise=0.1)),
        oscillator(PRIORS | {"k": VARYING}),
        oscillator(PRIORS | {"k": bd.Varying(PRIORS["k"], on=("a", "b"))}),
    ],
)
def test_a_model_file_holds_the_declaration(model, tmp_path):
    bd.write_model(model, tmp_path / "model.toml")
    again = bd.read_model(tmp_path / "model.toml")
    assert (again.sensors, again.inputs) == (model.sensors, model.inputs)
    assert again.parameters == model.parameters


def test_fit_widens_and_repeatability_shows_that_it_must(run):
    bd.write_model(oscillator(PRIORS, noise=None), "model.toml")
    write("test.csv", 4000, pole=0.9)
    for flag, least, most in (("auto", 2, 10), ("false", 1, 1)):
        fit = run(f"fit model.toml test.csv --robust {flag} --json")["fits"]["laplace"]
        assert least <= fit["widening"]["k"] <= most
    held = run("repeatability model.toml test.csv --parts 6 --out parts.png --json")
    assert held["pooled"] > 0.8 and Path("parts.png").read_bytes().startswith(b"\x89PNG")
    assert "too narrow" in run("repeatability model.toml test.csv --robust false --strict", 3)


def test_covariates_reach_a_varying_prior(run):
    bd.write_model(oscillator(PRIORS | {"k": VARYING}, noise=0.1), "model.toml")
    for day in range(5):
        write(f"{day}.csv", 300, 40 * np.exp(-0.02 * day), seed=day)
    files = "model.toml 0.csv 1.csv 2.csv 3.csv 4.csv"
    run(f"fit {files}", 1)
    assert "--covariate temperature=" in run.err
    found = run(f"fit {files} --covariate temperature=0,5,10,15,20 --out out --json")
    slope = found["fits"]["laplace"]["parameters"]["k.temperature"]
    assert slope["lower"] < -0.004 < slope["upper"] < 0
    assert "Hz" in run("modes out/laplace.nc")
    run("check model.toml 0.csv")
    run("simulate model.toml 0.csv --out again.csv")

"""The command line, run in this process on files in a scratch folder."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.cli.methods import method_class, parse_method
from bayesdyn.estimation.method import Method
from bayesdyn.io.public import method_names

ROOT = Path(__file__).parents[2]
MODEL = oscillator({"k": bd.LogNormal(8, 0.2), "c": bd.LogNormal(0.25, 0.4)})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Work in a folder with model.toml, push.csv (the input) and test.csv (with the readings)."""

    def run(line, code=0):
        assert main(line.split()) == code
        out, run.err = capsys.readouterr()
        return json.loads(out) if "--json" in line else out

    monkeypatch.chdir(tmp_path)
    bd.write_model(MODEL, "model.toml")
    shaking(400, name="u").to_dataframe().to_csv("push.csv")
    run("simulate model.toml push.csv --set k=9 --set c=0.3 --noise --seed 1 --out test.csv")
    return run


def means(result, label="laplace"):
    return [row["mean"] for row in result["fits"][label]["parameters"].values()]


def test_simulate_writes_what_the_library_gives(run):
    expected = bd.simulate(MODEL, shaking(400, name="u"), {"k": 9, "c": 0.3}, True, 1)
    assert Path("test.csv").read_text().startswith("time (s),u,a\n")
    np.testing.assert_allclose(bd.read("test.csv").a, expected.a, rtol=0, atol=1e-12)
    run("simulate model.toml push.csv --out clean.nc")
    printed = run("simulate model.toml push.csv --json")["record"]
    np.testing.assert_array_equal(bd.read("clean.nc").a, printed["a"])
    assert len(run("simulate model.toml push.csv --rows 5:15").splitlines()) == 11


def test_fit_by_two_methods_writes_fits_tables_and_a_report(run):
    result = run("fit model.toml test.csv --method ukf:passes=2 --method laplace --out out --json")
    expected = bd.infer(MODEL, bd.read("test.csv"), bd.UKF(passes=2))
    assert means(result, "ukf") == pytest.approx(list(expected.parameters["mean"]), rel=1e-12)
    assert "Fitting by ukf" in run.err
    assert max(result["disagreement"].values()) < 0.5
    assert sorted(map(Path, result["files"])) == sorted(Path("out").iterdir())
    assert bd.load("out/ukf.nc").parameters.equals(expected.parameters)
    assert list(pd.read_csv("out/parameters.csv")["mean"][2:]) == pytest.approx(means(result))
    states = bd.read("out/ukf-states.csv")
    np.testing.assert_allclose(states["f1.velocity sd"], expected.states.sd["f1.velocity"])
    assert "Laplace, beside UKF" in Path("out/report.html").read_text("utf-8")
    assert run("modes out/ukf.nc --json")["frequency"] == pytest.approx([1.5 / np.pi], rel=1e-2)
    run("report out/ukf.nc out/laplace.nc")
    assert "UKF, beside Laplace" in Path("out/ukf.html").read_text("utf-8")


def test_reading_flags_rebuild_the_same_record(run):
    record, plain = bd.read("test.csv"), means(run("fit model.toml test.csv --json"))
    pd.DataFrame({"ch": record.u / 2}).to_csv("u.csv", index=False)
    pd.DataFrame({"ch": record.a / 9.80665}).to_csv("a.csv", index=False)
    flags = "--merge --rate 50 --rename ch=u --rename ch=a --scale u=2 --units a=g:m/s^2"
    assert means(run(f"fit model.toml u.csv a.csv {flags} --json")) == pytest.approx(plain)
    by_rows = run("fit model.toml test.csv --rows :201 --score 201: --initial unknown --json")
    by_time = run("fit model.toml test.csv --window :4 --initial unknown --json")
    assert means(by_rows) == means(by_time) != plain
    assert by_rows["fits"]["laplace"]["initial"] == "unknown"
    assert by_rows["fits"]["laplace"]["scores"]["201:400"]["a"] == pytest.approx(0.02, rel=0.5)


def test_modes_of_a_reduced_model(run):
    building = ROOT / "models/liu-building.toml"
    Path("building.toml").write_bytes(building.read_bytes())
    lowest = bd.modes(bd.read_model(building)).frequency[:3]
    assert run("modes building.toml --reduce 3 --json")["frequency"] == pytest.approx(lowest)
    assert "f8" in run("modes building.toml --shapes")


def test_every_option_of_read_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    shown = capsys.readouterr().out
    for name in list(inspect.signature(bd.read).parameters)[1:]:
        assert f"--{name.replace('_', '-')} " in shown


def test_check_finds_what_the_test_cannot_determine(run):
    assert run("check model.toml test.csv --strict --json")["weak"] == []
    graph = bd.shear_frame(1, 1.0, "k", 0.3)
    graph.add_edge("ground", "f1", element=bd.Spring("twin"))
    priors = {"k": bd.LogNormal(4.5, 0.2), "twin": bd.LogNormal(4.5, 0.2)}
    bd.write_model(bd.Model(graph, MODEL.inputs, MODEL.sensors, priors), "tied.toml")
    assert run("check tied.toml test.csv --strict --json", 3)["weak"] == ["k", "twin"]
    bd.read("test.csv").clip(-1, 1).to_dataframe().to_csv("clipped.csv")
    found = run("check model.toml clipped.csv --no-time --dt 2 --json")["checks"]
    assert {"clipped", "time_scale"} <= {finding["code"] for finding in found}
    assert "valid model" in run("check model.toml")


def test_a_formula_stays_text_in_every_table_and_still_names_its_channel(run):
    graph, sensors = bd.shear_frame(1, 1.0, "@k", 0.3), {"=1+1": bd.Acceleration("f1", noise=0.02)}
    bd.write_model(bd.Model(graph, MODEL.inputs, sensors, {"@k": bd.LogNormal(9, 0.1)}), "m.toml")
    run("simulate m.toml push.csv --noise --seed 0 --out data.csv")
    run("fit m.toml data.csv --out out --no-report")
    assert Path("out/laplace-response.csv").read_text().startswith("time (s),'=1+1,'=1+1 sd\n")
    assert "laplace,'@k," in Path("out/parameters.csv").read_text()


def test_one_method_failing_loses_no_other(run):
    result = run("fit model.toml test.csv --method kf --method ekf --json --quiet", 1)
    assert list(result["fits"]) == ["ekf"]
    assert "--method ukf" in result["errors"][0]
    assert run.err.startswith("bayesdyn: kf: KF cannot")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.toml test.csv", "absent.toml: Cannot read"),
        ("fit test.csv model.toml", "test.csv: This is not valid TOML"),
        ("fit model.toml absent.csv", "absent.csv: There is no such file"),
        ("fit model.toml push.csv", "Sensor 'a' is missing"),
        ("fit model.toml test.csv --no-time", "needs --dt <seconds>"),
        ("fit model.toml test.csv --method nutz", "Did you mean 'nuts'"),
        ("fit model.toml test.csv --method ukf:pases=2", "Did you mean 'passes'"),
        ("fit model.toml test.csv --method ukf:smooth=no", "true or false"),
        ("fit model.toml test.csv --method nuts:seed=x", "whole number"),
        ("fit model.toml test.csv --method multistart", "needs method and starts"),
        ("fit model.toml test.csv --rows 10:900", "within the record's 400 rows"),
        ("fit model.toml test.csv --scale b=2", "No file has the channel 'b'"),
        ("fit model.toml test.csv --out test.csv", "Cannot make this folder"),
        ("fit model.toml test.csv test.csv --merge", "repeats the channel"),
        ("simulate model.toml", "--duration and --dt"),
        ("modes model.toml --set kk=1", "Did you mean 'k'"),
        ("report test.csv", "not a saved fit"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_1(run, line, message):
    assert run(f"{line} --quiet", 1) == ""
    assert message in run.err
    assert len(run.err.splitlines()) == 1


def test_every_exported_method_goes_by_its_lower_case_name():
    exports = [getattr(bd, name) for name in bd.__all__ if name[0].isupper()]
    methods = [kind for kind in exports if issubclass(kind, Method)]
    assert len(methods) >= 20
    assert {kind.__name__ for kind in methods} == set(method_names())
    assert [method_class(kind.__name__.lower()) for kind in methods] == methods


def test_method_options_are_data():
    parsed = parse_method("UKF:smooth=False,drift={k=0.1,'a,b'=2},points=cubature")
    assert parsed == bd.UKF(False, drift={"k": 0.1, "a,b": 2}, points="cubature")
    assert parse_method("nuts:target-accept=.9", seed=4) == bd.NUTS(seed=4, target_accept=0.9)
    nested = parse_method("multi-start:method={type='ukf',passes=2},starts=[{k=7},{k=11}]")
    assert nested == bd.MultiStart(bd.UKF(passes=2), [{"k": 7}, {"k": 11}])


def test_help_loads_no_numerical_library():
    script = "import sys, bayesdyn.cli as c; c._parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "argparse" in loaded.split()
    assert not {"numpy", "pandas", "networkx"} & set(loaded.split())


def test_the_silverbox_comes_from_its_csv_and_model_file(capsys):
    data = Path(os.environ.get("BAYESDYN_DATA", ROOT.parent / "shared/data"))
    if not (table := data / "silverbox/SNLS80mV.csv").exists():
        pytest.skip(f"{table} is absent; set BAYESDYN_DATA")
    # A part of the training record, to be quick. The manual has the whole of it.
    flags = ["--rate", "610.35", "--rows", "40650:50000", "--score", "150:40575", "--json"]
    assert main(["fit", str(ROOT / "models/silverbox.toml"), str(table), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert means(result)[:4] == pytest.approx([5.373e-6, 2.252e-4, 0.990, 3.91], rel=0.01)
    assert result["fits"]["laplace"]["scores"]["150:40575"]["V2"] < 0.5e-3

"""Modes in files and at the command line, and their use by fits in time."""

import json

import numpy as np
import pytest
import pyuff
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.estimation.modal_search import start_from_modes

NAMES = ["k1", "k2", "k3"]
SENSORS = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.02) for i in (1, 2, 3)}
TRUTH = {"k1": 1100.0, "k2": 800.0, "k3": 900.0}
AWKWARD = [
    "a 1",
    "mode",
    "frequency",
    "=1+1",
    "b sd",
    "b",
    "Δx,y",
    "12+Z",
    'q"r',
    "shape of z.",
    "#1",
]


def assert_same(one, other, rtol, names=("frequency", "damping", "frequency_sd", "damping_sd")):
    for name in names:
        np.testing.assert_allclose(getattr(other, name), getattr(one, name), rtol)
    assert list(other.shape) == list(one.shape)
    np.testing.assert_allclose(list(other.shape.values()), list(one.shape.values()), rtol)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.lists(st.sampled_from(AWKWARD), min_size=1, unique=True))
def test_each_format_reads_back(tmp_path_factory, count, names):
    rng, folder = np.random.default_rng(count), tmp_path_factory.mktemp("modes")
    shape, sds = (
        dict(zip(names, rng.uniform(low, 1, (len(names), count)), strict=True)) for low in (-1, 0)
    )
    if len(names) > 1:
        shape[names[0]][0] = np.nan
    small = rng.uniform(0.001, 0.1, (3, count))
    modes = bd.ModalData(rng.uniform(1, 99, count), shape, small[0], small[1], sds, small[2])
    for name, rtol in ("m.nc", 0), ("m.csv", 0), ("m.uff", 1e-5):
        modes.save(folder / name)
        assert_same(modes, bd.load(folder / name), rtol)
    np.testing.assert_array_equal(
        list(bd.load(folder / "m.csv").shape_sd.values()), list(sds.values())
    )


def test_a_spreadsheets_table(tmp_path):
    text = "Mode;Frequency [rad/s];Damping (%);roof;floor\r\n"
    text += "1;6,2831853;1,5;1;0,5\r\n2;12,5663706;2;-1;\r\n;;;;\r\n"
    (tmp_path / "m.csv").write_bytes(text.encode("utf-16"))
    expected = bd.ModalData([1, 2], {"roof": [1, -1], "floor": [0.5, np.nan]}, [0.015, 0.02])
    assert_same(expected, bd.load(tmp_path / "m.csv"), 1e-7, ("frequency", "damping"))
    (tmp_path / "m.csv").write_text("frequency,roof,floor\n1,1,0.5\n2,-1")
    with pytest.raises(bd.RecordError, match="cut short"):
        bd.load(tmp_path / "m.csv")


def test_another_programs_complex_modes(tmp_path):
    shape, zeros = np.array([0.5, -1.0]) * np.exp(0.7j), np.zeros(2, complex)
    mode = {"type": 55, "analysis_type": 3, "data_ch": 2, "spec_data_type": 8, "load_case": 1}
    mode |= {"mode_n": 1, "eig": 20 * np.pi * (-0.02 + 0.9998j), "node_nums": np.array([7, 12])}
    file = pyuff.UFF(str(tmp_path / "m.unv"))
    (getattr(file, "write_datasets", None) or file.write_sets)(
        mode | {"r1": zeros, "r2": zeros, "r3": shape}, "overwrite"
    )
    expected = bd.ModalData([10], {"7+Z": [0.5], "12+Z": [-1]}, [0.02])
    assert_same(expected, bd.load(tmp_path / "m.unv"), 1e-4, ("frequency", "damping"))
    (tmp_path / "m.unv").write_text((tmp_path / "m.unv").read_text()[:-30])
    with pytest.raises(bd.RecordError, match="cut short"):
        bd.load(tmp_path / "m.unv")


def shaken(model, values):
    ground = bd.record(dt=0.01, ag=np.random.default_rng(0).standard_normal(3000))
    return bd.simulate(model, ground, values, noise=True, seed=0)


def frame(median=1000):
    priors = dict.fromkeys(NAMES, bd.LogNormal(median, 0.5))
    return bd.Model(bd.shear_frame(3, 1.0, NAMES, 0.3), {"ag": bd.GroundMotion()}, SENSORS, priors)


@pytest.mark.parametrize("suffix", ["csv", "uff", "nc"])
def test_identify_then_fit_at_the_command_line(tmp_path, capsys, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    shaken(frame(), TRUTH).to_dataframe().to_csv("test.csv")
    bd.write_model(frame(), "frame.toml")
    figure = ["--plot", "modes.png"] * (suffix == "nc")
    assert (
        main(
            ["identify", "test.csv", "--input", "ag", "--out", f"modes.{suffix}", "--json", *figure]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(found["frequency"], bd.modes(frame(), TRUTH).frequency, rtol=1e-3)
    assert (
        main(["fit", "frame.toml", f"modes.{suffix}", "--out", "out", "--no-report", "--json"]) == 0
    )
    fit = json.loads(capsys.readouterr().out)["fits"]["laplace"]
    assert {name: fit["median"][name] for name in NAMES} == pytest.approx(TRUTH, rel=0.01)
    assert (tmp_path / "out" / "laplace-modes.csv").exists()


def test_the_records_modes_start_the_search():
    problem = bd.infer(frame(400), shaken(frame(), TRUTH), bd.Laplace(1)).problem
    start = np.r_[start_from_modes(problem)]
    np.testing.assert_allclose(problem.unknowns.values(start), list(TRUTH.values()), rtol=0.01)


def test_a_mode_that_the_model_lacks_is_named():
    graph = bd.shear_frame(3, 1.0, list(TRUTH.values()), 0.3)
    graph.add_node("plant", mass=0.05)
    graph.add_edge(
        "f1", "plant", element=[bd.Spring(0.05 * (2 * np.pi * 12) ** 2), bd.Damper(0.05)]
    )
    true = bd.Model(graph, {"ag": bd.GroundMotion()}, SENSORS)
    terms = {
        name: np.diag(np.eye(3)[i] + (i > 0) * np.eye(3)[i - 1]) for i, name in enumerate(NAMES)
    }
    for i in (1, 2):
        terms[NAMES[i]][i, i - 1] = terms[NAMES[i]][i - 1, i] = -1
    sensors = {name: bd.Acceleration(i) for i, name in enumerate(SENSORS)}
    model = bd.Model.from_matrices(
        np.eye(3), 0.3 * sum(terms.values()), terms, true.inputs, sensors, frame().parameters
    )
    said = [f.message for f in bd.infer(model, shaken(true, {})).checks if f.code == "missing_mode"]
    assert (
        f"The record has a mode at {bd.modes(true).frequency[-1]:.3g} Hz that the model lacks"
        in said[0]
    )

import json
from dataclasses import astuple

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.codegen import expressions, laws, native
from bayesdyn.codegen.derivatives import pullback
from bayesdyn.codegen.llvm import print_function
from bayesdyn.codegen.native import Native, kept
from bayesdyn.kernels import jit
from bayesdyn.kernels.simulation import simulate


def on_lanes(function, values):
    x, out = values.reshape(1, -1).copy(), np.empty((1, len(function.outputs), len(values)))
    handle = function.handle(len(values))
    simulate(handle, handle, np.zeros((1, 1)), 1.0, np.ones(1), np.empty((0, 0, 0)), x, x, out)
    return out[0]


@pytest.mark.parametrize("copies", [1, 40], ids=["inline", "called"])
def test_vector_exp_and_log_match_numpy(copies):
    (x,) = expressions.variables("x", 1)
    function = Native([expressions.apply(op, x) for _ in range(copies) for op in ("exp", "log")])
    edges = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 800.0, -800.0]
    values = np.r_[np.linspace(-700, 700, 800), np.geomspace(1e-300, 1e300, 800), edges]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            on_lanes(function, values)[:2], [np.exp(values), np.log(values)], 2e-15
        )


def test_vector_exp_and_log_are_right_to_the_last_bits_through_their_intervals():
    (x,) = expressions.variables("x", 1)
    values = np.linspace(0.25, 2.0, 8000)
    found = on_lanes(Native([expressions.apply(op, x) for op in ("exp", "log")]), values)
    np.testing.assert_array_max_ulp(found, [np.exp(values), np.log(values)], 4)


@pytest.mark.parametrize("lanes", [8, 16, 24, 40])
def test_every_lane_is_computed_once_whether_or_not_packs_are_paired(lanes):
    (x,) = expressions.variables("x", 1)
    values = np.linspace(0.1, 2.0, lanes)
    found = on_lanes(Native([3.7 * expressions.apply("exp", x) + x]), values)
    np.testing.assert_allclose(found[0], 3.7 * np.exp(values) + values, 1e-14)


@pytest.mark.parametrize("op", [*expressions.LIBRARY, "sqrt", "abs"])
def test_each_function_and_its_derivative(op):
    (x,) = expressions.variables("x", 1)
    y, values = expressions.apply(op, x), np.linspace(0.1, 0.8, 8)
    function = Native([y, *pullback([y], [1.0], [x])])
    found = on_lanes(function, values)
    np.testing.assert_allclose(found[0], [expressions.apply(op, float(v)) for v in values], 1e-14)
    differences = (on_lanes(function, values + 1e-6) - on_lanes(function, values - 1e-6))[0] / 2e-6
    np.testing.assert_allclose(found[1], differences, 1e-7)


def test_values_stay_out_of_the_code():
    (x,) = expressions.variables("x", 1)
    assert print_function([3.7 * x], [], 1)[0] == print_function([12.1 * x], [], 1)[0]


def test_the_disk_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESDYN_CACHE", str(tmp_path))
    text = print_function([expressions.variables("x", 1)[0] ** 7], [], 1)[0]
    code = kept("seventh.o", lambda: native._object_code(text, "seventh"))
    (stored,) = tmp_path.rglob("*.o")
    assert kept("seventh.o", lambda: b"not even code") == code
    stored.write_bytes(stored.read_bytes()[:-9])
    assert kept("seventh.o", lambda: native._object_code(text, "seventh")) == code


def test_a_law_from_the_cache_is_the_law_as_traced(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESDYN_CACHE", str(tmp_path))
    element = bd.BaberNoori("k", 2.0, 1.0, slip=0.1)
    traced, _, again = laws._trace(element), *(laws._kept_trace(element) for _ in range(2))
    assert len(list(tmp_path.rglob("*.law"))) == 1
    assert json.dumps(astuple(again)) == json.dumps(astuple(traced))


@pytest.mark.parametrize(
    ("statement", "imported"),
    [
        ("from bayesdyn.kernels.dense import copy", "dense.py"),
        ("from bayesdyn.kernels import dense", "dense.py"),
        ("from bayesdyn.kernels.gaussian import dual, moments  # a remark", "gaussian/moments.py"),
        ("from bayesdyn.kernels.gaussian import (\n    dual,\n    moments,\n)", "gaussian/dual.py"),
    ],
)
def test_a_kernel_is_recompiled_when_an_import_changes(tmp_path, monkeypatch, statement, imported):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    monkeypatch.setattr(jit, "_fingerprint", jit._fingerprint.__wrapped__)
    (tmp_path / "gaussian").mkdir()
    for name in ("dense.py", "gaussian/dual.py", "gaussian/moments.py"):
        (tmp_path / name).touch()
    (tmp_path / "user.py").write_text(statement)
    before = jit._fingerprint("user")
    (tmp_path / imported).write_text("CHANGED = True")
    assert jit._fingerprint("user") != before


def test_nan_in_a_branch_not_taken_stays_out_of_the_gradient():
    (x,) = expressions.variables("x", 1)
    shared = x * x - 1.0
    root = expressions.apply("sqrt", shared)
    y = expressions.select(expressions.apply("lt", shared, 0.0), 0.0, root * root * x) + shared
    values = np.linspace(0.1, 2.0, 8)
    wanted = np.where(values < 1, 0.0, 3 * values**2 - 1) + 2 * values
    np.testing.assert_allclose(on_lanes(Native(pullback([y], [1.0], [x])), values)[0], wanted)

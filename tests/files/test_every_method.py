"""Every exported method's fit saves, loads and displays, with no code of its own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn.io.public import METHOD_FOLDERS, class_names

KNOWN = {"k": 9.0, "c": 0.3}
PRIORS = {"k": bd.LogNormal(8.8, 0.05), "c": 0.3}
SENSORS = {"x": bd.Displacement("f1", noise=0.01), "a": bd.Acceleration("f1", noise=0.1)}
NEED_KNOWN = ("KF", "MVUFilter", "MVUSmoother", "UniversalSmoother")
NEED_LOAD = (*NEED_KNOWN, "EM", "DualUKF", "InputUKF", "ResidualKF")
OPTIONS = {
    "EM": {"R": np.diag([1e-4, 1e-2])},
    "NUTS": {"draws": 20, "tune": 20},
    "MultiStart": {
        "method": bd.UKF(),
        "starts": [{"k": 8.5}, {"k": 9.5}],
        "executor": ThreadPoolExecutor(1),
    },
}


def quick(name):
    kind = getattr(bd, name)
    small = {"seed": 0, "particles": 100}
    return kind(**{k: v for k, v in small.items() if hasattr(kind, k)} | OPTIONS.get(name, {}))


@pytest.mark.parametrize("name", class_names(METHOD_FOLDERS))
def test_the_fit_of_each_method_survives_saving(tmp_path, name):
    load = bd.Force("f1", unknown=bd.RandomWalk(5.0) if name in NEED_LOAD else None)
    model = oscillator(KNOWN if name in NEED_KNOWN else PRIORS, load=load, sensors=SENSORS)
    record = bd.simulate(model, shaking(150, name="u"), noise=True, seed=0)
    fit = bd.infer(model, record, quick(name))
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert (type(loaded.method), loaded.model) == (type(fit.method), fit.model)
    assert repr(loaded.method) == repr(fit.method)
    assert loaded._repr_html_() == fit._repr_html_()
    assert list(loaded.extras) == list(fit.extras)
    for key, data in fit.extras.items():
        xr.testing.assert_identical(loaded.extras[key], data)
    for bands in ("states", "inputs", "history"):
        xr.testing.assert_allclose(getattr(loaded, bands).sd, getattr(fit, bands).sd, 1e-9, 1e-12)
        xr.testing.assert_allclose(
            getattr(loaded, bands).mean, getattr(fit, bands).mean, 1e-9, 1e-12
        )


def test_a_simulators_fit_keeps_all_but_its_function(tmp_path):
    def decay(parameters, record):
        return {"y": np.exp(-parameters["rate"] * record["time"].values)}

    simulator = bd.Simulator(decay, ["y"], {"rate": bd.LogNormal(1, 0.5)}, workers=1)
    time = np.linspace(0, 3, 80)
    readings = np.exp(-1.2 * time) + 0.01 * np.random.default_rng(0).standard_normal(80)
    fit = bd.infer(simulator, bd.record(time=time, y=readings))
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.parameters.equals(fit.parameters)
    assert (loaded.checks, repr(loaded.model)) == (fit.checks, repr(simulator))
    with pytest.raises(bd.BayesdynError, match="function 'decay'"):
        loaded.predict(bd.record(time=time))
    loaded.report(tmp_path / "report.html")
    assert "Left out of this report: response" in (tmp_path / "report.html").read_text("utf-8")

"""Files in format version 1 must open, whole, in every later release.

Never regenerate the files in version1/. If a test here fails, users' files are at stake too.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesdyn as bd

FOLDER = Path(__file__).parent / "version1"
PUSH = bd.record(dt=0.05, u=np.sin(0.15 * np.arange(60)))
LATER = {"u": [-0.28, -0.13, 0.02], "a/2": [0.1, np.nan, 0.3], "link": [0.0, 0.1, 0.1]}

STREAMS = json.loads((FOLDER / "streams" / "expected.json").read_text())


class Archived(bd.Element):
    k: float | str

    def law(self, d, v):
        return self.k * (d + d**3)


def answers(fit):
    return {
        "method": type(fit.method).__name__,
        "checks": [finding.code for finding in fit.checks],
        "means": fit.parameters["mean"].to_dict(),
        "sds": fit.parameters["sd"].to_dict(),
        "last state": {name: float(values[-1]) for name, values in fit.states.mean.items()},
    }


def expected(name):
    return json.loads((FOLDER / "expected.json").read_text())[name]


@pytest.mark.parametrize("name", ["model", "matrices"])
def test_a_model_file(name):
    frequency = bd.modes(bd.read_model(FOLDER / f"{name}.toml")).frequency
    assert frequency == pytest.approx(expected("frequency")[name], rel=1e-9)


@pytest.mark.parametrize("name", ["filter", "sampler", "stream"])
def test_a_saved_fit_or_stream(name):
    loaded, wanted = bd.load(FOLDER / f"{name}.nc"), expected(name)
    if name == "stream":
        loaded.update(LATER)
        loaded = loaded.fit()
        del wanted["checks"]  # these are made afresh, and later releases may look for more
    else:
        assert np.isfinite(loaded.predict(PUSH).sd.to_dataarray()).all()
    assert loaded.stats["posterior_from"] == {"sampler": "sampler"}.get(name, "filter")
    found = answers(loaded)
    for key, value in wanted.items():
        assert found[key] == (pytest.approx(value, rel=1e-6) if isinstance(value, dict) else value)


@pytest.mark.parametrize("name", STREAMS["fits"])
def test_the_checkpoint_of_each_streaming_family(name):
    stream, wanted = bd.load(FOLDER / "streams" / f"{name}.nc"), STREAMS["fits"][name]
    stream.update(STREAMS["later"])
    fit = stream.fit()
    # A change in rounding can alter a resampling, so particles need only agree within their doubt.
    sds = 1.0 if "particles" in fit.extras else 1e-4
    assert (type(fit.method).__name__, stream.samples) == (name, 70)
    for key, (mean, sd) in latest(fit).items():
        assert (mean, sd) == pytest.approx(wanted[key], abs=sds * wanted[key][1])
    assert latest(fit).keys() == wanted.keys()


def latest(fit):
    mean, sd = (data.isel(time=-1) for data in (fit.states.mean, fit.states.sd))
    states = {name: [float(mean[name]), float(sd[name])] for name in mean}
    return states | {name: [row["mean"], row["sd"]] for name, row in fit.parameters.iterrows()}


def test_a_reduced_model_with_a_users_sensor():
    model = bd.read_model(FOLDER / "reduced.toml")
    assert dict(model.layout.basis.found_at) == {"k": 8.0, "height": 3.0}
    assert float(bd.simulate(model, PUSH)["tilt"][-1]) == pytest.approx(expected("tilt"), rel=1e-9)

"""Files in format version 2 must open, whole, in every later release.

Never regenerate the files in version2/. If a test here fails, users' files are at stake too.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesdyn as bd

FOLDER = Path(__file__).parent / "version2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_a_saved_fit_or_stream(name):
    fit, wanted = bd.load(FOLDER / f"{name}.nc"), EXPECTED["fits"][name]
    if name == "stream":
        fit.update(EXPECTED["later"])
        fit = fit.fit()
    else:
        assert sorted(finding.code for finding in fit.checks) == sorted(wanted["checks"])
    assert fit.parameters["mean"].to_dict() == pytest.approx(wanted["means"], rel=1e-6)
    assert fit.parameters["sd"].to_dict() == pytest.approx(wanted["sds"], rel=1e-4)
    assert fit.widening.to_dict() == pytest.approx(wanted["widening"], rel=1e-4)
    push = bd.record(dt=0.05, u=np.sin(0.15 * np.arange(60))).assign_attrs(t=1)
    assert np.isfinite(fit.predict(push, noise=True).sd["a"]).all()


def test_a_model_file_with_a_varying_prior_and_heavy_tails():
    model = bd.read_model(FOLDER / "varying.toml")
    assert model.parameters["k"] == bd.Varying(bd.LogNormal(35, 0.3), on="t")
    assert model.sensors["a"].noise == bd.StudentT(4, scale=0.05)

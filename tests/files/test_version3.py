"""Format version 3, which compresses time histories. Its files must open in every later release.

Never regenerate the files in version3/. If a test here fails, users' files are at stake too.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.demo import frame_workload
from bayesdyn.io import compression

FOLDER = Path(__file__).parent / "version3"


def test_a_saved_fit_with_rounded_roots():
    fit, wanted = bd.load(FOLDER / "filter.nc"), json.loads((FOLDER / "expected.json").read_text())
    assert fit.parameters["mean"].to_dict() == pytest.approx(wanted["means"], rel=1e-12)
    for name in ("mean", "sd"):
        found = getattr(fit.states, name).to_dataarray().values[:, 50::100]
        np.testing.assert_allclose(found, wanted[f"states_{name}"], rtol=1e-6)


def test_a_recursive_fit_and_its_checkpoint():
    wanted = json.loads((FOLDER / "expected.json").read_text())
    stream = bd.load(FOLDER / "recursive_stream.nc")
    for fit in (bd.load(FOLDER / "recursive_fit.nc"), stream.fit()):
        assert fit.parameters["mean"].to_dict() == pytest.approx(wanted["recursive"], rel=1e-3)
        assert fit.changes()["time"][0] == pytest.approx(wanted["change_time"])
    stream.update({"a1": np.full(200, np.nan)})
    assert stream.samples == 3200


def test_modes_and_a_fit_to_them():
    wanted = json.loads((FOLDER / "expected.json").read_text())
    assert bd.load(FOLDER / "modes.nc").frequency.tolist() == wanted["frequency"]
    fit = bd.load(FOLDER / "modal_fit.nc")
    assert fit.median.to_dict() == pytest.approx(wanted["updated"], rel=1e-9)
    assert fit.pairing["measured"].tolist() == wanted["frequency"]


def test_a_long_filter_is_saved_in_a_fifth_of_its_size(tmp_path):
    fit = bd.infer(*frame_workload(9000), bd.UKF())
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert 5 * (tmp_path / "fit.nc").stat().st_size < fit.path.roots[0].nbytes
    assert loaded.parameters.equals(fit.parameters)
    xr.testing.assert_identical(loaded.history.sd, fit.history.sd)
    xr.testing.assert_identical(loaded.innovations, fit.innovations)
    for ours, theirs in [
        (loaded.states, fit.states),
        (loaded.sense(fit.model.sensors), fit.sense(fit.model.sensors)),
    ]:
        xr.testing.assert_allclose(ours.sd, theirs.sd, rtol=1e-5, atol=0)
        assert (abs(ours.mean - theirs.mean) <= 1e-5 * theirs.sd).to_dataarray().all()


@pytest.mark.parametrize("dtype", ["float64", "int64", "uint64"])
def test_compression_keeps_every_bit(dtype, monkeypatch):
    monkeypatch.setattr(compression, "_BLOCK", 1000)
    words = np.random.default_rng(0).integers(-(2**63), 2**63, (300, 2, 4))
    words[:, 0] = np.arange(300)[:, None] ** np.arange(4)
    array = words.view(dtype)
    back = compression.decompress(compression.compress(array), dtype, array.shape)
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())

"""Selection, units, window, decimation and limits."""

import sys
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest

from bayesdyn.errors import RecordError
from bayesdyn.io.formats import guards
from bayesdyn.io.reading import read

TABLE = "t,Acc (g),x (mm),raw\n0,1,2,3\n0.1,2,4,6\n0.2,3,6,9\n0.3,4,8,12\n"


@pytest.fixture
def signals(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "signals.npz", **arrays)
        return tmp_path / "signals.npz"

    return save


def test_channels_are_chosen_then_renamed_then_converted(saved):
    record = read(saved(TABLE), channels=["x", "acc"], rename={"ACC": "ag"}, units={"ag": "m/s^2"})
    assert list(record) == ["x", "ag"]
    assert (record["ag"][0], record["ag"].units) == (9.80665, "m/s^2")
    assert (record["x"][0], record["x"].units) == (2, "mm")


@pytest.mark.parametrize(
    ("stated", "size"),
    [("G", 9.80665), ("cm/sec/sec", 0.01), ("gal", 0.01), ("in/s²", 0.0254), ("m s-2", 1),
     ("kip", 4448.2216152605), ("mN", 1e-3), ("MN", 1e6), ("µm", 1e-6), ("Volts", 1),
     ("tf", 9806.65), ("daN", 10), ("ksi", 6894757.293168), ("kN-m", 1e3), ("kNm", 1e3),
     ("N·mm", 1e-3), ("kip-in", 112.98482902762), ("mm/mm", 1)],
)  # fmt: skip
def test_conversion_to_si(saved, stated, size):
    record = read(saved(f"t,a [{stated}]\n0,1\n"), units="SI")
    assert float(record["a"][0]) == pytest.approx(size, rel=1e-12)


def test_a_unit_can_be_supplied(saved):
    assert read(saved(TABLE), units={"raw": ("kN", "N")})["raw"][0] == 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "SI"}, "states no unit for 'raw'"),
        ({"units": {"x": "N"}}, "different things"),
        ({"units": {"raw": ("Nm", "m")}}, "'Nm' is unknown"),
        ({"channels": ["acx"]}, "Did you mean 'Acc'"),
        ({"rename": {"x": "raw"}}, "'raw' is taken"),
        ({"rename": {"x": "time"}}, "'time' is taken"),
        ({"window": (5, 6)}, "runs from 0 s to 0.3 s"),
        ({"window": 5}, "window must be"),
        ({"decimate": 2.5}, "whole number"),
        ({"decimate": 2}, "needs at least"),
        ({"dt": -1}, "positive"),
        ({"time": False}, "needs dt"),
        ({"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_a_wrong_option_is_explained(saved, options, message):
    with pytest.raises(RecordError, match=message):
        read(saved(TABLE), **options)


def test_the_window_includes_both_ends_and_keeps_the_files_times(signals):
    record = read(signals(a=np.arange(9)), dt=0.1, window=(0.1, 0.3))
    assert record["a"].values.tolist() == [1, 2, 3]
    assert record.time[0] == 0.1


@pytest.mark.parametrize("factor", [2, 5])
def test_decimation_keeps_the_pass_band_in_phase_and_removes_aliases(signals, factor):
    time, nyquist = np.arange(4000) / 1000, 500 / factor
    kept = 3 + np.sin(2 * np.pi * 0.79 * nyquist * time)
    path = signals(kept=kept, alias=np.cos(2 * np.pi * 1.01 * nyquist * time))
    record = read(path, dt=1e-3, window=(1.003, 3), decimate=factor)
    np.testing.assert_allclose(record.time, time[1003:3001:factor])
    np.testing.assert_allclose(record["kept"], kept[1003:3001:factor], atol=2e-4)
    assert abs(record["alias"]).max() < 1e-4


def test_decimation_keeps_an_offset_to_the_ends_and_a_gap_local(signals):
    level = np.full(2000, 9.81)
    level[1000] = np.nan
    values = read(signals(a=level), dt=1e-3, decimate=4)["a"].values
    assert np.flatnonzero(np.isnan(values)).tolist() == [250]
    np.testing.assert_allclose(np.delete(values, 250), 9.81)


def test_decimation_bridges_a_gap_between_the_samples_that_it_keeps(signals):
    wave = np.sin(np.arange(2000) / 20)
    record = read(signals(a=np.where(np.arange(2000) == 1001, np.nan, wave)), dt=1e-3, decimate=4)
    np.testing.assert_allclose(record["a"][30:-30], wave[::4][30:-30], atol=2e-4)


def test_decimation_refuses_uneven_sampling(signals):
    time = np.delete(np.arange(1000), 400) / 100
    with pytest.raises(RecordError, match="even sampling"):
        read(signals(t=time, a=np.sin(time)), decimate=2)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(RecordError, match=r"absent\.csv: There is no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(RecordError, match="not a file"):
        read(tmp_path)


def test_a_file_past_the_size_limit_is_refused_unread(saved):
    path = saved(TABLE)
    with path.open("r+b") as file:
        file.truncate(guards.MAX_BYTES + 10**6)  # sparse
    with pytest.raises(RecordError, match="the limit is 4,000 MB"):
        read(path)
    path.unlink()


def test_a_file_past_the_free_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100))
    with pytest.raises(RecordError, match="MB of memory"):
        read(saved(TABLE))


def test_small_files_that_declare_huge_data_are_refused(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("group/a", (10**11,), "f8", chunks=(1000,))
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("a.npy", "w") as npy:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(npy, header)
    for name in ("huge.h5", "huge.npz"):
        with pytest.raises(RecordError, match="unpacked data takes 800,000 MB"):
            read(tmp_path / name, dt=1)


def test_a_record_saved_as_one_row_is_refused(saved):
    with pytest.raises(RecordError, match="transposed"):
        read(saved(",".join(["1.5"] * 20_000)), dt=1)


def test_a_missing_extra_says_what_to_install(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(RecordError, match=r"bayesdyn\[formats\]"):
        read(saved(b"TDSm" + bytes(24)))

"""`merge`, on a signal that is known at every instant, and the clocks that `read` keeps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdyn as bd

NOON = pd.Timestamp("2024-03-13 12:00")
HERTZ, PHASE = np.random.default_rng(0).uniform([0.5, 0], [15, 2 * np.pi], (200, 2)).T


def motion(time):
    return np.sin(2 * np.pi * HERTZ * np.asarray(time)[:, None] + PHASE).sum(axis=1) / 10


def logger(name, rate, start, seconds, clock=True):
    time = np.arange(round(rate * seconds)) / rate
    record = bd.record(time=time, **{name: motion(start + time)})
    origin = (NOON + pd.Timedelta(seconds=start)).isoformat()
    return record.assign_attrs({"time_origin": origin} if clock else {})


@pytest.mark.parametrize("rate", [50, 128, 200])
def test_clocks_align_other_rates_without_aliasing(rate):
    fast, slow = logger("a", rate, 0, 30), logger("b", 50, 3.217, 40)
    if rate > 50:
        fast["a"] += np.sin(2 * np.pi * 41 * fast.time)
    fast["a"].attrs["units"] = "g"
    before = fast.copy(deep=True)
    found = bd.merge([fast, slow])
    xr.testing.assert_identical(fast, before)
    np.testing.assert_allclose(np.diff(found.time), 0.02)
    assert found.time.values[[0, -1]] == pytest.approx([3.217, 29.99], abs=0.021)
    for name in "ab":
        np.testing.assert_allclose(found[name][30:-30], motion(found.time)[30:-30], atol=2e-3)
    assert (found.a.units, found.time_origin) == ("g", fast.time_origin)
    assert "record 2: merged by clock, shifted by 3.217 s" in found.history


def test_coinciding_samples_are_copied():
    first, second = logger("a", 50, 0, 10), logger("b", 50, 2, 20)
    found = bd.merge([first, second])
    np.testing.assert_array_equal(found.a, first.a[100:])
    np.testing.assert_array_equal(found.b, second.b[:400])
    np.testing.assert_array_equal(bd.merge([first, second], align="start").b, second.b[:500])


def test_the_same_times_are_joined_even_if_uneven():
    time = [0, 0.1, 0.35, 0.4]
    found = bd.merge([bd.record(time=time, a=[1, 2, 3, 4]), bd.record(time=time, b=[5, 6, 7, 8])])
    xr.testing.assert_equal(found, bd.record(time=time, a=[1, 2, 3, 4], b=[5, 6, 7, 8]))


def test_gaps_and_lost_rows_are_gaps():
    fast = logger("a", 200, 0, 20)
    fast["a"][1000:1200] = np.nan
    found = bd.merge([fast, logger("b", 50, 0.003, 19).drop_isel(time=[700, 701])])
    assert np.flatnonzero(found.a.isnull()).tolist() == list(range(250, 300))
    assert np.flatnonzero(found.b.isnull()).tolist() == [700, 701]
    np.testing.assert_allclose(found.a[330:-30], motion(found.time)[330:-30], atol=2e-3)


@pytest.mark.parametrize(("start", "gain"), [(4.3137, 1), (-11.007, -3)])
def test_correlation_finds_a_fraction_of_a_sample(start, gain):
    rng = np.random.default_rng(1)
    first, second = logger("a", 50, 0, 30, False), logger("b", 80, start, 25, False)
    second["b"] = gain * second.b + 9.8 + rng.normal(0, 0.1, 2000)
    second["stamp"], second["other"] = ("time", second.time.values), ("time", rng.normal(size=2000))
    found = bd.merge([first, second], align="correlation")
    assert float((found.time - found.stamp).median()) == pytest.approx(start, abs=4e-4)
    assert f"'b' correlates with 'a' by {'-' * (gain < 0)}0.99" in found.history


def test_correlation_refuses_what_it_cannot_tell():
    noise = np.random.default_rng(0).normal(size=(2, 1000))
    for (a, b), message in [
        (noise, "No channels correlate"),
        (np.sin(0.37 * np.arange(1000)) + 0.02 * noise, "signal repeats"),
        ((noise[0], np.ones(1000)), "too steady"),
    ]:
        with pytest.raises(bd.RecordError, match=message):
            bd.merge([bd.record(dt=0.01, a=a), bd.record(dt=0.01, b=b)], align="correlation")


def stamps(form):
    return lambda moments: moments.strftime(form)


CLOCKS = {
    "ISO": ("time", stamps("%Y-%m-%dT%H:%M:%S.%f")),
    "zoned": ("time", lambda m: (m + pd.Timedelta(hours=2)).strftime("%Y-%m-%dT%X.%f+02:00")),
    "day first": ("time", stamps("%d/%m/%Y %H:%M:%S.%f")),
    "time of day": ("time", stamps("%H:%M:%S.%f")),
    "Unix": ("time", lambda m: m.as_unit("ms").astype("int64") / 1e3),
    "Unix in ms": ("time_ms", lambda m: m.as_unit("ms").astype("int64")),
    "days": ("time (day)", lambda m: (m - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_files_are_aligned_by_any_kind_of_timestamp(tmp_path, kind):
    column, written = CLOCKS[kind]
    time = 1.5 + np.arange(400) / 50
    moments = (NOON + pd.to_timedelta(time, "s")).round("ms")
    table = pd.DataFrame({column: written(moments), "a": motion(time), "unused": 1.0})
    table.to_csv(tmp_path / "late.csv", index=False)
    records = [logger("a", 50, 0, 8), tmp_path / "late.csv"]
    found = bd.merge(records, channels="a", rename=[{}, {"a": "b"}])
    assert (list(found), found.sizes["time"]) == (["a", "b"], 325)
    np.testing.assert_allclose(found.a, found.b, atol=1e-3)


def test_a_preamble_gives_the_clock(saved):
    path = saved("StartTime: ,2025-04-11_11:49:50_250\n\nt,a\n0,1\n0.1,2\n0.2,3\n")
    assert bd.read(path).time_origin == "2025-04-11T11:49:50.250000"
    assert "time_origin" not in bd.read(path, 0.1, time=False).attrs


def test_headers_give_the_clock(public_data):
    folder = public_data / "formats"
    assert bd.read(folder / "lvm/short.lvm").time_origin == "2013-02-19T09:51:40.727189"
    (csmip,) = (folder / "csmip").iterdir()
    assert bd.read(csmip).time_origin == "2021-04-26T17:09:54+00:00"


def test_the_shake_table(public_data):
    names = ["ground", "floor1", "floor2", "floor3"]
    files = [public_data / f"shake-table/flex3_{name}.csv" for name in names]
    options = {"channels": "Acc_X", "rename": [{"Acc_X": name} for name in names]}
    found = bd.merge(files, **options)
    np.testing.assert_array_equal(found.floor1, bd.read(files[1]).Acc_X[:2709])
    with pytest.raises(bd.RecordError, match="No channels correlate"):
        bd.merge(files, **options, align="correlation")


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (logger("b", 50, 60, 10), {}, r"record 1 ends at .*12:00:09\.98.*begins at .*12:01:00"),
        (logger("b", 50, 0, 12, False), {}, "record 2 does not say when it began"),
        (logger("b", 50, 0, 10).assign_attrs(time_origin="noon"), {}, "Write it as"),
        (logger("b", 50, 1, 0.1), {}, "too few to resample"),
        (logger("a", 50, 0, 10), {}, "record 2 repeats the channel 'a'. Give rename="),
        (logger("b", 50, 0, 10), {"rename": {"a": "c"}}, "for each of the 2 records"),
        (logger("b", 50, 0, 10), {"channels": "a"}, "record 2 has none"),
        (logger("b", 50, 0, 10), {"align": "clocks"}, "Did you mean 'clock'"),
    ],
)
def test_bad_input_names_the_remedy(second, options, message):
    with pytest.raises(bd.RecordError, match=message):
        bd.merge([logger("a", 50, 0, 10), second], **options)

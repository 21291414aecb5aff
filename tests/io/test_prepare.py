"""`prepare`, against closed forms and SciPy."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bayesdyn as bd

DT = 0.01
TIME = DT * np.arange(4000)
MIDDLE = slice(1000, -1000)


def sine(hertz, order=0, time=TIME):
    """A sine, or its derivative of any order."""
    omega = 2 * np.pi * hertz
    return omega**order * np.sin(omega * time + 0.7 + order * np.pi / 2)


def of(values, units=None):
    record = bd.record(time=TIME, x=values)
    record["x"].attrs |= {"units": units} if units else {}
    return record


def error(found, expected, rows=MIDDLE):
    return np.nanmax(np.abs(np.asarray(found) - expected)[rows]) / np.abs(expected).max()


@pytest.mark.parametrize(("how", "kind"), [(True, "linear"), ("linear",) * 2, (0, "constant")])
def test_detrending_is_scipys(how, kind):
    values = np.random.default_rng(0).normal(size=len(TIME)).cumsum()
    found = bd.prepare(of(values), detrend=how).x
    np.testing.assert_allclose(found, signal.detrend(values, type=kind), atol=1e-9)


def test_a_polynomial_goes_whatever_the_steps_and_gaps():
    time = 1e4 + np.random.default_rng(0).uniform(0.1, 1, 200).cumsum()
    values = np.where(np.arange(200) % 7, (time - 1e4 - 30) ** 3, np.nan)
    found = bd.prepare(bd.record(time=time, x=values), detrend=3).x
    np.testing.assert_allclose(found, 0 * values, atol=1e-6)


@pytest.mark.parametrize("hertz", [0.5, 1, 4, 10, 20])
def test_the_filter_has_butterworths_gain_and_no_phase(hertz):
    warped, low, high = np.tan(np.pi * DT * np.array([hertz, 1, 10]))
    gain = 1 / (1 + (low / warped) ** 8) / (1 + (warped / high) ** 8)
    found = bd.prepare(of(sine(hertz) + 5 + TIME + sine(4)), band=(1, 10)).x
    rest = bd.prepare(of(sine(4)), band=(1, 10)).x
    np.testing.assert_allclose((found - rest)[MIDDLE], gain * sine(hertz)[MIDDLE], atol=1e-6)


@pytest.mark.parametrize(("band", "kept"), [((None, 8), 1), ((0, 8), 1), ((8, 50), 40)])
def test_an_end_may_be_open(band, kept):
    assert error(bd.prepare(of(sine(1) + sine(40)), band=band).x, sine(kept)) < 1e-4


@pytest.mark.parametrize("order", [-2, -1, 1, 2])
@pytest.mark.parametrize(("hertz", "limit"), [(1.3, 1e-3), (25, 1e-3), (40, 1e-2)])
def test_derivatives_and_integrals_hold_toward_nyquist(order, hertz, limit):
    options = {"differentiate" if order > 0 else "integrate": {"x": abs(order)}}
    found = bd.prepare(of(sine(hertz)), **options, band=(0.5, None) if order < 0 else None)
    assert error(found.x, sine(hertz, order)) < limit


@pytest.mark.parametrize("order", [1, 2])
def test_a_smooth_derivative_holds_to_the_ends(order):
    found = bd.prepare(of(sine(1)), differentiate={"x": order}).x
    assert error(found, sine(1, order), slice(None)) < 0.02


def test_an_offset_and_noise_leave_no_drift():
    envelope = np.exp(-(((TIME - 20) / 4) ** 2))
    slope, bend = -(TIME - 20) / 8, ((TIME - 20) / 8) ** 2 - 1 / 8
    acceleration = envelope * (sine(1, 2) + 2 * slope * sine(1, 1) + bend * sine(1))
    acceleration += 3 + np.random.default_rng(0).normal(0, 0.05, len(TIME))
    found = bd.prepare(of(acceleration), integrate={"x": 2})
    assert error(found.x, envelope * sine(1)) < 0.01
    assert error(found.x, envelope * sine(1), slice(None)) < 0.03
    assert "high-passed at 0.125 Hz" in found.history


@pytest.mark.parametrize(
    ("units", "order", "expected"),
    [
        *[("m", 1, "m/s"), ("m/s", 1, "m/s^2"), ("mm", 2, "mm/s^2"), ("g", 1, "g/s")],
        *[("m/s^2", -1, "m/s"), ("m/s²", -2, "m"), ("cm/sec/sec", -1, "cm/s"), ("N", -1, "N*s")],
        *[("N*s", 1, "N"), ("m s-2", -1, "m/s"), ("1/s", -1, "1"), (None, 1, None)],
    ],
)
def test_units_follow(units, order, expected):
    options = {"differentiate" if order > 0 else "integrate": {"x": abs(order)}}
    assert bd.prepare(of(sine(2), units), **options).x.attrs.get("units") == expected


def test_g_is_integrated_to_metres_per_second():
    found = bd.prepare(of(sine(2), "g"), integrate=True).x
    assert found.units == "m/s"
    assert error(found, 9.80665 * sine(2, -1)) < 1e-3


def test_decimation_is_that_of_read(tmp_path):
    np.savez(tmp_path / "fast.npz", t=TIME, x=sine(2) + sine(23))
    found = bd.prepare(bd.read(tmp_path / "fast.npz"), decimate=4)
    xr.testing.assert_allclose(found, bd.read(tmp_path / "fast.npz", decimate=4), atol=1e-12)
    assert error(found.x, sine(2)[::4], slice(30, -30)) < 1e-3


@pytest.mark.parametrize("lost", [False, True])
def test_gaps_stay_gaps_and_do_not_spread(lost):
    missing = np.random.default_rng(0).random(len(TIME)) < 0.05
    missing[0], missing[200:300] = False, True
    record = of(np.where(missing, np.nan, sine(2))).assign(dead=("time", np.nan * TIME))
    record = record.isel(time=~missing) if lost else record
    found = bd.prepare(record, band=(0.5, 20), differentiate=["x"], decimate=2)
    assert found.dead.isnull().all()
    assert found.sizes["time"] == (np.sum(~missing[::2]) if lost else 2000)
    whole = found.x.reindex(time=TIME[::2])
    np.testing.assert_array_equal(whole.isnull(), missing[::2])
    assert error(whole, sine(2, 1)[::2], slice(500, -500)) < 2e-3


def test_the_input_is_untouched_and_the_history_grows(tmp_path):
    record = of(sine(2), "m").assign(y=("time", sine(3))).assign_attrs(temperature=20)
    before = record.copy(deep=True)
    once = bd.prepare(record, differentiate="x")
    np.testing.assert_array_equal(once.y, record.y)
    twice = bd.prepare(once, detrend=2)
    once.y.values[:] = 0
    xr.testing.assert_identical(record, before)
    twice.to_netcdf(tmp_path / "ready.nc", engine="h5netcdf")
    again = bd.read(tmp_path / "ready.nc")
    assert again.temperature == 20
    assert again.history.splitlines() == [
        "'x' differentiated once, from m to m/s",
        "detrended by a polynomial of order 2",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (1, 60)}, "Nyquist frequency is 50 Hz"),
        ({"band": (50, None)}, "Nyquist frequency is 50 Hz"),
        ({"band": (1, 20), "decimate": 4}, "after decimation by 4 is 12.5 Hz"),
        ({"band": (20, 30)}, "no signal from 20 to 30 Hz.*strongest at 2 Hz"),
        ({"band": (5, 1)}, "low edge first"),
        ({"band": 5}, "a low and a high frequency"),
        ({"band": (np.nan, 5)}, "a low and a high frequency"),
        ({"band": ((1, 2), 5)}, "a low and a high frequency"),
        ({"detrend": "cubic"}, "polynomial's order"),
        ({"decimate": 2.5}, "whole number"),
        ({"decimate": 500}, "smaller factor"),
        ({"integrate": "xx"}, "Did you mean 'x'"),
        ({"integrate": 2}, "takes a channel's name"),
        ({"integrate": {"x": 0}}, "Give 1 to 3"),
        ({"integrate": True, "differentiate": "x"}, "both"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(bd.RecordError, match=message):
        bd.prepare(of(sine(2)), **options)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (np.r_[TIME[:99], TIME[99:] + 0.004], r"even sampling, but the step is 0\.014 s at 0\.98"),
        (np.r_[TIME[:99], TIME[99:] + 1e7], "breaks off"),
        (TIME[:5], "at least 16"),
    ],
)
def test_steps_that_cannot_be_served(time, message):
    with pytest.raises(bd.RecordError, match=message):
        bd.prepare(bd.record(time=time, x=sine(2, time=time)), differentiate=True)

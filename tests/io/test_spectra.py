"""`spectra`, against SciPy and known filters."""

import numpy as np
import pytest
from scipy import signal

import bayesdyn as bd
from bayesdyn.io.signals.spectra import spectral_peaks

RATE = 100
PEAK = signal.iirpeak(12.3, 8, RATE)
U, V, NOISE = np.random.default_rng(0).normal(size=(3, 20_000))
RECORD = bd.record(dt=1 / RATE, u=U, y=signal.lfilter(*PEAK, U) + 0.05 * NOISE + 3)


@pytest.mark.parametrize("length", [256, 333])
def test_one_input_gives_scipys_estimates(length):
    found = bd.spectra(RECORD, "u", segment=length / RATE).sel(input="u", output="y")
    y, options = RECORD.y.values, {"fs": RATE, "nperseg": length}
    frequency, density = signal.welch(y, **options)
    np.testing.assert_allclose(found.frequency, frequency)
    np.testing.assert_allclose(found.psd.sel(channel="y"), density)
    response = signal.csd(U, y, **options)[1] / signal.welch(U, **options)[1]
    np.testing.assert_allclose(found.frf, response)
    for name in ("coherence", "multiple_coherence"):
        np.testing.assert_allclose(found[name], signal.coherence(U, y, **options)[1])


def test_correlated_inputs_are_told_apart_whatever_their_units():
    v = 1e6 * (U + 0.5 * V)
    record = bd.record(dt=1 / RATE, u=U, v=v, y=signal.lfilter(*PEAK, U) + 2e-6 * v)
    found = bd.spectra(record, ["u", "v"]).sel(output="y")
    expected = signal.freqz(*PEAK, found.frequency.values, fs=RATE)[1]
    np.testing.assert_allclose(found.frf.sel(input="u"), expected, atol=0.05)  # leakage
    np.testing.assert_allclose(found.frf.sel(input="v"), 2e-6, rtol=0.03)
    np.testing.assert_allclose(found.multiple_coherence, 1, atol=1e-3)
    assert found.coherence.sel(input="u").mean() < 0.9


def test_segments_with_a_long_gap_are_left_out():
    record = RECORD.copy(deep=True)
    record["y"][10_240:] = np.nan
    found = bd.spectra(record, segment=5.12).psd.sel(channel="u")
    np.testing.assert_allclose(found, signal.welch(U[:10_240], RATE, nperseg=512)[1])


def test_scattered_lost_rows_are_bridged():
    time = np.arange(4000) / RATE
    record = bd.record(time=time, x=2 * np.sin(2 * np.pi * 3.3 * time))
    found = bd.spectra(record.isel(time=np.random.default_rng(0).random(4000) > 0.1))
    assert found.averages >= 7
    assert found.psd.integrate("frequency").item() == pytest.approx(2, rel=0.01)
    assert spectral_peaks(found, "x", 1) == pytest.approx([3.3], abs=0.01)


def test_noise_has_no_peaks():
    found = bd.spectra(RECORD)
    assert not spectral_peaks(found, "u", 6).size
    assert spectral_peaks(found, "y", 6) == pytest.approx([12.3], abs=0.5)


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (RECORD.isel(time=slice(40)), {}, "40 samples.*Give a longer record"),
        (RECORD, {"segment": 500}, "shorter segment"),
        (RECORD, {"segment": 200, "inputs": "u"}, "shorter segment"),
        (RECORD, {"segment": -1}, "at least 0.16 seconds"),
        (RECORD, {"inputs": "uu"}, "Did you mean 'u'"),
        (RECORD, {"inputs": ["u", "y"]}, "Leave one out"),
        (RECORD.assign(v=2 * RECORD.u), {"inputs": ["u", "v"]}, "follows from the others"),
        (RECORD.assign(v=0 * RECORD.u + 0.1), {"inputs": "v"}, "is constant"),
        (RECORD.assign(v=RECORD.u[::10]), {}, "Gaps, most of all in 'v'"),
        (RECORD.assign_coords(time=RECORD.time**1.1), {}, "needs even sampling"),
    ],
)
def test_bad_input_names_the_remedy(record, options, message):
    with pytest.raises(bd.RecordError, match=message):
        bd.spectra(record, **options)

"""Tables whose columns are not their channels, and headers that repeat or run over many rows."""

import numpy as np
import pytest
import writers
from scipy import signal

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read

SINE = np.sin(np.arange(40)).round(5)
RAMP = np.arange(1, 13) / 2


def table(rows, delimiter=" "):
    return "".join(delimiter.join(f"{cell:.5f}" for cell in row) + "\n" for row in rows)


def shaking(count, seed=0):
    noise = np.random.default_rng(seed).standard_normal(count)
    return signal.lfilter(*signal.butter(2, 0.3), noise).round(5)


@pytest.mark.parametrize(
    ("values", "width"), [(SINE, 5), (shaking(400), 2), (shaking(400), 8), (shaking(403), 8)]
)
def test_a_wrapped_series_is_refused_until_it_is_called_one(saved, values, width):
    path = saved("El Centro NS, g\n" + writers.wrapped(values, "14.6E", width))
    for options in ({}, {"dt": 0.02}):
        with pytest.raises(RecordError, match="layout='wrapped'"):
            read(path, **options)
    np.testing.assert_array_equal(read(path, 0.02, layout="wrapped").to_dataarray(), [values])


def test_a_wrapped_series_may_carry_its_times(saved):
    values, time = shaking(120), np.arange(120) / 50
    pairs, led = np.c_[time, values].reshape(-1, 6), np.c_[time[::4], values.reshape(-1, 4)]
    for rows in (pairs, led):
        with pytest.raises(RecordError, match="layout='wrapped'"):
            read(path := saved(table(rows)))
        record = read(path, 0.02, layout="wrapped")
        np.testing.assert_array_equal(record.to_dataarray(), [values])


@pytest.mark.parametrize("seed", range(6))
def test_channels_that_move_together_are_not_taken_for_a_wrapped_series(saved, seed):
    rng = np.random.default_rng(seed)
    floors = np.outer(shaking(200, seed), rng.uniform(0.9, 1, 4)) + rng.normal(0, 0.01, (200, 4))
    for rows in (floors, rng.standard_normal((10, 3))):
        assert len(read(saved(table(rows)), 0.01).data_vars) == rows.shape[1]


@pytest.mark.parametrize("rows", [[RAMP / 50, SINE[:12]], [SINE[:12], -SINE[:12], SINE[1:13]]])
def test_series_along_rows_are_refused_until_they_are_called_so(saved, rows):
    path = saved(table(rows, ","))
    with pytest.raises(RecordError, match="layout='rows'"):
        read(path, 0.01)
    np.testing.assert_array_equal(list(read(path, 0.01, layout="rows").values())[-1], rows[-1])
    assert read(path, 0.01, time=False, layout="columns").sizes["time"] == len(rows)


def blocks(starts, names="Running Time,Force\ns,kN\n"):
    return "".join(
        f"\nAcquisition,,Time:,{start}.5,s\n{names}" + table(np.c_[start + RAMP / 50, RAMP], ",")
        for start in starts
    )


def test_blocks_under_a_repeated_header_are_joined_if_time_follows_on(saved):
    record = read(saved(blocks([0, 0.12]) + "End of data\n"))
    np.testing.assert_array_equal(record["Force"], np.tile(RAMP, 2))
    np.testing.assert_allclose(record.time, np.arange(1, 25) / 100)


@pytest.mark.parametrize("text", [blocks([0, 0]), ("F\n" + table(RAMP[:, None])) * 2])
def test_other_blocks_are_read_one_at_a_time(saved, text):
    with pytest.raises(RecordError, match=r"header comes again.*sheet="):
        read(saved(text), 0.01)
    np.testing.assert_array_equal(read(saved(text), 0.01, sheet=1).to_dataarray(), [RAMP])


def test_a_block_in_other_units_is_not_joined(saved):
    with pytest.raises(RecordError, match="line 20"):
        read(saved(blocks([0]) + blocks([0.12], "Running Time,Force\ns,N\n")))


def test_mts_peaks_among_the_samples_are_another_table(saved):
    peaks = "\nSpitzen\t\tZeit:\t1,5\ts\nZyklus\tKraft\tWeg\nZyklen\tkN\tmm\n1\t9,5\t2\n"
    record = read(saved(writers.mts(RAMP, 0.01).replace("\nDatenerfassung", peaks + "\nDaten")))
    np.testing.assert_array_equal(record["Kraft"], RAMP)
    assert record.attrs["skipped"] == "Zyklus Kraft Weg"


def test_catman_channels_keep_their_own_rates(saved):
    header = "HBM_CATMAN_DATAFILE_40\n\nTime  1 - fast\ta\tTime  2 - slow\tb\ns\tg\ts\tmm\n"
    header += "T0 =0\t" * 4 + "\n" + "dt =100 ms\t" * 2 + "dt =200 ms\t" * 2 + "\n\n"
    path = saved(header + "0\t1\t0\t7\n0,1\t2\t0,2\t8\n0,2\t3\t\t\n0,3\t4\t\t\n")
    with pytest.raises(RecordError, match="do not share one time axis"):
        read(path)
    slow = read(path, channels="b")
    assert (slow.time.values.tolist(), slow["b"].values.tolist()) == ([0, 0.2], [7, 8])


@pytest.mark.parametrize(
    "header",
    [
        "Rig 2\na\tTime\ng\tSec\n0.0 0.0 0\t\n\n",
        "a\tTime\ng\ts\n" + "Filter: none\tFilter: none\n" * 6,
        "a（g）\t時間（s）\n",
        "a [g]\tPrüfzeit [s]\n",
        "a\tTime\n\ng\ts\nSmp\t\n",
        "Results\nPeak\tEnergy\n1.5\t2.5\n\na\tTime\n(g)\t(s)\n",
        "g\ts\na\tTime\n",
        "a\tStoppuhr\n(g)\t(s)\n",
    ],
)
def test_names_units_and_time_are_found_in_a_machines_header(saved, header):
    record = read(saved(header + table(np.c_[RAMP, RAMP / 50], "\t")))
    assert (list(record), record["a"].units) == (["a"], "g")
    np.testing.assert_allclose(record.time, RAMP / 50)


def test_a_loggers_units_lie_under_its_timestamps(saved):
    assert read(saved(writers.toa5(RAMP, 0.1)))["a"].units == "g"


@pytest.mark.parametrize("line", ["Sampling rate: 0.2 kHz", "# dt = 0.005", "Sample Rate (Hz),200"])
def test_a_preamble_states_the_step(saved, line):
    path = saved(f"{line}\n\na,b\n1.5,2\n2,7\n")
    assert read(path).time[1] == pytest.approx(0.005)
    with pytest.raises(RecordError, match="contradicts"):
        read(path, 0.01)


def test_octaves_variables_do_not_run_together(saved):
    variable = "# name: {}\n# type: matrix\n# rows: 2\n# columns: 1\n 0\n 0.01\n\n\n"
    with pytest.raises(RecordError, match="save -v7"):
        read(saved(variable.format("t") + variable.format("a")), 0.01, blank_rows="skip")


def test_unix_times_keep_their_unit(saved):
    rows = "".join(
        f"{1709287200 * 10**9 + 10009000 * i},{0.066 + 0.010009 * i},1\n" for i in range(12)
    )
    record = read(saved(f"time,seconds_elapsed,z\n{rows}"))
    assert (list(record), record.start_time) == (["z"], "1709287200000000000 ns")
    np.testing.assert_allclose(np.diff(record.time), 0.010009, rtol=1e-12)
    assert read(saved("time_ms,a\n1709287200000,1\n1709287200010,2\n")).start_time.endswith("0 ms")


def test_a_unit_typed_into_every_cell_is_the_columns(saved):
    record = read(saved("t,a,b\n0,1.5 kN,1\n0.1,,2\n0.2,-2 kN,3\n"), units={"a": "N"})
    np.testing.assert_array_equal(record["a"], [1500, np.nan, -2000])


def test_names_may_run_over_two_rows_or_lie_above_settings(saved):
    two_rows = "Time,Axial,Axial\n,Force,Strain\ns,kN,mm/mm\n0,1,2\n0.1,3,4\n"
    assert list(read(saved(two_rows))) == ["Axial Force", "Axial Strain"]
    assert read(saved("a,b\ng,mm\nSmp,Avg\n1.5,2\n3,1\n"), 0.1)["b"].units == "mm"

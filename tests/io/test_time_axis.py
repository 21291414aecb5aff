"""Time columns: units, timestamps, rounding, and their agreement with dt."""

import numpy as np
import pytest

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read


@pytest.fixture
def times_read(saved):
    def times(cells, header="time", **options):
        text = f"{header};a\n" + "".join(f"{cell};0.5\n" for cell in cells)
        return read(saved(text), **options).time.values

    return times


@pytest.mark.parametrize(
    ("rate", "form"),
    [(1024, ".3f"), (800, ".3f"), (128, ".3f"), (120, ".4f"), (2048, ".5g"), (610.35, ".5f")],
)
def test_rounded_times_give_back_the_true_rate(times_read, rate, form):
    true = np.arange(3000) / rate
    np.testing.assert_allclose(times_read([format(t, form) for t in true]), true, rtol=1e-12)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("lost", [[500], [300, 700], [10, 11, 12]])
def test_lost_rows_are_not_mistaken_for_rounding(times_read, lost, dt):
    true = np.delete(np.arange(1000), lost) / 100
    np.testing.assert_array_equal(times_read([f"{t:.2f}" for t in true], dt=dt), true)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_doubled_row_is_not_mistaken_for_rounding(times_read, dt):
    with pytest.raises(RecordError, match="repeats at line 503"):
        times_read([f"{t / 100:.2f}" for t in np.insert(np.arange(1000), 500, 500)], dt=dt)


def test_times_far_coarser_than_the_step_need_dt(times_read):
    cells = [f"{i // 10 / 10:.1f}" for i in range(200)]
    with pytest.raises(RecordError, match=r"repeats.*dt="):
        times_read(cells)
    np.testing.assert_allclose(times_read(cells, dt=0.01), np.arange(200) / 100)


def test_jitter_is_kept_unless_dt_is_given(times_read):
    true = np.arange(100) / 100 + np.random.default_rng(0).uniform(0, 1e-3, 100)
    np.testing.assert_array_equal(times_read(true), true)
    np.testing.assert_allclose(np.diff(times_read(true, dt=0.01)), 0.01)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("when", ["2024-03-01T23:59:59.5", "2024-03-02T00:00:00", "2024-03-02T00:00:00.5"]),
        ("time", ["2024-03-31 01:59:59.5+01", "2024-03-31 03:00+02", "2024-03-31 01:00:00.5Z"]),
        ("time", ["31.01.2024 23:59:59,5", "01.02.2024 00:00:00,0", "01.02.2024 00:00:00,5"]),
        ("time", ["1/2/2024 11:59:59.5 AM", "1/2/2024 12:00:00 PM", "1/2/2024 12:00:00.5 PM"]),
        ("time", ["23:59:59.5", "00:00:00.0", "00:00:00.5"]),
        ("time", ["59:59.5", "00:00.0", "00:00.5"]),
        ("time", ["0 days 00:00:00", "0 days 00:00:00.500000", "0 days 00:00:01"]),
        ("Date;Time", ["2024-03-01;23:59:59.5", "2024-03-02;00:00:00", "2024-03-02;00:00:00.5"]),
        ("timestamp", ["1709294400.25", "1709294400.75", "1709294401.25"]),
        ("time (ns)", ["1709294400000000001", "1709294400500000001", "1709294401000000001"]),
        ("SampleTimeFine", [2**32 - 500_000, 0, 500_000]),
    ],
)  # fmt: skip
def test_timestamps_count_from_the_first(times_read, header, cells):
    assert times_read(cells, header).tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("header", "cells", "message", "option", "step"),
    [
        ("time", [0, 10, 20], "no unit", {"time_unit": "ms"}, 0.01),
        ("time [ticks]", [0, 0.5, 1], "'ticks'", {"time_unit": "ms"}, 5e-4),
        ("time", 45352.5 + np.arange(3) / 86400, "spreadsheet", {"time_unit": "day"}, 1),
        ("time", [1709294400000, 1709294400000.5], "too large", {"time_unit": "ms"}, 5e-4),
        (
            "time",
            ["1:00:00:000", "1:00:00:010"],
            "known form",
            {"date_format": "%H:%M:%S:%f"},
            0.01,
        ),
        ("clock", [0, 0.5, 1], "no recognisable time", {"time": "clock"}, 0.5),
        ("t;time", ["0;0", "0.1;0.2"], "Several", {"time": "t"}, 0.1),
        ("time", [0, 0.2, 0.1], "backwards at line 4", {"time": False, "dt": 0.3}, 0.3),
        ("time", [0, "", 0.2], "line 3 is missing", {"time": False, "dt": 0.1}, 0.1),
        (
            "time",
            ["01/02/2024 23:59:59", "02/02/2024 00:00:00"],
            "day or the month",
            {"date_format": "%d/%m/%Y %H:%M:%S"},
            1,
        ),
    ],
)
def test_a_doubtful_time_is_refused_until_settled(times_read, header, cells, message, option, step):
    with pytest.raises(RecordError, match=rf"{message}.*{next(iter(option))}="):
        times_read(cells, header)
    np.testing.assert_allclose(np.diff(times_read(cells, header, **option)), step, rtol=1e-5)


def test_any_form_of_timestamp_can_be_described(times_read):
    assert times_read(["1h59m59", "2h00m01"], time="time", date_format="%Hh%Mm%S")[1] == 2


def test_dt_may_not_contradict_the_file(times_read):
    with pytest.raises(RecordError, match=r"dt=0\.02 contradicts.*0\.01 s"):
        times_read([0, 0.01, 0.02], dt=0.02)


def test_an_unnamed_first_column_is_time_only_if_it_rises_evenly(saved):
    assert list(read(saved("0.1 5\n0.2 3\n0.3 4\n"))) == ["column_2"]
    assert list(read(saved("0.1 5\n0.5 3\n0.2 4\n"), dt=0.1)) == ["column_1", "column_2"]


def test_a_temperature_is_not_time(saved):
    assert list(read(saved("T (°C),a\n20.1,5\n20.2,3\n"), dt=0.5)) == ["T", "a"]

"""Random tables in random dialects."""

import csv
import io

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read

seeded = settings(
    max_examples=120, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
SCRAPS = [*'01259,,;.-e" \t\n\n\n#:/', "time", "a", "(s)", "NaN", "12:00:01", "2024-03-01", "0.5"]


@seeded
@given(
    values=arrays(
        float,
        st.tuples(st.integers(3, 12), st.integers(1, 3)),
        elements=st.floats(allow_infinity=False)
        | st.floats(-2000, 2000).map(lambda x: round(x, 3)),
    ),
    dialect=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from(["", "Essai n° 3\n", "Rate: 100 Hz\nBy: me\n\n", "# 1 2 3\n"]),
    trailing=st.sampled_from([[], [""]]),
)
def test_any_table_in_any_dialect_reads_back_exactly(
    saved, values, dialect, encoding, line_end, preamble, trailing
):
    delimiter, decimal = dialect
    time = np.arange(len(values)) / 8
    names = [f"é{i}" for i in range(values.shape[1])]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end)
    writer.writerow(["Time", *names, *trailing])
    for row in np.c_[time, values].tolist():
        writer.writerow([repr(value).replace(".", decimal) for value in row] + trailing)
    record = read(saved(preamble + text.getvalue(), encoding))
    assert list(record) == names
    np.testing.assert_array_equal(record.time, time)
    np.testing.assert_array_equal(record.to_dataarray().T, values)


@seeded
@given(st.lists(st.sampled_from(SCRAPS), max_size=40), st.sampled_from([None, 0.5]))
def test_any_text_gives_a_valid_record_or_a_record_error(saved, scraps, dt):
    try:
        record = read(saved("".join(scraps)), dt)
    except RecordError as error:
        assert "sample.dat: " in str(error)
    else:
        assert record.data_vars
        assert (np.diff(record.time) > 0).all()

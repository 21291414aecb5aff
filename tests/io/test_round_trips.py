"""Random values, written in each text format that we parse ourselves, read back as they were."""

import numpy as np
import pytest
import writers
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesdyn.io.formats.matrix_files import read_matrix
from bayesdyn.io.reading import read

seeded = settings(
    max_examples=20, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
THOUSANDTHS = st.integers(-999_000, 999_000)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
LINE_ENDS = st.sampled_from(["\n", "\r\n"])


@pytest.mark.parametrize("name", writers.RECORDS)
@seeded
@given(
    counts=arrays(int, st.integers(9, 40), elements=THOUSANDTHS),
    dt=st.sampled_from([0.0025, 0.005, 0.01, 0.02]),
    encoding=ENCODINGS,
    line_end=LINE_ENDS,
)
def test_a_record(saved, name, counts, dt, encoding, line_end):
    write, options = writers.RECORDS[name]
    text = write((counts / 1000).tolist(), dt).replace("\n", line_end)
    record = read(saved(text, encoding), **options)
    np.testing.assert_array_equal(record.to_dataarray(), [counts / 1000])
    np.testing.assert_allclose(record.time, dt * np.arange(len(counts)), rtol=1e-12)


@pytest.mark.parametrize("name", writers.MATRICES)
@seeded
@given(
    counts=st.integers(1, 6).flatmap(lambda n: arrays(int, (n, n), elements=THOUSANDTHS)),
    spelling=st.sampled_from(list(writers.SPELLINGS)),
    encoding=ENCODINGS,
    line_end=LINE_ENDS,
)
def test_a_matrix(saved, name, counts, spelling, encoding, line_end):
    # No entry is whole, so that a small table is not also a list of entries.
    matrix = (10 * (counts + counts.T) + 1) / 10_000
    text = writers.MATRICES[name](matrix, writers.SPELLINGS[spelling]).replace("\n", line_end)
    np.testing.assert_array_equal(read_matrix(saved(text, encoding)).values.toarray(), matrix)

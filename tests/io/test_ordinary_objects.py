"""NumPy's, pandas' and pint's objects work as a step, a time or a channel, or get our message."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import bayesdyn as bd
from bayesdyn.io.records import as_record

Quantity = pint.get_application_registry().Quantity
VALUES = np.array([1.0, 2, 4])


@pytest.mark.parametrize(
    "step",
    [
        *(np.array(0.02), xr.DataArray(0.02), Quantity(20, "ms"), np.timedelta64(20, "ms")),
        *(pd.Timedelta("20ms"), datetime.timedelta(milliseconds=20)),
    ],
)
def test_a_duration_is_a_step(saved, step):
    for record in (bd.record(dt=step, a=VALUES), bd.read(saved("a\n1\n2\n4\n"), step)):
        np.testing.assert_allclose(record.time, [0, 0.02, 0.04])


def test_a_stated_unit_of_time_is_converted_and_a_channels_is_kept():
    record = bd.record(time=Quantity(VALUES, "ms"), a=Quantity(VALUES, "mm"))
    assert (record["a"].values.tolist(), record["a"].units) == ([1, 2, 4], "mm")
    labelled = xr.Dataset({"a": ("time", VALUES)}, {"time": ("time", VALUES, {"units": "ms"})})
    frame = pd.DataFrame({"a": VALUES}, pd.Index([1, 2, 4], name="Time (ms)"))
    for data in (record, labelled, frame):
        np.testing.assert_allclose(as_record(data).time, VALUES / 1000)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bd.record(dt=Quantity(1, "kg"), a=VALUES),
        lambda: bd.record(dt=pd.Series([0.1]), a=VALUES),
        lambda: bd.record(time=Quantity(VALUES, "mm"), a=VALUES),
        lambda: bd.record(time=[[1], [2, 3]]),
        lambda: bd.record(dt=1, a=[Quantity(1, "mm"), Quantity(2, "mm")]),
        lambda: bd.record(dt=1, a=pd.to_timedelta(VALUES, unit="s")),
        lambda: bd.Model(bd.shear_frame(1, Quantity(2, "t"), 9.0)),
        lambda: bd.Model(bd.shear_frame(1, np.timedelta64(2, "s"), 9.0)),
    ],
)
def test_what_cannot_serve_gets_our_message(call):
    with pytest.raises(bd.BayesdynError):
        call()


def test_row_numbers_are_never_seconds():
    frame = pd.DataFrame({"Time": [0, 0.1, 0.2, 0.3], "a": [1, np.nan, 2, 3]})
    for rows in (frame, frame.dropna(), frame.dropna().reset_index().set_index("index")):
        with pytest.raises(bd.RecordError, match="counts rows"):
            as_record(rows)
    assert as_record(frame.dropna().set_index("Time")).time.values.tolist() == [0, 0.2, 0.3]
    assert as_record(frame.dropna().rename_axis("time")).time.values.tolist() == [0, 2, 3]


def test_an_array_of_no_axes_is_one_mass_for_all_storeys():
    graph = bd.shear_frame(2, np.array(3.0), 9.0)
    assert [graph.nodes[floor]["mass"] for floor in ("f1", "f2")] == [3, 3]

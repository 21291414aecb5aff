"""The forms that chunks take, and what a stream refuses."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from cases import oscillator, shaking

import bayesdyn as bd

DT = 0.02
MODEL = oscillator({"k": bd.LogNormal(8, 0.2), "c": bd.LogNormal(0.25, 0.4)})


@pytest.fixture(scope="module")
def record():
    return bd.simulate(MODEL, shaking(300, DT, name="u"), {"k": 9, "c": 0.3}, True, 0)


def started(*chunks):
    stream = bd.stream(MODEL, bd.UKF(), DT, opening=100, keep=50)
    for chunk in chunks:
        stream.update(chunk)
    return stream


def part(record, start, stop):
    return record.isel(time=slice(start, stop))


def stamped(chunk):
    frame = chunk.to_dataframe()
    start = pd.Timestamp("2024-03-01 12:00", tz="UTC")
    return frame.set_axis(start + pd.to_timedelta(frame.index, unit="s"))


FORMS = {
    "times from zero": lambda chunk: bd.record(dt=DT, u=chunk.u, a=chunk.a),
    "data frame": lambda chunk: chunk.to_dataframe(),
    "arrays": lambda chunk: {name: values.values for name, values in chunk.items()},
    "timestamps": stamped,
    "epoch seconds": lambda chunk: chunk.assign_coords(time=chunk.time + 1.7e9),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_chunk_gives_the_same_fit(record, form):
    cuts = [0, 1, 2, 70, 71, 220, 300]
    chunks = [FORMS[form](part(record, a, b)) for a, b in pairwise(cuts)]
    fit, whole = started(*chunks).fit(), started(record).fit()
    np.testing.assert_allclose(fit.parameters, whole.parameters, rtol=1e-10)
    np.testing.assert_allclose(np.diff(fit.history.mean.time), DT, rtol=1e-4)


def test_single_rows_empty_chunks_and_a_silent_sensor(record):
    row = {name: float(values[151]) for name, values in record.items()}
    chunks = [part(record, 0, 150), record.isel(time=150), row, part(record, 0, 0), {}]
    stream = started(*chunks, part(record, 152, 300).drop_vars("a"))
    gapped = record.assign(a=record.a.where(record.time < 151.5 * DT))
    np.testing.assert_allclose(stream.fit().parameters, started(gapped).fit().parameters)


def spoiled(chunk, name, value):
    return chunk.assign({name: chunk[name].where(chunk.time != chunk.time[5], value)})


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (lambda r: part(r, 140, 200), bd.RecordError, "already holds its 150 samples"),
        (lambda r: part(r, 0, 200), bd.RecordError, "already holds"),
        (lambda r: part(r, 151, 200), bd.RecordError, "is 0.04 s.*Fill a gap"),
        (lambda r: part(r, 150, 200).drop_vars("u"), bd.RecordError, "Input 'u' is missing"),
        (lambda r: spoiled(part(r, 150, 200), "u", np.nan), bd.RecordError, "'u' is nan at row 5"),
        (lambda r: spoiled(part(r, 150, 200), "a", np.inf), bd.RecordError, "'a' is inf at row 5"),
        (lambda r: spoiled(part(r, 150, 200), "a", 1e300), bd.DivergenceError, "time step 155"),
        (lambda r: stamped(part(r, 150, 200)), bd.RecordError, "timestamps"),
        (lambda r: {"u": [1.0, 2.0], "a": [1.0]}, bd.RecordError, "'a' has shape"),
        (lambda r: r.a.values, bd.RecordError, "not ndarray"),
    ],
)
def test_a_refused_chunk_leaves_the_stream_as_it_was(record, bad, error, message):
    stream = started(part(record, 0, 60), part(record, 60, 150))
    with pytest.raises(error, match=message) as caught:
        stream.update(bad(record))
    if error is bd.DivergenceError:
        assert caught.value.partial.parameters.equals(stream.fit().parameters)
    stream.update(part(record, 150, 300))
    np.testing.assert_allclose(stream.fit().parameters, started(record).fit().parameters)


def test_a_wrong_rate_and_a_misspelt_sensor_are_refused(record):
    with pytest.raises(bd.RecordError, match=r"0\.0202 s apart"):
        started(record.assign_coords(time=1.01 * record.time))
    with pytest.raises(bd.RecordError, match="Did you mean 'A'"):
        started(record.rename(a="A"))
    with pytest.raises(bd.RecordError, match="fewer than two samples"):
        started().fit()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (bd.NUTS(), {}, "NUTS cannot run as a stream"),
        (bd.UKF, {}, "method object"),
        (bd.KF(), {}, "KF cannot estimate"),
        (bd.UKF(passes=2), {}, "each sample once"),
        (bd.UKF(drift={"kk": 0.1}), {}, "Did you mean 'k'"),
        (bd.UKF(), {"dt": 0}, "dt must be"),
        (bd.UKF(), {"keep": 2.5}, "keep must be"),
        (bd.UKF(), {"initial": "still"}, "initial="),
        (bd.UKF(), {"prior": {"k": 9}}, "prior= takes"),
    ],
)
def test_what_cannot_stream_is_refused_before_any_sample(method, options, message):
    with pytest.raises(bd.BayesdynError, match=message):
        bd.stream(MODEL, method, **{"dt": DT, **options})

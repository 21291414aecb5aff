"""Formats that another library writes and reads, and zip archives."""

import datetime
import io
import json
import wave
import zipfile

import numpy as np
import pandas as pd
import pytest
import writers
import xlwt

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read

RAMP = np.arange(1, 41) / 2
TIME = np.arange(40) / 100
FRAME = pd.DataFrame({"time": TIME, "a": RAMP})
KNET = """Origin Time       2020/01/01 09:00:00
Lat.              36.0
Long.             140.0
Depth. (km)       10
Mag.              5.0
Station Code      XXX001
Station Lat.      36.1
Station Long.     140.1
Station Height(m) 10
Record Time       2020/01/01 09:00:15
Sampling Freq(Hz) 100Hz
Duration Time(s)  1
Dir.              {}
Scale Factor      2000(gal)/8000000
Max. Acc. (gal)   1.000
Last Correction   2020/01/01 09:00:15
Memo.
""" + writers.wrapped(np.arange(100) * 40, "9d", 8)


def assert_ramp(record, name="a"):
    assert list(record) == [name]
    np.testing.assert_allclose(record[name], RAMP)
    np.testing.assert_allclose(record.time, TIME, atol=1e-12)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_knet_counts_become_gal(saved):
    record = read(saved(KNET.format("E-W")))
    np.testing.assert_allclose(record["acceleration"], np.arange(100) / 100)
    np.testing.assert_allclose(record.time, np.arange(100) / 100)
    assert record["acceleration"].attrs == {"units": "gal", "direction": "EW", "location": "XXX001"}
    assert record.time_origin == "2020-01-01T00:00:00+00:00"
    for length in (3, 30):
        with pytest.raises(RecordError, match="cut short"):
            read(saved(KNET.format("E-W")[:-length]))


def seismic(kind, *parts):
    import obspy

    traces = [
        obspy.Trace(values.astype("f4"), {"channel": name, "delta": 0.01, "starttime": 1.7e9 + lag})
        for name, values, lag in parts
    ]
    return written(lambda file: obspy.Stream(traces).write(file, kind))


@pytest.mark.parametrize("kind", ["MSEED", "SAC", "SACXY"])
def test_seismic_formats(saved, kind):
    data = seismic(kind, ("HNE", RAMP, 0))
    assert_ramp(read(saved(data)), "HNE")
    with pytest.raises(RecordError, match="cut short"):
        read(saved(data[:-128]))


def test_miniseed_keeps_its_gaps_and_lines_up_its_channels(saved):
    parts = ("HNE", RAMP[:10], 0), ("HNE", RAMP[12:], 0.12), ("HNN", RAMP[2:], 0.02)
    record = read(saved(seismic("MSEED", *parts)))
    np.testing.assert_allclose(record.time, TIME[2:])
    np.testing.assert_array_equal(record["HNN"], RAMP[2:])
    np.testing.assert_array_equal(record["HNE"], np.r_[RAMP[2:10], np.nan, np.nan, RAMP[12:]])


@pytest.mark.parametrize("width", [1, 2, 3])
def test_wav_is_in_fractions_of_full_scale(saved, width):
    counts = (RAMP / 32 * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    with wave.open(file := io.BytesIO(), "wb") as sound:
        sound.setparams((1, width, 100, 0, "NONE", ""))
        sound.writeframes(b"".join(count.to_bytes(width, "little") for count in counts.tolist()))
    assert_ramp(32 * read(saved(file.getvalue())), "channel_1")
    with pytest.raises(RecordError, match="cut short"):
        read(saved(file.getvalue()[:-12]))


def test_xls_with_dates(saved):
    sheet = (book := xlwt.Workbook()).add_sheet("run")
    for column, name in enumerate(["when", "a (g)"]):
        sheet.write(0, column, name)
    for row, (time, value) in enumerate(zip(TIME, RAMP - 1, strict=True), 1):
        moment = datetime.datetime(2024, 3, 1, 12) + datetime.timedelta(seconds=100 * time)
        sheet.write(row, 0, moment, xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss"))
        sheet.write(row, 1, value)
    record = read(saved(written(book.save)))
    np.testing.assert_array_equal(record["a"], RAMP - 1)
    np.testing.assert_array_equal(record.time, np.arange(40))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records"])
def test_pandas_json(saved, orient):
    assert_ramp(read(saved(FRAME.to_json(orient=orient))))
    if orient != "records":
        assert_ramp(read(saved(FRAME.set_index("time").to_json(orient=orient))))
    else:
        assert_ramp(read(saved(FRAME.to_json(orient=orient, lines=True))))


def test_json_rows_go_by_their_labels_in_any_order(saved):
    assert_ramp(read(saved(json.dumps(json.loads(FRAME.to_json()), sort_keys=True))))


def test_parquet(saved):
    dated = FRAME[["a"]].set_index(pd.to_datetime(TIME * 1000, unit="ms", utc=True))
    for frame in (FRAME, FRAME.set_index("time"), dated):
        assert_ramp(read(saved(written(frame.to_parquet))))


def test_rows_that_pandas_dropped_stay_gaps_in_time(saved):
    frame = FRAME[["a"]].drop(index=range(5, 15))
    for content in (frame.to_json(), written(frame.to_parquet)):
        np.testing.assert_allclose(read(saved(content), 0.01).time, np.delete(TIME, range(5, 15)))


def test_a_zip_joins_the_channels_of_its_files(saved):
    members = {"EW": KNET.format("E-W"), "NS": KNET.format("N-S"), "README": "Read me.\n"}
    path = saved(zipped(**members, **{"__MACOSX/._EW": "\0\5"}))
    record = read(path)
    assert [c.direction for c in record.values()] == ["EW", "NS"]
    assert (list(record), record.skipped) == (["EW/acceleration", "NS/acceleration"], "README")
    assert list(read(path, sheet="NS")) == ["acceleration"]
    assert_ramp(read(saved(zipped(**{"../run.csv": FRAME.to_csv(index=False)}))))


def test_a_zips_files_must_be_whole_and_on_one_clock(saved):
    later = KNET.format("N-S").replace("09:00:15", "09:00:19")
    for other, message in ((later, "do not share"), (later[:-30], "In 'NS'.*cut short")):
        with pytest.raises(RecordError, match=message):
            read(saved(zipped(EW=KNET.format("E-W"), NS=other)))

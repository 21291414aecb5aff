"""Each format, written here with known values, then read whole and cut short."""

import json
import re
import zipfile

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
import scipy.io
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read

DT = 0.005
VALUES = np.round(np.random.default_rng(0).normal(0, 20, 23), 3)
TIME = DT * np.arange(len(VALUES))


def wrapped(form, per_line):
    cells = [format(value, form) for value in VALUES]
    return "".join("".join(cells[i : i + per_line]) + "\n" for i in range(0, 23, per_line))


def peer(counts="NPTS=   23, DT=   .0050 SEC"):
    return f"PEER\nA quake\nVELOCITY TIME SERIES IN UNITS OF CM/S\n{counts}\n" + wrapped("11.4E", 5)


def csmip(channel=1):
    return (
        f"Corrected accelerogram   Chan  {channel}:  Up\n"
        "  23 points of accel data equally spaced at 0.005 sec, in cm/sec2. (8f10.6)\n"
        f"{wrapped('10.6f', 8)}/&  End of data for channel {channel}\n"
    )


def uff(node=1, kind=1, count=23):
    def axis(code, units):
        return f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {units:20}\n"

    return (
        "    -1\n    58\n" + "NONE\n" * 5
        + f"{kind:5}{0:10}{0:5}{0:10} {'NONE':10}{node:10}{-3:4} {'NONE':10}{0:10}{0:4}\n"
        + f"{2:10}{count:10}{1:10}{0:13.5E}{DT:13.5E}{0:13.5E}\n"
        + axis(17, "s") + axis(12, "m/s²") + axis(0, "NONE") * 2
        + wrapped("13.5E", 6) + "    -1\n"
    )  # fmt: skip


def lvm(starts=(0,), version=2):
    text = f"LabVIEW Measurement\nReader_Version\t{version}\nSeparator\tTab\n***End_of_Header***\n"
    for start in starts:
        text += f"\nChannels\t1\nSamples\t23\nY_Unit_Label\tg\nX0\t{start}\nDelta_X\t0,005000\n"
        text += "***End_of_Header***\nX_Value\ta\tComment\n"
        text += "".join(f"\t{value:.6f}\n".replace(".", ",") for value in VALUES)
    return text


def write_tdms(file, steps=(DT,)):
    with nptdms.TdmsWriter(file) as writer:
        writer.write_segment(
            [
                nptdms.ChannelObject(f"g{i}", "a", VALUES, {"wf_increment": step})
                for i, step in enumerate(steps)
            ]
        )


def write_matlab_73(file):
    with h5py.File(file, "w", userblock_size=512) as hdf:
        hdf["run/a"], hdf["run/Fs"], hdf["label"] = VALUES[None], [[1 / DT]], np.arange(23)[None]
        hdf["run/a"].attrs["MATLAB_class"] = np.bytes_("double")
        hdf["label"].attrs["MATLAB_class"] = np.bytes_("char")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_workbook(file, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on run 3"])
    table = [["Title"], [], [None, "Time (s)", "a"]]
    table += [[None, *row] for row in zip(TIME, VALUES, strict=True)]
    for title, rows in (sheets or {"data": table}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)


def write_netcdf(engine):
    dataset = xr.Dataset({"a": ("time", VALUES)}, {"time": ("time", TIME * 1e3, {"units": "ms"})})
    return lambda file: file.write(dataset.to_netcdf(engine=engine))


def text(content, encoding="utf-8"):
    return lambda file: file.write(content.encode(encoding))


WRITERS = {
    "PEER": text(peer()),
    "PEER, old header": text(peer("23    0.0050    NPTS, DT"), "utf-16"),
    "CSMIP": text(csmip()),
    "UFF": text(uff(), "cp1252"),
    "lvm": text(lvm()),
    "JSON": text(json.dumps({"dt": DT, "a": VALUES.tolist(), "who": "me"})),
    "TDMS": write_tdms,
    "MATLAB v5": lambda file: scipy.io.savemat(file, {"run": {"t": TIME, "a": VALUES, "k": 2}}),
    "MATLAB v7": lambda file: scipy.io.savemat(file, {"x": [TIME, VALUES]}, do_compression=True),
    "MATLAB v7.3": write_matlab_73,
    "npz": lambda file: np.savez(file, t=TIME, a=VALUES, modes=[1, 2]),
    "npy": lambda file: np.save(file, np.c_[TIME, VALUES]),
    "netCDF 3": write_netcdf("scipy"),
    "netCDF 4": write_netcdf("h5netcdf"),
    "xlsx": write_workbook,
}


@pytest.fixture
def written(tmp_path):
    def write(writer, **arguments):
        with (tmp_path / "sample.dat").open("w+b") as file:
            writer(file, **arguments)
        return tmp_path / "sample.dat"

    return write


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_recognised_by_content_and_read(written, name):
    record = read(written(WRITERS[name]))
    np.testing.assert_allclose(record.to_dataarray(), [VALUES], rtol=1e-12)
    np.testing.assert_allclose(record.time, TIME, rtol=1e-12)
    record.to_netcdf(engine="h5netcdf")  # its attributes can be saved


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_a_cut_file_is_refused_or_loses_nothing(written, saved, name, data):
    whole = written(WRITERS[name]).read_bytes()
    # A zipped file's length varies with the time in it, and the strategy must not.
    cut = whole[: -1 - data.draw(st.integers(0, 10**6)) % len(whole)]
    try:
        (values,) = read(saved(cut)).values()
    except RecordError as error:
        assert "sample.dat: " in str(error)
    else:
        # LabVIEW itself writes short files, so a cut between its rows is no fault.
        np.testing.assert_allclose(values, VALUES[: len(values)] if name == "lvm" else VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (peer("NPTS= 24, DT= .005"), "line 4 promises 24 values, but there are 23 up to line 9"),
        (peer("NPTS= 22, DT= .005"), "promises 22"),
        (peer("NPTS= 23, DT= .000"), "step of 0"),
        (peer()[:-5], "cut short at line 9"),
        (csmip().replace(" 23 ", " 30 "), "line 2 promises 30"),
        (csmip() + csmip(2)[:40], "cut short at line 8"),
        (uff(count=25), "data set 1 promises 25"),
        (uff() + uff(2)[:-30], "data set 2 is not closed"),
        (uff(kind=6), "is a coherence"),
        (lvm(version=3), "line 2.*version 3"),
        (b"MATLAB 9.0 MAT-file".ljust(124) + b"\x00\x03IM", "byte 124.*newer"),
        (b"TDSm" + bytes(4) + (4714).to_bytes(4, "little") + bytes(16), "byte 0.*version 4714"),
        (b"CDF\x05" + bytes(40), "version 5"),
        (b"\x93NUMPY\x04\x00" + bytes(40), "version 4"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "Save it as xlsx"),
        ('{"a": [1, 2', "line 1, column 12"),
        ('{"a": [1, 2], "dt": 0.1, "fs": 100}', "different steps"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_wrong_counts_and_newer_versions_name_the_place(saved, content, message):
    with pytest.raises(RecordError, match=rf"sample\.dat: .*{message}"):
        read(saved(content))


def test_names_and_units_come_from_the_headers(saved):
    def units(content):
        return {name: values.units for name, values in read(saved(content, "cp1252")).items()}

    assert units(peer()) == {"velocity": "cm/s"}
    assert units(csmip(1) + csmip(3)) == {"acceleration_1": "cm/sec2", "acceleration_3": "cm/sec2"}
    assert units(uff(7) + uff(8, kind=4) + uff(9)) == {"7-Z": "m/s²", "9-Z": "m/s²"}


def test_lvm_segments_are_joined_only_if_they_follow_on(saved):
    np.testing.assert_allclose(read(saved(lvm([0, 23 * DT])))["a"], np.tile(VALUES, 2))
    with pytest.raises(RecordError, match="do not share one time axis"):
        read(saved(lvm([0, 5])))
    assert read(saved(lvm([0, 5])), channels=["a#2"]).time[0] == 5


def test_lvm_channels_may_each_have_a_time_column(saved):
    path = saved(
        "LabVIEW Measurement\nX_Columns\tMulti\nY_Unit_Label\tg\t\tN\nX_Value\ta\tX_Value\tb\n"
        "0.0\t1\t0.0\t5\n0.1\t2\t0.2\t6\n0.2\t3\t\t\n"
    )
    slow = read(path, channels="b")
    assert (slow.time.values.tolist(), slow["b"].units) == ([0, 0.2], "N")
    assert read(path, channels="a")["a"].values.tolist() == [1, 2, 3]


def test_a_netcdf_matrix_is_split_by_its_labels(saved):
    variables = {"a": (("floor", "time"), [[1, 2], [3, 4]], {"units": "g"})}
    dataset = xr.Dataset(variables, {"floor": ["low", "top"], "time": [0, 2]})
    record = read(saved(bytes(dataset.to_netcdf(engine="h5netcdf"))))
    assert (record["a_top"].values.tolist(), record["a_top"].units) == ([3, 4], "g")
    assert record.time.values.tolist() == [0, 2]


def test_channels_at_different_rates_are_read_apart(written):
    path = written(write_tdms, steps=(0.01, 0.02))
    with pytest.raises(RecordError, match=r"'g0/a'.*0\.01 s.*'g1/a'.*0\.02 s"):
        read(path)
    assert read(path, channels="g1/a").time[1] == 0.02


def test_a_pickle_is_never_loaded(written):
    class Trap:
        def __reduce__(self):
            return pytest.fail, ("the pickle ran",)

    path = written(np.savez, a=VALUES, trap=np.array([Trap(), Trap()]))
    assert read(path, dt=DT).attrs["skipped"] == "trap"


def test_two_sheets_of_data_need_a_choice(written):
    one, two = ([["t", "=1+1"], [0, value], [0.1, value]] for value in (1, "2,5"))
    path = written(write_workbook, one=one, two=two)
    with pytest.raises(RecordError, match=r"'one', 'two'.*sheet="):
        read(path)
    assert read(path, sheet="two")["=1+1"][0] == 2.5
    assert read(path, sheet=1)["=1+1"][0] == 1


def test_a_formula_gives_its_saved_value(written, tmp_path):
    path = written(write_workbook, data=[["t", "a"], [0, 1], [0.1, "=B2*2"]])
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile(tmp_path / "book", "w") as calculated:
        for member in plain.namelist():
            xml = re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>2</v>", plain.read(member))
            calculated.writestr(member, xml)
    assert read(tmp_path / "book")["a"].values.tolist() == [1, 2]


def test_a_formula_with_no_saved_value_is_not_a_gap(written):
    path = written(write_workbook, data=[["t", "a"], [0, 1], [0.1, "=B2*2"]])
    with pytest.raises(RecordError, match=r"row 3.*formula"):
        read(path)


@pytest.mark.parametrize("start", [np.datetime64("2024-03-01T12:00:00"), np.timedelta64(0, "s")])
def test_a_sheets_dates_and_durations_are_time(written, start):
    rows = [[(start + np.timedelta64(250 * i, "ms")).item(), i] for i in range(3)]
    path = written(write_workbook, data=[["when", "a"], *rows])
    assert read(path).time.values.tolist() == [0, 0.25, 0.5]

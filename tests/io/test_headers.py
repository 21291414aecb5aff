"""What a header states reaches the record, however its writer pads and spaces it."""

import io

import h5py
import nptdms
import numpy as np
import pytest
import scipy.io
import writers

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read

RAMP = np.arange(1, 17) / 2
TIME = np.arange(16) / 100


def assert_record(record, dt=0.01, **channels):
    assert list(record) == list(channels)
    np.testing.assert_allclose(record.to_dataarray(), list(channels.values()))
    np.testing.assert_allclose(record.time, dt * np.arange(record.sizes["time"]), rtol=1e-12)


def test_v2_channels_are_the_stations_and_are_cut_to_one_length(saved):
    text = writers.csmip_v2([*RAMP, 9], 0.01, 1, 3) + writers.csmip_v2(-RAMP, 0.01, 1, 14)
    record = read(saved(text))
    assert_record(record, acceleration_3=RAMP, acceleration_14=-RAMP)
    assert (record.acceleration_14.location, record.acceleration_3.direction) == (
        "Floor 14",
        "90 Deg",
    )
    assert "cut to the 16" in record.note


def test_v2_channels_that_began_apart_are_not_laid_side_by_side(saved):
    text = writers.csmip_v2(RAMP, 0.01) + writers.csmip_v2(RAMP, 0.01, 2, 2, "17:09:56.0")
    with pytest.raises(RecordError, match="do not share one time axis"):
        read(saved(text))


def test_archives_name_their_channels_and_their_start(saved):
    record = read(saved(writers.cosmos(RAMP, 0.01, 2) + writers.cosmos(-RAMP, 0.01, 5)))
    assert_record(record, acceleration_2=RAMP, acceleration_5=-RAMP)
    assert record.time_origin == "2005-06-16T20:53:04.400000+00:00"
    record = read(saved(writers.geonet(RAMP, 0.01) + writers.geonet(-RAMP, 0.01, "Up")), units="SI")
    assert_record(record, acceleration_S16W=RAMP / 1000, acceleration_Up=-RAMP / 1000)
    record = read(saved(writers.esm(RAMP, 0.01)), units="SI")
    assert_record(record, acceleration=RAMP / 100)
    assert record.time_origin == "2020-01-01T00:00:10.500000+00:00"


@pytest.mark.parametrize("name", ["csmip_v1", "cosmos", "smc", "geonet", "esm"])
def test_an_archives_file_is_refused_with_another_step_or_if_it_is_cut(saved, name):
    text = writers.RECORDS[name][0](RAMP, 0.005)
    with pytest.raises(RecordError, match="contradicts"):
        read(saved(text), 0.01)
    with pytest.raises(RecordError, match="cut short"):
        read(saved(text[:-45]))


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (writers.esm(RAMP, 0.01, kind="ACCELERATION RESPONSE SPECTRUM"), "ESM file holds a spec"),
        (writers.smc(RAMP, 1 / 1.7e38), "SMC file states no sampling rate"),
        ("Response and Fourier amplitude spectra (78 periods)\n1 2\n3 4\n", "CSMIP V3"),
    ],
)
def test_what_is_no_even_time_history_is_refused_by_name(saved, text, name):
    with pytest.raises(RecordError, match=name):
        read(saved(text), 0.01)


def test_uff_keeps_its_direction_and_takes_its_units_from_164(saved):
    system = (
        f"    -1\n   164\n{5:10}{'mm':20}{2:10}\n" + f"{'1.0D+03':>25}" * 3 + "\n 273.15\n    -1\n"
    )
    record = read(saved(system + writers.uff(RAMP, 0.01, name="roof", units="NONE")), units="SI")
    assert_record(record, roof=RAMP / 1000)
    assert record["roof"].attrs == {"units": "m/s^2", "location": "101-X", "direction": "-X"}


def binary_uff(values, order):
    body = values.astype(f"{order}f4").tobytes()
    kind = f"    58b{' <>'.index(order):6}{2:6}{11:12}{len(body):12}"
    return writers.uff(values, 0.01, body.decode("latin-1") + "\r\n", kind=kind)


UFF_SPACINGS = {
    "padded marks": writers.uff(RAMP, 0.01).replace("\n", "   \n") + "\n\0\0",
    "long exponents": writers.uff(RAMP, 0.01).replace("E+0", "E+00").replace("E-0", "E-00"),
    "Fortran's D": writers.uff(RAMP, 0.01).replace("E+0", "D+0").replace("E-0", "D-0"),
    "one value to a line": writers.uff(RAMP, 0.01, writers.wrapped(RAMP, "g", 1)),
    "uneven, in equal fields": writers.uff(
        RAMP, 0, writers.wrapped(np.c_[TIME, RAMP].ravel(), "20.12E", 4), precision=4, is_even=False
    ),
    "little-endian": binary_uff(RAMP, "<"),
    "big-endian": binary_uff(RAMP, ">"),
}


@pytest.mark.parametrize("name", UFF_SPACINGS)
def test_uff_as_real_writers_space_it(saved, name):
    assert_record(read(saved(UFF_SPACINGS[name], "latin-1")), **{"101-X": RAMP})


def test_uff_values_beyond_the_count_must_be_padding(saved):
    with pytest.raises(RecordError, match="promises 15 values, but there are 16"):
        read(saved(writers.uff(RAMP[:15], 0.01, writers.wrapped(RAMP, "13.5E", 6))))


def test_lvm_times_are_put_on_the_stated_step(saved):
    assert_record(read(saved(writers.lvm(RAMP, 1 / 51200).rstrip())), 1 / 51200, a=RAMP)
    slower = read(saved(writers.lvm(np.ones(64), 1 / 51200)), decimate=2)
    assert_record(slower, 1 / 25600, a=np.ones(32))


def test_each_lvm_channel_has_its_own_step(saved):
    path = saved(
        "LabVIEW Measurement\nSamples\t4\t2\nDelta_X\t0.001\t0.002\nX_Value\tfast\tslow\tComment\n"
        "0.000\t1\t10\n0.001\t2\t20\n0.002\t3\t\n0.003\t4\t\n"
        "0.004\t5\t30\n0.005\t6\t40\n0.006\t7\t\n0.007\t8"
    )
    with pytest.raises(RecordError, match="do not share one time axis"):
        read(path)
    assert_record(read(path, channels="slow"), 0.002, slow=[10, 20, 30, 40])


def test_a_tdms_file_that_was_never_closed_keeps_its_samples_and_its_start(saved):
    about = {"wf_increment": 0.01, "wf_start_time": np.datetime64("2024-03-01T10:00:00.25")}
    with nptdms.TdmsWriter(file := io.BytesIO()) as writer:
        for half in np.split(RAMP, 2):
            writer.write_segment([nptdms.ChannelObject("g", "a", half, about)])
    data = bytearray(file.getvalue())
    at = data.rindex(b"TDSm") + 12
    data[at : at + 8] = b"\xff" * 8
    record = read(saved(bytes(data)))
    assert_record(record, a=RAMP)
    assert "never closed" in record.note
    assert record.time_origin == "2024-03-01T10:00:00.250000"


def test_hdf5_attributes_state_the_step_and_the_units(tmp_path):
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file["slow/a"], file["fast/b"] = RAMP, RAMP
        file.attrs["fs"], file["slow/a"].attrs["units"] = 100, np.bytes_("g")
        file["fast/b"].attrs["sampling_interval"] = "5 ms"
    assert_record(read(path, channels="slow.a", units="SI"), **{"slow.a": 9.80665 * RAMP})
    assert_record(read(path, channels="fast.b"), 0.005, **{"fast.b": RAMP})


@pytest.fixture
def matlab(tmp_path):
    def save(variables, **options):
        scipy.io.savemat(tmp_path / "run.mat", variables, **options)
        return tmp_path / "run.mat"

    return save


def test_matlab_v4(matlab):
    assert_record(read(matlab({"t": TIME, "a": RAMP}, format="4")), a=RAMP)


def test_simulink_signals_go_by_their_labels(matlab, tmp_path):
    signals = np.array(
        [(RAMP, 1, "a1"), (-RAMP, 1, "a2")],
        [(f, object) for f in ("values", "dimensions", "label")],
    )
    assert_record(read(matlab({"scope": {"time": TIME, "signals": signals}})), a1=RAMP, a2=-RAMP)
    with h5py.File(path := tmp_path / "v73.mat", "w") as file:

        def stored(name, values, kind):
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        stored("scope/time", TIME[None], "double")
        values = [
            [stored(f"#refs#/v{i}", row["values"][None], "double")] for i, row in enumerate(signals)
        ]
        labels = [[stored(f"#refs#/l{i}", [[ord("a")], [ord("1") + i]], "char")] for i in (0, 1)]
        for field, references in (("values", values), ("label", labels)):
            file.create_dataset(f"scope/signals/{field}", data=references, dtype=h5py.ref_dtype)
        file["scope/signals"].attrs["MATLAB_class"] = np.bytes_("struct")
    assert_record(read(path), a1=RAMP, a2=-RAMP)


def test_testlab_values_are_in_si_whatever_unit_they_were_shown_in(matlab):
    quantity = {"label": "g", "unit_transformation": {"factor": 1 / 9.80665, "offset": 0}}
    x, y = {"start_value": 0, "increment": 0.01}, {"values": RAMP, "quantity": quantity}
    spectrum = {"x_values": x | {"quantity": {"label": "Hz"}}, "y_values": y}
    path = matlab({"Signal": {"x_values": x, "y_values": y}, "PSD": spectrum})
    assert_record(read(path, units="SI"), **{"Signal.y_values.values": RAMP})
    with pytest.raises(RecordError, match="contradicts"):
        read(path, 0.02)


@pytest.mark.parametrize(
    ("variables", "slow"),
    [
        (
            {"Data1_a": RAMP, "Data1_time_a": TIME, "Data1_ab": RAMP, "Data1_time_ab": 2 * TIME},
            "Data1_ab",
        ),
        ({"one": {"t": TIME, "a": RAMP}, "two": {"t": 2 * TIME, "a": RAMP}}, "two.a"),
        ({"one": {"fs": 100, "a": RAMP}, "two": {"fs": 50, "a": RAMP}}, "two.a"),
    ],
)
def test_each_variable_goes_with_its_own_time(matlab, variables, slow):
    with pytest.raises(RecordError, match="do not share one time axis"):
        read(matlab(variables))
    assert_record(read(matlab(variables), channels=slow), 0.02, **{slow: RAMP})


def test_dewesofts_one_time_vector_serves_every_channel(matlab):
    variables = {"Data1_a": RAMP, "Data1_time_a": TIME, "Data1_b": -RAMP, "Events": [0, 1]}
    assert_record(read(matlab(variables)), Data1_a=RAMP, Data1_b=-RAMP)

"""Other people's files, against the figures that their sources give."""

import numpy as np
import pytest

from bayesdyn.errors import RecordError
from bayesdyn.io.reading import read


@pytest.mark.parametrize(
    ("name", "samples", "dt", "peak", "units"),
    [
        ("ground-motions/RSN753_LOMAP_CLS000.AT2", 7995, 0.005, "0.645", "g"),
        ("ground-motions/CHICHI-ILA004-N.at2", 33750, 0.004, "0.066", "g"),
        ("ground-motions/IELC180.AT2", 4000, 0.01, "0.313", "g"),
        ("ground-motions/IELC180.DT2", 4000, 0.01, "13.3", "cm"),
        ("ground-motions/RSN779_LOMAP_LGP000.AT2", 5001, 0.005, "0.570", None),
        ("ground-motions/RSN1528_CHICHI_TCU101-E.AT2", 9800, 0.005, "0.212", None),
        ("ground-motions/elcentro_NS_full.dat", 2688, 0.02, "0.349", None),
        ("formats/csmip/chan001.v2", 13000, 0.005, "17.433", "cm/sec2"),
    ],
)
def test_ground_motions(public_data, name, samples, dt, peak, units):
    record = read(public_data / name)
    motion = next(iter(record.values()))
    assert len(motion) == samples
    np.testing.assert_allclose(np.diff(record.time), dt, rtol=1e-9)
    assert f"{float(abs(motion).max()):.{len(peak.partition('.')[2])}f}" == peak
    assert motion.attrs.get("units") == units


@pytest.mark.parametrize(
    ("name", "channels", "samples", "rate"),
    [
        ("formats/uff/Sample_UFF58b_bin.uff", 1, 79292, 65536),
        ("formats/uff/binary8byte.uff", 1, 250, 100),
        ("formats/uff/time-history-not-all-columns-filled.uff", 1, 13, 20000),
        ("formats/lvm/long_single_header_multi_ch.lvm", 3, 16384, 1024),
        ("formats/lvm/short.lvm", 2, 10, 25600),
        ("formats/lvm/with_empty_fields.lvm", 3, 7, 1000),
        ("formats/tdms/raw1.tdms", 7, 2000, 50000),
        ("formats/tdms/big_endian.tdms", 2, 3500, 1000),
        ("formats/movella/flex3_floor3.csv", 10, 2709, 1e6 / 8333),
        ("formats/movella/flex3_ground.csv", 10, 2709, 1e6 / 8333),
        ("cambridge-3storey/f-floor0.mat", 3, 15000, 500),
        ("emps/DATA_EMPS.mat", 3, 24841, 1000),
        ("friction-damper/1Hz36lbtension1amplitude.json", 5, 7169, 1024),
    ],
)
def test_files_that_state_their_sampling(public_data, name, channels, samples, rate):
    record = read(public_data / name)
    assert len(record.data_vars) == channels
    np.testing.assert_allclose(record.time, np.arange(samples) / rate, rtol=1e-9)
    assert np.isfinite(record.to_dataarray()).all()


def test_silverbox_is_the_same_from_csv_and_matlab(public_data):
    text, binary = (
        read(public_data / f"silverbox/SNLS80mV.{kind}", dt=1 / 610.35) for kind in ("csv", "mat")
    )
    assert list(text) == ["V1", "V2"]
    np.testing.assert_allclose(text.to_dataarray(), binary[["V1", "V2"]].to_dataarray(), atol=1e-5)


def test_a_matlab_v73_file_that_is_no_record_gives_only_what_is_asked_for(public_data):
    path = public_data / "formats/mat73/testfile1.mat"
    with pytest.raises(RecordError, match=r"do not share one time axis.*channels="):
        read(path, dt=1)
    assert read(path, dt=1, channels="secondvar")["secondvar"].values.tolist() == [1, 2, 3, 4]


def test_a_frequency_response_is_refused_by_name(public_data):
    with pytest.raises(RecordError, match="is a frequency response"):
        read(public_data / "formats/uff/non_ascii_header.uff")


@pytest.mark.parametrize(
    "name",
    [
        "ground-motions/IELC180.AT2",
        "formats/csmip/chan001.v2",
        "formats/uff/binary8byte.uff",
        "formats/tdms/big_endian.tdms",
        "formats/mat73/testfile1.mat",
        "emps/DATA_EMPS.mat",
    ],
)
def test_half_a_file_is_refused(public_data, saved, name):
    data = (public_data / name).read_bytes()
    with pytest.raises(RecordError, match=r"sample\.dat: .*cut short"):
        read(saved(data[: len(data) // 2]))

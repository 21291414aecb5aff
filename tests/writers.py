"""Writers of the text formats that bayesdyn parses itself, each after its format's description.

A record's writer takes the values and the step. The values must have at most three decimals and
lie within 999, which every format's fields hold exactly.
"""

import json

import numpy as np


def wrapped(values, form, per_line, fill=False):
    cells = [format(value, form) for value in values]
    cells += [format(0, form)] * (-len(cells) % per_line * fill)
    return "".join("".join(cells[i : i + per_line]) + "\n" for i in range(0, len(cells), per_line))


def csv(values, dt):
    return "Time (s),a (g)\n" + "".join(f"{i * dt:.6f},{v}\n" for i, v in enumerate(values))


def peer(values, dt):
    header = f"PEER\nA quake\nACCELERATION TIME SERIES IN UNITS OF G\nNPTS={len(values)}, DT={dt}\n"
    return header + wrapped(values, "12.5E", 5)


def csmip_v2(values, dt, channel=1, station=1, start="17:09:54.0"):
    return (
        f"Corrected accelerogram   Chan  {channel}:  Up\nStart time:  4/26/21, {start} UTC\n"
        f"Chan  {channel}:  90 Deg    (Sta Chn: {station:2})     Location: Floor {station}\n"
        f"{len(values):6} points of accel data equally spaced at {dt} sec, in cm/sec2. (8f10.5)\n"
        f"{wrapped(values, '10.5f', 8)}/&  End of data for channel {channel}\n"
    )


def csmip_v1(values, dt):
    return (
        "Uncorrected Accelerogram Data             Processed: 05/19/21\nChan  1:  Up\n"
        f"{len(values):6} Accelerogram points at {1 / dt:g} pts/sec in units of g .  "
        f"Format: (8f9.4)\n{wrapped(values, '9.4f', 8)}/&  End of Data for Station Channel 1\n"
    )


def cosmos(values, dt, channel=1):
    reals = np.full(100, -999.0)
    reals[[33, 61]] = 0.001, 1000 * dt  # the raw record's step, and this series'
    return (
        "Corrected acceleration    (Format v01.20 with 13 text lines)\n"
        "Rcrd start time: 2005/06/16 20:53:04.400 UTC (Q=5)\n"
        f"Sta Chan {channel:3}: 360 Deg (Rcrdr Chan  1) Location: Roof\n" + "\n" * 10
        + " 100 Integer-header values follow on  10 lines, Format= (10I8)\n"
        + wrapped([-999] * 100, "8d", 10)
        + " 100 Real-header values follow on  17 lines, Format= (6F13.6)\n"
        + wrapped(reals, "13.6f", 6)
        + '   1 Comment line(s) follow, each starting with a "|":\n| none\n'
        + f"{len(values):8} acceleration pts, approx {round(len(values) * dt):4} secs, "
        + f"units=cm/sec2(04),Format=(8F10.5)\n{wrapped(values, '10.5f', 8)}"
        + f"End-of-data for Chan {channel} acceleration\n"
    )  # fmt: skip


def smc(values, dt):
    integers, reals = [-32768] * 48, [1.7e38] * 50
    integers[15:17], reals[1] = (2, len(values)), 1 / dt
    return (
        "2 CORRECTED ACCELEROGRAM\n" + "*\n" * 4 + "station = Here  component=    360\n" + "*\n" * 5
        + wrapped(integers, "10d", 8) + wrapped(reals, "15.7E", 5) + "|\n| a comment\n"
        + wrapped(values, "10.5f", 8)
    )  # fmt: skip


def geonet(values, dt, component="S16W"):
    integers, reals = [0] * 40, [0.0] * 60
    integers[33], reals[24:26] = len(values), (0.001, dt)
    return (
        "Uncorrected accelerogram 20200101_000000_SITE_20 GNS Science\n" + "text\n" * 11
        + f"Component {component}  Longitudinal Accelerometer Axis\n" + "text\n" * 3
        + wrapped(integers, "8d", 10) + wrapped(reals, "8.4f", 10) + wrapped(values, "8.3f", 10)
    )  # fmt: skip


def esm(values, dt, stream="HNE", kind="ACCELERATION"):
    return (
        "EVENT_NAME: TEST\nDATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS: 20200101_000010.500\n"
        f"SAMPLING_INTERVAL_S: {dt:.6f}\nNDATA: {len(values)}\nSTREAM: {stream}\nUNITS: cm/s^2\n"
        f"DATA_TYPE: {kind}\nUSER5: \n{wrapped(values, '.6f', 1)}"
    )


def uff(values, dt, body=None, name="NONE", units="g", precision=2, is_even=True, kind="    58"):
    def axis(code, label):
        return f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}\n"

    return (
        f"    -1\n{kind}\n" + "NONE\n" * 5
        + f"{1:5}{0:10}{0:5}{0:10} {name:10}{101:10}{-1:4} {'NONE':10}{0:10}{0:4}\n"
        + f"{precision:10}{len(values):10}{is_even:10}{0:13.5E}{dt:13.5E}{0:13.5E}\n"
        + axis(17, "s") + axis(12, units) + axis(0, "NONE") * 2
        + (wrapped(values, "13.5E", 6, fill=True) if body is None else body) + "    -1\n"
    )  # fmt: skip


def lvm(values, dt):
    def x(time):
        return f"{time:.6E}".replace("E-0", "E-") if 0 < time < 1e-4 else f"{time:.6f}"

    return (
        "LabVIEW Measurement\t\nReader_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\n"
        f"Channels\t1\t\nSamples\t{len(values)}\t\nX0\t0.0E+0\t\nDelta_X\t{x(dt)}\t\n"
        "***End_of_Header***\t\nX_Value\ta\tComment\n"
    ) + "".join(f"{x(i * dt)}\t{value:.6f}\n" for i, value in enumerate(values))


def mts(values, dt):
    text = "MTS793|MPT|DEU|1|2|,|.|:|49|1|1|A\n\nBediener Information\t\tZeit:\t1,5\ts\n"
    text += "Masse\t5342\nDurchmesser\t98,6\nBediener Information Ende\n"
    for index, value in enumerate(values):
        if index % 5 == 0:
            text += f"\nDatenerfassung\t\tZeit:\t{index},5\ts\t01.09.2014 13:25:39\n"
            text += "Laufzeit\tKraft\ns\tkN\n"
        text += f"{index * dt:.6f}\t{value}\n".replace(".", ",")
    return text


def catman(values, dt):
    return (
        "HBM_CATMAN_DATAFILE_40\n\n01.03.2024\n10:00\nCHANNELS: 2\nSEPARATOR: 9\n\n"
        "Zeit  1 - Standardmessrate\tKraft\ns\tkN\n" + "T0 =01.03.2024 10:00:00\t" * 2 + "\n"
        + f"dt ={1000 * dt:g} ms\t".replace(".", ",") * 2 + "\n0\t1234\nZero: off\tZero: off\n\n"
        + "".join(f"{i * dt:.2f}\t{v:.4f}\t\n".replace(".", ",") for i, v in enumerate(values))
    )  # fmt: skip


def toa5(values, dt):
    start, step = np.datetime64("2024-03-01T10:00"), np.timedelta64(round(dt * 1e6), "us")
    return '"TOA5","Bridge","CR6"\n"TIMESTAMP","a"\n"TS","g"\n"","Smp"\n' + "".join(
        f'"{str(start + i * step).replace("T", " ")}",{v}\n' for i, v in enumerate(values)
    )


def pandas_json(values, dt):
    columns = {"time": dt * np.arange(len(values)), "a": values}
    return json.dumps({name: dict(enumerate(map(float, c))) for name, c in columns.items()})


def wrapped_series(values, dt):
    return f"A quake, 1940\ndt = {dt} s\n{wrapped(values, '12.5E', 5)}"


def along_rows(values, dt):
    times = ";".join(f"{i * dt:.6f}" for i in range(len(values)))
    return f"Run 3\nt (s);{times}\na (g);{';'.join(f'{value:.4f}' for value in values)}\n"


RECORDS = {
    writer.__name__: (writer, {})
    for writer in (
        *(csv, peer, csmip_v1, csmip_v2, cosmos, smc, geonet, esm),
        *(uff, lvm, mts, catman, toa5, pandas_json),
    )
} | {"wrapped": (wrapped_series, {"layout": "wrapped"}), "rows": (along_rows, {"layout": "rows"})}


def _lower(matrix):
    return [(i + 1, j + 1, matrix[i, j]) for i in range(len(matrix)) for j in range(i + 1)]


def _coordinates(matrix, spell, entries, symmetry):
    banner = f"%%MatrixMarket matrix coordinate real {symmetry}\n% a comment\n"
    lines = "".join(f"{i} {j} {spell(value)}\n" for i, j, value in entries)
    return f"{banner}{len(matrix)} {len(matrix)} {len(entries)}\n{lines}"


def market_symmetric(matrix, spell):
    return _coordinates(matrix, spell, _lower(matrix), "symmetric")


def market_both_triangles(matrix, spell):
    entries = [(i + 1, j + 1, value) for (i, j), value in np.ndenumerate(matrix)]
    return _coordinates(matrix, spell, entries, "symmetric")


def market_array(matrix, spell):
    size, columns = len(matrix), sorted(_lower(matrix), key=lambda entry: entry[1])
    lines = "".join(f"{spell(value)}\n" for *_, value in columns)
    return f"%%MatrixMarket matrix array real symmetric\n{size} {size}\n{lines}"


def abaqus(matrix, spell):
    def place(row):
        return f"{10 * ((row + 1) // 2)},{2 - row % 2}"

    return "".join(f"{place(i)}, {place(j)}, {spell(v)}\n" for i, j, v in _lower(matrix))


def abaqus_coordinates(matrix, spell):
    return "".join(f"{i} {j} {spell(value)}\n" for i, j, value in _lower(matrix)[::-1])


def dense(matrix, spell):
    return "".join(";".join(map(spell, row)) + "\n" for row in matrix)


MATRICES = {
    writer.__name__: writer
    for writer in (
        market_symmetric,
        market_both_triangles,
        market_array,
        abaqus,
        abaqus_coordinates,
        dense,
    )
}
SPELLINGS = {
    "plain": lambda value: f"{value:.4f}",
    "exponent": lambda value: f"{value:+.8e}",
    "Fortran's D": lambda value: f"{value:.8E}".replace("E", "D"),
    "no letter": lambda value: f"{value:.8E}".replace("E+", "+0").replace("E-", "-0"),
    "typographic minus": lambda value: f"{value:.4f}".replace("-", "−"),
}

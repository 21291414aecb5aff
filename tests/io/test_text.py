"""Delimited text as people save it."""

import numpy as np
import pytest

from bayesdyn.errors import ModelError, RecordError
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.reading import read

BODY = "0,1.5,-2\n0.01,-0.25,1234.5\n0.02,3,0.125\n"
CLEAN = "time,a,b\n" + BODY

SAME_RECORD = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Prüfstand\n" + CLEAN).encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs under a title": "Run 12345 of 2024-03-01\n" + CLEAN.replace(",", "\t"),
    "aligned": "Time (s)   a   b\n----- --- ---\n" + BODY.replace(",", " \t  "),
    "spaces and decimal commas": "t a b\n0 1,50000000 -2\n0,01 -0,250000 1234,5\n0,02 3 0,125000\n",
    "spaces after commas": CLEAN.replace(",", ", "),
    "preamble": "Rig:,2\nRate,100,Hz\n\n" + CLEAN,
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "comments": "# made by savetxt\n# time,a,b\n" + BODY.replace("\n", "\n# 1,2,3\n", 1),
    "a remark under the header": "time,a,b\n# started, at last, ok\n" + BODY,
    "a date above the header": "Run 3\n12\n" + CLEAN,
    "units row": "TIME,a,b\ns,g,kN\n" + BODY,
    "group row": ",Floor,\n" + CLEAN,
    "milliseconds": "Time [ms],a,b\n0,1.5,-2\n10,-0.25,1234.5\n20,3,0.125\n",
    "unit in the name": "a,b,time_us\n1.5,-2,0\n-0.25,1234.5,10000\n3,0.125,20000\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "Fortran": "t a b\n0.0D0 1.5D+00 -.2d1\n1.0D-02 -0.25000+000 1.2345D3\n2D-2 3. 1.25E-001\n",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "a column of notes": "time,a,b,note\n" + BODY.replace("\n", ",ok\n"),
}


@pytest.mark.parametrize("name", SAME_RECORD)
def test_the_way_of_saving_does_not_change_the_record(saved, name):
    record = read(saved(SAME_RECORD[name]))
    assert record.time.values.tolist() == [0, 0.01, 0.02]
    assert {key: value.values.tolist() for key, value in record.items()} == {
        "a": [1.5, -0.25, 3],
        "b": [-2, 1234.5, 0.125],
    }


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("0,15\n1,25\n", "one number or two", {"decimal": ","}, [0.15, 1.25]),
        ("7,15\n1,25\n", "one number or two", {"delimiter": ","}, [7, 1]),
        ("a;b\n1,234;1\n2,500;2\n", "thousands", {"decimal": ","}, [1.234, 2.5]),
        ("a;b\n1.234;1\n2.500;2\n", "thousands", {"decimal": ","}, [1234, 2500]),
        ('a,b\n0.5,1\n"1,234",2\n', "line 3.*thousands", {"decimal": "."}, [0.5, 1234]),
        ("0,1,2\n5.5,1.5,2.5\n", "names or a sample", {"skip_rows": 1}, [5.5]),
        ("a\n1\n\n2\n", "empty row at line 3", {"blank_rows": "skip"}, [1, 2]),
        ("a\n\n1\n2\n\n", "empty row at line 2", {"blank_rows": "missing"}, [np.nan, 1, 2]),
        ("a,b\n1,2\n,\n3,4\n", "line 3", {"blank_rows": "missing"}, [1, np.nan, 3]),
        ("a,b\n1,2\n3,oops\n", "line 3, column 'b'", {"channels": ["a"]}, [1, 3]),
        ("a,b\ngain,2.5\n5,2.5\n3,4\n", "line 2", {"skip_rows": 2}, [5, 3]),
        ("сила\n1\n2\n".encode("cp1251"), "line 1.*code page", {"encoding": "cp1251"}, [1, 2]),
    ],
)
def test_a_doubt_is_refused_and_the_named_option_settles_it(saved, text, message, option, expected):
    path = saved(text)
    with pytest.raises(RecordError, match=message) as refusal:
        read(path, dt=0.1)
    assert f"{next(iter(option))}=" in str(refusal.value)
    np.testing.assert_array_equal(next(iter(read(path, dt=0.1, **option).values())), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "0.03,1", "3 columns, but line 5 has 2"),
        (CLEAN + "0.03,1,2,3\n", "line 5 has 4"),
        (CLEAN + "0.03,1,20.04,1,2\n", "line 5 has 5"),
        ("t a b\n0 1 2\n0.1 5\n0.2 1 2\n0.3 1 2\n", "line 3 has 2"),
        (CLEAN + "0.03,1,2e", "line 5, column 'b'"),
        (CLEAN + "0.03,1,inf\n", "line 5, 'b' is infinite"),
        (CLEAN + '0.03,"1,2\n', "quotation mark at line 5"),
        (CLEAN + "0.03,1,2\0\0\0", "binary at line 5"),
        (CLEAN + "Total,4,5\n", "line 5.*'Total'"),
        (CLEAN + CLEAN, "line 5.*'time'"),
        ("time,a\n0,00,1,5\n0,01,2,5\n", "line 1.*4 columns"),
        ("a\n#DIV/0!\n1.5\n2.5\n", "line 2"),
        ("a\nabout 1.5\n1.5\n2.5\n", "line 2"),
        ("time,a\nticks,widgets\n0,1\n0.5,2\n", "'ticks'"),
        ("Time in ms Acc\n0 1\n0.5 2\n", "line 1"),
        ("time,a\n", "no rows of numbers"),
        ("", "empty"),
    ],
)
def test_a_fault_is_reported_with_the_file_and_the_line(saved, text, message):
    with pytest.raises(RecordError, match=rf"sample\.dat: .*{message}"):
        read(saved(text))


def test_a_fault_far_below_the_first_lines_is_found(saved):
    rows = [f"{i / 100},{i}" for i in range(3000)]
    rows[2500] = "25.0,1,5"
    with pytest.raises(RecordError, match="line 2502 has 3"):
        read(saved("\n".join(["t,a", *rows])))


def test_a_short_row_is_found_among_gaps_in_a_long_file(saved):
    rows = [f"{i / 100},{'' if i % 7 == 0 else i}" for i in range(60_000)]
    assert int(read(saved("\r\n".join(["t,a", *rows])))["a"].isnull().sum()) == 8572
    rows[55_555] = "555.55"
    with pytest.raises(RecordError, match="line 55557 has 1"):
        read(saved("\r\n".join(["t,a", *rows])))


def test_gaps_stay_in_their_rows(saved):
    record = read(saved("a,b\nNaN,NaN\n1,\n,2\n#N/A,n/a\n3,4\n"), dt=1)
    np.testing.assert_array_equal(record["a"], [np.nan, 1, np.nan, np.nan, 3])
    np.testing.assert_array_equal(record["b"], [np.nan, np.nan, 2, np.nan, 4])


def test_units_are_split_from_names_but_places_are_not(saved):
    record = read(saved("t,a (m/s²),F [kN],x (roof),u[0],v / mV\n0,1,2,3,4,5\n0.1,1,2,3,4,5\n"))
    units = {name: values.attrs.get("units") for name, values in record.items()}
    assert units == {"a": "m/s²", "F": "kN", "x (roof)": None, "u[0]": None, "v": "mV"}


def test_a_table_aligned_with_spaces_may_have_names_or_a_title_with_spaces(saved):
    assert list(read(saved("Time (s)   Roof drift (mm)\n0 1\n0.1 2\n"))) == ["Roof drift"]
    assert list(read(saved("Time history of El Centro\n0 1\n0.1 2\n"))) == ["column_2"]


def test_decimal_commas_between_spaces_are_not_taken_for_delimiters(saved):
    assert read(saved("t a\n0,125 100,5\n0,25 200,5\n"))["a"].values.tolist() == [100.5, 200.5]


def test_no_column_keeps_a_name_that_two_share(saved):
    assert list(read(saved("t,a,a\n0,1,2\n0.1,3,4\n"))) == ["a#1", "a#2"]


def test_hostile_names_stay_text(saved):
    names = ["<script>", "=1+1", 'a"); import os', "dt", "../{0}"]
    header = ",".join('"' + name.replace('"', '""') + '"' for name in names)
    assert list(read(saved(f"{header}\n1,2,3,4,5\n"), dt=1)) == names


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
def test_decoding_recognises_the_encoding_and_evens_line_ends(encoding):
    assert decode_text("größe = 'm/s²'\r\nb\rc".encode(encoding)) == "größe = 'm/s²'\nb\nc"


def test_decoding_raises_the_callers_error():
    with pytest.raises(ModelError, match="line 2 is not valid utf-16"):
        decode_text("a\nbc".encode("utf-16")[:-1], error=ModelError)

"""``bayesdyn look``, and the flags that merge and prepare records."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayesdyn.cli import main

TIME = np.arange(2000) / 100


def write(name, start=0.0, **channels):
    moments = pd.Timestamp("2024-03-01 12:00") + pd.to_timedelta(start + TIME, "s")
    pd.DataFrame({"time": moments.round("ms"), **channels}).to_csv(name, index=False)


@pytest.fixture
def look(tmp_path, monkeypatch, capsys):
    def look(line, code=0):
        assert main(["look", *line.split()]) == code
        out, err = capsys.readouterr()
        return json.loads(out)["records"] if "--json" in line else out + err

    monkeypatch.chdir(tmp_path)
    noise = np.random.default_rng(0).normal(0, 0.01, len(TIME))
    tones = np.sin(2 * np.pi * 3.3 * TIME) + 0.5 * np.sin(2 * np.pi * 21 * TIME)
    write("a.csv", **{"x (mm)": 4 + tones + noise})
    return look


def test_look_summarises_and_draws(look):
    (record,) = look("a.csv --json --out a.png")
    x = record["channels"]["x"]
    assert (record["samples"], record["dt"], x["units"]) == (2000, pytest.approx(0.01), "mm")
    assert [x["mean"], x["sd"]] == pytest.approx([4, 0.625**0.5], abs=2e-3)
    assert x["peaks"] == pytest.approx([3.3, 21], abs=0.01)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_channel_with_no_spectrum_is_still_shown(look):
    write("b.csv", dead=0 * TIME, sparse=np.where(np.arange(2000) % 50, np.nan, TIME))
    printed = look("a.csv b.csv --out both.png")
    assert "Gaps, most of all in 'sparse'" in printed
    assert sorted(path.name for path in Path().glob("*.png")) == ["both-1.png", "both-2.png"]
    assert look("a.csv --rows :1 --json")[0]["notes"]


def test_flags_prepare_the_record(look):
    (record,) = look("a.csv --detrend --filter :9 --differentiate x=2 --rows 200:1800 --json")
    x = record["channels"]["x"]
    assert x["units"] == "mm/s^2"
    assert x["sd"] == pytest.approx((2 * np.pi * 3.3) ** 2 / 2**0.5, rel=0.01)
    assert record["history"][0] == "detrended by a polynomial of order 1"
    x = look("a.csv --integrate x --filter 1: --json")[0]["channels"]["x"]
    assert (x["units"], x["sd"]) == ("mm*s", pytest.approx(1 / (2 * np.pi * 3.3 * 2**0.5), 0.02))


def test_merge_goes_by_the_clocks(look):
    write("late.csv", 5, y=5 + TIME)
    (record,) = look("a.csv late.csv --merge --json")
    assert record["span"] == pytest.approx([5, 19.99])
    assert [record["channels"]["y"][end] for end in ("min", "max")] == pytest.approx([5, 19.99])
    write("later.csv", 3600, y=TIME)
    refusal = look("a.csv later.csv --merge", 1)
    assert "do not overlap: a.csv ends at 2024-03-01 12:00:19.99" in refusal
    assert "--align start" in refusal
    assert look("a.csv later.csv --align start --json")[0]["samples"] == 2000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.csv --filter 1:80", "Nyquist frequency is 50 Hz"),
        ("a.csv --integrate y", "No file has the channel 'y'"),
        ("a.csv a.csv --merge", "Give --rename OLD=NEW"),
        ("a.csv --out a.docx", "Give --out a .png"),
    ],
)
def test_refusals(look, line, message):
    assert message in look(line, 1)

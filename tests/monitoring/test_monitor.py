"""``bayesdyn monitor``, on a folder that a logger fills."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from ambient_frames import WindyFrame

import bayesdyn as bd
from bayesdyn.cli import main

DT, ROWS = 0.02, 1000


@pytest.fixture
def logger(tmp_path, monkeypatch):
    def write(name, record=None, age=100):
        record = frame.next(np.ones(ROWS)) if record is None else record
        record.to_dataframe().to_csv(path := Path("log", name))
        os.utime(path, (path.stat().st_mtime - age,) * 2)
        return record

    monkeypatch.chdir(tmp_path)
    write.frame = frame = WindyFrame(2, DT, np.random.default_rng(0), loaded=[2])
    bd.write_model(frame.model(), "model.toml")
    os.mkdir("log")
    return write


@pytest.fixture
def monitor(capsys):
    def run(*more):
        main(["monitor", "model.toml", "log", "--once", "--json", "--out", "out", *more])
        return json.loads(capsys.readouterr().out)

    return run


def test_a_restart_carries_on_as_one_stream_would(logger, monitor):
    records = [logger(f"part{i}.csv") for i in (8, 9, 10)]
    assert monitor()["samples"] == 3 * ROWS
    records.append(logger("part11.csv"))
    result, stream = monitor(), bd.stream(logger.frame.model(), bd.RecursiveLaplace(), DT)
    for record in records:
        stream.update(record)
    own = result["parameters"]["k1"]
    assert abs(own["mean"] - stream.fit().parameters.loc["k1", "mean"]) < 0.01 * own["sd"]
    assert monitor()["samples"] == 4 * ROWS
    assert "No sudden change" in Path(result["page"]).read_text()


def test_bad_repeated_and_lost_files_are_named_and_the_estimate_is_kept(logger, monitor):
    logger("2.csv", logger("1.csv"))
    logger.frame.next(np.ones(ROWS))
    Path("log/3.csv").write_bytes(b"\x00\x01 no table")
    os.utime("log/3.csv", (0, 0))
    logger("4.csv")
    result = monitor()
    notes = {name: own["note"] for name, own in result["files"].items()}
    assert "repeats 1.csv" in notes["2.csv"] and notes["3.csv"].startswith("Skipped")
    assert "gap of 20 s" in notes["4.csv"] and result["samples"] == 2 * ROWS
    own = result["parameters"]["k1"]
    assert abs(own["mean"] - logger.frame.k[0]) < 3.5 * own["sd"] and not result["changes"]
    assert "repeats 1.csv" in Path(result["page"]).read_text()


def test_a_file_that_is_still_growing_is_waited_for(logger):
    from bayesdyn.workflows.monitoring.monitor import Monitor

    record = logger.frame.next(np.ones(ROWS))
    logger("1.csv", record.isel(time=slice(400)), age=0)
    watch = Monitor(logger.frame.model(), bd.RecursiveLaplace(), bd.read, Path("."))
    assert not list(watch.take(Path("log"), "*", 50))
    logger("1.csv", record.isel(time=slice(600)))
    assert list(watch.take(Path("log"), "*", 50)) == ["1.csv"]
    logger("1.csv", record)  # a logger that only paused
    assert list(watch.take(Path("log"), "*", 50)) == ["1.csv"] and watch.stream.samples == ROWS


def test_a_change_reaches_the_page(logger, monitor):
    for index in range(6):
        logger.frame.k[1] *= 0.8 if index == 4 else 1.0
        logger(f"{index}.csv")
    result = monitor()
    assert result["changes"][0]["parameter"] == "k2"
    assert "No sudden change" not in Path(result["page"]).read_text()


def test_another_models_checkpoint_is_refused_and_kept(logger, monitor, capsys):
    logger("1.csv")
    monitor()
    before = Path("out/monitor.nc").read_bytes()
    assert (
        main(["monitor", "model.toml", "log", "--once", "--out", "out", "--drift", "k1=auto"]) != 0
    )
    assert "another model or other options" in capsys.readouterr().err
    assert Path("out/monitor.nc").read_bytes() == before

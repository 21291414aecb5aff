"""A stream's memory and cost over a long run, and a stream that is killed again and again."""

import argparse
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import bayesdyn as bd
from bayesdyn.demo import frame_workload
from benchmarks.timing import rounded
from inference.tables import write_table
from tests.ambient_frames import WindyFrame, weather

SAMPLES = 10_000_000
DT, TRUTH, NOISE = 0.01, {"k": 9.0, "c": 0.3}, 0.02
OMEGAS = np.array([1.1, 2.3, 2.9, 4.7, 7.9])


def oscillator():
    priors = {"k": bd.LogNormal(8.8, 0.05), "c": bd.LogNormal(0.27, 0.2)}
    sensors = {"x": bd.Displacement("f1", noise=NOISE)}
    return bd.Model(bd.shear_frame(1, 1.0, "k", "c"), {"u": bd.Force("f1")}, sensors, priors)


def steady_chunk(start, stop):
    """Any rows of an endless record: the closed-form steady response to five sines."""
    seconds = DT * np.arange(start, stop)
    waves = np.exp(1j * np.outer(seconds, OMEGAS))
    response = waves @ (1 / (TRUTH["k"] - OMEGAS**2 + 1j * TRUTH["c"] * OMEGAS))
    noise = NOISE * np.random.default_rng(start).standard_normal(len(seconds))
    return bd.record(time=seconds, u=waves.sum(1).imag, x=response.imag + noise)


def long_run(samples, folder, size=10_000):
    print(f"UKF on an oscillator, {samples:,} samples in chunks of {size:,}")
    stream, resident, spent = bd.stream(oscillator(), bd.UKF(), DT), [], 0.0
    for start in range(0, samples, size):
        chunk, began = steady_chunk(start, start + size), time.process_time()
        stream.update(chunk)
        spent += (time.process_time() - began) * (start > 0)
        if stream.samples % (samples // 10) < size:
            stream.fit()
            stream.save(folder / "long.nc")
            resident.append(psutil.Process().memory_info().rss / 1e6)
            saved = (folder / "long.nc").stat().st_size / 1e3
            print(f"  {stream.samples:>12,}: {resident[-1]:.1f} MB resident, {saved:.0f} kB saved")
    fit = stream.fit()
    errors = (fit.parameters["mean"] - list(TRUTH.values())) / fit.parameters["sd"]
    print(f"  errors in sd: {errors.round(2).to_dict()}; findings: {[f.code for f in fit.checks]}")
    assert errors.abs().max() < 4, "the estimates are off"
    assert resident[-1] - resident[1] < 5, "memory grew"
    cost = f"{1e6 * spent / (samples - size):.1f} µs a sample, in constant memory"
    return f"`UKF` on an oscillator, {samples:,} samples", cost


def monitored(hours, size=6000):
    """Eight storeys in the wind, five accelerometers at 100 Hz, and 29 unknowns."""
    frame = WindyFrame(8, DT, np.random.default_rng(0), sensed=[1, 3, 5, 7, 8])
    stream, resident, spent = bd.stream(frame.model(), bd.RecursiveLaplace(), DT), [], 0.0
    bd.infer(frame.model(), frame.next(np.ones(500)), bd.RecursiveLaplace())  # which compiles
    level = weather(round(hours * 3600 / DT), DT, frame.rng, 1800)
    for own in np.split(level, len(level) // size):
        chunk, began = frame.next(own), time.process_time()
        stream.update(chunk)
        spent += time.process_time() - began
        resident.append(psutil.Process().memory_info().rss / 1e6)
    early, late = (max(part) for part in np.array_split(resident, 2))
    return (
        f"`RecursiveLaplace`, eight storeys at 100 Hz, {hours} hours",
        f"{rounded(hours * 3600 / spent)} times faster than real time; {early:.0f} MB resident in "
        f"the first half, and {late:.0f} MB in the second",
    )


def chunk_sizes(samples):
    print(f"UKF on the hysteretic frame, {samples:,} samples, against infer on the whole record")
    model, record = frame_workload(samples)
    whole = bd.infer(model, record, bd.UKF(smooth=False))
    for size in (1, 100, samples):
        stream, spent = bd.stream(model, bd.UKF(), DT), 0.0
        for start in range(0, samples, size):
            chunk, began = record.isel(time=slice(start, start + size)), time.process_time()
            stream.update(chunk)
            spent += time.process_time() - began
        gap = ((stream.fit().parameters - whole.parameters)["mean"] / whole.parameters["sd"]).abs()
        cost = 1e6 * spent / samples
        print(f"  chunks of {size:>6,}: {gap.max():.1e} sd apart, {cost:.0f} us of CPU a sample")
        assert gap.max() < 1e-6, "the stream differs"


def monitor(path, samples, size=100):
    """Resume if there is a checkpoint, and save after every chunk."""
    stream = bd.load(path) if path.exists() else bd.stream(oscillator(), bd.UKF(), DT)
    for start in range(stream.samples, samples, size):
        stream.update(steady_chunk(start, start + size))
        stream.save(path)


def kills(count, folder, samples=40_000):
    print(f"A monitor that saves after every chunk, killed {count} times")
    path, rng = folder / "killed.nc", np.random.default_rng(0)
    for _ in range(count):
        before = path.stat().st_mtime_ns if path.exists() else 0
        child = multiprocessing.get_context("spawn").Process(target=monitor, args=(path, samples))
        child.start()
        while child.is_alive() and (not path.exists() or path.stat().st_mtime_ns == before):
            time.sleep(0.01)
        time.sleep(rng.uniform(0.2, 0.8))
        child.kill()
        child.join()
        print(f"  killed with {bd.load(path).samples:,} samples saved")
    print(f"  {len(list(folder.glob('.killed*')))} of the kills came in the middle of a save")
    resumed, unbroken = bd.load(path), bd.stream(oscillator(), bd.UKF(), DT)
    for stream in (resumed, unbroken):
        for start in range(stream.samples, samples, 100):
            stream.update(steady_chunk(start, start + 100))
    assert resumed.fit().parameters.equals(unbroken.fit().parameters), "resuming changed the result"
    print("  the result equals that of an unbroken run, to the last bit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=SAMPLES, help="length of the long run")
    parser.add_argument("--kills", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = [long_run(options.samples, Path(folder)), monitored(2)]
        chunk_sizes(12_000)
        kills(options.kills, Path(folder))
    table = pd.DataFrame(rows, columns=["stream", "CPU time"])
    write_table("speed-streams", table, options.samples == SAMPLES)


if __name__ == "__main__":
    main()

"""Time and peak memory of `read` on CSV files, beside pandas.read_csv.

Run ``python benchmarks/reading.py``. Times are the least wall time of several runs.
"""

import argparse
import io
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdyn.io.reading import read

BYTES_PER_ROW = 85
# For each style: the sampling rate, the share of empty cells, and pandas' options.
STYLES = {
    "plain": (1000, 0, {}),
    "European": (1000, 0, {"sep": ";", "decimal": ","}),
    "rounded time": (1024, 0, {}),
    "1 % gaps": (1000, 0.01, {}),
    "code page": (1000, 0, {"encoding": "cp1252"}),
    "UTF-16": (1000, 0, {"encoding": "utf-16"}),
}


def write_table(path, megabytes, rate, gaps, sep=",", decimal=".", encoding="utf-8"):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((5000, 8)) < gaps, np.nan, rng.normal(size=(5000, 8)))
    block = io.StringIO()
    np.savetxt(block, values, fmt="%.6f", delimiter=sep)
    rows = block.getvalue().replace("nan", "").splitlines()
    with path.open("w", encoding=encoding, newline="\r\n" if decimal == "," else "\n") as file:
        file.write(sep.join(["time", *"abcdefg", "h (m/s²)"]) + "\n")
        for i in range(int(megabytes * 1e6 / BYTES_PER_ROW / (2 if encoding == "utf-16" else 1))):
            file.write(f"{i / rate:.4f}{sep}{rows[i % len(rows)]}\n".replace(".", decimal))


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def measure(path, style, megabytes, repeats):
    rate, gaps, options = STYLES[style]
    write_table(path, megabytes, rate, gaps, **options)
    runs = [(seconds(read, path), seconds(pd.read_csv, path, **options)) for _ in range(repeats)]
    ours, theirs = np.min(runs, axis=0)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = path.stat().st_size
    print(
        f"{style:13}{size / 1e6:5.0f} MB  read {ours:5.2f} s  pandas {theirs:5.2f} s  "
        f"ratio {ours / theirs:4.2f}  peak memory {peak / size:3.1f} x file"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    cases = [("plain", share) for share in (0.25, 0.5)] + [(style, 1) for style in STYLES]
    with tempfile.TemporaryDirectory() as folder:
        for style, share in cases:
            measure(
                Path(folder, "table.csv"), style, share * arguments.megabytes, arguments.repeats
            )


if __name__ == "__main__":
    main()

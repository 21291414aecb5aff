"""Time and peak memory of `read` on CSV files, beside pandas.read_csv.

Times are the least wall time of several runs.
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
from inference.tables import write_table

MEGABYTES, BYTES_PER_ROW = 100, 85
# For each style: the sampling rate, the share of empty cells, and pandas' options.
STYLES = {
    "plain": (1000, 0, {}),
    "European": (1000, 0, {"sep": ";", "decimal": ","}),
    "rounded time": (1024, 0, {}),
    "1 % gaps": (1000, 0.01, {}),
    "code page": (1000, 0, {"encoding": "cp1252"}),
    "UTF-16": (1000, 0, {"encoding": "utf-16"}),
}


def write_file(path, megabytes, rate, gaps, sep=",", decimal=".", encoding="utf-8"):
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
    write_file(path, megabytes, rate, gaps, **options)
    runs = [(seconds(read, path), seconds(pd.read_csv, path, **options)) for _ in range(repeats)]
    ours, theirs = np.min(runs, axis=0)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = path.stat().st_size
    return style, f"{ours:.2f}", f"{ours / theirs:.1f}", f"{peak / size:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=MEGABYTES)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        rows = [measure(path, style, options.megabytes, options.repeats) for style in STYLES]
    columns = ["style", "seconds", "as a multiple of pandas'", "memory, as one of the file's size"]
    write_table(
        "speed-reading", pd.DataFrame(rows, columns=columns), options.megabytes == MEGABYTES
    )


if __name__ == "__main__":
    main()

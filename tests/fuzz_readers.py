"""Damage files of each text format at random, under a cap on memory and time.

Reading must end in valid values or in a BayesdynError. This is too long for CI; run it as
``python tests/fuzz_readers.py --seconds 300``. It needs POSIX, and exits with 1 on any fault.
"""

import argparse
import random
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import writers

import bayesdyn as bd

MEMORY_BYTES, SECONDS_PER_FILE = 3 * 10**9, 10
SCRAPS = [
    *'0123456789,;.-+eED" \t\n\r#:/%[]{}()\0\x1a\xa0²٣',
    *("NaN", "inf", "1e999", "1e308", "-1e308", "1e-320", "-1", "0", "9" * 30, "9" * 5000),
    *("999999999", "time", "    -1\n", "\n\n", " " * 3000, "12:00:01", "2024-03-01", "null"),
]
OPTIONS = [
    *({},) * 6,
    *({"dt": 0.01}, {"dt": 0.01, "time": False}, {"units": "SI"}, {"skip_rows": 3}, {"sheet": 1}),
    *({"layout": "rows"}, {"layout": "wrapped", "dt": 0.01}, {"decimal": ","}, {"decimate": 2}),
]


class TooSlow(BaseException):
    """Not an Exception, which a reader could report as damage."""


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        pieces = re.split(rng.choice([r"(?<=\n)", r"([\d.]+)", r"(\s+)", r"(.)"]), text)
        at, other = rng.randrange(len(pieces)), rng.choice(pieces)
        match rng.randrange(6):
            case 0:
                del pieces[at:]
            case 1:
                del pieces[at : at + rng.choice([1, 1, 5])]
            case 2:
                pieces.insert(at, rng.choice([other, *SCRAPS]))
            case 3:
                pieces[at] = other
            case _:
                pieces[at] = rng.choice(SCRAPS)
        text = "".join(pieces)
    return text


def try_one(seed, folder):
    """Read one damaged file."""
    rng = random.Random(seed)
    name = rng.choice([*writers.RECORDS, *writers.MATRICES])
    values = np.random.default_rng(seed).normal(0, 20, 36).round(3)
    path, encoding = Path(folder, "sample"), rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"])
    if name in writers.MATRICES:
        square = values[:9].reshape(3, 3)
        spell = rng.choice(list(writers.SPELLINGS.values()))
        text = writers.MATRICES[name](square + square.T + 200 * np.eye(3), spell)
        path.write_bytes(damaged(text, rng).encode(encoding, "replace"))
        model = Path(folder, "model.toml")
        model.write_text('[matrices]\nM = { file = "sample" }\nK = { file = "sample" }\n')
        bd.read_model(model)
        return
    write, options = writers.RECORDS[name]
    text = write(values[: rng.choice([1, 2, 12, 36])], 0.01)
    path.write_bytes(damaged(text, rng).encode(encoding, "replace"))
    record = bd.read(path, **options | rng.choice(OPTIONS))
    assert record.data_vars and np.isfinite(record.time).all() and (np.diff(record.time) > 0).all()
    assert not np.isinf(record.to_dataarray()).any()


def stop(*_):
    raise TooSlow


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0, help="that of the first file")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGALRM, stop)
    warnings.simplefilter("ignore")
    ends, seed, deadline = Counter(), options.seed, time.monotonic() + options.seconds
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < deadline:
            signal.alarm(SECONDS_PER_FILE)
            try:
                try_one(seed, folder)
                ends["values"] += 1
            except bd.BayesdynError:
                ends["BayesdynError"] += 1
            except (Exception, TooSlow) as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [f for f in frames if "bayesdyn" in Path(f.filename).parts] or frames
                fault = (
                    f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
                )
                ends[fault] += 1
                if ends[fault] == 1:
                    print(f"seed {seed}: {fault}: {str(error)[:200]}", flush=True)
            signal.alarm(0)
            seed += 1
    print(f"{seed - options.seed} files: {dict(ends)}")
    return int(bool(ends.keys() - {"values", "BayesdynError"}))


if __name__ == "__main__":
    sys.exit(main())

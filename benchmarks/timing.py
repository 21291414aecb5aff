"""Timing that every benchmark shares."""

import os
import subprocess
import sys
import time


def best_of(repeats=5, **jobs):
    """Return each job's least warm wall time.

    They take turns, so a busy spell hits all alike. A turn is two runs, since the first finds the
    caches, the allocator and the peer's threads as the previous job left them.
    """
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(repeats):
        for name, job in jobs.items():
            job()
            began = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - began)
    return best


def row(job, seconds, samples, ours="bayesdyn"):
    """Return a table's row: our cost, and that of each job that is not ours as a multiple of it."""
    peers = {name: spent for name, spent in seconds.items() if not name.startswith("bayesdyn")}
    return {
        "job": job,
        "µs a sample": rounded(1e6 * seconds[ours] / samples),
        "peers, as multiples of that": "; ".join(
            f"{name} {rounded(spent / seconds[ours])}" for name, spent in peers.items()
        ),
    }


def rounded(value):
    """Return a figure to two digits, with no exponent."""
    return f"{float(f'{value:.2g}'):g}"


def in_new_process(code, cache=None):
    """Return the wall time of some code and what it printed, perhaps under another cache folder."""
    variables = os.environ | ({"BAYESDYN_CACHE": str(cache)} if cache else {})
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    return time.perf_counter() - began, printed

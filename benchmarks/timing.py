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


def report(title, seconds, samples):
    """Print each job's cost, and its ratio to the first job's."""
    print(title)
    ours = next(iter(seconds.values()))
    for name, spent in seconds.items():
        print(
            f"  {name:<34}{1e6 * spent / samples:10.2f} us a sample{spent / ours:9.1f} x",
            flush=True,
        )


def in_new_process(code, cache=None):
    """Return the wall time of some code and what it printed, perhaps under another cache folder."""
    variables = os.environ | ({"BAYESDYN_CACHE": str(cache)} if cache else {})
    began = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)
    return time.perf_counter() - began, printed

"""Run every benchmark, each in a process of its own. The last takes over 20 minutes."""

import subprocess
import sys

NAMES = [
    "release",
    "least_squares",
    "imperfect",
    "frame",
    "tall",
    "linear",
    "particles",
    "universal",
    "reading",
    "streams",
]
NAMES += ["modes", "links", "startup", "growth", "sampling"]

runs = [subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]) for name in NAMES]
sys.exit(any(run.returncode for run in runs))

"""Run every benchmark, each in a process of its own."""

import subprocess
import sys

NAMES = ["frame", "linear", "particles", "universal", "reading", "streams"]

runs = [subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]) for name in NAMES]
sys.exit(any(run.returncode for run in runs))

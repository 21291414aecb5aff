import os

# Before NumPy loads: several test processes with BLAS threads each would fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import sys

import pytest

import bayesdyn as bd


@pytest.fixture(scope="session")
def frame():
    """A short record of the hysteretic frame, with its model."""
    from bayesdyn.demo import frame_workload

    return frame_workload(1500)


@pytest.fixture(scope="session")
def frame_fits(frame):
    return {"UKF": bd.infer(*frame, bd.UKF(passes=3)), "Laplace": bd.infer(*frame)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

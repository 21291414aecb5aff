"""Work that is shared among threads."""

import threading

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.threads import cores_shared, in_threads, thread_count
from benchmarks.buildings import building


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


def test_threads_run_together_in_the_callers_state_and_start_no_more():
    meeting = threading.Barrier(3, timeout=30)

    def job(item):
        meeting.wait()
        return item, np.geterr()["over"], thread_count()

    with np.errstate(over="raise"):
        assert in_threads(job, range(3)) == [(i, "raise", 1) for i in range(3)]
    assert thread_count() == 3


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda item: 1 / item, [1, 0, 2])


def test_a_simulated_fit_is_the_same_on_one_thread(monkeypatch):
    for module in ("dynamics.integration", "likelihoods.record"):
        monkeypatch.setattr(f"bayesdyn.{module}.THREADED_STEPS", 1)
    model, record, _ = building("hysteretic", 3, 600)
    threaded = bd.infer(model, record)
    with cores_shared():
        assert bd.infer(model, record).parameters.equals(threaded.parameters)

"""Worker processes on this machine, which need no ``__main__`` guard and fail independently."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from joblib.externals import loky

from bayesdyn.workflows.parallel.pickling import is_user_module

IDLE_SECONDS = 60  # a worker waits this long for another call, since starting one takes seconds
# The workers already fill the cores.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}

_idle: list["_Worker"] = []
_idle_lock = threading.Lock()


def _environment() -> tuple:
    return os.getpid(), os.getcwd(), tuple(sys.path), os.environ.get("BAYESDYN_CACHE")


def _last_edit() -> float:
    """Return when a module of the user's was last changed on disk."""
    times = [0.0]
    for module in filter(is_user_module, list(sys.modules.values())):
        with contextlib.suppress(OSError):
            times.append(os.path.getmtime(str(module.__file__)))
    return max(times)


class _Worker:
    """A pool of one process: a larger pool would fail all its jobs when one process died."""

    def __init__(self) -> None:
        self.started, self.environment = time.time(), _environment()
        self.pool = loky.ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=ONE_THREAD)
        self.job: Future | None = None

    @property
    def busy(self) -> bool:
        return self.job is not None and not self.job.done()

    def stop(self) -> None:
        self.pool.shutdown(kill_workers=True)


class LocalProcesses(Executor):
    """An executor that gives each running job a process. The caller limits how many run."""

    def __init__(self) -> None:
        with _idle_lock:
            waiting, _idle[:] = list(_idle), []
        self._workers: list[_Worker] = []
        edited, here = _last_edit() if waiting else 0.0, _environment()
        for worker in waiting:
            # A worker older than an edit may hold the old code.
            if worker.started > edited and worker.environment == here:
                self._workers.append(worker)
            elif worker.environment[0] == os.getpid():
                worker.stop()

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        """Start a job in a free worker, or in a new one."""
        for worker in [worker for worker in self._workers if not worker.busy]:
            try:
                worker.job = job = worker.pool.submit(function, *args, **kwargs)
            except loky.BrokenProcessPool:
                self._workers.remove(worker)
                worker.stop()
            else:
                return job
        self._workers.append(worker := _Worker())
        worker.job = job = worker.pool.submit(function, *args, **kwargs)
        return job

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the jobs that still run, and keep the free workers for the next call."""
        workers, self._workers = self._workers, []
        for worker in workers:
            if worker.busy:
                worker.stop()
            else:
                with _idle_lock:
                    _idle.append(worker)

"""Run independent jobs on any executor, so that one job's failure does not affect the others."""

import pickle
import traceback
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import ContextVar
from numbers import Integral
from typing import Any

from joblib.externals.loky import cpu_count  # respects a container's quota
from threadpoolctl import threadpool_limits

from bayesdyn.errors import BayesdynError, MethodError
from bayesdyn.progress import Progress
from bayesdyn.structure.quantities import is_count
from bayesdyn.threads import cores_shared
from bayesdyn.workflows.parallel.local import LocalProcesses
from bayesdyn.workflows.parallel.pickling import pack, pack_result, unpack_result

ATTEMPTS = 2  # for a job whose worker dies: the first death may be no fault of its own
MAX_SUBMITTED = 1024  # to the user's executor at once, which bounds the memory in flight
_inside_job = ContextVar("inside_job", default=False)


def check_executor(executor: Any) -> None:
    """Reject an `executor` argument that cannot run jobs."""
    runs_jobs = hasattr(executor, "submit") and not isinstance(executor, type)
    if not (executor is None or is_count(executor) or runs_jobs):
        raise MethodError(
            "executor= takes a number of processes, a concurrent.futures executor or a Dask "
            f"Client, not {executor!r}. Leave it out to use every core."
        )


def run_jobs(
    function: Callable,
    model: Any,
    jobs: Mapping[Any, tuple],
    executor: Any,
    progress: Progress,
    label: str,
) -> Generator[tuple[Any, Any], None, None]:
    """Yield each job's key with ``function(model, *job)``, or its `BayesdynError`, as it ends.

    Close the iterator to stop the jobs that are left.
    """
    check_executor(executor)
    # A job that started processes of its own would oversubscribe the cores.
    if executor == 1 or (executor is None and _inside_job.get()):
        for key in progress.over(jobs, label):
            yield key, _run_catching(function, model, jobs[key])
    elif jobs:
        with closing(_Dispatch(function, model, jobs, executor)) as dispatch:
            yield from progress.over(dispatch.results(), label, len(jobs))


def _run_catching(function: Callable, model: Any, job: tuple) -> Any:
    token = _inside_job.set(True)
    try:
        return function(model, *job)
    except BayesdynError as error:
        return error.with_traceback(None)
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # as compiled code reports one
            raise error.__cause__ from None
        return _as_bayesdyn_error(error)
    finally:
        _inside_job.reset(token)


def _as_bayesdyn_error(error: BaseException) -> BayesdynError:
    """Keep any other exception as text, since it may not survive pickling."""
    described = BayesdynError(f"{type(error).__name__}: {error}")
    described.add_note("".join(traceback.format_exception(error)))
    return described


def _in_worker(packed: bytes) -> bytes:
    try:
        function, model, job = pickle.loads(packed)
    except Exception as error:
        return pickle.dumps(_as_bayesdyn_error(error))
    with threadpool_limits(1, "blas"), cores_shared():
        result = _run_catching(function, model, job)
        try:
            return pack_result(result, model)
        except Exception as error:
            return pickle.dumps(_as_bayesdyn_error(error))


class _Dispatch:
    """Submits jobs to an executor, and retries those whose worker died."""

    def __init__(
        self, function: Callable, model: Any, jobs: Mapping[Any, tuple], executor: Any
    ) -> None:
        self.function, self.model, self.jobs = function, model, jobs
        self.waiting = deque(jobs)
        self.running: dict[Future, tuple[Hashable, Any]] = {}
        self.deaths: Counter = Counter()
        self.executor: Any
        if executor is None or isinstance(executor, Integral):
            self.executor, self.capacity = LocalProcesses(), int(executor or cpu_count())
        else:
            # Dask would take equal jobs for one, and so remember a failure.
            is_dask = hasattr(executor, "get_executor")
            self.executor = executor.get_executor(pure=False) if is_dask else executor
            self.capacity = MAX_SUBMITTED

    def results(self) -> Iterator[tuple[Any, Any]]:
        while self.waiting or self.running:
            yield from self._submit()
            done = wait(self.running, 1.0, FIRST_COMPLETED).done
            # `wait` overlooks a future that was cancelled without notice, hence its timeout.
            for future in [f for f in self.running if f in done or f.cancelled()]:
                yield from self._collect(future)

    def close(self) -> None:
        if isinstance(self.executor, LocalProcesses):
            self.executor.shutdown()
        else:
            for future in self.running:
                future.cancel()

    def _submit(self) -> Iterator[tuple[Any, Any]]:
        while (
            self.waiting
            and sum(e is self.executor for _, e in self.running.values()) < self.capacity
        ):
            key = self.waiting.popleft()
            call: tuple = (_run_catching, self.function, self.model, self.jobs[key])
            if not isinstance(self.executor, ThreadPoolExecutor):
                try:
                    call = (_in_worker, pack(call[1:]))
                except Exception as error:
                    message = f"This cannot be sent to another process ({error}). Use executor=1."
                    yield key, MethodError(message)
                    continue
            self.running[self._start(*call)] = (key, self.executor)

    def _start(self, *call: Any) -> Future:
        try:
            return self.executor.submit(*call)
        except Exception as error:
            if isinstance(self.executor, LocalProcesses):
                raise
            message = f"The executor takes no more jobs ({error}), so local processes run the rest."
            warnings.warn(message, stacklevel=2)
            self.executor, self.capacity = LocalProcesses(), cpu_count()
            return self.executor.submit(*call)

    def _collect(self, future: Future) -> Iterator[tuple[Any, Any]]:
        key = self.running.pop(future)[0]
        try:
            result = future.result()
        except Exception as error:  # the worker failed, since a job returns its own errors
            self.deaths[key] += 1
            if self.deaths[key] < ATTEMPTS:
                self.waiting.append(key)
                return
            message = (
                f"The worker died each time that it ran this ({type(error).__name__}). It may have "
                "run out of memory: use fewer workers or a shorter record, or run it alone with "
                "bd.infer to see why."
            )
            yield key, BayesdynError(message)
        else:
            yield key, unpack_result(result, self.model) if isinstance(result, bytes) else result

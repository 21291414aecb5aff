"""The limit on BLAS's threads, and the threads that share out independent work in their place."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
MOST_THREADS = 8  # past this, they mostly wait for the interpreter's lock
THREADED_STEPS = 100_000  # samples times states: a run of about a millisecond repays a thread
_is_shared = ContextVar("is_shared", default=False)


def single_threaded() -> Any:
    """Limit BLAS to one thread, since the matrices are small and the chains need the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def cores_shared() -> Iterator[None]:
    """Start no threads in this block, since other work has the other cores."""
    token = _is_shared.set(True)
    try:
        yield
    finally:
        _is_shared.reset(token)


def thread_count() -> int:
    """Count the threads that may run here: one for each core, or ``NUMBA_NUM_THREADS``."""
    if _is_shared.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(int(os.environ.get("NUMBA_NUM_THREADS") or cores or 1), MOST_THREADS)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], pays: bool = True
) -> list[Result]:
    """Apply a function to each item, side by side if that `pays`. The results keep their order."""
    if not pays or (count := min(len(items), thread_count())) < 2:
        return [function(item) for item in items]
    results, waiting = dict[int, Result](), deque(range(len(items)))

    def work() -> None:
        try:
            for index in iter(partial(_taken, waiting), None):
                results[index] = function(items[index])
        finally:
            waiting.clear()  # so that an error or an interrupt stops the others

    # The caller works too. The others get its context, which holds NumPy's error state.
    with cores_shared(), ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
        work()
        for other in others:
            other.result()
    return [results[index] for index in range(len(items))]


def _taken(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None

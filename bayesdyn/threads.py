"""The limit on BLAS's threads."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def single_threaded() -> Any:
    """Limit BLAS to one thread, since the matrices are small and the chains need the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

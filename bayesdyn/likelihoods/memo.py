"""Keep the last result of a dear function, for callers that ask the same thing in turn."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """One key and its result. Threads may share it."""

    def __init__(self, is_same: Callable[[Any, Any], bool]) -> None:
        self._is_same = is_same
        self._last: tuple[Any, Result] | None = None

    def get(self, key: Any, make: Callable[[], Result]) -> Result:
        """Return the kept result if it is this key's, or else make and keep one."""
        last = self._last
        if last is None or not self._is_same(last[0], key):
            self._last = last = None  # which frees its arrays first
            self._last = last = key, make()
        return last[1]

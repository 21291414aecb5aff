"""Access to the tables of a file, with errors that name the key at fault."""

from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdyn.errors import ModelError, suggest


@dataclass(frozen=True)
class Entry:
    """A value, and the keys that lead to it, with positions counted from 1."""

    value: Any
    place: str = ""

    def error(self, message: str) -> ModelError:
        """Return an error that starts with this place."""
        return ModelError(f"In {self.place}: {message}" if self.place else message)

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Prefix this place to any error that the block raises about the value."""
        try:
            yield
        except (ModelError, TypeError, ValueError, OverflowError) as error:
            raise self.error(str(error)) from None

    def table(self, allowed: Collection[str] | None = None) -> dict[str, "Entry"]:
        """Return the entries of a table, rejecting a key that is not allowed."""
        if not isinstance(self.value, dict):
            raise self._expected("a table, such as { key = value }")
        for key in self.value:
            if allowed is not None and key not in allowed:
                raise self.error(f"There is no key {key!r} here. {suggest(key, allowed)}")
        prefix = f"{self.place}." if self.place else ""
        return {key: Entry(value, prefix + key) for key, value in self.value.items()}

    def __getitem__(self, key: str) -> "Entry":
        table = self.table()
        if key not in table:
            raise self.error(f"The key {key!r} is missing. Add it.")
        return table[key]

    def items(self) -> list["Entry"]:
        """Return the entries of a list; a lone table counts as a list of one."""
        if isinstance(self.value, dict):
            return [self]
        if not isinstance(self.value, list):
            raise self._expected("a list, such as [a, b]")
        return [Entry(value, f"{self.place}[{i}]") for i, value in enumerate(self.value, 1)]

    def text(self) -> str:
        """Return text."""
        if not isinstance(self.value, str):
            raise self._expected("text in quotes")
        return self.value

    def node(self) -> Hashable:
        """Return a node's name; a list stands for a tuple."""
        if isinstance(self.value, list):
            return tuple(item.node() for item in self.items())
        if isinstance(self.value, bool) or not isinstance(self.value, str | int | float):
            raise self._expected("a node's name")
        return self.value

    def array(self, *shape: int | None) -> np.ndarray:
        """Return finite numbers of a given shape, in which None stands for any length."""
        wanted = f"{' by '.join(str(n or 'n') for n in shape)} finite numbers"
        try:
            array = np.array(self.value)
        except ValueError:
            raise self._expected(f"{wanted}, in rows of equal length") from None
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        if not (fits and array.dtype.kind in "if" and np.isfinite(array).all()):
            raise self._expected(wanted)
        return array.astype(float)

    def _expected(self, wanted: str) -> ModelError:
        shown = repr(self.value)
        return self.error(f"Expected {wanted}, not {shown[:60]}{'...' * (len(shown) > 60)}.")

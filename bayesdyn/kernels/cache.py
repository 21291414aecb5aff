"""Numba's cache of machine code, made to survive damaged files and a full disk."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


class KernelCache(FunctionCache):
    """One kernel's cache. An entry that cannot be read or written costs a compile."""

    def __init__(self, function: Callable, fingerprint: str) -> None:
        super().__init__(function)
        stamp = (numba.__version__, self._impl.locator.get_source_stamp(), fingerprint)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep compiled code, if there is room."""
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CheckedFiles(IndexDataCacheFile):
    """Files that start with their checksum, since running damaged code crashes the process."""

    def save(self, key: Any, data: Any) -> None:
        # A rebuilt index numbers its files anew, so each file says whose code it holds.
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        *owner, data = super().load(key) or (None,)
        return data if owner == [self._source_stamp, key] else None

    def _load_index(self) -> dict:
        stamp, index = self._load_data(self._index_name) or (None, {})
        return index if stamp == self._source_stamp else {}

    def _save_index(self, index: dict) -> None:
        self._save_data(self._index_name, (self._source_stamp, index))

    def _load_data(self, name: str) -> Any:
        # An intact index may name a class that has since been moved.
        with suppress(OSError, ImportError, AttributeError):
            stored = Path(self._data_path(name)).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return pickle.loads(stored[32:])
        return None

    def _save_data(self, name: str, data: Any) -> None:
        packed = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(packed).digest() + packed)

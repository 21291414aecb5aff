"""Send a job to another process, and its result back.

The user's own classes and functions are pickled by value, so a worker need not import them.
"""

import contextlib
import io
import pickle
import sys
import sysconfig
import threading
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

_registry_lock = threading.Lock()


def is_user_module(module: ModuleType | None) -> bool:
    """Tell whether a module is a source file outside Python, its packages and bayesdyn."""
    file = getattr(module, "__dict__", {}).get("__file__")
    if module is None or not isinstance(file, str) or not file.endswith(".py"):
        return False
    installed = "site-packages" in file or "dist-packages" in file
    ours = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[2] / "_")[:-1])
    return not (installed or file.startswith(ours))


class _CodePickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, undo: contextlib.ExitStack) -> None:
        super().__init__(file)
        self._undo = undo

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType):
            module = sys.modules.get(item.__module__)
            registered = cloudpickle.list_registry_pickle_by_value()
            if is_user_module(module) and item.__module__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                self._undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return super().reducer_override(item)


def pack(job: Any) -> bytes:
    """Pickle a job, with the user's code in it."""
    buffer = io.BytesIO()
    try:
        with _registry_lock, contextlib.ExitStack() as undo:
            _CodePickler(buffer, undo).dump(job)
    except (pickle.PicklingError, TypeError):
        # The code refers to something such as a lock, which importing its module makes afresh.
        return cloudpickle.dumps(job)
    return buffer.getvalue()


def pack_result(result: Any, model: Any) -> bytes:
    """Pickle a result without its `model`: a copy's classes would overwrite the user's own."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return 0 if item is model else None

    buffer = io.BytesIO()
    Pickler(buffer).dump(result)
    return buffer.getvalue()


def unpack_result(packed: bytes, model: Any) -> Any:
    """Invert `pack_result`, with the caller's own model."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: Any) -> Any:
            return model

    return Unpickler(io.BytesIO(packed)).load()

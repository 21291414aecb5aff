"""A name for a job that changes whenever its result could, and is the same in every process."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayesdyn
from bayesdyn.campaigns.shipping import is_users

SKIPPED = ("__", "_abc_")  # members that Python adds to a class


def fingerprint(*things: Any) -> str:
    """Hash declarations, options, records and files, with the code of the user's own laws."""
    digest = hashlib.sha256(bayesdyn.__version__.encode())
    for part in _parts(things, ()):
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()[:24]


def _parts(thing: Any, within: tuple[int, ...]) -> Iterator[bytes]:
    if id(thing) in within:
        return
    yield type(thing).__name__.encode()
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}".encode(), thing.tobytes())
    elif isinstance(thing, Path):
        with thing.open("rb") as file:
            yield hashlib.file_digest(file, "sha256").digest()
    elif thing is None or isinstance(thing, str | bytes | Number | np.generic):
        yield repr(thing).encode()
    else:
        for item in _contents(thing):
            yield from _parts(item, (*within, id(thing)))
        yield b"end"


def _contents(thing: Any) -> list:
    if isinstance(thing, xr.Dataset):
        return [(name, variable.values) for name, variable in thing.variables.items()]
    if isinstance(thing, pd.DataFrame):
        return [np.asarray(thing.index), *((n, np.asarray(c)) for n, c in thing.items())]
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, list | tuple | np.ndarray):
        return list(thing)
    if isinstance(thing, set | frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, ModuleType | CodeType | FunctionType | MethodType | partial | type):
        return _code(thing)
    if is_dataclass(thing):
        return [type(thing), *(getattr(thing, f.name) for f in fields(thing) if f.compare)]
    return [type(thing), getattr(thing, "__dict__", None) if _is_own(type(thing)) else None]


def _is_own(item: Any) -> bool:
    """Tell whether a class or a function is the user's, who may edit it between runs."""
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or is_users(module)


def _code(thing: Any) -> list:
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, ModuleType) or not _is_own(thing):
        return [thing.__name__]
    if isinstance(thing, type):
        own = {n: v for n, v in vars(thing).items() if n == "__call__" or not n.startswith(SKIPPED)}
        return [thing.__name__, thing.__bases__, {n: _unwrapped(v) for n, v in own.items()}]
    used = {n: thing.__globals__[n] for n in _names(thing.__code__) if n in thing.__globals__}
    cells = [cell.cell_contents for cell in thing.__closure__ or ()]
    return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells]


def _unwrapped(member: Any) -> Any:
    return getattr(member, "__func__", getattr(member, "fget", member))


def _names(code: CodeType) -> list[str]:
    nested = (
        name for item in code.co_consts if isinstance(item, CodeType) for name in _names(item)
    )
    return [*code.co_names, *nested]

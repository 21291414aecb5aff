"""Keep each finished job's result in a folder, so that a rerun does only what is left."""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bayesdyn
from bayesdyn.errors import BayesdynError, RecordError
from bayesdyn.progress import Progress
from bayesdyn.workflows.parallel.jobs import run_jobs
from bayesdyn.workflows.parallel.pickling import is_users

SKIPPED = ("__", "_abc_")  # members that Python adds to a class


class Task(NamedTuple):
    """A kind of job, and how its result is written to a file and read from one."""

    label: str
    function: Callable
    suffix: str
    save: Callable[[Any, Path], Any]
    load: Callable[[Path], Any]


def run_resumably(
    task: Task,
    model: Any,
    jobs: Mapping[Any, tuple],
    executor: Any,
    folder: str | os.PathLike | None,
    progress: Progress,
) -> dict[Any, Any]:
    """Return each job's result or error, in order. Only this process touches the folder."""
    files = {} if folder is None else _files(task, model, jobs, folder)
    results = {}
    for key, file in files.items():
        if file.exists():
            try:
                results[key] = task.load(file)
            except (OSError, ValueError, BayesdynError) as error:
                warnings.warn(f"{file} is damaged, so it is made anew: {error}", stacklevel=3)
    left = {key: job for key, job in jobs.items() if key not in results}
    with closing(run_jobs(task.function, model, left, executor, progress, task.label)) as ends:
        for key, result in ends:
            results[key] = result
            if key in files and not isinstance(result, BayesdynError):
                try:
                    task.save(result, files[key])
                except (OSError, BayesdynError) as error:
                    message = f"A result could not be kept in {folder} for a rerun: {error}"
                    warnings.warn(message, stacklevel=3)
    return {key: results[key] for key in jobs}


def _files(task: Task, model: Any, jobs: Mapping[Any, tuple], folder: Any) -> dict[Any, Path]:
    """Make the folder, and name each job's file by the fingerprint of its inputs."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise RecordError(
            f"folder={folder!r} cannot hold the results ({error}). Give a directory's path."
        ) from None
    files, declaration = {}, fingerprint(task.label, model)
    for key, job in jobs.items():
        with suppress(OSError):  # a record's file is unreadable, which its job reports
            files[key] = Path(folder, f"{fingerprint(declaration, job)}{task.suffix}")
    return files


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
    nested = [item for item in code.co_consts if isinstance(item, CodeType)]
    return [*code.co_names, *(name for item in nested for name in _names(item))]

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
from bayesdyn.workflows.parallel.pickling import is_user_module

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
    with closing(run_jobs(task.function, model, left, executor, progress, task.label)) as completed:
        for key, result in completed:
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


def fingerprint(*values: Any) -> str:
    """Hash declarations, options, records and files, with the code of the user's own laws."""
    digest = hashlib.sha256(bayesdyn.__version__.encode())
    for part in _parts(values, ()):
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()[:24]  # 96 bits: short for a file name, and safe from collisions


def _parts(value: Any, parents: tuple[int, ...]) -> Iterator[bytes]:
    if id(value) in parents:
        return
    yield type(value).__name__.encode()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, Path):
        with value.open("rb") as file:
            yield hashlib.file_digest(file, "sha256").digest()
    elif value is None or isinstance(value, str | bytes | Number | np.generic):
        yield repr(value).encode()
    else:
        for item in _contents(value):
            yield from _parts(item, (*parents, id(value)))
        yield b"end"


def _contents(value: Any) -> list:
    if isinstance(value, xr.Dataset):
        return [(name, variable.values) for name, variable in value.variables.items()]
    if isinstance(value, pd.DataFrame):
        return [np.asarray(value.index), *((n, np.asarray(c)) for n, c in value.items())]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, ModuleType | CodeType | FunctionType | MethodType | partial | type):
        return _code(value)
    if is_dataclass(value):
        return [type(value), *(getattr(value, f.name) for f in fields(value) if f.compare)]
    return [type(value), getattr(value, "__dict__", None) if _is_user_code(type(value)) else None]


def _is_user_code(item: Any) -> bool:
    """Tell whether a class or a function is the user's, who may edit it between runs."""
    module = sys.modules.get(item.__module__)
    return module is None or item.__module__ == "__main__" or is_user_module(module)


def _code(value: Any) -> list:
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, ModuleType) or not _is_user_code(value):
        return [value.__name__]
    if isinstance(value, type):
        own = {n: v for n, v in vars(value).items() if n == "__call__" or not n.startswith(SKIPPED)}
        own = {n: getattr(v, "__func__", getattr(v, "fget", v)) for n, v in own.items()}
        return [value.__name__, value.__bases__, own]
    used = {n: value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__}
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used, cells]


def _names(code: CodeType) -> list[str]:
    nested = [item for item in code.co_consts if isinstance(item, CodeType)]
    return [*code.co_names, *(name for item in nested for name in _names(item))]

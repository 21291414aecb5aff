"""Keep each finished job's result in a folder, so that a rerun does only what is left."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from bayesdyn.campaigns.fingerprints import fingerprint
from bayesdyn.campaigns.jobs import run_jobs
from bayesdyn.errors import BayesdynError, RecordError
from bayesdyn.progress import Progress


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
    files = {} if folder is None else _files(task, model, jobs, _prepared(folder))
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


def _prepared(folder: str | os.PathLike) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise RecordError(
            f"folder={folder!r} cannot hold the results ({error}). Give a directory's path."
        ) from None
    return Path(folder)


def _files(task: Task, model: Any, jobs: Mapping[Any, tuple], folder: Path) -> dict[Any, Path]:
    files, declaration = {}, fingerprint(task.label, model)
    for key, job in jobs.items():
        try:
            files[key] = folder / f"{fingerprint(declaration, job)}{task.suffix}"
        except OSError:
            continue  # a record's file is unreadable, which its job reports
    return files

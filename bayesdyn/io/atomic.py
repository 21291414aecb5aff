"""Write a file so that a crash leaves either the old one or the new one, whole."""

import errno
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesdyn.errors import BayesdynError


class WriteError(BayesdynError, OSError):
    """A file could not be written."""


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has succeeded."""
    with _beside(path) as (target, temporary):
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


@contextmanager
def buffering(path: str | os.PathLike) -> Iterator[io.BytesIO]:
    """Yield a file in memory, which takes the place of `path` once the block has succeeded.

    This is for HDF5, which crashes the process after a write that fails.
    """
    with replacing(path) as temporary:
        yield (buffer := io.BytesIO())
        temporary.write_bytes(buffer.getvalue())


def make_folder(folder: Path) -> None:
    """Make a folder for results, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"{folder}: Cannot make this folder: {error.strerror}.") from None


def check_writable(path: str | os.PathLike) -> None:
    """Raise now, before any long work, what writing this file would raise."""
    with _beside(path) as (_, temporary):
        temporary.write_bytes(b"\0")  # an empty file fits on a full disk


@contextmanager
def reporting_failure(path: str | os.PathLike) -> Iterator[None]:
    """Turn a lack of room, on the disk or in memory, into a WriteError."""
    try:
        yield
    except WriteError:
        raise
    except (OSError, MemoryError) as error:
        code = error.errno if isinstance(error, OSError) else errno.ENOMEM
        raise WriteError(
            f"{path}: Cannot write the file: {os.strerror(code) if code else error}. "
            "Any earlier file there is unchanged. Make room, or write somewhere else."
        ) from error


@contextmanager
def _beside(path: str | os.PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield the file that `path` names, and a temporary one beside it."""
    if not isinstance(path, str | os.PathLike):
        raise WriteError(f"Expected the path of a file to write, not {type(path).__name__}.")
    with reporting_failure(path):
        # Following a link replaces the file that it points to, and leaves the link.
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if not target.parent.is_dir():
            raise WriteError(f"{path}: There is no folder {str(target.parent)!r}. Make it first.")
        if target.exists() and not target.is_file():
            raise WriteError(f"{path}: This is a folder or a device. Give the name of a file.")
        temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
        try:
            yield target, temporary
        finally:
            with suppress(OSError):
                temporary.unlink()

"""Write a file so that a crash leaves either the old one or the new one, whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesdyn.errors import BayesdynError


class WriteError(BayesdynError, OSError):
    """A file could not be written."""


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has succeeded."""
    if not isinstance(path, str | os.PathLike):
        raise WriteError(f"Expected the path of a file to write, not {type(path).__name__}.")
    # Following a link replaces the file that it points to, and leaves the link.
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise WriteError(f"{path}: There is no folder {str(target.parent)!r}. Make it first.")
    if target.exists() and not target.is_file():
        raise WriteError(f"{path}: This is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise WriteError(f"{path}: Cannot write the file: {reason}.") from error
    finally:
        temporary.unlink(missing_ok=True)

"""Keep on disk what is slow to make. The folder is shared between processes, and safe to delete."""

import contextlib
import hashlib
from collections.abc import Callable

from bayesdyn.io.atomic import replacing
from bayesdyn.kernels.jit import cache_folder


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the bytes stored under a name, making and storing them if need be."""
    path = cache_folder() / "models" / name
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        # Running a damaged file would crash the process, so each starts with its checksum.
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    made = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(made).digest() + made)
    return made

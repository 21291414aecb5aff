"""How kernels are compiled and where their machine code is kept."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs

from bayesdyn.kernels.cache import KernelCache

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}
_IMPORT = re.compile(r"^from bayesdyn\.kernels\.?([\w.]*) import (\([^)]*|[\w, ]+)", re.MULTILINE)


def cache_folder() -> Path:
    """Return the folder of compiled code, which ``BAYESDYN_CACHE`` overrides."""
    return Path(os.environ.get("BAYESDYN_CACHE") or platformdirs.user_cache_dir("bayesdyn"))


@cache
def _fingerprint(module: str) -> str:
    """Hash a kernel module's source, and that of every kernel module that it imports."""
    folder = Path(__file__).parent
    source = (folder / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = []
    for origin, names in _IMPORT.findall(source):
        if (folder / origin.replace(".", "/")).is_dir():  # a package, so the names are modules
            imported += [f"{origin}.{name}".lstrip(".") for name in re.findall(r"\w+", names)]
        else:
            imported.append(origin)
    return hashlib.sha256("".join([source, *map(_fingerprint, imported)]).encode()).hexdigest()


def kernel(function: Callable) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    # Numba would miss a change in a file that this one imports, so the folder's name covers those.
    module = function.__module__.removeprefix("bayesdyn.kernels.")
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(
        cache_folder() / "kernels" / f"{module}-{_fingerprint(module)[:16]}"
    )
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        with suppress(RuntimeError):  # nowhere to write
            compiled._cache = KernelCache(function, _fingerprint(module))
    finally:
        numba.config.CACHE_DIR = previous
    return compiled


def inner(function: Callable) -> Any:
    """Compile a function that only kernels call. It may not allocate, nor return an array.

    It counts no references, which would cost more than the arithmetic on small matrices.
    """
    return numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)

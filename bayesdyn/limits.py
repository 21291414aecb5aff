"""How much more memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")
# For versions 2 and 1 of control groups: the limit, the usage, and the cache that can be dropped.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory() -> int:
    """Return the bytes left by the tightest of the machine, ``ulimit`` and any container."""
    return max(0, min([psutil.virtual_memory().available, *_under_ulimit(), *_under_cgroups()]))


def _under_ulimit() -> Iterator[int]:
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD enforce it
        return
    process = psutil.Process()
    for resource, used in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - getattr(process.memory_info(), used)


def _under_cgroups() -> Iterator[int]:
    """Yield the room in this process's control group, and in each group that holds it."""
    try:
        groups = [line.split(":", 2)[1:] for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for controller, name in groups:
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, cache = _CGROUP_FILES[controller]
        own = Path(name.lstrip("/"))
        for folder in (CGROUPS / controller / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group here, or a limit of "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield room + int(counts.get(cache, 0))

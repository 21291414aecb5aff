"""Guards around the readers: limits on size, missing libraries and damaged files."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from bayesdyn.errors import RecordError
from bayesdyn.limits import free_memory

MAX_BYTES = 4 * 10**9  # a file is held in memory whole, several times over
MAX_WORKBOOK_BYTES = 500 * 10**6  # lower, since openpyxl is slow and reads cell by cell
MAX_CHANNELS = 10_000  # a wider table probably has time along its rows
TRANSPOSED = "If the table is transposed, with time along its rows, give layout='rows'."

MEMORY_PER_BYTE = 6  # peak memory for each byte of a file, or of its data once unpacked
STRING_OVERHEAD = 3  # the further factor when each cell becomes a Python string


def check_size(size: int, what: str = "The file", limit: int = MAX_BYTES) -> None:
    """Reject `size` bytes if they exceed the limit or would not fit in the free memory."""
    if size > limit:
        raise RecordError(
            f"{what} takes {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. "
            "Split the recording into shorter files."
        )
    check_memory(size)


def check_memory(size: int) -> None:
    """Reject `size` bytes of data if working on them would not fit in the free memory."""
    needed, free = size * MEMORY_PER_BYTE, free_memory()
    if needed > free:
        raise RecordError(
            f"Reading needs about {needed / 1e6:,.0f} MB of memory, but {free / 1e6:,.0f} MB are "
            "free. Free some memory, or split the recording into shorter files."
        )


def check_samples(count: int) -> None:
    """Reject data whose header declares more numbers than could be held."""
    check_size(8 * count, "The unpacked data")


def check_channels(count: int) -> None:
    """Reject a table that is too wide to be a set of channels."""
    if count > MAX_CHANNELS:
        raise RecordError(
            f"There are {count:,} columns, and the limit is {MAX_CHANNELS:,}. {TRANSPOSED}"
        )


def optional_library(module: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import a library of an extra, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        raise RecordError(
            f"Reading {purpose} needs {module}. Install it with: pip install 'bayesdyn[{extra}]'"
        ) from None


@contextmanager
def reporting_damage(part: str) -> Iterator[None]:
    """Turn a library's failure into a RecordError; on broken files they raise anything."""
    try:
        yield
    except (RecordError, MemoryError):
        raise
    except Exception as error:
        raise RecordError(
            f"Cannot read {part}: it is cut short or damaged ({str(error)[:200] or repr(error)}). "
            "Copy or export the file again."
        ) from error

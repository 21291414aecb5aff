"""The account that a record keeps of what was done to it."""

from collections.abc import Iterable, Mapping
from typing import Any


def with_history(attrs: Mapping[Any, Any], steps: Iterable[str]) -> dict[Any, Any]:
    """Append to ``history``, which by netCDF's convention is one text with a line for each step."""
    lines = [*str(attrs.get("history", "")).splitlines(), *steps]
    return {**attrs, "history": "\n".join(lines)} if lines else dict(attrs)

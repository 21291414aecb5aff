"""A command's result, and its progress messages."""

import math
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Outcome:
    """A result in two forms: paragraphs of `text` for people, and `data` for ``--json``."""

    text: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    has_findings: bool = False


def show_progress(options: Namespace, message: str) -> None:
    """Print a progress message on standard error."""
    if not options.quiet:
        print(message, file=sys.stderr, flush=True)


def json_value(value: Any) -> Any:
    """Convert to strict JSON values, in which a number that is not finite is null."""
    if isinstance(value, dict):
        return {str(key): json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if hasattr(value, "tolist"):
        return json_value(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)

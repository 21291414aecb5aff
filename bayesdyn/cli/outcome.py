"""What a command hands back, and how it speaks while it works."""

import math
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Outcome:
    """One result twice over: paragraphs of `text` for people, and `data` for ``--json``."""

    text: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    doubted: bool = False

    def document(self) -> dict[str, Any]:
        """Return strict JSON values, in which a number that is not finite is null."""
        return _strict({**self.data, "errors": self.errors})


def note(options: Namespace, message: str) -> None:
    """Tell of progress on standard error."""
    if not options.quiet:
        print(message, file=sys.stderr, flush=True)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)

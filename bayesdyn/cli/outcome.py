"""A command's result, and its progress messages."""

import math
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from bayesdyn.cli.flags import reword_as_flags
from bayesdyn.errors import BayesdynError


@dataclass
class Outcome:
    """A result in two forms: paragraphs of `text` for people, and `data` for ``--json``."""

    text: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    has_findings: bool = False

    @contextmanager
    def attempting(self, label: str | None = None) -> Iterator[None]:
        """Note the failure of one step among the errors, so that what has finished is printed."""
        try:
            yield
        except KeyboardInterrupt:
            if self.text:
                print("\n\n".join(self.text), flush=True)
            raise
        except Exception as error:
            if isinstance(error, MemoryError):
                message = "Memory ran out. Use a shorter record, or fewer particles or draws."
            elif isinstance(error, BayesdynError | OSError):
                message = reword_as_flags(str(error))
            else:  # a fault of ours, which must not cost the other results either
                message = "".join(traceback.format_exception(error))
            self.errors.append(f"{label}: {message}" if label else message)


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

"""Progress bars on standard error, for work that proves long."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")

PATIENCE = 1.0  # seconds before a bar appears


@dataclass(frozen=True)
class Progress:
    """Whether to show bars."""

    shown: bool

    @classmethod
    def of(cls, wanted: bool | None) -> "Progress":
        """Follow the user's choice; without one, show bars in a terminal or a notebook."""
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return cls(watched if wanted is None else bool(wanted))

    def over(self, items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
        """Wrap a loop in a bar."""
        if not self.shown:
            return items
        from tqdm import tqdm

        return tqdm(items, label, total, leave=False, delay=PATIENCE)


SILENT = Progress(False)

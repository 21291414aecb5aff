"""How far a stream has got: the half of a checkpoint that changes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.results.checks import Finding
from bayesdyn.results.storage.fits import (
    pack_findings,
    pack_problem,
    unpack_findings,
    unpack_problem,
)
from bayesdyn.sequential.streaming.chunks import Clock


@dataclass(frozen=True, eq=False)
class Position:
    """How far a stream has got.

    `rows` are the latest samples, as `read_chunk` gives them. The estimator has consumed `done`
    samples, and `marks` hold its checkpoints at the last two multiples of ``keep``. `problem` is
    None until the opening is over, and `findings` are what a fit of the opening showed.
    """

    clock: Clock
    rows: np.ndarray
    done: int = 0
    marks: tuple[tuple[int, Mapping[str, np.ndarray]], ...] = ()
    problem: Problem | None = None
    findings: tuple[Finding, ...] = ()
    seconds: float = 0.0

    def packed(self) -> dict[str, Any]:
        """Return plain data."""
        return {
            "clock": asdict(self.clock),
            "rows": self.rows,
            "done": self.done,
            "marks": [[row, as_arrays(checkpoint)] for row, checkpoint in self.marks],
            "problem": self.problem and pack_problem(self.problem),
            "findings": pack_findings(self.findings),
            "seconds": self.seconds,
        }

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> "Position":
        """Invert `packed`."""
        return cls(
            Clock(**packed["clock"]),
            packed["rows"],
            packed["done"],
            tuple((row, checkpoint) for row, checkpoint in packed["marks"]),
            packed["problem"] and unpack_problem(packed["problem"]),
            tuple(unpack_findings(packed["findings"])),
            packed["seconds"],
        )


def as_arrays(checkpoint: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return an estimator's checkpoint with its scalars as arrays, which an archive takes."""
    return {name: np.asarray(value) for name, value in checkpoint.items()}

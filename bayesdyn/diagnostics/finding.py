"""A finding: one reason not to trust a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One reason not to trust a result.

    Attributes
    ----------
    code : str
        A stable name for the kind of finding.
    message : str
        What was seen, and what to do about it.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"

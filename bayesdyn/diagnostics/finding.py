"""A finding: one reason not to trust a result, and how grave it is."""

from collections.abc import Iterable
from dataclasses import dataclass

SEVERITIES = ("serious", "caution", "note")
# The estimates themselves may be far off.
SERIOUS = {
    *("poor_fit", "sensor_reversed", "sensors_swapped", "unidentified_without_load_model"),
    *("diverged", "diversity_collapsed", "chains_disagree", "not_at_rest", "time_scale"),
    "frequency_units",
}
# The intervals already allow for these.
NOTES = {"noise_below_stated", "prior_unchanged", "evidence_uncertain", "load_noisy", "few_records"}
NOTES |= {"harmonic", "model_error"}


@dataclass(frozen=True)
class Finding:
    """One reason not to trust a result.

    Attributes
    ----------
    code : str
        A stable name for the kind of finding.
    message : str
        What was seen, and what to do about it.
    severity : {"serious", "caution", "note"}
        Do not use the fit; read this before you use it; or for information. Left out, it is the
        code's usual one.
    """

    code: str
    message: str
    severity: str = ""

    def __post_init__(self) -> None:
        usual = "serious" if self.code in SERIOUS else "note" if self.code in NOTES else "caution"
        object.__setattr__(self, "severity", self.severity or usual)

    def __str__(self) -> str:
        return f"[{self.code}] {self.severity.capitalize()}: {self.message}"


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Sort findings by severity, keeping their order within each."""
    return sorted(findings, key=lambda finding: SEVERITIES.index(finding.severity))

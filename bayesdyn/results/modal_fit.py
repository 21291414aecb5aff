"""The result of updating a model from measured modes."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd
import xarray as xr

from bayesdyn.diagnostics.finding import Finding, worst_first
from bayesdyn.diagnostics.general import prior_findings
from bayesdyn.diagnostics.modal import modal_findings
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.likelihoods.modal.problem import without_time
from bayesdyn.results.fit import Fit, plots
from bayesdyn.results.pairing import best_point, paired_modes, subspace_modes
from bayesdyn.results.prediction import of_record
from bayesdyn.structure.matrices import MOST_COORDINATES

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _refusing(wanted: str) -> Any:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        """Refuse, since a fit to modes has no record in time."""
        raise without_time(wanted)

    return refuse


class ModalFit(Fit):
    """A `Fit` to measured modes. What needs a record in time is refused."""

    sense = _refusing("a virtual sensor")
    plot_spectra = plot_history = plot_hysteresis = plot_innovations = _refusing("this plot")
    states, inputs, history = (
        property(_refusing(f"fit.{n}")) for n in ("states", "inputs", "history")
    )  # type: ignore[assignment]
    innovations = _discrepancy = None  # type: ignore[assignment]
    initial = "none"  # type: ignore[assignment]

    @cached_property
    def checks(self) -> list[Finding]:
        """Reasons not to trust this fit, worst first; empty when all is well."""
        found = list(self.method_findings())
        for problem, posterior in by_record(self.problem, self.posterior):
            found += modal_findings(problem, best_point(problem, posterior))  # type: ignore[arg-type]
        found += prior_findings(self.problem, self.posterior, self.widening.to_numpy())
        if "several_modes" in {finding.code for finding in self.method_findings()}:
            # The distance between the solutions is no sign that the data leave a direction free.
            found = [finding for finding in found if finding.code != "unidentified"]
        # Each test of a list would repeat a finding, and the draws would repeat the solutions.
        once = {(f.code, f.message * (f.code == "prior_conflict")): f for f in reversed(found)}
        return worst_first(reversed(once.values()))

    @cached_property
    def paired(self) -> list[xr.Dataset]:
        """Each test's modes beside the updated model's, with their shapes."""
        return [
            data for pair in by_record(self.problem, self.posterior) for data in paired_modes(*pair)
        ]

    @property
    def pairing(self) -> pd.DataFrame:
        """A row for each measured mode, by ``record`` and ``mode``.

        It has the ``measured`` frequency, the number of the ``model_mode`` that goes with it, that
        mode's ``fitted`` frequency and its ``fitted_sd``, the relative ``error`` and the ``mac``.
        """
        names = ["measured", "model_mode", "fitted", "fitted_sd", "error", "mac"]
        tables = {i: data[names].to_dataframe()[names] for i, data in enumerate(self.paired)}
        return pd.concat(tables, names=["record", "mode"])

    def modes(self, draws: int = 400, *, record: Any = None) -> xr.Dataset:
        """Return the posterior of the modes; of a large model, the lowest undamped ones."""
        problem, posterior = of_record(self.problem, self.posterior, record)
        if problem.eigenproblem.size <= MOST_COORDINATES:  # type: ignore[attr-defined]
            return super().modes(draws, record=record)
        return subspace_modes(problem, posterior, draws)

    def plot_fit(self, record: int = 0) -> "Figure":
        """Plot one test's frequencies, MAC matrix and shapes against the updated model's."""
        return plots("modes").plot_pairing(self.model, self.paired, record)

    def _headline(self) -> str:
        count = sum(record.sizes["mode"] for record in self.problem.data.records)
        return f"{type(self.method).__name__} fit to {count} modes in {self.seconds:.3g} s"

"""The result of every method."""

import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn import stacks
from bayesdyn.diagnostics.causes import cause_findings
from bayesdyn.diagnostics.finding import Finding, worst_first
from bayesdyn.diagnostics.general import general_findings
from bayesdyn.dynamics.delays import with_delays
from bayesdyn.errors import MethodError
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import Path
from bayesdyn.estimation.posterior import Posterior, moments_in_units
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.results.bands import Bands, make_bands, over_time
from bayesdyn.results.changes import changes_table, has_constant_parameters
from bayesdyn.results.discrepancy import Discrepancy
from bayesdyn.results.fatigue import fatigue_table
from bayesdyn.results.inference_data import arviz_groups
from bayesdyn.results.prediction import of_record, posterior_modes, predict
from bayesdyn.results.printing import printed
from bayesdyn.structure.model import Model
from bayesdyn.structure.sensors import InputProbe, Sensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Fit:
    """A posterior over a structure's parameters, states and loads. `infer` makes one.

    Attributes
    ----------
    method : Method
        The method, with its options.
    log_evidence : float or None
        The log of the probability density of the readings under the model.
    seconds : float
        How long the fit took.
    extras : dict of xarray.Dataset
        What only this method gives, by name. Each is also a group in `to_arviz`.
    stats : dict
        What ran. ``"posterior_from"`` is "filter", "optimiser" or "sampler". ``"passes"`` counts
        the filter's passes that led to the result, and ``"substeps"`` the Runge-Kutta steps in a
        time step. ``"log"`` lists each retry, fallback and preliminary search.

    Notes
    -----
    The other fields are how a method hands over its result, and are not part of the interface.
    `errors` holds each record's innovations and their sds, if it has them. `parameter_paths`
    holds each record's mean and sd of the first standard parameters at each sample. `findings`
    may be a function, which is called when `checks` is first read. `widened` holds the factors of
    `widening`, and is None if the model was trusted.
    """

    problem: Problem
    method: Method
    posterior: Posterior
    path: Path
    errors: Moments | None = None
    parameter_paths: Moments | None = None
    findings: Sequence[Finding] | Callable[[], Sequence[Finding]] = ()
    log_evidence: float | None = None
    seconds: float = 0.0
    extras: dict[str, xr.Dataset] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)
    widened: np.ndarray | None = None

    def __post_init__(self) -> None:
        substeps = getattr(self.problem, "substeps", 1)
        usual = {"posterior_from": "filter", "passes": 1, "substeps": substeps}
        self.stats = usual | self.stats | {"log": list(self.stats.get("log", ()))}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "findings": self.method_findings()}

    def method_findings(self) -> list[Finding]:
        """Return the findings that the method itself made; `checks` has them all."""
        self.findings = list(self.findings() if callable(self.findings) else self.findings)
        return self.findings

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.problem.model

    @property
    def initial(self) -> str | list[str]:
        """The initial state used, "rest" or "unknown"; a list if there are several records."""
        used = list(self.problem.data.initial)
        return used[0] if len(used) == 1 else used

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """The ``mean``, ``sd`` and central 95 % interval of each unknown, in the user's units."""
        return self.posterior.table(self.problem.unknowns.priors)

    @cached_property
    def median(self) -> pd.Series:
        """The posterior median of each unknown. Under a wide prior it says more than the mean."""
        values = self.problem.unknowns.values(self.posterior.median)
        return pd.Series(values, self.parameters.index, name="median")

    @property
    def widening(self) -> pd.Series:
        """The factor by which ``robust`` widened each unknown's sd; 1 where it did not."""
        factors = np.ones(len(self.problem.unknowns)) if self.widened is None else self.widened
        return pd.Series(factors, self.parameters.index, name="widening")

    @cached_property
    def checks(self) -> list[Finding]:
        """Reasons not to trust this fit, worst first; empty when all is well."""
        own, given = self.method_findings(), (self.problem, self.posterior, self.errors)
        named = {finding.code for finding in own}
        if getattr(self.method, "student_t", None):  # which already allows for them
            named.add("outliers")
        causes = [
            finding
            for finding in cause_findings(*given, has_constant_parameters(self))
            if finding.code not in named
        ]
        found = [*causes, *own, *general_findings(*given, self.widened)]
        if any(f.code == "outliers" and f.severity == "serious" for f in causes):
            # They swell the noise until the test seems too weak, which is no fault of the test.
            found = [f for f in found if f.code not in ("prior_unchanged", "unidentified")]
        return worst_first(found)

    @cached_property
    def states(self) -> Bands:
        """Displacements and velocities relative to the ground, and internal variables."""
        return self.sense(self.problem.state_probes())

    @cached_property
    def inputs(self) -> Bands:
        """Each input: reconstructed if it is unknown, and otherwise the record less its bias."""
        return self.sense({name: InputProbe(name) for name in self.model.inputs})

    @cached_property
    @np.errstate(over="ignore")
    def history(self) -> Bands:
        """The parameters over time. Those estimated from the whole record at once are level."""
        moments = []
        for index, time in enumerate(self.problem.data.times):
            mean, sd = (
                np.tile(self.parameters[c].to_numpy(), (len(time), 1)) for c in ("mean", "sd")
            )
            if self.parameter_paths is not None:
                paths = (array.T for array in self.parameter_paths[index])
                for i, item in enumerate(
                    zip(self.problem.unknowns.priors.values(), *paths, strict=False)
                ):
                    mean[:, i], sd[:, i] = moments_in_units(*item)
            moments.append((mean, sd**2))
        return make_bands(self.problem.unknowns.names, self.problem.data.times, moments)

    @cached_property
    def innovations(self) -> xr.Dataset | None:
        """Each reading less its prediction, in units of its sd: white, if the model is right."""
        if self.errors is None:
            return None
        with np.errstate(all="ignore"):
            normalized = [errors / sds for errors, sds in self.errors]
        return over_time(list(self.model.sensors), self.problem.data.times, normalized)

    @property
    def noise(self) -> xr.Dataset:
        """The prediction error over time, from a method that tracks it.

        ``bias`` is its mean and ``sd`` its size, each with a ``_lower`` and an ``_upper`` edge of
        the central 95 % band; ``covariance`` is between sensors.
        """
        if "noise" not in self.extras:
            raise MethodError(
                f"{type(self.method).__name__} takes the noise as steady, so its levels are in "
                "`parameters`. Use bd.AdaptiveVB() to follow it over time."
            )
        return self.extras["noise"]

    def sense(self, sensors: Mapping[str, Sensor]) -> Bands:
        """Estimate what other sensors would have read, without noise.

        Parameters
        ----------
        sensors : mapping
            Virtual sensors by name, anywhere on the structure.

        Returns
        -------
        Bands
            They include the uncertainty of the parameters and, if the fit was widened, the
            model's error.
        """
        moments = self._responses(sensors)
        if error := self._discrepancy:
            parts = zip(self.problem.data.times, moments, strict=True)
            moments = [(m, variance + error.variance(sensors, t, m)) for t, (m, variance) in parts]
        return make_bands(list(sensors), self.problem.data.times, moments)

    def _responses(self, sensors: Mapping[str, Sensor], late: bool = True) -> Moments:
        """Return the moments of some sensors; if `late`, with their delays."""
        observer = self.problem.observer(sensors)
        moments = self.path.observe(self.problem, self.posterior, observer)
        if not (late and any(sensor.channel_delay != 0 for sensor in sensors.values())):
            return moments
        delays = observer.delays(self.problem.unknowns.values(self.posterior.mean))
        return [
            (with_delays(time, mean, delays), with_delays(time, variance, delays).clip(0.0))
            for time, (mean, variance) in zip(self.problem.data.times, moments, strict=True)
        ]

    @cached_property
    def _discrepancy(self) -> Discrepancy | None:
        if self.widened is None:
            return None
        responses = self._responses(self.model.sensors, self.problem.data.has_delays)
        return Discrepancy.fitted(self.problem, self.posterior.mean, responses)

    def predict(
        self, record: Any, sensors: Mapping[str, Sensor] | None = None, *, noise: bool = False
    ) -> Bands:
        """Run the fitted model from rest under new inputs.

        Parameters
        ----------
        record : xarray.Dataset or pandas.DataFrame
            The inputs; any readings are ignored. An unknown input that it lacks is drawn from
            its fitted process. `Varying` parameters are drawn anew, at its covariates.
        sensors : mapping, optional
            The sensors to predict, by default the model's.
        noise : bool
            Whether the bands also include the sensors' noise. Use True to compare them with
            readings, and False for the structure's true response.

        Returns
        -------
        Bands
            They include the uncertainty of the parameters and, if the fit was widened, the
            model's error.
        """
        return predict(self.problem, self.posterior, record, sensors, noise, self._discrepancy)

    def modes(self, draws: int = 400, *, record: Any = None) -> xr.Dataset:
        """Return the posterior of the modes of small vibration, as `bayesdyn.modes` defines them.

        Parameters
        ----------
        draws : int
            How many draws of the parameters to use.
        record : int, xarray.Dataset or mapping, optional
            With `Varying` priors, the number of a fitted record; or a new record, or its
            covariates, whose modes are predicted. By default they are those at the centres.

        Returns
        -------
        xarray.Dataset
            ``frequency`` in Hz, ``damping`` and ``shape``, each with the ``statistic`` "mean",
            "sd", and the central 95 % "lower" and "upper".
        """
        return posterior_modes(*of_record(self.problem, self.posterior, record), draws)

    def changes(self) -> pd.DataFrame:
        """Return the sudden changes in the structure's parameters.

        A fit by any method but `RecursiveLaplace` runs that through its records to find them.

        Returns
        -------
        pandas.DataFrame
            A row for each ``parameter`` that may have changed, with the ``time``, the ``size`` as
            a share of the earlier value, so that a loss of 5 % is -0.05, and the ``probability``.
        """
        return changes_table(self._changes)

    @cached_property
    def _changes(self) -> xr.Dataset:
        from bayesdyn.sequential.recursive.method import changes_in

        if "changes" in self.extras:
            return self.extras["changes"]
        return changes_in(self.problem, getattr(self.method, "drift", None))

    def fatigue(
        self,
        sensors: Mapping[str, Sensor],
        slope: float = 3,
        *,
        cycles: float | None = None,
        draws: int = 256,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the posterior of each virtual sensor's damage-equivalent range.

        That is the constant range whose `cycles` do the damage of the rainflow cycles of all the
        records. It is counted on whole paths drawn from the posterior, since the mean path
        understates ranges. The interval leaves out any error of the model itself.

        Parameters
        ----------
        sensors : mapping
            Virtual sensors by name, as in `sense`.
        slope : float
            That of the S-N curve.
        cycles : float, optional
            By default, one for each second of the records.
        draws, seed : int
            About how many paths to draw, and their seed.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd`` and central 95 % interval, a row for each sensor.
        """
        return fatigue_table(self, sensors, slope, cycles, draws, seed)

    def to_arviz(
        self,
        *,
        predictive: bool = False,
        log_likelihood: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> Any:
        """Return the fit in the container that the installed ArviZ takes.

        Parameters
        ----------
        predictive : bool
            Add the prior and posterior predictive groups. With unknown inputs, the posterior
            one predicts each reading from those before it.
        log_likelihood : bool
            Add each reading's log density given those before it.
        draws : int, optional
            The draws in each chain: samples are thinned, and a Gaussian is drawn from.
        seed : int
            The seed of whatever is drawn.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
        """
        groups = arviz_groups(
            self.problem, self.posterior, self.extras, predictive, log_likelihood, draws, seed
        )
        return stacks.inference_data(groups)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its model and settings, as a netCDF file that `load` opens."""
        from bayesdyn.reports.storage.fits import save_fit

        save_fit(self, path)

    def report(self, path: str | os.PathLike, others: Mapping[str, "Fit"] | None = None) -> None:
        """Write one self-contained HTML page, with any `others` set beside this fit."""
        from bayesdyn.reports.page import write_report

        write_report(self, path, others)

    def _repr_html_(self) -> str:
        from bayesdyn.reports.page import fit_html

        return fit_html(self)

    def plot_fit(self, record: int = 0) -> "Figure":
        """Plot each sensor's readings over the fitted response, for one of the records."""
        return plots().plot_fit(self, record)

    def plot_spectra(self, record: int = 0) -> "Figure":
        """Plot each sensor's measured, fitted and residual spectra, for one of the records.

        With one measured input, the measured and fitted frequency responses are beside them.
        """
        from bayesdyn.reports.spectra import plot_spectra

        return plot_spectra(self, self.sense(self.model.sensors), record)

    def plot_history(self, record: int = 0) -> "Figure":
        """Plot each parameter's path, with its 95 % band."""
        return plots().plot_history(self, record)

    def plot_states(self, record: int = 0) -> "Figure":
        """Plot the states, with their 95 % bands."""
        return plots().plot_bands(self.states, record)

    def plot_inputs(self, record: int = 0) -> "Figure":
        """Plot the inputs, with their 95 % bands."""
        return plots().plot_bands(self.inputs, record)

    def plot_hysteresis(self, edge: str | None = None, record: int = 0) -> "Figure":
        """Plot force against deformation, for a named edge or for each nonlinear one."""
        return plots().plot_hysteresis(self, edge, record)

    def plot_innovations(self, record: int = 0) -> "Figure":
        """Plot the normalised innovations and their autocorrelation."""
        return plots().plot_innovations(self, record)

    def plot_noise(self, record: int = 0) -> "Figure":
        """Plot the mean and the size of each sensor's prediction error, with their 95 % bands."""
        return plots().plot_noise(self.noise, record)

    def plot_starts(self, record: int = 0) -> "Figure":
        """Plot each start's KL divergence over time, and its evidence, for a `MultiStart` fit."""
        return plots().plot_starts(self, record)

    def plot_varying(self, name: str | None = None) -> "Figure":
        """Plot each record's value of a `Varying` parameter, or of all, against each covariate."""
        return plots().plot_varying(self, name)

    def plot_parameters(self) -> "Figure":
        """Plot each parameter's posterior over its prior."""
        return plots().plot_posteriors({type(self.method).__name__: self})

    def _headline(self) -> str:
        initial = " or ".join(dict.fromkeys(self.problem.data.initial))
        return f"{type(self.method).__name__} fit in {self.seconds:.3g} s, initial state: {initial}"

    def __repr__(self) -> str:
        lines = [self._headline()]
        # What forbids the use of the estimates comes before them.
        serious = sum(finding.severity == "serious" for finding in self.checks)
        lines += map(str, self.checks[:serious])
        if len(self.parameters):
            lines.append(printed(self.parameters, self.median))
        return "\n".join([*lines, *self.stats["log"], *map(str, self.checks[serious:])])


def plots(module: str = "plots") -> Any:
    """Import the figures, which lie in a later folder and load matplotlib."""
    return importlib.import_module(f"bayesdyn.reports.{module}")

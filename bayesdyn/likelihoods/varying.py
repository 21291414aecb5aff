"""The problem of records whose parameters differ: a linear model across them, with scatter.

In the standard space of its prior, a `Varying` parameter of record r is
``centre + slopes @ covariates[r] + spread * noise[r]``, with standardised covariates.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from bayesdyn.errors import MethodError, ModelError, RecordError, listed, suggest
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.modal.problem import ModalProblem, ModalRecords
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.simulator import SimulatorProblem
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.structure.priors import LogNormal, Normal, Prior, Varying
from bayesdyn.structure.quantities import Frozen, is_number
from bayesdyn.structure.sensors import Sensor
from bayesdyn.structure.simulator import Simulator

# The default spread's median, in sd of the centre's prior, and its sigma: from 0.005 to 2 at 95 %.
SPREAD_MEDIAN, SPREAD_SIGMA = 0.1, 1.5


def varying_priors(model: Any) -> dict[str, Varying]:
    """Return the priors of the parameters that differ between records."""
    return {name: prior for name, prior in model.parameters.items() if isinstance(prior, Varying)}


def covariate(attrs: Mapping[str, Any], name: str, owner: str) -> float:
    """Return a covariate from the attributes of a record, which a message calls `owner`."""
    value: Any = attrs.get(name)
    value = value.item() if hasattr(value, "item") and np.size(value) == 1 else value
    if not (is_number(value) or isinstance(value, bool)):
        found = f"{name}={value!r}" if name in attrs else f"no {name!r}"
        hint = suggest(name, attrs) if attrs and name not in attrs else ""
        raise RecordError(
            f"{owner} has {found} in its attributes, and a Varying prior needs it as a number. Set "
            f"it with record.assign_attrs({name}=...). {hint}".strip()
        )
    return float(value)


@dataclass(frozen=True, eq=False)
class VaryingProblem(Problem):
    """A problem with `Varying` priors.

    Its unknowns are those of the `shared` problem, which hold the centres, and then the spreads,
    the slopes and each record's own values. All those count as scales, since they come last.
    """

    substeps: int

    @classmethod
    def of(cls, shared: Problem) -> "VaryingProblem":
        """Extend the problem in which all records share the parameters."""
        varying, records = varying_priors(shared.model), shared.data.records
        if len(records) < 2:
            raise RecordError(
                f"{listed(list(varying))} is Varying between records, and there is only one. Give "
                "a list of records; or, to fit this one alone, a plain prior."
            )
        base = {
            n: v.prior if isinstance(v, Varying) else v for n, v in shared.unknowns.priors.items()
        }
        ordered = {name: varying[name] for name in base if name in varying}
        added: dict[str, Prior] = {}
        for name, prior in ordered.items():
            added[f"{name}.spread"] = prior.spread or LogNormal(
                SPREAD_MEDIAN * _unit(prior), SPREAD_SIGMA
            )
        for name, prior in ordered.items():
            for on in prior.on:  # an sd of the covariate may move it by an sd of its prior
                added[f"{name}.{on}"] = Normal(0.0, _unit(prior) / _column(records, on).std())
        added |= {f"{name}[{r}]": base[name] for name in ordered for r in range(len(records))}
        for name in added.keys() & {*base, *shared.model.parameters}:
            raise ModelError(f"A Varying prior needs the name {name!r}. Rename that parameter.")
        unknowns = Unknowns(Frozen(base | added), (*shared.unknowns.scales, *added))
        return cls(shared.model, unknowns, shared.data, getattr(shared, "substeps", 1))

    @cached_property
    def varying(self) -> dict[str, Varying]:
        """The Varying priors, in the order of the unknowns."""
        priors = varying_priors(self.model)
        return {name: priors[name] for name in self.unknowns.names if name in priors}

    @cached_property
    def centres(self) -> np.ndarray:
        """The position of each Varying parameter's centre among the unknowns, (varying,)."""
        return np.array([self.unknowns.names.index(name) for name in self.varying])

    @cached_property
    def spreads(self) -> np.ndarray:
        """The positions of the spreads, (varying,)."""
        return np.array([self.unknowns.names.index(f"{name}.spread") for name in self.varying])

    @cached_property
    def own(self) -> np.ndarray:
        """The positions of the records' own values, (records, varying)."""
        count = len(self.varying) * len(self.data.records)
        return (
            np.arange(len(self.unknowns) - count, len(self.unknowns))
            .reshape(len(self.varying), -1)
            .T
        )

    @property
    def slopes(self) -> np.ndarray:
        """The positions of the slopes."""
        return np.arange(self.spreads[-1] + 1, self.own[0, 0])

    @cached_property
    def shared(self) -> Any:
        """The problem of all the records at the centres."""
        return self._plain(self.data)

    @cached_property
    def by_record(self) -> list[Any]:
        """The problem of each record alone."""
        return [self._plain(self.data.only(index)) for index in range(len(self.data.records))]

    def _plain(self, data: TimeRecords) -> Problem:
        unknowns = self.unknowns.without(set(self.unknowns.names[self.spreads[0] :]))
        if isinstance(data, ModalRecords):
            return ModalProblem(self.model, unknowns, data)
        if isinstance(self.model, Simulator):
            return SimulatorProblem(self.model, unknowns, data)
        substeps = math.ceil(self.substeps * data.dt / self.data.dt - 1e-9)
        return ModelProblem(self.model, unknowns, data, substeps)

    def positions(self, index: int) -> np.ndarray:
        """Return where the unknowns of one record's problem lie among this one's."""
        positions = np.arange(self.spreads[0])
        positions[self.centres] = self.own[index]
        return positions

    @cached_property
    def covariates(self) -> dict[str, np.ndarray]:
        """Each covariate's value in each record."""
        return {on: _column(self.data.records, on) for v in self.varying.values() for on in v.on}

    def design(self, attrs: Mapping[str, Any] | None) -> np.ndarray:
        """Return the map, (varying, slopes), from the slopes to the offsets at some covariates.

        None stands for the records' mean covariates.
        """
        matrix = np.zeros((len(self.varying), len(self.slopes)))
        pairs = [(row, on) for row, prior in enumerate(self.varying.values()) for on in prior.on]
        for column, (row, on) in enumerate(pairs if attrs is not None else ()):
            known = self.covariates[on]
            matrix[row, column] = (
                covariate(attrs or {}, on, "The record") - known.mean()
            ) / known.std()
        return matrix

    @cached_property
    def designs(self) -> np.ndarray:
        """The `design` of each record, (records, varying, slopes)."""
        return np.array([self.design(record.attrs) for record in self.data.records])

    def scatter(self, standard: np.ndarray) -> np.ndarray:
        """Map the spreads' standard variables, on the first axis, to sds in the standard space."""
        pairs = zip(self.varying.items(), standard, strict=True)
        return np.array(
            [self.unknowns.priors[f"{n}.spread"].value(z) / _unit(v) for (n, v), z in pairs]
        )

    def from_prior(self, standard: np.ndarray) -> np.ndarray:
        """Turn independent standard normal columns into draws from the hierarchical prior."""
        drawn, offsets = standard.copy(), self.designs @ standard[self.slopes]
        drawn[self.own] *= self.scatter(standard[self.spreads])
        drawn[self.own] += standard[self.centres] + offsets
        return drawn

    @np.errstate(all="ignore")
    def log_posterior_gradient(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log posterior and its gradient, with the initial states integrated out."""
        sds, priors = self.scatter(standard[self.spreads]), list(self.unknowns.priors.values())
        means = standard[self.centres] + self.designs @ standard[self.slopes]
        noise, hyper = (standard[self.own] - means) / sds, standard[: self.own[0, 0]]
        value = -0.5 * (hyper @ hyper + np.sum(noise**2)) - len(noise) * np.log(sds).sum()
        gradient = -standard
        gradient[self.own] = -noise / sds
        gradient[self.centres] += noise.sum(0) / sds
        gradient[self.slopes] += np.einsum("rvs,rv->s", self.designs, noise / sds)
        by_log = [priors[i].slope(standard[i]) / priors[i].value(standard[i]) for i in self.spreads]
        gradient[self.spreads] += (noise**2 - 1).sum(0) * by_log
        for index, problem in enumerate(self.by_record):
            at = self.positions(index)
            own, by_own = problem.marginal_likelihood.log_posterior_gradient(standard[at])
            value += own + 0.5 * standard[at] @ standard[at]  # without that problem's own prior
            gradient[at] += by_own + standard[at]
        return (value, gradient) if math.isfinite(value) else (-math.inf, 0 * standard)

    @property
    def likelihood(self) -> NoReturn:
        """Refuse: the priors are not independent, so each of `by_record` has its own."""
        raise MethodError("Only bd.Laplace() and bd.NUTS() can fit a Varying prior.")

    def noise(self, p: np.ndarray) -> np.ndarray:
        """Return each sensor's noise level, at the centres."""
        return self.shared.noise(p[: self.spreads[0]])

    def period(self, standard: np.ndarray) -> float:
        """Return the longest period, at the centres."""
        return self.shared.period(standard)

    def state_probes(self) -> dict[str, Sensor]:
        """Return a sensor for each state of the structure."""
        return self.shared.state_probes()

    def observer(self, sensors: Mapping[str, Sensor]) -> Any:
        """Return what each record's likelihood needs to read other sensors."""
        return self.shared.observer(sensors)

    def prior_runs(self, p: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each record's runs, at its own values."""
        for index, problem in enumerate(self.by_record):
            yield from problem.prior_runs(p[self.positions(index)], rng)


def _unit(varying: Varying) -> float:
    """Return one sd of the centre's prior, in the units of the slopes and the spread."""
    prior = varying.prior
    return prior.sigma if isinstance(prior, LogNormal) else float(prior.slope(0.0))


def _column(records: Sequence[xr.Dataset], name: str) -> np.ndarray:
    values = np.array([covariate(r.attrs, name, f"Record {i}") for i, r in enumerate(records)])
    if not np.ptp(values) > 0:
        raise RecordError(
            f"The covariate {name!r} is {values[0]:g} in every record, so its slope cannot be "
            "estimated. Add records at other values, or leave it out of on=."
        )
    return values

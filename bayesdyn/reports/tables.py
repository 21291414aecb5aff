"""The numbers of a report, each rounded to what its uncertainty supports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn import stacks
from bayesdyn.dynamics.modes import system_modes
from bayesdyn.estimation.hierarchy import at_centre
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.estimation.whiteness import coloured_sensors, normalized_innovations
from bayesdyn.reports.storage.values import options_of
from bayesdyn.results.comparison import compare
from bayesdyn.results.fit import Fit
from bayesdyn.results.printing import is_skewed
from bayesdyn.structure.wording import shortened, spelled

MOST_MODES, MODE_DRAWS = 8, 64  # rows that fit a page; draws for an sd's first two figures
STRONG_CORRELATION = 0.95  # knowing one of such a pair narrows the other three times
DISAGREE_SDS = 2.0  # each estimate then lies outside the other's 95 % interval
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def rounded(value: float, sd: float = 0.0, like: float = 0.0) -> str:
    """Write a number down to the second figure of its sd, or else to three figures.

    It takes the same power of ten as a larger number that it is `like`.
    """
    if not math.isfinite(value):
        return "–"
    sd = sd if sd < math.inf else 0.0
    if value == 0 and not sd:
        return "0"
    largest = max(abs(value), sd, abs(like)) if sd else float(f"{abs(value):.3g}")
    size = math.floor(math.log10(largest))
    last = max(math.floor(math.log10(sd)) - 1, size - 9) if sd else size - 2
    if -4 < size < 6:
        text = f"{round(value, -last):.{max(0, -last)}f}"
    else:
        text = f"{value / 10.0**size:.{size - last}f}×10{str(size).translate(_RAISED)}"
    return text.replace("-", "−")


def parameter_rows(fit: Fit, names: Sequence[str]) -> list[dict[str, Any]]:
    """Give each parameter's estimate, and where its interval lies among its prior's quantiles."""
    rows, skewed = [], is_skewed(fit.parameters, fit.median)
    for name in names:
        prior = fit.problem.unknowns.priors[name]
        mean, sd, lower, upper = fit.parameters.loc[name]
        sd = math.inf if skewed[name] else sd  # shown as a dash, and sets no precision
        with np.errstate(all="ignore"):
            ends = np.nan_to_num(prior.standard(np.array([lower, upper])))
        # The strip spans four prior sd either way.
        left, right = 50 + 12.5 * np.clip(ends, -3.9, 3.9)
        rows.append(
            {
                "name": name,
                "mean": f"median {rounded(fit.median[name])}"
                if skewed[name]
                else rounded(mean, sd),
                "sd": rounded(sd, sd, mean),
                "interval": f"{rounded(lower, sd, mean)} to {rounded(upper, sd, mean)}",
                "widened": f"{fit.widening[name]:.3g}",
                "prior": " to ".join(
                    rounded(prior.value(z)) for z in special.ndtri([0.025, 0.975])
                ),
                "left": round(left, 1),
                "width": round(right - left, 1),
            }
        )
    return rows


def correlated_pairs(fit: Fit) -> list[str]:
    """Name the pairs of parameters whose errors go together most strongly."""
    count, names = fit.problem.unknowns.structural, fit.problem.unknowns.names
    covariance = fit.posterior.covariance[:count, :count]
    with np.errstate(all="ignore"):
        correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    pairs = np.argwhere(np.abs(np.triu(correlation, 1)) > STRONG_CORRELATION)
    strongest = sorted(map(tuple, pairs), key=lambda pair: -abs(correlation[pair]))[:6]
    return [f"{names[i]} and {names[j]} ({correlation[i, j]:+.3f})" for i, j in strongest]


def mode_rows(fit: Fit) -> list[list[str]]:
    """Give the lowest modes' frequency and damping, with the posterior's uncertainty."""
    problem, posterior = at_centre(fit.problem, fit.posterior)
    if not fit.model.layout.masses:
        return []
    system = problem.observer({})
    draws = posterior.representatives(MODE_DRAWS if problem.unknowns.structural else 1)
    found = [system_modes(system, p) for p in problem.unknowns.values(draws).T.copy()]
    values = np.array([[modes.frequency, 100 * modes.damping] for modes in found])
    means, sds = values.mean(0).T[:MOST_MODES], values.std(0).T
    return [
        [str(number), *map(_with_sd, mean, sd)]
        for number, (mean, sd) in enumerate(zip(means, sds, strict=False), start=1)
        if mean[0] > 0
    ]


def _with_sd(mean: float, sd: float) -> str:
    return (
        f"{rounded(mean, sd)} ± {rounded(sd, sd, mean)}" if sd > 1e-9 * abs(mean) else rounded(mean)
    )


def comparison_rows(fits: Mapping[str, Fit]) -> list[dict[str, Any]]:
    """Give every fit's estimate of each parameter, and how far apart they lie."""
    table, rows = compare(fits).table, []
    skewed = {label: is_skewed(fit.parameters, fit.median) for label, fit in fits.items()}
    for name, group in table.groupby("parameter", sort=False):
        found = {key[1]: _with_sd(row["mean"], row["sd"]) for key, row in group.iterrows()}
        found |= {k: f"median {rounded(fits[k].median[name])}" for k in found if skewed[k][name]}
        gap = group["disagreement"].max()
        rows.append(
            {
                "name": name,
                "estimates": [found.get(label, "–") for label in fits],
                "gap": f"{gap:.1f}" if math.isfinite(gap) else "–",
                "apart": gap > DISAGREE_SDS,
            }
        )
    return rows


def record_row(fit: Fit, index: int) -> dict[str, Any]:
    """Describe one record."""
    record = fit.problem.data.records[index]
    time = record["time"].values
    return {
        "source": str(record.attrs.get("source", "")),
        "samples": len(time),
        "rate": f"{1 / np.median(np.diff(time)):.6g}",
        "span": f"{time[0]:.6g} to {time[-1]:.6g}",
        "channels": ", ".join(with_units(record, name) for name in record.data_vars),
        "initial": fit.problem.data.initial[index],
    }


def test_row(fit: Fit, index: int) -> dict[str, Any]:
    """Describe one test's measured modes."""
    data = fit.problem.data.records[index]
    sensors = data["sensor"].values.tolist() if "shape" in data else []
    return {
        "source": str(data.attrs.get("source", "")),
        "samples": data.sizes["mode"],
        "span": f"{float(data['frequency'].min()):.4g} to {float(data['frequency'].max()):.4g}",
        "channels": shortened(", ".join(sensors) or "none", 120),
    }


def pairing_rows(fit: Any) -> list[list[str]]:
    """Give each measured mode of the first tests beside the updated model's."""
    several = len(fit.problem.data.records) > 1
    return [
        [
            f"{record + 1}: {mode}" if several else str(mode),
            f"{row.measured:.5g}",
            f"{row.model_mode:.0f}",
            _with_sd(row.fitted, row.fitted_sd),
            f"{100 * row.error:+.2f}".replace("-", "−"),
            f"{row.mac:.3f}" if row.mac >= 0 else "–",
        ]
        for (record, mode), row in fit.pairing.loc[:3].iterrows()
    ]


def change_rows(fit: Fit) -> list[list[str]]:
    """Give the sudden changes that a fit has already looked for."""
    return [
        [str(name), f"{time:.10g}", f"{100 * size:+.1f}".replace("-", "−"), f"{chance:.3f}"]
        for name, time, size, chance in (
            fit.changes().to_numpy() if "changes" in fit.extras else ()
        )
    ]


def with_units(record: xr.Dataset, name: Any) -> str:
    """Return a channel's name, with the units that its file stated."""
    units = record[name].attrs.get("units") if name in record else None
    return f"{name} ({units})" if units else str(name)


def sensor_rows(fit: Fit) -> list[list[str]]:
    """Give the size and the whiteness of each sensor's innovations."""
    if fit.errors is None:
        return []
    errors, records, rows = np.vstack([e for e, _ in fit.errors]), fit.problem.data.records, []
    coloured = coloured_sensors(fit.problem, fit.errors)
    columns = zip(fit.model.sensors, errors.T, normalized_innovations(fit.errors), strict=True)
    for name, raw, normalized in columns:
        if not len(normalized):
            continue
        spread = np.nanstd(np.concatenate([r[name].values for r in records if name in r]))
        size = np.sqrt(np.mean(raw[np.isfinite(raw)] ** 2))
        rows.append(
            [
                with_units(records[0], name),
                f"{len(normalized):,}",
                rounded(size),
                f"{100 * size / spread:.3g} %" if spread else "–",
                f"{np.sqrt(np.mean(normalized**2)):.2f}",
                "no" if name in coloured else "yes",
            ]
        )
    return rows


def sampler_table(fit: Fit) -> dict[str, Any] | None:
    """Give R-hat and the effective draws of a posterior that has chains to compare."""
    posterior, names = fit.posterior, fit.problem.unknowns.names
    is_drawn = fit.stats["posterior_from"] != "optimiser"
    if not (is_drawn and isinstance(posterior, Sampled) and len(posterior.draws) > 1 and names):
        return None
    arviz = stacks.load("arviz")
    data = xr.Dataset({"x": (("chain", "draw", "name"), posterior.draws[..., : len(names)])})
    with np.errstate(all="ignore"):
        columns = [arviz.rhat(data)["x"].values, arviz.ess(data)["x"].values]
    diverging = posterior.statistics.get("diverging")
    return {
        "chains": len(posterior.draws),
        "draws": posterior.draws.shape[1],
        "divergences": None if diverging is None else int(np.sum(diverging)),
        "rows": [[n, f"{r:.3f}", f"{e:,.0f}"] for n, r, e in zip(names, *columns, strict=True)],
    }


def run_rows(fits: Mapping[str, Fit]) -> list[list[str]]:
    """Give each fit's method with all its options, what ran, its evidence and its time."""
    return [
        [
            label,
            _method(fit.method),
            *(str(fit.stats[key]) for key in ("posterior_from", "passes", "substeps")),
            "–" if fit.log_evidence is None else f"{fit.log_evidence:.1f}".replace("-", "−"),
            rounded(fit.seconds),
        ]
        for label, fit in fits.items()
    ]


def _method(method: Any) -> str:
    options = {
        name: _method(value) if hasattr(value, "run") else shortened(spelled(value), 80)
        for name, value in options_of(method).items()
        if value is not None
    }
    return f"{type(method).__name__}({', '.join(f'{n}={v}' for n, v in options.items())})"

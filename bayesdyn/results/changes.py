"""Which parameters a sudden change was in, from their posteriors before it and after it."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.likelihoods.unknowns import Unknowns

MOST_SUBSETS = 2000  # of the parameters, smallest first, that a change may be in; and then all
LISTED = 0.2  # the least probability of a row, so that two or three rival places all show
COLUMNS = ["parameter", "time", "size", "probability"]


def changes_dataset(
    unknowns: Unknowns,
    times: np.ndarray,
    records: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> xr.Dataset:
    """Locate changes, given each one's times, record, and two standard Gaussians."""
    structure = unknowns.without(unknowns.scales)
    table = np.zeros((3, len(times), len(structure)))
    for index, ((before, after), covariance) in enumerate(zip(means, covariances, strict=True)):
        chances, jumps = _located(after - before, covariance.sum(0))
        table[:, index] = chances, structure.values(before), structure.values(before + jumps)
    by_parameter = zip(("probability", "before", "after"), table, strict=True)
    return xr.Dataset(
        {name: (("change", "parameter"), values) for name, values in by_parameter}
        | {"time": ("change", times[:, 0]), "detected": ("change", times[:, 1])}
        | {"in_record": ("change", records.astype(int))},
        {"parameter": list(structure.names)},
    )


def _located(difference: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each parameter's probability of having jumped, and its mean jump if it did.

    A jump is as wide as the prior. Each number of parameters is half as likely as one fewer.
    """
    count, precision = len(difference), np.linalg.inv(covariance)
    sizes = (itertools.combinations(range(count), size) for size in range(count))
    subsets = [
        *itertools.islice(itertools.chain.from_iterable(sizes), MOST_SUBSETS),
        tuple(range(count)),
    ]
    logs, members, jumps = np.zeros(len(subsets)), *np.zeros((2, len(subsets), count))
    for row, subset in enumerate(map(list, subsets)):
        inner = precision[np.ix_(subset, subset)] + np.eye(len(subset))
        pull = (precision @ difference)[subset]
        members[row, subset], jumps[row, subset] = 1.0, np.linalg.solve(inner, pull)
        logs[row] = (pull @ jumps[row, subset] - np.linalg.slogdet(inner)[1]) / 2
        logs[row] -= len(subset) * np.log(2) + np.log(special.comb(count, len(subset)))
    weights = special.softmax(logs)
    chances = weights @ members
    return chances.clip(max=1.0), weights @ jumps / chances.clip(1e-300)


def changes_table(changes: xr.Dataset) -> pd.DataFrame:
    """Return the table of `Fit.changes`."""
    rows = changes.assign(size=(changes["after"] - changes["before"]) / abs(changes["before"]))
    table = rows.to_dataframe(["change", "parameter"]).reset_index()
    table = table[table["probability"] >= LISTED].sort_values(
        ["change", "probability"], ascending=[True, False]
    )
    index = (
        pd.Index(table["in_record"], name="record")
        if table["in_record"].any()
        else range(len(table))
    )
    return table[COLUMNS].set_axis(index)


def change_findings(changes: xr.Dataset) -> Iterator[Finding]:
    """Report the sudden changes, since the estimates hold only after the last."""
    if len(table := changes_table(changes)):
        last = table[table["time"] == table["time"].iloc[-1]]
        parts = ", ".join(f"{row.parameter!r} by {row.size:+.1%}" for row in last[:4].itertuples())
        earlier = table["time"].nunique() - 1
        yield Finding(
            "sudden_change",
            f"The structure changed at about t = {last['time'].iloc[0]:.10g} s: {parts}"
            + f", after {earlier} earlier change{'s' * (earlier > 1)}" * bool(earlier)
            + ". The estimates are of the structure since then. See fit.changes(); if the change "
            "was gradual, as with temperature, give that parameter drift='auto'.",
        )


def has_constant_parameters(fit: Any) -> bool:
    """Tell whether one set of parameters, with no drift and no sudden change, fits every sample."""
    changes = fit.extras["changes"].sizes["change"] if "changes" in fit.extras else 0
    return not (fit.method.drifts or changes or fit.stats.get("level_changes"))

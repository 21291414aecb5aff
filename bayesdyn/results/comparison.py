"""Several fits side by side."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayesdyn.errors import MethodError, listed
from bayesdyn.results.bands import CENTRAL_95
from bayesdyn.results.fit import Fit, plots
from bayesdyn.results.printing import is_skewed, printed

if TYPE_CHECKING:
    from matplotlib.figure import Figure
BY_PARAMETER = ["mean", "sd", "lower", "upper", "disagreement"]


class Comparison(pd.DataFrame):
    """A table with a row for each parameter of each fit.

    Beside the columns of `Fit.parameters`, ``disagreement`` is the distance to the farthest other
    fit's mean, in the root mean square of their two sds. Each row repeats its fit's
    ``log_evidence``, ``probability`` and ``seconds``.

    Attributes
    ----------
    fits : dict of Fit
    summary : pandas.DataFrame
        One row for each fit. ``probability`` is that of its model among those compared, given
        equal prior odds. It is NaN unless all have an evidence, for the same readings, and the
        models differ. ``posterior_from`` is as in ``Fit.stats``: fits that share the optimiser
        do not check one another.
    """

    _metadata: ClassVar[list[str]] = ["fits", "summary"]  # type: ignore[misc]

    @property
    def table(self) -> pd.DataFrame:
        """The same rows, as a plain DataFrame."""
        return pd.DataFrame(self)

    def plot(self) -> "Figure":  # type: ignore[override]
        """Plot the fits' posteriors over one another, a panel for each parameter."""
        return plots().plot_posteriors(self.fits)

    def __repr__(self) -> str:
        medians = pd.Series([self.fits[k].median[name] for name, k in self.index], self.index)
        estimates = printed(self.table[BY_PARAMETER].round({"disagreement": 2}), medians)
        summary = self.summary.dropna(axis=1, how="all").to_string(float_format="{:.2f}".format)
        return "\n".join([estimates, "", summary, *caveats(self.fits)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> Comparison:
    """Set fits side by side: methods on one model, or models on one record.

    Parameters
    ----------
    fits : mapping or sequence of Fit
        By label. A list is labelled by its methods.

    Returns
    -------
    Comparison
        A DataFrame that also has a ``summary`` and a ``plot``.
    """
    labelled = _labelled(fits)
    summary = pd.DataFrame(
        {
            "log_evidence": [fit.log_evidence for fit in labelled.values()],
            "probability": _probabilities(list(labelled.values())),
            "seconds": [fit.seconds for fit in labelled.values()],
        },
        pd.Index(list(labelled), name="fit"),
        dtype=float,
    )
    rows, tables = {}, {label: _centres(fit) for label, fit in labelled.items()}
    for name in dict.fromkeys(n for fit in labelled.values() for n in fit.parameters.index):
        having = {k: table.loc[name] for k, table in tables.items() if name in table.index}
        for label, row in having.items():
            gaps = [_distance(row, other) for k, other in having.items() if k != label]
            rows[name, label] = [
                *labelled[label].parameters.loc[name],
                max(gaps, default=np.nan),
                *summary.loc[label],
            ]
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "fit"])
    comparison = Comparison(list(rows.values()), index, [*BY_PARAMETER, *summary.columns])
    summary["posterior_from"] = [fit.stats["posterior_from"] for fit in labelled.values()]
    summary["findings"] = [
        ", ".join(f.code for f in fit.checks) or "none" for fit in labelled.values()
    ]
    comparison.fits, comparison.summary = labelled, summary
    return comparison


def _labelled(fits: Any) -> dict[str, Fit]:
    items = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else []
    )
    if not items or not all(isinstance(fit, Fit) for fit in items):
        raise MethodError(
            "compare takes results of bd.infer by label: {'UKF': fit, 'NUTS': other}."
        )
    if isinstance(fits, Mapping):
        return dict(fits)
    names = [type(fit.method).__name__ for fit in items]
    labels = [n if names.count(n) == 1 else f"{n} {i}" for i, n in enumerate(names, start=1)]
    return dict(zip(labels, items, strict=True))


def caveats(fits: Mapping[str, Fit]) -> list[str]:
    """Say what a comparison of some fits does not show."""
    found = []
    own = {k: fit.model for k, fit in fits.items() if fit.stats["posterior_from"] == "optimiser"}
    shared = [str(k) for k, model in own.items() if sum(model == m for m in own.values()) > 1]
    if shared and len({type(fits[k].method) for k in own}) > 1:
        found.append(
            f"{listed(shared)} take their posteriors from the same optimiser, so their agreement "
            "is no independent check. For a filter's own answer, use polish=False."
        )
    coloured = {
        k: f for k, f in fits.items() if "residuals_not_white" in {c.code for c in f.checks}
    }
    if coloured and np.isfinite(_probabilities(list(fits.values()))).all():
        # A squared widening is the number of samples that hold one sample's worth of information.
        most = np.nanmax([1.0, *(fit.widening.median() ** 2 for fit in coloured.values())])
        size = f", here by about {most:.0f} times" if most >= 2 else ""
        found.append(
            f"The residuals of {listed(list(map(str, coloured)))} are correlated, which "
            f"exaggerates the gaps in log evidence{size}. Trust only their order."
        )
    return found


def _centres(fit: Fit) -> pd.DataFrame:
    """Return means and sds; for a skewed posterior, the median and a quarter of the interval."""
    table, skewed = fit.parameters, is_skewed(fit.parameters, fit.median)
    sd = table["sd"].mask(skewed, (table["upper"] - table["lower"]) / (2 * CENTRAL_95))
    return table.assign(mean=table["mean"].mask(skewed, fit.median), sd=sd)


def _distance(a: pd.Series, b: pd.Series) -> float:
    with np.errstate(all="ignore"):
        return np.abs(a["mean"] - b["mean"]) / np.sqrt((a["sd"] ** 2 + b["sd"] ** 2) / 2)


def _probabilities(fits: list[Fit]) -> np.ndarray:
    readings = [
        [r[[n for n in f.model.sensors if n in r]] if "time" in r.dims else r for r in records]
        for f, records in ((fit, fit.problem.data.records) for fit in fits)
    ]
    shared = all(
        len(other) == len(readings[0])
        and all(a.equals(b) for a, b in zip(other, readings[0], strict=True))
        for other in readings
    )
    shared = shared and len({_treatment(fit.problem.data) for fit in fits}) == 1
    alike = all(fit.model == fits[0].model for fit in fits)
    if alike or not shared or any(fit.log_evidence is None for fit in fits):
        return np.full(len(fits), np.nan)
    return special.softmax([fit.log_evidence for fit in fits])


def _treatment(data: Any) -> tuple:
    """Return what makes two likelihoods of the same readings count them differently."""
    return data.band, getattr(data, "smooth", False)

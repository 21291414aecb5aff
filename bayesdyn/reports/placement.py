"""The figure of a choice of sensors."""

import pandas as pd
from matplotlib.figure import Figure

from bayesdyn.reports.panels import finish, panels, styled

MOST_TARGETS = 10  # in the legend


@styled
def plot_placement(gain: pd.Series, sds: pd.DataFrame) -> Figure:
    """Plot the gain from each added sensor, and each target's sd as they are added."""
    figure, (left, right) = panels(2, 2, (4.7, 3.0))
    left.bar(range(len(gain)), gain.to_numpy())
    left.set_xticks(range(len(gain)), gain.index)
    left.set(title="Information from each added sensor", ylabel="nats")
    for name, shares in (sds / sds.iloc[0]).items():
        right.semilogy(
            shares.to_numpy(), "o-", ms=3, label=name if sds.shape[1] <= MOST_TARGETS else None
        )
    right.set_xticks(range(len(sds)), sds.index)
    right.set(title="Expected sd, as a share of that with none")
    return finish(figure, [left, right], "sensor added")

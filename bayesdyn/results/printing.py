"""A table of estimates as text."""

import numpy as np
import pandas as pd


def printed(table: pd.DataFrame, median: pd.Series) -> str:
    """Return estimates as text, with the median in place of each mean and sd that would mislead."""
    if (skewed := is_skewed(table, median)).any():
        table = table.assign(mean=table["mean"].mask(skewed), sd=table["sd"].mask(skewed))
        table.insert(2, "median", median)
    return table.to_string(float_format="{:.5g}".format, na_rep="-")


def is_skewed(table: pd.DataFrame, median: pd.Series) -> pd.Series:
    """Tell which means lie over half as far from the median as the interval's nearer end does."""
    reach = np.minimum(median - table["lower"], table["upper"] - median)
    return ~((table["mean"] - median).abs() <= 0.5 * reach + 1e-9 * median.abs())

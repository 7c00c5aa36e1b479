"""Groups of treated cells by their dose."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows

_MOST_VALUES = 10
_BINS = 5


def dose_groups(doses: Floats) -> tuple[Rows, pd.Index]:
    """Return a group for each value; or where there are many, for each fifth of the cells.

    A bin is labelled by the least and the greatest dose in it. Equal doses share a bin.
    """
    values, groups, counts = np.unique(doses, return_inverse=True, return_counts=True)
    if len(values) <= _MOST_VALUES:
        return groups, pd.Index(values, name="dose")
    middles = (np.cumsum(counts) - counts / 2) / len(doses)
    _, firsts, bins = np.unique(
        (_BINS * middles).astype(int), return_index=True, return_inverse=True
    )
    lasts = np.r_[firsts[1:], len(values)] - 1
    return bins[groups], pd.IntervalIndex.from_arrays(values[firsts], values[lasts], "both", "dose")

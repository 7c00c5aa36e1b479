"""Fills the gaps in untreated paths, for the estimators that need complete ones."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask


def fill_gaps(outcome: Floats, additive: Floats, known: Mask, gaps: Mask) -> Floats:
    """Return the outcome with `additive` plus the unit's interpolated residual in the `gaps`."""
    outcome = outcome.copy()
    for unit in np.flatnonzero(gaps.any(axis=1)):
        seen, wanted = np.flatnonzero(known[unit]), np.flatnonzero(gaps[unit])
        residual = (outcome[unit] - additive[unit])[seen]
        nearby = np.interp(wanted, seen, residual) if len(seen) else np.nan
        outcome[unit, wanted] = additive[unit, wanted] + nearby
    return outcome

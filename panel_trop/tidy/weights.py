"""The unit and time weights behind a fit, in the user's labels."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from panel_trop.checks.donors import donor_weights
from panel_trop.data.tables.labels import position
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import PanelError, label
from panel_trop.fit import Fit


class Weights(NamedTuple):
    """A Series of weights over the units, and one over the periods."""

    unit: pd.Series
    time: pd.Series


def weights(fit: Fit, unit: Hashable | None, period: Hashable | None) -> Weights:
    """See `Result.weights`."""
    panel, sample = fit.panel, fit.study.sample
    wanted = sample.targets.copy()
    if unit is not None:
        wanted &= (sample.rows == position(panel.units, unit))[:, None]
    if period is not None:
        wanted &= np.arange(len(panel.periods)) == position(panel.periods, period)
    if not wanted.any():
        given = label(tuple(part for part in (unit, period) if part is not None))
        raise PanelError(f"There is no treated cell at {given}, so there are no weights.")
    one_cell = unit is not None and period is not None
    shares = np.where(wanted, fit.study.sample.cell_weights, 0.0)
    shares = shares / shares.sum() if shares.any() else wanted / wanted.sum()
    across, along = np.zeros(len(wanted)), np.zeros(len(panel.periods))
    for part in fit.estimator.weights(sample):
        if share := shares[part.cells[:, 0], part.cells[:, 1]].sum():
            across += share * (part.unit.raw() if one_cell else part.unit.shares())
            along += share * (part.time.raw() if one_cell else part.time.shares())
    return _labelled(fit, across, along)


def donors(fit: Fit) -> Weights:
    """See `Result.donors`."""
    return _labelled(fit, *donor_weights(fit))


def _labelled(fit: Fit, across: Floats, along: Floats) -> Weights:
    across = np.nan_to_num(to_panel(fit.panel, fit.study.sample, across))
    return Weights(
        pd.Series(across, fit.panel.units, name="weight"),
        pd.Series(along, fit.panel.periods, name="weight", copy=True),
    )

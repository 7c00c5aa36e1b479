"""The event study: leads that are predicted out of sample, and then the effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.checks.leads import NO_LEADS, predict_leads
from panel_trop.exceptions import InferenceWarning, emit
from panel_trop.fit import Fit
from panel_trop.inference.averages import Averages
from panel_trop.inference.intervals import side_by_side
from panel_trop.options import check_integer, check_level
from panel_trop.tidy.arms import each_effect
from panel_trop.tidy.effects import grouping, interval_table


def event_study(fit: Fit, leads: int, level: float) -> pd.DataFrame:
    """See `Result.event_study`."""
    fit.refuse_joint("An event study")
    check_level(level)
    leads = check_integer("leads", leads, 0)
    if fit.panel.arms is not None:
        arms = {name: event_study(arm, leads, level) for name, arm in each_effect(fit).items()}
        whole = pd.concat(arms, names=["arm"])
        whole.attrs["cov_type"] = tuple(k for arm in arms.values() for k in arm.attrs["cov_type"])
        return whole
    groups, index = grouping(fit, "event_time")
    averages = Averages(groups, fit.study.shares)
    estimates, sizes = averages.of(fit.effects), np.bincount(groups)
    weights = np.bincount(groups, fit.study.shares).astype(float)
    with fit.workers() as workers:
        spread, notices = fit.variance.standard_errors(averages, workers)
        before = predict_leads(fit, leads, notices, workers) if leads else None
    if before is not None:
        spread = side_by_side([before.spread, spread])
        estimates, sizes = np.r_[before.estimates, estimates], np.r_[before.n_cells, sizes]
        weights = np.r_[np.zeros(len(before.labels)), weights]
        index = pd.Index(np.r_[before.labels, index], name="event_time")
    emit([*notices, *[InferenceWarning(NO_LEADS)] * bool(leads and before is None)])
    table, band = (
        interval_table(estimates, spread, level, sizes, weights, index),
        spread.band(level),
    )
    table["band_lower"], table["band_upper"] = estimates - band, estimates + band
    return table

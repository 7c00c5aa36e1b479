"""The event study, whose leads are predicted out of sample, and the joint test of those leads."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panel_trop.data.screening import linked
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    emit,
)
from panel_trop.inference.averages import Averages
from panel_trop.inference.draws import Procedure
from panel_trop.inference.intervals import Spread, side_by_side
from panel_trop.inference.uncertainty import Subject
from panel_trop.options import check_integer, check_level
from panel_trop.parallel import Runner
from panel_trop.results.effects import grouping, interval_table
from panel_trop.results.fit import Fit

_NO_LEADS = (
    "No lead can be predicted: a treated unit needs two untreated periods before its treatment, "
    "and other units to compare with in the later one."
)


@dataclass(frozen=True)
class PretrendTest:
    """The test that every lead is zero.

    Attributes
    ----------
    stat : float
        The largest absolute t statistic among the leads.
    pvalue : float
    leads : int
        How many leads the data allowed.
    """

    stat: float
    pvalue: float
    leads: int


@dataclass(frozen=True)
class _Leads:
    times: Rows
    estimates: Floats
    n_cells: Rows
    spread: Spread


def _hidden_cells(fit: Fit, event_time: Rows, leads: int) -> Mask:
    """Flag the leads. Each unit keeps its first untreated cell, to fix its level."""
    sample = fit.study.sample
    hidden = sample.untreated & (event_time >= -leads) & (event_time < 0)
    hidden &= sample.targets.any(axis=1, keepdims=True) & (np.cumsum(sample.untreated, axis=1) > 1)
    hidden &= (sample.untreated & ~hidden).any(axis=0)  # a period keeps its last comparisons
    return hidden & linked(sample.untreated & ~hidden)


def _leads(fit: Fit, leads: int, runner: Runner, notices: list[PanelTropWarning]) -> _Leads | None:
    sample = fit.study.sample
    event_time = np.arange(len(fit.panel.periods)) - fit.panel.adoption[sample.rows, None]
    hidden, estimator = _hidden_cells(fit, event_time, leads), fit.estimator.flexible()
    estimate = estimator.fit(sample.hiding(hidden), runner, detailed=True) if hidden.any() else None
    if estimate is None or np.isnan(estimate.effects).all():
        return None
    if not estimate.gap < np.inf:
        notices.append(ConvergenceWarning("A solve behind the leads was not certified."))
    found = ~np.isnan(estimate.effects[hidden])
    times, groups = np.unique(event_time[hidden], return_inverse=True)
    averages = Averages(groups, fit.study.sample.unit_weights[np.nonzero(hidden)[0]] * found)
    procedure = Procedure.around(estimator, estimate, fit.uncertainty.options.retune, hidden)
    spread, more = fit.uncertainty.spread(averages, runner, Subject(procedure, ("leads", leads)))
    notices += more
    estimates = averages.of(np.nan_to_num(estimate.effects[hidden]))
    return _Leads(times, estimates, np.bincount(groups, found).astype(np.intp), spread)


def event_study(fit: Fit, leads: int, level: float) -> pd.DataFrame:
    """See `Result.event_study`."""
    fit.refuse_joint("An event study")
    check_level(level)
    leads = check_integer("leads", leads, 0)
    groups, index = grouping(fit, "event_time")
    averages = Averages(groups, fit.study.shares)
    estimates, sizes = averages.of(fit.effects), np.bincount(groups)
    weights = np.bincount(groups, fit.study.shares).astype(float)
    with fit.workers() as workers:
        spread, notices = fit.uncertainty.spread(averages, workers)
        before = _leads(fit, leads, workers, notices) if leads else None
        if leads and before is None:
            notices.append(InferenceWarning(_NO_LEADS))
        if before is not None:
            spread = side_by_side([before.spread, spread])
            estimates, sizes = np.r_[before.estimates, estimates], np.r_[before.n_cells, sizes]
            weights = np.r_[np.zeros(len(before.times)), weights]
            index = pd.Index(np.r_[before.times, index], name="event_time")
    emit(notices)
    table, band = (
        interval_table(estimates, spread, level, sizes, weights, index),
        spread.band(level),
    )
    table["band_lower"], table["band_upper"] = estimates - band, estimates + band
    return table


def pretrend_test(fit: Fit, leads: int) -> PretrendTest:
    """See `Result.pretrend_test`."""
    notices: list[PanelTropWarning] = []
    with fit.workers() as workers:
        before = _leads(fit, check_integer("leads", leads, 1), workers, notices)
    if before is None:
        raise PanelError(_NO_LEADS)
    stat, pvalue = before.spread.joint_test(before.estimates)
    if np.isnan(pvalue):
        notices.append(InferenceWarning("The test is NaN, because no lead has a standard error."))
    emit(notices)
    return PretrendTest(stat, pvalue, int((before.n_cells > 0).sum()))

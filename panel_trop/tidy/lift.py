"""The effect as an average, a total and a percentage of the counterfactual.

The observed outcomes are known, so whatever the effect gains the counterfactual loses. Each
interval is that of an average effect, carried through this identity by the outcome's scale.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, emit
from panel_trop.fit import Fit
from panel_trop.inference.averages import overall
from panel_trop.inference.intervals import half_widths, p_values
from panel_trop.options import check_level


def _average(
    fit: Fit, weights: Floats, level: float
) -> tuple[Floats, Floats, list[PanelTropWarning]]:
    """Return an average and its bounds; then its standard error, t statistic and p-value."""
    averages = overall(weights / weights.sum())
    with fit.workers() as workers:
        spread, notices = fit.uncertainty.spread(averages, workers, as_asked=True)
    estimate, half = averages.of(fit.effects), half_widths(spread.errors, spread.df, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        test = np.r_[
            spread.errors, estimate / spread.errors, p_values(estimate, spread.errors, spread.df)
        ]
    return np.r_[estimate, estimate - half, estimate + half], test, notices


def _row(values: Floats, test: Floats, slope: float) -> list[float]:
    """Return the columns for a function of an average, which has that slope and may fall."""
    if np.isnan(values[0]):
        return [np.nan] * 6
    error, stat, pvalue = test
    return [
        values[0],
        abs(slope) * error,
        -stat if slope < 0.0 else stat,
        pvalue,
        *np.sort(values[1:]),
    ]


def lift(fit: Fit, level: float, log: bool | None) -> pd.DataFrame:
    """See `Result.lift`."""
    check_level(level)
    scale, sample = fit.panel.scale.declared(log), fit.study.sample
    observed = sample.outcome[sample.targets]
    average, test, notices = _average(fit, fit.study.shares, level)
    summed, its_test, more = average, test, list[PanelTropWarning]()
    if not scale.is_log:  # cells can be added up, so their weights play no part
        summed, its_test, more = _average(fit, np.ones(len(observed)), level)
    totals, slopes = scale.total(summed, observed)
    mean = float(observed @ fit.study.shares)
    percents, slope = scale.percent(average, mean - average), np.nan
    meaningless = np.isnan(percents[~np.isnan(average)]).any() or (mean < 0.0 and not scale.is_log)
    if not meaningless:
        slope = scale.percent_slope(fit.att, mean)
    elif np.isfinite(totals[0]):
        message = f"There is no percentage: untreated, {scale.name!r} may be zero or negative."
        more.append(InferenceWarning(message))
    rows = {
        "average": _row(average, test, 1.0),
        "total": _row(totals, its_test, slopes[0]),
        "percent": [np.nan] * 6 if meaningless else _row(percents, test, slope),
    }
    doubts = scale.doubts(to_panel(fit.panel, sample, sample.targets))
    emit({str(notice): notice for notice in (*doubts, *notices, *more)}.values())
    columns = ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="lift"), columns)
    table.attrs = {"log": scale.is_log, "notes": tuple(scale.notes())}
    return table

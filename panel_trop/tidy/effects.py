"""Effects by event time, period, cohort, unit or any column."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.data.tables.frames import names_in
from panel_trop.data.tables.labels import position
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows
from panel_trop.exceptions import PanelError, emit, listed, suggestion
from panel_trop.fit import Fit
from panel_trop.inference.averages import Averages, Totals, by_arm, indicator
from panel_trop.inference.intervals import StandardErrors, half_widths, p_values
from panel_trop.options import check_choice, check_level

KEYWORDS = ("event_time", "period", "cohort", "unit")


def _is_period(fit: Fit, by: Hashable) -> bool:
    source = fit.panel.source
    return by in ("period", source.index[1]) or (
        by not in KEYWORDS and (source.find(by),) == source.keys[1]
    )


def _is_arm(fit: Fit, by: Hashable) -> bool:
    return isinstance(by, str) and by == "arm" and (fit.panel.arms or fit.whole) is not None


def check_groups(fit: Fit, by: Hashable, what: str) -> None:
    """Refuse groups where the method has only one effect in each arm."""
    if not _is_arm(fit, by):
        fit.refuse_joint(what)


def grouping(fit: Fit, by: Hashable) -> tuple[Rows, pd.Index]:
    """Return each target's group, and the labels of the groups."""
    panel, (unit, period) = fit.panel, fit.cells
    if _is_arm(fit, by):
        return by_arm(fit.study).groups, pd.Index(fit.effect_names, name="arm")
    known = by in (*KEYWORDS, *panel.source.index) if isinstance(by, str | int) else False
    if not known and (not isinstance(by, str | int) or panel.source.find(by) is None):
        hint = suggestion(by, [*KEYWORDS, *names_in(panel.source.frame)])
        raise PanelError(f"by={by!r} is not one of {listed(KEYWORDS)} or a column. {hint}")
    if by == "event_time":
        values, groups = np.unique(panel.event_time[unit, period], return_inverse=True)
        return groups, pd.Index(values, name=by)
    if _is_period(fit, by):
        codes, labels = period, panel.periods
    elif by == "cohort":
        codes, labels = panel.adoption[unit], panel.periods
    elif by in ("unit", panel.source.index[0]):
        codes, labels = unit, panel.units
    else:
        grid, labels = panel.categories(by)
        codes = grid[unit, period]
        if (codes < 0).any():  # a group of its own, so that the groups still add up
            codes = np.where(codes < 0, len(labels), codes)
            labels = pd.Index([*labels, np.nan], dtype=object)
    used, groups = np.unique(codes, return_inverse=True)
    return groups, labels[used].rename(by)


def summed_over_time(fit: Fit, groups: Rows, is_time: bool, total: bool) -> Averages:
    """Sum along a time axis, or else sum each group's means over its periods.

    For a `total`, each mean is unweighted, and counts once for each of its cells.
    """
    weights, size = np.ones(len(groups)) if total else fit.study.shares, int(groups.max()) + 1
    if is_time:
        later, earlier = np.tril_indices(size)
        parts, sums = groups, indicator(later, size) @ indicator(earlier, size).T
    else:
        n_periods = len(fit.panel.periods)
        pairs, parts = np.unique(groups * n_periods + fit.cells[1], return_inverse=True)
        sums = indicator(pairs // n_periods, size)
    if total:
        return Totals(parts, weights, sums @ sparse.diags_array(np.bincount(parts) * 1.0))
    return Averages(parts, weights, sums)


def interval_table(
    estimates: Floats,
    spread: StandardErrors,
    level: float,
    counts: Rows,
    weights: Floats,
    index: pd.Index,
) -> pd.DataFrame:
    """Return the columns that every table of effects has."""
    half = half_widths(spread.errors, spread.df, level)
    columns = {
        "estimate": estimates,
        "std_error": spread.errors,
        "lower": estimates - half,
        "upper": estimates + half,
        "pvalue": p_values(estimates, spread.errors, spread.df),
        "n_cells": counts,
        "weight": weights,
    }
    table = pd.DataFrame(columns, index)
    table.attrs["cov_type"] = tuple(spread.kinds.tolist())
    return table


def effects(
    fit: Fit, by: Hashable, cumulative: bool | str, level: float, relative_to: Hashable = None
) -> pd.DataFrame:
    """See `Result.effects`."""
    check_groups(fit, by, "effects(by=...)")
    check_level(level)
    if total := isinstance(cumulative, str):
        check_choice("cumulative", cumulative, ["total"])
        fit.refuse_weights("cumulative='total'")
        if fit.panel.scale.kind != "level":
            raise PanelError(
                f"Effects on {fit.panel.outcome_name!r} do not add up to a total, since it is or "
                "may be transformed. Use lift(), or fit with log=False if it is not."
            )
    groups, index = grouping(fit, by)
    averages = Averages(groups, fit.study.shares)
    if cumulative:
        is_time = by == "event_time" or _is_period(fit, by)
        averages = summed_over_time(fit, groups, is_time, total)
    reference = None if relative_to is None else position(index, relative_to)
    with fit.workers() as workers:
        spread, notices = fit.variance.standard_errors(averages, workers, reference=reference)
    emit(notices)
    sizes, weights = np.bincount(groups), np.bincount(groups, fit.study.shares).astype(float)
    estimates = averages.of(fit.effects)
    estimates = estimates if reference is None else estimates - estimates[reference]
    table = interval_table(estimates, spread, level, sizes, weights, index)
    if cumulative:
        table.attrs["cumulative"] = "total" if total else "per unit"
        table.columns.name = f"cumulative, {table.attrs['cumulative']}"
    return table

"""Effects by event time, period, cohort, unit, dose or any column, and their comparison groups."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.subgroups import is_stratified_by, own_controls
from panel_trop.data.tables.codes import combine, position
from panel_trop.data.tables.frames import names_in
from panel_trop.exceptions import (
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    emit,
    listed,
    suggestion,
)
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages, Totals, by_arm, indicator
from panel_trop.inference.intervals import StandardErrors, half_widths, p_values
from panel_trop.inference.pairing import paired_correlations, relation
from panel_trop.runtime.arguments import check_choice, check_level
from panel_trop.tidy.contrasts import UNSHARED, each_effect, statistics

_MOST_VALUES = 10
_BINS = 5


def dose_groups(doses: Floats) -> tuple[Positions, pd.Index]:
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


@dataclass(frozen=True)
class GroupedFit:
    """A fit, with the `groups` of its targets and their `labels`.

    `rows` gives each group's place in the table, and `used` flags those that the table takes from
    this fit. `controls` is "own" or "all", or None for groups that no column of the data defines.
    """

    controls: str | None
    fit: Fit
    groups: Positions
    labels: pd.Index | None
    rows: Positions
    used: Mask


def _within_groups(fit: Fit, columns: Sequence[Hashable]) -> Fit | None:
    """Return the fit, or the same arm of it, against each group's own controls."""
    found = own_controls(fit.whole or fit, columns)
    if found is None:
        return None
    emit(found.notices)
    return found.fit if fit.whole is None else each_effect(found.fit).get(fit.effect_names[0])


def comparisons(
    fit: Fit, columns: Sequence[Hashable], groups: Positions, labels: pd.Index | None, controls: str
) -> list[GroupedFit]:
    """Return the one or two fits that serve the `groups`, which `columns` help to define."""
    check_choice("controls", controls, ("own", "all"))
    rows = np.arange(groups.max() + 1)
    name = None
    if columns:
        name = "own" if all(is_stratified_by(fit, column) for column in columns) else "all"
    refit = _within_groups(fit, columns) if columns and controls == "own" else None
    if refit is None or labels is None:
        return [GroupedFit(name, fit, groups, labels, rows, np.ones(len(rows), bool))]
    grid = np.full(fit.panel.outcome.shape, -1)
    grid[fit.cells] = groups
    present, its_groups = np.unique(grid[refit.cells], return_inverse=True)
    used = np.ones(len(present), bool)
    found = [GroupedFit("own", refit, its_groups, labels[present], present, used)]
    if len(present) < len(rows):
        found.append(GroupedFit("all", fit, groups, labels, rows, ~np.isin(rows, present)))
    return found


def merged(parts: Sequence[GroupedFit], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Take each group's rows from its comparison's table, and name that in ``controls``."""
    if parts[0].controls is None:
        return tables[0]
    pieces = []
    places = []
    kinds: list[str] = []
    for part, table in zip(parts, tables, strict=True):
        rows_a_group = len(table) // len(part.rows)
        used = np.repeat(part.used, rows_a_group)
        pieces.append(table[used].assign(controls=part.controls))
        places.append(np.repeat(part.rows[part.used], rows_a_group))
        if "cov_type" in table.attrs:
            kinds += np.array(table.attrs["cov_type"])[used].tolist()
    order = np.argsort(np.concatenate(places), kind="stable")
    result = pd.concat(pieces).iloc[order]
    result.attrs = dict(tables[0].attrs)
    if kinds:
        result.attrs["cov_type"] = tuple(kinds[k] for k in order)
    if "notes" in result.attrs:
        result.attrs["notes"] = tuple(dict.fromkeys(n for t in tables for n in t.attrs["notes"]))
    return result


By: TypeAlias = Hashable | Sequence[Hashable]

KEYWORDS = ("event_time", "period", "cohort", "unit")


def _is_period(fit: Fit, by: Hashable) -> bool:
    """Say whether a key names the period, by its keyword or by its column."""
    source = fit.panel.source
    return by in ("period", source.index[1]) or (
        by not in KEYWORDS and (source.find(by),) == source.keys[1]
    )


def _is_arm(fit: Fit, by: Hashable) -> bool:
    return isinstance(by, str) and by == "arm" and (fit.panel.arms or fit.whole) is not None


def _is_dose(fit: Fit, by: Hashable) -> bool:
    return isinstance(by, str) and by == "dose" and fit.panel.dose is not None


def _keys(by: By) -> list[Hashable]:
    """Check `by` as users give it, and return it as a list."""
    keys = list(by) if isinstance(by, list | tuple) else [by]
    if not keys or any(keys.count(key) > 1 for key in keys):
        raise PanelError(f"by must name at least one grouping, and each only once, not {by!r}.")
    return keys


def _is_column(fit: Fit, by: Hashable) -> bool:
    """Say whether a key is a column of the data, and not a part of the design."""
    source = fit.panel.source
    if by in (*KEYWORDS, *source.index) or _is_arm(fit, by) or _is_dose(fit, by):
        return False
    return (source.find(by),) not in source.keys


def check_groups(fit: Fit, by: By, what: str) -> None:
    """Refuse groups where the method has only one effect in each arm."""
    if not all(_is_arm(fit, key) for key in _keys(by)):
        fit.refuse_joint(what)


def _grouping(fit: Fit, by: Hashable) -> tuple[Positions, pd.Index]:
    """Return each target's group under one key, and the labels of the groups."""
    panel = fit.panel
    unit, period = fit.cells
    if _is_arm(fit, by):
        return by_arm(fit.study).groups, pd.Index(fit.effect_names, name="arm")
    if _is_dose(fit, by) and fit.variance.doses is not None:
        return dose_groups(fit.variance.doses)
    known = by in (*KEYWORDS, *panel.index) if isinstance(by, str | int) else False
    if not known and (not isinstance(by, str | int) or panel.source.find(by) is None):
        hint = suggestion(by, [*KEYWORDS, *names_in(panel.source.frame)])
        raise PanelError(
            f"by={by!r} is not one of {listed(KEYWORDS)} or a column that the data had when they "
            f"were fitted. {hint}"
        )
    if by == "event_time":
        values, groups = np.unique(panel.event_time[unit, period], return_inverse=True)
        return groups, pd.Index(values, name=by)
    if _is_period(fit, by):
        codes = period
        labels = panel.periods
    elif by == "cohort":
        codes = panel.adoption[unit]
        labels = panel.periods
    elif by in ("unit", panel.index[0]):
        codes = unit
        labels = panel.units
    else:
        grid, labels = panel.categories(by)
        codes = grid[unit, period]
        if (codes < 0).any():  # a group of its own, so that the groups still add up
            codes = np.where(codes < 0, len(labels), codes)
            labels = pd.Index([*labels, np.nan], dtype=object)
    used, groups = np.unique(codes, return_inverse=True)
    return groups, labels[used].rename(by)


def grouping(fit: Fit, by: By) -> tuple[Positions, pd.Index]:
    """Return each target's group, and the labels of the groups. Several keys are crossed."""
    parts = [_grouping(fit, key) for key in _keys(by)]
    if len(parts) == 1:
        return parts[0]
    groups, cells = combine([codes for codes, _ in parts])
    return groups, pd.MultiIndex.from_arrays([labels[codes[cells]] for codes, labels in parts])


def compared(fit: Fit, by: By, controls: str) -> list[GroupedFit]:
    """Return the groups with the fits that serve them. With no `by`, all the cells are one."""
    if by is None:
        return comparisons(fit, [], np.zeros(len(fit.effects), np.intp), None, controls)
    groups, labels = grouping(fit, by)
    columns = [key for key in _keys(by) if _is_column(fit, key)]
    return comparisons(fit, columns, groups, labels, controls)


def summed_over_time(fit: Fit, groups: Positions, by: By, total: bool) -> Averages:
    """Sum along a time axis within the other keys, or else sum each group's means over its periods.

    For a `total`, each mean is unweighted, and counts once for each of its cells.
    """
    weights = np.ones(len(groups)) if total else fit.study.shares
    size = int(groups.max()) + 1
    keys = _keys(by)
    times = [key for key in keys if key == "event_time" or _is_period(fit, key)]
    if len(times) > 1:
        raise PanelError(f"A cumulative effect runs along one time axis, not {listed(times)}.")
    if times:
        # Groups that agree in the other keys are numbered in the order of time.
        others = [_grouping(fit, key)[0] for key in keys if key not in times]
        series = np.zeros(size, np.intp)
        series[groups] = combine([np.zeros_like(groups), *others])[0]
        in_series = indicator(series, series.max() + 1)
        parts = groups
        sums = sparse.csr_array(sparse.tril(in_series.T @ in_series))
    else:
        n_periods = len(fit.panel.periods)
        pairs, parts = np.unique(groups * n_periods + fit.cells[1], return_inverse=True)
        sums = indicator(pairs // n_periods, size)
    if total:
        return Totals(parts, weights, sums @ sparse.diags_array(np.bincount(parts) * 1.0))
    return Averages(parts, weights, sums)


def interval_table(
    estimates: Floats,
    std_errors: StandardErrors,
    level: float,
    counts: Positions,
    weights: Floats,
    index: pd.Index,
) -> pd.DataFrame:
    """Return the columns that every table of effects has."""
    half = half_widths(std_errors.errors, std_errors.df, level)
    columns = {
        "estimate": estimates,
        "std_error": std_errors.errors,
        "lower": estimates - half,
        "upper": estimates + half,
        "pvalue": p_values(estimates, std_errors.errors, std_errors.df),
        "n_cells": counts,
        "weight": weights,
    }
    table = pd.DataFrame(columns, index)
    table.attrs["cov_type"] = tuple(std_errors.kinds.tolist())
    return table


def emit_once(notices: Iterable[PanelTropWarning]) -> None:
    """Issue the warnings, leaving out any that repeats another."""
    emit({str(notice): notice for notice in notices}.values())


def _std_errors(fit: Fit, averages: Averages, reference: int | None = None) -> StandardErrors:
    """Return the standard errors of some averages, and issue their warnings."""
    with fit.workers() as workers:
        std_errors, notices = fit.variance.standard_errors(averages, workers, reference=reference)
    emit(notices)
    return std_errors


def _std_errors_across_fits(
    fit: Fit, averages: Averages, other: Fit, its_averages: Averages, reference: int
) -> StandardErrors:
    """Return the standard errors of some averages, less one of another fit's."""
    ours = _std_errors(fit, averages)
    theirs = _std_errors(other, its_averages)
    pair = statistics(fit, averages, ours), statistics(other, its_averages, theirs)
    size = len(ours.errors)
    correlations = np.full(size, -1.0)  # the least favourable, unless the draws can be paired
    if not (pair[0].kinds and pair[1].kinds):
        correlations[:] = np.nan
    elif relation(*pair) == "shared":
        with fit.workers() as workers:
            # The order decides the draws, and a difference must not depend on its direction.
            if len(fit.effects) < len(other.effects):
                correlations = paired_correlations(pair, workers)[:size, size + reference]
            else:
                correlations = paired_correlations(pair[::-1], workers)[-size:, reference]
    else:
        bound = "A difference between them has the sum of their standard errors, the most possible."
        emit([InferenceWarning(f"The comparisons with own and all controls {UNSHARED} {bound}")])
    error = theirs.errors[reference]
    unshared = 2.0 * (1.0 - correlations.clip(max=1.0)) * ours.errors * error
    errors = np.sqrt((ours.errors - error) ** 2 + unshared)
    df = np.minimum(ours.df, theirs.df[reference])
    kinds = np.where(np.isnan(errors), "none", ours.kinds)
    return StandardErrors(errors, df, kinds, np.empty((0, size)))


def _estimates(
    parts: Sequence[GroupedFit], averages: Sequence[Averages], reference: int | None
) -> list[tuple[Floats, StandardErrors]]:
    """Return each comparison's statistics, less the one in the table's row `reference`."""
    values = [own.of(part.fit.effects) for part, own in zip(parts, averages, strict=True)]
    if reference is None:
        return [(values[k], _std_errors(part.fit, averages[k])) for k, part in enumerate(parts)]
    base = next(k for k, part in enumerate(parts) if reference in part.rows[part.used])
    place = int(parts[base].rows.searchsorted(reference))
    found = []
    for k, part in enumerate(parts):
        if k == base:
            std_errors = _std_errors(part.fit, averages[k], place)
        else:
            std_errors = _std_errors_across_fits(
                part.fit, averages[k], parts[base].fit, averages[base], place
            )
        found.append((values[k] - values[base][place], std_errors))
    return found


def effects(
    fit: Fit,
    by: By,
    cumulative: bool | str,
    level: float,
    relative_to: Hashable = None,
    controls: str = "own",
) -> pd.DataFrame:
    """Return the average or cumulative effect in each group. See `Result.effects`."""
    check_groups(fit, by, "effects(by=...)")
    check_level(level)
    total = isinstance(cumulative, str)
    if total:
        check_choice("cumulative", cumulative, ["total"])
        fit.refuse_weights("cumulative='total'")
        if fit.panel.scale.kind != "level":
            raise PanelError(
                f"Effects on {fit.panel.outcome_name!r} do not add up to a total, since it is or "
                "may be transformed. Use lift(), or fit with log=False if it is not."
            )
    groups, index = grouping(fit, by)
    reference = None if relative_to is None else position(index, relative_to)
    parts = compared(fit, by, controls)
    if cumulative:
        averages = [summed_over_time(part.fit, part.groups, by, total) for part in parts]
    else:
        averages = [Averages(part.groups, part.fit.study.shares) for part in parts]
    weights = np.bincount(groups, fit.study.shares).astype(float)
    tables = []
    for part, found in zip(parts, _estimates(parts, averages, reference), strict=True):
        sizes = np.bincount(part.groups)
        tables.append(interval_table(*found, level, sizes, weights[part.rows], index[part.rows]))
        if part.fit.variance.doses is not None:
            means = Averages(part.groups, part.fit.study.shares)
            tables[-1]["mean_dose"] = means.of(part.fit.variance.doses)
    table = merged(parts, tables)
    if cumulative:
        table.attrs["cumulative"] = "total" if total else "per unit"
        table.columns.name = f"cumulative, {table.attrs['cumulative']}"
    return table


def cell_effects(fit: Fit) -> pd.Series:
    """Return the effect in each treated cell, sorted by unit and period."""
    panel = fit.panel
    unit, period = fit.cells
    order = np.lexsort((period, unit))
    index = pd.MultiIndex.from_arrays([panel.units[unit[order]], panel.periods[period[order]]])
    return pd.Series(fit.effects[order], index, name="effect")

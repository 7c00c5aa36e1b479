"""Which controls each group of a table is compared with, and one table from both comparisons."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panel_trop.checks.subgroups import is_stratified_by, own_controls
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.exceptions import emit
from panel_trop.fit import Fit
from panel_trop.options import check_choice
from panel_trop.tidy.arms import each_effect


@dataclass(frozen=True)
class Comparison:
    """A fit, with the `groups` of its targets and their `labels`.

    `rows` gives each group's place in the table, and `used` flags those that the table takes from
    this fit. `controls` is "own" or "all", or None for groups that no column of the data defines.
    """

    controls: str | None
    fit: Fit
    groups: Rows
    labels: pd.Index | None
    rows: Rows
    used: Mask


def _within_groups(fit: Fit, columns: Sequence[Hashable]) -> Fit | None:
    """Return the fit, or the same arm of it, against each group's own controls."""
    found = own_controls(fit.whole or fit, columns)
    if found is None:
        return None
    emit(found.notices)
    return found.fit if fit.whole is None else each_effect(found.fit).get(fit.effect_names[0])


def comparisons(
    fit: Fit, columns: Sequence[Hashable], groups: Rows, labels: pd.Index | None, controls: str
) -> list[Comparison]:
    """Return the one or two fits that serve the `groups`, which `columns` help to define."""
    check_choice("controls", controls, ("own", "all"))
    rows = np.arange(groups.max() + 1)
    name = None
    if columns:
        name = "own" if all(is_stratified_by(fit, column) for column in columns) else "all"
    refit = _within_groups(fit, columns) if columns and controls == "own" else None
    if refit is None or labels is None:
        return [Comparison(name, fit, groups, labels, rows, np.ones(len(rows), bool))]
    grid = np.full(fit.panel.outcome.shape, -1)
    grid[fit.cells] = groups
    present, its_groups = np.unique(grid[refit.cells], return_inverse=True)
    used = np.ones(len(present), bool)
    found = [Comparison("own", refit, its_groups, labels[present], present, used)]
    if len(present) < len(rows):
        found.append(Comparison("all", fit, groups, labels, rows, ~np.isin(rows, present)))
    return found


def merged(parts: Sequence[Comparison], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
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

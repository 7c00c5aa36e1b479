"""Reads a table of outcomes with the units along one axis and the periods along the other."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar.adoption import first_treated, place_dates
from panel_trop.data.calendar.spans import are_years
from panel_trop.data.calendar.time_columns import grain_of_name
from panel_trop.data.panel_data import PanelData
from panel_trop.data.reading import read_columns
from panel_trop.data.source import read_source
from panel_trop.data.tables.frames import misreading, to_pandas
from panel_trop.data.tables.values import is_missing, parse_numbers
from panel_trop.exceptions import PanelError, label, listed, suggestion
from panel_trop.limits import check_cells
from panel_trop.options import check_choice, check_integer


def _holds_periods(name: Hashable, values: pd.Series) -> bool:
    """Say whether a column is no unit's outcome: it is named for time, or is text or a count."""
    parsed, known = parse_numbers(values), ~is_missing(values)
    steps = np.diff(parsed.numbers[known])
    counts = len(steps) > 1 and np.ptp(steps) == 0.0 and steps[0] != 0.0
    counts = counts and (abs(steps[0]) == 1.0 or are_years(parsed.numbers[known]))
    named = grain_of_name(str(name)) or str(name).strip().casefold() in ("t", "time", "period")
    return bool(named or counts or (known.any() and parsed.bad[known].all()))


def _with_row_labels(table: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    """Make a column the index, where the index only numbers the rows."""
    if table.index.names != [None] or table.index.dtype.kind not in "iu":
        return table
    if not table.columns.is_unique or (len(table) and table.index.min() > len(table)):
        return table
    if all(key in table.columns for key in keys):
        others = (name for name in table.columns if name not in keys)
        found = [name for name in others if _holds_periods(name, table[name])]
    else:
        named = [name for name in table.columns if not str(name).strip().isdigit()]
        found = [name for name in named if set(keys) <= set(table[name].tolist())][:1]
    if len(found) > 1:
        raise PanelError(
            f"Several columns could hold the periods: {listed(found)}. Make the right one the "
            "index with set_index, and drop any other that is not a unit."
        )
    return table.set_index(found[0]) if found else table


def _units_in_rows(table: pd.DataFrame, treated: Mapping[Hashable, Any], axis: str | None) -> bool:
    axes = {"index": table.index, "columns": table.columns}
    if axis is not None:
        check_choice("units", axis, list(axes))
    known = {name: set(labels.tolist()) for name, labels in axes.items()}
    fits = [name for name in axes if axis in (None, name) and treated.keys() <= known[name]]
    if not fits:
        side = axis or max(axes, key=lambda name: len(treated.keys() & known[name]))
        lost = next(key for key in treated if key not in known[side])
        hint = misreading(table, lost) or f" {suggestion(lost, [*table.index, *table.columns])}"
        raise PanelError(f"The treated unit {label(lost)} is not among the table's labels.{hint}")
    if len(fits) > 1:
        other = {"index": "columns", "columns": "index"}
        fits = [name for name in fits if set(treated.values()) <= known[other[name]]]
    if len(fits) != 1:
        raise PanelError(
            f"Both axes have the labels {listed(treated)}. Say which holds the units, with "
            "units='index' or units='columns'."
        )
    return fits == ["index"]


def from_wide(table: Any, treated: Any, axis: str | None, max_cells: int) -> PanelData:
    """See `Panel.from_wide`."""
    treated = treated.to_dict() if isinstance(treated, pd.Series) else treated
    if not isinstance(treated, Mapping) or not treated:
        raise PanelError('treated must map units to their first treated periods: {"Ohio": 2009}.')
    table = _with_row_labels(to_pandas(table), list(treated))
    table = table if _units_in_rows(table, treated, axis) else table.T
    units, periods = table.index.to_flat_index(), table.columns.to_flat_index()
    names = [labels.name for labels in (units, periods)]
    usable = all(isinstance(name, str) for name in names) and len({*names, "y", "treated"}) == 4
    unit, time = names if usable else ("unit", "time")
    check_cells(table.shape, (unit, time), table.size, check_integer("max_cells", max_cells, 1))
    for name, labels in ((unit, units), (time, periods)):
        if (repeated := labels.duplicated() & labels.notna()).any():
            raise PanelError(f"The table repeats labels in {name!r}: {listed(labels[repeated])}.")
    i, t = np.indices(table.shape).reshape(2, -1)
    frame = pd.DataFrame({unit: units[i], time: periods[t], "y": table.to_numpy().ravel()})
    frame = frame[~(is_missing(frame["y"]) & (frame[unit].isna() | frame[time].isna()))]
    source = read_source(frame, ((unit,), (time,)), max_cells)
    dates = pd.Series([treated.get(item) for item in source.units.tolist()], dtype=object)
    placed = place_dates(source.periods, dates)
    first, notices = first_treated("treated", placed, np.arange(len(dates)), source.units)
    if (late := ~placed.never[placed.codes] & (first == source.shape[1])).any():
        raise PanelError(
            f"{listed(source.units[late])} is treated from {listed(dates[late])}, after the last "
            f"period, {label(source.periods.labels[-1])}. Are the periods the table's labels?"
        )
    i, t = np.divmod(source.cells, source.shape[1])
    frame = frame.iloc[source.rows].assign(treated=t >= first[i])
    panel = read_columns(frame, [], max_cells, (unit, time), placed.notes("treated"))
    return replace(panel, notices=(*notices, *panel.notices))

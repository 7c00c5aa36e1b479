"""Reads a table of outcomes with the units along one axis and the periods along the other."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Mask
from panel_trop.data.calendar.adoption import first_treated, place_dates
from panel_trop.data.calendar.spans import are_years
from panel_trop.data.calendar.spellings import readings_of
from panel_trop.data.calendar.time_columns import grain_of_name
from panel_trop.data.panel_data import PanelData
from panel_trop.data.reading import read_columns
from panel_trop.data.source import read_source
from panel_trop.data.tables.frames import misreading, to_pandas
from panel_trop.data.tables.values import is_missing, parse_numbers
from panel_trop.exceptions import PanelError, label, listed, suggestion
from panel_trop.runtime.arguments import check_choice, check_integer
from panel_trop.runtime.limits import check_cells

_FLAG = r"(?<=[\d:]) +(@C|[bcdefinprsuz]{1,3})\s*$"  # Eurostat's, as in "12.3 p"
_NUMERIC = re.compile(r"\W*(?:[a-z]{1,2}\$|usd|eur|gbp|chf)? ?(\d|inf$)", re.IGNORECASE)


def _under_its_header(table: pd.DataFrame) -> pd.DataFrame:
    """Pass over a title: if most columns have no name, the first half-full row names them."""
    filled = table.dropna(axis=1, how="all")
    if 2 * sum(str(name).startswith("Unnamed: ") for name in filled) <= filled.shape[1]:
        return table
    header = (2 * filled.count(axis=1) >= filled.shape[1]).argmax()
    return filled.iloc[header + 1 :].set_axis(filled.iloc[header].tolist(), axis=1)


def _holds_periods(name: Hashable, values: pd.Series) -> bool:
    """Say whether a column is named for time, counts up, or has dates."""
    values = values[~is_missing(values)]
    numbers = parse_numbers(values).numbers
    if grain_of_name(str(name)) or str(name).strip().casefold() in ("t", "time", "period"):
        return True
    if len(values) and np.isnan(numbers).all():  # DataBank repeats its Time as a Time Code
        return name != "Time Code" and bool(readings_of(values.tolist()))
    steps = set(np.diff(numbers))
    even = len(values) > 2 and len(steps) == 1 and steps != {0.0}
    return even and (steps <= {1.0, -1.0} or are_years(numbers))


def _with_periods(table: pd.DataFrame, keys: set[Hashable]) -> pd.DataFrame:
    found = [name for name in table if name not in keys and _holds_periods(name, table[name])]
    if len(found) > 1:
        raise PanelError(
            f"Several columns could hold the periods: {listed(found)}. Make the right one the "
            "index with set_index, and drop any other that is not a unit."
        )
    return table.set_index(found[0]) if found else table


def _with_row_labels(table: pd.DataFrame, keys: set[Hashable]) -> pd.DataFrame:
    """Index by the column that holds the treated units; or by the periods, if units are columns."""
    numbered = table.index.names == [None] and table.index.dtype.kind in "iu"
    counted = numbered and table.index.min() <= len(table)
    if keys <= set(table.columns):
        return _with_periods(table, keys) if counted and table.columns.is_unique else table
    if keys & set(table.index) and not counted:
        return table
    flat = table if numbered else table.reset_index(allow_duplicates=True)
    for k, name in enumerate(flat.columns):
        fields = [flat.iloc[:, k]]
        if "\\" in str(name):  # Eurostat joins the labels, under freq,unit,geo\TIME_PERIOD
            split = fields[0].astype(str).str.split(",", expand=True)
            fields += [split[field].rename(None) for field in split]
        for labels in fields:
            if labels.isin(keys).any() and not readings_of([name]):
                return flat.iloc[:, np.arange(flat.shape[1]) != k].set_axis(labels)
    return table


def _without_text(table: pd.DataFrame, keys: set[Hashable]) -> tuple[pd.DataFrame, list[str]]:
    """Drop flags, and the rows and columns that have no number. Also return what to say of it."""
    numeric: Mask = table.notna().to_numpy(copy=True)
    text = np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes])
    numeric[:, text] = table.iloc[:, text].map(lambda item: bool(_NUMERIC.match(str(item))))
    rows = numeric.any(axis=1) | table.index.isin(keys)
    columns = numeric.any(axis=0) | table.columns.isin(keys)
    notes = [
        f"These {kind} of the table have no number, and are passed over: {listed(labels)}."
        for kind, labels in (("columns", table.columns[~columns]), ("rows", table.index[~rows]))
        if len(labels)
    ]
    kept = table.iloc[rows, columns]
    plain = kept.astype(object).replace(_FLAG, "", regex=True) if len(text) else kept
    if len(text) and not plain.equals(kept.astype(object)):
        notes.append("Flags after a number, such as p for provisional, are passed over.")
    return plain, notes


def _units_in_rows(table: pd.DataFrame, treated: Mapping[Hashable, Any], axis: str | None) -> bool:
    axes = {"index": table.index, "columns": table.columns}
    if axis is not None:
        check_choice("units", axis, list(axes))
    known = {name: set(labels.tolist()) for name, labels in axes.items()}
    fits = [name for name in axes if axis in (None, name) and treated.keys() <= known[name]]
    if not fits:
        side = axis or max(axes, key=lambda name: len(treated.keys() & known[name]))
        lost = next(key for key in treated if key not in known[side])
        texts = [item for item in table.iloc[:, :4].to_numpy().flat if isinstance(item, str)]
        hint = misreading(table, lost) or f" {suggestion(lost, [*texts, *table.index, *table])}"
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
    table = _with_row_labels(_under_its_header(to_pandas(table)), set(treated))
    in_rows = _units_in_rows(table, treated, axis)
    table, notes = _without_text(table, set(treated))
    table = table if in_rows else table.T
    units = table.index.to_flat_index()
    periods = table.columns.to_flat_index()
    names = [labels.name for labels in (units, periods)]
    usable = all(isinstance(name, str) for name in names) and len({*names, "y", "treated"}) == 4
    unit, time = names if usable else ("unit", "time")
    check_cells(table.shape, (unit, time), table.size, check_integer("max_cells", max_cells, 1))
    for name, labels in ((unit, units), (time, periods)):
        repeated = labels.duplicated() & labels.notna()
        if repeated.any():
            raise PanelError(
                f"The table repeats labels in {name!r}: {listed(labels[repeated].unique())}. If it "
                "holds several series, keep the rows of one."
            )
    i, t = np.indices(table.shape).reshape(2, -1)
    frame = pd.DataFrame({unit: units[i], time: periods[t], "y": table.to_numpy().ravel()})
    source = read_source(frame, ((unit,), (time,)), max_cells)
    dates = pd.Series([treated.get(item) for item in source.units.tolist()], dtype=object)
    placed = place_dates(source.periods, dates, "treated")
    first, notices = first_treated(placed, np.arange(len(dates)), source.units)
    late = ~placed.never[placed.codes] & (first == source.shape[1])
    if late.any():
        raise PanelError(
            f"{listed(source.units[late])} is treated from {listed(dates[late])}, after the last "
            f"period, {label(source.periods.labels[-1])}. Are the periods the table's labels?"
        )
    i, t = np.divmod(source.cells, source.shape[1])
    frame = frame.iloc[source.rows].assign(treated=t >= first[i])
    panel = read_columns(frame, [], max_cells, (unit, time), [*notes, *placed.notes()])
    slots = placed.slots(np.arange(len(dates)))
    return replace(panel, notices=(*notices, *panel.notices), date_slots=slots)

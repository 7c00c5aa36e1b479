"""The user's table, read by position, with each row's place in the unit × period grid."""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.calendar.time_columns import read_time
from panel_trop.data.tables.codes import alike, factorise, parts_of, read_units
from panel_trop.data.tables.frames import (
    Index,
    column_of,
    match_name,
    names_in,
    to_pandas,
    with_index,
)
from panel_trop.data.tables.values import distinct, is_missing
from panel_trop.exceptions import PanelError, counted, listed
from panel_trop.runtime.limits import check_cells
from panel_trop.runtime.memory import Remembers


@dataclass(frozen=True)
class Source(Remembers):
    """A private copy of the table. `rows` are the positions of the rows that are not empty.

    A cell may have several rows, with `weights`. After the table's own rows come those that
    were `added` for absent cells. A sample that lies on the grid of a larger table has that as
    its `whole`. `strata` are columns that stood with the time in the formula, and group units.
    `notes` say how labels were read. All the panels that are read from these labels share a memory.
    """

    frame: pd.DataFrame
    rows: Positions
    keys: Index
    units: pd.Index
    periods: Calendar
    cells: Positions  # of each row, as unit × T + period
    repeated: bool = False
    weights: Floats | None = None
    whole: Source | None = None
    strata: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()
    _memory: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def index(self) -> tuple[str, str]:
        """The names of the unit and the time."""
        return str(self.units.name), str(self.periods.labels.name)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods.labels)

    @property
    def added(self) -> Mask:
        return np.arange(len(self.cells)) >= len(self.rows)

    @cached_property
    def present(self) -> Mask:
        """Flags the cells that have a row. It is read-only."""
        grid = np.zeros(self.shape, bool)
        grid.ravel()[self.cells] = True
        grid.flags.writeable = False
        return grid

    def find(self, name: Hashable) -> Hashable | None:
        """Return the column or index level that a name refers to."""
        return match_name(name, names_in(self.frame))

    def column(self, name: Hashable) -> pd.Series:
        """Return a column or an index level. Its own index means nothing."""
        return self.align(column_of(self.frame, name))

    def align(self, values: pd.Series) -> pd.Series:
        """Return a value for each row, given one for each row of the frame.

        An added row gets the value that its unit, or its period, has throughout.
        """
        if len(self.cells) == len(self.rows):
            return values if len(self.rows) == len(values) else values.iloc[self.rows]
        origins = self._origins(values)
        if values.dtype.kind in "biu" and (origins < 0).any():
            values = values.convert_dtypes()
        return values.reset_index(drop=True).reindex(np.r_[self.rows, origins])

    def _origins(self, values: pd.Series) -> Positions:
        """Return a row of the frame that has each added row's value, or −1."""
        codes = distinct(values)[0]
        added = np.divmod(self.cells[self.added], self.shape[1])
        for table in filter(None, (self.whole, self)):
            given = np.divmod(table.cells[: len(table.rows)], self.shape[1])
            for lines, wanted in zip(given, added, strict=True):  # the units, then the periods
                origin = np.full(max(self.shape), -1)
                origin[lines] = table.rows
                if (codes[table.rows] == codes[origin[lines]]).all():
                    return origin[wanted]
        return np.full(len(added[0]), -1)

    def unknown(self, name: Hashable) -> Mask:
        """Flag the added rows of units with no rows, if the whole table has no value for them."""
        flagged = np.zeros(len(self.cells), bool)
        if self.whole is not None and self.find(name) is not None:
            unit = self.cells // self.shape[1]
            has_no_rows = ~np.isin(unit[self.added], unit[~self.added])
            flagged[self.added] = has_no_rows & (self._origins(column_of(self.frame, name)) < 0)
        return flagged

    def spread(self, values: NDArray[Any], fill: Any = np.nan) -> NDArray[Any]:
        """Arrange one value for each row as an N × T array. Rows of a cell must agree."""
        grid = np.full(math.prod(self.shape), fill, values.dtype)
        grid[self.cells] = values
        return grid.reshape(self.shape)

    def total(self, values: Floats) -> Floats:
        """Return each cell's weighted sum over the rows that have a value."""
        values = np.where(np.isnan(values), 0.0, values)
        weighted = values if self.weights is None else values * self.weights
        sums = np.bincount(self.cells, weighted, math.prod(self.shape))
        return np.asarray(sums, float).reshape(self.shape)

    def average(self, values: Floats) -> Floats:
        """Return each cell's weighted mean over the rows that have a value; NaN if none has."""
        if not self.repeated:
            return self.spread(values)
        mass = self.total(~np.isnan(values) * 1.0)
        return self.total(values) / np.where(mass > 0.0, mass, np.nan)

    def shared(self, name: Hashable, values: Floats, advice: str = "") -> Floats:
        """Return the value that each cell's rows share, or refuse. NaN agrees with anything."""
        if not self.repeated:
            return self.spread(values)
        known = ~np.isnan(values)
        grid = np.full(math.prod(self.shape), np.nan)
        grid[self.cells[known]] = values[known]
        differs = known & (values != grid[self.cells])
        if differs.any():
            raise PanelError(
                f"{name!r} must have one value in each ({', '.join(self.index)}) cell, but its "
                f"rows differ at {self.where(differs)}.{advice}"
            )
        return grid.reshape(self.shape)

    def flags(self, flagged: Mask) -> Mask:
        """Flag the cells that have a flagged row."""
        grid = np.zeros(math.prod(self.shape), bool)
        grid[self.cells[flagged]] = True
        return grid.reshape(self.shape)

    def where(self, flagged: Mask) -> str:
        """Name up to five flagged rows by unit and period."""
        return name_cells(self.units, self.periods.labels, self.flags(flagged))


def name_cells(units: pd.Index, periods: pd.Index, flagged: Mask) -> str:
    """Name up to five cells of an N × T mask, and count the rest."""
    i, t = np.nonzero(flagged)
    shown = listed(zip(units[i[:5]], periods[t[:5]], strict=True))
    return shown + (f" and {len(i) - 5:,} more" if len(i) > 5 else "")


def _labelled_rows(frame: pd.DataFrame, parts: Sequence[tuple[Positions, pd.Index]]) -> Positions:
    """Return the rows to use. A row may lack a label only if it is wholly empty."""
    lacking = np.any([codes < 0 for codes, _ in parts], axis=0)
    if not lacking.any():
        return np.arange(len(frame))
    unlabelled = np.flatnonzero(lacking)
    filled = np.any([codes[unlabelled] >= 0 for codes, _ in parts], axis=0)
    for k in range(frame.shape[1]):
        if not str(frame.columns[k]).startswith("Unnamed: "):  # a saved row number
            filled |= ~is_missing(frame.iloc[unlabelled, k])
    for k, (codes, labels) in enumerate(parts):
        bad = unlabelled[filled & (codes[unlabelled] < 0)]
        other = parts[0 if k else -1][1].name
        if len(bad):
            raise PanelError(
                f"{labels.name!r} is missing in {counted(len(bad), 'row')}, at positions "
                f"{listed(bad)}, where {other!r} is "
                f"{listed(column_of(frame, other).iloc[bad].unique())}. "
                "Fill in the label or remove the row."
            )
    return np.flatnonzero(~lacking)


def _names(parts: Sequence[tuple[Positions, pd.Index]]) -> tuple[Hashable, ...]:
    return tuple(labels.name for _, labels in parts)


def _groups_units(codes: Positions, unit: Positions) -> bool:
    """Say whether a column has several values, but only one in most units."""
    one_value = np.empty(unit.max() + 1, np.intp)
    one_value[unit] = codes
    varying = np.unique(unit[codes != one_value[unit]])
    return bool(codes.max() > 0 and 2 * len(varying) < len(one_value))


def _respelt(source: Source, preferred: Container[str]) -> tuple[pd.DataFrame, list[str]]:
    """Give one spelling to units whose labels are alike, and which never share a period.

    It is the `preferred` one, or else the commonest that has no stray spaces.
    """
    labels = source.units.tolist()
    groups = source.remember("alike units", lambda: alike(labels))
    groups = [group for group in groups if source.present[group].sum(axis=0).max() == 1]
    if not groups:
        return source.frame, []

    def merit(unit: int) -> tuple[bool, bool, int]:
        texts = [str(part) for part in parts_of(labels[unit])]
        is_preferred = any(text in preferred for text in texts)
        is_tidy = all(text == text.strip() for text in texts)
        return is_preferred, is_tidy, source.present[unit].sum()

    unit_of_row = source.cells // source.shape[1]
    row_of_unit = np.empty(len(labels), np.intp)
    row_of_unit[unit_of_row] = source.rows
    for group in groups:
        group.sort(key=merit, reverse=True)
        row_of_unit[group] = row_of_unit[group[0]]
    origins = np.arange(len(source.frame))
    origins[source.rows] = row_of_unit[unit_of_row]
    frame = source.frame.copy(deep=False)
    for name in source.keys[0]:
        frame[name] = column_of(source.frame, name).take(origins).set_axis(frame.index)
    named = listed(tuple(labels[k] for k in group) for group in groups)
    note = (
        f"In {source.index[0]!r}, labels that are alike and never share a period are one unit, "
        f"under the first spelling: {named}."
    )
    return frame, [note]


def read_source(
    data: Any,
    index: Index | None,
    max_cells: int,
    repeated: bool = False,
    preferred: Container[str] = (),
) -> Source:
    """Place each row of the data in the grid. Unless `repeated`, a cell has at most one.

    `data` may be the source of an earlier panel that was read with the same arguments. A unit
    that is spelt in several ways takes the spelling that is `preferred`.
    """
    if isinstance(data, Source):
        return replace(data, cells=data.cells[: len(data.rows)], weights=None)
    frame = to_pandas(data, index, max_cells)
    if index is None:
        frame, index = with_index(frame)
    parts = [factorise(column_of(frame, n)) for n in (*index[0], *index[1])]
    split = len(index[0])
    rows = _labelled_rows(frame, parts)
    if not len(rows):
        raise PanelError("The data have no rows.")
    parts = [(codes[rows], labels) for codes, labels in parts]
    unit, units = read_units(parts[:split])
    strata = [part for part in parts[split:] if _groups_units(part[0], unit)]  # as in region:year
    strata = strata if len(strata) < len(parts[split:]) else []
    time = [part for part in parts[split:] if not any(part is other for other in strata)]
    longest = max((labels for _, labels in time), key=len)
    check_cells((len(units), len(longest)), (units.name, longest.name), len(rows), max_cells)
    position, periods = read_time(time, unit)
    cells = unit * len(periods.labels) + position
    keys = _names(parts[:split]), _names(time)
    source = Source(frame, rows, keys, units, periods, cells, repeated, strata=_names(strata))
    check_cells(source.shape, source.index, len(rows), max_cells)
    if not repeated and np.count_nonzero(source.present) < len(cells):
        flagged = np.bincount(cells, minlength=math.prod(source.shape)).reshape(source.shape) > 1
        raise PanelError(
            f"Each ({', '.join(source.index)}) pair must have one row, but some are repeated: "
            f"{name_cells(units, periods.labels, flagged)}. Remove the duplicates. If a row is a "
            'person or a sale, pass aggregate="mean" or aggregate="sum".'
        )
    frame, notes = _respelt(source, preferred)
    if notes:
        return replace(read_source(frame, index, max_cells, repeated), notes=tuple(notes))
    return source

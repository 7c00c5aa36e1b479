"""The user's table, read by position, with each row's place in the unit × period grid."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panel_trop.data.periods import Periods, read_periods
from panel_trop.data.values import is_missing
from panel_trop.exceptions import (
    FormulaError,
    PanelError,
    counted,
    listed,
    suggestion,
)

MAX_CELLS = 50_000_000
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Source:
    """A private copy of the table. `rows` are the positions of the rows that are not empty."""

    frame: pd.DataFrame
    rows: NDArray[np.intp]
    index: tuple[str, str]
    units: pd.Index
    periods: Periods
    cells: NDArray[np.intp]  # of each row, as unit × T + period

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.periods.labels)

    def has(self, name: Hashable) -> bool:
        """Say whether a column or an index level has this name."""
        return name in self.frame.columns or name in self.frame.index.names

    def column(self, name: Hashable) -> pd.Series:
        """Return a column or an index level. Its own index means nothing."""
        values = _column(self.frame, name)
        return values if len(self.rows) == len(values) else values.iloc[self.rows]

    def spread(self, values: NDArray[Any], fill: Any = np.nan) -> NDArray[Any]:
        """Arrange one value for each row as an N × T array."""
        grid = np.full(self.shape[0] * self.shape[1], fill, values.dtype)
        grid[self.cells] = values
        return grid.reshape(self.shape)

    def where(self, flagged: NDArray[np.bool_]) -> str:
        """Name up to five flagged rows by unit and period."""
        return name_cells(self.units, self.periods.labels, self.spread(flagged, False))


def name_cells(units: pd.Index, periods: pd.Index, flagged: NDArray[np.bool_]) -> str:
    """Name up to five cells of an N × T mask, and count the rest."""
    i, t = np.nonzero(flagged)
    shown = listed(zip(units[i[:5]], periods[t[:5]], strict=True))
    return shown + (f" and {len(i) - 5:,} more" if len(i) > 5 else "")


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """Return the names of the columns and index levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise PanelError(f"{values.shape[1]} columns are named {name!r}. Keep one of them.")
        return values
    if name is not None and list(frame.index.names).count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), name=name)
    raise FormulaError(f"The data have no column {name!r}. {suggestion(name, names_in(frame))}")


def _from_dataset(data: xr.Dataset, index: tuple[str, str] | None) -> pd.DataFrame:
    """Flatten the variables over the unit and the time. A cell with no value is an absent row."""
    if index is None:
        raise FormulaError(
            "With a Dataset, name the unit and the time after a bar, because the order of its "
            f"dimensions ({listed(data.dims)}) says nothing."
        )
    known = [*data.variables, *data.dims]
    for name in index:
        if name not in known:
            raise FormulaError(f"The Dataset has no {name!r}. {suggestion(name, known)}")
    dims = list(dict.fromkeys([*data[index[0]].dims, *data[index[1]].dims]))
    data = data.drop_dims([dim for dim in data.dims if dim not in dims])
    frame = data.to_dataframe(dim_order=dims)
    full = [name for name in data.data_vars if data[name].ndim == len(dims)]
    return frame[frame[full].notna().any(axis=1).to_numpy()] if full else frame


def _as_frame(data: Any, index: tuple[str, str] | None) -> tuple[pd.DataFrame, tuple[str, str]]:
    if isinstance(data, xr.Dataset):
        data = _from_dataset(data, index)
    elif not isinstance(data, pd.DataFrame | xr.DataArray) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise PanelError(
            f"The data must be a pandas DataFrame or an xarray Dataset, not {type(data).__name__}. "
            "For N × T arrays use Panel.from_arrays."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise PanelError("The columns have several levels. Give each column one plain name.")
    frame = data.copy(deep=not _COPY_ON_WRITE)
    if index is not None:
        return frame, index
    if frame.index.nlevels != 2:
        raise FormulaError(
            'Name the unit and the time after a bar, as in "y ~ treated | state + year". '
            "The bar can be left out only when the index has two levels, (unit, time)."
        )
    dated = [
        isinstance(frame.index.get_level_values(k), pd.DatetimeIndex | pd.PeriodIndex)
        for k in (0, 1)
    ]
    if dated == [True, False]:
        raise FormulaError("The index looks like (time, unit). Name the two after a bar.")
    unit, time = (
        str(name) if name is not None else default + "_" * (default in frame.columns)
        for name, default in zip(frame.index.names, ("unit", "time"), strict=True)
    )
    return frame.rename_axis([unit, time]), (unit, time)


def factorise(values: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Return codes and sorted labels. A missing or blank label has the code −1."""
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
    try:
        codes, labels = pd.factorize(values.to_numpy() if plain else values.array)
    except TypeError as error:
        raise PanelError(f"{values.name!r} holds lists or other objects, not labels.") from error
    ordered = isinstance(labels, pd.Categorical) and labels.ordered
    if isinstance(labels, pd.Categorical) and not ordered:
        labels = labels.categories.array.take(labels.codes)
    items = np.asarray(labels, object).tolist()
    order = [k for k, item in enumerate(items) if not isinstance(item, str) or item.strip()]
    try:
        order.sort(key=(labels.codes if ordered else items).__getitem__)
    except TypeError:
        order.sort(key=lambda k: repr(items[k]))
    if order != list(range(len(items))):
        rank = np.full(len(items) + 1, -1)
        rank[order] = np.arange(len(order))
        codes, labels = rank[codes], labels.take(np.array(order, np.intp))
    return codes, pd.Index(labels, name=values.name, tupleize_cols=False)


def check_size(shape: tuple[int, int], names: tuple[str, str], n_rows: int, limit: int) -> None:
    """Refuse a grid past the limit, before it is allocated."""
    if shape[0] * shape[1] <= limit:
        return
    cause = ""
    if 10 * n_rows < shape[0] * shape[1]:
        cause = (
            f" Only {n_rows:,} of them have a row: probably {names[1]!r} is a timestamp that "
            f"needs rounding to a period, or {names[0]!r} numbers the rows."
        )
    raise PanelError(
        f"{shape[0]:,} units in {names[0]!r} × {shape[1]:,} periods in {names[1]!r} make "
        f"{shape[0] * shape[1]:,} cells, past the limit of {limit:,}.{cause} "
        "If the panel really is that large, raise max_cells."
    )


def _labelled_rows(
    frame: pd.DataFrame, index: tuple[str, str], unit: NDArray[np.intp], time: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Return the rows to use. A row may lack a label only if it is wholly empty."""
    unlabelled = np.flatnonzero((unit < 0) | (time < 0))
    if not len(unlabelled):
        return np.arange(len(frame))
    filled = (unit[unlabelled] >= 0) | (time[unlabelled] >= 0)
    for k in range(frame.shape[1]):
        if not str(frame.columns[k]).startswith("Unnamed: "):  # a saved row number
            filled |= ~is_missing(frame.iloc[unlabelled, k])
    for name, codes, other in ((index[0], unit, index[1]), (index[1], time, index[0])):
        bad = unlabelled[filled & (codes[unlabelled] < 0)]
        if len(bad):
            raise PanelError(
                f"{name!r} is missing in {counted(len(bad), 'row')}, at positions {listed(bad)}, "
                f"where {other!r} is {listed(_column(frame, other).iloc[bad].unique())}. "
                "Fill in the label or remove the row."
            )
    return np.flatnonzero((unit >= 0) & (time >= 0))


def read_source(data: Any, index: tuple[str, str] | None, max_cells: int) -> Source:
    """Place each row of the data in the grid."""
    frame, index = _as_frame(data, index)
    unit, units = factorise(_column(frame, index[0]))
    time, labels = factorise(_column(frame, index[1]))
    rows = _labelled_rows(frame, index, unit, time)
    if not len(rows):
        raise PanelError("The data have no rows.")
    check_size((len(units), len(labels)), index, len(rows), max_cells)
    position, periods = read_periods(labels)
    cells = unit[rows] * len(periods.labels) + position[time[rows]]
    source = Source(frame, rows, index, units, periods, cells)
    flagged = np.bincount(cells, minlength=math.prod(source.shape)).reshape(source.shape) > 1
    if flagged.any():
        raise PanelError(
            f"Each ({index[0]}, {index[1]}) pair must have one row, but some are repeated: "
            f"{name_cells(units, periods.labels, flagged)}. Remove or aggregate the duplicates."
        )
    return source

"""Any library's table, or N × T arrays, as a private pandas frame; and its columns by name.

Their conversions of a whole table need pyarrow, round long integers, forget the order of an enum,
or fail on a column that the formula never reads. So each column is converted by itself.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Hashable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panel_trop.exceptions import FormulaError, PanelError, listed, suggestion
from panel_trop.runtime.limits import COLUMNS, MAX_CELLS, check_cells

# DuckDB's types that ``df()`` would round, and what reads each from its text.
_AS_TEXT = {"hugeint": int, "uhugeint": int, "decimal": Decimal, "uuid": str}
# Python has no infinite or very distant times. Its first and last day stand for them.
_CLIPPED = "CASE WHEN {0} IS NOT NULL THEN least(greatest({0}, '0001-01-01'), '9999-12-31') END"


def _nullable(integers: Any) -> pd.Series:
    """Return polars' or Arrow's integers with their nulls. As floats, long labels are rounded."""
    missing = integers.is_null().to_numpy()
    return pd.Series(pd.arrays.IntegerArray(integers.fill_null(0).to_numpy(), missing))


def _polars_column(column: Any) -> pd.Series:
    pl = sys.modules["polars"]
    kind = column.dtype
    if kind.is_nested() or str(kind) in ("Int128", "UInt128"):  # NumPy has no such column
        return pd.Series(column.to_list(), dtype=object)
    if kind.is_integer() and column.null_count():
        return _nullable(column)
    if kind == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, kind.categories.to_list(), ordered=True))
    values = pd.Series(column.to_numpy(), dtype="category" if kind == pl.Categorical else None)
    if kind == pl.Datetime and kind.time_zone:
        return values.dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    return values


def _from_arrow(table: Any) -> pd.DataFrame:
    """Take the index from what pandas noted in a table, but not the types, which may be stale."""
    pa = sys.modules["pyarrow"]
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        with suppress(pa.ArrowException, ValueError, TypeError):  # pandas has no such values
            has_nulls = pa.types.is_integer(column.type) and column.null_count
            columns.append((_nullable(column) if has_nulls else column.to_pandas()).rename(name))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    noted = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [name for name in noted if name in table.column_names]
    return frame.set_index(levels or table.select([]).to_pandas().index)


def _from_duckdb(relation: Any) -> pd.DataFrame:
    """Run the query once. Columns go by position, since their names may repeat."""
    kinds = [kind.id for kind in relation.types]
    code = dict.fromkeys(_AS_TEXT, "{0}::VARCHAR")
    code |= dict.fromkeys(["date", "timestamp", "timestamp with time zone"], _CLIPPED)
    picks = [code.get(kind, "{0}").format(f"#{k}") for k, kind in enumerate(kinds, 1)]
    frame = relation.project(", ".join(picks)).df(date_as_object=True)
    for name, kind in zip(frame.columns, kinds, strict=True):
        if kind in _AS_TEXT:
            read = [_AS_TEXT[kind](text) if pd.notna(text) else None for text in frame[name]]
            frame[name] = pd.Series(read, dtype=object if None in read else None)
    return frame.set_axis(relation.columns, axis=1)


def from_other_library(data: Any) -> Any:
    """Convert polars, Arrow, DuckDB, Dask and what narwhals reads; return anything else as is."""
    import narwhals as nw

    data = nw.to_native(data, pass_through=True)
    pa = sys.modules.get("pyarrow")  # whoever has such a table has imported its library
    if pa and isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
        return _from_arrow(pa.table(data))
    if nw.dependencies.is_polars_dataframe(data):
        return pd.DataFrame({column.name: _polars_column(column) for column in data})
    if nw.dependencies.is_duckdb_relation(data):
        return _from_duckdb(data)
    if hasattr(data, "__dask_graph__"):  # which narwhals leaves to a plug-in
        return data.compute()
    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        return from_other_library(table.collect())
    return table.to_pandas() if hasattr(table, "to_pandas") else data


Index: TypeAlias = tuple[tuple[Hashable, ...], tuple[Hashable, ...]]  # the unit's, the time's

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """Return the names of the columns and index levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def _folded(name: object) -> str:
    return str(name).replace("\ufeff", "").strip().casefold()


def match_name(name: Hashable, known: list[Hashable]) -> Hashable | None:
    """Return `name`, or else the one name that differs from it only by case or outer spaces."""
    if name in known:
        return name
    near = {item for item in known if _folded(item) == _folded(name)}
    return near.pop() if len(near) == 1 else None


def misreading(frame: pd.DataFrame, wanted: object = None) -> str:
    """Say so if the frame looks like a file that was read with the wrong settings."""
    headers = [str(name) for name in frame.columns]
    for mark in (";", "\t", "|", ",", " "):
        parts = [_folded(part).strip("\"'") for name in headers for part in name.split(mark)]
        holds = _folded(wanted) in parts and mark != " " and len(parts) > 2 * len(headers)
        if holds or (len(headers) == 1 and len(parts) > 2 and mark != " "):
            return (
                f" The header {headers[0][:60]!r} holds several names, so the file was probably "
                f"read with the wrong separator: use pd.read_csv(..., sep={mark!r})."
            )
    top = frame.head(20)
    for k, (label, row) in enumerate(zip(top.index, top.to_numpy(object), strict=True)):
        texts = [*(label if isinstance(label, tuple) else (label,)), *row]
        words = [w for t in texts if isinstance(t, str) for w in re.split(r"[;\t]", t)]
        if wanted is not None and _folded(wanted) in map(_folded, words):
            return (
                f" Row {k} holds that name, so the file probably has a title above its header: "
                f"use pd.read_csv(..., skiprows={k + 1}), counting blank lines too."
            )
    if 2 * sum(name.startswith("Unnamed: ") for name in headers) > len(headers):
        return " Most columns have no name. If the file has a title, read it with skiprows=."
    return ""


def no_column(frame: pd.DataFrame, name: Hashable) -> FormulaError:
    """Return the error for a name that the frame lacks."""
    hint = misreading(frame, name) or f" {suggestion(name, names_in(frame))}"
    return FormulaError(f"The data have no column {name!r}.{hint}")


def column_of(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column or an index level."""
    found = name if name in frame.columns else match_name(name, names_in(frame))
    if found is None or (found not in frame.columns and frame.index.names.count(found) != 1):
        raise no_column(frame, name)
    if found not in frame.columns:
        return pd.Series(frame.index.get_level_values(found))
    values = frame[found]
    if isinstance(values, pd.DataFrame):
        raise PanelError(f"{values.shape[1]} columns are named {name!r}. Keep one of them.")
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "O":
        # pandas cannot sort or count Arrow's UUIDs and the like, and ignores a dictionary's order.
        return values.array.__arrow_array__().to_pandas().set_axis(values.index).rename(found)
    return values


def _from_dataset(data: xr.Dataset, index: Index | None, max_cells: int) -> pd.DataFrame:
    """Flatten the variables over the unit and the time. A cell with no value is an absent row."""
    if index is None:
        raise FormulaError(
            "With a Dataset, name the unit and the time after a bar, because the order of its "
            f"dimensions ({listed(data.dims)}) says nothing."
        )
    known = [*data.variables, *data.dims]
    dims: dict[Hashable, None] = {}
    for name in (*index[0], *index[1]):
        found = match_name(name, known)
        if found is None:
            raise FormulaError(f"The Dataset has no {name!r}. {suggestion(name, known)}")
        dims |= dict.fromkeys(data[found].dims)
    shape = [data.sizes[dim] for dim in dims]
    check_cells(shape, list(dims), math.prod(shape), max_cells)
    data = data.drop_dims([dim for dim in data.dims if dim not in dims])
    frame = data.to_dataframe(dim_order=list(dims))
    full = [name for name in data.data_vars if data[name].ndim == len(dims)]
    return frame[frame[full].notna().any(axis=1).to_numpy()] if full else frame


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = dict(data)
    for name, values in data.items():
        if isinstance(values, list | tuple):
            kinds = [pd.api.types.infer_dtype(values, skipna=skip) for skip in (False, True)]
            if kinds[0] != "integer" and kinds[1] in ("integer", "integer-na"):
                columns[name] = np.array(values, object)  # as floats, long labels are rounded
    try:
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise PanelError(
            f"A dict must hold one-dimensional columns of one length: {error}. "
            "For N x T arrays use Panel.from_arrays."
        ) from error


def to_pandas(data: Any, index: Index | None = None, max_cells: int = MAX_CELLS) -> pd.DataFrame:
    """Return a frame that later changes to `data` do not reach."""
    if isinstance(data, xr.Dataset):
        data = _from_dataset(data, index, max_cells)
    elif isinstance(data, Mapping):
        data = _from_columns(data)
    elif not isinstance(data, pd.DataFrame | xr.DataArray):
        data = from_other_library(data)
    if not isinstance(data, pd.DataFrame):
        raise PanelError(
            "The data must be a pandas DataFrame or an xarray Dataset, another library's frame, "
            f"or a dict of columns, not {type(data).__name__}. For N x T arrays use "
            "Panel.from_arrays."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise PanelError("The columns have several levels. Give each column one plain name.")
    return data.copy(deep=not _COPY_ON_WRITE)


def with_index(frame: pd.DataFrame) -> tuple[pd.DataFrame, Index]:
    """Take the unit and the time from a two-level index."""
    if frame.index.nlevels != 2:
        raise FormulaError(
            'Name the unit and the time after a bar, as in "y ~ treated | state + year". The bar '
            f"can be left out only when the index has two levels, (unit, time).{misreading(frame)}"
        )
    dated = [
        isinstance(frame.index.get_level_values(k), pd.DatetimeIndex | pd.PeriodIndex)
        for k in (0, 1)
    ]
    if dated == [True, False]:
        raise FormulaError("The index looks like (time, unit). Name the two after a bar.")
    defaults = [f"{name}_" if name in frame.columns else name for name in ("unit", "time")]
    unit, time = (
        default if name is None else str(name)
        for name, default in zip(frame.index.names, defaults, strict=True)
    )
    return frame.rename_axis([unit, time]), ((unit,), (time,))


def _labels(given: Any, found: pd.Index | None, size: int, name: str) -> pd.Index:
    labels = pd.Index(given) if given is not None else found
    if labels is None:
        return pd.RangeIndex(size)
    if len(labels) != size:
        raise PanelError(f"There are {len(labels)} labels for {size} {name}.")
    return labels


def _grid(name: str, array: Any, wide: pd.DataFrame | None) -> Any:
    """Return plain values. Labelled tables are aligned with the outcome's labels."""
    if isinstance(array, pd.DataFrame) and wide is not None:
        if set(array.index) != set(wide.index) or set(array.columns) != set(wide.columns):
            raise PanelError(f"{name!r} does not have the outcome's units and periods.")
        if array.index.is_unique and array.columns.is_unique:  # repeats are refused later
            array = array.loc[wide.index, wide.columns]
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, array.data)
    try:
        return np.asarray(array)
    except ValueError as error:
        raise PanelError(f"{name!r} must be an N x T array: {error}") from error


def long_table(arrays: Mapping[str, Any], units: Any, periods: Any, limit: int) -> pd.DataFrame:
    """Return the arrays as columns beside ``unit`` and ``time``. The first is the outcome."""
    if any(isinstance(array, xr.DataArray) for array in arrays.values()):
        raise PanelError(
            "A DataArray's dimensions must be read by name: put the arrays in a Dataset, "
            "and name the unit and the time in a formula."
        )
    COLUMNS.check(len(arrays) - 2, "covariates")
    first = next(iter(arrays.values()))
    wide = first if isinstance(first, pd.DataFrame) else None
    grids = {name: _grid(name, array, wide) for name, array in arrays.items()}
    shape = next(iter(grids.values())).shape
    for name, grid in grids.items():
        if grid.ndim != 2 or grid.shape != shape:
            raise PanelError(
                f"Each array must be units x periods, all of one shape. The outcome has the "
                f"shape {shape}, and {name!r} has {grid.shape}."
            )
    check_cells(shape, ("unit", "time"), shape[0] * shape[1], limit)
    rows = _labels(units, None if wide is None else wide.index, shape[0], "units")
    columns = _labels(periods, None if wide is None else wide.columns, shape[1], "periods")
    index = {"unit": rows.repeat(shape[1]), "time": columns[np.tile(range(shape[1]), shape[0])]}
    return pd.DataFrame(index | {name: grid.ravel() for name, grid in grids.items()})

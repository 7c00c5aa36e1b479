"""Other libraries' tables as pandas frames, with or without pyarrow.

Their conversions of a whole table need pyarrow, round long integers, forget the order of an enum,
or fail on a column that the formula never reads. So each column is converted by itself.
"""

from __future__ import annotations

import sys
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pandas as pd

# DuckDB's types that ``df()`` would round, and what reads each from its text.
_AS_TEXT = {"hugeint": int, "uhugeint": int, "decimal": Decimal, "uuid": str}
# Python has no infinite or very distant times. Its first and last day stand for them.
_CLIPPED = "CASE WHEN {0} IS NOT NULL THEN least(greatest({0}, '0001-01-01'), '9999-12-31') END"


def _nullable(integers: Any) -> pd.Series:
    """Return polars' or Arrow's integers with their gaps. As floats, long labels are rounded."""
    gaps = integers.is_null().to_numpy()
    return pd.Series(pd.arrays.IntegerArray(integers.fill_null(0).to_numpy(), gaps))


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
            gappy = pa.types.is_integer(column.type) and column.null_count
            columns.append((_nullable(column) if gappy else column.to_pandas()).rename(name))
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

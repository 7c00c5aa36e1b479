"""Other libraries' tables as pandas frames, with or without pyarrow.

Their own conversions need pyarrow, round long integers, forget the order of an enum, or fail on
a column that the formula never reads.
"""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def _objects(items: list[Any]) -> pd.Series:
    return pd.Series(np.fromiter(items, object, len(items)), dtype=object)


def _integers(items: list[int | None]) -> pd.Series:
    """Return integers with gaps, or of any size. As floats, long labels would be rounded."""
    known = [item for item in items if item is not None]
    low, high = min(known, default=0), max(known, default=0)
    for kind in ("Int64", "UInt64"):
        if np.iinfo(kind.lower()).min <= low and high <= np.iinfo(kind.lower()).max:
            values = np.array([item or 0 for item in items], kind.lower())
            gaps = np.array([item is None for item in items], bool)
            return pd.Series(pd.arrays.IntegerArray(values, gaps) if gaps.any() else values)
    return _objects(items)


def _polars_column(column: Any) -> pd.Series:
    pl, kind = sys.modules["polars"], column.dtype
    if kind.is_integer() and (column.null_count() or str(kind).endswith("128")):
        return _integers(column.to_list())
    if kind.is_integer() or kind.is_float() or kind in (pl.Boolean, pl.Duration):
        return pd.Series(column.to_numpy())
    if kind == pl.Date:
        return pd.Series(column.to_numpy().astype("datetime64[ms]"))
    if kind == pl.Datetime:
        times = pd.Series(column.to_numpy())  # in UTC, if they have a zone
        zone = kind.time_zone
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    if kind == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, kind.categories.to_list(), ordered=True))
    if kind in (pl.String, pl.Categorical):
        with suppress(ImportError):  # pyarrow is quicker, as it makes no Python objects
            return column.to_pandas()
        return pd.Series(column.to_list(), dtype="category" if kind == pl.Categorical else None)
    return _objects(column.to_list())


def _from_polars(table: Any) -> pd.DataFrame:
    table = table.collect() if hasattr(table, "collect") else table
    return pd.DataFrame({column.name: _polars_column(column) for column in table.get_columns()})


def _from_arrow(table: Any) -> pd.DataFrame:
    """Convert a table, with the index and the types that pandas noted in it, if any."""
    pa = sys.modules["pyarrow"]
    table = table.read_all() if hasattr(table, "read_all") else table
    odd = {}
    try:
        frame = table.to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, ValueError):
        for name, column in zip(table.column_names, table.columns, strict=True):
            try:
                column.to_pandas()
            except (pa.ArrowException, ValueError):  # pandas has no such type
                odd[name] = column
        frame = table.drop_columns(list(odd)).to_pandas(integer_object_nulls=True)
    for name, column in odd.items():
        with suppress(ValueError, OverflowError):  # nor has Python, so no formula could read it
            frame[name] = _objects(column.to_pylist()).to_numpy()
    gappy = {field.name for field in table.schema if pa.types.is_integer(field.type)}
    for k, (name, kind) in enumerate(frame.dtypes.items()):
        if str(name) in gappy and pd.api.types.is_object_dtype(kind):
            frame.isetitem(k, _integers(frame.iloc[:, k].tolist()).array)
    return frame


def _parsed(texts: pd.Series, read: Callable[[str], Any]) -> list[Any]:
    return [read(text) if isinstance(text, str) else None for text in texts.tolist()]


def _from_duckdb(relation: Any) -> pd.DataFrame:
    """Run the query once. What ``df()`` would round to floats comes as text."""
    kinds = [kind.id for kind in relation.types]
    as_text = ("hugeint", "uhugeint", "decimal", "uuid")
    picks = (f"#{k + 1}{'::VARCHAR' * (kind in as_text)} AS c{k}" for k, kind in enumerate(kinds))
    frame = relation.project(", ".join(picks)).df()
    for name, kind in zip(frame.columns, kinds, strict=True):
        if kind in ("hugeint", "uhugeint"):
            frame[name] = _integers(_parsed(frame[name], int))
        elif kind == "decimal":
            frame[name] = _objects(_parsed(frame[name], Decimal))
        elif kind == "date" and importlib.util.find_spec("pyarrow"):
            frame[name] = frame[name].dt.date  # as in an Arrow table: programs index by these
    return frame.set_axis(relation.columns, axis=1)


def _through_narwhals(data: Any) -> Any:
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        return from_other_library(table.collect().to_native())
    if isinstance(table, nw.DataFrame):
        native = table.to_native()  # `data` may be a narwhals frame itself
        return table.to_pandas() if native is data else from_other_library(native)
    return data.to_pandas() if hasattr(data, "to_pandas") else data


_READERS = {
    "polars": (("DataFrame", "LazyFrame"), _from_polars),
    "pyarrow": (("Table", "RecordBatch", "RecordBatchReader"), _from_arrow),
    "duckdb": (("DuckDBPyRelation",), _from_duckdb),
}


def from_other_library(data: Any) -> Any:
    """Convert polars, Arrow, DuckDB, Dask and what narwhals reads; return anything else as is."""
    if hasattr(data, "__dask_graph__"):  # which narwhals leaves to a plug-in
        return data.compute()
    for library, (classes, read) in _READERS.items():
        module = sys.modules.get(library)  # whoever has such a table has imported its library
        if module and isinstance(data, tuple(getattr(module, name) for name in classes)):
            return read(data)
    return _through_narwhals(data)

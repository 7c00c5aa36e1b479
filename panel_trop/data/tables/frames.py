"""Any kind of table as a private pandas frame, and its columns by name."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panel_trop.data.tables.libraries import from_other_library
from panel_trop.exceptions import FormulaError, PanelError, listed, suggestion
from panel_trop.limits import MAX_CELLS, check_cells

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
        if (found := match_name(name, known)) is None:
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
    unit, time = (
        str(name) if name is not None else default + "_" * (default in frame.columns)
        for name, default in zip(frame.index.names, ("unit", "time"), strict=True)
    )
    return frame.rename_axis([unit, time]), ((unit,), (time,))

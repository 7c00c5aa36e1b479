"""Turns N × T arrays into the long table that every other input becomes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panel_trop.exceptions import PanelError
from panel_trop.limits import COLUMNS, check_cells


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

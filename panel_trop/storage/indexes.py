"""Many labels of one pandas type as plain data."""

from __future__ import annotations

import importlib
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.storage.archive import Document, number_type
from panel_trop.storage.labels import dump_label, dump_zone, in_zone, load_label


def _values(labels: pd.Index) -> Document:
    dtype = labels.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _values(pd.Index(np.asarray(labels)))
    if isinstance(dtype, pd.CategoricalDtype):
        labels = labels.remove_unused_categories()  # they would name rows that were left out
        categories = dump_index(labels.categories)
        return {
            "type": "categories",
            "values": labels.codes,
            "categories": categories,
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "periods", "values": labels.asi8, "frequency": labels.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        left, right = dump_index(labels.left), dump_index(labels.right)
        return {"type": "intervals", "left": left, "right": right, "closed": labels.closed}
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        zoned = isinstance(dtype, pd.DatetimeTZDtype)
        if (zone := dump_zone(dtype.tz) if zoned else None) is not None or not zoned:
            unit = f"{'datetime' if dtype.kind == 'M' else 'timedelta'}64[{labels.unit}]"
            return {"type": "times", "values": labels.asi8, "unit": unit, "zone": zone}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return {"type": "numbers", "values": labels.to_numpy()}
    if dtype.kind in "biuf":
        values = labels.to_numpy(dtype.numpy_dtype, na_value=0)
        return {"type": "nullable", "values": values, "missing": np.asarray(labels.isna())}
    items = [dump_label(item) for item in labels]
    if isinstance(dtype, pd.StringDtype):
        return {"type": "string" if dtype.na_value is pd.NA else "str", "values": items}
    return {"type": "objects", "values": items}


def dump_index(labels: pd.Index) -> Document:
    """Return the labels, their type and their name."""
    arrow = str(labels.dtype.pyarrow_dtype) if isinstance(labels.dtype, pd.ArrowDtype) else None
    return {"name": dump_label(labels.name), **_values(labels), "arrow": arrow}


def _array(stored: Document) -> Any:
    kind, values = stored["type"], stored.get("values", ())
    if kind == "numbers":
        return values
    if kind == "nullable":
        array = pd.array(values)
        array[stored["missing"]] = pd.NA
        return array
    if kind == "categories":
        categories = load_index(stored["categories"])
        return pd.Categorical.from_codes(values, categories, stored["ordered"])
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=stored["frequency"])
    if kind == "intervals":
        ends = load_index(stored["left"]), load_index(stored["right"])
        return pd.IntervalIndex.from_arrays(*ends, stored["closed"])
    if kind == "times":
        return in_zone(pd.Index(values.view(number_type(stored["unit"]))), stored["zone"])
    items = np.fromiter(map(load_label, values), np.object_, len(values))
    dtype = {"objects": object, "str": "str", "string": "string"}[kind]
    return pd.Index(items, dtype=dtype, tupleize_cols=False)


def load_index(stored: Document) -> pd.Index:
    array = _array(stored)
    labels = pd.Index(array, array.dtype, name=load_label(stored["name"]), tupleize_cols=False)
    if (arrow := stored["arrow"]) is None:
        return labels
    with suppress(
        ImportError, TypeError, NotImplementedError
    ):  # or the same values in another type
        importlib.import_module("pyarrow")
        return labels.astype(f"{'utf8' if arrow == 'string' else arrow}[pyarrow]")
    return labels.infer_objects()

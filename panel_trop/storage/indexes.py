"""Labels, one or many, as plain data that keeps their types."""

from __future__ import annotations

import datetime as dt
import importlib
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError
from panel_trop.storage.archive import Document, number_type

_AS_TEXT: dict[str, type] = {
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "uuid": UUID,
}


def dump_zone(zone: dt.tzinfo) -> str | float | None:
    """Return a zone's IANA name, or its fixed offset in seconds. None if it has neither."""
    # zoneinfo, pytz and dateutil each keep the name in another place.
    path = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path
    offset = zone.utcoffset(None)
    if offset is not None and name in ("", "UTC"):
        return offset.total_seconds()
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return None


def _load_zone(zone: str | float | None) -> dt.tzinfo | None:
    if zone is None:
        return None
    return ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))


def in_zone(utc: Any, zone: str | float | None) -> Any:
    """Return pandas times in a stored zone. Given a name, pandas uses its own kind of zone."""
    found = _load_zone(zone)
    if found is None:
        return utc
    return utc.tz_localize("UTC").tz_convert(zone if isinstance(zone, str) else found)


def _zone_of(item: dt.datetime | dt.time) -> str | float | None:
    if item.tzinfo is None:
        return None
    zone = dump_zone(item.tzinfo)
    offset = item.utcoffset()
    return offset.total_seconds() if zone is None and offset is not None else zone


def _parts(item: Any) -> list[Any]:
    """Return the name of a label's type, and then what makes it. Subclasses come first."""
    if item is pd.NA or item is pd.NaT:
        return ["NA" if item is pd.NA else "NaT"]
    if isinstance(item, np.generic) and item.dtype.kind in "biufmM":
        number = item.astype(np.int64) if item.dtype.kind in "mM" else item
        return ["numpy", item.dtype.name, float(number) if item.dtype.kind == "f" else int(number)]
    if isinstance(item, tuple | frozenset):
        return ["tuple" if isinstance(item, tuple) else "frozenset", *map(dump_label, item)]
    if isinstance(item, pd.Timestamp):
        return ["timestamp", int(item.asm8.astype(np.int64)), item.unit, _zone_of(item)]
    if isinstance(item, pd.Timedelta):
        return ["duration", int(item.asm8.astype(np.int64)), item.unit]
    if isinstance(item, pd.Period):
        return ["period", item.ordinal, item.freqstr]
    if isinstance(item, pd.Interval):
        return ["interval", dump_label(item.left), dump_label(item.right), item.closed]
    if isinstance(item, dt.datetime | dt.time):
        kind = "datetime" if isinstance(item, dt.datetime) else "time"
        return [kind, item.replace(tzinfo=None).isoformat(), item.fold, _zone_of(item)]
    if isinstance(item, dt.date):
        return ["date", item.isoformat()]
    if isinstance(item, dt.timedelta):
        return ["timedelta", item.days, item.seconds, item.microseconds]
    if isinstance(item, bytes):
        return ["bytes", item.hex()]
    for kind, cls in _AS_TEXT.items():
        if isinstance(item, cls):
            return [kind, str(item)]
    raise PanelError(
        f"{item!r} cannot be saved, because a file holds no code to make a {type(item).__name__} "
        "again. Convert such values to text or numbers before the fit."
    )


def dump_label(item: Any) -> Any:
    """Return a label as itself, or as a list that starts with the name of its type."""
    if isinstance(item, str):
        return str.__str__(item)  # the text itself, also of an enumeration
    if item is None or (isinstance(item, int | float) and not isinstance(item, np.generic)):
        return item
    return _parts(item)


def load_label(stored: Any) -> Any:
    match stored:
        case ("NA",):
            return pd.NA
        case ("NaT",):
            return pd.NaT
        case ("numpy", dtype, number):
            return np.array(number, number_type(dtype))[()]
        case ("tuple", *items):
            return tuple(map(load_label, items))
        case ("frozenset", *items):
            return frozenset(map(load_label, items))
        case ("timestamp", count, unit, zone):
            return in_zone(pd.Timestamp(np.datetime64(count, unit)), zone)
        case ("duration", count, unit):
            return pd.Timedelta(np.timedelta64(count, unit))
        case ("period", ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ("interval", left, right, closed):
            return pd.Interval(load_label(left), load_label(right), closed)
        case ("datetime" | "time" as kind, text, fold, zone):
            moment = (dt.datetime if kind == "datetime" else dt.time).fromisoformat(text)
            return moment.replace(fold=fold, tzinfo=_load_zone(zone))
        case ("date", text):
            return dt.date.fromisoformat(text)
        case ("timedelta", days, seconds, microseconds):
            return dt.timedelta(days, seconds, microseconds)
        case ("bytes", text):
            return bytes.fromhex(text)
        case ("fraction", text):  # `Fraction` would also take an exponent, of any size
            return Fraction(*map(int, text.split("/")))
        case (kind, text):
            return _AS_TEXT[kind](text)
    return stored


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
        left = dump_index(labels.left)
        right = dump_index(labels.right)
        return {"type": "intervals", "left": left, "right": right, "closed": labels.closed}
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        zoned = isinstance(dtype, pd.DatetimeTZDtype)
        zone = dump_zone(dtype.tz) if zoned else None
        if zone is not None or not zoned:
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
    kind = stored["type"]
    values = stored.get("values", ())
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
    arrow = stored["arrow"]
    if arrow is None:
        return labels
    with suppress(
        ImportError, TypeError, NotImplementedError
    ):  # or the same values in another type
        importlib.import_module("pyarrow")
        return labels.astype(f"{'utf8' if arrow == 'string' else arrow}[pyarrow]")
    return labels.infer_objects()

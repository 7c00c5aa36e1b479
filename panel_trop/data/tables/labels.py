"""Codes and sorted labels, from one column or from several."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.exceptions import PanelError, label, suggestion

Codes: TypeAlias = NDArray[np.intp]


def _by_counting(numbers: NDArray[np.int64]) -> tuple[Codes, NDArray[np.int64]] | None:
    """Return codes and sorted labels for integers that lie close together, as years do."""
    least = int(numbers.min())
    if int(numbers.max()) - least > len(numbers):
        return None
    steps = numbers - least
    found = np.bincount(steps) > 0
    return (found.cumsum() - 1)[steps], found.nonzero()[0] + least


def factorise(values: pd.Series) -> tuple[Codes, pd.Index]:
    """Return codes and sorted labels. A missing or blank label has the code −1."""
    plain = isinstance(dtype := values.dtype, np.dtype) and dtype.kind not in "mM"
    if plain and dtype == np.int64 and len(values) and (counted := _by_counting(values.to_numpy())):
        return counted[0], pd.Index(counted[1], name=values.name, copy=False)
    try:
        codes, labels = pd.factorize(values.to_numpy() if plain else values.array)
    except TypeError as error:
        raise PanelError(f"{values.name!r} holds lists or other objects, not labels.") from error
    ordered = isinstance(labels, pd.Categorical) and labels.ordered
    if isinstance(labels, pd.Categorical) and not ordered:
        labels = labels.categories.array.take(labels.codes)
    if labels.dtype == np.float16:  # an Index cannot hold it
        labels = labels.astype(float)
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


def combine(codes: Sequence[Codes]) -> tuple[Codes, Codes]:
    """Number the combinations in sorted order. Returns each row's number, and a row for each."""
    combined = np.zeros(len(codes[0]), np.intp)
    for part in codes:
        combined = pd.factorize(combined * (part.max() + 1) + part, sort=True)[0]
    rows = np.empty(combined.max() + 1, np.intp)
    rows[combined] = np.arange(len(combined))
    return combined, rows


def as_tuples(parts: Sequence[tuple[Codes, pd.Index]], rows: Codes) -> pd.Index:
    items = list(zip(*(labels[codes[rows]].tolist() for codes, labels in parts), strict=True))
    return pd.Index(items, name=":".join(str(p[1].name) for p in parts), tupleize_cols=False)


def read_units(parts: Sequence[tuple[Codes, pd.Index]]) -> tuple[Codes, pd.Index]:
    """Return each row's unit. With several columns, a label is a tuple."""
    if len(parts) == 1:
        return parts[0]
    combined, rows = combine([codes for codes, _ in parts])
    return combined, as_tuples(parts, rows)


def position(labels: pd.Index, wanted: Hashable) -> int:
    """Return the place of a label, or say that there is none."""
    try:
        found = np.arange(len(labels))[labels.get_loc(wanted)]
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.empty(0, int)
    if np.size(found) != 1:
        raise PanelError(f"{labels.name!r} has no {label(wanted)}. {suggestion(wanted, labels)}")
    return int(np.ravel(found)[0])

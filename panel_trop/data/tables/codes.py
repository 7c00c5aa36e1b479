"""Codes and sorted labels, from one column or from several."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.data.tables.values import tidy
from panel_trop.exceptions import PanelError, label, suggestion

_PADDED = re.compile(r"^0*(\d+)(\.0)?$")


def factorise(values: pd.Series) -> tuple[Positions, pd.Index]:
    """Return codes and sorted labels. A missing or blank label has the code −1."""
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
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
        codes = rank[codes]
        labels = labels.take(np.array(order, np.intp))
    return codes, pd.Index(labels, name=values.name, tupleize_cols=False)


def combine(codes: Sequence[Positions]) -> tuple[Positions, Positions]:
    """Number the combinations in sorted order. Returns each row's number, and a row for each."""
    combined = np.zeros(len(codes[0]), np.intp)
    for part in codes:
        combined = pd.factorize(combined * (part.max() + 1) + part, sort=True)[0]
    rows = np.empty(combined.max() + 1, np.intp)
    rows[combined] = np.arange(len(combined))
    return combined, rows


def as_tuples(parts: Sequence[tuple[Positions, pd.Index]], rows: Positions) -> pd.Index:
    items = list(zip(*(labels[codes[rows]].tolist() for codes, labels in parts), strict=True))
    return pd.Index(items, name=":".join(str(p[1].name) for p in parts), tupleize_cols=False)


def read_units(parts: Sequence[tuple[Positions, pd.Index]]) -> tuple[Positions, pd.Index]:
    """Return each row's unit. With several columns, a label is a tuple."""
    if len(parts) == 1:
        return parts[0]
    combined, rows = combine([codes for codes, _ in parts])
    return combined, as_tuples(parts, rows)


def parts_of(label: object) -> tuple[object, ...]:
    """Return a label's value in each of the columns that make it."""
    return label if isinstance(label, tuple) else (label,)


def has_text(label: object) -> bool:
    return any(isinstance(part, str) for part in parts_of(label))


def folded(label: object) -> tuple[str, ...]:
    """Return a label without letter case, spare spaces, Unicode variants and leading zeros."""
    texts = [" ".join(tidy(str(part)).casefold().split()) for part in parts_of(label)]
    return tuple(_PADDED.sub(r"\1", text) if text[:1].isdigit() else text for text in texts)


def sharing_a_key(keyed: Iterable[tuple[Hashable, int]]) -> list[list[int]]:
    """Return the groups of two or more positions that have the same key."""
    groups = defaultdict(set)
    for key, position in keyed:
        groups[key].add(position)
    return [sorted(group) for group in groups.values() if len(group) > 1]


def alike(labels: Sequence[object]) -> list[list[int]]:
    """Return the groups of labels that are the same once `folded`, by position."""
    if not any(map(has_text, labels)):
        return []
    return sharing_a_key((folded(label), k) for k, label in enumerate(labels))


def position(labels: pd.Index, wanted: Hashable) -> int:
    """Return the place of a label, or say that there is none."""
    try:
        found = np.arange(len(labels))[labels.get_loc(wanted)]
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = np.empty(0, int)
    if np.size(found) != 1:
        name = list(labels.names) if labels.nlevels > 1 else labels.name
        raise PanelError(f"{name!r} has no {label(wanted)}. {suggestion(wanted, labels)}")
    return int(np.ravel(found)[0])

"""Finds labels that are probably one thing typed in two ways. They are never merged."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from panel_trop.data.source import Source
from panel_trop.exceptions import (
    PanelTropWarning,
    SimilarLabelsWarning,
    listed,
)

_DECORATION = re.compile(r"<[^>]*>|\x1b\[[\d;]*m|[\W_]")  # markup, colours, punctuation, accents


def _folded(item: object) -> str:
    if isinstance(item, tuple):
        return ":".join(map(_folded, item))
    return str(item).strip().casefold()


def _bare(item: object) -> str:
    return _DECORATION.sub("", unicodedata.normalize("NFKD", str(item))).casefold()


def _alike(labels: Sequence[object], key: Callable[[object], str]) -> list[list[int]]:
    keys, groups = list(map(key, labels)), defaultdict(list)
    for position, folded in enumerate(keys if len(set(keys)) < len(keys) else ()):
        groups[folded].append(position)
    return [group for group in groups.values() if len(group) > 1]


def _notices(
    name: Hashable, labels: Sequence[object], groups: list[list[int]], how: str
) -> list[PanelTropWarning]:
    if not groups:
        return []
    named = listed(tuple(labels[k] for k in group) for group in groups)
    message = f"Some labels in {name!r} differ only by {how}, and are kept apart: {named}."
    return [SimilarLabelsWarning(message)]


def similar_labels(name: Hashable, labels: Iterable[object]) -> list[PanelTropWarning]:
    """Warn of labels that differ only by letter case or outer spaces."""
    items = list(labels)
    return _notices(name, items, _alike(items, _folded), "letter case, outer spaces or type")


def similar_units(source: Source) -> list[PanelTropWarning]:
    """Also warn of looser likenesses, between units that never share a period."""
    if source.units.dtype.kind in "iuf":
        return []
    name, items = source.index[0], np.asarray(source.units.array, object).tolist()
    notices = list(source.remember("similar units", lambda: similar_labels(name, items)))
    present = source.present
    if present.all():
        return notices
    split = [
        group
        for group in _alike(items, _bare)
        if present[group].sum(axis=0).max() == 1 and len({_folded(items[k]) for k in group}) > 1
    ]
    return notices + _notices(name, items, split, "punctuation, accents or markup")

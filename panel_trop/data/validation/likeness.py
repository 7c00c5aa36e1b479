"""Suspects labels that are probably one thing typed in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from panel_trop.aliases import Floats, Mask
from panel_trop.data.source import Source
from panel_trop.data.tables.codes import alike, folded, has_text, sharing_a_key
from panel_trop.exceptions import PanelTropWarning, SimilarLabelsWarning, listed

_DECORATION = re.compile(r"<[^>]*>|\x1b\[[\d;]*m|[\u0300-\u036f]")  # markup, colours, accents
_SHORTEST_WORD = 4  # in which one other letter is a typo, and not another code


def _suspicion(
    name: Hashable, labels: Sequence[object], groups: Sequence[Sequence[int]], how: str
) -> list[PanelTropWarning]:
    if not groups:
        return []
    named = listed(dict.fromkeys(tuple(labels[k] for k in group) for group in groups))
    message = (
        f"Some labels in {name!r} look like one thing typed in two ways, as they {how}: {named}. "
        "If they are, give them one spelling."
    )
    return [SimilarLabelsWarning(message)]


def similar_labels(name: Hashable, labels: Iterable[object]) -> list[PanelTropWarning]:
    """Suspect labels that differ only by letter case, spaces, Unicode form or leading zeros."""
    items = list(labels)
    how = "differ only by letter case, spaces, Unicode form, type or leading zeros"
    return _suspicion(name, items, alike(items), how)


def _words(label: object) -> tuple[str, ...]:
    text = _DECORATION.sub("", unicodedata.normalize("NFKD", " ".join(folded(label))))
    return tuple(re.findall(r"[^\W\d_]+|\d+", text))


def _with_typos(words: tuple[str, ...]) -> Iterator[str]:
    """Yield the text, and then the text less each letter. Texts one typo apart share one."""
    yield "".join(words)
    for k, word in enumerate(words):
        if word.isalpha() and len(word) >= _SHORTEST_WORD:
            for cut in range(len(word)):
                yield "".join([*words[:k], word[:cut], word[cut + 1 :], *words[k + 1 :]])


def _resembling(labels: Sequence[object], among: Iterable[int]) -> list[list[int]]:
    """Group the labels that differ by punctuation or one typo, or by text added at one end."""
    words = {k: _words(labels[k]) for k in among}
    words = {k: own for k, own in words.items() if own}
    groups = sharing_a_key((key, k) for k, own in words.items() for key in _with_typos(own))
    position = {own: k for k, own in words.items()}
    for k, own in words.items():
        ends = [end for cut in range(1, len(own)) for end in (own[:cut], own[cut:])]
        ends += [(*own[:-1], own[-1][:cut]) for cut in range(3, len(own[-1])) if own[-1].isalpha()]
        groups += [[position[end], k] for end in ends if end in position]
    return groups


def _fill_each_other(seen: Mask) -> bool:
    """Say whether some units never share a period, and leave no period empty between them."""
    counts = seen.sum(axis=0)
    first = seen.argmax(axis=1)
    stop = seen.shape[1] - seen[:, ::-1].argmax(axis=1)
    return bool(counts.max() == 1 and first.max() <= stop.min())


def _are_distinct(outcomes: Floats) -> bool:
    """Say whether some units have different outcomes in most of the periods that any has."""
    differ = np.diff(np.sort(outcomes, axis=0), axis=0) > 0.0
    return bool(2 * differ.all(axis=0).sum() > (~np.isnan(outcomes)).any(axis=0).sum())


def similar_units(source: Source, outcome: Floats) -> list[PanelTropWarning]:
    """Suspect units that may be one, by their labels and the cells in which they have outcomes.

    Alike labels with two full series of their own are two units, as case-sensitive codes are.
    """
    if source.units.dtype.kind in "iuf":
        return []
    name = source.index[0]
    labels = source.units.tolist()
    doubtful = [
        labels[k]
        for group in source.remember("alike units", lambda: alike(labels))
        if source.repeated or not _are_distinct(outcome[group])
        for k in group
    ]
    if doubtful:
        return similar_labels(name, doubtful)
    seen = ~np.isnan(outcome) & source.flags(~source.added)
    incomplete = np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)).tolist()
    texts = [k for k in incomplete if has_text(labels[k])]
    split = [group for group in _resembling(labels, texts) if _fill_each_other(seen[group])]
    how = "are nearly the same, and the rows of one fill the periods that the other lacks"
    return _suspicion(name, labels, split, how)

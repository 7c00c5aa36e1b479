"""Which terms a table shows, and which of them share a row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from panel_trop.exceptions import PanelError, suggestion
from panel_trop.presentation.labels import Labels

Patterns: TypeAlias = str | Iterable[str] | None


def _patterns(option: str, given: Patterns) -> tuple[str, ...] | None:
    if given is None:
        return None
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = tuple(given) if several else (given,)
    if not all(isinstance(item, str) for item in items):
        raise PanelError(f"{option} must be a term's name or a list of names, not {given!r}.")
    return tuple(map(str, items))


def _matches(option: str, pattern: str, terms: Sequence[str], labels: Labels) -> list[str]:
    """Return the terms that have this name or label, or else those that match it as a pattern."""
    found = [term for term in terms if pattern in (term, labels(term))]
    if found:
        return found
    problem = f"{option} has {pattern!r}, which matches no term"
    try:
        expression = re.compile(pattern)
    except re.error as error:
        raise PanelError(f"{problem}. {suggestion(pattern, terms)}") from error
    found = list(filter(expression.search, terms))
    if not found:
        raise PanelError(f"{problem}. {suggestion(pattern, terms)}")
    return found


@dataclass(frozen=True)
class Selection:
    """The options ``keep`` and ``drop``."""

    keep: tuple[str, ...] | None = None
    drop: tuple[str, ...] = ()

    @classmethod
    def of(cls, keep: Patterns, drop: Patterns) -> Selection:
        return cls(_patterns("keep", keep), _patterns("drop", drop) or ())

    def shown(self, terms: Sequence[str], labels: Labels) -> list[str]:
        """Return the terms to show, in the order of `keep`."""
        kept = list(terms)
        if self.keep is not None:
            kept = [term for item in self.keep for term in _matches("keep", item, terms, labels)]
        dropped = {term for item in self.drop for term in _matches("drop", item, terms, labels)}
        shown = [term for term in dict.fromkeys(kept) if term not in dropped]
        if terms and not shown:
            raise PanelError("keep and drop leave no term to show.")
        return shown


def shared_rows(
    terms: Sequence[str], columns: Sequence[Sequence[str]], labels: Labels
) -> list[list[str]]:
    """Group the terms that have one label, unless some column has two of them."""
    rows: list[list[str]] = []
    for term in terms:
        beside = {other for own in columns if term in own for other in own}
        alike = (row for row in rows if labels(row[0]) == labels(term) and beside.isdisjoint(row))
        row = next(alike, None)
        if row is None:
            rows.append([term])
        else:
            row.append(term)
    return rows

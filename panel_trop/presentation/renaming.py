"""Puts the user's labels into warnings and notes, which were worded before there were any.

These give a name in quotes, or within a term such as ``log(sales)``. Elsewhere a plain word is
prose, even if a column is called ``treated``.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from panel_trop.data.tables.frames import names_in
from panel_trop.fit import Fit
from panel_trop.presentation.labels import Labels, name_of

_QUOTED = r"""(?<!\w)(?:'.*?'|".*?")(?!\w)"""
_CALL = r"\w+\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:[.,]\d+)*(?![\w%])")
_WITHHELD = "A message that may name a unit by its number is left out. The summary has it."


def _any_of(names: Iterable[str]) -> str:
    """Return a pattern for the longest of the names that is not part of a longer word."""
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return rf"(?<!\w)(?:{choices or '(?!)'})(?!\w)"


def _folded(name: str) -> str:
    return name.strip().casefold()


class Renaming:
    """`labels` go by the names that they replace. `units` are those whose names are text."""

    def __init__(self, labels: Mapping[str, str], units: Iterable[str]) -> None:
        self._labels = {name: label for name, label in labels.items() if name != label}
        self._units = set(units)
        self._spellings = {_folded(name): label for name, label in self._labels.items()}
        self._numbers = set(filter(_NUMBER.fullmatch, self._labels)) - self._units
        names = [name for name in self._labels if name and not _NUMBER.fullmatch(name)]
        no_words = [name for name in names if not name.isalpha()]
        self._name = re.compile(_any_of(names))
        self._code = re.compile("|".join([_any_of(no_words), f"(?P<quoted>{_QUOTED})", _CALL]))

    @classmethod
    def of(cls, fit: Fit, labels: Labels) -> Renaming:
        """Take the labels of a fit's columns, terms and units.

        A term's label also serves for the one column behind it, as for sales in ``log(sales)``.
        """
        panel = fit.panel
        columns = set(map(name_of, names_in(panel.source.frame)))
        terms = {panel.outcome_name, str(panel.treatment_name), *fit.effect_names}
        known = {*columns, *terms, *panel.covariates, *map(name_of, panel.units)}
        names = {name: label for name, label in labels.given.items() if name in known}
        for term in {panel.outcome_name, *fit.effect_names} & names.keys():
            behind = columns.intersection(re.findall(r"(?<=`)[^`]+(?=`)|\w+", term))
            if len(behind) == 1 and behind.isdisjoint(panel.source.index):
                names.setdefault(behind.pop(), names[term])
        return cls(names, [unit for unit in panel.units if isinstance(unit, str)])

    def term(self, code: str) -> str:
        """Return a term with labels for the names in it."""
        return self._name.sub(lambda found: self._labels[found[0]], code)

    def _piece(self, found: re.Match[str]) -> str:
        name = found[0][1:-1] if found["quoted"] else None
        if name in self._units:  # 'West Virginia' does not take the label of 'Virginia'
            return f"'{self._labels.get(name, name)}'"
        if name is not None and _folded(name) in self._spellings:
            return f"'{self._labels.get(name, self._spellings[_folded(name)])}'"
        return self.term(found[0])

    def note(self, text: str) -> str:
        """Return a text that names no unit, with the labels."""
        return self._code.sub(self._piece, text) if self._labels else text

    def message(self, text: str) -> str:
        """The same for one that may. A unit's number cannot be told from a count, or replaced."""
        return self.note(text) if self._numbers.isdisjoint(_NUMBER.findall(text)) else _WITHHELD

"""The names that a reader sees in place of those in the data.

`Labels` renames terms and columns. `Nouns` says "states" and "years" for "units" and "periods".
`Renaming` applies labels inside warnings and notes, which give a name in quotes or within a term
such as ``log(sales)``. Elsewhere a plain word is prose, even if a column is called ``treated``.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.calendar.spans import DAY, WEEK
from panel_trop.data.panel_data import PanelData
from panel_trop.data.tables.frames import names_in
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit, Key
from panel_trop.runtime.brackets import split


def name_of(item: object) -> str:
    """Return a label as text, and a date without its midnight."""
    return str(item).removesuffix(" 00:00:00")


def check_text(name: str, value: object) -> str | None:
    """Return an option that is text or None."""
    if value is not None and not isinstance(value, str):
        raise PanelError(f"{name} must be text, not {value!r}.")
    return value


def _terms(covariates: str) -> list[str]:
    return [term.replace("`", "") for term in split(covariates, "+") if term]


class Labels:
    """A user's labels. A key matches an item that it equals, or is the text of."""

    def __init__(self, given: Mapping[Any, str] | None = None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise PanelError(
                f"labels must be a dict of names to text, as in {{'y': 'Sales'}}, not {given!r}."
            )
        for key, value in (given or {}).items():
            if not isinstance(value, str):
                raise PanelError(f"The label for {key!r} must be text, not {value!r}.")
        self.given = {name_of(key): value for key, value in (given or {}).items()}
        self._exact = dict(given or {})

    def __call__(self, item: Hashable, default: str | None = None) -> str:
        """Return the item's label, or else `default`, or else its own name."""
        name = name_of(item)
        own = self._exact.get(item, name if default is None else default)
        return self.given.get(name, own)

    def with_arms(self, fits: Iterable[Fit]) -> Labels:
        """Add a label for the cells under several arms, made from the labels of those arms."""
        names = [name for fit in fits if fit.panel.arms for name in fit.panel.arms.names]
        joint = {name: " & ".join(map(self, name.split(" & "))) for name in names if " & " in name}
        return Labels(joint | self._exact)

    def covariates(self, covariates: str, earlier: Sequence[str] = ()) -> str:
        """Name some covariates; only the new ones, if they add to the last of the `earlier`."""
        terms = _terms(covariates)
        before = _terms(earlier[-1]) if earlier else []
        adds = bool(earlier) and terms[: len(before)] == before and len(terms) > len(before)
        if adds:
            usual = "+ " + " + ".join(map(self, terms[len(before) :]))
        else:
            usual = " + ".join(map(self, terms)) or "No covariates"
        return usual if len(terms) == 1 else self(covariates, usual)


def varying(keys: Sequence[Key]) -> list[str]:
    """Return the fields in which some keys differ, with the one that changes least often first."""
    changes = {
        field: sum(a[k] != b[k] for a, b in itertools.pairwise(keys))
        for k, field in enumerate(Key._fields)
    }
    return sorted(filter(changes.__getitem__, changes), key=changes.__getitem__)


def key_names(
    members: Mapping[Key, Fit | str], split: Hashable, labels: Labels, brief: bool = False
) -> dict[Key, dict[str, str]]:
    """Return what each field of each key is called. `brief` suits keys that stand in order."""
    fitted = {key: fit for key, fit in members.items() if isinstance(fit, Fit)}
    titles = {key.estimator: fit.traits.name for key, fit in fitted.items()}
    steps = list(dict.fromkeys(key.covariates for key in members))

    def estimator(name: str) -> str:
        title = titles.get(name, name)
        return labels(name, labels(title) if title.casefold() == name else name)

    def sample(value: Hashable) -> str:
        if value is None:
            return labels(None, "All")
        bare = isinstance(value, str) or split is None  # a number says nothing by itself
        return labels(value, None if bare else f"{labels(split)} = {name_of(value)}")

    return {
        key: {
            "outcome": labels(key.outcome),
            "covariates": labels.covariates(
                key.covariates, steps[: steps.index(key.covariates)] if brief else ()
            ),
            "sample": sample(key.sample),
            "estimator": estimator(key.estimator),
        }
        for key in members
    }


_UNITS = (
    "airport|area|bank|block|borough|branch|brand|canton|city|class|clinic|college|commune|"
    "community|company|country|county|customer|department|district|employer|establishment|"
    "factory|family|farm|firm|hospital|hotel|household|individual|industry|location|market|"
    "municipality|nation|neighborhood|neighbourhood|occupation|parish|patient|person|plant|"
    "precinct|prefecture|product|province|region|restaurant|route|school|sector|shop|site|state|"
    "station|store|student|team|territory|town|tract|university|user|village|ward|worker|zone"
)
_PERIODS = "year|quarter|month|week|day|hour|wave|round|season|semester"
_IDENTIFIER = r"[\W_]?(?:id|code|name|fips|no|num|number|abb|abbr)"
_STEPS = {
    ("months", 12.0): "year",
    ("months", 3.0): "quarter",
    ("months", 1.0): "month",
    ("weeks", 1.0): "week",
    ("seconds", WEEK): "week",
    ("seconds", DAY): "day",
    ("seconds", DAY / 24): "hour",
}
# Quoted names, keywords, "a unit of cost" and "the outcome's units" are not the panel's units.
_PROSE = re.compile(
    r"""(?<!\w)(?:'.*?'|".*?")(?!\w)|'s (?:own )?units|"""
    r"(?<![\w(-])(?P<article>[Aa] )?(?P<word>[Uu]nit|[Pp]eriod)(?P<s>s?)(?![\w=)-]| of\b)"
)


@dataclass(frozen=True)
class Noun:
    """A noun, which formats as its singular."""

    one: str

    def __str__(self) -> str:
        return self.one

    @property
    def many(self) -> str:
        """The plural."""
        if re.search("[^aeiou]y$", self.one):
            return f"{self.one[:-1]}ies"
        if re.search("(ss|us|x|ch|sh)$", self.one):
            return f"{self.one}es"
        return self.one if self.one.endswith("s") else f"{self.one}s"

    @property
    def any(self) -> str:
        """The singular with its indefinite article."""
        vowel = re.match("[aeio]|hour", self.one, re.IGNORECASE)
        return f"an {self.one}" if vowel else f"a {self.one}"

    def counted(self, number: int) -> str:
        """Return "1 county" or "2 counties"."""
        return f"{number:,} {self.one if number == 1 else self.many}"


UNIT = Noun("unit")
PERIOD = Noun("period")


def capital(text: str) -> str:
    """Return the text with its first letter in upper case, and the others as they are."""
    return text[:1].upper() + text[1:]


def _named(name: str, known: str) -> Noun | None:
    """Return the known noun that a name is, as "county" is for ``County`` or ``county_fips``."""
    bare = re.sub(f"{_IDENTIFIER}$", "", name.casefold())
    nouns = map(Noun, known.split("|"))
    return next((noun for noun in nouns if bare in (noun.one, noun.many)), None)


def noun_of(column: object, labels: Labels, otherwise: Noun = UNIT) -> Noun:
    """Return what a column of units or clusters holds: its label, or its name if that is a noun."""
    name = labels(str(column))
    known = _named(name, _UNITS)
    if known is not None:
        return known
    if name == str(column) or not name:
        return otherwise
    return Noun(name.lower() if name == name.capitalize() else name)


def _step(calendar: Calendar, name: str) -> Noun:
    """Name one step of the calendar. Years that lie four apart are "periods"."""
    if calendar.grid.doubt or calendar.grid.cycles or len(calendar.labels) < 2:
        return PERIOD
    if calendar.readings and calendar.readings[0].dated:
        steps = {(own.counts, np.diff(own.clock).min()) for own in calendar.readings}
        names = {_STEPS.get(step, PERIOD.one) for step in steps}
        return Noun(names.pop()) if len(names) == 1 else PERIOD
    if np.diff(calendar.clock).min() != 1.0:
        return PERIOD
    return _named(name, _PERIODS) or PERIOD


@dataclass(frozen=True)
class Nouns:
    """The nouns for a panel's units and periods."""

    unit: Noun = UNIT
    period: Noun = PERIOD

    @classmethod
    def of(cls, panel: PanelData, labels: Labels) -> Nouns:
        unit, time = panel.index
        return cls(noun_of(unit, labels), _step(panel.calendar, labels(time)))

    def _replaced(self, found: re.Match[str]) -> str:
        if not found["word"]:
            return found[0]
        noun = self.unit if found["word"].lower() == UNIT.one else self.period
        word = noun.many if found["s"] else noun.one
        if found["article"]:
            word = noun.any
        return capital(word) if found[0][0].isupper() else word

    def reword(self, sentence: str) -> str:
        """Put the nouns into one of the package's own sentences, which holds no label."""
        return _PROSE.sub(self._replaced, sentence)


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
    """Puts labels into messages.

    `labels` are keyed by the names that they replace. `units` are the units whose names are text.
    """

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
            if len(behind) == 1 and behind.isdisjoint(panel.index):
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
        """Label a text that may name a unit. Withhold it if a number in it is a labelled unit."""
        return self.note(text) if self._numbers.isdisjoint(_NUMBER.findall(text)) else _WITHHELD

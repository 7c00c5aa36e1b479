"""What the reader calls the units and the periods: counties and years, say."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from panel_trop.data.calendar.calendar import Calendar
from panel_trop.data.calendar.spans import DAY, WEEK
from panel_trop.data.panel_data import PanelData
from panel_trop.presentation.labels import Labels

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
        unit, time = panel.source.index
        return cls(noun_of(unit, labels), _step(panel.source.periods, labels(time)))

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

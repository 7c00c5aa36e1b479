"""Dates on which treatment begins, and the ways in which people write "never"."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar.calendar import PLACE, Calendar
from panel_trop.data.tables import values as read
from panel_trop.data.tables.values import is_mark, tidy
from panel_trop.exceptions import PanelError, PanelTropWarning, SuspectDataWarning, label, listed

_NEVER = r"|never( treated)?|[+-]?inf(inity)?|(9999+|99991231)(\.0)?|.*\b9999\b.*|2262-04-11.*"
_DISTANT = r"(99+|100+)(\.0)?"  # never, if after the last period
_ZERO = r"-?0+(\.0*)?"
_STATA_ZERO = r"(1960|0000)-01(-01( 00:00:00.*)?)?|01jan1960( 00:00:00)?|1960[hqmw]1"


def _written(pattern: str, items: list[Any]) -> Mask:
    """Flag the items that are written in some way. A last entry stands for a blank."""
    found = [re.fullmatch(pattern, tidy(str(item)).casefold()) is not None for item in items]
    return np.array([*found, False])


def stata_zeros(calendar: Calendar, items: list[Any]) -> Mask:
    """Flag what pandas makes of a Stata date of 0, if the periods start after January 1960."""
    zeros = _written(_STATA_ZERO, items)
    if zeros.any() and calendar.dates and calendar.dates[0].start[0] <= -3653 * 86400:
        zeros[:] = False
    return zeros


def stata_note(name: str) -> str:
    return f"In {name!r}, January 1960 (or the year 0) is Stata's date 0, and is read as never."


@dataclass(frozen=True)
class Dates:
    """A column of dates in a calendar.

    `places` and `never` have an entry for each of the distinct `items`, and a last one for a
    blank. `codes` give each row's entry.
    """

    name: str
    calendar: Calendar
    items: list[Any]
    codes: Positions
    places: np.ndarray
    never: Mask

    def __getitem__(self, key: str) -> Any:
        """Return a field of `PLACE` for each row."""
        return self.places[key][self.codes]

    def _listed(self, flagged: Mask) -> str:
        items = [self.items[k] for k in np.flatnonzero(flagged)]
        return listed(int(x) if isinstance(x, float) and x.is_integer() else x for x in items)

    def notes(self, held: bool = True) -> list[str]:
        """Return what the summary should say. With `held`, a date treats the period it is in."""
        notes = []
        if held and self.places["inside"].any():
            notes.append(
                f"A date in {self.name!r} that falls inside a period makes that period the first "
                "treated one."
            )
        late = (self.places["holding"] == len(self.calendar.labels)) & ~self.never
        if late.any():
            notes.append(
                f"Units whose date in {self.name!r} is after the last period are controls: "
                f"{self._listed(late)}."
            )
        if stata_zeros(self.calendar, self.items).any():
            notes.append(stata_note(self.name))
        return notes

    def far_outside(self) -> list[PanelTropWarning]:
        """Suspect the dates that are probably mistyped, or in another code."""
        labels = self.calendar.labels
        far = self.places["far"] & ~self.never
        message = (
            f"{self.name!r} has {self._listed(far)}, far outside the periods in {labels.name!r}, "
            f"which run from {label(labels[0])} to {label(labels[-1])}. A later date makes a unit "
            "a control, and an earlier one always treated. If it is mistyped or in another code, "
            "write it as the periods are written. For never, leave it blank."
        )
        return [SuspectDataWarning(message)] if far.any() else []

    def slots(self, unit: Positions) -> Floats:
        """Return the slot of each unit's date in the calendar's grid: inf for none."""
        given = self["holding"] < len(self.calendar.labels)
        slots = np.full(unit.max() + 1, np.inf)
        slots[unit[given]] = self["slot"][given]
        return slots


def place_dates(
    calendar: Calendar, dates: pd.Series, name: str = "", key: str = "holding"
) -> Dates:
    """Place a column of dates, as `Calendar.place` does. Never comes after every period."""
    codes, items = read.distinct(dates)
    labels = set(calendar.labels.tolist())
    never = _written(_NEVER, items) | stata_zeros(calendar, items)
    never |= [is_mark(str(item)) for item in items] + [True]
    if 0 not in labels and not any(0.0 in own.at and not own.dated for own in calendar.readings):
        never |= _written(_ZERO, items)
    never[:-1] &= np.array([item not in labels for item in items], bool)
    size = len(calendar.labels)
    places = np.array([(size, size, size, 0, False, False)] * len(never), PLACE)
    places[~never] = calendar.place([items[k] for k in np.flatnonzero(~never)], name, key)
    never |= _written(_DISTANT, items) & (places["holding"] == size)
    return Dates(name, calendar, items, codes, places, never)


def first_treated(
    dates: Dates, unit: Positions, units: pd.Index
) -> tuple[Positions, list[PanelTropWarning]]:
    """Return each unit's first treated period, T for never, and what is suspect.

    `unit` is the position in `units` of each row of the dates.
    """
    given = ~dates.never[dates.codes]
    first = np.full(len(units), len(dates.calendar.labels))
    first[unit[given]] = dates["holding"][given]
    differs = given & (dates["holding"] != first[unit])
    if differs.any():
        raise PanelError(
            f"adopted({dates.name}) needs one date for each unit, but it varies within "
            f"{listed(units[np.unique(unit[differs])])}. For treatment that switches on "
            "and off, give a column of 0 and 1."
        )
    notices = dates.far_outside()
    zero = _written(f"{_ZERO}|{_STATA_ZERO}", dates.items)[dates.codes]
    if zero.any() and (dates["holding"] < len(dates.calendar.labels)).all():
        message = (
            f"{dates.name!r} is 0 for {listed(units[np.unique(unit[zero])])}, which is a date in "
            f"{dates.calendar.labels.name!r}, and nothing else marks a unit as never treated. If "
            f"0 means never, make it blank, as in adopted({dates.name}.replace(0, np.nan))."
        )
        notices.append(SuspectDataWarning(message))
    return first, notices

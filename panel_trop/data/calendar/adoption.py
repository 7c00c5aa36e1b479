"""Dates on which treatment begins, and the ways in which people write "never"."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar.calendar import PLACE, Calendar
from panel_trop.data.tables import values as read
from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.numerals import NUMBER, is_mark, tidy
from panel_trop.data.tables.values import Mask
from panel_trop.exceptions import PanelError, PanelTropWarning, SuspectDataWarning, label, listed

_DISTANT = re.compile(r"(99+|100+|99991231)(\.0)?|.*\b9999\b.*|2262-04-11.*")  # stand for never


def _means_never(item: Any, zero_is_a_period: bool) -> bool:
    if isinstance(item, str):
        text = tidy(item).casefold()
        if not NUMBER.fullmatch(text):
            return not text or is_mark(text) or text in ("never", "never treated")
        item = float(text)
    return isinstance(item, Real) and (abs(item) == np.inf or (item == 0 and not zero_is_a_period))


@dataclass(frozen=True)
class Dates:
    """A column of dates in a calendar.

    `places` and `never` have an entry for each of the distinct `items`, and a last one for a
    blank. `codes` give each row's entry.
    """

    calendar: Calendar
    items: list[Any]
    codes: Codes
    places: np.ndarray
    never: Mask

    def __getitem__(self, key: str) -> Any:
        """Return a field of `PLACE` for each row."""
        return self.places[key][self.codes]

    def _period(self, position: int) -> str:
        labels = self.calendar.labels
        return label(labels[position]) if position < len(labels) else "no period"

    def notes(self, name: str) -> list[str]:
        """Return what the summary should say."""
        inside = self.places["inside"] & (self.places["holding"] == self.places["rival"])
        note = f"A date in {name!r} that falls inside a period makes that period the first treated"
        return [f"{note} one."] * bool(inside.any()) + self.too_late(name)

    def too_late(self, name: str) -> list[str]:
        """Return a note of the dates after the last period, which may be mistyped."""
        late = (self.places["holding"] == len(self.calendar.labels)) & ~self.never
        items = [self.items[k] for k in np.flatnonzero(late & ~self.places["far"])]
        items = [int(x) if isinstance(x, float) and x.is_integer() else x for x in items]
        items = [item for item in items if not _DISTANT.fullmatch(str(item))]
        note = f"{name!r} has {listed(items)}, after the last period, so those units are controls."
        return [note] if items else []

    def two_readings(self, subject: str) -> list[PanelTropWarning]:
        """Warn of dates whose period depends on what the labels mean."""
        unsure = np.flatnonzero(self.places["holding"] != self.places["rival"])
        if not len(unsure):
            return []
        place = self.places[unsure[0]]
        message = (
            f"{subject} has {listed(self.items[k] for k in unsure)}, whose period in "
            f"{self.calendar.labels.name!r} is not certain. {label(self.items[unsure[0]])} is "
            f"taken to be in {self._period(place['holding'])}, as it is if {place['doubt'][0]}, "
            f"but it is in {self._period(place['rival'])} if {place['doubt'][1]}. To be certain, "
            "give the label of the first treated period in place of the date."
        )
        return [SuspectDataWarning(message)]

    def far_outside(self, name: str) -> list[PanelTropWarning]:
        """Warn of dates that are probably mistyped, or in another code."""
        labels, far = self.calendar.labels, []
        for k in np.flatnonzero(self.places["far"]):
            if not (self.places["holding"][k] and _DISTANT.fullmatch(str(self.items[k]))):
                far.append(self.items[k])
        message = (
            f"{name!r} has {listed(str(item).removesuffix('.0') for item in far)}, far outside "
            f"the periods in {labels.name!r}, which run from {label(labels[0])} to "
            f"{label(labels[-1])}. A later date makes a unit a control, and an earlier one always "
            "treated. If it is mistyped or in another code, write it as the periods are written. "
            "For never, leave it blank."
        )
        return [SuspectDataWarning(message)] if far else []


def place_dates(calendar: Calendar, dates: pd.Series) -> Dates:
    """Place a column of dates. One that means never comes after every period."""
    codes, items = read.distinct(dates)
    labels, size = set(calendar.labels.tolist()), len(calendar.labels)
    zero = 0 in labels or any(not r.dated and 0.0 in r.at for r in calendar.readings)
    never = np.array([_means_never(item, zero) and item not in labels for item in items] + [True])
    places = np.array([(size, size, size, size, False, False, None)] * len(never), PLACE)
    places[~never] = calendar.place([items[k] for k in np.flatnonzero(~never)])
    return Dates(calendar, items, codes, places, never)


def _zero_notices(name: str, dates: Dates, unit: Codes, units: pd.Index) -> list[PanelTropWarning]:
    """Warn where 0 is a period, and may have been meant as never since nothing else is."""
    zero = np.array([str(item).strip() in ("0", "0.0") for item in dates.items] + [False])
    rows = zero[dates.codes]
    if not rows.any() or (dates["holding"] == len(dates.calendar.labels)).any():
        return []
    message = (
        f"{name!r} is 0 for {listed(units[np.unique(unit[rows])])}. That is one of the periods in "
        f"{dates.calendar.labels.name!r}, so it is read as their date of adoption. If 0 means "
        f"never, make it blank, as in adopted({name}.replace(0, np.nan))."
    )
    return [SuspectDataWarning(message)]


def first_treated(
    name: str, dates: Dates, unit: Codes, units: pd.Index
) -> tuple[Codes, list[PanelTropWarning]]:
    """Return each unit's first treated period, T for never, and the warnings.

    `unit` is the position in `units` of each row of the dates.
    """
    start, given = dates["holding"], ~dates.never[dates.codes]
    first = np.full(len(units), len(dates.calendar.labels))
    first[unit[given]] = start[given]
    if (differs := given & (start != first[unit])).any():
        raise PanelError(
            f"adopted({name}) needs one date for each unit, but it varies within "
            f"{listed(units[np.unique(unit[differs])])}. For treatment that switches on "
            "and off, give a column of 0 and 1."
        )
    doubts = *dates.two_readings(repr(name)), *dates.far_outside(name)
    return first, [*doubts, *_zero_notices(name, dates, unit, units)]

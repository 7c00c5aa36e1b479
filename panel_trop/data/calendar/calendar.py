"""The periods of a panel as spans of time, and the place of any other time among them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar import spans
from panel_trop.data.calendar.codes import decoded, digits
from panel_trop.data.calendar.extents import extended
from panel_trop.data.calendar.grid import Grid, find_grid, uneven_notices, unevenness
from panel_trop.data.calendar.spans import DAY, YEAR, Spans
from panel_trop.data.calendar.spellings import readings_of, text_readings
from panel_trop.data.tables.values import Floats
from panel_trop.exceptions import PanelError, PanelTropWarning, listed

_FAR = 4.0  # times the calendar's own length, and at least ten years or steps

PLACE = np.dtype(
    [
        ("first", np.intp),  # the first label that is not before a time
        ("after", np.intp),  # the first label that is after it
        ("holding", np.intp),  # the period that holds it, or else the next one
        ("rival", np.intp),  # the same, in the other reading that `doubt` tells of
        ("inside", bool),  # whether that period has begun by then
        ("far", bool),  # whether it lies far outside the calendar
        ("doubt", object),  # what the two readings assume
    ]
)


class AmbiguousTimes(PanelError):
    """Labels can be read as times, but in more than one way."""


@dataclass(frozen=True)
class Calendar:
    """The user's labels in time order, each with a start and an end.

    `readings` say what times they are. There are several where text has readings that agree on
    the order alone, and none for categories that are not times. `clock` orders the labels, and
    `grain` is what their column is named for.
    """

    labels: pd.Index
    clock: Floats
    readings: tuple[Spans, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()
    grain: str | None = None

    @cached_property
    def _decoded(self) -> Spans | None:
        """The dates that numbers such as 2019 and 201903 may stand for."""
        found = decoded(self.readings[0], self.grain) if self.readings else None
        return found and _or_off_calendar(extended(found), self.labels[0])

    @property
    def _is_code(self) -> bool:
        found = self._decoded
        return found is not None and spans.are_years(spans.month_counts(found.at) // 12)

    @property
    def _steps(self) -> Spans | None:
        """The reading whose clock shows the spacing."""
        if self.readings and self.readings[0].at[0] >= 1e4 and self._decoded and self._is_code:
            rival = self._decoded.rival
            return rival if rival and rival.sparsity < self._decoded.sparsity else self._decoded
        if not self.readings and isinstance(self.labels, pd.CategoricalIndex):
            return spans.numbers(self.clock)
        return self.readings[0] if self.readings else None

    @cached_property
    def grid(self) -> Grid:
        """Each period's slot, by which seasons and lags count."""
        steps = self._steps
        return find_grid(self.labels, steps.clock if steps else self.clock, steps)

    def spacing_notices(self, user: str) -> list[PanelTropWarning]:
        """Warn of any longer step, for a `user` that knows only the periods with rows."""
        steps = self._steps
        return uneven_notices(unevenness(self.labels, steps.clock if steps else self.clock), user)

    def _recoded(self, numbers: Spans) -> Spans | None:
        """Return the dates behind numbers that do not compare with the labels by size."""
        width = digits(numbers.at[0])
        same = self._is_code and width == digits(self.readings[0].at[0])
        return (
            decoded(numbers) if self._is_code and width != 5 and (width == 8 or not same) else None
        )

    def compares_by_size(self, values: Floats) -> bool:
        """Say whether the periods are numbers, and `values` are in the same code."""
        if isinstance(self.labels, pd.CategoricalIndex) or any(r.dated for r in self.readings):
            return False
        values = np.unique(values[np.isfinite(values)])
        groups = (values[digits(values) == width] for width in (4, 6, 8))
        return not any(len(group) and self._recoded(spans.numbers(group)) for group in groups)

    def _read_beside(self, items: Sequence[Any]) -> list[tuple[Spans, Spans]]:
        """Return each way to read the periods and `items`."""
        labels, size, texts = self.labels.tolist(), len(self.labels), list(items)
        coded = any(own.dated for own in self.readings) and isinstance(labels[0], Real | str)
        if coded and all(isinstance(item, Real) for item in items):  # both may be like 72019
            labels, texts = ([str(x).removesuffix(".0") for x in xs] for xs in (labels, items))
        if all(isinstance(item, str) for item in (*labels, *texts)):  # the labels show the format
            pairs = [
                (own, both.take(slice(size, None)))
                for both in text_readings([*labels, *texts], every=True, grain=self.grain)
                for own in self.readings
                if np.array_equal(both.at[:size], own.at)
            ]
            if pairs:
                return pairs
        zone = getattr(labels[0], "tzinfo", None)
        others = readings_of(items, zone, self.grain, recode=False)
        return [(own, other) for own in self.readings for other in others]

    def _pairs(self, items: Sequence[Any]) -> Iterator[tuple[Spans, Spans]]:
        """Yield each way to put the periods and `items` on one line."""
        for own, other in self._read_beside(items):
            pair: tuple[Spans | None, Spans | None] = own, other
            if own.dated != other.dated:
                weekly = own.counts == "weeks" and digits(other.at[0]) == 6
                dates = other if other.dated else decoded(other, "week" if weekly else self.grain)
                pair = own if own.dated else self._decoded, dates
            elif own.counts == other.counts == "numbers" and (dates := self._recoded(other)):
                pair = self._decoded, dates
            elif not own.dated and own.counts != other.counts:
                raise PanelError(
                    f"Cannot place {listed(items)} among the periods in {self.labels.name!r}, "
                    f"which are {listed(self.labels, 3)}: a bare number beside a duration has no "
                    'unit. Give it one, with pd.to_timedelta(..., unit="D") or the like.'
                )
            if pair[0] is not None and pair[1] is not None:
                yield pair[0], _as_named(pair[0], pair[1], self.labels[0], items[0])

    def _place(self, items: Sequence[Any]) -> np.ndarray:
        answers = [_locate(own, other) for own, other in self._pairs(items)]
        problem = f"{listed(items)} among the periods in {self.labels.name!r}"
        if not answers:
            raise PanelError(
                f"Cannot place {problem}, which are {listed(self.labels, 3)}. "
                "Write them as the periods are written."
            )
        keys = ["first", "after", "holding"]
        if any((answer[keys] != answers[0][keys]).any() for answer in answers):
            raise AmbiguousTimes(
                f"There are two readings, such as day first or month first, for {problem}. "
                'Convert both with pd.to_datetime(..., format="%d/%m/%Y") or the like.'
            )
        return answers[0]

    def place(self, items: Sequence[Any]) -> np.ndarray:
        """Return a `PLACE` for each of some times, which need not be written as the labels are."""
        known = {item: k for k, item in enumerate(self.labels.tolist())}
        places, groups = np.zeros(len(items), PLACE), dict[int, list[int]]()
        for index, item in enumerate(items):
            if (k := known.get(item)) is not None:
                places[index] = k, k + 1, k, k, False, False, None
            else:  # numbers of different lengths are different codes
                whole = str(item).strip().partition(".")[0]
                coded = whole.isdigit() and str(item).count(".") < 2
                groups.setdefault(len(whole) if coded else 0, []).append(index)
        for group in groups.values():
            places[group] = self._place([items[index] for index in group])
        return places


def _or_off_calendar(years: Spans, label: Any) -> Spans:
    """Allow for labels such as "2019/20" and "FY2020", which do not say when a year starts."""
    first, text = spans.month_counts(years.start), str(label).strip().casefold()
    if (spans.month_counts(years.end) - first != 12).any():
        return years
    if re.search(r"\d{4}( ?[-/_] ?| to )\d\d", text):
        shift, meaning = 8, "it starts in September"
    elif re.match(r"[fa]y", text):
        shift, meaning = -6, "it ends in June"
    else:
        return years
    shifted = spans.months(first + shift, 12)
    rival = replace(years, start=shifted.start, end=shifted.end)
    return years.or_else("a year starts in January", rival, meaning)


def _months_early(item: Any) -> int:
    """Return how long before the calendar year of its name a fiscal `Period`'s year starts."""
    freq = item.freq if isinstance(item, pd.Period) else None
    return 12 - int(getattr(freq, "startingMonth", getattr(freq, "month", 12)))


def _as_named(own: Spans, other: Spans, label: Any, item: Any) -> Spans:
    """Read "2023Q1" and 2012 beside fiscal `Period`s as the names that pandas gives those."""
    shift = _months_early(item) - _months_early(label)
    if not shift or all(isinstance(x, pd.Period | dt.date | np.datetime64) for x in (label, item)):
        return other
    theirs, ours = (spans.month_counts(s.end) - spans.month_counts(s.start) for s in (other, own))
    if not np.isin(theirs, (3, 6, 12)).all() or not np.isin(ours, (3, 12)).all():
        return other
    fiscal = spans.months(spans.month_counts(other.start) + shift, theirs)
    if (theirs == ours[0]).all():
        return fiscal
    return other.or_else("it is in the calendar year", fiscal, "it is in the fiscal year")


def _locate(own: Spans, other: Spans) -> np.ndarray:
    """Return the `PLACE` of each of `other`."""
    if own.offset is not None and other.offset is not None and (own.end - own.start).max() < DAY:
        own, other = (  # on a wall clock, an hour may come twice
            replace(s, at=s.at - offset, start=s.start - offset, end=s.end - offset)
            for s, offset in ((own, own.offset), (other, other.offset))
        )
    places, size = np.zeros(len(other.at), PLACE), len(own.at)
    at = np.maximum.accumulate(own.at)

    def holding(periods: Spans, times: Spans) -> np.ndarray:
        ended = np.maximum.accumulate(periods.end).searchsorted(times.start, "right")
        return np.minimum(np.maximum.accumulate(periods.at).searchsorted(times.start), ended)

    places["first"] = first = at.searchsorted(other.start)
    places["after"] = np.maximum(at.searchsorted(other.start, "right"), at.searchsorted(other.end))
    places["holding"] = places["rival"] = held = holding(own, other)
    last = np.minimum(held, size - 1)
    places["inside"] = (held < size) & (own.start[last] < other.start) & (at[last] != other.start)
    if other.rival is not None and other.counts == "months":
        places["rival"] = holding(own, other.rival)
        places["doubt"].fill((other.meaning, other.rival.meaning))
    elif own.rival is not None:
        rival = holding(own.rival, other)
        if own.rival.counts == own.counts and np.array_equal(own.rival.at, own.at):
            settled = (other.end > other.start) & (places["after"] == first + 1)  # names one label
        else:  # another code, under which the date would be outside the calendar
            settled = rival == size
        places["rival"] = np.where(settled, held, rival)
        places["doubt"].fill((own.meaning, own.rival.meaning))
    step = YEAR if own.dated else np.diff(at).min() if size > 1 else np.inf
    reach = max(_FAR * (own.end[-1] - own.start[0]), 10.0 * step)
    places["far"] = (other.start > own.end[-1] + reach) | (other.start < own.start[0] - reach)
    return places

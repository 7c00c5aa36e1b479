"""The periods of a panel, their slots on a regular grid, and the place of any time among them."""

from __future__ import annotations

import datetime as dt
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar import spans
from panel_trop.data.calendar.spans import (
    DAY,
    WEEK,
    Spans,
    are_years,
    as_dates,
    digits,
    extended,
    month_counts,
)
from panel_trop.data.calendar.spellings import readings_of
from panel_trop.exceptions import PanelError, PanelTropWarning, label, listed
from panel_trop.runtime.spacing import Spacing

_SLACK = 0.05  # of a step
_MOST_TICKS = 50  # for each period, closed ones included


def unevenness(labels: pd.Index, clock: Floats) -> str:
    """Say where the steps between the periods are longer, if they are anywhere."""
    steps = clock[1:] - clock[:-1]
    longer = steps > (1.0 + _SLACK) * steps.min(initial=np.inf)
    if not longer.any():
        return ""
    return (
        f"The periods in {labels.name!r} are unevenly spaced, with longer steps after "
        f"{listed(labels[:-1][longer])}"
    )


def _cycles(spans: Spans, step: float, ticks: Positions) -> Iterator[tuple[int, int]]:
    """Yield the cycles in which closures may recur, and how often one must to count as such."""
    if spans.counts == "numbers":
        apart = np.diff(ticks[1:][np.diff(ticks) > 1])
        if len(apart):
            yield int(np.bincount(apart).argmax()), 3
        return
    lengths = {"months": (12.0,), "weeks": ()}.get(spans.counts, (DAY, WEEK))
    yield from ((int(size // step), 2) for size in lengths if size > step and size % step == 0)


def _closures(spans: Spans, step: float, ticks: Positions) -> tuple[Mask, list[tuple[int, int]]]:
    """Flag the ticks at a point of a cycle that never has a period, and return those cycles."""
    every = np.arange(ticks[-1] + 1)
    closed = np.zeros(len(every), bool)
    cycles = []
    if spans.counts == "seconds" and step <= DAY:  # a weekend need not recur to be one
        weekday = ((spans.at[0] + step * every) // DAY + 3) % 7
        closed = (weekday >= 5) & ~np.isin(weekday, weekday[ticks])
    for whole, often in _cycles(spans, step, ticks):
        phase = every % whole
        closed |= ~np.isin(phase, phase[ticks]) & (np.bincount(phase)[phase] >= often)
        shut = len(np.setdiff1d(phase[closed], phase[ticks]))
        if shut:
            cycles.append((whole, whole - shut))
    return closed, cycles


def _regular(spans: Spans, clock: Floats) -> Spacing | None:
    """Return the grid of a clock that mostly moves by one step, and otherwise by several."""
    steps = np.diff(clock)
    if not steps.min() > 0.0 or steps.sum() > _MOST_TICKS * len(clock) * steps.min():
        return None
    step = float(np.median(steps[steps <= (1.0 + _SLACK) * steps.min()]))
    moves = np.rint(steps / step).astype(np.intp)
    carries = ((steps >= 40) & (clock[1:] % 100 <= 1)).any()  # as 2352 to 2401 does
    if (carries and spans.counts == "numbers") or np.abs(steps / step - moves).max() > _SLACK:
        return None
    ticks = np.r_[0, np.cumsum(moves)]
    if are_years(clock) or (spans.counts == "months" and step % 12 == 0):
        return Spacing(ticks, ticks)  # absent years are counted, however many there are
    closed, cycles = _closures(spans, step, ticks)
    slots = ticks - np.cumsum(closed)[ticks]
    if np.mean(np.diff(slots) == 1) < 0.5:
        return None
    return Spacing(slots, ticks, tuple(cycles))


def find_grid(labels: pd.Index, clock: Floats, spans: Spans | None) -> Spacing:
    """Return the grid of some periods. Without `spans`, nothing says what a step is."""
    positions = np.arange(len(labels))
    doubt = unevenness(labels, clock)
    grids = []
    if doubt and spans is not None:
        # Opening hours follow the wall clock, and a meter that never stops follows UTC.
        clocks = [clock, spans.at] if spans.offset is not None else [clock]
        grids = list(filter(None, (_regular(spans, own) for own in clocks)))
    if spans is None or not grids:
        return Spacing(positions, positions, doubt=doubt)
    grid = min(grids, key=lambda found: int(found.slots[-1]))
    # Monday follows Friday for everyone, but whether June follows last August is not known.
    return replace(grid, doubt=doubt) if grid.cycles and spans.counts != "seconds" else grid


_FAR = 4.0  # times the calendar's own length, and at least ten years or steps

PLACE = np.dtype(
    [
        ("first", np.intp),  # the first label that is not before a time
        ("after", np.intp),  # the first label that is after it
        ("holding", np.intp),  # the period that holds it, or else the next one
        ("slot", np.intp),  # its slot in the grid, which may be that of an absent period
        ("inside", bool),  # whether that period has begun by then
        ("far", bool),  # whether it lies far outside the calendar
    ]
)


class AmbiguousTimes(PanelError):
    """Labels can be read as times, but in more than one way."""


@dataclass(frozen=True)
class Calendar:
    """The user's labels in time order, each with a start and an end.

    `readings` say what times they are. There are several where they agree on the order alone,
    and none for categories that are not times. `clock` orders the labels, `grain` is what their
    column is named for, and `notes` tell the summary how they were read.
    """

    labels: pd.Index
    clock: Floats
    readings: tuple[Spans, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()
    grain: str | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def dates(self) -> list[Spans]:
        """The readings as dates, with those that numbers such as 2019 and 201903 stand for."""
        found = list(self.readings)
        if found and not found[0].dated:
            codes = as_dates(found[0], self.grain)
            found = [span for code in codes for span in extended(code, self.labels.name)]
        return found and [*found, *_off_calendar(found[0], self.labels[0])]

    @cached_property
    def _steps(self) -> Spans | None:
        """The reading whose clock shows the spacing."""
        if not self.readings:
            declared = isinstance(self.labels, pd.CategoricalIndex)
            return spans.numbers(self.clock) if declared else None
        plain = all(0 <= number < 1e4 and number % 1 == 0 for number in self.readings[0].at)
        found = self.readings if plain else (*self.dates, *self.readings)
        return min(found, key=lambda reading: reading.sparsity)

    @cached_property
    def grid(self) -> Spacing:
        """Each period's slot, by which event time, seasons and lags count."""
        return find_grid(self.labels, self._steps.clock if self._steps else self.clock, self._steps)

    def summary(self) -> list[str]:
        """Return the `notes`, and say what a week is, and how event time counts."""
        notes = list(self.notes)
        meanings = " or ".join(own.meaning for own in self.dates)
        counts = [own.counts for own in self.dates]
        if meanings and (counts == ["seconds"] or set(counts) == {"weeks"}):
            notes.append(f"In {self.labels.name!r}, {meanings}.")
        skips = np.diff(self.grid.slots) > 1
        if skips.any():
            after = listed(self.labels[:-1][skips])
            notes.append(f"Event time counts the periods that no unit has, after {after}.")
        elif self.grid.doubt:
            notes.append(f"{self.grid.doubt}. Event time counts each as one step.")
        return notes

    def spacing_notices(self, user: str) -> list[PanelTropWarning]:
        """Warn of any longer step, for a `user` that knows only the periods with rows."""
        clock = self._steps.clock if self._steps else self.clock
        return replace(self.grid, doubt=unevenness(self.labels, clock)).notices(user)

    def compares_by_size(self, values: Floats) -> bool:
        """Say whether the periods are numbers, and `values` are not dates in another code."""
        if isinstance(self.labels, pd.CategoricalIndex) or self.readings[0].dated:
            return False
        others = set(digits(values[np.isfinite(values)])) - {digits(self.readings[0].at[0])}
        return not (others & {4, 6, 8} and self.dates)

    def _pairs(self, items: Sequence[Any]) -> list[tuple[Spans, Spans]]:
        """Return each way to put the periods and `items` on one line.

        Items are read in the labels' own spelling if they can be; else as any dates; else by size.
        """
        size = len(self.labels)
        zone = getattr(self.labels[0], "tzinfo", None)
        if self.dates and isinstance(self.labels[0], Real | str):
            joint = readings_of([*self.labels, *items], zone, self.grain, every=True)
            dates = [both for reading in joint for both in as_dates(reading, self.grain)]
            pairs = [
                (own, both.take(slice(size, None)))
                for own, both in itertools.product(self.dates, dates)
                if np.array_equal(both.at[:size], own.at)
            ]
            if pairs:
                return pairs
        grain = self.grain if self.grain in ("week", "quarter") else "month"
        grain = "week" if self.dates and self.dates[0].counts == "weeks" else grain
        others = readings_of(items, zone, grain)
        pairs = [
            (own, named)
            for own, other in itertools.product(self.dates, others)
            for date in as_dates(other, grain)[:1]
            for named in _as_named(own, date, self.labels[0], items[0])
        ]
        alike = itertools.product(self.readings, others)
        return pairs or [(own, other) for own, other in alike if own.counts == other.counts]

    def _place(self, items: Sequence[Any], name: str, key: str) -> np.ndarray:
        pairs = self._pairs(items)
        if not pairs:
            advice = "Write them as the periods are written."
            if self.readings and self.readings[0].counts == "durations":
                advice = 'A bare number has no unit: give it one, as pd.to_timedelta(3, "D") does.'
            raise PanelError(
                f"Cannot place {listed(items)} among the periods in {self.labels.name!r}, which "
                f"are {listed(self.labels, 3)}. {advice}"
            )
        own, other = pairs[0]
        places = _locate(own, other, self.grid)
        for rival, its_other in pairs[1:]:
            found = _locate(rival, its_other, self.grid)[key]
            unsure = found != places[key]
            if rival.counts == "weeks" != own.counts:  # as weeks, 202401 to 202412 end in March
                unsure &= found < len(self.labels)
            if unsure.any():
                k = int(unsure.argmax())
                periods = [*map(label, self.labels), "none"]
                meaning = (
                    its_other.meaning or rival.meaning or "the day and the month change places"
                )
                raise AmbiguousTimes(
                    f"{name} {label(items[k])}, which has two readings in {self.labels.name!r}: "
                    f"its period is {periods[places[key][k]]}, but {periods[found[k]]} if "
                    f"{meaning}. Give the period's own label in place of the date. Or name the "
                    "column for what it holds: week_start, week_end or year_end for dates, and "
                    "month or week for codes such as 202401. Or convert it with dt.to_period, "
                    "dt.tz_convert or pd.to_datetime(format=...)."
                )
        return places

    def place(self, items: Sequence[Any], name: str = "", key: str = "first") -> np.ndarray:
        """Return a `PLACE` for each of some times, which need not be written as the labels are.

        They are refused, under the `name` of their column, where readings differ on `key`.
        """
        known = {item: k for k, item in enumerate(self.labels.tolist())}
        places = np.zeros(len(items), PLACE)
        groups: dict[int, list[int]] = {}
        for index, item in enumerate(items):
            k = known.get(item)
            if k is not None:
                places[index] = k, k + 1, k, self.grid.slots[k], False, False
            else:  # numbers of different lengths are different codes
                whole = re.fullmatch(r"\s*(\d+)(\.\d*)?\s*", str(item))
                groups.setdefault(len(whole[1]) if whole else 0, []).append(index)
        subject = f"{name!r} has" if name else "The date is"
        for group in groups.values():
            places[group] = self._place([items[index] for index in group], subject, key)
        return places


def _off_calendar(years: Spans, label: Any) -> list[Spans]:
    """Return the other reading of "2019/20" and "FY2020", which do not say when a year starts."""
    first = month_counts(years.start)
    if years.counts != "months" or (month_counts(years.end) - first != 12).any():
        return []
    if re.search(r"\d{4}( ?[-/_] ?| to )\d\d(\d\d)?$", str(label)):
        other = spans.months(first + 8, 12, "a year starts in September")
    elif re.match(r"\s*[fa]y", str(label).casefold()):
        other = spans.months(first - 6, 12, "a year ends in June")
    else:
        return []
    return [replace(other, at=years.at)]


def _months_early(item: Any) -> int:
    """Return how long before the calendar year of its name a fiscal `Period`'s year starts."""
    freq = item.freq if isinstance(item, pd.Period) else None
    return 12 - int(getattr(freq, "startingMonth", getattr(freq, "month", 12)))


def _as_named(own: Spans, other: Spans, label: Any, item: Any) -> list[Spans]:
    """Read "2023Q1" and 2012 beside fiscal `Period`s as the names that pandas gives those."""
    shift = _months_early(item) - _months_early(label)
    theirs, ours = (month_counts(span.end) - month_counts(span.start) for span in (other, own))
    typed = all(isinstance(x, pd.Period | dt.date | np.datetime64) for x in (label, item))
    if not shift or typed or theirs.min() < 3 or ours.min() < 3:
        return [other]
    fiscal = spans.months(month_counts(other.start) + shift, theirs, "it is a fiscal year")
    return [fiscal] if (theirs == ours[0]).all() else [other, fiscal]


def _locate(own: Spans, other: Spans, grid: Spacing) -> np.ndarray:
    """Return the `PLACE` of each of `other`. One that names a single label is in that period."""
    if own.offset is not None and other.offset is not None and (own.end - own.start).max() < DAY:
        own, other = (  # on a wall clock, an hour may come twice
            replace(s, at=s.at - offset, start=s.start - offset, end=s.end - offset)
            for s, offset in ((own, own.offset), (other, other.offset))
        )
    places = np.zeros(len(other.at), PLACE)
    at = np.maximum.accumulate(own.at)
    first = at.searchsorted(other.start)
    after = np.maximum(at.searchsorted(other.start, "right"), at.searchsorted(other.end))
    ended = np.maximum.accumulate(own.end).searchsorted(other.start, "right")
    held = np.where(after == first + 1, first, np.minimum(first, ended))
    last = np.minimum(held, len(at) - 1)
    places["first"] = first
    places["after"] = after
    places["holding"] = held
    clock = month_counts if own.counts == "months" else np.asarray
    slot = np.interp(clock(other.start), clock(own.start), grid.slots) + 1e-9
    places["slot"] = np.clip(slot, np.r_[0, grid.slots + 1][last], grid.slots[last])
    places["inside"] = (
        (held < len(at)) & (own.start[last] < other.start) & (at[last] != other.start)
    )
    step = 365.25 * DAY if own.dated else np.diff(at).min(initial=np.inf)
    reach = max(_FAR * (own.end[-1] - own.start[0]), 10.0 * step)
    places["far"] = (other.start > own.end[-1] + reach) | (other.start < own.start[0] - reach)
    return places

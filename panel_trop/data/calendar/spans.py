"""Labels as spans on a line of time, so that any two kinds can be compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.values import Floats

DAY = 86400.0
WEEK = 7 * DAY


@dataclass(frozen=True)
class Spans:
    """One reading of some labels.

    Attributes
    ----------
    counts : str
        What the clock counts.
    clock : array
        Orders the labels, and is evenly spaced where they are.
    at, start, end : arrays
        Where each label stands, and the span that it stands for: seconds since 1970 on a wall
        clock if `dated`, and otherwise the numbers themselves. An instant has no length.
    offset : array, optional
        Seconds ahead of UTC, for times of day in a zone.
    meaning : str
        What this reading assumes, where the labels allow others.
    """

    counts: Literal["numbers", "durations", "seconds", "weeks", "months"]
    clock: Floats
    at: Floats
    start: Floats
    end: Floats
    offset: Floats | None = None
    meaning: str = ""

    @property
    def dated(self) -> bool:
        return self.counts not in ("numbers", "durations")

    @property
    def ranks(self) -> Codes:
        return np.unique(self.clock, return_inverse=True)[1]

    @property
    def sparsity(self) -> float:
        """How many of the shortest steps the labels span, for each label: 1 if evenly spaced."""
        steps = np.diff(np.unique(self.clock))
        return float(steps.mean() / steps.min()) if len(steps) else 1.0

    def take(self, index: Any) -> Spans:
        """Return some of the labels."""
        arrays = {name: a[index] for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)


def are_years(values: Floats) -> bool:
    """Say whether numbers are all whole and in the range of years that data cover."""
    return bool(((values >= 1800) & (values <= 2100) & (values == values.round())).all())


def numbers(values: Any, end: Any = None) -> Spans:
    """Return plain numbers as times."""
    start = np.asarray(values, float)
    return Spans("numbers", start, start, start, start if end is None else np.asarray(end, float))


def month_starts(count: Any) -> Floats:
    """Return the starts of the months that come `count` months after the year 0."""
    since = (np.asarray(count) - 1970 * 12).astype(np.int64)
    seconds: Floats = since.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return seconds


def month_counts(seconds: Floats) -> Floats:
    """The inverse of `month_starts`, for any time in a month."""
    stamps = np.floor(seconds).astype(np.int64).astype("datetime64[s]")
    count: Floats = stamps.astype("datetime64[M]").astype(float) + 1970 * 12
    return count


def months(count: Any, length: Any = 1, meaning: str = "") -> Spans:
    """Return spans of `length` months, which start `count` months after the year 0."""
    first = np.asarray(count, float)
    start = month_starts(first)
    return Spans("months", first, start, start, month_starts(first + length), meaning=meaning)


def weeks(year: Any, week: Any, earliest: int, weekday: int, meaning: str) -> Spans:
    """Return numbered weeks. Week 1 starts on a `weekday`, `earliest` days into the year or later.

    A year has a week 53 where the labels give it one. If they count from 0, so it is with 0 and 52.
    """
    always = 51 if (week == 0).any() else 52
    code = 100 * year + week
    extra = np.unique(code[(week == 0) | (week > always)]).searchsorted(code, "right")
    day = month_starts(12 * year) / DAY + earliest
    start = DAY * (day + (weekday - day - 3.0) % 7.0 + 7.0 * (week - 1))  # day 0 was a Thursday
    end = start + WEEK
    if earliest == 0:  # strftime cuts a week in two at the new year
        start, end = np.clip([start, end], month_starts(12 * year), month_starts(12 * year + 12))
    clock = always * year + np.minimum(week, always) + extra
    return Spans("weeks", clock, start, start, end, meaning=meaning)


def points(at: Floats) -> Spans:
    """Return instants on a wall clock.

    The clock counts months where no two share one, unless they step by a fixed number of days,
    and whole days where no two share one.
    """
    days, count = np.floor(at / DAY), month_counts(at)
    steps, distinct = np.diff(np.unique(days)), len(np.unique(at))
    if len(steps) + 1 < distinct:
        return Spans("seconds", at, at, at, at)
    edges = (month_starts(count + k) / DAY - days for k in (0, 1))
    same_day = any(np.ptp(distance) == 0.0 for distance in edges)
    if len(steps) and len(set(count)) == distinct and (same_day or (steps % steps.min()).any()):
        return Spans("months", count, at, at, at)
    return Spans("seconds", days * DAY, at, at, at)


def instants(items: Sequence[Any], zone: Any = None) -> list[Spans]:
    """Read dates on a wall clock in `zone`. There is no reading if only some have a time zone."""
    stamps = [pd.Timestamp(item) for item in items]
    # As a float, a day's last nanosecond would round up to the next day.
    stamps = [stamp.replace(nanosecond=0) if stamp.nanosecond else stamp for stamp in stamps]
    if len({stamp.tz is None for stamp in stamps}) > 1:
        return []
    if stamps[0].tz is None:
        return [points(np.array([stamp.timestamp() for stamp in stamps]))]
    utc = np.array([stamp.timestamp() for stamp in stamps])
    offset = np.array([s.tz_convert(zone or s.tz).utcoffset().total_seconds() for s in stamps])
    found = replace(points(utc + offset), offset=offset)
    if len(set(found.at // DAY)) < len(stamps):  # a change of the clocks repeats an hour
        return [replace(found, counts="seconds", clock=utc)]
    return [found]


def periods(items: Sequence[pd.Period]) -> Spans:
    """Return `Period`s of one frequency."""
    index = pd.PeriodIndex(items)
    start, end = ((index + k).asfreq("s", "start").asi8.astype(float) for k in (0, 1))
    if index.freq.rule_code[0] in "MQYA":
        return months(month_counts(start), month_counts(end) - month_counts(start))
    clock = start if (end > start).all() else (index.asi8 - index.asi8.min()).astype(float)
    return Spans("seconds", clock, start, start, end)

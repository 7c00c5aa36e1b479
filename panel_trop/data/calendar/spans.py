"""Labels as spans on a line of time, so that any two kinds can be compared."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.values import Floats

DAY = 86400.0
WEEK, YEAR = 7 * DAY, 365.25 * DAY
_EPOCH, _SECOND = dt.datetime(1970, 1, 1), dt.timedelta(seconds=1)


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
    meaning, rival : optional
        What this reading assumes, and another that the labels allow.
    """

    counts: Literal["numbers", "durations", "seconds", "weeks", "months"]
    clock: Floats
    at: Floats
    start: Floats
    end: Floats
    offset: Floats | None = None
    meaning: str = ""
    rival: Spans | None = None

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
        arrays = (a[index] for a in (self.clock, self.at, self.start, self.end))
        taken, offset = Spans(self.counts, *arrays), self.offset
        rival = self.rival and self.rival.take(index)
        offset = None if offset is None else offset[index]
        return replace(taken, offset=offset, meaning=self.meaning, rival=rival)

    def or_else(self, meaning: str, rival: Spans, its_meaning: str) -> Spans:
        """Return this reading, with a rival."""
        return replace(self, meaning=meaning, rival=replace(rival, meaning=its_meaning))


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


def months(count: Any, length: Any = 1) -> Spans:
    """Return spans of `length` months, which start `count` months after the year 0."""
    first = np.asarray(count, float)
    start = month_starts(first)
    return Spans("months", first, start, start, month_starts(first + length))


def weeks(year: Any, week: Any) -> Spans:
    """Return ISO weeks. A year has a week 53 where the labels give it one."""
    clock = 52.0 * year + week + np.searchsorted(np.unique(year[week > 52]), year)
    fourth = month_starts(12 * year) / DAY + 3.0  # of January, which is in week 1
    start = DAY * (fourth - (fourth + 3.0) % 7.0 + 7.0 * (week - 1))
    return Spans("weeks", clock, start, start, start + WEEK)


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


def instants(stamps: Sequence[dt.datetime], zone: Any = None) -> Spans:
    """Return dates, all with a time zone or all without, as read on a wall clock in `zone`."""
    zoned = stamps[0].tzinfo is not None
    local = [s.astimezone(zone) for s in stamps] if zoned and zone is not None else stamps
    wall = [
        dt.datetime(s.year, s.month, s.day, s.hour, s.minute, s.second, s.microsecond)
        for s in local
    ]
    found = points(np.array([(stamp - _EPOCH) / _SECOND for stamp in wall]))
    if not zoned:
        return found
    offset = np.array([(stamp.utcoffset() or 0 * _SECOND) / _SECOND for stamp in local])
    hourly = len(set(found.at // DAY)) < len(stamps)  # a change of the clocks repeats an hour
    if hourly:
        found = replace(found, counts="seconds", clock=found.at - offset)
    return replace(found, offset=offset)


def periods(items: Sequence[pd.Period]) -> Spans:
    """Return `Period`s of one frequency."""
    index = pd.PeriodIndex(items)
    start, end = ((index + k).asfreq("s", "start").asi8.astype(float) for k in (0, 1))
    if index.freq.rule_code[0] in "MQYA":
        return months(month_counts(start), month_counts(end) - month_counts(start))
    clock = start if (end > start).all() else (index.asi8 - index.asi8.min()).astype(float)
    return Spans("seconds", clock, start, start, end)

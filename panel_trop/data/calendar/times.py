"""Labels as points or spans on a line of time, so that any two kinds can be compared."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.tables.values import Floats

_EPOCH = dt.datetime(1970, 1, 1)


@dataclass(frozen=True)
class Times:
    """One reading of some labels.

    Attributes
    ----------
    clock : array
        Orders the labels, and is evenly spaced where they are.
    start, end : arrays
        Days since 1970 if `calendar`, and otherwise the numbers themselves. They are equal for
        an instant; a month ends where the next one starts.
    """

    clock: Floats
    start: Floats
    end: Floats
    calendar: bool = False

    def take(self, index: Any) -> Times:
        """Return some of the labels."""
        return Times(self.clock[index], self.start[index], self.end[index], self.calendar)

    @property
    def ranks(self) -> Any:
        return np.unique(self.clock, return_inverse=True)[1]

    @property
    def sparsity(self) -> float:
        """How many of the shortest steps the labels span, for each label: 1 if evenly spaced."""
        steps = np.diff(np.unique(self.clock))
        return float(steps.mean() / steps.min()) if len(steps) else 1.0

    def on_calendar(self) -> Times | None:
        """Read numbers as 2019, 2019.25, 201903 or 20190301; None if they are none of these."""
        if self.calendar:
            return self
        start = self.start
        if ((start >= 1000) & (start <= 9999)).all():
            whole = (start == start.round()).all()
            end = np.where(self.end > start, self.end, start + whole)
            first, last = (_month_days(np.round(12 * t)) for t in (start, end))
            return Times(self.clock, first, last, True)
        if not ((start == start.round()) & (start >= 1e5) & (start < 1e8)).all():
            return None
        if ((start < 1e6) & (start % 100 >= 1) & (start % 100 <= 12)).all():
            return months(start // 100 * 12 + start % 100 - 1)
        try:
            return instants([dt.datetime.strptime(f"{day:08.0f}", "%Y%m%d") for day in start])
        except ValueError:
            return None


def numbers(values: Any, end: Any = None) -> Times:
    """Return plain numbers as times."""
    start = np.asarray(values, float)
    return Times(start, start, start if end is None else np.asarray(end, float))


def _month_days(count: Floats) -> Floats:
    since = (np.asarray(count) - 1970 * 12).astype(np.int64)
    days: Floats = since.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return days


def months(count: Any, length: int = 1) -> Times:
    """Return spans of `length` months, which start `count` months after the year 0."""
    first = np.asarray(count, float)
    return Times(first / length, _month_days(first), _month_days(first + length), True)


def _days(stamp: dt.datetime) -> float:
    wall = dt.datetime(*stamp.timetuple()[:6], stamp.microsecond)
    return (wall - _EPOCH) / dt.timedelta(days=1)


def instants(stamps: Sequence[dt.datetime], zone: Any = None) -> Times:
    """Return dates, all with a time zone or all without, as read on a wall clock in `zone`.

    The clock counts months where no two dates share one, since months differ in length, and
    days where no two share one, since a change of the clocks makes a day longer.
    """
    zoned = bool(stamps) and stamps[0].tzinfo is not None
    local = [s.astimezone(zone) for s in stamps] if zoned and zone is not None else stamps
    days = np.array([_days(stamp) for stamp in local])
    hourly = zoned and len(set(np.floor(days))) < len(days)
    plain = [(s.astimezone(dt.UTC) if hourly else s).replace(tzinfo=None) for s in local]
    seconds = [(stamp - plain[0]) / dt.timedelta(seconds=1) for stamp in plain]
    count = np.array([stamp.year * 12.0 + stamp.month for stamp in local])
    monthly = len(set(count)) == len(count) and len(set(np.diff(np.sort(seconds)))) > 1
    return Times(count if monthly else np.array(seconds), days, days, True)


def spans(periods: Sequence[pd.Period]) -> Times:
    """Return `Period`s of one frequency."""

    def first_instant(period: pd.Period) -> float:
        second = period.asfreq("s", "start")
        return float(second.ordinal) / 86400.0

    clock = np.array([float(period.ordinal) for period in periods])
    start, end = (np.array([first_instant(p + k) for p in periods]) for k in (0, 1))
    return Times(clock, start, end, True)

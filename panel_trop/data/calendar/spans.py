"""Labels as spans of time: dates, numbers that stand for them, and how long each lasts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar import spans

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
    def ranks(self) -> Positions:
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
    days = np.floor(at / DAY)
    count = month_counts(at)
    steps = np.diff(np.unique(days))
    distinct = len(np.unique(at))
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


_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}


def digits(values: Floats) -> Floats:
    """Count the digits before the point."""
    count: Floats = np.floor(np.log10(np.maximum(np.abs(values), 1.0))) + 1.0
    return count


def year_month_day(year: Floats, month: Floats, day: Floats) -> list[Spans]:
    """Read three numbers as dates, if they all are."""
    try:
        return spans.instants(pd.to_datetime({"year": year, "month": month, "day": day}).tolist())
    except (ValueError, OverflowError):
        return []


def year_and_part(year: Floats, part: Floats, grain: str | None) -> list[Spans]:
    """Read years with a week, a month, a quarter or a half, if every part can be one.

    Weeks are ISO's, or those of strftime's %W. If there is a week 0, they are %W's or %U's.
    """
    if grain == "week" and np.isin(part, range(54)).all():
        mondays = spans.weeks(year, part, 0, 0, "week 1 starts on the year's first Monday")
        if (part == 0).any():
            return [mondays, spans.weeks(year, part, 0, 6, "weeks start on Sunday")]
        return [spans.weeks(year, part, -3, 0, "the weeks are ISO's"), mondays]
    length = _MONTHS_IN.get(str(grain))
    if length is None or not np.isin(part, range(1, 12 // length + 1)).all():
        return []
    return [spans.months(12 * year + length * (part - 1), length, f"the codes are {grain}s")]


def _any_part(year: Floats, part: Floats, grain: str | None) -> list[Spans]:
    """Read the parts as `grain`; or else as months, and as any other that skips few periods."""
    if not spans.are_years(year):
        return []
    others = year_and_part(year, part, "quarter") if np.ptp(year) else []
    others += year_and_part(year, part, "week")
    even = [reading for reading in others if reading.sparsity < 1.5]
    return year_and_part(year, part, grain) or year_and_part(year, part, "month") + even


def _years(numbers: Spans) -> list[Spans]:
    """Read 2019, its fractions such as 2019.25, and 2019.1 to 2019.4 or 2019.01 to 2019.12."""
    year, fraction = np.divmod(numbers.at, 1)
    if not fraction.any():
        return [spans.months(12 * year, 12 * np.maximum(numbers.end - year, 1.0))]
    for size, parts, grain in ((10, 4, "quarter"), (100, 12, "month")):
        part = (size * fraction).round(6)
        if set(part) == set(range(1, parts + 1)):
            return year_and_part(year, part, grain)
    months = 12 * numbers.at
    if np.abs(months - months.round()).max() < 0.1:
        return [spans.points(spans.month_starts(months.round()))]
    start = spans.month_starts(12 * year)
    return [spans.points(start + fraction * (spans.month_starts(12 * year + 12) - start))]


def as_dates(reading: Spans, grain: str | None = None) -> list[Spans]:
    """Return the dates behind a reading: itself, or those of numbers whose year comes first."""
    if reading.counts != "numbers":
        return [reading] if reading.dated else []
    values = reading.at
    widths = set(digits(values)) if values.min() > 0.0 else set()
    if widths == {4}:
        return _years(reading)
    if widths == {5} and len(values) > 2 and spans.are_years(values // 10):
        return year_and_part(values // 10, values % 10, "quarter")
    if widths == {6}:
        return _any_part(values // 100, values % 100, grain)
    if widths == {8} and spans.are_years(values // 1e4):
        return year_month_day(values // 1e4, values // 100 % 100, values % 100)
    return []


def number_readings(values: Floats, grain: str | None) -> list[Spans]:
    """Return the numbers as they are, unless they are dates that do not sort by size.

    Those have the year last, as 72019, 7.2019 and 1072019 do, or lack a zero, as 20197 does.
    """
    if not 1.0 <= values.min() <= values.max() < 1e8:
        return [spans.numbers(values)]
    whole = values if values.max() >= 13.0 else (values * 1e4).round(6)
    part, year = np.divmod(whole, 1e4)
    found = []
    if np.ptp(part) and spans.are_years(year):
        found += _any_part(year, part, grain)
        found += year_month_day(year, part % 100, part // 100)
        found += year_month_day(year, part // 100, part % 100)
    if set(digits(whole)) == {5, 6}:
        year, part = np.divmod(whole, np.where(whole < 1e5, 10, 100))
        found += _any_part(year, part, grain)
    return found or [spans.numbers(values)]


_NEAR_EDGE = 4  # days: a month's first or last working day is no further in
_SIDES = {  # of its period, at which a column's name may put a date
    "start": r"start|begin|commenc|week.?of$|^w.c$",
    "end": r"(^|[^a-z]|week|wk|month|quarter|year|period)end(s|ed|ing)?(date|$|[^a-z])|^w.e$",
}


def _usual(steps: Floats) -> float:
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _at_edges(at: Floats, days: int = _NEAR_EDGE) -> tuple[Mask, Mask]:
    """Flag the dates in the first few days of their month, and those in the last few."""
    count = month_counts(at)
    return at < month_starts(count) + days * DAY, at >= month_starts(count + 1) - days * DAY


def by_either_edge(labels: Spans) -> Spans | None:
    """Return the months, quarters or years of which some dates are first days and the rest last."""
    first, last = _at_edges(labels.at)
    edges = month_counts(labels.at) + last
    if not ((first | last).all() and first.any() and last.any() and np.ptp(edges)):
        return None
    length = np.gcd.reduce([*np.diff(edges).astype(int), 12])
    return months(edges - length * last, length)


def _by_months(labels: Spans) -> list[Spans]:
    """Return months, quarters or years; nothing for dates as far apart as elections are."""
    count = month_counts(labels.at)
    length = np.gcd.reduce([*np.diff(count).astype(int), 12])
    if _usual(np.diff(count)) != length and not any(map(np.all, _at_edges(labels.at, 1))):
        return []
    name = {3: "quarter", 6: "half-year", 12: "year"}.get(length, "period")
    found = [months(count - count % length, length, f"a label stands for its calendar {name}")]
    first, last = _at_edges(labels.at)
    if first.all() and count[0] % length:
        found.append(months(count, length, f"a label starts a fiscal {name}"))
    if last.all() and (count[0] + 1) % length:
        found.append(months(count + 1 - length, length, f"a label ends a fiscal {name}"))
    return [replace(labels, start=span.start, end=span.end, meaning=span.meaning) for span in found]


def _by_days(labels: Spans) -> list[Spans]:
    """Return whole days, or weeks and the like, whose label may be the first day or the last."""
    day = labels.at // DAY * DAY
    steps = np.diff(day)
    usual = _usual(steps)
    if usual == DAY or usual > (31 if (steps % usual).any() else 366) * DAY:
        return [replace(labels, start=day, end=day + DAY)]
    lengths = np.where(steps < 1.5 * usual, steps, usual)  # a longer one skips absent periods
    meaning = f"a label is the {{}} day of its {'week' if usual == 7 * DAY else 'period'}"
    start = day + DAY - np.r_[usual, lengths]
    return [
        replace(
            labels, start=day, end=day + np.r_[lengths, usual], meaning=meaning.format("first")
        ),
        replace(labels, start=start, end=day + DAY, meaning=meaning.format("last")),
    ]


def extended(labels: Spans, name: object = "") -> list[Spans]:
    """Return each way to give some periods, in order, a start and an end.

    The `name` of their column, such as ``week_start``, may say at which end the labels stand.
    """
    if len(labels.at) < 2 or (labels.end > labels.start).any() or labels.counts == "numbers":
        return [labels]
    if not labels.dated or not np.diff(labels.at // DAY).all():
        steps = np.diff(labels.clock)
        usual = _usual(steps)
        return [replace(labels, end=labels.at + np.minimum(np.r_[steps, usual], usual))]
    found = (_by_months(labels) if labels.counts == "months" else []) or _by_days(labels)
    sides = [side for side, words in _SIDES.items() if re.search(words, str(name).casefold())]
    if len(sides) == 1 and len(found) > 1:
        found = [min(found, key=lambda span: np.abs(getattr(span, sides[0]) - span.at).max())]
    late = (labels.at % DAY > DAY / 2) & (labels.at % 900.0 == 0.0)
    if labels.offset is not None and not labels.offset.any() and late.all():
        # A database gives midnights east of Greenwich in UTC, where they fall on the day before.
        ends = labels.at + (found[0].end - found[0].start)
        found.append(replace(labels, end=ends, meaning="a label is a local midnight, given in UTC"))
    return found

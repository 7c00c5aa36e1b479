"""Numbers that stand for dates, such as 2019.25, 201903, 20190301 and 72019."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.data.calendar import spans
from panel_trop.data.calendar.spans import Spans
from panel_trop.data.tables.values import Floats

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
    """Read the parts as `grain`; or else as months, and as whatever else leaves few holes."""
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

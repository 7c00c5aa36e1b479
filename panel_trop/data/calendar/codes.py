"""Numbers that stand for dates, such as 2019.25, 201903, 20190301 and 72019."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panel_trop.data.calendar import spans
from panel_trop.data.calendar.spans import Spans
from panel_trop.data.tables.values import Floats


def digits(values: Floats) -> Floats:
    """Count the digits before the point."""
    count: Floats = np.floor(np.log10(np.maximum(np.abs(values), 1.0))) + 1.0
    return count


def year_month_day(year: Floats, month: Floats, day: Floats) -> Spans | None:
    """Read three numbers as dates, if they all are."""
    try:
        dates = zip(year, month, day, strict=True)
        return spans.instants([dt.datetime(int(y), int(m), int(d)) for y, m, d in dates])
    except (ValueError, OverflowError):
        return None


def _iso_or_counted(year: Floats, week: Floats) -> Spans:
    """Return ISO weeks. Those of strftime's %W are a week later if week 1 starts in December."""
    iso = spans.weeks(year, week)
    later = spans.WEEK * (iso.start - spans.WEEK * (week - 1) < spans.month_starts(12 * year))
    counted = replace(iso, start=iso.start + later, end=iso.end + later)
    return iso.or_else("the weeks are ISO's", counted, "week 1 starts on the year's first Monday")


def year_and_part(year: Floats, part: Floats, grain: str | None) -> Spans | None:
    """Read years with a week, a month, a quarter or a half, if every part can be one."""
    length = {"half": 6, "quarter": 3, "month": 1}.get(str(grain))
    most = 53 if grain == "week" else 12 // length if length else 0
    if not np.isin(part, range(1, most + 1)).all():
        return None
    if length is None:
        return _iso_or_counted(year, part)
    return spans.months(12 * year + length * (part - 1), length)


def _six_digits(year: Floats, part: Floats, grain: str | None) -> Spans | None:
    if grain in ("week", "month", "quarter") and (named := year_and_part(year, part, grain)):
        return named
    months, weeks = (year_and_part(year, part, kind) for kind in ("month", "week"))
    if months is None:
        return weeks if weeks and weeks.sparsity < 1.5 else None
    if np.ptp(year) == 0.0 and weeks is not None and len(year) > 1:
        return months.or_else("the codes are months", weeks, "they are weeks")
    quarters = year_and_part(year, part, "quarter")
    if quarters is not None and part.max() == 4 and quarters.sparsity < 1.5 and np.ptp(year):
        return months.or_else("the codes are months", quarters, "they are quarters")
    return months


def decoded(numbers: Spans, grain: str | None = None) -> Spans | None:
    """Read numbers whose year comes first. `grain` is what their column is named for."""
    values, widths = numbers.at, set(digits(numbers.at))
    whole = bool((values == values.round()).all())
    if numbers.counts != "numbers" or len(widths) != 1 or not (values > 0.0).all():
        return None
    if widths == {4}:
        for size, parts, kind in ((10, 4, "quarter"), (100, 12, "month")):  # 2019.4 and 2019.12
            part = (size * (values % 1)).round(6)
            if set(part) == set(range(1, parts + 1)):
                return year_and_part(values // 1, part, kind)
        first = np.round(12 * values)
        if (numbers.end >= values + 1.0).all() or whole:
            return spans.months(first, np.round(12 * np.maximum(numbers.end - values, 1.0)))
        if np.abs(12 * values - first).max() < 0.1:
            return spans.points(spans.month_starts(first))
        start, end = (spans.month_starts(12 * (values // 1 + k)) for k in (0, 1))
        return spans.points(start + (values % 1) * (end - start))
    if whole and widths == {5} and spans.are_years(values // 10) and len(values) > 2:
        return year_and_part(values // 10, values % 10, "quarter")
    if whole and widths == {6}:
        return _six_digits(values // 100, values % 100, grain)
    if whole and widths == {8}:
        return year_month_day(values // 1e4, values // 100 % 100, values % 100)
    return None


def _out_of_order(values: Floats) -> Iterator[Spans | None]:
    """Yield the readings of numbers such as 72019, 7.2019, 20197 and 1072019 as dates."""
    largest = values.max()
    # A year with a part of it has five digits or more, unless a point follows the month.
    if 13.0 <= largest < 1e4 or largest >= 1e8 or values.min() < 1.0:
        return
    whole = values if largest >= 13.0 else (values * 1e4).round(6)
    if (whole != whole.round()).any():
        return
    width = np.where(whole < 1e5, 10.0, 100.0)
    for year, part in ((whole % 1e4, whole // 1e4), (whole // width, whole % width)):
        if not ((year >= 1900) & (year <= 2100) & (part >= 1)).all():
            continue
        if part.max() <= 53:
            grain = "quarter" if part.max() == 4 else "month" if part.max() <= 12 else "week"
            yield year_and_part(year, part, grain)
        elif part.min() > 100:
            yield year_month_day(year, part % 100, part // 100)
            yield year_month_day(year, part // 100, part % 100)


def number_readings(values: Floats) -> list[Spans]:
    """Return the numbers as they are, unless they are dates whose digits sort in another order."""
    plain = spans.numbers(values)
    dated = [reading for reading in _out_of_order(plain.at) if reading is not None]
    return dated if any(not np.array_equal(t.ranks, plain.ranks) for t in dated) else [plain]

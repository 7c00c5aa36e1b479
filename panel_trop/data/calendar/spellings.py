"""The ways in which people write times. One spelling must fit all the labels at once."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats
from panel_trop.data.calendar import spans
from panel_trop.data.calendar.spans import DAY, Spans, as_dates, number_readings, year_and_part
from panel_trop.data.tables.values import NUMBER, tidy

_YEAR = r"(?P<year>\d{4}|'?(?<!\d)\d\d)"
_BETWEEN = r",?[-/ :_.]?"
_PARTS = [  # of a year, which may stand before or after
    ("quarter", r"(?:[qtk]|quarter |qtr ?)0?(?P<part>\d)"),
    ("quarter", r"(?P<part>\d) ?q"),
    ("half", r"[hs](?P<part>\d)"),
    ("month", r"m(?P<part>\d\d?)"),
    ("week", r"(?:w|wk|week|[ck]w)[ _]?(?P<part>\d\d?)"),
]
_NUMBERED = (  # only words for times: "firm 3" here means that the unit and the time are swapped
    r"(?P<word>[tpdwmqy]|[cfa]y|yr|wk|time|period|wave|round|step|term|semester|day|week|month|"
    r"quarter|year)[ _]?(?P<number>\d+)"
)
_DECORATIONS = [  # what offices and programs put around a time, and what is left of it
    (r"^(\d{4}) ?\[yr\1\]$", r"\1"),  # the World Bank
    (r"^x(?=(1[5-9]|2[01])\d\d($|\D)|\d\d?\.\d\d?\.\d\d)", ""),  # R's column names
    (r"^(\d{4})(?: ?\*+| ?[(\[][a-z]{1,4}\.?[)\]]| ?[pre]|年)$", r"\1"),  # provisional, revised
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?=.*\d)", ""),
    (r"(?<=\d)(st|nd|rd|th)\b|[月日]$", ""),
    (r"(jan|feb|mar|apr|jun|jul|aug|sep|oct|nov|dec)[a-z]+", r"\1"),
]
_RANGE = r"(.+?) (?:-+|to|/) (.+)|([^/]+)/([^/]+)|([^-]+)-([^-]+)|(.+)(?:_|--)(.+)"
_YEAR_LAST = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%b %Y", "%m %Y")
_YEAR_FIRST = ("%Y %m %d", "%Y %b %d", "%Y %b", "%Y %m")
_NO_YEAR = ("%Y %m %d", "%Y %d %m", "%Y %b %d", "%Y %d %b")  # once a leap year is put in front


def _matches(pattern: str, texts: Sequence[str]) -> list[re.Match[str]]:
    found = []
    for text in texts:
        match = re.fullmatch(pattern, text, re.ASCII)
        if match is None:
            return []
        found.append(match)
    return found


def _group(matches: Sequence[re.Match[str]], name: str) -> Floats:
    return np.array([float(match[name].lstrip("'")) for match in matches])


def _full_years(years: Floats) -> Floats:
    """Give two-digit years the centuries that keep them together, and end before 2069."""
    if years.min() >= 100:
        return years
    years = years % 100
    seen = np.unique(years)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    full: Floats = years + 100 * (years <= last) + (1900 if last < 69 else 1800)
    return full


def _in_formats(texts: Sequence[str], forms: Sequence[str], short: bool = False) -> list[Spans]:
    """Read dates, with any time of day, in each format that fits. Any signs may part the fields."""
    found = _matches(r"([^:]+?)(?:[ ,t]+(\d\d?:\d\d(?::\d\d)? ?(?:[ap]m)?))?", texts)
    days = [" ".join(re.findall(r"[a-z]+|[0-9]+", match[1])) for match in found]
    readings = []
    for form in forms if found else ():
        try:
            dates = pd.to_datetime(days, format=form.replace("Y", "y") if short else form)
            if any(len(day.split()[form.split().index("%Y")]) < 2 for day in days):
                continue
            years = _full_years(dates.year.to_numpy() % (100 if short else 10_000))
            if "%d" not in form:
                readings.append(spans.months(12 * years + dates.month - 1))
                continue
            parts = zip(years, dates.strftime("%m-%d"), found, strict=True)
            readings += spans.instants([f"{y}-{day} {match[2] or ''}" for y, day, match in parts])
        except ValueError:
            continue
    return readings


def _dates(texts: Sequence[str], every: bool) -> list[Spans]:
    """A two-digit year stands last, unless the labels are more evenly spaced with it first."""
    found = _in_formats(texts, (*_YEAR_LAST, *_YEAR_FIRST))
    if found:
        return found
    last = _in_formats(texts, _YEAR_LAST, short=True)
    first = _in_formats(texts, _YEAR_FIRST, short=True)
    if every or not (last or first):
        return last + first
    sparsity = min(reading.sparsity for reading in last or first)
    days = _in_formats([f"2000 {text}" for text in texts], _NO_YEAR)
    if days and (sparsity > 2.0 or any(day.sparsity < sparsity for day in days)):
        return []  # Jul-19 is a day in no known year
    return last + [reading for reading in first if not last or reading.sparsity < sparsity]


def _parts_of_years(texts: Sequence[str], grain: str | None) -> list[Spans]:
    """Read 2019Q1, 2019m3, 2024-W13 and the like. In 2024-03, `grain` tells a week from a month."""
    for kind, pattern in _PARTS:
        found = _matches(_YEAR + _BETWEEN + pattern, texts) or _matches(
            pattern + _BETWEEN + _YEAR, texts
        )
        if found:
            part = _group(found, "part")
            readings = year_and_part(_full_years(_group(found, "year")), part, kind)
            return readings[:1] if part.min() else readings  # a W says that weeks are ISO's
    found = _matches(r"(?P<year>\d{4})[-/_ 年](?P<part>\d\d?)", texts)
    found = found or _matches(r"(?P<part>\d\d?)[-/ ](?P<year>\d{4})", texts)
    year = _group(found, "year")
    part = _group(found, "part")
    if not found or (len(set(year)) > 2 and not np.ptp((part - year) % 100)):  # as in 2005/06
        return []
    weeks = year_and_part(year, part, "week")
    if grain == "week":
        return weeks
    # Among sparse labels, 13 is likelier a mistyped month than a week.
    even = [week for week in weeks if len(texts) > 2 and week.sparsity < 1.5]
    return year_and_part(year, part, "month") or even


def _runs_of_years(texts: Sequence[str]) -> list[Spans]:
    """Read school years and longer spans: 2019/20, 1960-1964 and 1960s."""
    found = _matches(r"(?P<year>\d{3}0)'?s", texts)
    if found:
        return [spans.numbers(_group(found, "year"), _group(found, "year") + 10)]
    found = _matches(r"(?:[fas]y ?)?(?P<year>\d{4})(?: ?[-/_] ?| to )(?P<next>\d\d|\d{4})", texts)
    first = _group(found, "year")
    length = (_group(found, "next") - first) % 100
    short = any(len(match["next"]) == 2 for match in found)  # as 2019-13, a mistyped month, also is
    if not found or (short and len(set(length[first < first.max()])) > 1) or length.max() > 50:
        return []
    return [spans.numbers(first, first + np.where(length > 1, length + 1, 1))]


def _ranges(texts: Sequence[str], every: bool) -> list[Spans]:
    """Read ranges such as 2024-01-01/2024-01-07 and Dec 30 - Jan 5, 2025, last day included."""
    ends = [list(filter(None, match.groups())) for match in _matches(_RANGE, texts)]
    for pair in ends:
        year = re.search(r" (\d{4})$", pair[1])
        if year and not re.search(r"\d{4}", pair[0]):
            pair[0] += f" {int(year[1]) - ('dec' in pair[0] and 'jan' in pair[1])}"
    readings = []
    for either in text_readings([text for pair in ends for text in pair], every=every):
        for both in as_dates(either):
            start = both.start[::2]
            end = np.maximum(both.end, both.start + DAY * (both.start % DAY == 0.0))[1::2]
            if (start < end).all() and len(set(start)) == len(set(zip(start, end, strict=True))):
                later = np.r_[np.unique(start), np.inf]  # a range may end as the next one starts
                end = np.minimum(end, later[later.searchsorted(start, "right")])
                readings.append(replace(spans.points(start), end=end))
    longest = [(reading.end - reading.start).max() for reading in readings]
    return [r for r, own in zip(readings, longest, strict=True) if every or own == min(longest)]


def _numerals(texts: Sequence[str], grain: str | None) -> list[Spans]:
    readings = number_readings(np.array([float(text) for text in texts]), grain)
    dotted = _matches(r"(?P<year>\d{4})\.(?P<part>[1-9]|1[0-2])", texts)  # 2019.10: October?
    months = spans.months(12 * _group(dotted, "year") + _group(dotted, "part") - 1)
    differs = dotted and not np.array_equal(months.ranks, readings[0].ranks)
    return [*readings, months] if differs else readings


def text_readings(
    labels: Sequence[str], zone: object = None, grain: str | None = None, every: bool = False
) -> list[Spans]:
    """Return the readings of the labels as times: the likely ones, or `every` one.

    Examples
    --------
    >>> [reading.ranks.tolist() for reading in text_readings(["Dec-99", "Feb-00", "Jan-00"])]
    [[0, 2, 1]]
    """
    if not labels or not all(re.search(r"\d", label) for label in labels):
        return []
    texts = [" ".join(tidy(label).split()).casefold() for label in labels]
    for pattern, rest in _DECORATIONS:
        texts = [re.sub(pattern, rest, text) for text in texts]
    if all(NUMBER.fullmatch(text) for text in texts):
        return _numerals(texts, grain)
    readings = _parts_of_years(texts, grain)
    if readings:
        return readings
    found = _matches(_NUMBERED, texts)
    if len({match["word"] for match in found}) == 1:
        return [spans.numbers(_group(found, "number"))]
    if _matches(r"[12]\d{3}-\d\d-\d\d([ t]\d[^/]*)?", texts):
        with contextlib.suppress(ValueError, OverflowError):
            return spans.instants([text.upper() for text in texts], zone)
    return _runs_of_years(texts) or _dates(texts, every) or _ranges(texts, every)


def readings_of(
    items: Sequence[Any], zone: Any = None, grain: str | None = None, every: bool = False
) -> list[Spans]:
    """Return the readings of some values of any type. `grain` is what their column is named for."""
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in set(map(type, items))):
        try:
            values = np.array(items, float)
        except OverflowError:
            return []
        if 2.0**53 < np.abs(values).max() < np.inf:  # neighbours would round to one float
            clock = np.array(items, object) - min(items)
            return [replace(spans.numbers(values), clock=clock.astype(float))]
        return number_readings(values, grain)
    if all(isinstance(item, pd.Period) for item in items):
        return [spans.periods(items)] if len({item.freqstr for item in items}) == 1 else []
    if all(isinstance(item, dt.timedelta) for item in items):
        seconds = spans.numbers([item / dt.timedelta(seconds=1) for item in items])
        return [replace(seconds, counts="durations")]
    if all(isinstance(item, dt.date | np.datetime64) for item in items):
        return spans.instants(items, zone)
    return text_readings([str(item) for item in items], zone, grain, every)

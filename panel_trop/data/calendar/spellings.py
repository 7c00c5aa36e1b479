"""The ways in which people write times. A reading must fit all the labels at once."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar import spans
from panel_trop.data.calendar.codes import decoded, number_readings, year_and_part
from panel_trop.data.calendar.spans import DAY, Spans
from panel_trop.data.tables.numerals import NUMBER, tidy

MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_OF = {name[:k]: n for n, name in enumerate(MONTHS, 1) for k in (3, None)} | {"sept": 9}
_YEAR, _SHORT, _GAP = r"(?P<year>\d{4})", r"'?(?P<year>\d\d)", r"[-/ :_.]?"
_PARTS_OF_A_YEAR = [  # (pattern, parts in a year)
    (rf"{_YEAR}{_GAP}(?:[qtk]|quarter |qtr ?)0?(?P<part>\d)", 4),
    (rf"{_YEAR}[-/ ](?P<part>\d)q", 4),
    (rf"(?:[qt]|quarter |qtr ?)(?P<part>\d),?{_GAP}{_YEAR}", 4),
    (rf"(?P<part>\d) ?q{_GAP}{_YEAR}", 4),
    (rf"q(?P<part>\d)[-/ ']{_SHORT}", 4),
    (rf"(?P<part>\d)q{_SHORT}", 4),
    (rf"{_SHORT}{_GAP}q(?P<part>\d)", 4),
    (rf"{_YEAR}{_GAP}[hs](?P<part>\d)", 2),
    (rf"[hs](?P<part>\d){_GAP}{_YEAR}", 2),
    (rf"{_YEAR}(?:{_GAP}m|[-/_年])(?P<part>\d\d?)月?", 12),
    (rf"m?(?P<part>\d\d?)[-/ ]{_YEAR}", 12),
]
_WEEK = r"(?:w|wk|week|[ck]w)[ _]?(?P<part>\d\d?)"
_WEEKS = (rf"{_YEAR},?{_GAP}{_WEEK}", rf"{_WEEK},?[-/ ]{_YEAR}")
_BARE_WEEK = rf"{_YEAR}[-/_ ](?P<part>\d\d?)"
_TWO_DATES = (
    r"(.+?) (?:-+|to|/) (.+)",
    r"([^/]+)/([^/]+)",
    r"([^-]+)-([^-]+)",
    r"(.+)(?:_|--)(.+)",
)
_NUMBERED = (  # only words for times: "firm 3" here means that the unit and the time are swapped
    r"(?P<word>[tpdwmqy]|[cfa]y|yr|wk|time|period|wave|round|step|term|semester|day|week|month|"
    r"quarter|year)[ _]?(?P<number>\d+)"
)
_DECORATIONS = [  # what offices and programs put around a time, and what is left of it
    (r"^(\d{4}) ?\[yr\1\]$", r"\1"),  # the World Bank
    (r"^x(?=(1[5-9]|2[01])\d\d($|\D)|\d\d?\.\d\d?\.\d\d)", ""),  # R's column names
    (r"^(\d{4})(?: ?\*+| ?[(\[][a-z]{1,4}\.?[)\]]| ?[pre]|年)$", r"\1"),  # provisional, revised
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?=.*\d)", ""),
    (r"(?<=\d)(st|nd|rd|th)\b", ""),
]
_TIME_OF_DAY = re.compile(r"(.*?)(?:[ ,t]+(\d\d?):(\d\d)(?::(\d\d))? ?([ap]m)?)?", re.ASCII)

Fields = tuple[list[str], dt.timedelta]


def month_number(text: str) -> int | None:
    """Return 1 to 12 for the English name of a month."""
    return _MONTH_OF.get(text.strip().casefold().rstrip("."))


def _matches(pattern: str, texts: Sequence[str]) -> list[re.Match[str]]:
    found = []
    for text in texts:
        if (match := re.fullmatch(pattern, text, re.ASCII)) is None:
            return []
        found.append(match)
    return found


def _years(texts: Sequence[str]) -> np.ndarray:
    """Give two-digit years the centuries that keep them together, and end before 2069."""
    years = np.array([int(text) for text in texts])
    if len(texts[0]) == 4:
        return years
    seen = np.unique(years)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return years + 100 * (years <= last) + (1900 if last < 69 else 1800)


def _fields(text: str) -> Fields | None:
    """Split a date into its numbers and month names, and its time of day."""
    match = _TIME_OF_DAY.fullmatch(text)
    if match is None or re.search(r"[^a-z0-9 ,./'_年月日-]", match[1]):
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[1:4])
    if hour > (12 if match[5] else 24) or max(minute, second) > 59:
        return None
    hour = hour % 12 + 12 * (match[5] == "pm") if match[5] else hour
    parts = re.findall(r"[a-z]+|[0-9]+", match[1])
    return parts, dt.timedelta(hours=hour, minutes=minute, seconds=second)


def _read_fields(rows: Sequence[Fields], order: str) -> Spans | None:
    """Read the fields in one order, such as "dmy". With no year, it is a leap year."""
    if any(len(parts) != len(order) for parts, _ in rows):
        return None
    column = {key: [parts[k] for parts, _ in rows] for k, key in enumerate(order)}
    year, day = column.get("y", ["2000"] * len(rows)), column.get("d", ["1"] * len(rows))
    named = [month_number(text) for text in column["m"]]
    if len(order) == 2 and None in named and len(year[0]) == 4 and "y" in order:
        return None  # 2019-03 is a part of a year, and 3.2019 a number
    if {len(text) for text in year} not in ({2}, {4}) or max(map(len, day)) > 2:
        return None
    try:
        month = [name or int(text) for name, text in zip(named, column["m"], strict=True)]
        dates = zip(_years(year).tolist(), month, map(int, day), rows, strict=True)
        stamps = [dt.datetime(y, m, d) + clock for y, m, d, (_, clock) in dates]
    except (ValueError, OverflowError):
        return None
    if "d" not in order:
        return spans.months([12 * stamp.year + stamp.month - 1 for stamp in stamps])
    return spans.instants(stamps)


def _dates(rows: Sequence[Fields], orders: str) -> list[Spans]:
    readings = (_read_fields(rows, order) for order in orders.split())
    return [reading for reading in readings if reading is not None]


def _calendar_readings(texts: Sequence[str], every: bool) -> list[Spans]:
    """A two-digit year stands last, unless the labels are more evenly spaced in another reading.

    `Jul-19` may also be a day in no known year. That reading is only ever a reason to refuse.
    """
    rows = []
    for text in texts:
        if (fields := _fields(text)) is None:
            return []
        rows.append(fields)
    usual, rivals = _dates(rows, "dmy mdy my"), _dates(rows, "ymd ym")
    if len(rows[0][0]) == 2 and not usual:
        usual, rivals = rivals, []
    if every or not usual:
        return usual + rivals
    sparsity = min(reading.sparsity for reading in usual)
    days = _dates(rows, "md dm")
    if days and (sparsity > 2.0 or any(day.sparsity < sparsity for day in days)):
        return []
    return usual + [rival for rival in rivals if rival.sparsity < sparsity]


def _iso(texts: Sequence[str], zone: object) -> list[Spans]:
    try:
        stamps = [pd.Timestamp(text.upper()) for text in texts]
    except (ValueError, OverflowError):
        return _calendar_readings(texts, False)
    if len({stamp.tz is None for stamp in stamps}) > 1 or min(s.year for s in stamps) < 2:
        return []
    return [spans.instants(stamps, zone)]


def _runs_of_years(texts: Sequence[str]) -> list[Spans]:
    """Read school years and longer spans: 2019/20, 1960-1964 and 1960s."""
    if found := _matches(r"(\d{3}0)'?s", texts):
        return [spans.numbers([m[1] for m in found], [int(m[1]) + 10 for m in found])]
    found = _matches(rf"(?:[fas]y ?)?{_YEAR}(?: ?[-/_] ?| to )(?P<next>\d\d|\d{{4}})", texts)
    first = np.array([int(m["year"]) for m in found])
    length = (np.array([int(m["next"]) for m in found]) - first) % 100
    short = any(len(m["next"]) == 2 for m in found)  # as 2019-13, a mistyped month, also is
    if not found or (short and len(set(length[first < first.max()])) > 1) or length.max() > 50:
        return []
    return [spans.numbers(first, first + np.where(length > 1, length + 1, 1))]


def _halves(texts: Sequence[str], every: bool) -> list[Spans]:
    """Read the first dates of some ranges and then the last ones, all in one format."""
    found = text_readings(texts, every=every, ranges=False)
    dated = (reading if reading.dated else decoded(reading) for reading in found)
    return [reading for reading in dated if reading is not None]


def _two_dates(texts: Sequence[str], every: bool) -> list[Spans]:
    """Read ranges such as 2024-01-01/2024-01-07 and Dec 30 - Jan 5, 2025, last day included."""
    size, readings = len(texts), []
    for found in filter(None, (_matches(pattern, texts) for pattern in _TWO_DATES)):
        firsts, lasts = [m[1] for m in found], [m[2] for m in found]
        for k, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            if (year := re.search(r" (\d{4})$", last)) and not re.search(r"\d{4}", first):
                firsts[k] = f"{first} {int(year[1]) - ('dec' in first and 'jan' in last)}"
        for both in _halves([*firsts, *lasts], every):
            start, end = both.start[:size], both.end[size:]
            end = np.where(end > both.start[size:], end, end + DAY * (end % DAY == 0.0))
            if (start < end).all() and len(set(start)) == len(set(zip(start, end, strict=True))):
                later = np.r_[np.unique(start), np.inf]  # a range may end as the next one starts
                end = np.minimum(end, later[later.searchsorted(start, "right")])
                readings.append(replace(spans.points(start), end=end))
        if readings:
            break
    longest = [float((reading.end - reading.start).max()) for reading in readings]
    return [r for r, own in zip(readings, longest, strict=True) if every or own == min(longest)]


def _week_readings(texts: Sequence[str], pattern: str) -> list[Spans]:
    found = _matches(pattern, texts)
    year, week = (np.array([float(m[key]) for m in found]) for key in ("year", "part"))
    if pattern != _BARE_WEEK:
        return [spans.weeks(year, week)] if found else []
    reading = year_and_part(year, week, "week") if found else None
    return [reading] if reading else []


def _numerals(texts: Sequence[str]) -> list[Spans]:
    readings = number_readings(np.array([float(text) for text in texts]))
    if dotted := _matches(rf"{_YEAR}\.(?P<part>[1-9]|1[0-2])", texts):  # 2019.10: October?
        other = spans.months([int(m["year"]) * 12 + int(m["part"]) - 1 for m in dotted])
        if not np.array_equal(other.ranks, readings[0].ranks):
            readings.append(other)
    return readings


def _plain(text: str) -> str:
    text = " ".join(tidy(text).split()).casefold()
    for pattern, rest in _DECORATIONS:
        text = re.sub(pattern, rest, text)
    return text


def text_readings(
    labels: Sequence[str],
    zone: object = None,
    every: bool = False,
    grain: str | None = None,
    ranges: bool = True,
) -> list[Spans]:
    """Return the readings of the labels as times: the likely ones, or `every` one.

    `grain` is what their column is named for, which tells week 3 from March in ``2024-03``.

    Examples
    --------
    >>> [reading.ranks.tolist() for reading in text_readings(["Dec-99", "Feb-00", "Jan-00"])]
    [[0, 2, 1]]
    """
    if not labels or not all(re.search(r"\d", label) for label in labels):
        return []
    texts = [_plain(label) for label in labels]
    if all(NUMBER.fullmatch(text) for text in texts):
        return _numerals(texts)
    bare = _week_readings(texts, _BARE_WEEK)
    if bare and grain == "week":
        return bare
    for pattern, parts in _PARTS_OF_A_YEAR:
        found = _matches(pattern, texts)
        if found and all(1 <= int(m["part"]) <= parts for m in found):
            part, length = np.array([int(m["part"]) for m in found]), 12 // parts
            year = _years([m["year"] for m in found])
            return [spans.months(12 * year + length * (part - 1), length)]
    for pattern in _WEEKS:
        if weeks := _week_readings(texts, pattern):
            return weeks
    found = _matches(_NUMBERED, texts)
    if found and len({m["word"] for m in found}) == 1:
        return [spans.numbers([m["number"] for m in found])]
    if ranges and (runs := _runs_of_years(texts)):
        return runs
    if bare and len(texts) > 2 and (every or bare[0].sparsity < 1.5):  # else a mistyped month
        return bare
    if _matches(r"\d{4}-\d\d-\d\d([ t]\d[^/]*)?", texts) and (iso := _iso(texts, zone)):
        return iso
    return _calendar_readings(texts, every) or (_two_dates(texts, every) if ranges else [])


def readings_of(
    items: Sequence[Any], zone: Any = None, grain: str | None = None, recode: bool = True
) -> list[Spans]:
    """Return the readings of some distinct values of any type."""
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in set(map(type, items))):
        try:
            values = np.array(items, float)
        except OverflowError:
            return []
        if not recode or not (largest := np.abs(values).max()) < np.inf:
            return [spans.numbers(values)]
        if largest > 2.0**53:  # neighbours would round to one float
            least = min(items)
            clock = np.array([item - least for item in items], float)
            return [replace(spans.numbers(values), clock=clock)]
        return number_readings(values)
    if all(isinstance(item, pd.Period) for item in items):
        return [spans.periods(items)] if len({item.freqstr for item in items}) == 1 else []
    if all(isinstance(item, dt.timedelta) for item in items):
        seconds = spans.numbers([item / dt.timedelta(seconds=1) for item in items])
        return [replace(seconds, counts="durations")]
    if all(isinstance(item, dt.date | np.datetime64) for item in items):
        stamps = [pd.Timestamp(item) for item in items]
        zones = {stamp.tzinfo is None for stamp in stamps}
        return [spans.instants(stamps, zone)] if len(zones) == 1 else []
    return text_readings([str(item) for item in items], zone, grain=grain)

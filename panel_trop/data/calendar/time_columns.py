"""From the labels in one column, or in several, to a calendar. Text is never sorted as text."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from panel_trop.data.calendar import codes, spans
from panel_trop.data.calendar.calendar import AmbiguousTimes, Calendar
from panel_trop.data.calendar.extents import extended
from panel_trop.data.calendar.spans import Spans, are_years
from panel_trop.data.calendar.spellings import month_number, readings_of
from panel_trop.data.tables.labels import Codes, as_tuples, combine
from panel_trop.exceptions import PanelError, SuspectDataWarning, label, listed

_GRAINS = {  # from coarse to fine, by the words in a column's name
    "year": "year|yr|yyyy|yy",
    "half": "half|semester",
    "quarter": "quarter|qtr|q",
    "month": "month|mon|mth|mo|mm",
    "week": "week|wk",
    "date": "date",
    "day": "day|dd",
    "hour": "hour|hr",
    "minute": "minute",
}
_WRAPS = {  # the last numbers of a year, and the longest step that is only a hole
    "week": ((52, 53), 5),
    "month": ((12,), 2),
    "day": ((365, 366), 31),
    None: ((52, 53), 13),
}


@functools.lru_cache(maxsize=256)
def grain_of_name(name: str) -> str | None:
    """Return "year", "month" or the like if a column's name says so."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    found = (g for w in words for g, pattern in _GRAINS.items() if re.fullmatch(pattern, w))
    return next(found, None)


@functools.lru_cache(maxsize=256)
def _finest_grain(name: str) -> str | None:
    """Return "week" for a name such as ``yearWeek``."""
    words = {"week": "week|wk", "month": "month|mth|yyyymm", "quarter": "quarter|qtr"}
    found = (g for g, pattern in words.items() if re.search(pattern, name.casefold()))
    return next(found, grain_of_name(name))


def _certain(labels: pd.Index, readings: list[Spans]) -> list[Spans]:
    """Return the most evenly spaced readings, provided that all give one order."""
    column = f"data[{labels.name!r}]"
    if not readings:
        raise PanelError(
            f"The periods in {labels.name!r} have no order that is certain: {listed(labels)}. "
            f"Convert them with pd.to_datetime({column}, format=...), or state their order with "
            f"pd.Categorical({column}, categories=[...], ordered=True). "
            "After the bar the unit comes first, and then the time."
        )
    if not np.isfinite(readings[0].clock).all():
        raise PanelError(f"{labels.name!r} has an infinite period.")
    if len(readings) == 1:
        return readings
    if any(not np.array_equal(other.ranks, readings[0].ranks) for other in readings[1:]):
        raise AmbiguousTimes(
            f"The periods in {labels.name!r} have two readings, such as day first or month "
            f"first: {listed(labels)}. Say which, with "
            f'pd.to_datetime({column}, format="%d/%m/%Y") or the like.'
        )
    least = min(reading.sparsity for reading in readings)
    return [reading for reading in readings if reading.sparsity <= 2.0 * least]


def _is_number(item: object) -> bool:
    return isinstance(item, Real) or (isinstance(item, str) and item.strip().isdigit())


def _doubts(labels: pd.Index, reading: Spans, grain: str | None) -> Iterator[str]:
    """Yield the reasons to doubt the order of some numbers."""
    if reading.dated and all(map(_is_number, labels)):
        yield (
            f"The numbers in {labels.name!r} read as dates, such as month then year, and are put "
            f"in that order and not by size: {listed(labels, 8)}. To be certain, convert them "
            "with pd.to_datetime, or make them an ordered categorical."
        )
    if reading.at[0] not in (0, 1):
        return
    grain = grain if grain in _WRAPS else None
    if isinstance(labels[0], str) and re.match(r"w(k|eek)?[ _]?\d", labels[0].casefold()):
        grain = "week"
    (ends, hole), steps = _WRAPS[grain], np.diff(reading.at)
    if reading.at[-1] in ends and steps.max() > hole:
        before, after = (label(labels[int(steps.argmax()) + k]) for k in (0, 1))
        yield (
            f"The periods in {labels.name!r} jump from {before} to {after}, as {grain or 'week'} "
            f"numbers do that start again at the new year. They are put in order of size, so "
            f"{label(labels[0])} comes first. If {after} does, add the year, as in "
            f"| unit + year:{labels.name}, or use dates."
        )


def read_calendar(labels: pd.Index, part: bool = False) -> tuple[Codes, Calendar]:
    """Return each label's position in time, and the calendar.

    Labels that name the same time, such as ``2019`` and ``"2019 "``, are one period. A `part`
    of a date may be the name of a month.
    """
    items, grain = labels.tolist(), _finest_grain(str(labels.name))
    declared = isinstance(labels, pd.CategoricalIndex)
    if declared:
        order = spans.numbers(labels.codes)
        found = readings_of(items, grain=grain)
        readings = [reading for reading in found if np.array_equal(reading.ranks, order.ranks)]
        readings.sort(key=lambda reading: reading.sparsity)
    else:
        named = [month_number(str(item)) for item in items] if part else [None]
        readings = _certain(labels, readings_of(items if None in named else named, grain=grain))
        order = readings[0]
    ordered, clock, position = labels, order.clock, np.arange(len(labels))
    if not (clock[1:] > clock[:-1]).all():
        clock, first, position = np.unique(clock, return_index=True, return_inverse=True)
        ordered, readings = labels[first], [reading.take(first) for reading in readings]
    readings = [extended(reading) for reading in readings]
    doubts = [] if declared else list(_doubts(ordered, readings[0], grain))
    wraps = bool(doubts) and not readings[0].dated
    notices = tuple(map(SuspectDataWarning, [] if wraps and part else doubts))
    return position, Calendar(ordered, clock, tuple(readings), notices, grain)


def _grain(part: Calendar) -> str | None:
    reading = part.readings[0] if part.readings else None
    if reading is not None and reading.dated:
        return "date"
    if reading is not None and are_years(reading.at):
        return "year"
    return grain_of_name(str(part.labels.name))


def _coarse_to_fine(parts: Sequence[Calendar], grains: Sequence[str | None]) -> list[int]:
    """Order the columns by their grain where all are known. Else only a year or a date moves."""
    if None not in grains and len(set(grains)) == len(grains):
        return sorted(range(len(parts)), key=lambda k: list(_GRAINS).index(str(grains[k])))
    leading = [k for k, grain in enumerate(grains) if grain in ("year", "date")]
    if len(leading) != 1 or leading == [0]:
        return list(range(len(parts)))
    if len(parts) > 2:
        raise PanelError(
            f"The order of the periods in {':'.join(str(p.labels.name) for p in parts)} is not "
            "certain. Write the columns from the coarsest to the finest, as in year:month:day."
        )
    return [1, 0]


def _dates(values: Sequence[np.ndarray], grains: Sequence[str | None]) -> Spans | None:
    """Return the dates behind a year with a part of it, or with a month and a day."""
    if not are_years(values[0]):
        return None
    if len(values) == 2:
        return codes.year_and_part(values[0], values[1], grains[1])
    return codes.year_month_day(*values) if list(grains[1:]) == ["month", "day"] else None


def read_time(parts: Sequence[tuple[Codes, pd.Index]]) -> tuple[Codes, Calendar]:
    """Return each row's position in time. With several columns, a label is a tuple."""
    read = [read_calendar(labels, part=len(parts) > 1) for _, labels in parts]
    positions = [position[own] for (position, _), (own, _) in zip(read, parts, strict=True)]
    columns = [periods for _, periods in read]
    if len(parts) == 1:
        return positions[0], columns[0]
    grains = [_grain(column) for column in columns]
    order = _coarse_to_fine(columns, grains)
    combined, rows = combine([positions[k] for k in order])
    labels = as_tuples([(p, c.labels) for p, c in zip(positions, columns, strict=True)], rows)
    clock = np.zeros(len(rows))
    for k in order:  # spacing as on an odometer, whose first wheel may skip
        own = columns[k].clock
        steps = (own - own[0]) / np.diff(own).min(initial=np.inf) if k == order[0] else None
        clock = (
            clock * len(own) + (np.arange(len(own)) if steps is None else steps)[positions[k][rows]]
        )
    dated = None
    if all(column.readings for column in columns):
        values = [columns[k].readings[0].at[positions[k][rows]] for k in order]
        dated = _dates(values, [grains[k] for k in order])
    notices = tuple(notice for column in columns for notice in column.notices)
    if dated is None:
        return combined, Calendar(labels, clock, (), notices)
    return combined, Calendar(labels, dated.clock, (extended(dated),), notices)

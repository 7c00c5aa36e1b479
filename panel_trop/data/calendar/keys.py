"""Codes and sorted labels for a unit or a period, from one column or from several."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panel_trop.data.calendar import times
from panel_trop.data.calendar.periods import Periods, read_periods
from panel_trop.data.calendar.times import Times
from panel_trop.data.tables.labels import Codes, as_tuples, combine
from panel_trop.exceptions import PanelError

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


def grain_of_name(name: object) -> str | None:
    """Return "year", "month" or the like if a column's name says so."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
    found = (g for w in words for g, pattern in _GRAINS.items() if re.fullmatch(pattern, w))
    return next(found, None)


def are_years(values: np.ndarray) -> bool:
    """Say whether numbers are all whole and in the range of years that data cover."""
    return bool(((values >= 1800) & (values <= 2100) & (values == values.round())).all())


def _grain(part: Periods) -> str | None:
    reading = part.readings[0] if part.readings else None
    if reading is not None and reading.calendar:
        return "date"
    if reading is not None and are_years(reading.start):
        return "year"
    return grain_of_name(part.labels.name)


def _coarse_to_fine(parts: Sequence[Periods], grains: Sequence[str | None]) -> list[int]:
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


def _calendar(values: Sequence[np.ndarray], grains: Sequence[str | None]) -> Times | None:
    """Return the dates behind a year with a part of it, or with a month and a day."""
    length = {"half": 6, "quarter": 3, "month": 1}.get(str(grains[1]))
    year, part = values[:2]
    if not length or not are_years(year) or not np.isin(part, range(1, 12 // length + 1)).all():
        return None
    if len(values) == 2:
        return times.months(12 * year + length * (part - 1), length)
    if list(grains[1:]) != ["month", "day"]:
        return None
    try:
        days = zip(*values, strict=True)
        return times.instants([dt.datetime(int(y), int(m), int(d)) for y, m, d in days])
    except (ValueError, OverflowError):
        return None


def read_time(parts: Sequence[tuple[Codes, pd.Index]]) -> tuple[Codes, Periods]:
    """Return each row's position in time. With several columns, a label is a tuple."""
    read = [read_periods(labels, part=len(parts) > 1) for _, labels in parts]
    positions = [position[codes] for (position, _), (codes, _) in zip(read, parts, strict=True)]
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
        values = [columns[k].readings[0].start[positions[k][rows]] for k in order]
        dated = _calendar(values, [grains[k] for k in order])
    notices = tuple(notice for column in columns for notice in column.notices)
    if dated is None:
        return combined, Periods(labels, clock, (), notices)
    return combined, Periods(labels, dated.clock, (dated,), notices)

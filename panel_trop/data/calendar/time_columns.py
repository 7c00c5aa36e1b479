"""From the labels in one column, or in several, to a calendar. Text is never sorted as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panel_trop.aliases import Positions
from panel_trop.data.calendar import spans
from panel_trop.data.calendar import spans as codes
from panel_trop.data.calendar.calendar import AmbiguousTimes, Calendar
from panel_trop.data.calendar.spans import Spans, are_years, by_either_edge, extended
from panel_trop.data.calendar.spellings import readings_of
from panel_trop.data.tables.codes import as_tuples, combine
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
# The numbers in a year, and the longest step between two of them that is only absent periods.
_CYCLES = {"week": (53, 5), "month": (12, 2), "day": (366, 31), None: (53, 13)}


def grain_of_name(name: str) -> str | None:
    """Return "year", "month" or the like if a column's name says so."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    found = (g for w in words for g, pattern in _GRAINS.items() if re.fullmatch(pattern, w))
    return next(found, None)


def _finest_grain(name: str) -> str | None:
    """Return "week" for a name such as ``yearWeek``."""
    words = {"week": "week|wk", "month": "month|mth|yyyymm", "quarter": "quarter|qtr"}
    found = (g for g, pattern in words.items() if re.search(pattern, name.casefold()))
    return next(found, grain_of_name(name))


def _month_names(labels: pd.Index) -> list[Spans]:
    """Read the English names of months as 1 to 12."""
    if not all(str(item).strip(" .").isalpha() for item in labels):
        return []
    found = readings_of([f"{item} 2000" for item in labels])
    return [spans.numbers(reading.clock % 12 + 1) for reading in found]


def _certain(labels: pd.Index, readings: list[Spans]) -> list[Spans]:
    """Return the most evenly spaced readings, provided that all give one order."""
    column = f"data[{labels.name!r}]"
    if not readings:
        odd = sorted(labels, key=lambda item: bool(re.search(r"\d", str(item))))
        raise PanelError(
            f"The periods in {labels.name!r} have no order that is certain: {listed(odd)}. "
            f"Convert them with pd.to_datetime({column}, format=...), or state their order with "
            f"pd.Categorical({column}, categories=[...], ordered=True). "
            "After the bar the unit comes first, and then the time."
        )
    if not np.isfinite(readings[0].clock).all():
        raise PanelError(f"{labels.name!r} has an infinite period.")
    if any(not np.array_equal(other.ranks, readings[0].ranks) for other in readings[1:]):
        raise AmbiguousTimes(
            f"The periods in {labels.name!r} have two readings, such as day first or month "
            f"first: {listed(labels)}. Say which, with "
            f'pd.to_datetime({column}, format="%d/%m/%Y") or the like.'
        )
    least = min(reading.sparsity for reading in readings)
    return [reading for reading in readings if reading.sparsity <= 2.0 * least]


def _starts_again(
    labels: pd.Index, numbers: Spans, grain: str | None, moves: Positions
) -> list[SuspectDataWarning]:
    """Suspect numbers that start again at the new year: by a jump, or by the rows' order.

    `moves` has a column (from, to) for each two periods that follow each other in a unit's rows.
    """
    if re.match(r"w(k|eek)?[ _]?\d", str(labels[0]).casefold()):
        grain = "week"
    cycle, allowed = (100, 30) if numbers.at[-1] == 99 else _CYCLES.get(grain, _CYCLES[None])
    *_, usual, longest = np.sort(np.diff(numbers.at, prepend=[numbers.at[0]] * 2))
    around = cycle + numbers.at[0] - numbers.at[-1]
    falls = moves[:, moves[1] < moves[0]].T
    wraps = len(falls) and (falls == (len(labels) - 1, 0)).all() and numbers.at[-1] in (12, 52, 53)
    jumps = 0 <= around <= (4 if grain else 2) and longest > max(allowed, around, 2 * usual)
    if numbers.counts != "numbers" or not 0 <= numbers.at[0] <= 3 or not (wraps or jumps):
        return []
    message = (
        f"The periods in {labels.name!r} seem to start again at the new year, with "
        f"{label(labels[0])} after {label(labels[-1])}, as weeks or two-digit years do. Use dates, "
        f"or give the full year, as in | unit + year:{labels.name}."
    )
    return [SuspectDataWarning(message)]


def _readings(labels: pd.Index, grain: str | None, part: bool) -> tuple[list[Spans], bool]:
    """Return the labels' readings, and whether the order of an ordered categorical stands.

    It does, unless it is the wrong order for dates, or is the alphabet's for any times.
    """
    found = readings_of(labels.tolist(), grain=grain)
    if not isinstance(labels, pd.CategoricalIndex):
        return _certain(labels, found or (_month_names(labels) if part else [])), False
    times = found or _month_names(labels)
    agreeing = [time for time in times if (np.diff(time.clock) > 0.0).all()]
    alphabetical = labels.astype(str).is_monotonic_increasing
    if times and not agreeing and (alphabetical or codes.as_dates(times[0])):
        return _readings(labels.astype(labels.categories.dtype), grain, part)
    return sorted(agreeing, key=lambda time: time.sparsity), True


def read_calendar(
    labels: pd.Index, part: bool = False, rows: tuple[Positions, Positions] | None = None
) -> tuple[Positions, Calendar]:
    """Return each label's position in time, and the calendar.

    Labels that name the same time, such as ``2019`` and ``"2019 "``, are one period. A `part`
    of a date may be the name of a month. `rows` give each row's unit and label.
    """
    name = repr(labels.name)
    grain = _finest_grain(str(labels.name))
    readings, declared = _readings(labels, grain, part)
    notes = []
    if isinstance(labels, pd.CategoricalIndex) and not declared:
        labels = labels.astype(labels.categories.dtype)
        notes.append(f"{name} is put in the order of time, and not in that of its categories.")
    if readings and readings[0].dated and re.fullmatch(r"\d+\.?\d*", str(labels[0])):
        notes.append(f"The numbers in {name}, such as {labels[0]}, are read and ordered as dates.")
    clock = labels.codes.astype(float) if declared else readings[0].clock
    moves = np.zeros((2, 0), np.intp)
    if rows is not None and readings:
        cells = pd.unique(rows[0] * len(labels) + rows[1])
        unit, own = np.divmod(cells[np.argsort(cells // len(labels), kind="stable")], len(labels))
        moves = np.array([own[:-1], own[1:]])[:, unit[:-1] == unit[1:]]
        for dates in codes.as_dates(readings[0], grain)[:1]:
            merged = by_either_edge(dates)
            if merged and not pd.Series(unit * 1e6 + merged.clock[own]).duplicated().any():
                readings = [merged]
                clock = merged.clock
                notes.append(f"In {name}, the first and the last day of a period both label it.")
    clock, first, position = np.unique(clock, return_index=True, return_inverse=True)
    spanned = tuple(span for own in readings for span in extended(own.take(first), labels.name))
    doubts = []
    if not declared and not part:
        doubts = _starts_again(labels[first], spanned[0], grain, position[moves])
    return position, Calendar(labels[first], clock, spanned, tuple(doubts), grain, tuple(notes))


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


def _dates(values: Sequence[np.ndarray], grains: Sequence[str | None]) -> list[Spans]:
    """Return the dates behind a year with a part of it, or with a month and a day."""
    if not are_years(values[0]):
        return []
    if len(values) == 2:
        return codes.year_and_part(values[0], values[1], grains[1])
    return codes.year_month_day(*values) if list(grains[1:]) == ["month", "day"] else []


def read_time(
    parts: Sequence[tuple[Positions, pd.Index]], unit: Positions
) -> tuple[Positions, Calendar]:
    """Return each row's position in time, given its `unit`. Several columns give tuples."""
    if len(parts) == 1:
        position, calendar = read_calendar(parts[0][1], rows=(unit, parts[0][0]))
        return position[parts[0][0]], calendar
    read = [read_calendar(labels, part=True) for _, labels in parts]
    positions = [position[own] for (position, _), (own, _) in zip(read, parts, strict=True)]
    columns = [periods for _, periods in read]
    grains = [_grain(column) for column in columns]
    order = _coarse_to_fine(columns, grains)
    combined, rows = combine([positions[k] for k in order])
    labels = as_tuples([(p, c.labels) for p, c in zip(positions, columns, strict=True)], rows)
    notes = tuple(note for column in columns for note in column.notes)
    if all(column.readings for column in columns):
        values = [columns[k].readings[0].at[positions[k][rows]] for k in order]
        dates = _dates(values, [grains[k] for k in order])
        if dates:
            readings = tuple(span for reading in dates for span in extended(reading))
            return combined, Calendar(labels, dates[0].clock, readings, notes=notes)
    wheels = [len(columns[k].labels) for k in order]  # spacing as on an odometer
    clock = np.ravel_multi_index([positions[k][rows] for k in order], wheels)
    return combined, Calendar(labels, clock.astype(float), notes=notes)

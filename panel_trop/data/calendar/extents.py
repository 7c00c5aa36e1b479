"""How long a period lasts when its label is one date: what the steps between the labels show."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from panel_trop.data.calendar.spans import DAY, Spans, month_counts, month_starts, months
from panel_trop.data.tables.values import Floats, Mask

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
    lengths = np.where(steps < 1.5 * usual, steps, usual)  # a longer step is a hole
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

"""How long a period lasts when its label is one date: what the steps between the labels show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.data.calendar.spans import DAY, Spans, are_years, month_counts, month_starts

_NEAR_EDGE = 4  # days: a month's first or last working day is no further in
_ROUNDED = 0.005  # years: a date written to two decimals may fall this short of its month


def _over(labels: Spans, start: np.ndarray, end: np.ndarray) -> Spans:
    return replace(labels, start=start, end=end)


def _usual(steps: np.ndarray) -> float:
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _by_months(labels: Spans) -> Spans | None:
    """Return months, quarters or years; None for dates as far apart as elections are."""
    count = month_counts(labels.at)
    steps = np.diff(count).astype(int)
    length = int(np.gcd.reduce([*steps, 12]))
    into = ((labels.at - month_starts(count)) // DAY).max()
    left = np.ceil((month_starts(count + 1) - labels.at) / DAY).max() - 1
    if _usual(steps) != length and min(into, left) > 0:
        return None

    def starting(first: np.ndarray) -> Spans:
        return _over(labels, month_starts(first), month_starts(first + length))

    usual, phase = starting(count - count % length), count[0] % length
    name = {3: "quarter", 6: "half-year", 12: "year"}.get(length, "period")
    calendar = f"a label stands for its calendar {name}"
    # Either way, the reading that is used puts a date in the later of the two periods.
    if into < _NEAR_EDGE and phase != 0:
        return usual.or_else(calendar, starting(count), f"it starts a fiscal {name}")
    if left < _NEAR_EDGE and phase != length - 1:
        return starting(count + 1 - length).or_else(
            f"a label ends a fiscal {name}", usual, calendar
        )
    return usual


def _by_days(labels: Spans) -> Spans:
    """Return whole days, or weeks and the like, whose label may be the first day or the last."""
    day = labels.at // DAY * DAY
    steps = np.diff(day)
    usual = _usual(steps)
    fixed = not (steps % usual).any()
    if usual == DAY or usual > (366 if fixed else 31) * DAY:
        return _over(labels, day, day + DAY)
    lengths = np.where(steps < 1.5 * usual, steps, usual)  # a longer step is a hole
    ending = _over(labels, day + DAY - np.r_[usual, lengths], day + DAY)
    starting = _over(labels, day, day + np.r_[lengths, usual])
    name = "week" if usual == 7 * DAY else "period"
    return ending.or_else(f"a label is the last day of its {name}", starting, "it is the first")


def _by_numbers(labels: Spans) -> Spans:
    """Give a length to years, and to their quarters and months, as in 2019.25 and 2019.08."""
    years = are_years(labels.at)
    if years or not are_years(labels.at // 1):
        return _over(labels, labels.at, labels.at + years)
    count = np.round(12 * labels.at)
    if np.abs(12 * labels.at - count).max() > 0.1 or not np.diff(count).all():
        return labels
    length = np.gcd.reduce([*np.diff(count).astype(int), 12])
    return _over(labels, labels.at, (count + length) / 12 - _ROUNDED)


def _from_the_east(found: Spans) -> Spans:
    """Allow for midnights that a database gave in UTC, where they fall on the day before."""
    hours = found.at % DAY / 3600.0
    if found.offset is None or found.offset.any() or found.rival is not None:
        return found
    if not ((hours > 12.0) & (4.0 * hours % 1.0 == 0.0)).all():
        return found
    ends = np.r_[found.at[1:], found.at[-1] + found.end[-1] - found.start[-1]]
    local = replace(_over(found, found.at, ends), counts="seconds")
    return found.or_else("a label stands for its date in UTC", local, "it is a local midnight")


def extended(labels: Spans) -> Spans:
    """Give each of some periods, in order, its start and its end."""
    if len(labels.at) < 2:
        return labels
    if (labels.end > labels.start).any():
        return labels
    if labels.counts == "numbers":
        return _by_numbers(labels)
    if labels.counts == "months" and (found := _by_months(labels)) is not None:
        return _from_the_east(found)
    if labels.dated and np.diff(labels.at // DAY).all():
        return _from_the_east(_by_days(labels))
    steps = np.diff(labels.clock)
    usual = _usual(steps)
    return _over(labels, labels.at, labels.at + np.minimum(np.r_[steps, usual], usual))

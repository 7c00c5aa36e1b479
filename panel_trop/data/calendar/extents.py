"""How long a period lasts when its label is one date: what the steps between the labels show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.data.calendar.spans import DAY, Spans, are_years, month_counts, month_starts

_NEAR_EDGE = 4  # days: a month's first or last working day is no further in


def _over(labels: Spans, start: np.ndarray, end: np.ndarray) -> Spans:
    return replace(labels, start=start, end=end)


def _by_months(labels: Spans) -> Spans | None:
    """Return months, quarters or years; None for dates as far apart as elections are."""
    count = month_counts(labels.at)
    steps = np.diff(count).astype(int)
    length = int(np.gcd.reduce([*steps, 12]))
    into = ((labels.at - month_starts(count)) // DAY).max()
    left = np.ceil((month_starts(count + 1) - labels.at) / DAY).max() - 1
    if np.sort(steps)[(len(steps) - 1) // 2] != length and min(into, left) > 0:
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
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    fixed = not (steps % usual).any()
    if usual == DAY or usual > (366 if fixed else 31) * DAY:
        return _over(labels, day, day + DAY)
    lengths = np.where(steps < 1.5 * usual, steps, usual)  # a longer step is a hole
    ending = _over(labels, day + DAY - np.r_[usual, lengths], day + DAY)
    starting = _over(labels, day, day + np.r_[lengths, usual])
    name = "week" if usual == 7 * DAY else "period"
    return ending.or_else(f"a label is the last day of its {name}", starting, "it is the first")


def extended(labels: Spans) -> Spans:
    """Give each of some periods, in order, its start and its end."""
    if len(labels.at) < 2:
        return labels
    if (labels.end > labels.start).any():
        return labels
    if labels.counts == "numbers":
        return _over(labels, labels.at, labels.at + are_years(labels.at))
    if labels.counts == "months" and (found := _by_months(labels)) is not None:
        return found
    if labels.dated and np.diff(labels.at // DAY).all():
        return _by_days(labels)
    steps = np.diff(labels.clock)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    return _over(labels, labels.at, labels.at + np.minimum(np.r_[steps, usual], usual))

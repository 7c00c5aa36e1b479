"""Puts period labels in order. Text is read as a time or refused, and never sorted as text."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.data.values import NUMBER
from panel_trop.exceptions import PanelError, PanelTropWarning, UnevenSpacingWarning, listed

Clock = NDArray[np.float64]

_YEAR = r"(?P<year>\d{4})"
_PARTS_OF_A_YEAR = [  # (pattern, parts in a year)
    (rf"{_YEAR}[-/ :_]?q(?P<part>\d)", 4),
    (rf"q(?P<part>\d)[-/ :_]?{_YEAR}", 4),
    (rf"{_YEAR}[-/ :_]?[hs](?P<part>\d)", 2),
    (rf"{_YEAR}(?:[-/ :_]?m|[-/_])(?P<part>\d\d?)", 12),
    (rf"(?P<part>\d\d?)[-/]{_YEAR}", 12),
]
_WEEK = rf"{_YEAR}[-/ :_]?w(?P<part>\d\d?)"
_NUMBERED = (  # only words for times: "firm 3" here means that the unit and the time are swapped
    r"(?P<word>[tpdwmqy]|[fa]y|yr|wk|time|period|wave|round|step|term|semester|day|week|month|"
    r"quarter|year)[ _]?(?P<number>\d+)"
)
_NAMED_MONTHS = ("{m} %Y", "%Y {m}", "%d {m} %Y", "{m} %d %Y", "%Y {m} %d", "%d{m}%Y", "{m}%Y")
_DATE_FORMATS = [
    *(form.format(m=month) for form in _NAMED_MONTHS for month in ("%b", "%B")),
    *(
        day + clock
        for day in ("%Y %m %d", "%d %m %Y", "%m %d %Y")
        for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    ),
]


@dataclass(frozen=True)
class Periods:
    """The user's labels in time order, and a number for each that shows their spacing."""

    labels: pd.Index
    clock: Clock

    def spacing_notices(self, user: str) -> list[PanelTropWarning]:
        """Warn if the periods are unevenly spaced. `user` names what relies on the spacing."""
        steps = np.diff(self.clock)
        if not len(steps) or steps.max() <= 1.05 * steps.min():
            return []
        after = self.labels[:-1][steps > 1.05 * steps.min()]
        message = (
            f"The periods in {self.labels.name!r} are unevenly spaced, with longer steps after "
            f"{listed(after)}, but {user} counts periods by position. If a period is absent for "
            "every unit, add rows for it with a missing outcome."
        )
        return [UnevenSpacingWarning(message)]


def _date_clock(dates: Any) -> Clock:
    """Count in months where no two dates share one, since months differ in length."""
    stamps = pd.DatetimeIndex(dates)
    if stamps.tz is not None and stamps.normalize().is_unique:
        stamps = stamps.tz_localize(None)  # a day is one step, also when the clocks change
    seconds = np.asarray((stamps - stamps.min()) / pd.Timedelta(1, "s"), float)
    months = np.asarray(stamps.year * 12 + stamps.month, float)
    steps = np.diff(np.sort(seconds))
    return months if len(set(months)) == len(months) and len(set(steps)) > 1 else seconds


def _matches(pattern: str, texts: Sequence[str]) -> list[re.Match[str]]:
    found = [match for text in texts if (match := re.fullmatch(pattern, text))]
    return found if len(found) == len(texts) else []


def _calendar_readings(texts: Sequence[str]) -> Iterator[Clock]:
    """Yield every reading as dates that fits all the texts."""
    if _matches(r"\d{4}-\d\d-\d\d([ t].+)?", texts):
        try:
            stamps = [pd.Timestamp(text.upper()) for text in texts]
            zoned = {stamp.tz is not None for stamp in stamps}
            if len(zoned) == 1:
                yield _date_clock(pd.to_datetime(stamps, utc=zoned.pop()))
        except ValueError:
            pass
        return
    plain = [re.sub(r"[-/., ]+", " ", text) for text in texts]
    for form in _DATE_FORMATS:
        try:
            yield _date_clock([dt.datetime.strptime(text, form) for text in plain])
        except ValueError:
            continue


def _readings(texts: Sequence[str]) -> list[Clock]:
    """Return the ways in which all the texts can be read as times."""
    if all(NUMBER.fullmatch(text) for text in texts):
        readings = [np.array([float(text) for text in texts])]
        if dotted := _matches(rf"{_YEAR}\.(?P<part>[1-9]|1[0-2])", texts):  # 2019.10: October?
            readings.append(np.array([int(m["year"]) * 12.0 + int(m["part"]) for m in dotted]))
        if dotted := _matches(rf"(?P<part>0[1-9]|1[0-2])\.{_YEAR}", texts):
            readings.append(np.array([int(m["year"]) * 12.0 + int(m["part"]) for m in dotted]))
        return readings
    for pattern, parts in _PARTS_OF_A_YEAR:
        found = _matches(pattern, texts)
        if found and all(1 <= int(m["part"]) <= parts for m in found):
            return [np.array([float(int(m["year"]) * parts + int(m["part"])) for m in found])]
    if found := _matches(_WEEK, texts):
        weeks = np.array([(int(m["year"]), int(m["part"])) for m in found])
        long_years = np.unique(weeks[weeks[:, 1] > 52, 0])
        return [52.0 * weeks[:, 0] + weeks[:, 1] + np.searchsorted(long_years, weeks[:, 0])]
    found = _matches(rf"{_YEAR}[-/](?P<next>\d\d|\d{{4}})", texts)  # school years, as 2019/20
    if found and all((int(m["year"]) + 1 - int(m["next"])) % 100 == 0 for m in found):
        return [np.array([float(m["year"]) for m in found])]
    found = _matches(_NUMBERED, texts)
    if found and len({m["word"] for m in found}) == 1:
        return [np.array([float(m["number"]) for m in found])]
    return list(_calendar_readings(texts))


def _text_clock(labels: pd.Index) -> Clock:
    texts = [" ".join(str(item).split()).casefold() for item in labels]
    readings = _readings(texts)
    column = f"data[{labels.name!r}]"
    if not readings:
        raise PanelError(
            f"The periods in {labels.name!r} have no order that is certain: {listed(labels)}. "
            f"Convert them with pd.to_datetime({column}, format=...), or state their order with "
            f"pd.Categorical({column}, categories=[...], ordered=True). "
            "After the bar the unit comes first, and then the time."
        )
    first = readings[0] - readings[0].min()
    numeric = NUMBER.fullmatch(texts[0]) is not None
    for other in readings[1:]:
        ranks = [np.unique(clock, return_inverse=True)[1] for clock in (first, other)]
        same_order = np.array_equal(ranks[0], ranks[1])
        if not (same_order and (numeric or np.array_equal(first, other - other.min()))):
            raise PanelError(
                f"The periods in {labels.name!r} have two readings, such as day first or month "
                f"first: {listed(labels)}. Say which, with "
                f'pd.to_datetime({column}, format="%d/%m/%Y") or the like.'
            )
    return readings[0]


def _clock(labels: pd.Index) -> Clock:
    if isinstance(labels, pd.CategoricalIndex):
        return np.asarray(labels.codes, float)
    if labels.dtype.kind in "biuf":
        return labels.to_numpy(float)
    items = labels.tolist()
    if all(isinstance(item, pd.Period) for item in items):
        if len({item.freqstr for item in items}) == 1:
            return np.array([float(item.ordinal) for item in items])
    elif all(isinstance(item, dt.timedelta) for item in items):
        return np.array([item.total_seconds() for item in items])
    elif all(isinstance(item, Real | Decimal) for item in items):
        return np.array(items, float)
    elif all(isinstance(item, dt.date | np.datetime64) for item in items):
        zones = {getattr(item, "tzinfo", None) for item in items}
        if len(zones) == 1:
            return _date_clock(items)
        if None not in zones:
            return _date_clock(pd.to_datetime(items, utc=True))
    return _text_clock(labels)


def read_periods(labels: pd.Index) -> tuple[NDArray[np.intp], Periods]:
    """Return each label's position in time, and the periods in order.

    Labels that name the same time, such as ``2019`` and ``"2019 "``, are one period.
    """
    clock = _clock(labels)
    if not np.isfinite(clock).all():
        raise PanelError(f"{labels.name!r} has an infinite period.")
    if (clock[1:] > clock[:-1]).all():
        return np.arange(len(labels)), Periods(labels, clock)
    times, first, position = np.unique(clock, return_index=True, return_inverse=True)
    return position, Periods(labels[first], times)

"""Puts period labels in order, and places other times among them. Text is never sorted as text."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.data.calendar import times
from panel_trop.data.calendar.dates import month_number, number_readings, text_readings
from panel_trop.data.calendar.times import Times
from panel_trop.data.tables.values import Floats
from panel_trop.exceptions import (
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    UnevenSpacingWarning,
    listed,
)


class AmbiguousTimes(PanelError):
    """Labels can be read as times, but in more than one way."""


@dataclass(frozen=True)
class Periods:
    """The user's labels in time order, with a clock that shows their spacing.

    `readings` say what times they are. There are several where text has readings that agree on
    the order alone, and none for categories that are not times.
    """

    labels: pd.Index
    clock: Floats
    readings: tuple[Times, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()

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

    def _pairs(self, items: Sequence[Any]) -> list[tuple[Times, Times]]:
        """Return each way to read the periods and `items` on one scale."""
        labels, size = self.labels.tolist(), len(self.labels)
        zone = getattr(labels[0], "tzinfo", None)
        coded = any(own.calendar for own in self.readings) and isinstance(labels[0], Real | str)
        if coded and all(isinstance(item, Real) for item in items):  # both may be like 72019
            labels = [str(item).removesuffix(".0") for item in labels]
            texts = [str(item).removesuffix(".0") for item in items]
        else:
            texts = list(items)
        if all(isinstance(item, str) for item in (*labels, *texts)):  # the labels show the format
            pairs = [
                (own, both.take(slice(size, None)))
                for both in text_readings([*labels, *texts], every=True)
                for own in self.readings
                if np.array_equal(both.start[:size], own.start)
            ]
            if pairs:
                return pairs
        pairs = []
        for own in self.readings:
            for other in _readings(items, zone, recode=False):
                a, b = (own, other)
                if own.calendar != other.calendar:
                    a, b = own.on_calendar(), other.on_calendar()  # type: ignore[assignment]
                if a is not None and b is not None:
                    pairs.append((a, b))
        return pairs

    def place(self, items: Sequence[Any], containing: bool = False) -> NDArray[np.intp]:
        """Return two rows: the first period not before each item, and the first one after it.

        With `containing`, a period such as a month is not before a day inside it.
        """
        known = {item: k for k, item in enumerate(self.labels.tolist())}
        bounds = np.array([known.get(item, -1) for item in items], np.intp) + np.array([[0], [1]])
        unknown = np.flatnonzero(bounds[0] < 0)
        if not len(unknown):
            return bounds
        others, answers = [items[k] for k in unknown.tolist()], []
        for own, other in self._pairs(others):
            first = own.start.searchsorted(other.start)
            if containing:
                first = np.minimum(first, own.end.searchsorted(other.start, "right"))
            after = own.start.searchsorted(other.start, "right"), own.start.searchsorted(other.end)
            answers.append([first, np.maximum(*after)])
        problem = f"{listed(others)} among the periods in {self.labels.name!r}"
        if not answers or not all((np.diff(own.start) >= 0).all() for own in self.readings):
            raise PanelError(
                f"Cannot place {problem}, which are {listed(self.labels, 3)}. "
                "Write them as the periods are written."
            )
        if any(not np.array_equal(answer, answers[0]) for answer in answers):
            raise AmbiguousTimes(
                f"There are two readings, such as day first or month first, for {problem}. "
                'Convert both with pd.to_datetime(..., format="%d/%m/%Y") or the like.'
            )
        bounds[:, unknown] = answers[0]
        return bounds


def _readings(items: Sequence[Any], zone: Any = None, recode: bool = True) -> list[Times]:
    """Return the readings of some distinct values of any type."""
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in set(map(type, items))):
        try:
            values = np.array(items, float)
        except OverflowError:
            return []
        if not recode or not np.isfinite(values).all():
            return [times.numbers(values)]
        if np.abs(values).max() > 2.0**53:  # neighbours would round to one float
            least = min(items)
            return [
                replace(times.numbers(values), clock=np.array([v - least for v in items], float))
            ]
        return number_readings(values)
    if all(isinstance(item, pd.Period) for item in items):
        return [times.spans(items)] if len({item.freqstr for item in items}) == 1 else []
    if all(isinstance(item, dt.timedelta) for item in items):
        return [times.numbers([item / dt.timedelta(seconds=1) for item in items])]
    if all(isinstance(item, dt.date | np.datetime64) for item in items):
        stamps = [pd.Timestamp(item) for item in items]
        zones = {stamp.tzinfo is None for stamp in stamps}
        return [times.instants(stamps, zone)] if len(zones) == 1 else []
    return text_readings([str(item) for item in items], zone)


def _certain(labels: pd.Index, readings: list[Times]) -> list[Times]:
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


def read_periods(labels: pd.Index, part: bool = False) -> tuple[NDArray[np.intp], Periods]:
    """Return each label's position in time, and the periods in order.

    Labels that name the same time, such as ``2019`` and ``"2019 "``, are one period. A `part`
    of a date may be the name of a month.
    """
    items = labels.tolist()
    if isinstance(labels, pd.CategoricalIndex):
        clock, readings = np.asarray(labels.codes, float), _readings(items)
        readings = [r for r in readings if np.array_equal(r.ranks, times.numbers(clock).ranks)]
    else:
        named = [month_number(str(item)) for item in items] if part else [None]
        readings = _certain(labels, _readings(items if None in named else named))
        clock = readings[0].clock
    notices: list[PanelTropWarning] = []
    clock, first, position = np.unique(clock, return_index=True, return_inverse=True)
    ordered = labels if np.array_equal(first, np.arange(len(labels))) else labels[first]
    if readings and readings[0].calendar and all(map(_is_number, items)):
        message = (
            f"The numbers in {labels.name!r} read as dates, such as month then year, and are put "
            f"in that order and not by size: {listed(ordered, 8)}. To be certain, convert them "
            "with pd.to_datetime, or make them an ordered categorical."
        )
        notices += [SuspectDataWarning(message)] * (not isinstance(labels, pd.CategoricalIndex))
    return position, Periods(ordered, clock, tuple(r.take(first) for r in readings), tuple(notices))

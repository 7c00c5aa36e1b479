"""Finds the operands of a rule that are clocks, dates of adoption or event times."""

from __future__ import annotations

import contextlib

import numpy as np
import pandas as pd

from panel_trop.data.formula.operands import Operand
from panel_trop.data.source import Source
from panel_trop.data.tables import values as read
from panel_trop.data.tables.labels import Codes
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import PanelError


def _constant_within(lines: Codes, values: pd.Series) -> bool:
    codes = read.distinct(values)[0]
    known, model = codes >= 0, np.zeros(lines.max() + 1, np.intp)
    model[lines[known]] = codes[known]
    return bool((codes[known] == model[lines[known]]).all())


def is_time(operand: Operand, source: Source) -> bool:
    """Say whether a column is the period, a part of it, or another clock such as its year."""
    if any(source.find(operand.name) == key for key in source.keys[1]):
        return True
    period = source.cells % source.shape[1]
    codes, items = read.distinct(operand.values)
    return len(items) > 2 and codes.min() >= 0 and _constant_within(period, operand.values)


def _numbers(operand: Operand) -> Floats | None:
    return read.as_floats(operand.values) if operand.values.dtype.kind in "iuf" else None


def is_date(operand: Operand, time: Operand, source: Source) -> bool:
    """Say whether a column has one value for each unit, and those are times like `time`'s."""
    if not _constant_within(source.cells // source.shape[1], operand.values):
        return False
    dates, clock = _numbers(operand), _numbers(time)
    if dates is None or clock is None:
        return pd.api.types.infer_dtype(operand.values) != "boolean"
    dates, first, last = dates[np.isfinite(dates) & (dates != 0.0)], *np.nanquantile(clock, [0, 1])
    if time.timeline is not None and not time.timeline.periods.compares_by_size(dates):
        with contextlib.suppress(PanelError):  # as 2020 is, among periods such as 202001
            places = time.timeline.periods.place(np.unique(dates).tolist())
            if ((places["after"] > 0) & ~places["far"]).any():
                return True
    return not len(dates) or bool(((dates >= first) & (dates <= last + 1)).any())


def is_event_time(operand: Operand, source: Source) -> bool:
    """Say whether a column counts the periods since some date of each unit's own."""
    values, (unit, period) = _numbers(operand), np.divmod(source.cells, source.shape[1])
    if values is None or _constant_within(unit, operand.values):
        return False
    clocks = [period, *(reading.at[period] for reading in source.periods.readings[:1])]
    return any(_constant_within(unit, pd.Series((values - clock).round(6))) for clock in clocks)


def blank_throughout(gaps: Mask, source: Source) -> Mask:
    """Flag the rows of the units that have a gap in every row."""
    unit = source.cells // source.shape[1]
    blank: Mask = (np.bincount(unit, ~gaps) == 0)[unit]
    return blank

"""Comparisons that involve time: periods compare as times, and a blank date never comes."""

from __future__ import annotations

import ast
import contextlib
import datetime as dt
import operator
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar.adoption import Dates, place_dates, stata_note, stata_zeros
from panel_trop.data.calendar.calendar import AmbiguousTimes
from panel_trop.data.formula.operands import Operand, Scope, Timeline
from panel_trop.data.source import Source
from panel_trop.data.tables import values as read
from panel_trop.exceptions import PanelError, SuspectDataWarning, counted, label

OPERATORS: dict[str, type[ast.cmpop]] = {  # by the name of pandas' method
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
    "eq": ast.Eq,
    "ne": ast.NotEq,
}
_TESTS = {kind: getattr(operator, name) for name, kind in OPERATORS.items()}
_MIRRORED = {operator.lt: operator.gt, operator.le: operator.ge}
_MIRRORED |= {mirror: test for test, mirror in _MIRRORED.items()}

Test = Callable[[Any, Any], Any]


def _constant_within(lines: Positions, values: pd.Series) -> bool:
    codes = read.distinct(values)[0]
    known = codes >= 0
    model = np.zeros(lines.max() + 1, np.intp)
    model[lines[known]] = codes[known]
    return bool((codes[known] == model[lines[known]]).all())


def _is_time(operand: Operand, source: Source) -> bool:
    """Say whether a column is the period, a part of it, or another clock such as its year."""
    if any(source.find(operand.name) == key for key in source.keys[1]):
        return True
    period = source.cells % source.shape[1]
    codes, items = read.distinct(operand.values)
    return len(items) > 2 and codes.min() >= 0 and _constant_within(period, operand.values)


def _numbers(operand: Operand) -> Floats | None:
    return read.as_floats(operand.values) if operand.values.dtype.kind in "iuf" else None


def _is_date(operand: Operand, time: Operand | None, source: Source) -> bool:
    """Say whether a column has one value for each unit, and those are times like `time`'s.

    With no `time`, say whether it counts the periods since such a date.
    """
    unit, period = np.divmod(source.cells, source.shape[1])
    dates = _numbers(operand)
    if time is None:
        if dates is None or _constant_within(unit, operand.values):
            return False
        clocks = [period, *(reading.at[period] for reading in source.periods.readings[:1])]
        return any(_constant_within(unit, pd.Series((dates - clock).round(6))) for clock in clocks)
    if not _constant_within(unit, operand.values):
        return False
    clock = _numbers(time)
    if dates is None or clock is None:
        return pd.api.types.infer_dtype(operand.values) != "boolean"
    dates = dates[np.isfinite(dates) & (dates != 0.0)]
    if time.timeline is not None and not time.timeline.periods.compares_by_size(dates):
        with contextlib.suppress(PanelError):  # as 2020 is, among periods such as 202001
            places = time.timeline.periods.place(np.unique(dates).tolist())
            if ((places["after"] > 0) & ~places["far"]).any():
                return True
    within = (dates >= np.nanmin(clock)) & (dates <= np.nanmax(clock) + 1)
    return not len(dates) or bool(within.any())


def _read_never(scope: Scope, key: str, time: Operand | None) -> None:
    """Read the blanks in a column of dates of adoption as never, and keep track of its zeros."""
    source = scope.source
    unit = source.cells // source.shape[1]
    operand = scope.operands[key]
    name = ", ".join(sorted(operand.columns))
    scope.dates |= operand.columns
    for column, missing in operand.missing.items():
        blank = np.bincount(unit, ~missing) == 0
        if blank.any():
            scope.excuse(column, blank[unit])
            units = counted(blank.sum(), "unit")
            scope.notes.append(
                f"{name!r} is blank throughout for {units}, which is read as never: a unit "
                "with no date of adoption is never treated."
            )
    codes, items = read.distinct(operand.values)
    if time:
        zero = stata_zeros(source.periods, items)[codes]
        if zero.any():
            scope.operands[key] = replace(operand, values=operand.values.mask(zero))
            scope.notes.append(stata_note(name))
    if time and read.is_numeric(operand.values):
        dates = read.as_floats(operand.values)  # beside a period 0, a blank shows what never is
        if np.isfinite(dates).all() or not (time.values == 0).any():
            scope.zero_dates[name] = dates == 0.0


def _find_dates(scope: Scope, node: ast.Compare, sides: list[ast.expr]) -> int | None:
    """Find the dates of adoption, if any. Return the side that is larger for never, or 2."""
    operands = scope.used(node)
    times = [key for key in operands if _is_time(operands[key], scope.source)]
    time = operands[times[0]] if times else None
    dates = [k for k in operands if k not in times and _is_date(operands[k], time, scope.source)]
    for key in dates:
        _read_never(scope, key, time)
    for k in (0, 1) if dates and times else ():
        if scope.used(sides[k]).keys().isdisjoint(times):
            return 1 - k if _counts_down(scope, sides[1 - k]) else k
    return 2 if dates else None


def _counts_down(scope: Scope, side: ast.expr) -> bool:
    """Say whether a side grows with the date, as ``date - t`` and ``abs(t - date)`` do."""
    for part in ast.walk(side):
        dated = _columns(scope, part) & scope.dates
        if dated and isinstance(part, ast.Call) and ast.unparse(part.func).endswith("abs"):
            return True
        if dated and isinstance(part, ast.BinOp) and isinstance(part.op, ast.Sub):
            return set() < _columns(scope, part.left) <= scope.dates
    return False


def _needs_placing(time: Operand, other: Any, equality: bool) -> bool:
    """Say whether pandas would not compare the two as times."""
    if time.timeline is None or (equality and not time.timeline.is_period):
        return False
    column = isinstance(other, pd.Series)
    numeric = read.is_numeric(other) if column else isinstance(other, Real)
    if read.is_dated(time.values):
        if column or numeric:
            return other.dtype != time.values.dtype if column else other != 0
        try:
            operator.lt(time.values[:1], other)
        except TypeError:  # and under ==, it would be false throughout
            return isinstance(other, dt.date | np.datetime64 | pd.Period | str)
        return False
    if not numeric or not read.is_numeric(time.values):
        return True
    numbers = read.as_floats(other) if column else np.array([other], float)
    return not time.timeline.periods.compares_by_size(numbers)


def _placed(timeline: Timeline, other: Any, name: str, key: str) -> Dates:
    dates = other if isinstance(other, pd.Series) else pd.Series([other], dtype=object)
    return place_dates(timeline.periods, dates, name, key)


def _from_date(scope: Scope, time: Operand, test: Test, other: Any, name: str) -> Mask | bool:
    """Check a rule that has the period on its left. `name` is that of a column of adoption dates.

    Returns the rows to add to those that the labels give: ``time >= dates`` says what
    ``adopted(dates)`` says, and gets the same answer. A cut-off that the user wrote out may have
    been chosen with the labels in view, so one inside a period is only suspect.
    """
    assert time.timeline is not None
    cast = isinstance(time.values.dtype, pd.PeriodDtype) and isinstance(other, str)  # by pandas
    starts = test in (operator.ge, operator.lt) and not cast
    try:
        dates = _placed(time.timeline, other, name, "holding" if starts else "first")
    except AmbiguousTimes:
        raise
    except PanelError:  # pandas compares the two, or it has been refused already
        return False
    split = np.flatnonzero(dates.places["holding"] != dates.places["first"])
    # year >= 1988.5 is a way to say year > 1988
    halfway = all(isinstance(dates.items[k], float) and dates.items[k] % 1 for k in split)
    adopts = bool(name) and test is operator.ge and not halfway
    if name:
        scope.notices += dates.far_outside()
        scope.notes += dates.notes(adopts)
    if name and starts:
        scope.date_slots.append(dates.slots(scope.source.cells // scope.source.shape[1]))
    if starts and len(split) and not adopts and (name or not halfway):
        period = label(dates.calendar.labels[dates.places["holding"][split[0]]])
        message = (
            f"{scope.text} compares labels, so it takes the period {period} to be before "
            f"{label(dates.items[split[0]])}, which falls inside it. Compare with the label of the "
            "period that you mean, or use adopted(), which treats the period that holds a date."
        )
        scope.notices.append(SuspectDataWarning(message))
    return adopts and (time.timeline.positions == dates["holding"])


def _columns(scope: Scope, node: ast.AST) -> set[str]:
    return {column for operand in scope.used(node).values() for column in operand.columns}


def _check_differences(scope: Scope, node: ast.Compare) -> None:
    """Check a rule that counts from a date inside a period, as ``(t - date).dt.days >= 0`` may."""
    for part in ast.walk(node):
        if not isinstance(part, ast.BinOp) or not isinstance(part.op, ast.Sub):
            continue
        for own, other in ((part.left, part.right), (part.right, part.left)):
            time = scope.operand(own)
            columns = _columns(scope, other)
            if time and time.timeline and time.timeline.is_period and columns <= scope.dates:
                date = _value(scope, other)
                if columns or isinstance(date, dt.date | np.datetime64):
                    _from_date(scope, time, operator.lt, date, ", ".join(sorted(columns)))


def _value(scope: Scope, node: ast.expr) -> Any:
    everywhere = np.ones(scope.size, bool)
    return scope.series(node) if scope.used(node) else scope.evaluate(node, everywhere)


def among_times(scope: Scope, node: ast.Call) -> ast.expr | None:
    """Finish ``t.isin(dates)``, where pandas would miss the dates that are of another type."""
    if not isinstance(node.func, ast.Attribute) or node.func.attr != "isin" or len(node.args) != 1:
        return None
    time = scope.operand(node.func.value)
    if not (time and time.timeline and time.timeline.is_period) or scope.used(node.args[0]):
        return None
    if read.is_numeric(time.values) or not any(r.dated for r in time.timeline.periods.readings):
        return None
    found = scope.series(node).to_numpy(bool, copy=True)
    for item in _value(scope, node.args[0]):
        if isinstance(item, dt.date | np.datetime64 | pd.Period | str) and not pd.isna(item):
            with contextlib.suppress(PanelError):  # it is no time
                place = time.timeline.periods.place([item])[0]
                if place["after"] == place["first"] + 1:
                    found |= time.timeline.positions == place["first"]
    return scope.derive(pd.Series(found), node)


def _native(test: Test, values: list[Any], dated: int, size: int) -> Mask:
    """Compare as pandas does, except that a missing date is later than every period."""
    known = np.ones(size, bool)
    for value in values:
        known &= ~read.is_missing(value) if isinstance(value, pd.Series) else True
    result = np.full(size, test(*{0: (1, 0), 1: (0, 1)}.get(dated, (np.nan, 0))))
    if known.any():
        result[known] = test(*(v[known] if isinstance(v, pd.Series) else v for v in values))
    return result


def compare_times(scope: Scope, node: ast.Compare) -> ast.expr | None:
    """Return the finished comparison, or None if time plays no part in it."""
    test = _TESTS.get(type(node.ops[0]))
    sides = [node.left, node.comparators[0]]
    if test is None or len(node.ops) > 1:
        return None
    equality = test in (operator.eq, operator.ne)
    operands = [scope.operand(s) for s in sides]
    timed = [(k, operand) for k, operand in enumerate(operands) if operand and operand.timeline]
    timed.sort(key=lambda pair: not (pair[1].timeline and pair[1].timeline.is_period))
    doubt = next((operand.doubt for operand in operands if operand and operand.doubt), None)
    if doubt is not None and not timed and not equality:
        raise doubt
    dated = _find_dates(scope, node, sides) if scope.is_treatment else None
    if scope.is_treatment:
        _check_differences(scope, node)
    if not timed and dated is None:
        return None
    values = [_value(scope, side) for side in sides]
    k, time = timed[0] if timed else (0, None)
    columns = _columns(scope, sides[1 - k])
    name = ", ".join(sorted(columns))
    result = None
    if time and time.timeline:
        from_left = _MIRRORED.get(test, test) if k else test
        is_rule = time.timeline.is_period and scope.is_treatment and not equality
        is_rule = is_rule and (not columns or (dated == 1 - k and columns <= scope.dates))
        begun = _from_date(scope, time, from_left, values[1 - k], name) if is_rule else False
        if _needs_placing(time, values[1 - k], equality):
            key = "holding" if is_rule and from_left is operator.ge else "first"
            try:
                dates = _placed(time.timeline, values[1 - k], name, key)
            except PanelError:
                if equality:
                    return None
                raise
            positions = time.timeline.positions
            signs = np.where(positions < dates["first"], -1, positions >= dates["after"])
            result = from_left(signs, 0) | begun
        elif dated is not None:
            result = _native(test, values, dated, scope.size) | begun
    elif dated is not None:
        result = _native(test, values, dated, scope.size)
    return (
        None
        if result is None
        else scope.derive(pd.Series(result), node, missing=scope.missing(node))
    )

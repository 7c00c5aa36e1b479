"""Comparisons that involve time: periods compare as times, and a blank date never comes."""

from __future__ import annotations

import ast
import contextlib
import datetime as dt
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar.adoption import Dates, place_dates
from panel_trop.data.formula import clocks
from panel_trop.data.formula.operands import Operand, Timeline
from panel_trop.data.formula.scope import Scope
from panel_trop.data.tables import values as read
from panel_trop.data.tables.values import Mask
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


def _find_dates(scope: Scope, node: ast.Compare, sides: list[ast.expr]) -> int | None:
    """Excuse the blanks of dates of adoption. Return the side that is larger for never, or 2."""
    source, operands = scope.source, list(scope.used(node).values())
    times = [operand for operand in operands if clocks.is_time(operand, source)]
    found = []
    for operand in operands:
        if any(operand is time for time in times):
            continue
        if not (
            clocks.is_date(operand, times[0], source)
            if times
            else clocks.is_event_time(operand, source)
        ):
            continue
        found.append(operand)
        scope.dates |= operand.columns
        name = ", ".join(sorted(operand.columns))
        for key, gaps in operand.gaps.items():
            if (blank := clocks.blank_throughout(gaps, source)).any():
                scope.excuse(key, blank)
                units = counted(len(np.unique(source.cells[blank] // source.shape[1])), "unit")
                scope.notes.append(
                    f"{name!r} is blank throughout for {units}, which is read as never: a unit "
                    "with no date of adoption is never treated."
                )
        if times and read.is_numeric(operand.values):
            dates = read.as_floats(operand.values)  # beside a period 0, a blank shows what never is
            if np.isfinite(dates).all() or not (times[0].values == 0).any():
                scope.zero_dates[name] = dates == 0.0
    if not found:
        return None
    for k in (0, 1):
        here = list(scope.used(sides[k]).values())
        if times and not any(a is b for a in here for b in times):
            return 1 - k if _counts_down(scope, sides[1 - k]) else k
    return 2


def _counts_down(scope: Scope, side: ast.expr) -> bool:
    """Say whether a side grows with the date, as ``date - t`` and ``abs(t - date)`` do."""
    for part in ast.walk(side):
        dated = any(operand.columns & scope.dates for operand in scope.used(part).values())
        if dated and isinstance(part, ast.Call) and ast.unparse(part.func).endswith("abs"):
            return True
        if dated and isinstance(part, ast.BinOp) and isinstance(part.op, ast.Sub):
            left = scope.used(part.left).values()
            return bool(left) and all(operand.columns <= scope.dates for operand in left)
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


def _placed(timeline: Timeline, other: Any) -> Dates:
    dates = other if isinstance(other, pd.Series) else pd.Series([other], dtype=object)
    return place_dates(timeline.periods, dates)


def _signs(timeline: Timeline, other: Any) -> np.ndarray:
    """Return −1, 0 or 1 as each row's label is before, within or after `other`."""
    dates = _placed(timeline, other)
    return (timeline.positions >= dates["after"]) * 1 - (timeline.positions < dates["first"])


def _from_date(
    scope: Scope, time: Operand, test: Test, other: Any, name: str | None
) -> Mask | None:
    """Check a rule that has the period on its left. `name` is that of a column of adoption dates.

    Returns the rows to add to those that the labels give: ``time >= dates`` says what
    ``adopted(dates)`` says, and gets the same answer. A cut-off that the user wrote out may have
    been chosen with the labels in view, so it only gets a warning.
    """
    assert time.timeline is not None
    try:
        dates, labels = _placed(time.timeline, other), time.timeline.periods.labels
    except PanelError:  # pandas compares the two, or it has been refused already
        return None
    scope.notices += dates.far_outside(name) if name else []
    scope.notes += dates.too_late(name) if name else []
    cast = isinstance(time.values.dtype, pd.PeriodDtype) and isinstance(other, str)  # by pandas
    if test not in (operator.ge, operator.lt) or cast:
        return None
    scope.notices += dates.two_readings(repr(name) if name else scope.text)
    if not len(split := np.flatnonzero(dates.places["holding"] != dates.places["first"])):
        return None
    halfway = all(isinstance(dates.items[k], float) and dates.items[k] % 1 for k in split)
    if halfway and not name:  # year >= 1988.5 is a way to say year > 1988
        return None
    if name and test is operator.ge and not halfway:
        scope.notes += dates.notes(name)
        started: Mask = time.timeline.positions >= dates["holding"]
        return np.where(dates["holding"] == dates["first"], False, started)
    period = label(labels[dates.places["holding"][split[0]]])
    message = (
        f"{scope.text} compares labels, so it takes the period {period} to be before "
        f"{label(dates.items[split[0]])}, which falls inside it. Compare with the label of the "
        "period that you mean, or use adopted(), which treats the period that holds a date."
    )
    scope.notices.append(SuspectDataWarning(message))
    return None


def _check_differences(scope: Scope, node: ast.Compare) -> None:
    """Warn where a rule counts from a date inside a period, as ``(t - date).dt.days >= 0`` does."""
    for part in ast.walk(node):
        if not isinstance(part, ast.BinOp) or not isinstance(part.op, ast.Sub):
            continue
        for own, other in ((part.left, part.right), (part.right, part.left)):
            time = scope.operand(own)
            if not (time and time.timeline and time.timeline.is_period):
                continue
            columns = {c for operand in scope.used(other).values() for c in operand.columns}
            if columns and columns <= scope.dates:
                _from_date(
                    scope, time, operator.lt, scope.series(other), ", ".join(sorted(columns))
                )
            elif not columns:
                date = scope.evaluate(other, np.ones(scope.size, bool))
                if isinstance(date, dt.date | np.datetime64):
                    _from_date(scope, time, operator.lt, date, None)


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
    for item in scope.evaluate(node.args[0], np.ones(scope.size, bool)):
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
    test, sides = _TESTS.get(type(node.ops[0])), [node.left, node.comparators[0]]
    if test is None or len(node.ops) > 1:
        return None
    equality, operands = test in (operator.eq, operator.ne), [scope.operand(s) for s in sides]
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
    everywhere = np.ones(scope.size, bool)
    values = [
        scope.series(side) if scope.used(side) else scope.evaluate(side, everywhere)
        for side in sides
    ]
    result, (k, time) = None, timed[0] if timed else (0, None)
    if time and time.timeline and _needs_placing(time, values[1 - k], equality):
        try:
            result = test((1 - 2 * k) * _signs(time.timeline, values[1 - k]), 0)
        except PanelError:
            if not equality:
                raise
            return None
    elif dated is not None:
        result = _native(test, values, dated, scope.size)
    if time and time.timeline and time.timeline.is_period and scope.is_treatment and not equality:
        columns = {c for operand in scope.used(sides[1 - k]).values() for c in operand.columns}
        name = ", ".join(sorted(columns)) if dated == 1 - k and columns <= scope.dates else None
        if name or not columns:
            begun = _from_date(scope, time, _MIRRORED[test] if k else test, values[1 - k], name)
            result = result if begun is None else begun | np.asarray(result)
    return None if result is None else scope.derive(pd.Series(result), node, gaps=scope.gaps(node))

"""Comparisons that involve time: periods compare as times, and a blank date never comes."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.calendar import adoption
from panel_trop.data.formula import clocks
from panel_trop.data.formula.operands import Operand
from panel_trop.data.formula.scope import Scope
from panel_trop.data.tables import values as read
from panel_trop.data.tables.values import Mask
from panel_trop.exceptions import PanelError, counted

OPERATORS: dict[str, type[ast.cmpop]] = {  # by the name of pandas' method
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
    "eq": ast.Eq,
    "ne": ast.NotEq,
}
_TESTS = {kind: getattr(operator, name) for name, kind in OPERATORS.items()}

Test = Callable[[Any, Any], Any]


def _find_dates(scope: Scope, node: ast.Compare, sides: list[ast.expr]) -> int | None:
    """Excuse the blanks of dates of adoption. Return the side that holds them, or 2 for both."""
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
        if times and read.is_numeric(operand.values) and not (times[0].values == 0).any():
            scope.zero_dates[name] = read.as_floats(operand.values) == 0.0
    if not found:
        return None
    for k in (0, 1):
        here = list(scope.used(sides[k]).values())
        if times and not any(a is b for a in here for b in times):
            return k
    return 2


def _needs_placing(time: Operand, other: Any, equality: bool) -> bool:
    """Say whether pandas would not compare the two as times."""
    if time.timeline is None or (equality and not time.timeline.is_period):
        return False
    if read.is_dated(time.values):
        return isinstance(other, pd.Series) and other.dtype != time.values.dtype
    numeric = read.is_numeric(other) if isinstance(other, pd.Series) else isinstance(other, Real)
    periods = time.timeline.periods
    by_size = not any(r.calendar for r in periods.readings)
    by_size = by_size and not isinstance(periods.labels, pd.CategoricalIndex)
    return not (numeric and read.is_numeric(time.values) and by_size)


def _signs(time: Operand, other: Any) -> np.ndarray:
    """Return −1, 0 or 1 as each row's time is before, within or after `other`."""
    assert time.timeline is not None
    dates = other if isinstance(other, pd.Series) else pd.Series([other], dtype=object)
    (first, after), _ = adoption.place_dates(time.timeline.periods, dates)
    return (time.timeline.positions >= after) * 1 - (time.timeline.positions < first)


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
    if not timed and dated is None:
        return None
    everywhere = np.ones(scope.size, bool)
    values = [
        scope.series(side) if scope.used(side) else scope.evaluate(side, everywhere)
        for side in sides
    ]
    if timed and _needs_placing(timed[0][1], values[1 - timed[0][0]], equality):
        k, time = timed[0]
        try:
            result = test((1 - 2 * k) * _signs(time, values[1 - k]), 0)
        except PanelError:
            if not equality:
                raise
            return None
    elif dated is not None:
        result = _native(test, values, dated, scope.size)
    else:
        return None
    return scope.derive(pd.Series(result), node, gaps=scope.gaps(node))

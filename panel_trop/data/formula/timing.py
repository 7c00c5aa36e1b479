"""The terms that ask the calendar: ``lag()``, ``baseline()`` and ``adopted()``."""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from panel_trop.data.calendar.adoption import first_treated, place_dates
from panel_trop.data.formula.evaluation import calls, inputs_of, run
from panel_trop.data.formula.operands import Scope
from panel_trop.data.tables import values as read
from panel_trop.exceptions import FormulaError, PanelError


def lag(scope: Scope, node: ast.Call) -> ast.expr:
    """Return each row's value some periods earlier in its unit; NaN if that has no row."""
    source = scope.source
    given = [*node.args, *(keyword.value for keyword in node.keywords)]
    extra = [run(ast.unparse(part), {}, scope.names) for part in given[1:]] or [1]
    if not node.args or len(extra) > 1 or not isinstance(extra[0], int | np.integer):
        raise FormulaError("Write a lag as lag(x) or lag(x, 2), with a whole number.")
    values = scope.series(node.args[0])
    _, n_periods = source.shape
    if source.repeated and values.dtype.kind in "iuf":
        values = pd.Series(source.average(read.as_floats(values)).ravel()[source.cells])
    elif source.repeated:
        codes = read.distinct(values)[0]
        source.shared(scope.text, np.where(codes < 0, np.nan, codes))
    known = np.flatnonzero(~read.is_missing(values))
    row_of = np.full(np.prod(source.shape), -1)
    row_of[source.cells[known]] = known
    unit, period = np.divmod(source.cells, n_periods)
    grid = source.periods.grid
    earlier = pd.Index(grid.slots).get_indexer(grid.slots - int(extra[0]))[period]
    rows = np.where(earlier >= 0, row_of[unit * n_periods + earlier], -1)
    scope.notices += grid.notices("lag()")
    lagged = scope.derive(
        (values.convert_dtypes() if values.dtype.kind in "iu" else values).reindex(rows), node
    )
    scope.lagged.append(scope.operands[lagged.id].columns if extra[0] > 0 else frozenset())
    return lagged


def baseline(scope: Scope, node: ast.Call) -> ast.expr:
    """Return, in each row, the value in the first period for which its unit has one."""
    if len(node.args) != 1 or node.keywords or not scope.used(node):
        raise FormulaError("baseline() takes one covariate, as in baseline(x) + baseline(log(z)).")
    source = scope.source
    inner = node.args[0]
    is_coded = calls(inner, "C")
    values = scope.series(inputs_of(inner)[0] if is_coded else inner)
    if source.repeated and values.dtype.kind in "iufb" and not is_coded:
        values = pd.Series(source.average(read.as_floats(values)).ravel()[source.cells])
    elif source.repeated:
        codes = read.distinct(values)[0]
        source.shared(scope.text, np.where(codes < 0, np.nan, codes))
    known = np.flatnonzero(~read.is_missing(values))
    known = known[np.argsort(source.cells[known], kind="stable")]
    unit, period = np.divmod(source.cells, source.shape[1])
    units, first = np.unique(unit[known], return_index=True)
    row_of = np.full(source.shape[0], -1)
    row_of[units] = known[first]
    first_periods = np.where(row_of < 0, -1, period[row_of])
    values = values.convert_dtypes() if values.dtype.kind in "iub" else values
    held = scope.derive(values.reindex(row_of[unit]).reset_index(drop=True), node)
    scope.baselines[held.id] = first_periods
    if isinstance(inner, ast.Call) and is_coded:
        return ast.Call(inner.func, [held, *inner.args[1:]], inner.keywords)
    return held


def adopted(scope: Scope, node: ast.Call) -> ast.expr:
    """Flag the rows from their unit's date of adoption on."""
    if len(node.args) != 1 or node.keywords or not scope.used(node):
        raise FormulaError("adopted() takes one column: the date on which treatment begins.")
    columns = frozenset().union(*(operand.columns for operand in scope.used(node).values()))
    name = ", ".join(sorted(columns))
    values = scope.series(node.args[0])
    source = scope.source
    if pd.api.types.infer_dtype(values) == "boolean":
        raise PanelError(f"adopted() takes the date on which treatment begins, not {name}.")
    dates = place_dates(source.periods, values, name)
    unit, period = np.divmod(source.cells, source.shape[1])
    first, notices = first_treated(dates, unit, source.units)
    scope.dates |= columns
    scope.date_slots.append(dates.slots(unit))
    scope.notes += dates.notes()
    scope.notices += notices
    return scope.derive(pd.Series(period >= first[unit]), node)

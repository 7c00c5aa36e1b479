"""Says what one step of an expression does to its inputs. A function is tried, never named."""

from __future__ import annotations

import ast
import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.data.formula.evaluation import as_table, run
from panel_trop.data.formula.functions import ufunc_of
from panel_trop.data.formula.scope import Scope, inputs_of
from panel_trop.data.tables import values as read
from panel_trop.data.tables.values import Floats

Kind: TypeAlias = Literal[
    "column",  # one of the data, or a function of text or dates
    "rule",  # true or false
    "affine",
    "log",
    "exp",
    "root",  # rises ever more slowly, as a square root or asinh does
    "curve",  # any other function of one input
    "cap",  # leaves most values as they are, as a clip or an absolute value does
    "sum",
    "difference",
    "product",
    "ratio",
    "pick",  # takes one of its inputs in each row, as np.where does
    "unknown",
]

_PROBE = np.array([1.0, 2.0, 3.0, 7.0, 40.0, 1e3, 1e5, 1e12, 1e15])
_ARITHMETIC: dict[type, tuple[Kind, Callable[..., Any]]] = {
    ast.Add: ("sum", np.add),
    ast.Sub: ("difference", np.subtract),
    ast.Mult: ("product", np.multiply),
    ast.Div: ("ratio", np.divide),
}


@dataclass(frozen=True)
class Operation:
    """A step, and those of its `inputs` that read the data.

    An affine step gives ``slope × x + shift``, and a log ``slope × ln(x + offset) + shift``.
    """

    kind: Kind
    inputs: Sequence[ast.expr] = ()
    slope: float = 1.0
    shift: float = 0.0
    offset: float = 0.0


def numbers(scope: Scope, node: ast.expr) -> Floats | None:
    """Return a node's value in each row; None unless it is one column of numbers."""
    try:
        parsed = read.parse_numbers(
            scope.finished[node] if node in scope.finished else scope.series(node)
        )
    except Exception:  # the user's code, on its own, may raise anything
        return None
    return None if parsed.bad.any() else parsed.numbers


def _close(a: Floats, b: Floats) -> bool:
    return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9))


def _binary(values: Floats) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0.0, 1.0)).all())


def curve(function: Callable[[pd.Series], Any]) -> Operation:
    """Find out whether a function of one column is affine, or a logarithm, or neither."""

    def at(x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                table = as_table(function(pd.Series(x)), len(x))
            return np.asarray(table, float).reshape(len(x))
        except Exception:
            return np.full(len(x), np.nan)

    x = np.r_[-_PROBE[:4], _PROBE[:-2]]
    y = at(x)
    with np.errstate(all="ignore"):
        slope = (y[-1] - y[4]) / (x[-1] - x[4])
        line = y[4] + slope * (x - x[4])
        if slope and _close(y, line):
            shift = y[4] - slope * x[4]
            return Operation("affine", (), slope, 0.0 if abs(shift) < 1e-6 * abs(slope) else shift)
        if _close(y[4:], x[4:]):
            return Operation("cap")
        y = at(_PROBE)  # far out, an offset no longer shows
        slope = (y[-1] - y[-2]) / np.log(_PROBE[-1] / _PROBE[-2])
        shift = y[-1] - slope * np.log(_PROBE[-1])
        offsets = (np.exp((y - shift) / slope) - _PROBE)[:5]
        offsets = offsets[np.isfinite(offsets)]
        fits = len(offsets) > 2 and abs(offsets[0]) < _PROBE[-3]
    if not fits or np.ptp(offsets) > 1e-5 * (1.0 + abs(offsets[0])):
        with np.errstate(all="ignore"):
            rises = (np.diff(y) / np.diff(_PROBE))[:-2]
            slowing = (rises > 0.0).all() and (rises[1:] < 0.99 * rises[:-1]).all()
        return Operation("root" if slowing else "curve")
    return Operation("log", (), slope, round(float(shift), 9), float(f"{offsets[0].round(8):.6g}"))


_curve_of = functools.cache(curve)  # for NumPy's own functions, which never change


def _of_one(scope: Scope, node: ast.expr, subjects: Sequence[ast.expr], x: Floats) -> Operation:
    """`subjects` are the places where the one input stands."""
    stand_in = ast.Name("_subject_", ast.Load())
    code = ast.unparse(copy.deepcopy(node, {id(subject): stand_in for subject in subjects}))
    if (ufunc := ufunc_of(node, scope.names)) and subjects[0] in ast.iter_child_nodes(node):
        found = _curve_of(ufunc)
    else:
        found = curve(lambda values: run(code, {stand_in.id: values}, scope.names))
    kind = found.kind
    if (y := numbers(scope, node)) is None:
        return replace(found, inputs=subjects[:1])
    x, y = (values[np.isfinite(x + y)] for values in (x, y))
    if kind in ("affine", "log"):
        found = _on_the_data(found, x, y)
    elif kind in ("root", "curve"):
        if _binary(y) or (_binary(x) and kind == "curve"):
            kind = "rule"
        elif _is_lookup(code, scope, x):
            kind = "column"
        elif kind == "curve" and (x == y).mean() >= 0.5:
            kind = "cap"
        elif any(_is_exponential(x, y + lost) for lost in (0.0, 1.0)):
            kind = "exp"
    return replace(found, kind=kind, inputs=subjects[:1])


def _on_the_data(found: Operation, x: Floats, y: Floats) -> Operation:
    """Measure the slope and the shift again, since those of ``x - x.mean()`` depend on the data."""
    with np.errstate(all="ignore"):
        x = np.log(x + found.offset) if found.kind == "log" else x
    if len(x) < 2 or not np.isfinite(x).all() or not np.ptp(x) or not np.ptp(y):
        return found
    low, high, near = x.argmin(), x.argmax(), np.abs(x).argmin()
    slope = (y[high] - y[low]) / (x[high] - x[low])
    slope = found.slope if np.isclose(slope, found.slope, rtol=1e-6, atol=0.0) else slope
    shift = y[near] - slope * x[near]
    if np.abs(y - slope * x - shift).max() > 1e-9 * np.ptp(y):  # as when it is also rounded
        return found
    shift = 0.0 if abs(shift) <= 1e-9 * abs(y[near]) else shift
    return replace(found, slope=slope, shift=shift)


def _is_lookup(code: str, scope: Scope, x: Floats) -> bool:
    """Say whether a function has no value just beside the data's, as ``size.map(prices)``."""
    beside = pd.Series(np.unique(x)[:50] * (1.0 + 1e-7) + 1e-9)
    try:
        return bool(pd.isna(run(code, {"_subject_": beside}, scope.names)).all())
    except Exception:
        return True


def _is_exponential(x: Floats, y: Floats) -> bool:
    if len(np.unique(x)) < 3 or not (y > 0.0).all():
        return False
    logs, low, high = np.log(y), x.argmin(), x.argmax()
    line = logs[low] + (x - x[low]) * (logs[high] - logs[low]) / (x[high] - x[low])
    return bool(np.abs(logs - line).max() < 1e-9 * np.ptp(logs))


def _of_several(scope: Scope, node: ast.expr, given: Sequence[Floats | None]) -> Kind:
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        return _ARITHMETIC[type(node.op)][0]
    if (y := numbers(scope, node)) is None:
        return "unknown"
    known = np.isfinite(y)
    y, columns = y[known], [x[known] for x in given if x is not None]
    if _binary(y):
        return "rule"
    if any((x == y).all() for x in columns) and any(map(_binary, columns)):
        return "pick"  # as np.where(x > 0, log(x), np.nan), which is also their product
    for kind, function in _ARITHMETIC.values() if len(columns) == len(given) == 2 else ():
        whole = np.isfinite(sum(columns))
        with np.errstate(all="ignore"):
            if _close(function(*columns)[whole], y[whole]):
                return kind
    others = y[~np.any([x == y for x in columns], axis=0)] if columns else y
    return "pick" if len(np.unique(others)) <= 2 else "unknown"


def operation(scope: Scope, node: ast.expr) -> Operation:
    """Say what the outermost step of a rewritten expression does."""
    if isinstance(node, ast.Name):
        return Operation("column")
    if isinstance(node, ast.Compare | ast.BoolOp):
        return Operation("rule")
    parts = [part for part in inputs_of(node) if scope.used(part)]
    given = [numbers(scope, part) for part in parts]
    if len(parts) == 1 and given[0] is not None:
        return _of_one(scope, node, parts, given[0])
    leaves = [n for n in ast.walk(node) if isinstance(n, ast.Name) and scope.operand(n)]
    if not any(read.is_numeric(operand.values) for operand in scope.used(node).values()):
        return Operation("column")
    alone = len({operand.name for operand in scope.used(node).values()}) == 1
    if alone and any(x is None for x in given) and (x := numbers(scope, leaves[0])) is not None:
        return _of_one(scope, node, leaves, x)  # as in y / y.mean(), or a comprehension
    return Operation(_of_several(scope, node, given), parts)

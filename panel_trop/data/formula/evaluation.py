"""Runs a piece of a formula on some columns: with exact integers, and in any order of rows."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.data.formula.functions import FUNCTIONS, ufunc_of
from panel_trop.exceptions import FormulaError, PanelError, caller

Columns: TypeAlias = Mapping[str, pd.Series]
Names: TypeAlias = Mapping[str, Any]

ARRAYS = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
EXACT_FLOATS = 2**53


def caller_names(hidden: Set[object]) -> Names:
    """Return the names that the user's code can see, other than those `hidden`."""
    frame = caller()[0]
    names = frame.f_globals | dict(frame.f_locals)
    return {name: value for name, value in names.items() if name not in hidden}


@contextmanager
def evaluating(text: str) -> Iterator[None]:
    """Turn what the user's code raises into a `FormulaError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (PanelError, FormulaError):
        raise
    except Exception as error:
        raise FormulaError(f"Cannot evaluate {text}: {error.__cause__ or error}") from error


def run(code: str, columns: Columns, names: Names) -> Any:
    """Evaluate Python code on copies of the columns, with formulaic's functions."""
    copies = {name: values.copy() for name, values in columns.items()}
    return eval(code, {**FUNCTIONS, **names, **copies})  # as globals, which a lambda sees too


def as_table(result: Any, size: int) -> np.ndarray | None:
    """Return a result as a two-dimensional array; None unless it has `size` rows."""
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = [part for key, part in result.items() if not str(key).startswith("__")]
        return np.column_stack(result) if {np.shape(part) for part in result} == {(size,)} else None
    if not isinstance(result, ARRAYS | pd.DataFrame | list):
        return None
    table = np.asarray(result)
    if table.ndim not in (1, 2) or len(table) != size:
        return None
    return table[:, None] if table.ndim == 1 else table


def same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    """Say whether two tables agree, up to rounding and with gaps in the same places."""
    if a is None or b is None or a.shape != b.shape:
        return a is b
    known = ~pd.isna(a)
    if not np.array_equal(known, ~pd.isna(b)):
        return False
    a, b = a[known], b[known]
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return bool((a == b).all())
    size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-7 * size))


def attempt(code: str, columns: Columns, names: Names) -> np.ndarray | None:
    """Return the result as a table; None if the code fails, or gives no value for each row."""
    try:
        return as_table(run(code, columns, names), len(next(iter(columns.values()))))
    except Exception:  # the user's code may raise anything
        return None


def _run_exactly(code: str, columns: Columns, names: Names) -> tuple[Any, Columns]:
    """Return the result, and the columns in the types that gave it.

    Integers of 64 bits overflow in silence, so floats check them. Where the two differ, Python's
    own integers decide. Under ``np.log`` those fail, and floats serve if they hold the columns.
    """
    whole = [name for name, values in columns.items() if values.dtype.kind == "i"]

    def cast(kind: type) -> Columns:
        return {**columns, **{name: columns[name].astype(kind) for name in whole}}

    rounded = attempt(code, cast(float), names) if whole else None
    if whole and not same(rounded, attempt(code, columns, names)):
        if attempt(code, cast(object), names) is not None:
            columns = cast(object)
        elif rounded is not None and all(columns[n].abs().max() < EXACT_FLOATS for n in whole):
            columns = cast(float)
    return run(code, columns, names), columns


def _is_elementwise(node: ast.AST, names: Names) -> bool:
    """Say whether code plainly takes each row by itself, as ``log(x + 1)`` does."""
    if isinstance(node, ast.Call) and ufunc_of(node, names):
        return _is_elementwise(node.args[0], names)
    if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        return False
    return all(_is_elementwise(part, names) for part in ast.iter_child_nodes(node))


def evaluate(term: str, node: ast.AST, columns: Columns, names: Names) -> Any:
    """Return what some code gives, unless a row's value changes when the rows are reordered."""
    code = ast.unparse(node)
    if code in columns:
        return columns[code]
    result, columns = _run_exactly(code, columns, names)
    size = max(map(len, columns.values()), default=0)
    table = as_table(result, size)
    if not columns or table is None or _is_elementwise(node, names):
        return result
    for order in (np.arange(size)[::-1], np.random.default_rng(0).permutation(size)):
        moved = {n: values.iloc[order].reset_index(drop=True) for n, values in columns.items()}
        if not same(table[order], attempt(code, moved, names)):
            raise FormulaError(
                f"{term} depends on the order of the rows, so it can run from one unit into "
                "the next. Use lag(x), or make the column first with groupby."
            )
    return result

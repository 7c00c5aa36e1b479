"""Runs a piece of a formula on some columns, and finds out by trial how it behaves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from panel_trop.data.formula.functions import FUNCTIONS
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
    return stateful_eval(code, LayeredMapping(copies, names, FUNCTIONS), None, None, None)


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


def _attempt(code: str, columns: Columns, names: Names) -> Any:
    try:
        return run(code, columns, names)
    except Exception as error:
        return error


def run_exactly(code: str, columns: Columns, names: Names, floats: bool) -> tuple[Any, Columns]:
    """Return the result, and the columns in the types that gave it.

    Integers of 64 bits overflow in silence, and floats round large labels. So both are tried,
    and if they disagree, Python's own integers decide. `floats` says which to prefer otherwise.
    """
    whole = [name for name, values in columns.items() if values.dtype.kind == "i"]
    if not whole:
        return run(code, columns, names), columns

    def cast(kind: type) -> tuple[Any, Columns]:
        typed = {**columns, **{name: columns[name].astype(kind) for name in whole}}
        return _attempt(code, typed, names), typed

    size, exact, rounded = len(columns[whole[0]]), cast(np.int64), cast(float)
    small = all(np.abs(rounded[1][name]).max() < EXACT_FLOATS for name in whole if size)
    both = not isinstance(exact[0], Exception) and not isinstance(rounded[0], Exception)
    if small and both and same(as_table(exact[0], size), as_table(rounded[0], size)):
        return rounded if floats else exact
    for result, typed in (cast(object), *((rounded, exact) if small else (exact, rounded))):
        if not isinstance(result, Exception):
            return result, typed
    raise exact[0]


def follows_row_order(code: str, columns: Columns, names: Names, result: Any) -> bool:
    """Say whether a row's value changes when the rows are reversed or shuffled."""
    size = len(next(iter(columns.values())))
    table = as_table(result, size)
    if table is None:
        return False
    for order in (np.arange(size)[::-1], np.random.default_rng(0).permutation(size)):
        moved = {n: values.iloc[order].reset_index(drop=True) for n, values in columns.items()}
        if not same(table[order], as_table(_attempt(code, moved, names), size)):
            return True
    return False


def informativeness(code: str, columns: Columns, names: Names) -> int:
    """Return 0 if the code fails, 1 if it gives every row one value, and otherwise 2."""
    result = _attempt(code, columns, names)
    if isinstance(result, Exception):
        return 0
    table = as_table(result, len(next(iter(columns.values()))))
    return 1 if table is not None and same(table, table[[0] * len(table)]) else 2


def _probe(values: pd.Series) -> pd.Series:
    """Return values of the same type that range far more widely, with gaps among them."""
    known = values.dropna()
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(known) in ("boolean", "empty"):
        wide = pd.Series([-1e90, -2.5, -1.0, 0.0, 0.5, 1.0, 3.0, 1e90])
    elif values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        step = pd.Timedelta(days=36500) if values.dtype.kind == "M" else 50
        wide = pd.Series([known.min() - step, known.max() + step], dtype=values.dtype)
    else:
        wide = pd.concat([known.drop_duplicates().head(5).astype(object), pd.Series([" ", "~"])])
        wide = known.drop_duplicates() if isinstance(values.dtype, pd.CategoricalDtype) else wide
    index = np.resize([0, -1, *range(1, len(wide)), -1], len(values))
    return wide.reset_index(drop=True).reindex(index).reset_index(drop=True)


def way_with_gaps(code: str, subject: str, columns: Columns, names: Names) -> str | None:
    """Say how a call deals with the gaps in one of its inputs, if it does.

    It ``"finds"`` them if it tells them from every value, as ``isna`` does. It ``"fills"`` them
    if it leaves every value alone, as ``fillna`` does. ``x > 0`` and ``astype(bool)`` do neither:
    they only lose the gaps.
    """
    probe = _probe(columns[subject])
    table = as_table(_attempt(code, {**columns, subject: probe}, names), len(probe))
    gaps = probe.isna().to_numpy()
    if table is None or table.shape[1] != 1 or not gaps.any():
        return None
    result = table[:, 0]
    if result.dtype == bool and (np.array_equal(result, gaps) or np.array_equal(result, ~gaps)):
        return "finds"
    filled = ~pd.isna(result[gaps]) & ~pd.Series(result[gaps]).isin(["nan", "None", "<NA>"])
    kept = np.array_equal(result[~gaps].astype(object), np.asarray(probe)[~gaps].astype(object))
    return "fills" if kept and filled.any() else None

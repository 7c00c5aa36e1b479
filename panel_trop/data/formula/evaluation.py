"""The functions that a formula may call, and how a piece of one is run on some columns."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panel_trop.exceptions import FormulaError, PanelError, caller, listed
from panel_trop.runtime.limits import with_limit

_PREFIX = "_built_in_"
_WIDE = ("C", "poly", "bs", "cc", "cr", "cs", "hashed")  # an argument sets their number of columns


def _as_times(values: pd.Series) -> pd.Series:
    if values.dtype != object:
        return values
    durations = pd.api.types.infer_dtype(values) == "timedelta"
    return pd.to_timedelta(values) if durations else pd.to_datetime(values)


def _categories(data: Any, *contrasts: Any, levels: Any = None, **options: Any) -> Any:
    """Call formulaic's ``C``, which would put a value outside the levels in the base category."""
    found = pd.Series(getattr(data, "__wrapped__", data)).dropna()
    outside = [] if levels is None else found[~found.isin(levels)].unique()
    if len(outside):
        raise FormulaError(
            f"The levels {listed(levels)} of C() leave out {listed(outside)}, which the data have. "
            "List every value, or set those cells to NaN to mask them."
        )
    return TRANSFORMS["C"](data, *contrasts, levels=levels, **options)


# ``total`` is carried out in `totals`; until then, trials of the code around it must run.
_OWN = {"log1p": np.log1p, "sqrt": np.sqrt, "asinh": np.arcsinh, "total": lambda values: values}
FUNCTIONS: dict[str, Any] = {**TRANSFORMS, **_OWN, "C": _categories}
FUNCTIONS |= {name: with_limit(name, FUNCTIONS[name]) for name in _WIDE}
NAMES = frozenset(
    {"adopted", "baseline", *(name for name, item in FUNCTIONS.items() if callable(item))}
)
FUNCTIONS |= {_PREFIX + name: item for name, item in (FUNCTIONS | {"as_times": _as_times}).items()}
_SYNONYMS = {"subtract": "sub", "mult": "mul", "multiply": "mul", "divide": "div", "power": "pow"}
_SYNONYMS |= {"truediv": "div", "absolute": "abs", "around": "round"}


def built_in(name: str) -> ast.Name:
    """Return a name for one of the functions, which nothing of the caller's can shadow."""
    return ast.Name(_PREFIX + name, ast.Load())


def inputs_of(node: ast.AST) -> list[ast.expr]:
    """Return what an operation takes. A method's own object comes first."""
    if isinstance(node, ast.Call):
        own = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        return [*own, *node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _resolved(node: ast.AST, names: Mapping[str, Any]) -> Any:
    """Return the object behind a name such as ``np.log``; None for a column and its methods."""
    if isinstance(node, ast.Attribute):
        return getattr(_resolved(node.value, names), node.attr, None)
    return names.get(node.id, FUNCTIONS.get(node.id)) if isinstance(node, ast.Name) else None


def ufunc_of(node: ast.AST, names: Mapping[str, Any]) -> np.ufunc | None:
    """Return the ufunc, such as ``log``, that a node applies to one argument, if it does."""
    if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
        return None
    function = _resolved(node.func, names)
    return function if isinstance(function, np.ufunc) else None


def step_of(node: ast.AST, names: Mapping[str, Any]) -> tuple[str, list[ast.expr]]:
    """Return the name that pandas gives a step, and its arguments. The user's own has no name."""
    if isinstance(node, ast.Call):
        function = _resolved(node.func, names)
        name = ast.unparse(node.func).rpartition(".")[2].removeprefix(_PREFIX)
        if function is not None and not calls(node, name):
            name = getattr(function, "__name__", "")
            known = function is vars(np).get(name) or function is vars(pd).get(name)
            return _SYNONYMS.get(name, name) if known else "", node.args
    elif isinstance(node, ast.Attribute):
        name = node.attr
    else:
        operator = type(node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", node))
        name = operator.__name__.lower()
    return _SYNONYMS.get(name, name), inputs_of(node)


def calls(node: ast.AST, name: str) -> bool:
    """Say whether a node of a rewritten expression calls one of the functions."""
    function = node.func if isinstance(node, ast.Call) else None
    return isinstance(function, ast.Name) and function.id == _PREFIX + name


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
    """Say whether two tables agree, up to rounding and with missing values in the same places."""
    if a is None or b is None or a.shape != b.shape:
        return a is b
    known = ~pd.isna(a)
    if not np.array_equal(known, ~pd.isna(b)):
        return False
    a = a[known]
    b = b[known]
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

"""The functions that every formula may call, and how they are told from a caller's own."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panel_trop.exceptions import FormulaError, listed
from panel_trop.limits.formulas import with_limit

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

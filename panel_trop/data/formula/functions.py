"""The functions that every formula may call, and how they are kept from a caller's own names."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panel_trop.data.formula.counting import with_limit

_PREFIX = "_built_in_"
_WIDE = ("C", "poly", "bs", "cc", "cr", "cs", "hashed")  # an argument sets their number of columns


def _as_times(values: pd.Series) -> pd.Series:
    if values.dtype != object:
        return values
    durations = pd.api.types.infer_dtype(values) == "timedelta"
    return pd.to_timedelta(values) if durations else pd.to_datetime(values)


# ``total`` is carried out in `totals`; until then, trials of the code around it must run.
_OWN: dict[str, Any] = {
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "asinh": np.arcsinh,
    "total": lambda values: values,
}
_OWN |= {name: with_limit(name, TRANSFORMS[name]) for name in _WIDE}
_CALLABLE = {name: item for name, item in TRANSFORMS.items() if callable(item)} | _OWN
FUNCTIONS: dict[str, Any] = {**TRANSFORMS, **_OWN}
FUNCTIONS |= {_PREFIX + name: item for name, item in _CALLABLE.items()}
FUNCTIONS[_PREFIX + "as_times"] = _as_times
NAMES = frozenset({*_CALLABLE, "adopted", "lag"})


def built_in(name: str) -> ast.Name:
    """Return a name for one of the functions, which nothing of the caller's can shadow."""
    return ast.Name(_PREFIX + name, ast.Load())


def ufunc_of(node: ast.AST, names: Mapping[str, Any]) -> np.ufunc | None:
    """Return NumPy's own function of one number, such as ``log``, if that is what a node calls."""
    if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
        return None
    owner = node.func.value if isinstance(node.func, ast.Attribute) else node.func
    found = names.get(owner.id, FUNCTIONS.get(owner.id)) if isinstance(owner, ast.Name) else None
    if isinstance(node.func, ast.Attribute):
        found = vars(np).get(node.func.attr) if found is np else None
    if not isinstance(found, np.ufunc) or not found.nin == found.nout == 1:
        return None
    return found if vars(np).get(found.__name__) == found else None


def calls(node: ast.AST, name: str) -> bool:
    """Say whether a node of a rewritten expression calls one of the functions."""
    function = node.func if isinstance(node, ast.Call) else None
    return isinstance(function, ast.Name) and function.id == _PREFIX + name

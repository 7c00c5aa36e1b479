"""Reads a column as numbers or as a treatment, where there is only one way to read it."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panel_trop.exceptions import PanelError, listed

Locate: TypeAlias = Callable[[NDArray[np.bool_]], str]

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_SWITCH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def is_numeric(values: pd.Series) -> bool:
    """Say whether the type itself is real numbers or booleans."""
    return values.dtype.kind in "biuf"


def as_floats(values: pd.Series) -> NDArray[np.float64]:
    """Return a numeric column as floats, with NaN for what is missing."""
    if isinstance(values.dtype, np.dtype):
        return np.asarray(values.array, float)
    floats: NDArray[np.float64] = values.to_numpy(float, na_value=np.nan)
    return floats


def is_missing(values: pd.Series) -> NDArray[np.bool_]:
    """Flag missing values. Blank text is missing, and so is a NaN inside a nullable type."""
    if is_numeric(values):
        return np.isnan(as_floats(values))
    blank = [isinstance(item, str) and not item.strip() for item in values.tolist()]
    missing: NDArray[np.bool_] = values.isna().to_numpy(bool) | np.array(blank, bool)
    return missing


def _read(item: object, words: bool) -> float | None:
    if isinstance(item, Real | Decimal | np.bool_):
        return float(item)
    if not isinstance(item, str):
        return None
    text = item.strip().replace("\N{MINUS SIGN}", "-")
    if not text:
        return np.nan
    if NUMBER.fullmatch(text):
        return float(text)
    return _SWITCH.get(text.casefold()) if words else None


def try_numbers(
    values: pd.Series, words: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the values as floats, and flags for those that are not plainly numbers."""
    if is_numeric(values):
        return as_floats(values), np.zeros(len(values), bool)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        return np.full(len(values), np.nan), np.ones(len(values), bool)
    read = [_read(item, words) for item in distinct.tolist()] + [np.nan]
    numbers = np.array([np.nan if number is None else number for number in read])
    return numbers[codes], np.array([number is None for number in read])[codes]


def not_numbers(name: str, values: pd.Series, bad: NDArray[np.bool_], where: Locate) -> PanelError:
    """Return the error for values that should have been numbers."""
    examples = list(dict.fromkeys(map(str, values[bad].tolist())))
    advice = "Convert the column with pd.to_numeric, and mark what is missing as NaN."
    if any(re.search(r"\d,\d", text) for text in examples):
        advice = (
            "A comma can mark thousands or decimals: say which when you read the file, "
            'with pd.read_csv(..., thousands=",") or decimal=",".'
        )
    return PanelError(
        f"{name!r} has values that are not plainly numbers: {listed(examples)}, "
        f"at {where(bad)}. {advice}"
    )


def check_finite(name: str, numbers: NDArray[np.float64], where: Locate) -> None:
    """Refuse infinite values, and those whose squares would overflow."""
    infinite = np.abs(numbers) > 1e100
    if infinite.any():
        raise PanelError(
            f"{name!r} is infinite, or beyond 1e100, at {where(infinite)}. "
            "A logarithm of zero or a division by zero does this. Correct those cells, "
            "or set them to NaN to mask them."
        )


def read_numbers(name: str, values: pd.Series, where: Locate) -> NDArray[np.float64]:
    """Return finite floats, with NaN for what is missing."""
    numbers, bad = try_numbers(values)
    if bad.any():
        raise not_numbers(name, values, bad, where)
    check_finite(name, numbers, where)
    return numbers


def read_treatment(name: str, values: pd.Series, where: Locate) -> NDArray[np.float64]:
    """Return 1, 0 or NaN for each value."""
    numbers, bad = try_numbers(values, words=True)
    bad = bad | ((numbers != 0.0) & (numbers != 1.0) & ~np.isnan(numbers))
    if bad.any():
        found = sorted(set(map(str, values[~is_missing(values)].tolist())))
        odd = set(map(str, values[bad].tolist()))
        found.sort(key=lambda text: text not in odd)
        raise PanelError(
            f"The treatment {name!r} must be binary: 0/1, True/False or yes/no. It has the "
            f"values {listed(found)}; see {where(bad)}. "
            'Say which value means treated, as in "y ~ I(group == 2) | unit + time".'
        )
    return numbers

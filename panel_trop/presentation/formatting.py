"""How numbers are written, in summaries, tables, plots, the report, plans and studies."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MOST_DECIMALS = 7  # beyond which a number is written with an exponent


def fixed(value: float, decimals: int) -> str:
    """Write a number with this many decimals."""
    return f"{value:.{decimals}f}"


def general(value: float, digits: int) -> str:
    """Write at most this many significant digits, with an exponent where one is needed."""
    return f"{value:.{digits}g}"


def whole(value: float) -> str:
    """Round to a whole number, with commas between thousands."""
    return f"{value:,.0f}"


def percentage(share: float, decimals: int = 0) -> str:
    """Write a share as a percentage: 0.25 is "25%"."""
    return f"{share:.{decimals}%}"


def level_percent(level: float, digits: int = 4) -> str:
    """Write a confidence or significance level: 0.975 is "97.5%"."""
    return f"{general(100 * level, digits)}%"


def duality_gap(gap: float) -> str:
    """Write the solver's relative duality gap, which is infinite if it has no certificate."""
    if gap == math.inf:
        return "not certified"
    return f"{gap:.1e}"


def number(value: float, digits: int = 4) -> str:
    """Write a number for a table; NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0.0 or math.isinf(value) or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 0)}e}"


def decimals_for(value: float, digits: int) -> int:
    """Return the decimals that show this many significant digits of a positive number."""
    return digits - 1 - math.floor(math.log10(value))


def shared_decimals(rows: Iterable[pd.Series | None]) -> int:
    """Return three decimals; fewer for large numbers, and more to give each error two digits."""
    sizes = np.abs([row[["estimate", "std_error"]] for row in rows if row is not None])
    sizes = np.where(np.isfinite(sizes), sizes, 0.0).reshape(-1, 2)
    if not sizes.any():
        return 3
    # An error that is rounding noise beside its estimate asks for no digits.
    finest = np.where(sizes[:, 1] > 1e-6 * sizes[:, 0], sizes[:, 1], sizes[:, 0] / 10.0)
    return max(0, min(3, decimals_for(sizes.max(), 3)), decimals_for(finest[finest > 0.0].min(), 2))


def table_number(value: float, decimals: int, exact: bool) -> str:
    """Write a number in a regression table. `exact` says that the user chose the decimals."""
    if exact or not math.isfinite(value):
        return number(value, decimals)
    if decimals > _MOST_DECIMALS or abs(value) >= 1e12:
        return f"{value:.2e}"
    return f"{value:,.{decimals}f}"


def table_estimate(row: pd.Series, decimals: int, exact: bool) -> str:
    """Write an estimate. One near zero needs no exponent where its standard error has none."""
    if abs(row["estimate"]) < 1.0 and row["std_error"] >= 10.0 ** (1 - decimals):
        return fixed(row["estimate"], decimals)
    return table_number(row["estimate"], decimals, exact)


def rounded(value: float) -> str:
    """Write three significant digits, or all those before the point."""
    if not math.isfinite(value):
        return "none"
    if value and not 1e-4 <= abs(value) < 1e15:
        return f"{value:.2e}".replace("-", "−")
    digits = max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:,.{digits}f}".replace("-", "−")


def between(lower: float, upper: float, unit: str = "") -> str:
    """Write an interval in a sentence, as in "1.20 to 3.45"."""
    if math.isinf(lower) or math.isinf(upper):
        return "unbounded"
    if math.isnan(lower + upper):
        return "none"
    return f"{rounded(lower)}{unit} to {rounded(upper)}{unit}"


def p_value(value: float) -> str:
    """Write a p-value in a sentence, as in "p = 0.026"."""
    if math.isnan(value):
        return "no p-value"
    return "p < 0.001" if value < 0.001 else f"p = {fixed(value, 3)}"


def amount(value: float) -> str:
    """Write a figure to four digits, and a large one with no exponent."""
    return whole(value) if 1e3 <= abs(value) < 1e15 else general(value, 4)

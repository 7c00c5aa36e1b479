"""TROP's three tuning parameters, and how a user gives each: a number, a grid or None."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from panel_trop.exceptions import PanelError

LambdaOption: TypeAlias = float | Iterable[float] | None
Grid: TypeAlias = float | tuple[float, ...] | None
LAMBDA_NAMES = ("lambda_time", "lambda_unit", "lambda_nn")
_REAL = (float, int, Real)  # an abstract class is slow to ask, so last


class Lambdas(NamedTuple):
    """The three tuning parameters, in the outcome's own units."""

    time: float
    unit: float
    nn: float


NO_WEIGHTS = Lambdas(0.0, 0.0, math.inf)


def _lambda(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, _REAL) or math.isnan(value):
        raise PanelError(f"{name} must be None, a number or a sequence of numbers, not {value!r}.")
    number = float(value)
    if number < 0.0:
        raise PanelError(f"{name} cannot be negative, but it is {number}.")
    if name == "lambda_nn" and number == 0.0:
        raise PanelError(
            "lambda_nn=0 leaves the treated cells undetermined. "
            "To turn the low-rank term off, pass lambda_nn=float('inf')."
        )
    if name != "lambda_nn" and math.isinf(number):
        raise PanelError(f"{name} must be finite. To turn those weights off, pass 0.")
    return number


def read_lambda(name: str, value: Any) -> Grid:
    """Return None (tune), a number (fixed) or a tuple (a grid, from simple to flexible)."""
    if value is None:
        return None
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return _lambda(name, value)
    grid = sorted({_lambda(name, item) for item in value}, reverse=name == "lambda_nn")
    if not grid:
        raise PanelError(f"{name} is an empty grid. Pass None to let the data choose one.")
    return tuple(grid)

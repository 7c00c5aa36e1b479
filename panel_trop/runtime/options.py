"""The options of a fit, checked once and passed on as frozen groups."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

from panel_trop.exceptions import PanelError, listed, suggestion

LambdaOption: TypeAlias = float | Iterable[float] | None
Grid: TypeAlias = float | tuple[float, ...] | None
METHODS = ("local", "pooled", "joint")
PLACEBOS = ("placebo", "studentized")
LAMBDA_NAMES = ("lambda_time", "lambda_unit", "lambda_nn")
_WHOLE = (int, Integral)
_REAL = (float, int, Real)  # an abstract class is slow to ask, so last


class Lambdas(NamedTuple):
    """The three tuning parameters, in the outcome's own units."""

    time: float
    unit: float
    nn: float


NO_WEIGHTS = Lambdas(0.0, 0.0, math.inf)


def check_choice(name: str, value: object, allowed: Sequence[str]) -> None:
    """Refuse a value that is not one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise PanelError(f"{name}={value!r} is not known. Use one of {listed(allowed, 20)}.")


def check_names(function: str, options: Iterable[str], allowed: Sequence[str]) -> None:
    """Refuse an unknown keyword, as Python would, but with the nearest name."""
    for name in options:
        if name not in allowed:
            raise TypeError(f"{function}() has no option {name!r}. {suggestion(name, allowed)}")


def check_integer(name: str, value: Any, least: int) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, _WHOLE) or int(value) < least:
        raise PanelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a proportion."""
    if not isinstance(level, Real) or not 0.0 < level < 1.0:
        raise PanelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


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


@dataclass(frozen=True)
class TuningOptions:
    """How the three λ are chosen. With no `cv`, it is by placebos where the design allows."""

    grids: tuple[Grid, Grid, Grid] = (None, None, None)
    cv: str | None = None
    cv_cells: int | str = "auto"
    search: str = "cycle"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.cv is not None:
            check_choice("cv", self.cv, ("loo", "placebo"))
        check_choice("search", self.search, ("cycle", "grid"))
        check_integer("seed", self.seed, 0)
        if isinstance(self.cv_cells, str):
            check_choice("cv_cells", self.cv_cells, ("auto", "all"))
        else:
            check_integer("cv_cells", self.cv_cells, 1)

    @property
    def fixed(self) -> Lambdas | None:
        """The three λ, if all are given as numbers."""
        numbers = [grid for grid in self.grids if isinstance(grid, float)]
        return Lambdas(*numbers) if len(numbers) == len(self.grids) else None


@dataclass(frozen=True)
class InferenceOptions:
    """How standard errors are computed."""

    cov_type: str = "auto"
    reps: int = 200
    cluster: Hashable | None = None
    retune: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        kinds = ("auto", "bootstrap", "placebo", "studentized", "jackknife", "none")
        check_choice("cov_type", self.cov_type, kinds)
        check_integer("reps", self.reps, 0 if self.cov_type == "none" else 2)
        check_integer("seed", self.seed, 0)
        if self.retune not in (True, False):
            raise PanelError(f"retune must be True or False, not {self.retune!r}.")

    @property
    def n_draws(self) -> int:
        """`reps`, or the default where a fit with no inference set it to zero."""
        return self.reps or InferenceOptions.reps


@dataclass(frozen=True)
class RunOptions:
    """Where the work runs and what it prints. Neither changes a number."""

    n_jobs: int | None = -1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, _WHOLE) or self.n_jobs == 0):
            raise PanelError(
                f"n_jobs must be a number of workers, or -1 for all cores, not {self.n_jobs!r}."
            )
        if self.progress not in ("auto", True, False):
            raise PanelError(f"progress={self.progress!r} is not known. Use 'auto', True or False.")

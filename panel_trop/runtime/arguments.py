"""Checks of the arguments of public functions, and the options of where work runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from panel_trop.exceptions import PanelError, listed, suggestion

_WHOLE = (int, Integral)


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

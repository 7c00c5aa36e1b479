"""Every error and warning class, and the helpers that word and raise them."""

from __future__ import annotations

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any


class PanelError(ValueError):
    """The data or an option cannot be used. The message names the cause."""


class FormulaError(ValueError):
    """The formula is malformed, or names something that does not exist."""


class PanelTropWarning(UserWarning):
    """The base of every warning. Those of a fit are repeated under its summary."""


class MissingDataWarning(PanelTropWarning):
    """Cells were masked or filled because an outcome, treatment or covariate is missing."""


class TreatedCellsLostWarning(PanelTropWarning):
    """Missing values removed treated cells, so the average is over fewer of them."""


class UnidentifiedCellsWarning(PanelTropWarning):
    """Treated cells have nothing to be compared with, and are left out of the average."""


class DroppedCovariateWarning(PanelTropWarning):
    """A covariate is absorbed by the fixed effects, or collinear with earlier ones."""


class CovariateWarning(PanelTropWarning):
    """Residualizing the covariates makes the controls clearly harder to predict."""


class SuspectDataWarning(PanelTropWarning):
    """``strict=False`` kept what is very likely a mistake, such as −9999 for a missing value."""


class SimilarLabelsWarning(SuspectDataWarning):
    """``strict=False`` kept labels apart that look like one thing typed in two ways."""


class ScaleWarning(PanelTropWarning):
    """A total or a percentage is NaN, since it cannot be known on the outcome's scale."""


class UnevenSpacingWarning(PanelTropWarning):
    """Periods lie on no regular grid, so a season or a lag counts them by position."""


class ConvergenceWarning(PanelTropWarning):
    """A solve ended without a certificate that it is optimal."""


class TuningWarning(PanelTropWarning):
    """Tuning had too little data, or chose the edge of a grid that the user gave."""


class InferenceWarning(PanelTropWarning):
    """A standard error is unavailable, or rests on too little to be trusted."""


class FailedDrawsWarning(PanelTropWarning):
    """Some resampling or simulation draws could not be estimated."""


class ConstantEffectWarning(PanelTropWarning):
    """The data reject the constant effect that ``method="joint"`` assumes."""


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and how far up the stack it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "panel_trop":
        frame = frame.f_back
        depth += 1
    return frame, depth


_COLLECTED: ContextVar[list[PanelTropWarning] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[PanelTropWarning]]:
    """Yield a list that gets what this thread would `emit`.

    `warnings.catch_warnings` would take the warnings of every other thread too.
    """
    notices: list[PanelTropWarning] = []
    token = _COLLECTED.set(notices)
    try:
        yield notices
    finally:
        _COLLECTED.reset(token)


def emit(notices: Iterable[PanelTropWarning]) -> None:
    """Issue warnings, attributed to the user's line."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.extend(notices)
        return
    for notice in notices:
        warnings.warn(notice, stacklevel=caller()[1])


def suspicions(notices: Iterable[PanelTropWarning]) -> list[str]:
    """Return the text of the notices that point to a mistake, each once."""
    suspect = (notice for notice in notices if isinstance(notice, SuspectDataWarning))
    return list(dict.fromkeys(map(str, suspect)))


def settle(notices: Iterable[PanelTropWarning], strict: bool) -> list[PanelTropWarning]:
    """Return the notices. If `strict`, refuse when any of them points to a mistake."""
    notices = list(notices)
    causes = suspicions(notices)
    if strict and causes:
        raise PanelError(" ".join([*causes, "To take the data as they are, pass strict=False."]))
    return notices


def listed(items: Iterable[object], limit: int = 5) -> str:
    """Name the first few of `items`, and count the rest."""
    everything = list(items)
    shown = ", ".join(map(label, everything[:limit]))
    return shown + (f" and {len(everything) - limit:,} more" if len(everything) > limit else "")


def label(item: object) -> str:
    """Write a label as its owner would: text in quotes, and no NumPy type names."""
    if isinstance(item, tuple):
        return f"({', '.join(map(label, item))})"
    return repr(str(item)) if isinstance(item, str) else str(item).removesuffix(" 00:00:00")


def counted(number: int, noun: str) -> str:
    """Return "1 cell" or "2 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Point to the known name nearest to `name`, or else list some."""
    names = {str(item).strip().casefold(): item for item in known}
    near = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {label(names[near[0]])}?"
    return f"There are: {listed(names.values(), 12)}."


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra panel-trop[{extra}]. "
            f'Run pip install ".[{extra}]" in a clone, or pip install {package}.'
        ) from error

"""The outcome's scale: decided once, and asked for every total and percentage."""

from __future__ import annotations

import ast
import functools
import math
import re
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from panel_trop.data.formula.functions import calls
from panel_trop.data.formula.operations import Operation, numbers, operation
from panel_trop.data.formula.scope import Scope
from panel_trop.data.tables.values import Floats, Mask
from panel_trop.exceptions import PanelError, PanelTropWarning, ScaleWarning, counted

_SMALL_OFFSET = 0.05  # of the values; a percentage is too small by about that share
_LARGEST_LOG = 300.0
_NOT_LOGS = r"(in|on|out|off)(s|count|rate|time)?$|(os?|it|s|an)$|ic|ist|g(ed|er|ing)|book"
_LOG_WORD = re.compile(rf"log(?!{_NOT_LOGS})[a-z]*|ln(?!g$|k)[a-z]*")
_QUANTITY = r"(wage|emp|r?g[dn]p(pc|cap)?|sales|pop|price|income|earn|hours|rent|salary|crime)s?"
_AFFIXED = re.compile(rf"l{_QUANTITY}|{_QUANTITY}(ln|log)")


@functools.lru_cache(maxsize=256)
def _suggests_log(name: str) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    marked = any(_LOG_WORD.fullmatch(word) or _AFFIXED.fullmatch(word) for word in words)
    return marked or bool(re.match(r"(?i)l_\w", name))


@dataclass(frozen=True, eq=False)
class Scale:
    """What an effect on the outcome means for the quantity behind it.

    Attributes
    ----------
    kind : str
        A ``"suspected"`` outcome is taken as a level, but its name suggests a logarithm.
    rate, shift : float
        The quantity behind a logarithm is ``exp(rate × (outcome − shift))``.
    offset : float
        What was added before the logarithm was taken.
    offset_shares : (N, T) array, optional
        The offset's share of each cell's quantity.
    """

    name: str
    kind: Literal["level", "log", "suspected", "other"] = "level"
    rate: float = 1.0
    shift: float = 0.0
    offset: float = 0.0
    offset_shares: Floats | None = field(default=None, repr=False)

    @classmethod
    def of_column(cls, name: str) -> Scale:
        """Return the scale of a plain column, of which only the name is known."""
        if not _suggests_log(name):
            return cls(name)
        base = re.search(r"(?i)log_?(10|2)(?!\d)", name)
        return cls(name, "suspected", math.log(int(base[1])) if base else 1.0)

    def declared(self, log: bool | None) -> Scale:
        """Return the scale as the option ``log`` settles it."""
        if log is not None and not isinstance(log, bool | np.bool_ | int):
            raise PanelError(f"log must be True, False or None, not {log!r}.")
        return self if log is None else replace(self, kind="log" if log else "level")

    @property
    def is_log(self) -> bool:
        return self.kind == "log"

    @property
    def is_known(self) -> bool:
        """Whether it is certain what quantity lies behind the outcome."""
        return self.kind in ("level", "log")

    def amounts(self, outcome: Floats) -> Floats:
        """Return the quantity behind some values of the outcome, offset included."""
        if not self.is_log:
            return outcome * np.nan if self.kind == "other" else outcome
        logs = self.rate * (outcome - self.shift)
        if (np.abs(logs) > _LARGEST_LOG).any():
            largest = np.nanmax(np.abs(outcome))
            raise PanelError(f"{self.name!r} reaches {largest:.3g}, which is no logarithm.")
        return np.exp(logs)

    def total(self, effects: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """Return the totals that some average effects make in the observed cells, and the slopes.

        A logarithm is undone once, for the average. Undone in each cell, the noise would count as
        an effect, since the exponential of a predicted logarithm understates a mean.
        """
        amount = self.amounts(observed).sum()
        if not self.is_log:
            slopes = np.full_like(effects, len(observed) if np.isfinite(amount) else np.nan)
            return slopes * effects, slopes
        with np.errstate(over="ignore"):
            logs = -self.rate * effects
            return -amount * np.expm1(logs), amount * self.rate * np.exp(logs)

    def percent(self, effects: Floats, untreated: Floats) -> Floats:
        """Return effects as percentages of the mean outcome without each, or else NaN."""
        if self.is_log:
            with np.errstate(over="ignore"):
                return 100.0 * np.expm1(self.rate * effects)
        return 100.0 * effects / np.where(self.amounts(untreated) > 0.0, untreated, np.nan)

    def percent_slope(self, effect: float, observed: float) -> float:
        """Return how fast the percentage moves with the effect, if the observed mean is fixed."""
        if self.is_log:
            return self.rate * (100.0 + self.percent(np.array([effect]), np.ones(1)).item())
        return 100.0 * observed / (observed - effect) ** 2

    def notes(self) -> list[str]:
        """Return what a reader of a total or a percentage must know."""
        if not self.is_log or not self.offset:
            return []
        return [f"Percentages are of the quantity with its offset of {self.offset:g} added."]

    def doubts(self, cells: Mask) -> list[PanelTropWarning]:
        """Return the warnings that go with a total or a percentage over some cells."""
        message = ""
        if self.kind == "suspected":
            message = (
                f"The name {self.name!r} suggests a logarithm, and a percentage or a total of "
                "logarithms means nothing. Pass log=True if it is one, and log=False if not."
            )
        elif self.kind == "other":
            message = (
                f"There is no percentage or total: {self.name} is neither linear in the data nor a "
                "logarithm, so its effect cannot be put in the data's units. For those of the "
                "transformed outcome, pass log=False."
            )
        elif self.is_log and self.offset_shares is not None:
            shares = self.offset_shares[cells]
            share = np.nansum(shares) / max((~np.isnan(shares)).sum(), 1)
            message = (
                f"In {self.name} the offset of {self.offset:g} is not small: it is {share:.0%} of "
                "the quantity in the average cell. The percentage is of their sum, and changes "
                "with the offset. Fit the outcome in levels."
            ) * bool(share > _SMALL_OFFSET)
            if not message and (zeros := int((self.offset_shares[cells.any(axis=1)] == 1.0).sum())):
                message = (
                    f"In {self.name} the quantity is zero in {counted(zeros, 'cell')} of these "
                    f"units, where the offset of {self.offset:g} alone sets the outcome. The "
                    "percentage changes with the offset. Fit the outcome in levels."
                )
        return [ScaleWarning(message)] if message else []


@dataclass(frozen=True, eq=False)
class _Form:
    """A part of an expression: ``slope × q + shift``, or the same of ``ln q``.

    `shares` are those of an added constant, the `offset`, in each row's q.
    """

    kind: Literal["level", "log", "suspected", "other"] = "level"
    slope: float = 1.0
    shift: float = 0.0
    offset: float = 0.0
    shares: Floats | None = None


def _offset(scope: Scope, form: _Form, subject: ast.expr, offset: float) -> _Form:
    if not offset or (values := numbers(scope, subject)) is None:
        return form
    with np.errstate(all="ignore"):
        return replace(form, offset=offset, shares=np.abs(offset / (values + offset)))


def _after_one(scope: Scope, step: Operation, inner: _Form) -> _Form:
    plain = inner.kind in ("level", "suspected")
    if step.kind == "cap":
        return inner
    if step.kind == "affine":
        form = replace(
            inner, slope=step.slope * inner.slope, shift=step.slope * inner.shift + step.shift
        )
        return _offset(scope, form, step.inputs[0], plain * step.shift / step.slope)
    if step.kind == "log" and plain:
        form = replace(inner, kind="log", slope=step.slope, shift=step.shift)
        return _offset(scope, form, step.inputs[0], step.offset)
    return _Form("level" if step.kind == "exp" and inner.kind != "other" else "other")


def _after_several(step: Operation, parts: list[_Form]) -> _Form:
    kinds = {part.kind for part in parts}
    moved = next((part for part in parts if part.offset), _Form())
    signs = {"sum": 1.0, "difference": -1.0, "pick": 0.0}  # a product, a ratio, or one of them
    if parts and kinds <= {"log", "suspected"} and step.kind in signs:
        first, last = parts[0], parts[-1]
        if math.isclose(abs(first.slope), abs(last.slope), rel_tol=1e-6):
            form = replace(
                moved, slope=first.slope, shift=first.shift + signs[step.kind] * last.shift
            )
            return replace(form, kind="log" if kinds == {"log"} else "suspected")
    if not kinds <= {"level", "suspected"}:
        return _Form("other")
    form = _Form(offset=moved.offset, shares=moved.shares)
    return replace(form, kind="suspected") if "suspected" in kinds else form


def _form(scope: Scope, node: ast.expr) -> _Form:
    if isinstance(node, ast.Name) and node.id in scope.origins:
        call, subject = scope.origins[node.id]
        form = _form(scope, subject)
        if not calls(call, "total"):
            return form
        if form.kind == "log":  # a sum of logarithms grows with the number of rows
            return _Form("other")
        return _Form("suspected" if form.kind == "suspected" else "level")
    step = operation(scope, node)
    if step.kind == "rule":
        return _Form()
    if step.kind == "column":
        named = Scale.of_column(operand.name if (operand := scope.operand(node)) else "")
        return _Form(named.kind, 1.0 / named.rate)
    over = step.inputs[0] if step.kind == "log" else None
    if isinstance(over, ast.BinOp) and isinstance(over.op, ast.Div) and not scope.used(over.left):
        ratio = _after_several(Operation("ratio"), [_form(scope, over.right)])  # log(100 / x)
        return _after_one(scope, step, ratio)
    if step.kind in ("affine", "log", "exp", "root", "curve", "cap"):
        return _after_one(scope, step, _form(scope, step.inputs[0]))
    inputs = step.inputs
    if step.kind == "pick":
        inputs = [part for part in inputs if operation(scope, part).kind != "rule"]
    if step.kind == "unknown" and all(numbers(scope, part) is not None for part in (node, *inputs)):
        return _Form("other")
    return _after_several(step, [_form(scope, part) for part in inputs])


def scale_of(scope: Scope, node: ast.expr, name: str) -> Scale:
    """Return the scale of an outcome that is an expression."""
    form = _form(scope, node)
    if form.kind == "log":
        shares = None if form.shares is None else scope.source.average(form.shares)
        return Scale(name, "log", 1.0 / form.slope, form.shift, form.offset, shares)
    if form.kind == "suspected":  # once declared, it has the base that its name and slope give
        return Scale(name, "suspected", 1.0 / form.slope, form.shift)
    return Scale(name, form.kind)

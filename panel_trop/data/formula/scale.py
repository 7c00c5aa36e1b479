"""The outcome's scale: decided once, and asked for every total and percentage."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.data.formula.evaluation import calls, inputs_of, ufunc_of
from panel_trop.data.formula.operands import Scope, numbers
from panel_trop.data.formula.totals import operation
from panel_trop.data.source import Source
from panel_trop.exceptions import PanelError, counted

_SMALL_OFFSET = 0.05  # of the values; a percentage is too small by about that share
_RATES = {np.log: 1.0, np.log1p: 1.0, np.log2: math.log(2), np.log10: math.log(10)}
_NOT_LOGS = r"(in|on|out|off)(s|count|rate|time)?$|(os?|it|s|an)$|ic|ist|g(ed|er|ing)|book"
_QUANTITY = r"(wage|emp|r?g[dn]p(pc|cap)?|sales|pop|price|income|earn|hours|rent|salary|crime)s?"
_LOG_PREFIX = r"(?i)(l_|lg_|logged_(?!in|on|out|off|hour|user))\w"
_LOG_WORD = rf"log(?!{_NOT_LOGS})[a-z]*|ln(?!g$|k)[a-z]*|l{_QUANTITY}|{_QUANTITY}(ln|log)"


@dataclass(frozen=True, eq=False)
class Scale:
    """What an effect on the outcome means. A ``"suspected"`` one seems to be a logarithm.

    The quantity behind a logarithm is ``exp(rate × (outcome − shift))``. It includes any `offset`
    that was added first, whose share of each cell's quantity is in `offset_shares`.
    """

    name: str
    kind: Literal["level", "log", "suspected", "other"] = "level"
    rate: float = 1.0
    shift: float = 0.0
    offset: float = 0.0
    offset_shares: Floats | None = field(default=None, repr=False)

    def declared(self, log: bool | None) -> Scale:
        """Return the scale as the option ``log`` settles it."""
        if log is not None and not isinstance(log, bool | np.bool_ | int):
            raise PanelError(f"log must be True, False or None, not {log!r}.")
        return self if log is None else replace(self, kind="log" if log else "level")

    @property
    def is_log(self) -> bool:
        return self.kind == "log"

    def amounts(self, outcome: Floats) -> Floats:
        """Return the quantity behind some values, offset included; NaN if that is not known."""
        if not self.is_log:
            return outcome if self.kind == "level" else outcome * np.nan
        logs = self.rate * (outcome - self.shift)
        if (np.abs(logs) > 300.0).any():
            largest = np.nanmax(np.abs(outcome))
            raise PanelError(f"{self.name!r} reaches {largest:.3g}, which is no logarithm.")
        return np.exp(logs)

    def notes(self) -> list[str]:
        """Return what a reader of a total or a percentage must know."""
        note = f"Percentages are of the quantity with its offset of {self.offset:g} added."
        return [note] if self.is_log and self.offset else []

    def obstacle(self, units: Any, periods: Any) -> str | None:
        """Say why the cells at these positions have no total or percentage, if they have none."""
        if self.kind == "suspected":
            return f"{self.name!r} seems to be a logarithm. Pass log=True if so, or else log=False."
        if self.kind == "other":
            advice = "For those of the transformed outcome, pass log=False."
            return f"{self.name} is neither linear in the data nor a logarithm. {advice}"
        if not self.is_log or self.offset_shares is None:
            return None
        offset = f"in {self.name} the offset of {self.offset:g}"
        advice = "Fit the quantity itself, with relative=True if the units differ in size."
        share = np.ma.masked_invalid(self.offset_shares[units, periods]).mean()
        if share > _SMALL_OFFSET:
            return f"{offset} is not small: it is {share:.0%} of the average cell. {advice}"
        zeros = int((self.offset_shares[np.unique(units)] == 1.0).sum())
        alone = f"{offset} is all there is, where the quantity is zero in {counted(zeros, 'cell')}."
        return f"{alone} {advice}" if zeros else None


def scale_of_column(source: Source, name: str, values: Floats) -> Scale:
    """Suspect a column that is another's logarithm to two decimals, or is named like one."""
    rows = np.flatnonzero(np.isfinite(values[: len(source.rows)]))
    rows = rows[:: 1 + len(rows) // 200]
    numeric = [k for k, dtype in enumerate(source.frame.dtypes) if dtype.kind in "iuf"]
    others = source.frame.take(source.rows[rows]).take(numeric, axis=1)
    table = others.to_numpy(float, na_value=np.nan).clip(min=0.0)
    own = values[rows, None]
    for function, rate in _RATES.items() if len(np.unique(own)) > 2 else ():
        with np.errstate(divide="ignore"):
            misses = np.fmax.reduce(np.abs(own - function(table)))
        if (misses < np.fmax.reduce(np.abs(own - table)).clip(max=min(0.006, own.std() / 5))).any():
            shares = source.average(np.exp(-values)) if function is np.log1p else None
            return Scale(name, "suspected", rate, 0.0, float(shares is not None), shares)
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if not any(re.fullmatch(_LOG_WORD, word) for word in words) and not re.match(_LOG_PREFIX, name):
        return Scale(name)
    base = re.search(r"(?i)log_?(10|2)(?!\d)", name)
    shares = source.average(np.exp(-np.abs(values))) if "1p" in name.casefold() else None
    rate = math.log(int(base[1])) if base else 1.0
    return Scale(name, "suspected", rate, 0.0, float(shares is not None), shares)


def _linear(y: Floats, *columns: Floats) -> tuple[float, Floats] | None:
    """Return a and b if ``y = a + Σ b x`` to rounding, in the rows where all are finite."""
    table = np.column_stack([y, *columns])
    table = table[np.isfinite(table).all(axis=1)]
    if not len(table):
        return None
    centre = table.mean(axis=0)
    slopes = np.linalg.lstsq(table[:, 1:] - centre[1:], table[:, 0] - centre[0], rcond=None)[0]
    misses = (table - centre) @ np.r_[1.0, -slopes]
    exact = np.abs(misses).max() <= 1e-9 * np.abs(table[:, 0]).max()
    return (centre[0] - centre[1:] @ slopes, slopes) if exact else None


def _of_sum(name: str, parts: list[Scale], shift: float, slopes: Floats) -> Scale:
    """A sum of levels is a level, and one of logarithms of one base is that of a product."""
    terms = [(part, slope) for part, slope in zip(parts, slopes, strict=True) if slope]
    kinds = {part.kind for part, _ in terms}
    first = next((part for part, _ in terms if part.offset), Scale(name))
    if kinds <= {"level", "suspected"} and kinds != {"suspected"}:
        return replace(first, kind="suspected" if "suspected" in kinds else "level")
    rates = np.array([part.rate / slope for part, slope in terms])
    if not kinds <= {"log", "suspected"} or not np.allclose(abs(rates), abs(rates[0])):
        return Scale(name, "other")
    shift += sum(slope * part.shift for part, slope in terms)
    kind: Any = "log" if kinds == {"log"} else "suspected"
    return replace(first, kind=kind, rate=float(rates[0]), shift=float(shift))


def _with_offset(scope: Scope, scale: Scale, offset: float, x: Floats) -> Scale:
    shares = scope.source.average(np.abs(offset / (x + offset)))
    return replace(scale, offset=float(f"{offset:.6g}"), offset_shares=shares) if offset else scale


def _offsets(y: Floats, x: Floats, ufunc: np.ufunc | None) -> Iterator[float]:
    """Yield each c for which y may be a + b log(x + c). The last is the one that fits 3 rows."""
    yield from (1.0, 0.0) if ufunc is np.log1p else (0.0, 1.0)
    known = np.isfinite(x + y)
    values, rows = np.unique(x[known], return_index=True)
    if ufunc is None and len(values) > 3:
        from scipy.optimize import brentq

        middle = len(values) // 2
        steps = values[[middle, -1]] - values[0]
        rises = y[known][rows[[middle, -1]]] - y[known][rows[0]]

        def bend(log_least: float) -> float:
            return float(np.linalg.det([rises, np.log1p(steps / np.exp(log_least))]))

        if bend(-40.0) * bend(np.log(steps[1]) + 7.0) < 0.0:
            yield np.exp(brentq(bend, -40.0, np.log(steps[1]) + 7.0)) - values[0]


def _scale(scope: Scope, node: ast.expr, name: str) -> Scale:
    """Follow a step's values from its inputs'. A level keeps its offset, for a logarithm of it."""
    if isinstance(node, ast.Name) and node.id in scope.origins:
        call, subject = scope.origins[node.id]
        inner = _scale(scope, subject, name)
        return Scale(name, "other") if inner.is_log and calls(call, "total") else inner
    y = numbers(scope, node)
    operand = scope.operand(node)
    if y is not None and operand is not None:
        return replace(scale_of_column(scope.source, operand.name, y), name=name)
    given = {part: numbers(scope, part) for part in inputs_of(node) if scope.used(part)}
    if all(x is None for x in given.values()):  # as in a comprehension
        given = {leaf: numbers(scope, leaf) for leaf in map(ast.Name, scope.used(node))}
    inputs = {part: x for part, x in given.items() if x is not None}
    if y is None or not inputs or np.isin(y[~np.isnan(y)], (0.0, 1.0)).all():
        return Scale(name)
    parts = [_scale(scope, part, name) for part in inputs]
    x, *others = inputs.values()
    ufunc = ufunc_of(node, scope.names)
    line = None if ufunc in _RATES else _linear(y, x, *others)
    if line is not None:
        scale = _of_sum(name, parts, *line)
        moved = not others and np.isclose(line[1][0], 1.0)
        offset = (y - x)[np.nanargmin(np.abs(x))] if moved and scale.kind == "level" else 0.0
        return _with_offset(scope, scale, offset, x)
    if operation(scope, node)[0] == "row":  # a lookup, such as of prices
        return Scale(name)
    for offset in _offsets(y, x, ufunc):
        line = _linear(y, np.log(x + offset)) if ufunc in (None, *_RATES) else None
        if line is not None and line[1][0] and not others and not parts[0].is_log:
            scale = replace(parts[0], kind="log", rate=1.0 / line[1][0], shift=line[0])
            return _with_offset(scope, scale, offset, x)
    if len(others) == 1 and not any(part.is_log for part in parts):
        if _linear(y, x / others[0]):
            return Scale(name, parts[0].kind)
        if _linear(y, x * others[0]):
            return Scale(name, parts[1 if parts[0].kind == "level" else 0].kind)
    if not others and parts[0].kind != "other" and _linear(np.log(y), x):
        return Scale(name)  # a logarithm undone
    kept = np.isclose(np.abs(y), np.abs([x, *others]), rtol=0.01)  # by a cap, a choice or rounding
    mostly = len(np.unique(y[kept.any(axis=0)])) > 0.7 * len(np.unique(y[np.isfinite(y)]))
    return parts[kept.sum(axis=1).argmax()] if mostly else Scale(name, "other")


def scale_of(scope: Scope, node: ast.expr, name: str) -> Scale:
    """Return the scale of an outcome that is an expression."""
    with np.errstate(all="ignore"):
        scale = _scale(scope, node, name)
    return Scale(name) if scale.kind == "level" else scale

"""Columns as an expression sees them, and the rows on which its code may see them.

Code sees only the rows where all its operands are present, so that ``I(x > 0)`` cannot turn a
missing value into False, nor ``scale(x)`` spread it. Those that the term deals with are `excused`.
"""

from __future__ import annotations

import ast
import functools
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.calendar.calendar import AmbiguousTimes, Calendar
from panel_trop.data.calendar.time_columns import read_calendar
from panel_trop.data.formula.evaluation import EXACT_FLOATS, Columns, Names, as_table, evaluate
from panel_trop.data.source import Source
from panel_trop.data.tables import values as read
from panel_trop.data.tables.codes import factorise
from panel_trop.data.tables.values import NUMBER, Parsed, parse_numbers
from panel_trop.exceptions import PanelError, PanelTropWarning


@dataclass(frozen=True)
class Timeline:
    """The times in a column, and each row's position among them: −1 where it has none."""

    periods: Calendar
    positions: Positions
    is_period: bool = False


@dataclass(frozen=True)
class Operand:
    """One value for each row of the source.

    Attributes
    ----------
    missing : dict
        The rows that lack a value, by the column that is to blame.
    columns : set
        The columns of the data behind it.
    text : Operand, optional
        The values as written, where `values` are the numbers that they stand for.
    is_label : bool
        Whether that text is the likelier meaning, as for a code with leading zeros.
    parsed : Parsed, optional
        How text was read as numbers, or failed to be although it looks like them.
    doubt : PanelError, optional
        Why text that looks like times has no order.
    """

    name: str
    values: pd.Series
    missing: Mapping[str, Mask] = field(default_factory=dict)
    columns: frozenset[str] = frozenset()
    text: Operand | None = None
    is_label: bool = False
    parsed: Parsed | None = None
    timeline: Timeline | None = None
    doubt: PanelError | None = None

    @property
    def is_unread(self) -> bool:
        """Whether it is text that looks like numbers, but has no single reading as such."""
        return self.parsed is not None and bool(self.parsed.bad.any())

    def refusal(self, source: Source) -> PanelError:
        """Return the error for using such text as numbers."""
        assert self.parsed is not None
        return self.parsed.error(self.name, self.values, source.where)

    def on(self, rows: Mask) -> pd.Series:
        """Return some rows, in a plain NumPy type wherever one holds them exactly."""
        values = self.values if rows.all() else self.values[rows].reset_index(drop=True)
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.remove_unused_categories()
        if isinstance(values.dtype, pd.Int64Dtype):
            if not values.hasnans:
                return values.astype(np.int64)
            floats = pd.Series(read.as_floats(values))
            large = floats.abs().max() >= EXACT_FLOATS
            return values.astype(object).where(values.notna(), np.nan) if large else floats
        if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "boolean":
            return values.astype(bool)
        return values


class Moment(str):
    """Text that is ordered as a time, whatever code compares it."""

    position: int
    place: Callable[[Any], Any]

    def _compared(self, other: Any, bound: str, test: Callable[[int, int], bool]) -> Any:
        if pd.api.types.is_list_like(other):
            return NotImplemented
        return not pd.isna(other) and test(self.position, int(self.place(other)[bound]))

    __lt__ = functools.partialmethod(_compared, bound="first", test=operator.lt)
    __le__ = functools.partialmethod(_compared, bound="after", test=operator.lt)
    __gt__ = functools.partialmethod(_compared, bound="after", test=operator.ge)
    __ge__ = functools.partialmethod(_compared, bound="first", test=operator.ge)


def decoded(items: list[Any], codes: Positions) -> pd.Series:
    """Return the item that each code stands for, and NaN for −1."""
    return pd.Series([*items, np.nan], dtype=object).take(codes).reset_index(drop=True)


def _moments(values: pd.Series, timeline: Timeline) -> pd.Series:
    place = functools.cache(lambda item: timeline.periods.place([item])[0])
    codes, items = read.distinct(values)
    position = np.zeros(len(items) + 1, np.intp)
    position[codes] = timeline.positions
    moments = [Moment(item) if isinstance(item, str) else item for item in items]
    for moment, k in zip(moments, position, strict=False):
        if isinstance(moment, Moment):
            moment.position = int(k)
            moment.place = place
    return decoded(moments, codes)


def _integers(values: pd.Series, missing: Mask) -> pd.Series | None:
    """Return whole numbers of any size exactly; None if the column holds anything else."""
    if values.dtype.kind in "iu" and (missing.all() or values.max() < 2**63):
        return values.astype("Int64" if missing.any() else np.int64)
    codes, items = read.distinct(values.astype(object).mask(missing))
    for item in items:
        if not isinstance(item, Integral) and not re.fullmatch(
            r"\s*[+-]?[0-9]{1,99}\s*", str(item)
        ):
            return None
    whole = decoded([int(item) for item in items], codes)
    fits = all(abs(int(item)) < 2**63 for item in items)
    return whole.astype("Int64" if missing.any() else np.int64) if fits else whole


def _timeline(name: str, values: pd.Series) -> tuple[Timeline | None, PanelError | None]:
    try:
        codes, labels = factorise(values.rename(name))
        position, periods = read_calendar(labels, part=True)
    except PanelError as error:
        return None, error if isinstance(error, AmbiguousTimes) else None
    return Timeline(periods, np.append(position, -1)[codes]), None


def _from_text(plain: Operand, is_key: bool) -> Operand:
    values = plain.values
    name = plain.name
    missing = plain.missing[plain.name]
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    ordered = categorical and values.cat.ordered
    values = (values if categorical else values.astype(object)).mask(missing)
    parsed = read.parse_numbers(values)
    timeline = plain.timeline
    doubt = None
    numeric = not parsed.bad.any() and not (
        parsed.marks and (is_key or np.isnan(parsed.numbers).all())
    )
    if timeline is None and not numeric and not ordered and not missing.all():
        timeline, doubt = _timeline(name, values)
    shown = _moments(values, timeline) if timeline and not ordered else values
    text = replace(plain, values=shown, timeline=timeline, doubt=doubt)
    if not numeric:
        disguised = parsed.bad.any() and not categorical and read.looks_numeric(values)
        return replace(text, parsed=parsed) if disguised and not timeline else text
    absent = np.isnan(parsed.numbers)
    written = read.distinct(values)[1]
    whole = _integers(values, absent)
    numbers = pd.Series(parsed.numbers) if whole is None else whole
    padded = any(NUMBER.fullmatch(str(item)) and re.match(r"0\d", str(item)) for item in written)
    has_text = categorical or any(isinstance(item, str) for item in written)
    return replace(
        plain,
        values=numbers,
        missing={name: absent},
        text=text if has_text else None,
        is_label=(is_key or padded) and any(isinstance(item, str) for item in written),
        parsed=parsed,
    )


def read_operand(name: str, values: pd.Series, source: Source | None = None) -> Operand:
    """Prepare a column. With `source`, `name` is one of its own."""
    missing = read.is_missing(values)
    values = values.reset_index(drop=True)
    timeline = None
    keys = (*source.keys[0], *source.keys[1]) if source else ()
    if source is not None and (source.find(name),) == source.keys[1]:
        timeline = Timeline(source.periods, source.cells % source.shape[1], True)
    plain = Operand(name, values, {name: missing}, frozenset([name]), timeline=timeline)
    if values.dtype.kind == "b" or pd.api.types.infer_dtype(values) == "boolean":
        return replace(
            plain,
            values=values.astype(object).mask(missing) if missing.any() else values.astype(bool),
        )
    if values.dtype.kind in "iu":
        return replace(plain, values=_integers(values, missing))
    if values.dtype.kind == "f":
        return replace(plain, values=pd.Series(read.as_floats(values)))
    if read.is_dated(values):
        return plain
    return _from_text(plain, source is not None and source.find(name) in keys)


class Origin(NamedTuple):
    """A call that was finished early, and the input whose values it moved or filled in."""

    call: ast.Call
    subject: ast.expr


@dataclass
class Scope:
    """`text` is the factor at hand, as the user wrote it.

    In a treatment, `dates` are the columns that were found to hold dates of adoption, and
    `zero_dates` the rows in which one is 0. `date_slots` place each unit's in the calendar.
    `lagged` are the columns behind each ``lag()``. `respelt` columns replace the source's.
    `baselines` hold, for the operand of each ``baseline()``, the period that each unit is read in.
    """

    source: Source
    names: Names
    is_treatment: bool = False
    text: str = ""
    operands: dict[str, Operand] = field(default_factory=dict)
    excused: dict[str, Mask] = field(default_factory=dict)
    dates: set[str] = field(default_factory=set)
    zero_dates: dict[str, Mask] = field(default_factory=dict)
    date_slots: list[np.ndarray] = field(default_factory=list)
    lagged: list[frozenset[str]] = field(default_factory=list)
    baselines: dict[str, np.ndarray] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    respelt: dict[str, pd.Series] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    notices: list[PanelTropWarning] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.source.cells)

    def bind(self, operand: Operand) -> ast.Name:
        """Keep an operand under a new private name."""
        name = f"_column{len(self.operands)}_"
        self.operands[name] = operand
        return ast.Name(name, ast.Load())

    def derive(self, values: pd.Series, node: ast.AST, **changes: Any) -> ast.Name:
        """Keep finished values as an operand, with the columns behind `node`."""
        columns = frozenset().union(*(operand.columns for operand in self.used(node).values()))
        operand = read_operand(f"_column{len(self.operands)}_", values)
        text = operand.text and replace(operand.text, columns=columns)
        return self.bind(replace(operand, columns=columns, text=text, **changes))

    def operand(self, node: ast.AST) -> Operand | None:
        """Return the operand that a node is, if it is one."""
        return self.operands.get(node.id) if isinstance(node, ast.Name) else None

    def used(self, node: ast.AST) -> dict[str, Operand]:
        """Return the operands that a node mentions."""
        names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return {name: self.operands[name] for name in names if name in self.operands}

    def missing(self, node: ast.AST) -> dict[str, Mask]:
        """Return the rows that are missing behind a node, by column."""
        found: dict[str, Mask] = {}
        for operand in self.used(node).values():
            for name, rows in operand.missing.items():
                found[name] = found.get(name, False) | rows
        return {name: rows for name, rows in found.items() if rows.any()}

    def excuse(self, name: str, rows: Mask) -> None:
        self.excused[name] = self.excused.get(name, False) | rows

    def absent(self, node: ast.AST, strict: bool = False) -> Mask:
        """Flag the rows with a missing value that is not excused, or with any if `strict`."""
        absent = np.zeros(self.size, bool)
        for name, rows in self.missing(node).items():
            absent |= rows if strict or name not in self.excused else rows & ~self.excused[name]
        return absent

    def columns(self, node: ast.AST, rows: Mask) -> Columns:
        return {name: operand.on(rows) for name, operand in self.used(node).items()}

    def evaluate(self, node: ast.AST, rows: Mask) -> Any:
        """Return whatever the code gives on some rows, unless that depends on their order."""
        return evaluate(self.text, node, self.columns(node, rows), self.names)

    def series(self, node: ast.AST, rows: Mask | None = None) -> pd.Series:
        """Return one value for each row of the source, missing where the node is absent."""
        rows = ~self.absent(node) if rows is None else rows
        if not rows.any():
            return pd.Series(np.full(self.size, np.nan))
        result = self.evaluate(node, rows)
        table = as_table(result, int(rows.sum()))
        if table is None or table.shape[1] != 1:
            raise PanelError(
                f"{self.text} must give one column, with a value for each row, but it gives "
                "several columns or a constant."
            )
        result = getattr(result, "__wrapped__", result)
        values = result if isinstance(result, pd.Series) else pd.Series(table[:, 0])
        if rows.all():
            return values.reset_index(drop=True)
        if values.dtype.kind in "iu":
            values = values.convert_dtypes()
        return values.set_axis(np.flatnonzero(rows)).reindex(np.arange(self.size))


def numbers(scope: Scope, node: ast.expr) -> Floats | None:
    """Return a node's value in each row; None unless it is one column of numbers."""
    try:
        parsed = parse_numbers(scope.series(node))
    except Exception:  # the user's code, on its own, may raise anything
        return None
    return None if parsed.bad.any() else parsed.numbers

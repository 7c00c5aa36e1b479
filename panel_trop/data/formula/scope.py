"""The operands of one term under private names, and the rows on which code may see them.

Code sees only the rows where all its operands are present, so that ``I(x > 0)`` cannot turn a
gap into False, nor ``scale(x)`` spread it. Gaps that the term deals with are `excused`.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop.data.formula.evaluation import Columns, Names, as_table, evaluate
from panel_trop.data.formula.operands import Operand, read_operand
from panel_trop.data.source import Source
from panel_trop.data.tables.values import Floats, Mask, parse_numbers
from panel_trop.exceptions import PanelError, PanelTropWarning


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

    def gaps(self, node: ast.AST) -> dict[str, Mask]:
        """Return the gaps behind a node, by column."""
        found: dict[str, Mask] = {}
        for operand in self.used(node).values():
            for name, rows in operand.gaps.items():
                found[name] = found.get(name, False) | rows
        return {name: rows for name, rows in found.items() if rows.any()}

    def excuse(self, name: str, rows: Mask) -> None:
        self.excused[name] = self.excused.get(name, False) | rows

    def absent(self, node: ast.AST, strict: bool = False) -> Mask:
        """Flag the rows with a gap that is not excused, or with any gap if `strict`."""
        absent = np.zeros(self.size, bool)
        for name, rows in self.gaps(node).items():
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

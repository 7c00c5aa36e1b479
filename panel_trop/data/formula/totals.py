"""Where the rows of a cell are summed: which parts of the outcome are summed, and which follow.

``total(x)`` says so outright. Any other term is first spelt that way, step by step. Operators and
the functions of NumPy and pandas are known by name, and others by what they make of the data.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.data.formula.evaluation import built_in, calls, inputs_of, same, step_of
from panel_trop.data.formula.operands import Origin, Scope, numbers
from panel_trop.data.tables.values import is_numeric
from panel_trop.exceptions import FormulaError

Kind: TypeAlias = Literal[
    "row",  # a column, a rule, a lookup, or a function of text or dates
    "linear",  # a multiple, a rounding, or a sum or difference of columns
    "shift",  # adds a constant
    "product",  # or a choice among columns, as by np.where
    "ratio",
    "concave",  # rises ever more slowly, as a logarithm or a root does
    "other",
]

_ARITHMETIC: dict[str, Kind] = {"add": "linear", "sub": "linear", "mul": "product", "div": "ratio"}
_CONCAVE = ("log", "log1p", "log2", "log10", "sqrt", "cbrt", "asinh", "arcsinh")
_LINEAR = ("mul", "usub", "round", "rint", "floor", "ceil", "trunc", "astype")


def _by_name(scope: Scope, node: ast.expr, columns: Sequence[ast.expr]) -> Kind | None:
    """Return the kind of a well-known step, of whose arguments `columns` vary by row."""
    name, arguments = step_of(node, scope.names)
    if name in ("where", "mask"):
        return "product"
    if len(columns) > 1:
        return "product" if name in ("maximum", "minimum") else _ARITHMETIC.get(name)
    if name in _CONCAVE:
        return "concave"
    if name in _LINEAR or (name == "div" and arguments[0] in columns):
        return "linear"
    if name == "map" and not callable(scope.evaluate(arguments[1], ~scope.absent(node))):
        return "row"
    return "shift" if name in ("add", "sub") else None


def _by_values(y: Floats, given: Sequence[Floats]) -> Kind:
    """Return the kind of any other step, from its values `y` and those that it was `given`."""
    if np.isin(y[~np.isnan(y)], (0.0, 1.0)).all():
        return "row"
    if len(given) > 1:
        for name, kind in _ARITHMETIC.items():
            if len(given) == 2 and same(y, getattr(pd.Series(given[0]), name)(given[1]).to_numpy()):
                return kind
        return "other"
    known = np.isfinite(given[0] + y)
    x = given[0][known]
    y = y[known]
    if np.array_equal(x, y):  # as a cap that changes no row
        return "linear"
    rows = np.unique(x, return_index=True)[1]
    if len(rows) < 4:  # a cap and a curve look alike on fewer values
        return "other"
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), 10), dtype=int)]
    slopes = np.diff(y[rows]) / np.diff(x[rows])
    if same(y, y[0] + slopes[-1] * (x - x[0])):
        return "linear" if same(y, slopes[-1] * x) else "shift"
    slowing = (slopes[1:] < (1.0 - 1e-9) * slopes[:-1]).all()
    return "concave" if slowing and slopes[-1] > 0.0 else "other"


def operation(scope: Scope, node: ast.expr) -> tuple[Kind, list[ast.expr]]:
    """Return the kind of an expression's outermost step, and its inputs that read the data."""
    if isinstance(node, ast.Name | ast.Compare):
        return "row", []
    values = {part: numbers(scope, part) for part in inputs_of(node) if scope.used(part)}
    columns = {part: x for part, x in values.items() if x is not None}
    if not columns:  # a function of text or dates, a groupby or a comprehension
        numeric = any(is_numeric(operand.values) for operand in scope.used(node).values())
        return "other" if numeric else "row", list(values)
    kind = _by_name(scope, node, list(columns))
    if kind is None:
        y = numbers(scope, node)
        kind = "other" if y is None else _by_values(y, list(columns.values()))
    return kind, list(columns)


def _total(node: ast.expr) -> ast.expr:
    return ast.Call(built_in("total"), [node], [])


def _replaced(node: ast.expr, new: dict[int, ast.expr]) -> ast.expr:
    return copy.deepcopy(node, dict(new))


def _unfolded(scope: Scope, node: ast.expr) -> ast.expr:
    """Put back the calls that were finished early."""
    new = {
        id(leaf): _unfolded(scope, scope.origins[leaf.id].call)
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Name) and leaf.id in scope.origins
    }
    return _replaced(node, new)


def written(scope: Scope, node: ast.expr) -> str:
    """Return a rewritten expression as a user would write it."""

    def column(match: re.Match[str]) -> str:
        operand = scope.operands[match[0]]
        name = operand.name if operand.name != match[0] else "…"
        return name if name.isidentifier() or name == "…" else f"`{name}`"

    node = _unfolded(scope, node)
    text = re.sub(r"_built_in_", "", re.sub(r"_column\d+_", column, ast.unparse(node)))
    return text if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else f"I({text})"


def mentions_total(scope: Scope, node: ast.expr) -> bool:
    return any(calls(part, "total") for part in ast.walk(_unfolded(scope, node)))


class _Speller:
    """Puts in the calls of ``total``. Where two ways are plausible, it takes `way`, and says so."""

    def __init__(self, scope: Scope, node: ast.expr, way: int) -> None:
        self.scope = scope
        self.way = way
        self.ambiguous = False
        leaves = [ast.Name(key) for key in scope.used(node)]
        self._some_vary = not all(map(self._fixed, leaves))
        source = scope.source
        most_rows = np.bincount(source.cells[~source.added]).max()
        self._single = source.weights is None and most_rows == 1

    def _fixed(self, node: ast.expr) -> bool:
        """Say whether a value is its cell's, as a population is. A column of ones counts rows."""
        source = self.scope.source
        values = numbers(self.scope, node)
        if values is None or (values[~np.isnan(values)] == 1.0).all():
            return False
        cells = pd.Series(values[~source.added]).groupby(source.cells[~source.added])
        return bool(cells.count().max() > 1 and cells.min().equals(cells.max()))

    def by_row(self, node: ast.expr) -> bool:
        """Say whether a part has one plain meaning, which is to be summed over the rows."""
        if isinstance(node, ast.Name) and node.id in self.scope.origins:
            return self.by_row(self.scope.origins[node.id].subject)
        kind, inputs = operation(self.scope, node)
        if kind in ("linear", "shift", "product"):
            return all(map(self.by_row, inputs))
        return kind == "row"

    def _either(self, *ways: ast.expr) -> ast.expr:
        self.ambiguous = True
        return ways[self.way]

    def _is_known_without_rows(self, node: ast.expr) -> bool:
        values = numbers(self.scope, node)
        return values is not None and not np.isnan(values[self.scope.source.added]).any()

    def spell(self, node: ast.expr, divides: bool = False) -> ast.expr:
        kind, inputs = operation(self.scope, node)
        if self.by_row(node) and kind != "shift":  # in log(x + 1), the 1 is added once
            if divides and self._single and self._is_known_without_rows(node):
                return node
            fixed = (divides or self._some_vary) and self._fixed(node)
            return self._either(node, _total(node)) if fixed else _total(node)
        if isinstance(node, ast.Name):
            return self.spell(_unfolded(self.scope, node), divides)
        divisor = inputs[-1] if kind == "ratio" else None
        parts = {id(part): self.spell(part, divides or part is divisor) for part in inputs}
        on_sums = _replaced(node, parts)
        if kind in ("product", "other") and not self._single:
            return self._either(_total(node), on_sums)
        return on_sums


def spelt(scope: Scope, node: ast.expr) -> ast.expr | None:
    """Return the outcome with its calls of ``total``; None if it is simply summed."""
    source = scope.source
    explicit = mentions_total(scope, node)
    one_row_each = np.bincount(source.cells).max() == 1 and not source.added.any()
    if one_row_each and source.weights is None and not explicit:
        return None
    if scope.lagged:
        raise FormulaError(
            f"In {scope.text}, lag() would be the earlier cell's mean and not its total. Sum the "
            "rows with groupby first."
        )
    if explicit:
        return node
    first, second = (_Speller(scope, node, way) for way in (0, 1))
    if first.by_row(node):
        return None
    found = first.spell(node)
    if first.ambiguous:
        raise FormulaError(
            f"With aggregate='sum', {scope.text} can be meant in two ways. Write "
            f"{written(scope, found)} or {written(scope, second.spell(node))}, where total() sums "
            "over the rows of a cell."
        )
    return found


def with_totals(scope: Scope, node: ast.expr, rows: Mask) -> ast.expr:
    """Replace each ``total(x)`` by its cell's sum over `rows`, which all the sums share."""
    source = scope.source
    new = dict[int, ast.expr]()
    for call in ast.walk(node):
        if not isinstance(call, ast.Call) or not calls(call, "total"):
            continue
        nested = any(mentions_total(scope, part) for part in call.args)
        values = numbers(scope, call.args[0]) if len(call.args) == 1 and not nested else None
        if values is None:
            raise FormulaError(f"In {scope.text}, total() takes one column of numbers.")
        counted = rows & ~source.added
        bad = counted & ~np.isfinite(values)
        if bad.any():
            raise FormulaError(f"{scope.text} is undefined or infinite at {source.where(bad)}.")
        sums = source.total(np.where(counted, values, np.nan)).ravel()[source.cells]
        sums = np.where(rows | source.added, sums, np.nan)
        new[id(call)] = summed = scope.derive(pd.Series(sums), call)
        scope.origins[summed.id] = Origin(call, call.args[0])
    return _replaced(node, new)

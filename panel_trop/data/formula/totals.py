"""Where the rows of a cell are summed: which parts of the outcome are summed, and which follow.

``total(x)`` says so outright. Any other term is first spelt that way.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from panel_trop.data.formula.functions import built_in, calls
from panel_trop.data.formula.operations import numbers, operation
from panel_trop.data.formula.scope import Origin, Scope
from panel_trop.data.tables.values import Mask
from panel_trop.exceptions import FormulaError

_LINEAR = ("affine", "sum", "difference", "product", "pick")


def _total(node: ast.expr) -> ast.expr:
    return ast.Call(built_in("total"), [node], [])


def _replaced(node: ast.expr, new: dict[int, ast.expr]) -> ast.expr:
    return copy.deepcopy(node, dict(new))


def _outermost(node: ast.AST, wanted: Callable[[ast.AST], bool]) -> list[ast.expr]:
    if isinstance(node, ast.expr) and wanted(node):
        return [node]
    return [found for part in ast.iter_child_nodes(node) for found in _outermost(part, wanted)]


def _unfolded(scope: Scope, node: ast.expr, wanted: Callable[[ast.expr], bool]) -> ast.expr:
    """Put back the `wanted` calls that were finished early."""
    new = {
        id(leaf): _unfolded(scope, scope.origins[leaf.id].call, wanted)
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Name) and leaf.id in scope.origins and wanted(leaf)
    }
    return _replaced(node, new)


def written(scope: Scope, node: ast.expr) -> str:
    """Return a rewritten expression as a user would write it."""

    def column(match: re.Match[str]) -> str:
        operand = scope.operands[match[0]]
        name = operand.name if operand.name != match[0] else "…"
        return name if name.isidentifier() or name == "…" else f"`{name}`"

    node = _unfolded(scope, node, lambda _: True)
    text = re.sub(r"_built_in_", "", re.sub(r"_column\d+_", column, ast.unparse(node)))
    return text if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else f"I({text})"


def mentions_total(scope: Scope, node: ast.expr) -> bool:
    whole = _unfolded(scope, node, lambda _: True) if scope.origins else node
    return any(calls(part, "total") for part in ast.walk(whole))


class _Speller:
    """Puts in the calls of ``total``. Where two ways are plausible, it takes `way`, and says so."""

    def __init__(self, scope: Scope, node: ast.expr, way: int) -> None:
        self.scope, self.way, self.ambiguous = scope, way, False
        leaves = _outermost(node, lambda part: scope.operand(part) is not None)
        self._some_vary = not all(map(self._fixed, leaves))
        source = scope.source
        self._single = (
            source.weights is None and np.bincount(source.cells[~source.added]).max() == 1
        )

    def _fixed(self, node: ast.expr) -> bool:
        """Say whether a value is its cell's, as a population is. A column of ones counts rows."""
        source, values = self.scope.source, numbers(self.scope, node)
        if values is None or (values[~np.isnan(values)] == 1.0).all():
            return False
        known = ~np.isnan(values) & ~source.added
        model = np.empty(np.prod(source.shape))
        model[source.cells[known]] = values[known]
        several = np.bincount(source.cells[known]).max(initial=0) > 1
        return bool(several and (model[source.cells[known]] == values[known]).all())

    def by_row(self, node: ast.expr) -> bool:
        """Say whether a part has one plain meaning, which is to be summed over the rows."""
        scope = self.scope
        if isinstance(node, ast.Name) and node.id in scope.origins:
            return self.by_row(scope.origins[node.id].subject)
        step = operation(scope, node)
        if step.kind == "cap":  # which is no doubt if it changes no row
            after, before = (np.array(numbers(scope, n), float) for n in (node, step.inputs[0]))
            idle = np.array_equal(after, before, equal_nan=True)
            return idle and self.by_row(step.inputs[0])
        if step.kind in ("column", "rule"):
            return True
        return step.kind in _LINEAR and all(map(self.by_row, step.inputs))

    def _either(self, *ways: ast.expr) -> ast.expr:
        self.ambiguous = True
        return ways[self.way]

    def _is_known_without_rows(self, node: ast.expr) -> bool:
        values = numbers(self.scope, node)
        return values is not None and not np.isnan(values[self.scope.source.added]).any()

    def spell(self, node: ast.expr, divides: bool = False) -> ast.expr:
        step = operation(self.scope, node)
        offset = step.kind == "affine" and step.shift != 0.0  # as in log(x + 1): it is added once
        if self.by_row(node) and not offset:
            if divides and self._single and self._is_known_without_rows(node):
                return node
            fixed = (divides or self._some_vary) and self._fixed(node)
            return self._either(node, _total(node)) if fixed else _total(node)
        if not step.inputs:
            return self.spell(_unfolded(self.scope, node, lambda _: True), divides)
        divisor = step.inputs[-1] if step.kind == "ratio" else None
        parts = {id(part): self.spell(part, divides or part is divisor) for part in step.inputs}
        on_sums = _replaced(node, parts)
        if step.kind in ("cap", "product", "pick", "exp", "curve", "unknown") and not self._single:
            return self._either(_total(node), on_sums)
        return on_sums


def spelt(scope: Scope, node: ast.expr) -> ast.expr | None:
    """Return the outcome with its calls of ``total``; None if it is simply summed."""
    source = scope.source
    if mentions_total(scope, node):
        return _unfolded(scope, node, lambda leaf: mentions_total(scope, leaf))
    if source.weights is None and not source.added.any() and np.bincount(source.cells).max() == 1:
        return None
    if scope.lagged:
        raise FormulaError(
            f"In {scope.text}, lag() would be the earlier cell's mean and not its total. Sum the "
            "rows with groupby first."
        )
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
    source, new = scope.source, dict[int, ast.expr]()
    if any(calls(part, "lag") for part in ast.walk(node)):
        raise FormulaError(f"{scope.text} lags a total. Sum the rows with groupby first.")
    for call in _outermost(node, lambda part: calls(part, "total")):
        assert isinstance(call, ast.Call)
        nested = any(mentions_total(scope, part) for part in call.args)
        if len(call.args) != 1 or nested or (values := numbers(scope, call.args[0])) is None:
            raise FormulaError(f"In {scope.text}, total() takes one column of numbers.")
        counted = rows & ~source.added
        if (bad := counted & ~np.isfinite(values)).any():
            raise FormulaError(f"{scope.text} is undefined or infinite at {source.where(bad)}.")
        sums = source.total(np.where(counted, values, np.nan)).ravel()[source.cells]
        sums = np.where(rows | source.added, sums, np.nan)
        new[id(call)] = summed = scope.derive(pd.Series(sums), call)
        scope.origins[summed.id] = Origin(call, call.args[0])
    return _replaced(node, new)

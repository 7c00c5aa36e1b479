"""Evaluates the expressions in a formula, by position and with missing values kept missing.

Each column that an expression uses is replaced by a cleaned copy under a private name, and each
``lag(...)`` by its finished values. The expression then sees only the rows where all of those
are present, so that ``I(x > 0)`` cannot turn a gap into False, nor ``scale(x)`` spread it.
"""

from __future__ import annotations

import ast
import builtins
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from numpy.typing import NDArray

from panel_trop.data import values as read
from panel_trop.data.formula import is_column
from panel_trop.data.source import Source, names_in
from panel_trop.exceptions import (
    FormulaError,
    PanelError,
    PanelTropWarning,
    caller,
    suggestion,
)

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)""")
_HANDLES_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\b")
_ROW_ORDER = {"shift", "diff", "cumsum", "cumprod", "pct_change", "rolling", "ffill", "bfill"}


def caller_names() -> Mapping[str, Any]:
    """Return the names that the user's code can see."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@contextmanager
def evaluating(text: str) -> Iterator[None]:
    """Turn whatever the user's code raises into a `FormulaError` that quotes it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (PanelError, FormulaError):
        raise
    except Exception as error:
        raise FormulaError(f"Cannot evaluate {text}: {error.__cause__ or error}") from error


class _Rewriter(ast.NodeTransformer):
    """Rewrites one expression over private names, and notes the columns that it needs."""

    def __init__(self, owner: Expressions, quoted: dict[str, str], tree: ast.AST) -> None:
        self.owner, self.quoted = owner, quoted
        self.used: list[str] = []
        self._as_text: set[int] = set()  # names compared with text, or used as categories
        for node in ast.walk(tree):
            parts: Sequence[ast.AST] = ()
            if isinstance(node, ast.Compare):
                parts = [node.left, *node.comparators]
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                parts = [node.func.value, *node.args]
            if any(self._is_text(inner) for part in parts for inner in ast.walk(part)):
                self._as_text.update(map(id, parts))
            if isinstance(node, ast.Attribute) and node.attr == "str":
                self._as_text.add(id(node.value))
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
                self._as_text.update(map(id, node.args[:1]))

    def _is_text(self, node: ast.AST) -> bool:
        """Say whether a node is a string, or one of the caller's names that holds some."""
        value = node.value if isinstance(node, ast.Constant) else None
        if isinstance(node, ast.Name) and not self.owner.source.has(node.id):
            value = self.owner.names.get(node.id)
        if isinstance(value, Collection) and getattr(value, "ndim", 1) == 1:
            return isinstance(value, str) or isinstance(next(iter(value), None), str)
        return False

    def _bind(self, values: pd.Series) -> ast.Name:
        self.used.append(self.owner.bind(values))
        return ast.Name(self.used[-1], ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted.get(node.id, node.id)
        values = self.owner.lookup(name)
        if values is None:
            return node
        return self._bind(self.owner.clean(name, values, id(node) in self._as_text))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute) and node.func.attr in _ROW_ORDER:
            raise FormulaError(
                f"{node.func.attr}() follows the order of the rows, and runs from one unit into "
                "the next. Use lag(x), or make the column first with groupby."
            )
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        if node.func.id != "lag":  # a column may share a function's name
            function, node.func = node.func, ast.Constant(None)
            self.generic_visit(node)
            node.func = function
            return node
        extra = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        names = dict(self.owner.names)
        offsets = [eval(ast.unparse(argument), names) for argument in extra] or [1]
        if not node.args or len(offsets) > 1 or not isinstance(offsets[0], int | np.integer):
            raise FormulaError("Write a lag as lag(x) or lag(x, 2), with a whole number.")
        inner = self.owner.evaluate_text(ast.unparse(node.args[0]), self.quoted)
        return self._bind(self.owner.lag(inner, int(offsets[0])))


class Expressions:
    """Evaluates expressions on one source. Every result has one value for each of its rows."""

    def __init__(self, source: Source, names: Mapping[str, Any]) -> None:
        self.source, self.names = source, names
        self.columns: dict[str, pd.Series] = {}
        self.notices: list[PanelTropWarning] = []

    def bind(self, values: pd.Series) -> str:
        """Keep a column under a new private name, and return the name."""
        name = f"_column{len(self.columns)}_"
        self.columns[name] = values.reset_index(drop=True)
        return name

    def lookup(self, name: str) -> pd.Series | None:
        """Return the values behind a name, or None for a function or a constant."""
        source = self.source
        if source.has(name):
            return source.column(name)
        if name not in self.names:
            if name in TRANSFORMS or hasattr(builtins, name):
                return None
            known = names_in(source.frame)
            raise FormulaError(f"The data have no column {name!r}. {suggestion(name, known)}")
        value = self.names[name]
        if not isinstance(value, np.ndarray | pd.Series) or value.shape != (len(source.frame),):
            return None
        if isinstance(value, pd.Series) and not value.index.equals(source.frame.index):
            raise FormulaError(f"{name!r} is not indexed like the data. Make it a column.")
        return pd.Series(value).iloc[source.rows]

    def clean(self, name: str, values: pd.Series, as_text: bool) -> pd.Series:
        """Return plain NumPy values: numbers wherever the column plainly holds numbers."""
        if read.is_numeric(values):
            if isinstance(values.dtype, np.dtype) and values.dtype.kind in (
                "biu" if as_text else "b"
            ):
                return values
            numbers = read.as_floats(values)
            read.check_finite(name, numbers, self.source.where)
            return pd.Series(numbers) if values.dtype.kind != "b" else values.astype("boolean")
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            return values
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        if not as_text:
            numbers, bad = read.try_numbers(values)
            if not bad.any():
                return pd.Series(numbers)
            if not categorical and _looks_numeric(values):
                raise read.not_numbers(name, values, bad, self.source.where)
        periods = self.source.periods.labels
        if name == periods.name and list(periods) != sorted(periods, key=str):
            position = self.source.cells % len(periods)  # so that >= compares times, not letters
            return pd.Series(pd.Categorical.from_codes(position, list(periods), ordered=True))
        plain = values if categorical else values.astype(object)
        return plain.mask(read.is_missing(values))

    def lag(self, values: pd.Series, offset: int) -> pd.Series:
        """Return each row's value `offset` periods earlier in its unit, missing in a gap."""
        source, n_periods = self.source, self.source.shape[1]
        if not any("lag()" in str(notice) for notice in self.notices):
            self.notices += source.periods.spacing_notices("lag()")
        row_of = source.spread(np.arange(len(values)), -1).ravel()
        period = source.cells % n_periods - offset
        inside = (period >= 0) & (period < n_periods)
        rows = np.where(inside, row_of[np.where(inside, source.cells - offset, 0)], -1)
        return values.reset_index(drop=True).reindex(rows)

    def _rewrite(self, text: str, quoted: dict[str, str]) -> tuple[str, list[str]]:
        def alias(match: re.Match[str]) -> str:
            quoted[f"_quoted{len(quoted)}_"] = next(g for g in match.groups() if g is not None)
            return f"_quoted{len(quoted) - 1}_"

        tree = ast.parse(_QUOTED.sub(alias, text).strip(), mode="eval")
        rewriter = _Rewriter(self, quoted, tree)
        return ast.unparse(rewriter.visit(tree)), rewriter.used

    def _absent(self, code: str, used: Sequence[str]) -> NDArray[np.bool_]:
        absent = np.zeros(len(self.source.rows), bool)
        for name in () if _HANDLES_GAPS.search(code) else used:
            absent |= read.is_missing(self.columns[name])
        return absent

    def _frame(self, used: Sequence[str], keep: NDArray[np.bool_]) -> pd.DataFrame:
        frame = pd.DataFrame(index=pd.RangeIndex(int(keep.sum())))
        for name in used:
            values = self.columns[name][keep].reset_index(drop=True)
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.remove_unused_categories()
            elif pd.api.types.infer_dtype(values) == "boolean" and values.notna().all():
                values = values.astype(bool)
            frame[name] = values
        return frame

    def evaluate_text(self, text: str, quoted: dict[str, str]) -> pd.Series:
        """Return the values of a Python expression."""
        with evaluating(text):
            code, used = self._rewrite(text, quoted)
            keep = ~self._absent(code, used)
            frame = self._frame(used, keep)
            scope = LayeredMapping({name: frame[name] for name in used}, self.names, TRANSFORMS)
            result = stateful_eval(code, scope, None, None, None)
            result = getattr(result, "__wrapped__", result)
            shape = (len(frame), len(result)) if isinstance(result, dict) else np.shape(result)
            if shape not in ((len(frame),), (len(frame), 1)):
                raise PanelError(
                    f"{text} must give one column, with a value for each row, but it gives "
                    "several columns or a constant."
                )
            if isinstance(result, dict):
                (result,) = result.values()
            values = pd.Series(np.asarray(result).reshape(-1), np.flatnonzero(keep))
        undefined = np.zeros(len(keep), bool)
        undefined[keep] = values.isna().to_numpy()
        self._check_defined(text, undefined)
        return values.reindex(np.arange(len(keep)))

    def _check_defined(self, text: str, undefined: NDArray[np.bool_]) -> None:
        if undefined.any():
            raise PanelError(
                f"{text} is undefined at {self.source.where(undefined)}, where the data are not "
                "missing. A logarithm of a negative number does this. Correct those cells, or "
                "set them to NaN to mask them."
            )

    def evaluate(self, factor: Factor) -> pd.Series:
        """Return the values of one factor."""
        if is_column(factor):
            return self.source.column(factor.expr)
        return self.evaluate_text(factor.expr, {})


def _looks_numeric(values: pd.Series) -> bool:
    """Say whether text is mostly numbers in some disguise, and so is not a set of categories."""
    texts = [str(item).strip() for item in values.dropna().tolist()]
    disguised = re.compile(r"[-+(]?[$€£]?\s?[\d.,' ]*\d(e[+-]?\d+)?\s?[%$€£)]?", re.IGNORECASE)
    distinct = set(texts)
    return 2 * sum(disguised.fullmatch(text) is not None for text in distinct) > len(distinct)

"""Turns the terms of a formula into an outcome, a treatment and coded covariates, row by row."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from panel_trop.aliases import Floats, Mask
from panel_trop.data.formula import totals
from panel_trop.data.formula.dose import MISPLACED, dose_argument
from panel_trop.data.formula.evaluation import Names, as_table, evaluating, step_of
from panel_trop.data.formula.expressions import rewrite
from panel_trop.data.formula.operands import Scope, decoded, read_operand
from panel_trop.data.formula.roles import is_column, term_name
from panel_trop.data.formula.scale import Scale, scale_of, scale_of_column
from panel_trop.data.source import Source
from panel_trop.data.tables import values as read
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import (
    FormulaError,
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    listed,
)
from panel_trop.runtime import limits
from panel_trop.runtime.brackets import unquoted
from panel_trop.runtime.limits import check_columns


@dataclass(frozen=True)
class Variable:
    """A value for each row, with the numeric `columns` that it was made from.

    A coded covariate is one column of a `term`. In one of ``baseline()``, `read_in` is the period
    that each unit's value comes from.
    """

    name: str
    values: Floats
    columns: dict[str, Floats] = field(default_factory=dict)
    lagged: Sequence[frozenset[str]] = ()
    term: str = ""
    read_in: np.ndarray | None = None


@dataclass(frozen=True)
class Outcome:
    """With `of_cells`, each row holds its cell's value, and the rows are not to be summed again."""

    variable: Variable
    scale: Scale
    of_cells: bool = False


def _plain(result: Any) -> Any:
    """Return text as plain strings, which sort by their letters, and numbers as floats."""
    values = getattr(result, "__wrapped__", result)
    if not isinstance(values, pd.Series | np.ndarray) or values.dtype != object or values.ndim > 1:
        return result
    codes, items = read.distinct(pd.Series(values, dtype=object))
    values = decoded([str(item) if isinstance(item, str) else item for item in items], codes)
    metadata = getattr(result, "__formulaic_metadata__", None)
    if metadata is not None:
        return FactorValues(values, metadata=metadata)
    numeric = all(isinstance(item, int | float) for item in items)
    return values.astype(float) if numeric else values


def _lacking(result: Any, rows: Mask) -> Mask:
    """Flag those of the `rows` to which a result gives no value."""
    table = as_table(result, int(rows.sum()))
    lacking = np.zeros_like(rows)
    lacking[rows] = False if table is None else pd.isna(table).any(axis=1)
    return lacking


def _check_labels(factor: str, source: Source) -> None:
    """Refuse a column of too many labels, such as names, before each is tried as a date."""
    name = re.sub(r"C\(`?(.*?)`?(,.*)?\)", r"\1", factor)
    column = None if source.find(name) is None else source.column(name)
    if column is not None and not read.is_numeric(column) and not read.is_dated(column):
        labels = read.distinct(column)[1]
        if name != factor or not read.looks_numeric(pd.Series(labels[:100], dtype=object)):
            limits.COLUMNS.check(len(labels), f"The covariate {factor}")


def _coded_columns(
    terms: Sequence[Sequence[str]], values: Mapping[str, Any], size: int
) -> list[tuple[str, Floats]]:
    """Return the model matrix by column, less its intercept. A term names some of `values`."""
    parts = [Term([Factor(key, eval_method="lookup") for key in term]) for term in terms]
    intercept = Term([Factor("1", eval_method="literal")])  # so that a category is left out
    matrix: Any = Formula([intercept, *parts], _ordering="none").get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(size)), context=values, na_action="ignore", output="numpy"
    )
    return list(zip(matrix.model_spec.column_names, np.asarray(matrix, float).T, strict=True))[1:]


def _baseline_periods(
    term: str, scopes: Sequence[Scope], nodes: Sequence[ast.expr]
) -> np.ndarray | None:
    """Return the last period that a term of ``baseline()`` reads of each unit; None in others."""
    periods = [first for scope in scopes for first in scope.baselines.values()]
    if not periods:
        return None
    for scope, node in zip(scopes, nodes, strict=True):
        if not scope.used(node).keys() <= scope.baselines.keys():
            raise FormulaError(
                f"{term} mixes baseline(), which has a slope for each period, with a column "
                "outside it. Put the whole expression inside, as in baseline(x * z)."
            )
    latest: np.ndarray = np.max(periods, axis=0)
    return latest


class Terms:
    """Evaluates terms on one source. It gathers `notices`, `notes` and the treatment's `doses`."""

    def __init__(self, source: Source, names: Names) -> None:
        self.source = source
        self.names = names
        self.notices: list[PanelTropWarning] = []
        self.notes: list[str] = []
        self.date_slots: list[Floats] = []
        self.doses: list[Variable] = []

    def _node(self, scope: Scope, factor: Factor, summed: bool = False) -> ast.expr:
        if not is_column(factor):
            is_own = callable(self.names.get("dose"))
            if not is_own and re.search(r"(?<![\w.])dose\(", unquoted(factor.expr)):
                raise FormulaError(f"Cannot evaluate {factor.expr}. {MISPLACED}")
            with evaluating(factor.expr):
                node = rewrite(scope, factor.expr)
            if not summed and totals.mentions_total(scope, node):
                raise FormulaError(
                    f"In {factor.expr}, total() sums a cell's rows. It stands only in the outcome, "
                    "and needs aggregate='sum'."
                )
            return node
        values = self.source.column(factor.expr)
        operand = read_operand(factor.expr, values, self.source)
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        operand = operand.text if categorical and operand.text else operand
        if not read.is_numeric(operand.values) and (values.name,) != self.source.keys[0]:
            self.notices += similar_labels(factor.expr, read.distinct(operand.values)[1])
        return scope.bind(operand)

    def _close(self, scope: Scope) -> dict[str, Floats]:
        """Check and report on the columns that a term read. Returns the numeric ones."""
        numeric = {}
        for name, operand in scope.operands.items():
            if operand.columns == {operand.name} != {name} and read.is_numeric(operand.values):
                numeric[operand.name] = read.as_floats(operand.values)
                if operand.name not in scope.dates:
                    read.check_finite(operand.name, numeric[operand.name], self.source.where)
                    self.notices += operand.parsed.notices(operand.name) if operand.parsed else []
        self.notices += scope.notices
        self.notes += scope.notes
        return numeric

    def _series(self, scope: Scope, factor: Factor, node: ast.expr) -> pd.Series:
        scope.text = factor.expr
        with evaluating(factor.expr):
            values = scope.series(node)
        self._check_defined(scope, node, values.isna().to_numpy() & ~scope.absent(node, True))
        return values

    def _check_defined(self, scope: Scope, node: ast.expr, undefined: Mask) -> None:
        """Refuse the rows that have data but get no value, which would join the base category."""
        if undefined.any():
            found = [v for part in scope.columns(node, undefined).values() for v in part.unique()]
            raise PanelError(
                f"{scope.text} is undefined at {self.source.where(undefined)}, for the values "
                f"{listed(found)}. A logarithm of a negative number does this, as do a lookup or "
                "bins that leave a value out. Correct that, or set those cells to NaN to mask them."
            )

    def outcome(self, factor: Factor, summed: bool) -> Outcome:
        """Return the outcome. `summed` says that the rows of a cell are to be added up."""
        name = factor.expr
        source = self.source
        if is_column(factor):
            column = source.column(name)
            numbers = read.read_numbers(name, column, source.where, self.notices)
            scale = scale_of_column(source, str(column.name), numbers)
            return Outcome(Variable(name, numbers, {name: numbers}), scale)
        scope = Scope(source, self.names)
        node = self._node(scope, factor, summed)
        with evaluating(name):
            spelt = totals.spelt(scope, node) if summed else None
            if spelt is not None:
                text = totals.written(scope, spelt)
                if text != name:
                    self.notes.append(f"{name} is {text}: it is applied to each cell's sums.")
                node = totals.with_totals(scope, spelt, ~scope.absent(node))
            elif summed:
                self.notes.append(f"{name} is computed in each row, and then summed.")
        values = self._series(scope, factor, node)
        columns = self._close(scope)
        numbers = read.read_numbers(name, values, source.where, self.notices)
        with evaluating(name):
            scale = scale_of(scope, node, name)
        return Outcome(Variable(name, numbers, columns), scale, spelt is not None)

    def switches(self, factors: Sequence[Factor]) -> list[Floats]:
        """Return 1, 0 or NaN for each factor of the treatment, which is their product."""
        source = self.source
        scope = Scope(self.source, self.names, is_treatment=True)
        doses = [dose_argument(factor) for factor in factors]
        factors = [dose or factor for dose, factor in zip(doses, factors, strict=True)]
        nodes = [None if is_column(f) else self._node(scope, f) for f in factors]
        parts = []
        for factor, node, dose in zip(factors, nodes, doses, strict=True):
            values = self._series(scope, factor, node) if node else source.column(factor.expr)
            if dose is None:
                parts.append(read.read_treatment(factor.expr, values, source.where, self.notices))
            else:
                amounts = read.read_numbers(factor.expr, values, source.where, self.notices)
                self.doses.append(Variable(factor.expr, amounts))
                parts.append(np.abs(np.sign(amounts)))
        self._close(scope)
        for name in {name for operand in scope.operands.values() for name in operand.columns}:
            parts = [np.where(source.unknown(name), np.nan, part) for part in parts]
        self.date_slots += scope.date_slots
        for name, zero in scope.zero_dates.items():
            unit, period = np.divmod(source.cells, source.shape[1])
            earliest = zero & (period == source.present.argmax(axis=1)[unit])
            if earliest.any() and (np.prod(parts, axis=0)[earliest] == 1.0).all():
                units = source.units[source.flags(zero).any(axis=1)]
                message = (
                    f"{name!r} is 0 for {listed(units)}, so the rule treats them from the start. "
                    f"If 0 means never, make it blank, or write the treatment as adopted({name})."
                )
                self.notices.append(SuspectDataWarning(message))
        return parts

    def _coded(self, scope: Scope, factor: Factor, node: ast.expr, keep: Mask) -> Any:
        """Return a factor's values on the kept rows, as formulaic takes them."""
        name = factor.expr
        with evaluating(name):
            result = _plain(scope.evaluate(node, keep))
            step, arguments = step_of(node, self.names)
            uncoded = scope.evaluate(arguments[0], keep) if step == "get_dummies" else result
        self._check_defined(scope, node, _lacking(uncoded, keep))
        if step == "C" or not isinstance(result, pd.Series):
            return result
        if read.is_dated(result):
            raise PanelError(f"The covariate {name!r} holds dates. Make it a number.")
        if result.dtype.kind in "iu":
            return result.astype(float)
        if not read.is_numeric(result):
            for operand in scope.used(node).values():
                if operand.is_unread and result.isin(operand.values).any():
                    raise operand.refusal(self.source)
        return result

    def covariates(self, terms: Sequence[Term]) -> tuple[list[Variable], dict[str, Mask]]:
        """Return the coded columns, and for each term the rows where it is missing."""
        factors = {f.expr: f for term in terms for f in term.factors}
        for text in factors:
            _check_labels(text, self.source)
        scopes = {text: Scope(self.source, self.names) for text in factors}
        nodes = {text: self._node(scopes[text], factor) for text, factor in factors.items()}
        inputs = {text: self._close(scope) for text, scope in scopes.items()}
        missing = {text: self._missing_rows(scopes[text], node) for text, node in nodes.items()}
        absent = {term_name(t): np.any([missing[f.expr] for f in t.factors], axis=0) for t in terms}
        keep = ~np.any(list(absent.values()), axis=0)
        if not keep.any():
            raise PanelError(f"No row has a value for all of the covariates {listed(absent)}.")
        private = {text: f"_factor{k}_" for k, text in enumerate(factors)}
        values = {private[t]: self._coded(scopes[t], factors[t], nodes[t], keep) for t in factors}
        parts = [[private[f.expr] for f in term.factors] for term in terms]
        with evaluating(" + ".join(absent)):
            named = {term_name(t): [values[private[f.expr]] for f in t.factors] for t in terms}
            check_columns(named, len(keep))
            coded = _coded_columns(parts, values, int(keep.sum()))
        variables = []
        for name, numbers in coded:
            texts = [text for text in factors if private[text] in name]
            for text in texts:
                name = name.replace(private[text], text)
            column = np.full(len(keep), np.nan)
            column[keep] = numbers
            read.check_finite(name, column, self.source.where)
            columns = {key: raw for text in texts for key, raw in inputs[text].items()}
            lagged = [behind for text in texts for behind in scopes[text].lagged]
            term = next(term_name(t) for t in terms if {f.expr for f in t.factors} == set(texts))
            read_in = _baseline_periods(term, [scopes[t] for t in texts], [nodes[t] for t in texts])
            variables.append(Variable(name, column, columns, lagged, term, read_in))
        return variables, absent

    def _missing_rows(self, scope: Scope, node: ast.expr) -> Mask:
        """Flag the absent rows, and those where an excused missing value reaches the result."""
        absent = scope.absent(node)
        doubtful = scope.absent(node, strict=True) & ~absent
        if doubtful.any():
            with evaluating(scope.text):
                absent |= doubtful & _lacking(scope.evaluate(node, ~absent), ~absent)
        return absent

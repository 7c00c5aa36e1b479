"""Rewrites an expression in a formula over prepared operands, from the inside out."""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import inspect
import re
from dataclasses import replace
from types import ModuleType
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panel_trop.data.formula.evaluation import (
    ARRAYS,
    NAMES,
    as_table,
    attempt,
    built_in,
    calls,
    inputs_of,
    run,
    same,
    step_of,
)
from panel_trop.data.formula.operands import Operand, Origin, Scope, decoded, read_operand
from panel_trop.data.formula.rules import OPERATORS, among_times, compare_times
from panel_trop.data.formula.timing import adopted, baseline, lag
from panel_trop.data.formula.totals import mentions_total, operation
from panel_trop.data.tables import values as read
from panel_trop.data.tables.codes import alike
from panel_trop.data.tables.frames import names_in, no_column
from panel_trop.data.validation.likeness import similar_labels
from panel_trop.exceptions import FormulaError, SuspectDataWarning

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)""")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LOGARITHMS = ("log", "log2", "log10", "log1p")
_TRIED = (*_LOGARITHMS, "adopted", "baseline", "total", "exp", "sqrt", "asinh")
_BY_SIZE = ("min", "max", "sum", "rank", "clip", "maximum", "minimum")
_FINDING = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite")
_FILLING = ("fillna", "combine_first", "nan_to_num", "interpolate", "ffill", "bfill")
_OWN_CODE = ("", "map", "apply", "pipe", "transform", "replace")


def _as_comparison(node: ast.Call) -> ast.expr | None:
    """Write ``a.ge(b)`` and ``a.between(b, c)`` with the operators that they stand for."""
    if not isinstance(node.func, ast.Attribute) or node.keywords:
        return None
    own = node.func.value
    method = node.func.attr
    if method in OPERATORS and len(node.args) == 1:
        return ast.Compare(own, [OPERATORS[method]()], node.args)
    if method == "between" and len(node.args) == 2:
        above = ast.Compare(copy.deepcopy(own), [ast.GtE()], node.args[:1])
        return ast.BinOp(above, ast.BitAnd(), ast.Compare(own, [ast.LtE()], node.args[1:]))
    return None


def _variables(node: ast.AST) -> set[str]:
    """Return the names that lambdas and comprehensions bind."""
    parts = list(ast.walk(node))
    stored = {n.id for n in parts if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
    return stored | {n.arg for n in parts if isinstance(n, ast.arg)}


def _try_readings(scope: Scope, node: ast.AST, readings: list[dict[str, Operand]]) -> bool:
    """Take the first reading that tells rows apart, or else that runs. Say whether any runs."""
    running = []
    for reading in readings:
        scope.operands |= reading
        rows = ~scope.absent(node)
        with contextlib.suppress(Exception):  # the user's code may raise anything
            result = run(ast.unparse(node), scope.columns(node, rows), scope.names)
            table = as_table(result, int(rows.sum()))
            if table is None or not same(table, table[[0] * len(table)]):
                return True
            running.append(reading)
    scope.operands |= (running or readings)[0]
    return bool(running)


def _choose_readings(scope: Scope, node: ast.AST) -> None:
    """Give a step text, or the numbers that it stands for.

    ``C()`` takes the text. An operator, ``isin`` or a lookup takes what its other side holds, and
    ``max`` and the like take numbers. Other code first gets labels as text, the rest as numbers.
    """
    keys = [part.id for part in inputs_of(node) if isinstance(part, ast.Name)]
    given = {key: scope.operands[key] for key in keys if key in scope.operands}
    texts = {key: operand.text for key, operand in given.items() if operand.text}
    unread = {key: operand for key, operand in given.items() if operand.is_unread}
    if not texts and not unread:
        return
    name, arguments = step_of(node, scope.names)
    is_operator = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
    sides = [part for part in arguments if ast.unparse(part) not in texts | unread]
    other: Any = None
    if sides and (is_operator or name in ("isin", "map")):
        other = scope.evaluate(sides[0], ~scope.absent(sides[0]))
    items = other.keys() if name == "map" and isinstance(other, pd.Series) else other
    items = items if pd.api.types.is_list_like(items) else [items]
    if name == "C" or any(isinstance(item, str) for item in items):
        scope.operands |= texts
        return
    readable = name in ("eq", "noteq", "isin", "map")
    if not is_operator and name not in _BY_SIZE and (other is None or callable(other)):
        labels = {key: text for key, text in texts.items() if given[key].is_label}
        readable = _try_readings(scope, node, [given | labels, given, given | texts])
    if unread and not readable:
        raise next(iter(unread.values())).refusal(scope.source)


def _way_with_missing(scope: Scope, call: ast.Call, key: str) -> str | None:
    """Say whether a call ``"finds"`` or ``"fills"`` what is missing in the operand `key`.

    The user's own code finds them if it flags just them, and fills them if it changes nothing
    else. But ``x > 0`` does just that to a flag. So it must also tell NaN from an infinity.
    """
    name = step_of(call, scope.names)[0]
    if name not in _OWN_CODE:
        return "finds" if name in _FINDING else "fills" if name in _FILLING else None
    columns = scope.columns(call, np.ones(scope.size, bool))
    values = columns[key].astype(object)
    missing = values.isna().to_numpy()
    result = attempt(ast.unparse(call), columns, scope.names)
    if result is None or set(map(str, result[missing].ravel())) <= {"nan", "None", "<NA>", "NaT"}:
        return None
    finds = result.dtype == bool and (same(result[:, 0], missing) or same(result[:, 0], ~missing))
    if not finds and not same(result[~missing], values.to_numpy()[~missing, None]):
        return None
    for end in (-np.inf, np.inf):
        far = {**columns, key: values.mask(missing, end).infer_objects()}
        other = attempt(ast.unparse(call), far, scope.names)
        if other is None or same(result[missing], other[missing]):
            return None
    return "finds" if finds else "fills"


def _settle_missing(scope: Scope, node: ast.Call) -> ast.expr:
    """Finish a call that fills or finds missing values. It answers for its own input's only."""
    subject = next((part for part in inputs_of(node) if scope.used(part)), None)
    if subject is None or not scope.missing(node) or mentions_total(scope, node):
        return node
    try:
        values = scope.series(subject)
    except ValueError:  # it is no column, as a groupby is not
        return node
    finished = scope.derive(values, subject)
    call = copy.deepcopy(node, {id(subject): finished})
    text = scope.operands[finished.id].text
    if text and not read.is_numeric(values):
        scope.operands[finished.id] = text
    way = _way_with_missing(scope, call, finished.id)
    if way is None:
        return node
    result = scope.derive(scope.series(call, np.ones(scope.size, bool)), node)
    if way == "fills":
        scope.origins[result.id] = Origin(node, subject)
    for name, rows in scope.missing(subject).items() if way == "finds" else ():
        scope.excuse(name, rows)
    return result


class _Rewriter(ast.NodeTransformer):
    def __init__(self, scope: Scope, quoted: dict[str, str]) -> None:
        self.scope = scope
        self.quoted = quoted
        self._local: set[str] = set()  # the variables of a lambda or a comprehension

    def _is_column(self, name: str) -> bool:
        """A column comes before the caller's names, and a near match only before built-in ones."""
        source = self.scope.source
        if name in self._local:
            return False
        if name in self.quoted or name in names_in(source.frame):
            return True
        if name in self.scope.names:
            return False
        if name in ("adopted", "lag") or name in TRANSFORMS or hasattr(builtins, name):
            reserved = name in ("int", "float", "bool", "str", "contr")
            reserved |= isinstance(TRANSFORMS.get(name), ModuleType)
            return not reserved and source.find(name) is not None
        if source.find(name) is None:
            raise no_column(source.frame, name)
        return True

    def _reads_data(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return self._is_column(node.id)
        if isinstance(node, _SCOPES) or any(calls(node, n) for n in ("lag", "adopted", "baseline")):
            return True
        parts = inputs_of(node) if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return any(map(self._reads_data, parts))

    def _outside(self, node: ast.expr) -> pd.Series | None:
        """Return the caller's own values, if there is one for each row of the data."""
        frame = self.scope.source.frame
        text = ast.unparse(node)
        names = self.scope.names
        value: Any = names[text] if text in names else run(text, {}, names)
        if not isinstance(value, ARRAYS) or value.shape != (len(frame),):
            return None
        if isinstance(value, pd.Series) and not value.index.equals(frame.index):
            raise FormulaError(f"{text!r} is not indexed like the data. Make it a column.")
        return self.scope.source.align(pd.Series(value))

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _SCOPES):
            return self._nested(node)
        if self._local or not isinstance(node, ast.expr):
            return super().visit(node)
        if isinstance(node, ast.Starred | ast.Slice | ast.Tuple | ast.JoinedStr):
            return self.generic_visit(node)
        if not self._reads_data(node):
            values = self._outside(node)
            if values is None:
                return node
            inner = [
                part for part in inputs_of(node) if not isinstance(part, ast.Starred | ast.Slice)
            ]
            if not isinstance(node, ast.Call) or all(self._outside(p) is None for p in inner):
                return self.scope.bind(read_operand(ast.unparse(node), values))
        if isinstance(node, ast.Call):
            return self._call(node)
        node = super().visit(node)
        finished = compare_times(self.scope, node) if isinstance(node, ast.Compare) else None
        if finished:
            return finished
        _choose_readings(self.scope, node)
        return node

    def _nested(self, node: ast.AST) -> ast.AST:
        outer = self._local
        self._local = outer | {*_variables(node), ""}
        self.generic_visit(node)
        self._local = outer
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if not self._is_column(node.id):
            return node
        name = self.quoted.get(node.id, node.id)
        source = self.scope.source
        if source.find(name) is None and name in self.scope.names:
            return self.visit(ast.Name(name, ast.Load()))
        values = self.scope.respelt.get(name, source.column(name))
        return self.scope.bind(read_operand(name, values, source))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Give ``.dt`` to columns of `datetime.date` objects, which pandas keeps as any others."""
        self.generic_visit(node)
        kinds = (pd.api.types.infer_dtype(op.values) for op in self.scope.used(node).values())
        if node.attr == "dt" and {"date", "datetime"} & set(kinds):
            node.value = ast.Call(built_in("as_times"), [node.value], [])
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        comparison = _as_comparison(node)
        if comparison is not None:
            rewritten: ast.expr = self.visit(comparison)
            return rewritten
        if isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        node.args = [self.visit(argument) for argument in node.args]
        for keyword in node.keywords:
            keyword.value = self.visit(keyword.value)
        if calls(node, "I") and len(node.args) == 1:
            return node.args[0]
        if calls(node, "lag"):
            lagged = cast(ast.Name, lag(self.scope, node))
            self.scope.origins[lagged.id] = Origin(node, node.args[0])
            return lagged
        if calls(node, "baseline"):
            return baseline(self.scope, node)
        if calls(node, "adopted"):
            return adopted(self.scope, node)
        found = among_times(self.scope, node)
        if found is not None:
            return found
        _choose_readings(self.scope, node)
        return _settle_missing(self.scope, node)


def _trial(scope: Scope, quoted: dict[str, str], part: ast.expr) -> np.ndarray | None:
    """Return what a part of an expression gives on the data; None if it gives no values."""
    scratch = Scope(scope.source, scope.names, scope.is_treatment, respelt=scope.respelt)
    try:
        node = _Rewriter(scratch, quoted).visit(copy.deepcopy(part))
        rows = ~scratch.absent(node)
        found = scratch.evaluate(node, rows)
        return as_table(found, int(rows.sum())) if scratch.used(node) else np.array([float(found)])
    except Exception:  # it was written for something else
        return None


def _is_callers(scope: Scope, quoted: dict[str, str], call: ast.Call, name: str) -> bool:
    """Say whether the caller's function of this name is meant, and not ours.

    One that gives no values on the data is not, such as a logger, nor is one of Python's own,
    such as ``math.log``. A logarithm of the caller's own making is.
    """
    own = scope.names.get(name)
    if name == "lag" or not callable(own) or inspect.isbuiltin(own) or own is TRANSFORMS.get(name):
        return False
    if name not in _TRIED:
        return True
    found = _trial(scope, quoted, call)
    if found is None or name not in _LOGARITHMS or len(found) == 1 or len(call.args) != 1:
        return found is not None
    scratch = Scope(scope.source, scope.names)
    if operation(scratch, _Rewriter(scratch, quoted).visit(copy.deepcopy(call)))[0] == "concave":
        return True
    message = (
        f"In {scope.text}, {name}() is taken as the formula's own, and not your function of that "
        "name, which does not look like a logarithm. To use yours, give it another name."
    )
    scope.notices.append(SuspectDataWarning(message))
    return False


def _check_xor(scope: Scope, quoted: dict[str, str], xor: ast.BinOp, local: set[str]) -> None:
    """Python's ``^`` is no power, but it takes any whole numbers. Only flags can be meant."""
    for side in (xor.left, xor.right):
        unknown = any(isinstance(n, ast.Name) and n.id in local for n in ast.walk(side))
        found = None if unknown else _trial(scope, quoted, side)
        if found is not None and not np.isin(found[~pd.isna(found)], (0.0, 1.0)).all():
            raise FormulaError(f"For a power in {scope.text}, write I(x ** 2). ^ is for flags.")


def _check_spellings(scope: Scope, quoted: dict[str, str], tree: ast.expr, name: str) -> None:
    """Suspect a column's alike labels, if the term changes when they are given one spelling."""
    values = scope.source.column(name)
    codes, labels = read.distinct(values)
    groups = alike(labels)
    for end in (0, -1) if groups else ():
        spelling = {k: labels[group[end]] for group in groups for k in group}
        merged = decoded([spelling.get(k, label) for k, label in enumerate(labels)], codes)
        respelt = replace(scope, respelt={name: merged.astype(values.dtype)})
        if not same(_trial(scope, quoted, tree), _trial(respelt, quoted, tree)):
            scope.notices += similar_labels(name, labels)


def rewrite(scope: Scope, text: str) -> ast.expr:
    """Return the expression over the private names of `scope`."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[f"_quoted{len(quoted)}_"] = next(g for g in match.groups() if g is not None)
        return f"_quoted{len(quoted) - 1}_"

    scope.text = text
    tree = ast.parse(_QUOTED.sub(alias, text).strip(), mode="eval").body
    scopes = [part for part in ast.walk(tree) if isinstance(part, _SCOPES)]
    local = {part: _variables(outer) for outer in reversed(scopes) for part in ast.walk(outer)}
    for call in reversed(list(ast.walk(tree))):  # the inner calls first
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            name = call.func.id
            if name in NAMES and call not in local and not _is_callers(scope, quoted, call, name):
                call.func = built_in(name)
    for part in ast.walk(tree):
        if isinstance(part, ast.BinOp) and isinstance(part.op, ast.BitXor):
            _check_xor(scope, quoted, part, local.get(part, set()))
    node: ast.expr = _Rewriter(scope, quoted).visit(copy.deepcopy(tree))
    for name in {op.name for op in scope.operands.values() if not read.is_numeric(op.values)}:
        if (scope.source.find(name),) not in ((None,), scope.source.keys[0]):
            _check_spellings(scope, quoted, tree, name)
    return node

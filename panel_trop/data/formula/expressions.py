"""Rewrites an expression in a formula over prepared operands, from the inside out.

Nothing here goes by the name of the user's function or method. What a call does with text that
reads as numbers, with gaps, and with the order of the rows is found by trying it.
"""

from __future__ import annotations

import ast
import builtins
import copy
import re
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panel_trop.data.formula.comparisons import OPERATORS, among_times, compare_times
from panel_trop.data.formula.evaluation import ARRAYS, as_table, informativeness, run, way_with_gaps
from panel_trop.data.formula.functions import NAMES, built_in, calls
from panel_trop.data.formula.operands import Operand, read_operand
from panel_trop.data.formula.operations import curve
from panel_trop.data.formula.scope import Origin, Scope, inputs_of
from panel_trop.data.formula.timing import adopted, lag
from panel_trop.data.tables import values as read
from panel_trop.data.tables.frames import names_in, no_column
from panel_trop.exceptions import FormulaError, SuspectDataWarning

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)""")
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LOGARITHMS = ("log", "log2", "log10", "log1p")
_TRIED = (*_LOGARITHMS, "adopted", "total", "exp", "sqrt", "asinh")


def _as_comparison(node: ast.Call) -> ast.expr | None:
    """Write ``a.ge(b)`` and ``a.between(b, c)`` with the operators that they stand for."""
    if not isinstance(node.func, ast.Attribute) or node.keywords:
        return None
    own, method = node.func.value, node.func.attr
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


class _Rewriter(ast.NodeTransformer):
    def __init__(self, scope: Scope, quoted: dict[str, str]) -> None:
        self.scope, self.quoted = scope, quoted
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
        if isinstance(node, _SCOPES) or calls(node, "lag") or calls(node, "adopted"):
            return True
        parts = inputs_of(node) if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return any(map(self._reads_data, parts))

    def _outside(self, node: ast.expr) -> pd.Series | None:
        """Return the caller's own values, if there is one for each row of the data."""
        frame, text = self.scope.source.frame, ast.unparse(node)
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
            if (values := self._outside(node)) is None:
                return node
            inner = [
                part for part in inputs_of(node) if not isinstance(part, ast.Starred | ast.Slice)
            ]
            if not isinstance(node, ast.Call) or all(self._outside(p) is None for p in inner):
                return self.scope.bind(read_operand(ast.unparse(node), values))
        if isinstance(node, ast.Call):
            return self._call(node)
        node = super().visit(node)
        if isinstance(node, ast.Compare) and (finished := compare_times(self.scope, node)):
            return finished
        self._choose_readings(node)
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
        name, source = self.quoted.get(node.id, node.id), self.scope.source
        if source.find(name) is None and name in self.scope.names:
            return self.visit(ast.Name(name, ast.Load()))
        return self.scope.bind(read_operand(name, source.column(name), source))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Give ``.dt`` to columns of `datetime.date` objects, which pandas keeps as any others."""
        self.generic_visit(node)
        kinds = (pd.api.types.infer_dtype(op.values) for op in self.scope.used(node).values())
        if node.attr == "dt" and {"date", "datetime"} & set(kinds):
            node.value = ast.Call(built_in("as_times"), [node.value], [])
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        if (comparison := _as_comparison(node)) is not None:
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
            return self._finished(lag(self.scope, node), node, node.args[0])
        if calls(node, "adopted"):
            return adopted(self.scope, node)
        if (found := among_times(self.scope, node)) is not None:
            return found
        self._choose_readings(node)
        return self._settle_gaps(node)

    def _finished(self, result: ast.expr, call: ast.Call, subject: ast.expr) -> ast.expr:
        """Remember that an operand holds the values of `subject`, moved or filled in."""
        assert isinstance(result, ast.Name)
        self.scope.origins[result.id] = Origin(call, subject)
        return result

    def _choose_readings(self, node: ast.AST) -> None:
        """Give an operation text or the numbers that it stands for.

        Arithmetic and order take numbers, and ``C()`` takes text. Elsewhere the reading that
        fails, or that tells no rows apart, loses; on a tie, labels are text.
        """
        scope = self.scope
        direct = {
            n.id: op
            for n in inputs_of(node)
            if isinstance(n, ast.Name) and (op := scope.operand(n))
        }
        dual = {name: operand for name, operand in direct.items() if operand.text}
        unread = [op for op in direct.values() if op.is_unread]
        if not dual and not unread:
            return
        ordering = isinstance(node, ast.Compare) and type(node.ops[0]) not in (ast.Eq, ast.NotEq)
        counting = ordering or isinstance(node, ast.BinOp | ast.UnaryOp)

        with_text = any(isinstance(getattr(n, "value", None), str) for n in inputs_of(node))
        if unread and counting and not with_text:
            raise unread[0].refusal(scope.source)

        def score(choice: dict[str, Operand]) -> int:
            scope.operands |= choice
            columns = scope.columns(node, ~scope.absent(node))
            return informativeness(ast.unparse(node), columns, scope.names)

        text = {name: operand.text or operand for name, operand in dual.items()}
        usual = {n: text[n] if dual[n].is_label and not counting else dual[n] for n in dual}
        choices = [text] if calls(node, "C") else [usual, dual, text]
        if isinstance(node, ast.BinOp):  # text can only be joined, and only if adding fails
            choices = [dual, text] if isinstance(node.op, ast.Add) and not score(dual) else [dual]
        scores = [score(choices[0])]
        while max(scores) < 2 and len(scores) < len(choices):
            scores.append(score(choices[len(scores)]))
        scope.operands |= choices[int(np.argmax(scores))]
        if unread and max(scores) == 0:
            raise unread[0].refusal(scope.source)

    def _settle_gaps(self, node: ast.Call) -> ast.expr:
        """Finish a call that fills or finds gaps. It answers for its own input's gaps only."""
        scope = self.scope
        subject = next((part for part in inputs_of(node) if scope.used(part)), None)
        if subject is None or not scope.gaps(node) or calls(node, "C"):
            return node
        if any(calls(part, "total") for part in ast.walk(node)):  # the sums are not yet taken
            return node
        try:
            values = scope.series(subject)
        except ValueError:  # it is no column, as a groupby is not
            return node
        stand_in, everywhere = scope.derive(values, subject), np.ones(scope.size, bool)
        call = copy.deepcopy(node, {id(subject): stand_in})
        if (derived := scope.operands[stand_in.id]).text and not read.is_numeric(values):
            scope.operands[stand_in.id] = derived.text
        way = way_with_gaps(
            ast.unparse(call), stand_in.id, scope.columns(call, everywhere), scope.names
        )
        if way is None:
            return node
        result = scope.derive(scope.series(call, everywhere), node)
        if way == "fills":
            self._finished(result, node, subject)
        for name, rows in scope.gaps(subject).items() if way == "finds" else ():
            scope.excuse(name, rows)
        return result


def _trial(scope: Scope, quoted: dict[str, str], part: ast.expr) -> np.ndarray | None:
    """Return the numbers that a part of an expression gives; None if it gives none."""
    scratch = Scope(scope.source, scope.names, text=scope.text)
    try:
        node = _Rewriter(scratch, quoted).visit(copy.deepcopy(part))
        if not scratch.used(node):
            return np.array([float(run(ast.unparse(node), {}, scope.names))])
        rows = ~scratch.absent(node)
        table = as_table(scratch.evaluate(node, rows), int(rows.sum()))
        return None if table is None else np.asarray(table, float)
    except Exception:  # it was written for something else
        return None


def _is_callers(scope: Scope, quoted: dict[str, str], call: ast.Call, name: str) -> bool:
    """Say whether the caller's function of this name is meant, and not ours.

    A logger named ``log``, or ``math.log``, is not. A logarithm of the caller's own making is.
    """
    own = scope.names.get(name)
    if name == "lag" or not callable(own):
        return False
    if name not in _TRIED:
        return True
    if (found := _trial(scope, quoted, call)) is None:
        return False
    if name == "adopted":  # it must switch units on
        cells = np.divmod(scope.source.cells, scope.source.shape[1])[0]
        varies = len(found) != len(cells) or pd.Series(found[:, 0]).groupby(cells).std().max() > 0
        fits = bool(np.isin(found, (0.0, 1.0)).all() and varies)
    else:
        plain = name in _LOGARITHMS and len(call.args) == 1
        fits = not plain or curve(own).kind == "log"
    if not fits and len(found) > 1:
        message = (
            f"In {scope.text}, {name}() is the formula's own, and not your function of that name, "
            "which does something else. To use yours, give it another name."
        )
        scope.notices.append(SuspectDataWarning(message))
    return fits


def _check_xor(scope: Scope, quoted: dict[str, str], xor: ast.BinOp, local: set[str]) -> None:
    """Python's ``^`` is no power, but it takes any whole numbers. Only flags can be meant."""
    for side in (xor.left, xor.right):
        unknown = any(isinstance(n, ast.Name) and n.id in local for n in ast.walk(side))
        found = None if unknown else _trial(scope, quoted, side)
        if found is not None and not np.isin(found[~np.isnan(found)], (0.0, 1.0)).all():
            raise FormulaError(f"For a power in {scope.text}, write I(x ** 2). ^ is for flags.")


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
    node: ast.expr = _Rewriter(scope, quoted).visit(tree)
    return node

"""Reads the outline of a formula's text: calls of terms, and signs that are no arithmetic."""

from __future__ import annotations

import itertools
import re
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


def unquoted(text: str) -> str:
    """Blank what stands in quotes or backticks."""
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def outline(text: str) -> str:
    """Blank what stands in quotes or brackets. Positions stay as they are."""
    depth, kept = 0, []
    for mark in unquoted(text):
        depth -= mark in ")]}"
        kept.append("_" if depth else mark)
        depth += mark in "([{"
    return "".join(kept)


def split(text: str, mark: str) -> list[str]:
    """Cut the text at each `mark` that stands outside all quotes and brackets."""
    cuts = [-1, *(k for k, found in enumerate(outline(text)) if found == mark), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


class Call(NamedTuple):
    """Where a call stands in the text, and its arguments."""

    start: int
    stop: int
    arguments: list[str]


def outer_calls(text: str, name: str) -> list[Call]:
    """Return the calls of `name` that stand outside all brackets and quotes."""
    return [
        Call(*found.span(), [part for part in split(text[slice(*found.span(1))], ",") if part])
        for found in re.finditer(rf"(?<![\w.]){name}\s*\((_*)\)", outline(text))
    ]


def subtracts(text: str) -> bool:
    """Say whether a minus stands outside every call, where it would remove a term."""
    while grouped := re.fullmatch(r"\s*\((_*)\)\s*", outline(text)):
        text = text[slice(*grouped.span(1))]
    return "-" in outline(text)


def false_power(text: str) -> bool:
    """Say whether a power would not be taken.

    Among terms ``x ** 2`` and ``x ^ 2`` are just ``x``. Only a bracket of several terms has a
    meaning there: their interactions.
    """
    nodes: list[Any] = [DefaultFormulaParser().get_ast(text)] if re.search(r"\^|\*\*", text) else []
    for node in nodes:
        if isinstance(node, ASTNode):
            nodes += node.args
            is_power = node.operator.symbol in ("^", "**") and str(node.args[1]) != "1"
            if is_power and sum(term.degree > 0 for term in node.args[0].to_terms()) < 2:
                return True
    return False

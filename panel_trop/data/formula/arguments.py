"""Reads the outline of a formula's text, for calls whose arguments are terms and not Python."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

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

"""Reads the brackets and quotes in the text of a formula, without parsing it."""

from __future__ import annotations

import itertools
import re

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


def unquoted(text: str) -> str:
    """Blank what stands in quotes or backticks."""
    return _QUOTED.sub(lambda quoted: len(quoted[0]) * "_", text)


def outline(text: str) -> str:
    """Blank what stands in quotes or brackets. Positions stay as they are."""
    depth = 0
    kept = []
    for mark in unquoted(text):
        depth -= mark in ")]}"
        kept.append("_" if depth else mark)
        depth += mark in "([{"
    return "".join(kept)


def split(text: str, mark: str) -> list[str]:
    """Cut the text at each `mark` that stands outside all quotes and brackets."""
    cuts = [-1, *(k for k, found in enumerate(outline(text)) if found == mark), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


def nesting(text: str) -> int:
    """Return the greatest depth of the brackets that stand outside quotes."""
    steps = (1 if mark in "([{" else -1 for mark in unquoted(text) if mark in "([{}])")
    return max(itertools.accumulate(steps), default=0)

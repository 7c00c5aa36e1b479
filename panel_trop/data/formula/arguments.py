"""Finds a call in the text of a formula, whose arguments are terms and need not be Python."""

from __future__ import annotations

import re
from typing import NamedTuple

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


class Call(NamedTuple):
    """Where a call stands in the text, and its arguments."""

    start: int
    stop: int
    arguments: list[str]


def outer_calls(text: str, name: str) -> list[Call]:
    """Return the calls of `name` that stand outside all brackets and quotes."""
    plain = _QUOTED.sub(lambda found: "_" * len(found[0]), text)
    opening = {m.end() - 1: m.start() for m in re.finditer(rf"(?<![\w.]){name}\s*\(", plain)}
    found, depth, cuts = [], 0, list[int]()
    for place, char in enumerate(plain):
        depth += (char in "([{") - (char in ")]}")
        if depth == 1 and (place in opening or (cuts and char == ",")):
            cuts.append(place)
        elif depth == 0 and cuts:
            parts = [text[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], place], strict=True)]
            found.append(Call(opening[cuts[0]], place + 1, [part for part in parts if part]))
            cuts = []
    return found


def outside_brackets(text: str) -> str:
    """Return what stands outside all quotes, and the brackets of all calls."""
    text, replaced = _QUOTED.sub("_", text), 1
    while replaced:
        text, replaced = re.subn(r"(?<=\w)\s*\([^()]*\)|\{[^{}]*\}|\[[^\[\]]*\]", "", text)
        if not replaced:  # plain brackets only group
            text, replaced = re.subn(r"\(([^()]*)\)", r"\1", text, count=1)
    return text

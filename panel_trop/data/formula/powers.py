"""Finds powers that a formula would read as something else."""

from __future__ import annotations

import re

from formulaic import Formula

from panel_trop.data.formula.arguments import outline

_POWER = r"\s*(?:\^|\*\*)(?!\s*1(?![\d.]))"  # but not to 1, and ``a ^ 1`` negates a flag
_BRACKET = re.compile(rf"([\w.\])]?)\s*[(\[](_*)[)\]]({_POWER})?")


def _several(text: str) -> bool:
    try:
        return sum(term.degree > 0 for term in Formula(text)) > 1
    except Exception:  # the whole formula then fails too, with a better message
        return True


def false_power(text: str) -> bool:
    """Say whether a power would not be taken.

    Among terms ``x ** 2`` and ``x ^ 2`` are just ``x``. Only a bracket of several terms has a
    meaning there: their interactions.
    """
    rest = outline(text)
    for bracket in _BRACKET.finditer(rest):
        inside = text[slice(*bracket.span(2))]
        if bracket[1]:  # a call
            continue
        if false_power(inside):
            return True
        if bracket[3] and _several(inside):
            rest = rest[: bracket.start(3)].ljust(bracket.end()) + rest[bracket.end() :]
    return bool(re.search(_POWER, rest))

"""Finds powers that a formula would read as something else."""

from __future__ import annotations

import re

from formulaic import Formula

from panel_trop.data.formula.arguments import outline, unquoted

_POWER = r"\s*(?:\^|\*\*)(?!\s*1(?![\d.]))"  # but not to 1, and ``a ^ 1`` negates a flag
_BRACKET = re.compile(rf"([\w.\])]?)\s*[(\[](_*)[)\]]({_POWER})?")
_NUMBER = r"(?![01](?![\d.]))[\d.]+"  # that is no flag
_EXPONENT = rf"-[\d.]|\+?{_NUMBER}|\({_NUMBER}\)|\([-+*\d./\s]{{2,}}\)"
_XOR = re.compile(rf"\^\s*(?:{_EXPONENT})|[-+*/(,{{]\s*{_NUMBER}\s*\^")


def _several(text: str) -> bool:
    try:
        return sum(term.degree > 0 for term in Formula(text)) > 1
    except Exception:  # the whole formula then fails too, with a better message
        return True


def _among_terms(text: str) -> bool:
    rest = outline(text)
    for bracket in _BRACKET.finditer(rest):
        inside = text[slice(*bracket.span(2))]
        if bracket[1]:  # a call
            continue
        if _among_terms(inside):
            return True
        if bracket[3] and _several(inside):
            rest = rest[: bracket.start(3)].ljust(bracket.end()) + rest[bracket.end() :]
    return bool(re.search(_POWER, rest))


def _in_python(text: str) -> bool:
    plain, rest = unquoted(text), outline(text)
    for bracket in re.finditer(r"([\w.\])]?)\s*([(\[{])(_*)", rest):
        inside = plain[bracket.start(2) : bracket.end()]
        if _XOR.search(inside) if bracket[1] or bracket[2] == "{" else _in_python(inside[1:]):
            return True
    return False


def false_power(text: str) -> bool:
    """Say whether a power would not be taken.

    Among terms ``x ** 2`` and ``x ^ 2`` are just ``x``. Only a bracket of several terms has a
    meaning there: their interactions. In a call ``^`` is Python's xor, which is for flags.
    """
    return _among_terms(text) or _in_python(text)

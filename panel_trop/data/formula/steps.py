"""Expands a formula with several outcomes, or steps of covariates, into ordinary formulas.

It works on the text, since a step such as ``a:b`` is not Python, and leaves the rest as it is.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator

from panel_trop.data.formula.roles import parse
from panel_trop.exceptions import FormulaError
from panel_trop.runtime.brackets import outline, split, unquoted

_STEPPER = re.compile(r"(?<![\w.])(c?sw0?)\s*\(")
_NUMBER = re.compile(r"[\d.]+(e\d*)?")
_NO_TERM = "1"  # the intercept, which every formula has anyway


def _steps(term: str) -> tuple[int, Iterator[str]]:
    """Return how many steps take the place of one term, and each in turn."""
    found = _STEPPER.search(unquoted(term))
    if not found:
        return 1, iter([term])
    name = found[1]
    whole = re.fullmatch(r"c?sw0?\s*\((_*)\)(\s*-.*)?", outline(term), re.DOTALL)
    inside = term[slice(*whole.span(1))] if whole else ""
    if not whole or _STEPPER.search(unquoted(term), found.end()):
        raise FormulaError(
            f"{name}() must be a term of its own, and cannot be part of {term}. "
            f"Write each step out, as in {name}(x:a, x:b)."
        )
    steps = split(inside, ",")
    if not all(steps):
        raise FormulaError(f"{term} has an empty step. To begin with none, use sw0() or csw0().")
    first = [_NO_TERM] if name.endswith("0") else []
    later = itertools.accumulate(steps, "{} + {}".format) if name.startswith("c") else steps
    rest = term[whole.end(1) + 1 :]
    return len(first) + len(steps), (step + rest for step in itertools.chain(first, later))


def check_outcomes(formula: object) -> None:
    """Refuse arithmetic before the ``~``, where formulaic would take ``a - b`` for ``a``."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2:
        return
    terms = split(sides[0], "+")
    if "-" in outline(sides[0]) or (len(terms) > 1 and any(map(_NUMBER.fullmatch, terms))):
        raise FormulaError(
            f"Before the ~, {sides[0]} is not read as arithmetic. Write I({sides[0]}) for that, "
            "and put a column's name in backticks if it has a sign in it."
        )


def _outcomes(left: str) -> list[str]:
    """Return the outcomes, which a ``+`` parts, as does ``sw(a, b)``."""
    outcomes: list[str] = []
    for term in split(left, "+"):
        if not term:
            raise FormulaError(f"{left} has a + with no outcome beside it.")
        found = _STEPPER.search(unquoted(term))
        if found and found[1] != "sw":
            raise FormulaError(f"{found[1]}() is for covariates. List the outcomes as a + b ~ ...")
        outcomes += _steps(term)[1]
    return outcomes


def is_many(formula: object) -> bool:
    """Say whether a formula lists outcomes, or has steps."""
    sides = split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2:
        return False
    return len(split(sides[0], "+")) > 1 or bool(_STEPPER.search(unquoted(str(formula))))


def stepwise(formula: str) -> tuple[int, Iterator[str]]:
    """Return the number of formulas, and then each. Several steppers are crossed."""
    check_outcomes(formula)
    if not is_many(formula):
        return 1, iter([formula])
    left, right = split(formula, "~")
    terms, *index = split(right, "|")
    if any(_STEPPER.search(unquoted(part)) for part in index):
        raise FormulaError(f"{formula!r} has steps after the bar. Only covariates can be stepped.")
    outcomes = _outcomes(left)
    counts, steps = zip(*map(_steps, split(terms, "+")), strict=True)

    def formulas() -> Iterator[str]:
        for outcome, *chosen in itertools.product(outcomes, *steps):
            yield " | ".join([f"{outcome} ~ {' + '.join(chosen)}", *index])

    return len(outcomes) * math.prod(counts), formulas()


def expand(formula: str) -> list[str]:
    """Return a checked formula for each outcome and step."""
    formulas = list(stepwise(formula)[1])
    first, *others = (parse(one).treatment for one in formulas)
    if any(str(treatment) != str(first) for treatment in others):
        raise FormulaError(
            f"The steps in {formula!r} change the treatment, which is the first term after the ~. "
            "Write it before them. For several treatments, use arms(a, b)."
        )
    return formulas

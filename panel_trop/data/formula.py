"""Splits ``outcome ~ treatment + covariates | unit + time`` into its roles."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from panel_trop.exceptions import FormulaError

_SHAPE = 'Write it as "outcome ~ treatment + covariates | unit + time".'


@dataclass(frozen=True)
class Roles:
    """The parts of a formula. `treatment` is None for ``~ 1``, and `index` without a bar."""

    outcome: Factor
    treatment: Term | None
    covariates: tuple[Term, ...]
    index: tuple[str, str] | None


def is_column(factor: Factor) -> bool:
    """Say whether a factor is a plain name and not an expression."""
    return factor.eval_method is Factor.EvalMethod.LOOKUP


def term_name(term: Term) -> str:
    """Return a term as the user wrote it, without backticks."""
    return ":".join(factor.expr for factor in term.factors)


def _terms(part: Any, formula: str) -> list[Term]:
    terms = [term for term in part if term_name(term) != "1"]
    for term in terms:
        if any(factor.eval_method is Factor.EvalMethod.LITERAL for factor in term.factors):
            raise FormulaError(f"{formula!r} has a constant in {term}. Put arithmetic in I(...).")
    return terms


def _index(part: Any, formula: str) -> tuple[str, str]:
    terms = _terms(part, formula)
    if len(terms) != 2:
        raise FormulaError(
            f"After the bar stand exactly two names, the unit and then the time, "
            f"but {formula!r} has {len(terms)}. {_SHAPE}"
        )
    for term in terms:
        if len(term.factors) != 1 or not is_column(term.factors[0]):
            raise FormulaError(f"After the bar stand plain column names, not {term}. {_SHAPE}")
    return term_name(terms[0]), term_name(terms[1])


def parse(formula: str) -> Roles:
    """Return the roles in a formula, or raise a `FormulaError` that says what is wrong."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}. {_SHAPE}")
    return _parse(formula)


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Roles:
    try:
        parsed: Any = Formula(formula, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError, KeyError, IndexError, TypeError) as error:
        reason = str(error).split("\n")[0]
        raise FormulaError(f"Cannot read the formula {formula!r}: {reason} {_SHAPE}") from error
    left = getattr(parsed, "lhs", None)
    if left is None or isinstance(left, tuple) or len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(f"{formula!r} needs exactly one outcome before a ~. {_SHAPE}")
    parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    if len(parts) > 2:
        raise FormulaError(f"{formula!r} has more than one bar. {_SHAPE}")
    outcome, terms = left[0].factors[0], _terms(parts[0], formula)
    index = _index(parts[1], formula) if len(parts) == 2 else None
    if any(outcome in term.factors for term in terms):
        raise FormulaError(f"The outcome {outcome.expr!r} also stands after the ~ in {formula!r}.")
    for term in terms[1:]:
        if set(terms[0].factors) <= set(term.factors):
            raise FormulaError(
                f"{term} interacts the treatment {term_name(terms[0])!r} with another variable. "
                "For effects by group, fit without it and call effects(by=...). "
                "If the product itself is the treatment, write it first and alone, as a:b."
            )
    return Roles(outcome, terms[0] if terms else None, tuple(terms[1:]), index)

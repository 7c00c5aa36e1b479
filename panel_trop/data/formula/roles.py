"""Splits ``outcome ~ treatment + covariates | unit + time`` into its roles."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, replace
from typing import Any

from formulaic import Formula
from formulaic.parser.types import Factor, Term

from panel_trop.data.tables.frames import Index
from panel_trop.exceptions import FormulaError

_SHAPE = 'Write it as "outcome ~ treatment + covariates | unit + time".'
_EFFECTS = {"EntityEffects": "unit", "FixedEffects": "unit", "TimeEffects": "time"}


@dataclass(frozen=True)
class Roles:
    """The parts of a formula. `treatment` is None for ``~ 1``, and `index` without a bar.

    In ``group * post`` the treatment is the product, and `parents` are its factors, which the
    fixed effects must absorb. `effects` are linearmodels' names for the fixed effects.
    """

    outcome: Factor
    treatment: Term | None
    covariates: tuple[Term, ...]
    index: Index | None
    parents: tuple[Factor, ...] = ()
    effects: frozenset[str] = frozenset()

    @property
    def columns(self) -> set[object]:
        """The names that stand alone somewhere, and so mean a column wherever they stand."""
        terms = (*self.covariates, *([self.treatment] if self.treatment else []))
        factors = (self.outcome, *(factor for term in terms for factor in term.factors))
        keys = (name for part in self.index or () for name in part)
        return {*keys, *(factor.expr for factor in factors if is_column(factor))}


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


def _index(part: Any, formula: str) -> Index:
    terms = _terms(part, formula)
    if len(terms) != 2:
        raise FormulaError(
            f"After the bar stand exactly two names, the unit and then the time, "
            f"but {formula!r} has {len(terms)}. {_SHAPE}"
        )
    for term in terms:
        if not all(map(is_column, term.factors)):
            raise FormulaError(f"After the bar stand plain column names, not {term}. {_SHAPE}")
    unit, time = (tuple(factor.expr for factor in term.factors) for term in terms)
    return unit, time


def interaction_error(term: Term, treatment: str) -> FormulaError:
    """Return the error for a term that multiplies the treatment by something else."""
    return FormulaError(
        f"{term} interacts the treatment {treatment!r} with another variable. "
        "For effects by group, fit without it and call effects(by=...). "
        "If the product itself is the treatment, write it first and alone, as a:b."
    )


def _treatment(terms: list[Term]) -> tuple[list[Term], tuple[Factor, ...]]:
    """Put the treatment first. Returns the terms, and the parents that were taken out."""
    products = [term for term in terms[1:] if set(terms[0].factors) <= set(term.factors)]
    if not products:
        return terms, ()
    product = products[0]
    if len(products) > 1 or len(product.factors) != 2:
        raise interaction_error(products[-1], term_name(terms[0]))
    others = [term for term in terms if not set(term.factors) <= set(product.factors)]
    return [product, *others], tuple(
        sorted(product.factors, key=lambda f: f not in terms[0].factors)
    )


def parse(formula: str) -> Roles:
    """Return the roles in a formula, or raise a `FormulaError` that says what is wrong."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}. {_SHAPE}")
    return _parse(formula)


def parse_history(formula: str) -> Roles:
    """The same, but in ``outcome ~ 1 + x | unit + time`` the 1 holds the treatment's place."""
    roles = parse(formula)
    if roles.treatment is None or roles.effects or roles.parents:
        return roles
    if not re.match(r"\s*1\s*\+", re.sub(r"`[^`]*`|\([^()]*\)", "x", formula).split("~")[-1]):
        return roles
    return replace(roles, treatment=None, covariates=(roles.treatment, *roles.covariates))


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Roles:
    try:
        parsed: Any = Formula(formula, _ordering="none")
    except Exception as error:  # its parser raises many kinds besides its own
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
    effects = frozenset(_EFFECTS[term_name(term)] for term in terms if term_name(term) in _EFFECTS)
    terms, parents = _treatment([term for term in terms if term_name(term) not in _EFFECTS])
    return Roles(outcome, terms[0] if terms else None, tuple(terms[1:]), index, parents, effects)

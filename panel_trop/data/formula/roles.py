"""Splits ``outcome ~ treatment + covariates | unit + time`` into its roles."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term

from panel_trop.data.tables.frames import Index
from panel_trop.exceptions import FormulaError
from panel_trop.runtime import limits
from panel_trop.runtime.brackets import outline, split
from panel_trop.runtime.limits import check_terms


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
    while True:
        grouped = re.fullmatch(r"\s*\((_*)\)\s*", outline(text))
        if grouped is None:
            return "-" in outline(text)
        text = text[slice(*grouped.span(1))]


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


_SHAPE = 'Write it as "outcome ~ treatment + covariates | unit + time".'
_STRATA = "Strata may follow the unit and the time, as in | unit + time + region:time."
_EFFECTS = {"EntityEffects": "unit", "FixedEffects": "unit", "TimeEffects": "time"}


_ARMS = "_arms_"  # stands for the call while formulaic reads the rest


@dataclass(frozen=True)
class Arm:
    """One argument of ``arms``. `parents` are as in `Roles`."""

    name: str
    term: Term
    parents: tuple[Factor, ...] = ()


@dataclass(frozen=True)
class Roles:
    """The parts of a formula. `treatment` is None for ``~ 1``, and `index` without a bar.

    In ``group * post`` the treatment is the product, and `parents` are its factors, which the
    fixed effects must absorb. `effects` are linearmodels' names for the fixed effects. With `arms`,
    `treatment` only names them. `within` are the columns that multiply the time after the bar.
    """

    outcome: Factor
    treatment: Term | None
    covariates: tuple[Term, ...]
    index: Index | None
    parents: tuple[Factor, ...] = ()
    effects: frozenset[str] = frozenset()
    arms: tuple[Arm, ...] = ()
    within: tuple[str, ...] = ()

    @property
    def _factors(self) -> tuple[Factor, ...]:
        terms = (*self.covariates, *([self.treatment] if self.treatment else []))
        terms += tuple(arm.term for arm in self.arms)
        return self.outcome, *(factor for term in terms for factor in term.factors)

    @functools.cached_property
    def has_expressions(self) -> bool:
        """Whether any factor is code, which may read the caller's names."""
        return not all(map(is_column, self._factors))

    @property
    def columns(self) -> set[object]:
        """The names that stand alone somewhere, and so mean a column wherever they stand."""
        keys = (name for part in self.index or () for name in part)
        return {*keys, *self.within, *(f.expr for f in self._factors if is_column(f))}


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


def _index(part: Any, formula: str) -> tuple[Index, tuple[str, ...]]:
    """Return the unit and the time, and the columns of the strata."""
    terms = _terms(part, formula)
    for term in terms:
        if not all(map(is_column, term.factors)):
            raise FormulaError(f"After the bar stand plain column names, not {term}. {_SHAPE}")
    names = [tuple(factor.expr for factor in term.factors) for term in terms]
    if len(names) == 2:
        return (names[0], names[1]), ()
    if len(names) == 3:
        for unit, time, third in (names, [names[0], names[2], names[1]]):
            if set(time) < set(third):
                return (unit, time), tuple(name for name in third if name not in time)
    advice = " For a triple difference, split the data with pt.fit_many and take the contrast."
    raise FormulaError(
        f"After the bar stand exactly two names, the unit and then the time, but {formula!r} has "
        f"{len(terms)}. {_SHAPE} {_STRATA}" + advice * (len(names) > 3)
    )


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
    if roles.treatment is None or roles.effects or roles.parents or roles.arms:
        return roles
    if not re.match(r"\s*1\s*\+", re.sub(r"`[^`]*`|\([^()]*\)", "x", formula).split("~")[-1]):
        return roles
    return replace(roles, treatment=None, covariates=(roles.treatment, *roles.covariates))


def _formulaic(text: str, formula: str) -> Any:
    before, *after = split(text, "|")
    text = " | ".join([before, *(":".join(split(part, "^")) for part in after)])  # as in fixest
    try:
        check_terms(text)
        if false_power(text):
            raise FormulaError(f"For a power in {formula!r}, write I(x ** 2).")
        return Formula(text, _ordering="none")
    except FormulaError:
        raise
    except Exception as error:  # its parser raises many kinds besides its own
        reason = str(error).split("\n")[0]
        raise FormulaError(f"Cannot read the formula {formula!r}: {reason} {_SHAPE}") from error


def _arm(argument: str, formula: str) -> Arm:
    named = re.fullmatch(r"(\w+|`[^`]+`)\s*=(?!=)(.*)", argument, re.DOTALL)
    parsed = _formulaic(named[2] if named else argument, formula)
    found = [] if hasattr(parsed, "_structure") else _terms(parsed, formula)
    terms, parents = _treatment(found) if found else ([], ())
    if len(terms) != 1:
        raise FormulaError(
            f"Each argument of arms() is one treatment, and {argument!r} is not. Part them with "
            "commas, and put a rule in I(...)."
        )
    return Arm(named[1].strip("`") if named else term_name(terms[0]), terms[0], parents)


def _without_arms(formula: str) -> tuple[str, tuple[Arm, ...]]:
    calls = outer_calls(formula, "arms")
    if not calls:
        return formula, ()
    limits.ARMS.check(len(calls[0].arguments), "The formula")
    arms = tuple(_arm(argument, formula) for argument in calls[0].arguments)
    if len(calls) > 1 or not arms:
        raise FormulaError(f"{formula!r} must list its treatments in one call, as in arms(a, b).")
    if len({arm.name for arm in arms}) < len(arms) or len({arm.term for arm in arms}) < len(arms):
        raise FormulaError(f"An arm, or the name of one, is repeated in {formula!r}.")
    return f"{formula[: calls[0].start]} {_ARMS} {formula[calls[0].stop :]}", arms


def _with_arms(roles: Roles, arms: tuple[Arm, ...], formula: str) -> Roles:
    if roles.treatment is None or term_name(roles.treatment) != _ARMS:
        raise FormulaError(f"arms() stands first after the ~, and alone, unlike in {formula!r}.")
    for arm in arms:
        if roles.outcome in arm.term.factors:
            raise FormulaError(f"The outcome {roles.outcome.expr!r} is also an arm in {formula!r}.")
        for term in roles.covariates:
            if set(arm.term.factors) <= set(term.factors):
                raise interaction_error(term, arm.name)
    name = f"arms({', '.join(arm.name for arm in arms)})"
    return replace(roles, treatment=Term([Factor(name, eval_method="python")]), arms=arms)


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Roles:
    text, arms = _without_arms(formula)
    parsed = _formulaic(text, formula)
    left = getattr(parsed, "lhs", None)
    if left is None or isinstance(left, tuple) or len(left) != 1 or len(left[0].factors) != 1:
        advice = f"{_SHAPE} For several, use pt.fit_many."
        raise FormulaError(f"{formula!r} needs exactly one outcome before a ~. {advice}")
    if subtracts(split(text, "~")[0]):  # formulaic would drop the second name
        raise FormulaError(f"For a difference before the ~ in {formula!r}, write I(a - b).")
    parts = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
    if len(parts) > 2:
        raise FormulaError(f"{formula!r} has more than one bar. {_SHAPE}")
    outcome = left[0].factors[0]
    terms = _terms(parts[0], formula)
    index, within = _index(parts[1], formula) if len(parts) == 2 else (None, ())
    if any(outcome in term.factors for term in terms):
        raise FormulaError(f"The outcome {outcome.expr!r} also stands after the ~ in {formula!r}.")
    effects = frozenset(_EFFECTS[term_name(term)] for term in terms if term_name(term) in _EFFECTS)
    terms, parents = _treatment([term for term in terms if term_name(term) not in _EFFECTS])
    treatment = terms[0] if terms else None
    covariates = tuple(terms[1:])
    roles = Roles(outcome, treatment, covariates, index, parents, effects, within=within)
    return _with_arms(roles, arms, formula) if arms else roles

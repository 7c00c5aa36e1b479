"""Every limit on the input, and the checks that refuse what is past one before any work.

docs/reference/limits.md has the same table. The public functions are `limited`, which checks
their arguments by name. What only the data can show is checked as soon as it has been counted.
A formula's terms and columns are counted before formulaic makes them.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from panel_trop.exceptions import FormulaError, PanelError
from panel_trop.runtime.brackets import nesting

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Limit:
    """The `most` that there may be of `what`, and the advice for those who ask for more."""

    most: int
    what: str
    remedy: str = ""
    error: type[ValueError] = PanelError

    def check(self, count: int, cause: str) -> None:
        """Refuse a count past the limit. The `cause` is named in the user's terms."""
        if count > self.most:
            shown = f"{count:,}" if count < 10**18 else "too many"
            raise self._refusal(cause, shown)

    def read(self, values: Iterable[Any], cause: str) -> list[Any]:
        """Return the values as a list, without running to the end of too many."""
        items = list(itertools.islice(values, self.most + 1))
        if len(items) > self.most:
            raise self._refusal(cause, "too many")
        return items

    def _refusal(self, cause: str, count: str) -> ValueError:
        message = f"{cause} asks for {count} {self.what}, past the limit of {self.most:,}."
        return self.error(f"{message} {self.remedy}".strip())


MAX_CELLS = 50_000_000
_FEWER_TERMS = "Use fewer interactions or categories, and take C() off a continuous column."

CELLS = Limit(MAX_CELLS, "cells", "If the panel really is that large, raise max_cells.")
DRAWS = Limit(100_000, "draws")
DRAWN = Limit(2_000_000_000, "drawn effects", "Use fewer reps, or cov_type='none'.")
CANDIDATES = Limit(100_000, "candidates", "Give shorter grids, or None to let the data choose.")
FITS = Limit(10_000, "fits", "Ask for fewer in one call.")
CHARACTERS = Limit(100_000, "characters", "Compute long terms as columns first.", FormulaError)
NESTING = Limit(100, "levels of brackets", "Compute such a term as a column first.", FormulaError)
COLUMNS = Limit(5_000, "columns of covariates", _FEWER_TERMS, FormulaError)
PRODUCTS = Limit(1_000_000, "products of terms", "Use a lower power.", FormulaError)
CODED = Limit(2_000_000_000, "values of covariates", _FEWER_TERMS, FormulaError)
ARMS = Limit(1_000, "arms")
UNITS = Limit(100_000, "units")
PERIODS = Limit(1_000_000, "periods")
ROWS = Limit(10_000, "rows of a table")
DIGITS = Limit(50, "decimal places")
WORKERS = Limit(1_024, "workers", "For all cores, or a whole cluster, pass n_jobs=-1.")
UNSTORED = Limit(500_000_000, "numbers that a file does not hold", "It may be damaged.")

_GRIDS = ("lambda_time", "lambda_unit", "lambda_nn")
# The limit on an argument's value, or on each of its values; and that on its length.
_OF_NUMBERS = {
    "reps": DRAWS,
    "inference_reps": DRAWS,
    "windows": FITS,
    "arms": ARMS,
    "n_treated": UNITS,
    "periods": PERIODS,
    "digits": DIGITS,
    "n_jobs": WORKERS,
}
_OF_LISTS = {
    **dict.fromkeys(_GRIDS, CANDIDATES),
    **dict.fromkeys(["estimators", "n_treated", "n_post", "values"], FITS),
    **dict.fromkeys(["arms", "cost_per_effect"], ARMS),
    **dict.fromkeys(["units", "include", "exclude"], UNITS),
    **dict.fromkeys(["effects", "multiples"], ROWS),
}


def check_cells(shape: Sequence[int], names: Sequence[object], n_rows: int, most: int) -> None:
    """Refuse a grid of more than `most` cells, before it is allocated."""
    sides = " x ".join(f"{size:,} of {name!r}" for size, name in zip(shape, names, strict=True))
    remedy = CELLS.remedy
    if 10 * n_rows < math.prod(shape):
        remedy = (
            f"Only {n_rows:,} of them have a row: probably {names[-1]!r} is a timestamp that "
            f"needs rounding to a period, or {names[0]!r} numbers the rows. {remedy}"
        )
    Limit(most, CELLS.what, remedy).check(math.prod(shape), f"A grid of {sides}")


def _check_formula(formula: str) -> None:
    CHARACTERS.check(len(formula), "The formula")
    NESTING.check(nesting(formula), "The formula")


def _is_list(value: object) -> bool:
    is_scalar = isinstance(value, str) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not is_scalar


def _length(value: object) -> int:
    return len(cast(Sized, value)) if _is_list(value) else 1


def _check_products(arguments: Mapping[str, Any]) -> None:
    """Check the lists that multiply each other."""
    if isinstance(arguments.get("search"), str) and arguments["search"] == "grid":
        grids = [_length(arguments.get(name)) for name in _GRIDS]
        CANDIDATES.check(math.prod(grids), "search='grid'")
    if isinstance(arguments.get("windows"), Integral):
        sizes = _length(arguments.get("n_treated")) * _length(arguments.get("n_post"))
        FITS.check(sizes * int(arguments["windows"]), "windows, for each n_treated and n_post,")


def check_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse any that is past its limit. Returns them, with a list in place of an iterator."""
    checked = dict(arguments)
    for name, value in arguments.items():
        items = [value]
        if name in _OF_LISTS and _is_list(value):
            items = _OF_LISTS[name].read(value, name)
            checked[name] = value if isinstance(value, Sized) else items
        if name in _OF_NUMBERS:
            numbers = [int(item) for item in items if isinstance(item, Integral)]
            _OF_NUMBERS[name].check(max(numbers, default=0), name)
    if isinstance(checked.get("formula"), str):
        _check_formula(checked["formula"])
    if _is_list(checked.get("estimators")):
        checked["estimators"] = _with_own_options(checked["estimators"], checked)
    _check_products(checked)
    return checked


def _with_own_options(estimators: Any, shared: Mapping[str, Any]) -> Any:
    """Check the options that a list or a dict of estimators gives to each."""

    def check(own: Any) -> Any:
        if not isinstance(own, Mapping):
            return own
        own = check_arguments(own)
        _check_products({**shared, **own})
        return own

    if isinstance(estimators, Mapping):
        return {title: check(own) for title, own in estimators.items()}
    return [check(own) for own in estimators]


def limited(function: F) -> F:
    """Make a public function check its arguments, those left at their defaults too."""
    parameters = inspect.signature(function).parameters.values()
    places = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    defaults = {p.name: p.default for p in parameters if p.name in _OF_NUMBERS}

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        placed = dict(zip(places, args, strict=False))
        given = check_arguments(defaults | placed | keywords)
        args = (*(given[name] for name in placed), *args[len(placed) :])
        return function(*args, **{name: given[name] for name in keywords})

    return cast(F, checked)


_PARSER = DefaultFormulaParser(include_intercept=False)


def _terms_of(node: Any, sides: list[int]) -> int:
    """Return the most terms that an operator makes of so many on its sides."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        digits = str(node.args[1])[:3]
        power = min(int(digits), 64) if digits.isdecimal() else 64  # 2 ** 64 is past any limit
        PRODUCTS.check(sides[0] ** power, f"A power of {sides[0]:,} terms")
        return sum(math.comb(sides[0], k) for k in range(1, power + 1))
    if symbol in ("~", "|", "-"):
        return max(sides)
    return {":": math.prod(sides), "*": sum(sides) + math.prod(sides)}.get(symbol, sum(sides))


def check_terms(text: str) -> None:
    """Refuse a formula of too many terms. A long sum is a deep tree, so this does not recurse."""
    nodes = [_PARSER.get_ast(text)]
    for node in nodes:
        nodes += node.args if isinstance(node, ASTNode) else []
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        if isinstance(node, ASTNode):
            counts[id(node)] = _terms_of(node, [counts.get(id(side), 1) for side in node.args])
            COLUMNS.check(counts[id(node)] - 1, "The formula")  # less the treatment


def _width(factor: Any) -> int:
    """Return the number of a factor's columns, or of its categories."""
    values = getattr(factor, "__wrapped__", factor)
    if isinstance(values, dict):
        return len(values)
    if np.ndim(values) != 1:
        return math.prod(np.shape(values)[1:])
    column = pd.Series(values)
    declared = getattr(getattr(factor, "__formulaic_metadata__", None), "encoder", None)
    return int(column.nunique()) if declared or column.dtype.kind not in "biuf" else 1


def check_columns(terms: Mapping[str, Sequence[Any]], n_rows: int) -> None:
    """Refuse too many columns, given the values of each term's factors."""
    widths = {name: math.prod(map(_width, factors)) for name, factors in terms.items()}
    cause = f"The formula, whose widest term is {max(widths, key=widths.__getitem__)},"
    COLUMNS.check(sum(widths.values()), cause)
    CODED.check(sum(widths.values()) * n_rows, cause)


def with_limit(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    """Return a transform such as ``poly`` that first checks how many columns it is asked for."""
    names = list(inspect.signature(transform).parameters)

    @functools.wraps(transform)
    def checked(*args: Any, **keywords: Any) -> Any:
        given = dict(zip(names, args, strict=False)) | keywords
        for option in given.keys() & {"degree", "df", "knots", "levels"}:
            size = len(given[option]) if isinstance(given[option], Sized) else given[option]
            if isinstance(size, Integral):
                COLUMNS.check(int(size), f"{option} in {name}()")
                CODED.check(int(size) * np.size(given.get(names[0], ())), f"{name}()")
        return transform(*args, **keywords)

    return checked

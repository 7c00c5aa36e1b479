"""Counts the terms and the columns that a formula would make, before formulaic makes them."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from panel_trop.runtime import limits

_PARSER = DefaultFormulaParser(include_intercept=False)


def _terms_of(node: Any, sides: list[int]) -> int:
    """Return the most terms that an operator makes of so many on its sides."""
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        digits = str(node.args[1])[:3]
        power = min(int(digits), 64) if digits.isdecimal() else 64  # 2 ** 64 is past any limit
        limits.PRODUCTS.check(sides[0] ** power, f"A power of {sides[0]:,} terms")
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
            limits.COLUMNS.check(counts[id(node)] - 1, "The formula")  # less the treatment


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
    limits.COLUMNS.check(sum(widths.values()), cause)
    limits.CODED.check(sum(widths.values()) * n_rows, cause)


def with_limit(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    """Return a transform such as ``poly`` that first checks how many columns it is asked for."""
    names = list(inspect.signature(transform).parameters)

    @functools.wraps(transform)
    def checked(*args: Any, **keywords: Any) -> Any:
        given = dict(zip(names, args, strict=False)) | keywords
        for option in given.keys() & {"degree", "df", "knots", "levels"}:
            size = len(given[option]) if isinstance(given[option], Sized) else given[option]
            if isinstance(size, Integral):
                limits.COLUMNS.check(int(size), f"{option} in {name}()")
                limits.CODED.check(int(size) * np.size(given.get(names[0], ())), f"{name}()")
        return transform(*args, **keywords)

    return checked

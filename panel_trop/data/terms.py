"""Turns the terms of a formula into a treatment and into coded covariates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Factor, Term
from numpy.typing import NDArray

from panel_trop.data import values as read
from panel_trop.data.expressions import Expressions, evaluating
from panel_trop.data.formula import is_column, term_name
from panel_trop.data.labels import similar_labels
from panel_trop.exceptions import (
    PanelError,
    listed,
)


class Terms(Expressions):
    """Evaluates whole terms: products of factors, with categories coded by formulaic."""

    def treatment(self, term: Term) -> NDArray[np.float64]:
        """Return 1, 0 or NaN. In a product, every factor must be binary."""
        where = self.source.where
        parts = [read.read_treatment(f.expr, self.evaluate(f), where) for f in term.factors]
        product: NDArray[np.float64] = np.prod(parts, axis=0)
        return product

    def _covariate_factor(self, factor: Factor) -> tuple[str, list[str]]:
        if not is_column(factor):
            with evaluating(factor.expr):
                return self._rewrite(factor.expr, {})
        values = self.source.column(factor.expr)
        values = self.clean(factor.expr, values, isinstance(values.dtype, pd.CategoricalDtype))
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            raise PanelError(f"The covariate {factor.expr!r} holds dates. Make it a number.")
        if not read.is_numeric(values):
            self.notices += similar_labels(factor.expr, values.dropna().unique())
        name = self.bind(values)
        return name, [name]

    def covariates(
        self, terms: Sequence[Term]
    ) -> tuple[dict[str, NDArray[np.float64]], dict[str, NDArray[np.bool_]]]:
        """Return the coded columns by name, and for each term the rows where it is missing."""
        factors = {f.expr: f for term in terms for f in term.factors}
        coded = {text: self._covariate_factor(factor) for text, factor in factors.items()}
        absent = {
            term_name(term): np.any([self._absent(*coded[f.expr]) for f in term.factors], axis=0)
            for term in terms
        }
        keep = ~np.any(list(absent.values()), axis=0)
        if not keep.any():
            raise PanelError(f"No row has a value for all of the covariates {listed(absent)}.")
        private = [
            Term([Factor(coded[f.expr][0], eval_method="python") for f in term.factors])
            for term in terms
        ]
        intercept = Term([Factor("1", eval_method="literal")])  # so that a category is left out
        frame = self._frame([name for _, used in coded.values() for name in used], keep)
        with evaluating(" + ".join(absent)):
            matrix: Any = Formula([intercept, *private], _ordering="none").get_model_matrix(
                frame, context=self.names, na_action="ignore", output="numpy"
            )
            numbers = np.asarray(matrix, float)
        columns = {}
        for k, name in list(enumerate(matrix.model_spec.column_names))[1:]:
            for text, (code, _) in coded.items():
                name = name.replace(code, text)
            columns[name] = np.full(len(keep), np.nan)
            columns[name][keep] = numbers[:, k]
            read.check_finite(name, columns[name], self.source.where)
            self._check_defined(name, keep & np.isnan(columns[name]))
        return columns, absent

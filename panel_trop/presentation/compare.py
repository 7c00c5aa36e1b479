"""Several results side by side: this package's and linearmodels'."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from panel_trop.exceptions import PanelError
from panel_trop.fit import Fit
from panel_trop.options import LAMBDA_NAMES, check_choice, check_integer
from panel_trop.presentation.summary import lambda_texts
from panel_trop.presentation.table import Block, Summary, number

_PRECISIONS = {"std_errors": "Standard errors", "tstats": "T-stats", "pvalues": "P-values"}
_ROWS = (
    "Dep. Variable",
    "Estimator",
    "No. Observations",
    "Treated units",
    *LAMBDA_NAMES,
    "Inference",
)


def _facts(result: Any) -> dict[str, str]:
    """Return the rows that have a meaning for this result."""
    facts = {"No. Observations": f"{int(result.nobs):,}"}
    if isinstance(fit := getattr(result, "_fit", None), Fit):
        return (
            facts
            | lambda_texts(fit)
            | {
                "Dep. Variable": fit.panel.outcome_name,
                "Estimator": fit.traits.title,
                "Treated units": f"{len(fit.study.sample.treated_units):,}",
                "Inference": result.cov_type,
            }
        )
    dependent = getattr(getattr(result, "model", None), "dependent", None)
    names = getattr(dependent, "vars", None) or getattr(dependent, "cols", None) or [""]
    kind = getattr(result, "_cov_type", None) or getattr(result, "cov_type", "")
    return facts | {
        "Dep. Variable": str(names[0]),
        "Estimator": str(getattr(result, "name", None) or getattr(result, "method", "")),
        "Inference": str(kind).lower(),
    }


class Comparison:
    """The table that `compare` returns. Each DataFrame has a column for each result."""

    def __init__(self, results: dict[str, Any], stars: bool, precision: str, digits: int) -> None:
        self._results, self._stars = results, stars
        self._precision, self._digits = precision, digits

    def _gather(self, name: str) -> pd.DataFrame:
        columns = {title: getattr(result, name) for title, result in self._results.items()}
        return pd.concat(columns, axis=1, sort=False)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates."""
        return self._gather("params")

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._gather("std_errors")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Their p-values."""
        return self._gather("pvalues")

    @property
    def summary(self) -> Summary:
        """The table, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""
        params, pvalues, below = self.params, self.pvalues, self._gather(self._precision)
        rows = [["", *self._results]]
        for name in params.index:
            marks = ["*" * sum(p < a for a in (0.1, 0.05, 0.01)) for p in pvalues.loc[name]]
            cells = zip(params.loc[name], marks, strict=True)
            rows.append([str(name), *(number(v, self._digits) + m * self._stars for v, m in cells)])
            texts = (number(value, self._digits) for value in below.loc[name])
            rows.append(["", *(f"({text})" if text else "" for text in texts)])
        rule, facts = len(rows), [_facts(result) for result in self._results.values()]
        rows += [[r, *(f.get(r, "") for f in facts)] for r in _ROWS if any(r in f for f in facts)]
        notes = [f"{_PRECISIONS[self._precision]} in parentheses."]
        notes[0] += " * p < 0.1, ** p < 0.05, *** p < 0.01." * self._stars
        for title, result in self._results.items():
            notes += [f"Warning, {title}: {notice}" for notice in getattr(result, "warnings", ())]
        block = Block(rows, "l" + "r" * len(facts), header=True, rules=(rule,))
        return Summary("Model Comparison", (block,), tuple(notes))

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    stars: bool = True,
    precision: str = "std_errors",
    digits: int = 4,
) -> Comparison:
    """Set results side by side.

    Parameters
    ----------
    results : dict or list
        Results of this package or of linearmodels, by column title.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        Decimal places.

    Examples
    --------
    >>> import panel_trop as pt
    >>> model = "packs ~ treated | state + year", pt.datasets.load_prop99()
    >>> pt.compare({"DID": pt.did(*model), "SDID": pt.sdid(*model)}).params.round(1)
              DID  SDID
    treated -27.3 -15.6
    """
    check_choice("precision", precision, list(_PRECISIONS))
    if isinstance(results, Mapping):
        named = {str(title): result for title, result in results.items()}
    else:
        items = results if isinstance(results, Sequence) else []
        named = {f"({k})": result for k, result in enumerate(items, 1)}
    if not named:
        raise PanelError('compare needs a dict or a list of results, as in {"TROP": result}.')
    for title, result in named.items():
        if not all(hasattr(result, name) for name in ("params", "std_errors", "pvalues", "nobs")):
            raise PanelError(
                f"{title!r} is a {type(result).__name__}, not a result of panel-trop or "
                "linearmodels. For pyfixest and statsmodels, use maketables.ETable."
            )
    return Comparison(named, bool(stars), precision, check_integer("digits", digits, 0))

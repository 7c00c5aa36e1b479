"""Several results side by side: this package's and linearmodels'."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from panel_trop.exceptions import PanelError, listed
from panel_trop.fit import Fit, Fits, Key
from panel_trop.limits import limited
from panel_trop.options import check_choice, check_integer
from panel_trop.presentation import facts, set_plots
from panel_trop.presentation.journal import Column, side_by_side
from panel_trop.presentation.labels import Labels, check_text
from panel_trop.presentation.set_plots import Member
from panel_trop.presentation.table import Summary
from panel_trop.tidy.event_study import EventOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = {"params": "estimate", "std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}
_ROWS = {
    "outcome": "Dep. Variable",
    "estimator": "Estimator",
    "N": "No. Observations",
    "n_treated": "Treated units",
    "within": facts.NAMES["within"],
}


def _fit_of(result: Any) -> Fit | None:
    return fit if isinstance(fit := getattr(result, "_fit", None), Fit) else None


def _column(heads: tuple[str, ...], result: Any) -> Column:
    """Return the column of one of our results, or of one of linearmodels."""
    if fit := _fit_of(result):
        return Column.of(heads, fit)
    dependent = getattr(getattr(result, "model", None), "dependent", None)
    names = getattr(dependent, "vars", None) or getattr(dependent, "cols", None) or [""]
    kind = getattr(result, "_cov_type", None) or getattr(result, "cov_type", "")
    own = {
        "N": int(result.nobs),
        "outcome": str(names[0]),
        "estimator": str(getattr(result, "name", None) or getattr(result, "method", "")),
        "se_type": str(kind).lower(),
    }
    tidy = {new: getattr(result, old) for old, new in _COLUMNS.items() if hasattr(result, old)}
    return Column(heads, pd.DataFrame(tidy), own)


def _foreign_effects(result: Any, effects: Sequence[str], level: float) -> pd.DataFrame:
    """Return the terms that are effects in our own results, or else all of them."""
    table = result.conf_int(level).assign(estimate=result.params)
    shared = table.index.isin(effects)
    return table[shared] if shared.any() else table


class Comparison:
    """The table that `compare` returns. Each DataFrame has a column for each result."""

    def __init__(
        self,
        results: dict[Hashable, Any],
        stars: bool,
        precision: str,
        digits: int,
        labels: Labels,
        caption: str | None,
    ) -> None:
        self._results, self._stars, self._labels = results, stars, labels
        self._precision, self._digits, self._caption = precision, digits, caption

    def _gather(self, name: str) -> pd.DataFrame:
        table = pd.concat([getattr(r, name) for r in self._results.values()], axis=1, sort=False)
        return table.set_axis(pd.Index(list(self._results)), axis=1)

    def _choices(self) -> list[dict[str, str]]:
        """Return each result's heads from the top down. A short key stands in the lowest rows."""
        fits = {k: f for k, r in self._results.items() if isinstance(k, Key) and (f := _fit_of(r))}
        if len(fits) == len(self._results):
            return [dict(m.choices) for m in set_plots.members_of(Fits(fits), self._labels)]
        keys = [key if isinstance(key, tuple) else (key,) for key in self._results]
        depth = max(map(len, keys))
        heads = ([*[""] * (depth - len(key)), *map(self._labels, key)] for key in keys)
        return [{str(k): head for k, head in enumerate(own)} for own in heads]

    def _columns(self) -> list[Column]:
        pairs = zip(self._choices(), self._results.values(), strict=True)
        return [_column(tuple(choices.values()), result) for choices, result in pairs]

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
        columns = self._columns()
        known = dict.fromkeys(key for column in columns for key in column.facts)
        stats = {key: name for key, name in _ROWS.items() if key in known}
        stats |= {key: key for key in known if key not in facts.NAMES} | {"se_type": "Inference"}
        return side_by_side(
            columns,
            "Model Comparison",
            stats,
            self._labels,
            caption=self._caption,
            stars=self._stars,
            digits=self._digits,
            below=_COLUMNS[self._precision],
        )

    def plot(
        self,
        kind: str = "coefficients",
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        leads: int = 5,
        reference: int | None = None,
        window: tuple[int, int] | None = None,
        balanced: bool = False,
    ) -> Axes:
        """Draw the ``"coefficients"``, each ``"event_study"``, or the ``"specifications"``.

        `leads`, `reference`, `window` and `balanced` are as in `Result.event_study`.

        Examples
        --------
        >>> import panel_trop as pt
        >>> model = "packs ~ treated | state + year", pt.datasets.load_prop99()
        >>> ax = pt.compare({"DID": pt.did(*model), "SDID": pt.sdid(*model)}).plot()
        """
        columns, members = self._columns(), []
        effects = [name for column in columns for name in column.effects]
        for choices, column, result in zip(
            self._choices(), columns, self._results.values(), strict=True
        ):
            outcome, fit = self._labels(column.facts["outcome"]), _fit_of(result)
            foreign = Member(choices, outcome, partial(_foreign_effects, result, effects))
            members.append(Member.of(choices, outcome, fit) if fit else foreign)
        events = EventOptions.of(reference, window, balanced)
        return set_plots.draw_members(members, kind, ax, level, leads, self._labels, events)

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


@limited
def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    *,
    stars: bool = True,
    precision: str = "std_errors",
    digits: int = 4,
    labels: Mapping[Any, str] | None = None,
    caption: str | None = None,
) -> Comparison:
    """Set results side by side.

    Parameters
    ----------
    results : dict or list
        Results of this package or of linearmodels, by column title. A title that is a tuple
        gives heads from the top down, and neighbours that share a head stand under it.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        Decimal places.
    labels : dict, optional
        What to print in place of a term, an outcome, a title or the name of a row.
    caption : str, optional
        The table's title. In LaTeX it makes the table a numbered float.

    Examples
    --------
    >>> import panel_trop as pt
    >>> model = "packs ~ treated | state + year", pt.datasets.load_prop99()
    >>> pt.compare({"DID": pt.did(*model), "SDID": pt.sdid(*model)}).params.round(1)
              DID  SDID
    treated -27.3 -15.6
    """
    check_choice("precision", precision, list(_COLUMNS)[1:])
    named: dict[Hashable, Any]
    if isinstance(results, Mapping):
        named = {k if k and isinstance(k, tuple) else str(k): v for k, v in results.items()}
        if len(named) < len(results):
            raise PanelError(f"Two of these titles read the same: {listed(results, 12)}.")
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
    digits, caption = check_integer("digits", digits, 0), check_text("caption", caption)
    label = Labels(labels).with_arms(filter(None, map(_fit_of, named.values())))
    return Comparison(named, bool(stars), precision, digits, label, caption)

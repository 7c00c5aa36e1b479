"""Several results side by side: this package's, pyfixest's and linearmodels'."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panel_trop.exceptions import PanelError, listed
from panel_trop.fitting.fit import Fit, Fits, Key
from panel_trop.presentation import set_plots
from panel_trop.presentation.journal import (
    Column,
    Patterns,
    TermSelection,
    known_stats,
    read_stats,
    side_by_side,
    used,
)
from panel_trop.presentation.naming import Labels, check_text
from panel_trop.presentation.set_plots import PlottedFit
from panel_trop.presentation.summary import NAMES
from panel_trop.presentation.table import Summary
from panel_trop.runtime.arguments import check_choice, check_integer
from panel_trop.runtime.limits import limited
from panel_trop.tidy.contrasts import parameters
from panel_trop.tidy.event_study import EventOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


COLUMNS = {"params": "estimate", "std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}
_PYFIXEST = {"coef": "estimate", "se": "std_error", "tstat": "tstat", "pvalue": "pvalue"}


@dataclass(frozen=True, eq=False)
class Foreign:
    """Another library's result. `bounds` takes a level, and returns each term's interval."""

    tidy: pd.DataFrame
    facts: dict[str, Any]
    bounds: Callable[[float], pd.DataFrame]


def _linearmodels(result: Any) -> Foreign:
    dependent = getattr(getattr(result, "model", None), "dependent", None)
    names = getattr(dependent, "vars", None) or getattr(dependent, "cols", None) or [""]
    kind = getattr(result, "_cov_type", None) or getattr(result, "cov_type", "")
    facts = {
        "N": int(result.nobs),
        "outcome": str(names[0]),
        "estimator": str(getattr(result, "name", None) or getattr(result, "method", "")),
        "se_type": str(kind).lower(),
    }
    tidy = {new: getattr(result, old) for old, new in COLUMNS.items() if hasattr(result, old)}
    return Foreign(pd.DataFrame(tidy), facts, lambda level: result.conf_int(level))


def _pyfixest(result: Any) -> Foreign:
    """The estimates come from its public methods.

    It has none for the rows below them. Those come from its attributes, and one that a version
    lacks leaves a blank.
    """
    attributes = vars(result)
    facts: dict[str, Any] = {
        "outcome": str(attributes.get("_depvar", "")),
        "estimator": str(attributes.get("_method", "")),
        "se_type": str(attributes.get("_vcov_type_detail", "")),
    }
    if "_N" in attributes:
        facts["N"] = int(attributes["_N"])
    if "_weights_name" in attributes:
        facts["weights"] = attributes["_weights_name"]
    clusters = attributes.get("_clustervar")
    if attributes.get("_is_clustered") and clusters:
        facts["cluster"] = tuple(clusters)
        counts = attributes.get("_G", [])[: len(clusters)]
        facts["n_clusters"] = int(min(counts)) if len(counts) else ""

    def bounds(level: float) -> pd.DataFrame:
        table: pd.DataFrame = result.confint(alpha=1.0 - level)
        return table.set_axis(["lower", "upper"], axis=1)

    tidy = pd.DataFrame({new: getattr(result, old)() for old, new in _PYFIXEST.items()})
    return Foreign(tidy.rename_axis(None), facts, bounds)


def _read(title: Hashable, result: Any) -> Fit | Foreign:
    """Return the fit behind a result of ours, or read one of pyfixest or linearmodels."""
    fit = getattr(result, "_fit", None)
    if isinstance(fit, Fit):
        return fit
    if all(hasattr(result, name) for name in ("params", "std_errors", "pvalues", "nobs")):
        return _linearmodels(result)
    said = f"{title!r} is a {type(result).__name__}"
    if hasattr(result, "to_list") and hasattr(result, "tidy"):
        raise PanelError(f"{said}, which holds several fits. Pass each of its to_list().")
    if all(hasattr(result, name) for name in (*_PYFIXEST, "confint")):
        return _pyfixest(result)
    raise PanelError(
        f"{said}, not a result of panel-trop, pyfixest or linearmodels. For statsmodels, use "
        "maketables.ETable."
    )


_NAMES = NAMES | {"outcome": "Dep. Variable", "N": "No. Observations"}
_USUAL = ("outcome", "estimator", "N", "n_treated", "within", "weights", "effect_weights")
_INFERENCE = ("se_type", "cluster", "n_clusters")


def _foreign_effects(result: Foreign, effects: set[str], labels: Labels, level: float) -> Any:
    """Return the terms that are effects in our own results, or else all of them."""
    table = result.bounds(level).assign(estimate=result.tidy["estimate"])
    shared = np.array([labels(term) in effects for term in table.index])
    return table[shared] if shared.any() else table


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The table that `compare` returns. Each DataFrame has a column for each result."""

    _results: dict[Hashable, Fit | Foreign]
    _stars: bool
    _precision: str
    _digits: int
    _labels: Labels
    _caption: str | None
    _stats: list[str] | None
    _selection: TermSelection

    def _gather(self, name: str) -> pd.DataFrame:
        frames = [parameters(r) if isinstance(r, Fit) else r.tidy for r in self._results.values()]
        table = pd.concat([frame[COLUMNS[name]] for frame in frames], axis=1, sort=False)
        return table.set_axis(pd.Index(list(self._results)), axis=1).rename_axis(None)

    def _choices(self) -> list[dict[str, str]]:
        """Return each result's heads from the top down. A short key stands in the lowest rows."""
        fits = {k: r for k, r in self._results.items() if isinstance(k, Key) and isinstance(r, Fit)}
        if len(fits) == len(self._results):
            return [dict(m.choices) for m in set_plots.plotted_fits(Fits(fits), self._labels)]
        keys = [key if isinstance(key, tuple) else (key,) for key in self._results]
        depth = max(map(len, keys))
        heads = ([*[""] * (depth - len(key)), *map(self._labels, key)] for key in keys)
        return [{str(k): head for k, head in enumerate(own)} for own in heads]

    def _columns(self) -> list[Column]:
        columns = []
        for choices, result in zip(self._choices(), self._results.values(), strict=True):
            heads = tuple(choices.values())
            if isinstance(result, Fit):
                columns.append(Column.of(heads, result, self._labels, self._stats))
            else:
                columns.append(Column(heads, result.tidy, result.facts))
        return columns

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
        if self._stats is None:
            settings = [key for column in columns for key in column.facts if key not in _NAMES]
            keys = used([*_USUAL, *settings, *_INFERENCE], columns)
        else:
            keys = known_stats(self._stats, columns)
        return side_by_side(
            columns,
            "Model Comparison",
            {key: _NAMES.get(key, key) for key in keys},
            self._labels,
            caption=self._caption,
            stars=self._stars,
            digits=self._digits,
            selection=self._selection,
            below=COLUMNS[self._precision],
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
        labels = self._labels
        fits = [result for result in self._results.values() if isinstance(result, Fit)]
        effects = {labels(name) for fit in fits for name in fit.effect_names}
        drawn_fits = []
        for choices, result in zip(self._choices(), self._results.values(), strict=True):
            if isinstance(result, Fit):
                drawn_fits.append(PlottedFit.of(choices, labels(result.panel.outcome_name), result))
            else:
                rows = partial(_foreign_effects, result, effects, labels)
                drawn_fits.append(PlottedFit(choices, labels(result.facts["outcome"]), rows))
        events = EventOptions.of(reference, window, balanced)
        return set_plots.draw_fits(drawn_fits, kind, ax, level, leads, labels, events)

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
    stats: Sequence[str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
) -> Comparison:
    """Set results side by side.

    Parameters
    ----------
    results : dict or list
        Results of this package, pyfixest or linearmodels, by column title. A title that is a
        tuple gives heads from the top down, and neighbours that share a head stand under it.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        Decimal places.
    labels : dict, optional
        What to print in place of a term, an outcome, a title or the name of a row. Terms of
        different columns that have one label share a row.
    caption : str, optional
        The table's title. In LaTeX it makes the table a numbered float.
    stats, keep, drop : optional
        The rows under the estimates, and the terms to show or hide, as in `ResultSet.table`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> model = "packs ~ treated | state + year", pt.datasets.load_prop99()
    >>> pt.compare({"DID": pt.did(*model), "SDID": pt.sdid(*model)}).params.round(1)
              DID  SDID
    treated -27.3 -15.6
    """
    check_choice("precision", precision, list(COLUMNS)[1:])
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
    read = {title: _read(title, result) for title, result in named.items()}
    return Comparison(
        read,
        bool(stars),
        precision,
        check_integer("digits", digits, 0),
        Labels(labels).with_arms(result for result in read.values() if isinstance(result, Fit)),
        check_text("caption", caption),
        read_stats(stats),
        TermSelection.of(keep, drop),
    )

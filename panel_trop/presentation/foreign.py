"""Reads the results of linearmodels and pyfixest, without importing either."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from panel_trop.exceptions import PanelError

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


def read(title: object, result: Any) -> Foreign:
    """Return a result of either library, or refuse what is neither."""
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

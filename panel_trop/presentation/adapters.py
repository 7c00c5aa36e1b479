"""All that is known here about linearmodels' and maketables' insides."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.fitting.fit import Fit
from panel_trop.presentation.facts import NAMES, facts, n_observations, pretrend

# maketables asks only its first model for labels, so these hold every estimator's settings. It
# would read an underscore as markup.
STAT_LABELS = {key: name for key, name in NAMES.items() if key not in ("N", "se_type")} | {
    key: "{} ({})".format(*key.split("_")) for key in LAMBDA_NAMES
}
STAT_LABELS["effect_weights"] = "Weighted effects"


def default_stats(fit: Fit) -> list[str]:
    """Return the rows that maketables shows unless it is told otherwise."""
    own = facts(fit)
    keys = ("N", "estimator", "n_treated", "weights", "effect_weights", "n_clusters", "se_type")
    return [key for key in keys if own[key] is not None]


def table_stat(fit: Fit, key: str) -> Any:
    """Return a row of a maketables table; None where it has no meaning for this estimator."""
    if key == "pretrend":
        pvalue = pretrend(fit)
        return None if np.isnan(pvalue) else pvalue
    value = facts(fit).get(key)
    if key in ("weights", "effect_weights"):  # it would read the column's name as markup
        return "No" if value is None else "Yes"
    return ", ".join(map(str, value)) if isinstance(value, tuple) else value


def fixed_effects(fit: Fit) -> list[str]:
    """Name the effects that the estimator removes. Plain synthetic control has no unit effect."""
    unit, period = fit.panel.index
    return [*[unit] * fit.traits.unit_effects, ":".join([*map(str, fit.panel.within), period])]


def to_linearmodels(fit: Fit, tidy: pd.DataFrame) -> Any:
    """Return what ``linearmodels.panel.compare`` reads, with NaN for R² and F."""
    from panel_trop.presentation.linearmodels_view import ComparableResults

    values = {
        "params": tidy["estimate"].rename("parameter"),
        "std_errors": tidy["std_error"],
        "tstats": tidy["tstat"],
        "pvalues": tidy["pvalue"],
        "nobs": n_observations(fit),
        "name": fit.traits.title,
        "_cov_type": fit.variance.kind.capitalize(),
        "model": SimpleNamespace(dependent=SimpleNamespace(vars=[fit.panel.outcome_name])),
        "included_effects": ["Entity", "Time"][-len(fixed_effects(fit)) :],
        "f_statistic": SimpleNamespace(stat=np.nan, pval=np.nan),
    }
    squares = ("rsquared", "rsquared_within", "rsquared_between", "rsquared_overall")
    return ComparableResults(values | dict.fromkeys(squares, np.nan))

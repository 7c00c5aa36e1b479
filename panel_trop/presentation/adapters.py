"""All that is known here about linearmodels' and maketables' insides."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.fit import Fit
from panel_trop.presentation.summary import lambda_texts, n_observations

STAT_LABELS = {"estimator": "Estimator", "n_treated": "Treated units"} | {
    f"lambda_{name}": f"lambda ({name})" for name in ("time", "unit", "nn")
}


def table_stat(fit: Fit, key: str) -> Any:
    """Return a row of a maketables table; None where it has no meaning for this estimator."""
    stats = {
        "N": n_observations(fit),
        "se_type": fit.uncertainty.verdict.kind,
        "estimator": fit.traits.title,
        "n_treated": len(fit.study.sample.treated_units),
        **lambda_texts(fit),
    }
    return stats.get(key)


def fixed_effects(fit: Fit) -> list[str]:
    """Name the effects that the estimator removes. Plain synthetic control has no unit effect."""
    return list(fit.panel.source.index[not fit.traits.unit_effects :])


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
        "_cov_type": fit.uncertainty.verdict.kind.capitalize(),
        "model": SimpleNamespace(dependent=SimpleNamespace(vars=[fit.panel.outcome_name])),
        "included_effects": ["Entity", "Time"][-len(fixed_effects(fit)) :],
        "f_statistic": SimpleNamespace(stat=np.nan, pval=np.nan),
    }
    squares = ("rsquared", "rsquared_within", "rsquared_between", "rsquared_overall")
    return ComparableResults(values | dict.fromkeys(squares, np.nan))

"""The effects and the covariates' coefficients, with their tests and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.fit import Fit
from panel_trop.inference.intervals import half_widths, p_values


def parameters(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """See `Result.tidy`. The rows of `Fit.effect_names` come first."""
    estimates = np.r_[fit.att, fit.estimate.coefficients]
    errors, df = np.sqrt(np.diag(fit.covariance.matrix)), fit.covariance.df
    half = half_widths(errors, df, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        stats = estimates / errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "tstat": stats,
        "pvalue": p_values(estimates, errors, df),
        "lower": estimates - half,
        "upper": estimates + half,
    }
    return pd.DataFrame(columns, pd.Index([*fit.effect_names, *fit.study.covariates], name="term"))

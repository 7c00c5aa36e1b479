"""The effects and the covariates' coefficients, with their tests and intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.fit import Fit
from panel_trop.inference.intervals import COLUMNS, tested


def parameters(fit: Fit, level: float = 0.95, alternative: str = "two-sided") -> pd.DataFrame:
    """See `Result.tidy`. The rows of `Fit.effect_names` come first."""
    estimates, covariance = fit.parameters
    errors = np.sqrt(np.diag(covariance.matrix))
    rows = tested(estimates, errors, covariance.df, level, alternative)
    terms = pd.Index([*fit.effect_names, *fit.study.covariates], name="term")
    return pd.DataFrame(rows, terms, COLUMNS)

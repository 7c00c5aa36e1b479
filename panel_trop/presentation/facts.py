"""The counts and choices that stand under a fit's estimates, by the keys that maketables uses."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from panel_trop.checks.leads import pretrend_test
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit
from panel_trop.inference.clusters import treatment_groups

LEADS = 5

NAMES = {
    "outcome": "Outcome",
    "estimator": "Estimator",
    "N": "Observations",
    "n_units": "Units",
    "n_periods": "Periods",
    "n_treated": "Treated units",
    "n_controls": "Control units",
    "pre_mean": "Treated mean before",
    "within": "Compared within",
    "controls": "Controls",
    "weights": "Weights",
    "effect_weights": "Effects weighted by",
    "cluster": "Clustered by",
    "n_clusters": "Clusters",
    "pretrend": "Pre-trend p-value",
    "se_type": "Inference",
}


def n_observations(fit: Fit) -> int:
    """Count the cells that the estimate uses."""
    return int(fit.study.sample.untreated.sum() + fit.study.sample.targets.sum())


def earlier_mean(fit: Fit) -> float:
    """Return the treated units' mean outcome before their first treatment, weighted as they are."""
    sample = fit.study.sample
    early = np.arange(len(fit.panel.periods)) < fit.panel.adoption[sample.rows, None]
    cells = early & sample.untreated & sample.targets.any(axis=1, keepdims=True)
    weights = (cells * sample.unit_weights[:, None])[cells]
    return float(weights @ sample.outcome[cells] / weights.sum()) if weights.any() else np.nan


def settings(fit: Fit) -> dict[str, str]:
    """Return the estimator's own settings as text."""
    return {name: f"{value:.4g}" for name, value in fit.estimator.settings.items()}


def pretrend(fit: Fit) -> float:
    """Return the p-value of the test of the leads, which refits; NaN if there is no such test."""
    if np.isnan(fit.covariance.df[0]):
        return np.nan
    try:
        return pretrend_test(fit, LEADS).pvalue
    except PanelError:
        return np.nan


def facts(fit: Fit) -> dict[str, Any]:
    """Return those of `NAMES` that need no refit, and the estimator's settings.

    An option that the fit does not use is None.
    """
    sample = fit.study.sample
    cluster = fit.variance.options.cluster
    return {
        "outcome": fit.panel.outcome_name,
        "estimator": fit.traits.title,
        "N": n_observations(fit),
        "n_units": len(sample.outcome),
        "n_periods": len(fit.panel.periods),
        "n_treated": len(sample.treated_units),
        "n_controls": len(sample.controls),
        "pre_mean": earlier_mean(fit),
        "within": fit.panel.within or None,
        "controls": "Yes" if fit.study.covariates or fit.study.baseline else "No",
        "weights": _column(fit.choices.weights),
        "effect_weights": _column(fit.choices.effect_weights),
        "cluster": _column(cluster),
        "n_clusters": None if cluster is None else treatment_groups(fit.study).total,
        **settings(fit),
        "se_type": fit.variance.kind,
    }


def _column(name: Hashable | None) -> str | None:
    """Return a column's name as text, so that a column called 2013 is not written as 2,013."""
    return None if name is None else str(name)

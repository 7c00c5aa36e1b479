"""The counts and choices that stand under a fit's estimates, by the keys that maketables uses."""

from __future__ import annotations

from typing import Any

import numpy as np

from panel_trop.fit import Fit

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


def facts(fit: Fit) -> dict[str, Any]:
    """Return those of `NAMES` that the fit has, and its estimator's settings."""
    sample, within = fit.study.sample, fit.panel.within
    return {
        "outcome": fit.panel.outcome_name,
        "estimator": fit.traits.title,
        "N": n_observations(fit),
        "n_units": len(sample.outcome),
        "n_periods": len(fit.panel.periods),
        "n_treated": len(sample.treated_units),
        "n_controls": len(sample.controls),
        "pre_mean": earlier_mean(fit),
        **({"within": within} if within else {}),
        **settings(fit),
        "se_type": fit.variance.kind,
    }

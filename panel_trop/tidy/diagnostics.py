"""How concentrated the weights are, how well they balance, and how much the λ matter."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import ConvergenceWarning, PanelError, emit
from panel_trop.fit import Fit
from panel_trop.options import LAMBDA_NAMES

_FACTORS = 4


def _factors(fit: Fit) -> tuple[Floats, Floats]:
    """Return Γ and Λ: the leading factors of the untreated outcomes, net of fixed effects.

    Treated cells take their counterfactual, and missing ones the fixed effects.
    """
    sample = fit.estimator.core(fit.study.sample)[1]
    effects = fit.estimate.effects / fit.estimator.sizes(fit.study.sample)[:, None]
    outcome = first_stage(sample).adjusted - np.where(sample.targets, effects, 0.0)
    known = sample.untreated | sample.targets
    residual = np.where(known, np.nan_to_num(outcome - sample.additive(outcome, known)), 0.0)
    left, values, right = np.linalg.svd(residual, full_matrices=False)
    root = np.sqrt(values[:_FACTORS])
    return left[:, :_FACTORS] * root, right[:_FACTORS].T * root


def _concentration(weights: Floats, available: int) -> list[float]:
    """Return the weight on the heaviest five and the heaviest half, and Kish's number."""
    if not weights.any():
        return [np.nan] * 3
    ranked = np.sort(weights)[::-1]
    return [
        ranked[:5].sum(),
        ranked[: max(available // 2, 1)].sum(),
        1.0 / float(weights @ weights),
    ]


def diagnostics(fit: Fit) -> pd.Series:
    """See `Result.diagnostics`."""
    sample, (loadings, factors) = fit.study.sample, _factors(fit)
    totals, mass = np.zeros(8), fit.study.sample.cell_weights[sample.targets].sum()
    for part in fit.estimator.weights(sample):
        unit, period = part.cells.T
        shares = fit.study.sample.cell_weights[unit, period] / mass
        for t in np.unique(period):
            donors, here = sample.untreated[:, t], period == t
            across = part.unit.shares(donors)
            gaps = np.linalg.norm(across @ loadings - loadings[unit[here]], axis=1)
            totals[:3] += shares[here].sum() * np.array(_concentration(across, donors.sum()))
            totals[6] += shares[here] @ gaps
        patterns, pattern = np.unique(sample.untreated[unit], axis=0, return_inverse=True)
        for k, usable in enumerate(patterns):
            along, here = part.time.shares(usable), pattern.ravel() == k
            gaps = np.linalg.norm(along @ factors - factors[period[here]], axis=1)
            totals[3:6] += shares[here].sum() * np.array(_concentration(along, usable.sum()))
            totals[7] += shares[here] @ gaps
    misses = sample.outcome - fit.estimate.counterfactual
    fitted = sample.untreated & ~np.isnan(misses)
    mean_square = np.nan
    if fitted.any():
        mean_square = np.average(misses[fitted] ** 2, weights=sample.cell_counts[fitted])
    scores = [row[3] for row in fit.tuned.tried if row[:3] == fit.estimator.penalties]
    figures = {
        "closest_5_periods": totals[3],
        "closest_5_units": totals[0],
        "closest_half_units": totals[1],
        "effective_periods": totals[5],
        "effective_units": totals[2],
        "rank": fit.estimate.rank,
        "unit_imbalance": totals[6],
        "time_imbalance": totals[7],
        "in_sample_rmse": np.sqrt(mean_square),
        "cv_rmse": np.sqrt(scores[0]) if scores else np.nan,
    }
    return pd.Series(figures, name=fit.traits.name, dtype=float)


def sensitivity(fit: Fit, within: float) -> pd.DataFrame:
    """See `Result.sensitivity`."""
    if not within >= 0.0:
        raise PanelError(f"within must be a share of the best score, such as 0.1, not {within!r}.")
    sample, rows, doubtful = fit.study.sample, [], []
    with fit.workers() as workers:
        variants = fit.estimator.variants(sample, fit.tuned, within, workers)
        for name, (estimator, score) in variants.items():
            estimate = estimator.fit(sample, workers, detailed=True)
            att = estimate.effects[sample.targets] @ fit.study.shares / fit.mean_dose
            rows.append([*(estimator.penalties or ()), score, att])
            doubtful += [name] * (not estimate.gap < np.inf)
    sample.forget()
    emit([ConvergenceWarning(f"Not certified: {', '.join(doubtful)}.")] if doubtful else [])
    index = pd.Index(list(variants), name="variant")
    return pd.DataFrame(rows, index, [*LAMBDA_NAMES, "score", "estimate"])

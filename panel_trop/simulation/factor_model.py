"""The paper's data-generating process: a low-rank signal and AR(2) noise, fitted to a panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask
from panel_trop.solver.batch import PROBE, Problems, solve

_COMPLETION_PENALTY = 0.03  # as a fraction of λ_max
_LARGEST_ROOT = 0.99


@dataclass(frozen=True)
class FactorModel:
    """Outcomes are ``additive + interactive`` plus noise of standard deviation `noise`."""

    additive: Floats
    interactive: Floats
    loadings: Floats
    noise: float
    ar: tuple[float, float]

    def draw_noise(self, rng: np.random.Generator, n_units: int, n_periods: int) -> Floats:
        """Return stationary AR(2) noise, independent across units."""
        root = np.linalg.cholesky(ar2_correlation(self.ar, n_periods))
        return self.noise * rng.standard_normal((n_units, n_periods)) @ root.T


def ar2_correlation(ar: tuple[float, float], size: int) -> Floats:
    """Return the correlation matrix of a stationary AR(2) process."""
    correlations = [1.0, ar[0] / (1.0 - ar[1])]
    while len(correlations) < size:
        correlations.append(ar[0] * correlations[-1] + ar[1] * correlations[-2])
    matrix: Floats = toeplitz(correlations[:size])
    return matrix


def _complete(outcome: Floats, usable: Mask) -> Floats:
    """Fill the other cells by matrix completion, so that no treated outcome enters."""
    if usable.all():
        return outcome
    cells, (n_units, n_periods) = np.argwhere(~usable), outcome.shape

    def problem(penalty: float) -> Problems:
        table, rates = np.array([[0, 0, -1, -1, 0, len(cells)]]), np.array([[0.0, 0.0, penalty]])
        return Problems(np.zeros((1, n_units)), np.zeros((1, n_periods)), table, rates, cells)

    largest = solve(outcome, usable, problem(PROBE)).lambda_max[0]
    penalty = _COMPLETION_PENALTY * largest if largest > 1e-9 else np.inf
    filled = outcome.copy()
    filled[~usable] = np.nan_to_num(solve(outcome, usable, problem(penalty)).fitted)
    return filled


def _fit_ar2(residual: Floats, usable: Mask) -> tuple[float, float]:
    """Pooled least squares. An explosive fit is pulled back until it is stationary."""
    runs = usable[:, 2:] & usable[:, 1:-1] & usable[:, :-2]
    if runs.sum() < 3:
        return 0.0, 0.0
    lags = np.column_stack([residual[:, 1:-1][runs], residual[:, :-2][runs]])
    first, second = np.linalg.lstsq(lags, residual[:, 2:][runs], rcond=None)[0]
    root = np.abs(np.roots([1.0, -first, -second])).max(initial=0.0)
    shrink = _LARGEST_ROOT / max(root, _LARGEST_ROOT)
    return float(first * shrink), float(second * shrink**2)


def fit_factor_model(outcome: Floats, usable: Mask, rank: int) -> FactorModel:
    """Fit the model to a standardised outcome, from its usable cells alone."""
    filled = _complete(outcome, usable)
    left, values, right = np.linalg.svd(filled, full_matrices=False)
    signal = (left[:, :rank] * values[:rank]) @ right[:rank]
    residual = np.where(usable, filled - signal, 0.0)
    ar, seen = _fit_ar2(residual, usable), usable.astype(float)
    covariance = residual.T @ residual / np.maximum(seen.T @ seen, 1.0)
    variance = np.linalg.norm(covariance) / np.linalg.norm(ar2_correlation(ar, len(covariance)))
    additive = signal.mean(axis=0) + signal.mean(axis=1, keepdims=True) - signal.mean()
    loadings = left[:, :rank] * np.sqrt(len(left))
    return FactorModel(additive, signal - additive, loadings, float(np.sqrt(variance)), ar)

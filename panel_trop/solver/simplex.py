"""Least squares on the simplex, solved exactly, for the synthetic-control family."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats

_ACTIVE_SET_LIMIT = 250  # donors up to which the active-set method is the faster one
_TIE_BREAK = 1e-10  # smallest ridge, relative to the mean squared column
CERTIFIED = 1e-6


def simplex_weights(
    donors: Floats, target: Floats, ridge: float = 0.0, counts: Floats | None = None
) -> tuple[Floats, float]:
    """Minimise ``‖donors @ w − target‖² + ridge Σ w² / counts`` over ``w ≥ 0, Σ w = 1``.

    Where several `w` fit equally well, the one of least norm is returned. The second result
    is the Frank-Wolfe gap relative to the objective at equal weights, or inf if that is not
    below `CERTIFIED`.

    Examples
    --------
    >>> simplex_weights(np.array([[0.0, 4.0]]), np.array([1.0]))[0].round(6)
    array([0.75, 0.25])
    """
    n = donors.shape[1]
    counts = np.ones(n) if counts is None else counts
    equal = counts / counts.sum()
    errors = donors - target[:, None]
    scale = float((errors * errors).sum(axis=0) @ equal)
    if n == 1 or scale <= 1e-26 * float(target @ target):  # all donors fit, up to rounding
        return equal, 0.0
    errors = errors / np.sqrt(scale)
    ridge = max(ridge / scale, _TIE_BREAK)
    methods = [_dual_newton] if n > _ACTIVE_SET_LIMIT else [_active_set, _dual_newton]
    for method in methods:
        weights = method(errors, ridge, counts)
        slope = errors.T @ (errors @ weights) + ridge * weights / counts
        gap = 2.0 * float(slope @ weights - slope.min()) / (1.0 + ridge / counts.sum())
        if gap < CERTIFIED:
            return weights, max(gap, 0.0)
    return weights, np.inf


def stacked_shares(errors: Floats, ridge: float) -> Floats:
    """Return the convex combination of columns with the least squared error.

    `ridge`, a multiple of the best column's error, pulls it towards equal shares.
    """
    least = float((errors * errors).sum(axis=0).min())
    return _active_set(errors / np.sqrt(least + 1e-20), ridge, np.ones(errors.shape[1]))


def _active_set(errors: Floats, ridge: float, counts: Floats) -> Floats:
    """The point of a convex hull nearest to zero is a rescaled non-negative regression."""
    from scipy.optimize import nnls

    n = len(counts)
    design = np.vstack([np.ones(n), errors, np.diag(np.sqrt(ridge / counts))])
    right = np.zeros(len(design))
    right[0] = 1.0
    solution: Floats = nnls(design, right, maxiter=50 * n)[0]
    return solution / solution.sum()


def _project(scores: Floats, counts: Floats) -> Floats:
    """Return ``counts × max(scores − c, 0)`` with the c that makes it sum to one."""
    scores = scores - scores.max()
    order = np.argsort(-scores)
    levels = (np.cumsum((counts * scores)[order]) - 1.0) / np.cumsum(counts[order])
    weights: Floats = counts * np.maximum(scores - levels.max(), 0.0)
    return weights / weights.sum()


def _dual_newton(errors: Floats, ridge: float, counts: Floats) -> Floats:
    """Newton's method on the residual, which is short, while the ridge falls to its value.

    Each ridge starts from the residual that is optimal if the support stays as it was.
    """

    def dual(residual: Floats, rho: float) -> tuple[float, Floats]:
        w = _project(-(residual @ errors) / rho, counts)
        value = 2.0 * residual @ (errors @ w) + rho * w @ (w / counts) - residual @ residual
        return float(value), w

    def curvature(active: NDArray[np.bool_], rho: float) -> tuple[Floats, Floats]:
        """Return the Hessian on a support, and the mean of the support's columns."""
        block = errors[:, active]
        mass = counts[active]
        mean = block @ mass / mass.sum()
        block = block - mean[:, None]
        return np.eye(len(errors)) + (block * mass) @ block.T / rho, mean

    weights = counts / counts.sum()
    stages = max(1, int(np.ceil(np.log10(counts.sum() / ridge))) + 1)
    for rho in ridge * 10.0 ** np.arange(stages - 1, -1, -1):
        active = weights > 0.0
        residual: Floats = np.asarray(np.linalg.solve(*curvature(active, rho)), float)
        value, weights = dual(residual, rho)
        if rho > ridge and np.array_equal(weights > 0.0, active):
            continue
        for _ in range(100):
            active = weights > 0.0
            step = np.linalg.solve(curvature(active, rho)[0], errors @ weights - residual)
            for length in 0.5 ** np.arange(40.0):
                trial, moved = dual(residual + length * step, rho)
                if trial >= value - 1e-13 * abs(value):
                    break
            residual = residual + length * step
            value = trial
            weights = moved
            if length == 1.0 and np.array_equal(weights > 0.0, active):
                break
    return _polish(errors, ridge, counts, weights)


def _polish(errors: Floats, ridge: float, counts: Floats, weights: Floats) -> Floats:
    """Solve again on a small support: the dual divides its rounding error by the ridge."""
    active = weights > 0.0
    if active.sum() <= _ACTIVE_SET_LIMIT:
        weights[active] = _active_set(errors[:, active], ridge, counts[active])
    return weights

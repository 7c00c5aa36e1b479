"""Who is treated in a simulated panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.solver.simplex import simplex_weights

KINDS = ("random", "logistic", "synthetic", "actual")
_RIDGE = 1e-6  # keeps the logit finite when the factors separate the flagged units


@dataclass(frozen=True)
class Assignment:
    """`chances` are probabilities for ``"logistic"``, and otherwise relative odds."""

    kind: str
    chances: Floats

    def draw(self, rng: np.random.Generator, size: int) -> Rows:
        """Return the treated units. A logistic draw may have fewer than `size`, but never none."""
        n = len(self.chances)
        if self.kind == "logistic":
            drawn = np.flatnonzero(rng.random(n) < self.chances)
            return rng.permutation(drawn)[:size] if len(drawn) else rng.integers(n, size=1)
        if self.kind == "actual" and size == self.chances.sum():
            return np.flatnonzero(self.chances)
        return rng.choice(n, size, replace=False, p=self.chances / self.chances.sum())


def _logistic(loadings: Floats, flagged: Mask) -> Floats:
    design = np.column_stack([np.ones(len(flagged)), loadings])
    slopes, ridge = np.zeros(design.shape[1]), _RIDGE * np.eye(design.shape[1])

    def loss(candidate: Floats) -> float:
        index = design @ candidate
        return float(
            (np.logaddexp(0.0, index) - flagged * index).sum() + candidate @ ridge @ candidate / 2
        )

    for _ in range(200):
        chances = expit(design @ slopes)
        hessian = (design.T * chances * (1.0 - chances)) @ design + ridge
        step = np.linalg.solve(hessian, design.T @ (flagged - chances) - ridge @ slopes)
        while loss(slopes + step) > loss(slopes) and np.abs(step).max() > 1e-10:
            step /= 2.0
        slopes = slopes + step
        if np.abs(step).max() < 1e-9:
            break
    result: Floats = expit(design @ slopes)
    return result


def _synthetic(outcome: Floats, flagged: Mask) -> Floats:
    """Synthetic-control weights are sparse, so every other unit keeps a small chance."""
    chances = np.full(len(flagged), 1e-3 / len(flagged))
    chances[~flagged] += simplex_weights(outcome[~flagged].T, outcome[flagged].mean(axis=0))[0]
    return chances


def fit_assignment(kind: str, flagged: Mask, loadings: Floats, outcome: Floats) -> Assignment:
    """Fit one of `KINDS` to the flagged units. `outcome` is complete, and before treatment."""
    if kind == "logistic":
        return Assignment(kind, _logistic(loadings, flagged))
    if kind == "synthetic":
        return Assignment(kind, _synthetic(outcome, flagged))
    return Assignment(kind, flagged.astype(float) if kind == "actual" else np.ones(len(flagged)))

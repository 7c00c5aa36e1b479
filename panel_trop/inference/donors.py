"""How the stand-ins of one placebo draw lean on each other when each is fitted alone.

With ``W_ij`` the weight of unit j in the prediction for unit i, and `e` their errors alone, their
errors without each other are ``(I − W)⁻¹ e``. That is exact for DID on a complete block. Where
spells differ, j's error counts only as far as it has moved since the periods that i is compared on.
"""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows

_CLOSE = 0.5  # a determinant of I − W below which stand-ins are mainly each other's donors
_MOST_FACTORS = 12
_PASSES = 3  # each takes the baselines' errors through one more stand-in


def without_each_other(errors: Floats, weights: Floats, time: Floats) -> tuple[Floats, Mask]:
    """Return the errors (draws × stand-ins × periods), and the draws in which they are unsafe.

    `weights` is draws × stand-ins × stand-ins × periods. A stand-in with no error in a period
    counts as a donor there, even if it is masked. The caller fits the draws where that matters.
    `time` is shaped like `errors`, and has each period's share in a stand-in's baseline.
    """
    seen = ~np.isnan(errors)
    leaning = (weights * seen[:, :, None] * seen[:, None]).transpose(0, 3, 1, 2)
    system = np.eye(errors.shape[1]) - leaning
    unsafe = ~(np.linalg.det(system) > _CLOSE)
    system[unsafe] = np.eye(errors.shape[1])
    inverse, alone = np.linalg.inv(system), np.where(seen, errors, 0.0)
    solved = np.einsum("dtij,djt->dit", inverse, alone)
    for _ in range(_PASSES * bool(time.any())):
        before = np.einsum("dijt,dij->dit", weights, time @ solved.swapaxes(1, 2))
        solved = np.einsum("dtij,djt->dit", inverse, alone - seen * before)
    return np.where(seen, solved, np.nan), np.asarray(unsafe.any(axis=1))


def among(rows: Floats, index: Rows, places: Rows) -> Floats:
    """Return draws × stand-ins × stand-ins from `rows` of weights over the controls.

    In each draw, `index` gives the stand-ins' rows and `places` their columns.
    """
    weights: Floats = rows[index[:, :, None], places[:, None, :]]
    return weights


def through_factors(net: Floats, time: Floats, penalty: float, unit: Floats, own: Rows) -> Floats:
    """Return roughly the donors' weights in the predictions for units `own`, low-rank term and all.

    `net` holds the controls less their two-way fit, and `unit` has a row of weights for each of
    `own`, in which a unit at no distance has 1. A period's fit is a ridge regression on the units'
    loadings. Soft thresholding stands in for those.
    """
    centred = net - (net @ time / (time.sum() or 1.0))[:, None]
    left, values, _ = np.linalg.svd(centred * time, full_matrices=False)
    strengths = 2.0 * values[:_MOST_FACTORS] / max(penalty, 1e-12 * values[0], 1e-300) - 1.0
    kept = np.flatnonzero(strengths > 0.0)
    x = np.column_stack([np.ones(len(net)), left[:, kept] * np.sqrt(strengths[kept])])
    mass, size = unit.sum(axis=1, keepdims=True), x.shape[1]
    shares = unit / np.maximum(mass, 1e-300)
    grams = (shares @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(-1, size, size)
    # Each system is divided by its mass, which may be far too small to be added to the ridge.
    ridges = np.column_stack([mass == 0.0, *[1.0 / np.maximum(mass, 1e-100)] * (size - 1)])
    grams += ridges[:, None] * np.eye(size)
    weights: Floats = shares * (np.linalg.solve(grams, x[own, :, None])[..., 0] @ x.T)
    return weights

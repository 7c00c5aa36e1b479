"""What a fit's weights imply: the residuals, and the covariates' imbalance, that they leave."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample

_MOST_WORK = 3e6  # targets × units. Beyond it weights are many and small, and taken as equal


def _too_large(sample: Sample) -> bool:
    return bool(sample.targets.sum() * len(sample.outcome) > _MOST_WORK)


def residual_paths(estimator: Estimator, sample: Sample) -> Floats:
    """Return ``d_is − Σ_r θ_r d_ir``, where ``d_is = Y_is − Σ_j ω_j Y_js``, for treated units i.

    The weights are those of the unit's middle target. It is NaN outside its untreated cells.
    """
    usable = sample.untreated
    outcome = first_stage(sample).adjusted
    order = np.cumsum(sample.targets, axis=1)
    middle = sample.targets & (order == (order[:, -1:] + 1) // 2)
    residuals = np.full(outcome.shape, np.nan)
    for part in estimator.weights(sample):
        cells = part.cells[middle[part.cells[:, 0], part.cells[:, 1]]]
        for period in set(cells[:, 1].tolist()):
            omega = part.unit.on(usable[:, period])
            donors = np.flatnonzero(omega)
            paths = outcome[donors]
            if not usable[donors].all():
                additive = sample.remember("additive", lambda: sample.additive(outcome))
                paths = np.where(usable[donors], paths, additive[donors])
            synthetic = omega[donors] @ paths
            for unit in cells[cells[:, 1] == period, 0]:
                difference = np.where(usable[unit], outcome[unit] - synthetic, np.nan)
                seen = ~np.isnan(difference)
                theta = part.time.on(usable[unit])
                level = (
                    difference[seen].mean() if seen.any() else 0.0
                )  # for weights on missing cells
                residuals[unit] = difference - theta @ np.where(seen, difference, level)
    return residuals


def covariate_shifts(estimator: Estimator, sample: Sample) -> Floats:
    """Return the (K × targets) moves of the covariates that the weights do not predict.

    An error in a slope, times this, is an error in that cell's effect.
    """
    usable = sample.untreated
    moves = np.array([x - sample.additive(x) for x in sample.covariates])
    shifts = np.nan_to_num(moves)
    known = np.where(usable, moves, 0.0)
    if _too_large(sample):
        return shifts[:, sample.targets]
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        for i in np.unique(unit):
            mine = period[unit == i]
            earlier = known @ part.time.on(usable[i])
            for t in mine:
                theirs = (known[:, :, t] - earlier) @ part.unit.on(usable[:, t])
                shifts[:, i, t] = moves[:, i, t] - earlier[:, i] - theirs
    return np.nan_to_num(shifts[:, sample.targets])


def plain_shifts(sample: Sample, placebos: Positions) -> Iterator[Floats]:
    """Yield those moves under equal weights, with each row of `placebos` as the treated units."""
    usable = sample.untreated
    units = sample.treated_units
    moves = np.nan_to_num([x - sample.additive(x) for x in sample.covariates])
    moves *= usable | sample.targets
    for placebo in placebos:
        both = usable[placebo] & usable[units]
        earlier = (moves[:, placebo] * both).sum(axis=2) / np.maximum(both.sum(axis=1), 1)
        yield (moves[:, placebo] - earlier[:, :, None])[:, sample.targets[units]]

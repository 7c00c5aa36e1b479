"""What a fit's weights imply: which donors are leaned on, and what is left unmatched."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from panel_trop.estimators.base import Estimator
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample

_MOST_WORK = 3e6  # targets × units. Beyond it weights are many and small, and taken as equal


def _too_large(sample: Sample) -> bool:
    return bool(sample.targets.sum() * len(sample.outcome) > _MOST_WORK)


def donor_matrix(estimator: Estimator, sample: Sample, units: Rows) -> Floats | None:
    """Return the treated `units`' mean weights on all units; None on a large panel."""
    if _too_large(sample) or not sample.targets.any():
        return None
    weights = np.zeros((len(units), len(sample.outcome)))
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        for t in np.unique(period):
            weights[units.searchsorted(unit[period == t])] += part.unit.on(sample.untreated[:, t])
    means: Floats = weights / np.maximum(sample.targets[units].sum(axis=1, keepdims=True), 1)
    return means


def covariate_shifts(estimator: Estimator, sample: Sample) -> Floats:
    """Return the (K × targets) moves of the covariates that the weights do not predict.

    An error in a slope, times this, is an error in that cell's effect.
    """
    usable = sample.untreated
    moves = np.array([x - sample.additive(x) for x in sample.covariates])
    shifts, known = np.nan_to_num(moves), np.where(usable, moves, 0.0)
    for part in () if _too_large(sample) else estimator.weights(sample):
        unit, period = part.targets_in(sample)
        for i in np.unique(unit):
            mine, earlier = period[unit == i], known @ part.time.on(usable[i])
            for t in mine:
                theirs = (known[:, :, t] - earlier) @ part.unit.on(usable[:, t])
                shifts[:, i, t] = moves[:, i, t] - earlier[:, i] - theirs
    return np.nan_to_num(shifts[:, sample.targets])


def plain_shifts(sample: Sample, casts: Rows) -> Iterator[Floats]:
    """Yield those moves under equal weights, with each row of `casts` as the treated units."""
    usable, units = sample.untreated, sample.treated_units
    moves = np.nan_to_num([x - sample.additive(x) for x in sample.covariates])
    moves *= usable | sample.targets
    for cast in casts:
        both = usable[cast] & usable[units]
        earlier = (moves[:, cast] * both).sum(axis=2) / np.maximum(both.sum(axis=1), 1)
        yield (moves[:, cast] - earlier[:, :, None])[:, sample.targets[units]]

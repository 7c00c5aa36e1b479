"""Gives the periods that are absent for every unit a column, so that a season stays in step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from panel_trop.estimators.base import CellWeights, Estimate, Profile
from panel_trop.estimators.sample import Metric, Rows, Sample


def with_holes(sample: Sample, slots: Rows) -> Sample:
    """Return the sample with its periods at `slots`, and nothing observed between them."""

    def spread(values: Any, fill: Any = 0) -> Any:
        wide = np.full((*values.shape[:-1], slots[-1] + 1), fill, values.dtype)
        wide[..., slots] = values
        return wide

    cells = sample.untreated, sample.treated, sample.targets, sample.covariates
    untreated, treated, targets, covariates = map(spread, cells)
    weights = None if sample.weights is None else spread(sample.weights)
    rest = covariates, sample.counts, sample.rows, Metric(), weights, None, sample.slopes
    weighting = sample.weighting
    if weighting is not None:
        weighting = replace(weighting, cells=spread(weighting.cells))
    outcome = spread(sample.outcome, np.nan)
    return Sample(
        outcome, untreated, treated, targets, *rest, weighting=weighting, baseline=sample.baseline
    )


def estimate_at(estimate: Estimate, slots: Rows) -> Estimate:
    """Return an estimate of `with_holes` over the sample's own periods."""
    effects, counterfactual = estimate.effects[:, slots], estimate.counterfactual[:, slots]
    return replace(estimate, effects=effects, counterfactual=counterfactual)


def weights_at(weights: CellWeights, slots: Rows) -> CellWeights:
    """The same for weights. A hole is filled in from its neighbours, so they take its weight."""
    cells, every = weights.cells, np.arange(slots[-1] + 1)
    place, theta = np.interp(every, slots, np.arange(len(slots))), weights.time.raw()
    left, share = place.astype(np.intp), place % 1.0
    moved = np.bincount(np.r_[left, left + 1], np.r_[theta * (1.0 - share), theta * share])
    cells = np.column_stack([cells[:, 0], slots.searchsorted(cells[:, 1])])
    return CellWeights(cells, weights.unit, Profile(moved[:-1].astype(float)))

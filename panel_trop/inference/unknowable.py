"""What draws cannot show: noise that the data lack, and the error of a slope from few units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.covariates import effective_clusters, first_stage
from panel_trop.estimators.sample import Sample

FEWEST_CLUSTERS = 2.0  # effective ones, for a slope's standard error
_ROUNDING = 1e-13  # of the outcome
_MATERIAL = 0.25  # of an effect's variance
NO_NOISE = (
    "the data show no noise beyond rounding, as when the controls are constant or move as one. "
    "That does not show that there is none"
)


def rounding_error(sample: Sample) -> float:
    """Return the size below which a residual of the outcome is only rounding."""
    values = np.array([sample.outcome, first_stage(sample).adjusted])
    return _ROUNDING * float(np.abs(values[:, sample.untreated]).max(initial=0.0))


def move_as_one(sample: Sample, units: Positions) -> bool:
    """Say whether fixed effects and covariates fit these units' untreated cells exactly.

    As placebo units they then show an estimator's own misfit at most, and no noise.
    """

    def exact() -> bool:
        part = replace(sample.take(units), slopes=None)
        adjusted = first_stage(part).adjusted
        residuals = (adjusted - part.additive(adjusted))[part.untreated]
        return bool((np.abs(residuals) <= rounding_error(part)).all())

    return len(units) > 1 and sample.remember(("move as one", units.tobytes()), exact)


def slope_shares(
    sample: Sample, clusters: Positions, shifts: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """Return the slopes' share of each statistic's variance, and the clusters that decide it.

    An error of one in slope k moves statistic g by ``shifts[k, g]``. The share is that under
    independent noise, and is zero where it is slight. A unit's noise is taken to be at least the
    panel's, because a slope that it decides hides some of it. Clusters are counted by Kish's
    effective number, (Σ h)² / Σ h², of their leverages h on the statistic.
    """
    stage = first_stage(sample)
    sizes = np.linalg.norm(stage.design, axis=0)
    design = stage.design / sizes
    scaled = np.nan_to_num(shifts[stage.kept]) / sizes[:, None]
    directions = np.linalg.solve(design.T @ design, scaled)
    ends = np.cumsum(sample.untreated.sum(axis=1))[:-1]
    typical = np.mean(stage.residuals**2)
    leverage = np.zeros((clusters.max() + 1, len(errors)))
    variance = np.zeros(len(errors))
    blocks = zip(clusters, np.split(design, ends), np.split(stage.residuals, ends), strict=True)
    for cluster, rows, residuals in blocks:
        own = ((rows @ directions) ** 2).sum(axis=0)
        leverage[cluster] += own
        variance += own * max(residuals @ residuals / max(len(residuals), 1), typical)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.minimum(variance / errors**2, 1.0)
        effective = 1.0 / ((leverage / leverage.sum(axis=0)) ** 2).sum(axis=0)
    material: Mask = shares > _MATERIAL
    return np.where(material, shares, 0.0), np.where(material, effective, np.inf)


def few_clusters(sample: Sample, clusters: Positions) -> Mask:
    """Flag the covariates whose slopes are decided by under half of the clusters."""
    kept = first_stage(sample).kept
    few = np.zeros(len(kept), bool)
    if kept.any():
        few[kept] = 2.0 * effective_clusters(sample, clusters) < max(clusters.max() + 1, 4)
    return few

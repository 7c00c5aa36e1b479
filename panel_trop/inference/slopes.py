"""What the errors of the covariates' slopes add to the variance of an effect.

By the delta method that is ``m' V m``, where V is the slopes' covariance, and m says how far an
error of one in each slope moves the statistic.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.balance import covariate_shifts, plain_shifts
from panel_trop.estimators.covariates import effective_clusters, extrapolation, first_stage
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Procedure, indicator, relative_to
from panel_trop.inference.method import Estimand
from panel_trop.inference.placebo import PlainPlacebo

ORDINARY_SHIFT = 0.1  # of the variance: what the placebo units' own covariates may have put there
_FAR_SHIFT = 9.0  # times the placebo units' mean square
_ASSIGNMENTS = 50  # of placebo units, which show that mean square however few the draws are


@dataclass(frozen=True)
class SlopeErrors:
    """An error of one in slope k moves target c by ``shifts[k, c]``; the errors' `covariance`."""

    shifts: Floats
    covariance: Floats

    @classmethod
    def of(cls, study: Study, procedure: Procedure) -> SlopeErrors:
        """Compute both for the sample and the estimator of a procedure."""
        estimator = procedure.held
        sample = procedure.sample(study)
        core, fitted = estimator.core(sample)
        shifts = np.zeros(sample.covariates.shape)
        shifts[:, fitted.targets] = covariate_shifts(core, fitted)
        shifts *= np.nan_to_num(estimator.sizes(sample))[:, None]
        return cls(shifts[:, sample.targets], estimator.slope_covariance(sample, study.clusters))

    def moves(self, estimand: Estimand) -> Floats:
        """Return how far an error of one in each slope moves each statistic (K × G)."""
        return relative_to(estimand.averages.of(self.shifts), estimand.reference)

    def variances(self, moves: Floats) -> Floats:
        """Return ``m' V m`` for each column m of `moves`."""
        return np.nan_to_num((moves * (self.covariance @ moves)).sum(axis=0))

    def beyond_placebos(self, estimand: Estimand, seed: int) -> Mask:
        """Flag the statistics whose covariates move far more than those of placebo units do."""
        study = estimand.study
        placebos = PlainPlacebo.at_most(study, _ASSIGNMENTS, seed).placebo_units(study)
        units = np.vstack([study.sample.treated_units, placebos])
        units = units[:, np.isin(units[0], estimand.sample.treated_units)]
        own, *theirs = (
            self.variances(relative_to(estimand.averages.of(shifts), estimand.reference))
            for shifts in plain_shifts(estimand.sample, units)
        )
        far: Mask = own > _FAR_SHIFT * np.mean(theirs, axis=0)
        return far


def baseline_factors(estimand: Estimand) -> Floats:
    """Return what scales placebo draws up where ``baseline()`` extrapolates to the treated units.

    The slopes give each control a further coefficient b in a statistic, which adds ``Σ b²`` to its
    variance. Placebo units are typical controls, and show only the mean leverage J / n of each.
    """
    sample = estimand.sample
    sizes = estimand.sizes
    if sample.baseline is None:
        return np.ones(len(sizes.own))
    unit = np.nonzero(sample.targets)[0]
    donors = sample.controls if len(sample.controls) else np.arange(len(sample.outcome))
    terms, influence = extrapolation(sample, donors)
    clusters = estimand.study.clusters[donors]
    by_cluster = indicator(clusters, clusters.max() + 1) @ influence
    distances = np.nan_to_num(estimand.averages.of(terms[unit].T))
    added = ((by_cluster @ distances) ** 2).sum(axis=0)
    shown = sizes.own * terms.shape[1] / len(donors)
    plain = sizes.own + sizes.other
    return np.sqrt(np.maximum((plain + added) / np.maximum(plain + shown, 1e-300), 1.0))


FEWEST_CLUSTERS = 2.0  # effective ones, for a slope's standard error

_MATERIAL = 0.25  # of an effect's variance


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

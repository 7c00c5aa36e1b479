"""Heterogeneous effects: a test of a constant effect, and a note on what an interval covers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.estimators.base import Estimate
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.preprocessing import unit_sizes
from panel_trop.estimators.study import Study
from panel_trop.exceptions import ConstantEffectWarning, PanelTropWarning
from panel_trop.inference.clusters import MIN_CLUSTERS, treatment_groups, units_of
from panel_trop.inference.covariance import Covariance
from panel_trop.inference.draws import deviations, root_mean_square
from panel_trop.inference.intervals import p_values
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.prediction_errors import first_start, residual_noise, two_way_residuals
from panel_trop.inference.variance import VarianceEstimator
from panel_trop.runtime.parallel import Runner

_WIDER = 2.0  # times the error that noise explains


def constancy_notices(
    variance: VarianceEstimator, joint: Estimate, covariance: Covariance, runner: Runner
) -> list[PanelTropWarning]:
    """Warn if the joint and pooled estimates differ by more than the draws can explain."""
    if not variance.choice.runs:
        return []
    sample = variance.study.sample
    flexible = variance.procedure.estimator.flexible().fit(sample, runner, detailed=True)
    att = float(joint.effects[sample.targets] @ variance.study.shares)
    pooled = float(flexible.effects[sample.targets] @ variance.study.shares)
    contrasts = deviations(variance.kind, variance.draws(variance.kind, runner).contrasts[:, None])
    solver_error = 1e-4 * np.std(sample.outcome[sample.untreated])
    error = np.maximum(root_mean_square(contrasts), solver_error)
    (pvalue,) = p_values(np.array([att - pooled]), error, covariance.df[:1])
    message = (
        f"The data reject a constant effect: joint gives {att:.4g} and pooled {pooled:.4g} "
        f"(p = {pvalue:.2g}). The joint estimate is then biased. Use method='pooled'."
    )
    return [ConstantEffectWarning(message)] if pvalue < 0.05 else []


def _error_from_noise(study: Study, shares: Floats, sizes: Floats) -> float:
    """Return a rough studentized standard error of DID, which has a closed form.

    `shares` are the units' shares of the average, and `sizes` what their outcomes are divided by.
    Within a cluster their errors are added up.
    """
    sample = study.sample
    untreated = sample.untreated & ~np.isnan(sizes)[:, None]
    sample = replace(sample, outcome=sample.outcome / sizes[:, None], untreated=untreated)
    controls = units_of(study, treatment_groups(study).controls)
    start, horizon = first_start(sample)
    scales = residual_noise(two_way_residuals(sample, start), horizon, controls)
    outcome = first_stage(sample).adjusted
    net = np.ma.masked_invalid(outcome - sample.additive(outcome))
    net[~sample.untreated] = np.ma.masked
    during = sample.targets.any(axis=0)
    errors = (net[:, during].mean(axis=1) - net[:, :start].mean(axis=1)) / scales
    typical = np.sqrt(np.ma.filled((errors[controls] ** 2).mean(), np.nan))
    by_cluster = np.bincount(study.clusters, shares * scales * np.nan_to_num(sizes))
    return float(typical * np.linalg.norm(by_cluster))


def heterogeneity_notes(
    variance: VarianceEstimator, estimate: Estimate, error: float, is_log: bool
) -> list[str]:
    """Say what a resampled interval is for, if it mostly measures how effects differ."""
    study = variance.study
    sample = study.sample
    if variance.kind in PLACEBOS or sample.arms is not None or not error > 0.0:
        return []
    if len(treatment_groups(study).controls) < MIN_CLUSTERS or not first_start(sample)[0]:
        return []
    shares = sample.cell_weights * sample.targets / sample.cell_weights[sample.targets].sum()
    unit_shares = shares.sum(axis=1)
    # Unequal controls widen a bootstrap too, so only the treated clusters' own dispersion counts.
    by_unit = np.where(sample.targets, shares * estimate.effects, 0.0).sum(axis=1)
    by_cluster = np.bincount(study.clusters, by_unit - by_unit.sum() * unit_shares)
    dispersion = min(error, float(np.linalg.norm(by_cluster)))

    def exceeds_noise(sizes: Floats) -> bool:
        return dispersion > _WIDER * _error_from_noise(study, unit_shares, sizes)

    estimator = variance.procedure.estimator
    is_amount = sample.outcome[sample.untreated | sample.treated].min() >= 0.0 and not is_log
    could_be_relative = is_amount and not estimator.traits.relative
    if exceeds_noise(estimator.sizes(sample)):
        remedy = "use cov_type='studentized'."
        if could_be_relative:
            remedy += " If effects are in proportion to size, relative=True may narrow it more."
    elif could_be_relative and exceeds_noise(unit_sizes(sample)):
        remedy = "use relative=True, whose interval is studentized."
    else:
        return []
    return [
        f"The treated units' estimated effects differ widely, and the {variance.kind} counts that "
        "as uncertainty: its interval is for the mean effect in other units like these. For the "
        f"effect in these units themselves, {remedy}"
    ]

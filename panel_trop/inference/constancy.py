"""The test behind the joint method's warning: joint against pooled, on the same draws."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.base import Estimate
from panel_trop.exceptions import ConstantEffectWarning, PanelTropWarning
from panel_trop.inference.coefficients import Covariance
from panel_trop.inference.intervals import p_values
from panel_trop.inference.uncertainty import Uncertainty, deviations, root_mean_square
from panel_trop.parallel import Runner

_SIZE = 0.05


def constancy_notices(
    uncertainty: Uncertainty, joint: Estimate, covariance: Covariance, runner: Runner
) -> list[PanelTropWarning]:
    """Warn if joint and pooled differ by more than the draws can explain."""
    study, kind = uncertainty.study, uncertainty.verdict.kind
    if uncertainty.verdict.plan is None:  # as after one pass, which makes no joint fit
        return []
    rival = uncertainty.main.procedure.estimator.flexible().fit(study.sample, runner, detailed=True)
    att, pooled = (float(e.effects[study.sample.targets] @ study.shares) for e in (joint, rival))
    contrasts = uncertainty.draws(kind, runner).contrasts[:, None] * covariance.noise_factor
    solver_error = 1e-4 * np.std(study.sample.outcome[study.sample.untreated])
    error = np.maximum(root_mean_square(deviations(kind, contrasts)), solver_error)
    (pvalue,) = p_values(np.array([att - pooled]), error, covariance.df[:1])
    message = (
        f"The data reject a constant effect: joint gives {att:.4g} and pooled {pooled:.4g} "
        f"(p = {pvalue:.2g}). The joint estimate is then biased. Use method='pooled'."
    )
    return [ConstantEffectWarning(message)] if pvalue < _SIZE else []

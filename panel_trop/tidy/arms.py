"""One arm of a fit, as a fit of its own that every check can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import PanelError, label, suggestion
from panel_trop.fitting.fit import Fit
from panel_trop.inference.covariance import Covariance
from panel_trop.inference.draws import by_arm
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.variance import ArmVariance


def _view(fit: Fit, name: str) -> Fit:
    panel = fit.panel
    sample = fit.study.sample
    position = fit.effect_names.index(name)
    averages = by_arm(fit.study)
    _, joint = fit.parameters
    assert panel.arms is not None
    cells = averages.groups == position
    targets = np.zeros_like(sample.targets)
    if not fit.study.shares[cells].any():
        raise PanelError(f"No cell of the arm {name!r} has any weight.")
    targets[sample.targets] = cells
    study = replace(fit.study, sample=replace(sample, targets=targets))
    others = (panel.treatment == 1.0) & (panel.arms.codes != panel.arms.names.index(name))
    panel = replace(
        panel,
        treatment_name=name,
        treatment=np.where(others, np.nan, panel.treatment),
        cells=replace(panel.cells, targets=to_panel(panel, sample, targets)),
        arms=None,
    )
    draws = joint.draws[:, position]
    with fit.workers() as workers:
        kind = str(fit.variance.standard_errors(averages, workers)[0].kinds[position])
        if kind not in ("none", *PLACEBOS):  # as in any result, they lie around the estimate
            found = fit.variance.draws(kind, workers)
            draws = averages.of(found.effects, found.counts)[:, position]
    rows = np.r_[position, len(fit.effect_names) : len(joint.df)]
    covariance = Covariance(joint.matrix[np.ix_(rows, rows)], joint.df[rows], draws)
    shown = targets | (sample.untreated & targets.any(axis=1, keepdims=True))
    estimate = replace(
        fit.estimate,
        effects=np.where(targets, fit.estimate.effects, np.nan),
        counterfactual=np.where(shown, fit.estimate.counterfactual, np.nan),
    )
    variance = ArmVariance(fit.variance, study, cells, kind)
    parts = fit.tuned, estimate, variance, covariance, fit.choices, fit.notices, fit.run
    return Fit(panel, study, *parts, whole=fit)


def arm_of(fit: Fit, name: str) -> Fit:
    """See `Result.arm`."""
    if fit.whole is not None and name in fit.effect_names:
        return fit
    if fit.panel.arms is None:
        raise PanelError("This fit has no arms. They are written as in y ~ arms(a, b) | ...")
    if not isinstance(name, str) or name not in fit.effect_names:
        raise PanelError(f"There is no arm {label(name)}. {suggestion(name, fit.effect_names)}")
    return fit.remember(("arm", name), lambda: _view(fit, name))


def each_effect(fit: Fit) -> dict[str, Fit]:
    """Return the fit of each arm that has any weight; or the fit itself, if it has no arms."""
    if fit.panel.arms is None:
        return {fit.effect_names[0]: fit}
    estimates = fit.parameters[0]
    return {n: arm_of(fit, n) for k, n in enumerate(fit.effect_names) if not np.isnan(estimates[k])}

"""A fit's parameters and arms; the difference of two effects; adjusted p-values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats
from panel_trop.estimators.study import draw_order, to_panel
from panel_trop.exceptions import InferenceWarning, PanelError, emit, label, suggestion
from panel_trop.fitting.fit import Fit
from panel_trop.inference.covariance import Covariance
from panel_trop.inference.draws import Averages, by_arm
from panel_trop.inference.intervals import COLUMNS, StandardErrors, stepdown, tested
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.pairing import (
    Counterparts,
    Relation,
    Statistics,
    counterparts,
    paired_correlations,
    relation,
)
from panel_trop.inference.variance import ArmVariance
from panel_trop.runtime.arguments import check_choice


def _view(fit: Fit, name: str) -> Fit:
    """Return one arm as a fit of its own, which every check can take. Nothing is refitted."""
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
    changed = {
        "treatment": np.where(others, np.nan, panel.treatment),
        "targets": to_panel(panel, sample, targets),
        "arm": None,
    }
    panel = replace(panel.assign(changed), treatment_name=name)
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
    return replace(
        fit,
        panel=panel,
        study=study,
        estimate=estimate,
        variance=variance,
        covariance=covariance,
        _memory={},
        whole=fit,
    )


def arm_of(fit: Fit, name: str) -> Fit:
    """Return the fit of the arm with this name. See `Result.arm`."""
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


def parameters(fit: Fit, level: float = 0.95, alternative: str = "two-sided") -> pd.DataFrame:
    """Return a t test of each effect, and then of each slope. See `Result.tidy`."""
    estimates, covariance = fit.parameters
    errors = np.sqrt(np.diag(covariance.matrix))
    rows = tested(estimates, errors, covariance.df, level, alternative)
    terms = pd.Index([*fit.effect_names, *fit.study.covariates], name="term")
    return pd.DataFrame(rows, terms, COLUMNS)


UNSHARED = (
    "have some units in common, but different clusters or too few of the same controls, so their "
    "draws can neither be paired nor taken as independent."
)


def statistics(fit: Fit, averages: Averages, std_errors: StandardErrors) -> Statistics:
    """Return some averages of a fit as they are paired with another's."""
    whole = fit.whole or fit
    cluster = fit.choices.cluster
    if isinstance(fit.variance, ArmVariance):
        averages = averages.among(fit.variance.cells)
    order = whole.remember("draw order", lambda: draw_order(whole.panel, whole.study, cluster))
    return Statistics(whole.variance, averages, std_errors, order, whole.panel.periods, cluster)


def _effects(fit: Fit, arms: bool) -> Statistics:
    """Return the average effect, or else each arm's."""
    averages = by_arm(fit.study) if arms and fit.panel.arms else fit.variance.overall()
    with fit.workers() as workers:
        whole = not arms or fit.panel.arms is None
        std_errors = fit.variance.standard_errors(averages, workers, as_asked=whole)[0]
    return statistics(fit, averages, std_errors)


def _dependence(a: Fit, b: Fit) -> Counterparts | Relation:
    """Return how two average effects go together; their relation, unless they share draws."""
    if a.whole is not None and a.whole is b.whole:
        i = a.whole.effect_names.index(a.effect_names[0])
        j = a.whole.effect_names.index(b.effect_names[0])
        matrix = a.whole.parameters[1].matrix
        if not np.isnan(matrix[i, j]):
            correlations = matrix[i, [j]] / max(np.sqrt(matrix[i, i] * matrix[j, j]), 1e-300)
            return Counterparts(correlations, np.ones((2, 1)))
    ours = _effects(a, False)
    theirs = _effects(b, False)
    kind = relation(ours, theirs)
    if kind != "shared":
        return kind
    with a.workers() as workers:
        return counterparts(ours, theirs, workers)


def contrast(
    a: Fit,
    b: Fit,
    level: float = 0.95,
    arms: tuple[str | None, str | None] = (None, None),
    alternative: str = "two-sided",
) -> pd.Series:
    """Test the difference of two ATTs. See `ResultSet.contrast`.

    With standard errors s and correlation r, its variance is ``(s₁ − s₂)² + 2 (1 − r) s₁ s₂``.
    """
    if arms[0] is not None:
        a = arm_of(a, arms[0])
    if arms[1] is not None:
        b = arm_of(b, arms[1])
    variances = np.array([fit.covariance.matrix[0, 0] for fit in (a, b)])
    freedom = np.array([fit.covariance.df[0] for fit in (a, b)])
    found = _dependence(a, b)
    df = freedom.min()
    errors = np.sqrt(variances)
    if isinstance(found, Counterparts):
        correlation = found.correlations[0]
        errors = errors * found.factors[:, 0]
        draws = "shared"
    elif found == "independent":  # Welch's rule
        shares = variances / max(variances.sum(), 1e-300)
        correlation = 0.0
        df = 1.0 / max((shares**2 / freedom).sum(), 1e-300)
        draws = "independent"
    else:
        correlation = -1.0
        draws = "unknown"
        bound = "The standard error is the sum of theirs, the most that it can be."
        emit([InferenceWarning(f"The two fits {UNSHARED} {bound}")])
    error = np.sqrt(np.diff(errors) ** 2 + 2.0 * max(1.0 - correlation, 0.0) * errors.prod())
    rows = tested(np.array([a.att - b.att]), error, np.array([df]), level, alternative)
    result = pd.Series(rows[0], COLUMNS, name="contrast")
    result.attrs["draws"] = draws
    return result


def _families(effects: dict[int, Statistics]) -> list[list[int]]:
    """Group the fits whose draws can be paired. Each joins the first group that can take it."""
    groups: list[list[int]] = []
    for k, found in effects.items():
        for group in groups:
            if relation(*(effects[j] for j in group), found) == "shared":
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def adjusted(fits: Sequence[Fit], method: str) -> Floats:
    """Return an adjusted two-sided p-value for each of the fits' effects, in order."""
    check_choice("adjust", method, ("holm", "romano-wolf"))
    own = [parameters(fit)["pvalue"].to_numpy()[: len(fit.effect_names)] for fit in fits]
    pvalues = np.concatenate([np.empty(0), *own])
    if method == "holm":
        return stepdown(pvalues)
    places = np.split(np.arange(len(pvalues)), np.cumsum([len(p) for p in own])[:-1])
    effects = {k: _effects(fit, True) for k, fit in enumerate(fits) if not np.isnan(own[k]).all()}
    groups = _families(effects)
    pairs = (pair for two in combinations(groups, 2) for pair in product(*two))
    if any(relation(effects[j], effects[k]) != "independent" for j, k in pairs):
        emit([InferenceWarning(f"Some fits {UNSHARED} Between those, Holm's rule is used.")])
    families = []
    for group in groups:
        with fits[group[0]].workers() as workers:
            correlations = paired_correlations([effects[k] for k in group], workers)
        np.fill_diagonal(correlations, 1.0)
        families.append((np.concatenate([places[k] for k in group]), correlations))
    return stepdown(pvalues, families)

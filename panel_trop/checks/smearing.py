"""Duan's smearing factor, which turns a predicted logarithm into a predicted amount.

``exp(ŷ)`` falls short of the mean of ``Y``, by more the larger the prediction's error is. Controls
show by how much, when they are predicted as the treated units are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.formula.scale import Scale
from panel_trop.estimators.metrics import has_own_distance
from panel_trop.estimators.sample import Sample
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import indicator
from panel_trop.runtime.parallel import Runner
from panel_trop.runtime.two_way import linked

_FOLDS = 5
_MOST_COHORTS = 40  # with these two, the work is at most that of the default 200 draws
_CONTROLS_PER_UNIT = 200
_OUTLIER = 4.0  # times a unit's median change


class Smearing(NamedTuple):
    """The factor of each treated cell, and what the controls' noise does to it.

    The cells of one cohort, stratum and period share a comparison, which `comparisons` numbers.
    `influence` (comparisons × clusters, sparse) is each control's part in the log of its factor.
    """

    factors: Floats
    comparisons: Positions
    influence: Any


def noise_factors(errors: Floats) -> Floats:
    """Return ``exp(σ² / 2)`` for each row of errors in logarithms, which may have NaN.

    σ is ``√π / 2`` times the mean absolute change, as for normal noise, so a drift adds little.
    """
    changes = np.ma.masked_invalid(np.abs(np.diff(errors, axis=1, append=np.nan)))
    capped = np.ma.minimum(changes, _OUTLIER * np.ma.median(changes, axis=1, keepdims=True))
    factors: Floats = np.exp(np.pi / 8.0 * capped.mean(axis=1).filled(0.0) ** 2)
    return factors


def _cohorts(sample: Sample) -> list[tuple[Positions, Mask]]:
    """Return the units that are treated in the same periods, and those periods; largest first."""
    units = sample.treated_units
    spells = np.logical_or.accumulate(sample.treated[units], axis=1) & ~sample.untreated[units]
    patterns, cohort, sizes = np.unique(spells, axis=0, return_inverse=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_COHORTS]
    return [(units[cohort.ravel() == k], patterns[k]) for k in largest]


def _strata(sample: Sample) -> Positions:
    """Return each unit's stratum, which is zero if there are none."""
    return np.zeros(len(sample.outcome), np.intp) if sample.strata is None else sample.strata


def _folds(fit: Fit, rate: float, treated: Positions, periods: Mask) -> Iterator[Positions]:
    """Deal the cohort's controls into folds, by whole clusters and in the order of their size."""
    sample = fit.study.sample
    strata = _strata(sample)
    eligible = sample.untreated[:, periods].any(axis=1) & np.isin(strata, strata[treated])
    if fit.traits.stays_on:
        eligible &= ~sample.treated.any(axis=1)
    controls = np.flatnonzero(eligible)
    sizes = np.mean(rate * sample.outcome[controls], axis=1, where=sample.untreated[controls])
    controls = controls[np.lexsort((sizes, strata[controls]))]
    ranks = pd.factorize(fit.study.clusters[controls])[0]
    step = 1 + ranks.max(initial=0) // (_CONTROLS_PER_UNIT * len(treated))
    for fold in range(_FOLDS):
        yield controls[ranks % (step * _FOLDS) == fold * step]


def _as_cohort(sample: Sample, controls: Positions, treated: Positions, periods: Mask) -> Sample:
    """Give some controls the cohort's treated and untreated periods, and no others a target."""
    hidden = np.zeros_like(sample.targets)
    hidden[controls] = sample.untreated[controls] & periods
    untreated = sample.untreated.copy()
    untreated[controls] &= sample.untreated[treated].any(axis=0)
    wanted = sample.targets[treated].any(axis=0)
    return replace(
        sample,
        untreated=untreated,
        treated=sample.treated | hidden,
        targets=hidden & wanted & linked(untreated),
        weights=None,
    )


def _own_factors(sample: Sample, counterfactual: Floats, rate: float) -> Floats:
    """Return each unit's `noise_factors`, from its residuals in untreated periods."""
    return noise_factors(
        np.where(sample.untreated, rate * (sample.outcome - counterfactual), np.nan)
    )


def _predicted(fit: Fit, scale: Scale, sample: Sample, first: int, runner: Runner) -> pd.DataFrame:
    """Fit a fold, and return a row for each control's cell that could be predicted."""
    runner.stage("Predicting controls", fit.estimator.cost(sample)[0])
    estimate = fit.estimator.fit(sample, runner, detailed=True)
    unit, period = np.nonzero(np.isfinite(estimate.effects))
    errors = scale.rate * estimate.effects[unit, period]
    observed = scale.amounts(sample.outcome[unit, period])
    own = _own_factors(sample, estimate.counterfactual, scale.rate)
    columns = {
        "comparison": first + _strata(sample)[unit] * sample.outcome.shape[1] + period,
        "cluster": fit.study.clusters[unit],
        "observed": observed,
        "predicted": observed * np.exp(-errors) * own[unit],
        "error": errors,
        "cells": 1.0,
    }
    return pd.DataFrame(columns)


def _influence(by_cluster: pd.DataFrame) -> pd.Series:
    """Return the jackknife's terms for the log of each factor, less the controls' mean error.

    The fit's own draws hold that mean already, since it is part of the comparison.
    """

    def excess(sums: pd.DataFrame) -> Any:
        return np.log(sums["observed"] / sums["predicted"]) - sums["error"] / sums["cells"]

    grouped = by_cluster.groupby("comparison")
    whole = grouped.transform("sum")
    n_clusters = grouped["cells"].transform("size")
    rest = (whole - by_cluster).where(n_clusters > 1, whole)
    terms: pd.Series = (excess(whole) - excess(rest)) * np.sqrt(1.0 - 1.0 / n_clusters)
    return terms


def _without_controls(fit: Fit, rate: float) -> Floats:
    """Return the factors for cells whose controls cannot be predicted, from the effects' noise.

    With n equally noisy controls an effect has the variance ``σ² (1 + 1/n)``. The prediction's own
    noise lifts ``exp(ŷ)``, which so falls short by ``σ² (1 − 1/n) / 2``: by nothing in a pair.
    """
    sample = fit.study.sample
    unit, period = np.nonzero(sample.targets)
    strata = _strata(sample)
    n = (indicator(strata, strata.max() + 1) @ (1.0 * sample.untreated))[strata[unit], period]
    factors: Floats = noise_factors(rate * fit.estimate.effects)[unit] ** ((n - 1.0) / (n + 1.0))
    return factors


def _smearing(fit: Fit, scale: Scale) -> Smearing:
    """Predict the controls of each cohort fold by fold, and compare their sums with the truth."""
    sample = fit.study.sample
    unit, period = np.nonzero(sample.targets)
    strata = _strata(sample)
    n_periods = sample.outcome.shape[1]
    keys = np.full(len(unit), -1)
    tables = []
    # A constant effect leaves the noise in the counterfactual. A user's own distance is not
    # saved with a result, which must give the same total when it is loaded.
    own_distance = has_own_distance(fit.choices.time_distance, fit.choices.unit_distance)
    if not fit.traits.constant_effect and not own_distance:
        with fit.workers() as workers:
            for k, (treated, periods) in enumerate(_cohorts(sample)):
                first = k * (strata.max() + 1) * n_periods
                cells = np.isin(unit, treated)
                keys[cells] = first + strata[unit[cells]] * n_periods + period[cells]
                for controls in _folds(fit, scale.rate, treated, periods):
                    fold = _as_cohort(sample, controls, treated, periods)
                    if fold.targets.any():
                        tables.append(_predicted(fit, scale, fold, first, workers))
    factors = _without_controls(fit, scale.rate)
    used, comparisons = np.unique(keys, return_inverse=True)
    shape = len(used), fit.study.clusters.max() + 1
    if not tables:
        return Smearing(factors, comparisons, sparse.csr_array(shape))
    table = pd.concat(tables)
    by_cluster = table[table["comparison"].isin(used)].groupby(["comparison", "cluster"]).sum()
    sums = by_cluster.groupby("comparison").sum().reindex(keys)
    ratios = (sums["observed"] / sums["predicted"]).to_numpy()
    own = _own_factors(sample, fit.estimate.counterfactual, scale.rate)[unit]
    rows = used.searchsorted(by_cluster.index.get_level_values("comparison"))
    columns = by_cluster.index.get_level_values("cluster")
    influence = sparse.csr_array((_influence(by_cluster).to_numpy(), (rows, columns)), shape)
    return Smearing(np.where(np.isnan(ratios), factors, ratios * own), comparisons, influence)


def smearing(fit: Fit, scale: Scale) -> Smearing:
    """Return the factors ``c`` for which ``c exp(ŷ)`` predicts the treated cells' amounts.

    For each cohort, stratum and period, ``c = Σ Y / Σ exp(ŷ)`` over the controls, each predicted
    from the other folds. Units differ in noise, so every ``exp(ŷ)``, a control's too, is first
    multiplied by its unit's `noise_factors`. An arm has the factors of the whole fit.
    """
    whole = fit.whole or fit
    found = whole.remember(("smearing", scale.rate), lambda: _smearing(whole, scale))
    cells = fit.study.sample.targets[whole.study.sample.targets]
    return Smearing(found.factors[cells], found.comparisons[cells], found.influence)

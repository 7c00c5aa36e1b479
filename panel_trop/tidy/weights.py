"""The weights behind a fit in the user's labels, and how well they balance."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.refit import donor_weights
from panel_trop.data.tables.codes import position
from panel_trop.data.tables.values import read_numbers
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.estimators.study import to_panel
from panel_trop.estimators.trop import lambdas_of
from panel_trop.exceptions import (
    ConvergenceWarning,
    MissingDataWarning,
    PanelError,
    emit,
    label,
    listed,
)
from panel_trop.fitting.fit import Fit
from panel_trop.runtime.two_way import two_way_fit
from panel_trop.tuning import tunable


class Weights(NamedTuple):
    """A Series of weights over the units, and one over the periods."""

    unit: pd.Series
    time: pd.Series


def weights(fit: Fit, unit: Hashable | None, period: Hashable | None) -> Weights:
    """Return the mean weights over some targets, or one cell's raw ones. See `Result.weights`."""
    panel = fit.panel
    sample = fit.study.sample
    wanted = sample.targets.copy()
    if unit is not None:
        wanted &= (sample.rows == position(panel.units, unit))[:, None]
    if period is not None:
        wanted &= np.arange(len(panel.periods)) == position(panel.periods, period)
    if not wanted.any():
        given = label(tuple(part for part in (unit, period) if part is not None))
        raise PanelError(f"There is no treated cell at {given}, so there are no weights.")
    one_cell = unit is not None and period is not None
    shares = np.where(wanted, fit.study.sample.cell_weights, 0.0)
    shares = shares / shares.sum() if shares.any() else wanted / wanted.sum()
    across = np.zeros(len(wanted))
    along = np.zeros(len(panel.periods))
    for part in fit.estimator.weights(sample):
        share = shares[part.cells[:, 0], part.cells[:, 1]].sum()
        if share:
            across += share * (part.unit.raw() if one_cell else part.unit.shares())
            along += share * (part.time.raw() if one_cell else part.time.shares())
    return _labelled(fit, across, along)


def donors(fit: Fit) -> Weights:
    """Return the weights on the cells that the targets are compared with. See `Result.donors`."""
    return _labelled(fit, *donor_weights(fit))


def _labelled(fit: Fit, across: Floats, along: Floats) -> Weights:
    """Label the weights across the sample's units, and along its periods."""
    across = np.nan_to_num(to_panel(fit.panel, fit.study.sample, across))
    return Weights(
        pd.Series(across, fit.panel.units, name="weight"),
        pd.Series(along, fit.panel.periods, name="weight", copy=True),
    )


_COLUMNS = ["treated", "donors", "controls", "std_diff_donors", "std_diff_controls"]


def _values(fit: Fit, name: Hashable) -> Floats:
    """Return a term of the formula, or else a column, over the sample's cells."""
    panel = fit.panel
    source = fit.panel.source
    terms: dict[Any, Floats] = {panel.outcome_name: panel.outcome, **panel.covariates}
    if name not in terms:
        terms[name] = source.average(read_numbers(str(name), source.column(name), source.where))
    return terms[name][fit.study.sample.rows]


def _starts(fit: Fit) -> Positions:
    """Return each unit's first period under any arm, even one with no outcome; or else T."""
    adoption = (fit.whole or fit).panel.adoption[fit.study.sample.rows]
    return np.where(adoption < 0, len(fit.panel.periods), adoption)


def _cohorts(fit: Fit) -> dict[int, Floats]:
    """Return the weights on the units of each cohort, and then on its donors."""
    sample = fit.study.sample
    first = _starts(fit)
    shares = sample.cell_weights * sample.targets
    cohorts = {k: np.zeros((2, len(first))) for k in set(first[shares.any(axis=1)].tolist())}
    for part in fit.estimator.weights(sample):
        for unit, period in part.targets_in(sample).T:
            share = shares[unit, period]
            if share:
                cohorts[first[unit]][0, unit] += share
                cohorts[first[unit]][1] += share * part.unit.on(sample.untreated[:, period])
    return cohorts


def _means(values: Floats, seen: Mask, counts: Floats) -> Floats:
    """Return each unit's mean over the same periods, or a trend would pass for an imbalance.

    Its missing cells are filled with unit and period effects.
    """
    if seen.any() and not seen[seen.any(axis=1)][:, seen.any(axis=0)].all():
        values = np.where(seen, values, two_way_fit(values, seen, counts))
        seen = ~np.isnan(values)
    means: Floats = np.where(seen, values, 0.0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    return means


def _row(fit: Fit, name: Hashable, cohorts: dict[int, Floats]) -> list[float]:
    """Return one variable's row of the balance table: each cohort's means, averaged by weight."""
    sample = fit.study.sample
    values = _values(fit, name)
    waiting = (np.arange(values.shape[1]) < _starts(fit)[:, None]) & ~np.isnan(values)
    found = []
    masses = []
    lacking = np.zeros(len(values), bool)
    for first, (own, donors) in cohorts.items():
        seen = waiting[:, :first] & waiting[own > 0.0, :first].any(axis=0)
        known = seen.any(axis=1)
        means = _means(values[:, :first], seen, sample.counts)
        controls = ~sample.treated.any(axis=1) if len(sample.controls) else donors != 0.0
        group_weights = np.array([own, donors, controls * sample.counts]) * known
        lacking |= ~known & ((own > 0.0) | (donors != 0.0) | controls)
        if (group_weights.sum(axis=1) > 0.0).all():
            variance = float(np.cov(means[known], aweights=sample.counts[known]))
            found.append([*(group_weights @ means / group_weights.sum(axis=1)), variance])
            masses.append(group_weights[0].sum())
    if not found:
        raise PanelError(
            f"{name!r} has no value before treatment, in treated units or in controls."
        )
    if lacking.any():
        units = listed(fit.panel.units[np.sort(sample.rows[lacking])])
        emit([MissingDataWarning(f"{name!r} has no earlier value for {units}, left out of it.")])
    treated, donors, controls, variance = np.average(found, axis=0, weights=masses)
    scale = np.sqrt(variance) if np.sqrt(variance) > 1e-12 * abs(treated) else np.nan
    return [treated, donors, controls, (treated - donors) / scale, (treated - controls) / scale]


def balance(fit: Fit, columns: Hashable | Iterable[Hashable] | None) -> pd.DataFrame:
    """Compare treated units, donors and controls before treatment. See `Result.balance`."""
    if columns is None:
        columns = [fit.panel.outcome_name, *fit.study.covariates, *fit.study.baseline]
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names: list[Any] = list(cast(Iterable[Hashable], columns)) if many else [columns]
    cohorts = fit.remember("cohort weights", lambda: _cohorts(fit))
    rows = [_row(fit, name, cohorts) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="column"), _COLUMNS, float)


_FACTORS = 4


def _factors(fit: Fit) -> tuple[Floats, Floats]:
    """Return Γ and Λ: the leading factors of the untreated outcomes, net of fixed effects.

    Treated cells take their counterfactual, and missing ones the fixed effects.
    """
    sample = fit.estimator.core(fit.study.sample)[1]
    effects = fit.estimate.effects / fit.estimator.sizes(fit.study.sample)[:, None]
    outcome = first_stage(sample).adjusted - np.where(sample.targets, effects, 0.0)
    known = sample.untreated | sample.targets
    residual = np.where(known, np.nan_to_num(outcome - sample.additive(outcome, known)), 0.0)
    left, values, right = np.linalg.svd(residual, full_matrices=False)
    root = np.sqrt(values[:_FACTORS])
    return left[:, :_FACTORS] * root, right[:_FACTORS].T * root


def _concentration(weights: Floats, available: int) -> list[float]:
    """Return the weight on the heaviest five and the heaviest half, and Kish's number."""
    if not weights.any():
        return [np.nan] * 3
    ranked = np.sort(weights)[::-1]
    return [
        ranked[:5].sum(),
        ranked[: max(available // 2, 1)].sum(),
        1.0 / float(weights @ weights),
    ]


def diagnostics(fit: Fit) -> pd.Series:
    """Return how concentrated the weights are, and how well they fit. See `Result.diagnostics`.

    The imbalances are ``‖Σ ω_j Γ_j − Γ_i‖`` and ``‖Σ θ_s Λ_s − Λ_t‖``, averaged over the targets.
    """
    sample = fit.study.sample
    loadings, factors = _factors(fit)
    of_units = np.zeros(3)  # the figures of `_concentration`
    of_periods = np.zeros(3)
    unit_imbalance = 0.0
    time_imbalance = 0.0
    mass = sample.cell_weights[sample.targets].sum()
    for part in fit.estimator.weights(sample):
        unit, period = part.cells.T
        shares = sample.cell_weights[unit, period] / mass
        for t in np.unique(period):
            donors = sample.untreated[:, t]
            here = period == t
            across = part.unit.shares(donors)
            imbalances = np.linalg.norm(across @ loadings - loadings[unit[here]], axis=1)
            of_units += shares[here].sum() * np.array(_concentration(across, donors.sum()))
            unit_imbalance += shares[here] @ imbalances
        patterns, pattern = np.unique(sample.untreated[unit], axis=0, return_inverse=True)
        for k, usable in enumerate(patterns):
            along = part.time.shares(usable)
            here = pattern.ravel() == k
            imbalances = np.linalg.norm(along @ factors - factors[period[here]], axis=1)
            of_periods += shares[here].sum() * np.array(_concentration(along, usable.sum()))
            time_imbalance += shares[here] @ imbalances
    residuals = sample.outcome - fit.estimate.counterfactual
    fitted = sample.untreated & ~np.isnan(residuals)
    mean_square = np.nan
    if fitted.any():
        mean_square = np.average(residuals[fitted] ** 2, weights=sample.cell_counts[fitted])
    scores = [row[3] for row in fit.tuned.tried if row[:3] == lambdas_of(fit.estimator)]
    figures = {
        "closest_5_periods": of_periods[0],
        "closest_5_units": of_units[0],
        "closest_half_units": of_units[1],
        "effective_periods": of_periods[2],
        "effective_units": of_units[2],
        "rank": fit.estimate.rank,
        "unit_imbalance": unit_imbalance,
        "time_imbalance": time_imbalance,
        "in_sample_rmse": np.sqrt(mean_square),
        "cv_rmse": np.sqrt(scores[0]) if scores else np.nan,
    }
    return pd.Series(figures, name=fit.traits.name, dtype=float)


def sensitivity(fit: Fit, within: float) -> pd.DataFrame:
    """Return the ATT under other hyperparameters. See `Result.sensitivity`."""
    if not within >= 0.0:
        raise PanelError(f"within must be a share of the best score, such as 0.1, not {within!r}.")
    sample = fit.study.sample
    rows = []
    doubtful = []
    with fit.workers() as workers:
        variants = tunable.variants(fit.tuned, sample, within, workers)
        for name, (estimator, score) in variants.items():
            estimate = estimator.fit(sample, workers, detailed=True)
            att = estimate.effects[sample.targets] @ fit.study.shares / fit.mean_dose
            rows.append([*(lambdas_of(estimator) or ()), score, att])
            if not estimate.certified:
                doubtful.append(name)
    sample.forget()
    if doubtful:
        emit([ConvergenceWarning(f"Not certified: {', '.join(doubtful)}.")])
    index = pd.Index(list(variants), name="variant")
    return pd.DataFrame(rows, index, [*LAMBDA_NAMES, "score", "estimate"])

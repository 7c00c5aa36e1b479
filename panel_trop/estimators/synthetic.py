"""Synthetic control, its intercept variant, and synthetic difference in differences.

Each cohort of units that adopt together is compared with the never-treated units. SDID follows
Arkhangelsky, Athey, Hirshberg, Imbens and Wager, "Synthetic Difference-in-Differences" (2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import (
    CellWeights,
    EstimableCells,
    Estimate,
    Estimator,
    Profile,
    Traits,
)
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample, as_units, fill_missing
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.runtime.two_way import two_way_fit
from panel_trop.solver.simplex import simplex_weights

_RIDGES = 10.0 ** np.arange(2.0, -8.1, -0.5)  # of the largest squared singular value
_FEWEST_UNITS = 4


def forecast_rule(past: Floats, future: Floats, counts: Floats, level: Floats) -> Floats:
    """Return the (earlier × later) matrix that forecasts departures. Its columns sum to one.

    It is the time weights `level`, plus a ridge regression for what they leave. The ridge is
    the largest whose leave-one-out error is within a standard error of the best, so the
    regression adds little unless units clearly differ in trend or season.

    Examples
    --------
    >>> trends = np.outer(np.arange(6.0), np.arange(4.0))
    >>> rule = forecast_rule(trends[:, :3], trends[:, 3:], np.ones(6), np.full(3, 1 / 3))
    >>> (np.array([5.0, 7.0, 9.0]) @ rule).round(4)
    array([11.])
    """
    rule = np.tile(level[:, None], (1, future.shape[1]))
    if counts.sum().round(9) < _FEWEST_UNITS:  # weights sum to a whole number only to rounding
        return rule
    root = np.sqrt(counts)[:, None]
    shares = counts / counts.sum()
    x, y = (values - (past @ level)[:, None] for values in (past, future))
    x = (x - shares @ x) * root
    y = (y - shares @ y) * root
    left, values, right = np.linalg.svd(x, full_matrices=False)
    if values[0] <= 1e-12 * np.abs(past).max():
        return rule
    explained = values**2 / (values**2 + _RIDGES[:, None] * values[0] ** 2)
    scores = left.T @ y
    left_out = 1.0 / np.maximum(counts, 1.0)  # of a unit: one copy, or all of a lighter unit
    errors = []
    for share in explained:
        leverage = left_out * (shares + (left * left) @ share)
        misses = (y - (left * share) @ scores) / (1.0 - leverage)[:, None]
        errors.append((misses * misses).sum(axis=1) / counts)
    means = np.array(errors) @ shares
    spread = shares @ (errors[int(means.argmin())] - means.min()) ** 2
    limit = means.min() + np.sqrt(spread / counts.sum())
    ridge = _RIDGES[int(np.argmax(means <= limit))] * values[0] ** 2
    slopes = right.T @ (scores * (values / (values**2 + ridge))[:, None])
    result: Floats = rule + slopes - np.outer(level, slopes.sum(axis=0))
    return result


@dataclass(frozen=True)
class _AdoptionCohort:
    """Treated units that adopt together, and the periods that they share with the controls."""

    units: Positions
    before: Mask
    after: Mask


def _cohorts(sample: Sample) -> Iterator[_AdoptionCohort]:
    """Yield the cohorts that have periods, before and after, in which a control is observed."""
    units = sample.treated_units
    compared = sample.untreated[sample.controls].any(axis=0)
    adoption = sample.treated[units].argmax(axis=1)
    for first in np.unique(adoption):
        own = units[adoption == first]
        before = compared & sample.untreated[own].any(axis=0)
        after = compared & sample.treated[own].any(axis=0)
        if before.any() and after.any():
            yield _AdoptionCohort(own, before, after)


def _cells_to_fill(sample: Sample) -> Mask:
    """Flag the missing cells that the weights need."""
    needed = np.zeros_like(sample.untreated)
    for cohort in _cohorts(sample):
        needed[sample.controls] |= cohort.before | cohort.after
        needed[cohort.units] |= cohort.before
    return needed & ~sample.untreated


def _completed(sample: Sample) -> Floats:
    """Fill each missing cell with the two-way fit plus the unit's interpolated residual."""
    outcome = first_stage(sample).adjusted
    if (sample.untreated | sample.treated).all():
        return outcome
    missing = _cells_to_fill(sample)
    if not missing.any():
        return outcome
    additive = two_way_fit(outcome, sample.untreated, sample.counts)
    return fill_missing(outcome, additive, sample.untreated, missing)


@dataclass(frozen=True)
class _Balance:
    """One cohort's weights on all units and periods, and each treated unit's share of its path."""

    donors: Positions
    unit: Floats
    time: Floats
    shares: Floats
    gap: float


def _masses(sample: Sample, cohort: _AdoptionCohort) -> tuple[Floats, Floats, float]:
    """Return the units' and the periods' weights in the average, and its effective cells."""
    weights = sample.weights_per_copy[cohort.units]
    counts = sample.counts[cohort.units]
    wanted = sample.targets[cohort.units] & cohort.after
    if not weights[wanted].any():
        weights = np.ones_like(weights)
    weights = weights / weights.max()
    treated = weights * (sample.treated[cohort.units] & cohort.after)
    cells = (counts @ treated).sum() ** 2 / (counts @ treated**2).sum()
    return counts * (weights * wanted).sum(axis=1), counts @ treated, float(cells)


def _complete_units(
    sample: Sample, outcome: Floats, cohort: _AdoptionCohort
) -> tuple[Positions, Mask]:
    """Return the controls whose paths could be completed, and flags for such treated units."""
    used = cohort.before | cohort.after
    donors = sample.controls[np.isfinite(outcome[sample.controls][:, used]).all(axis=1)]
    return donors, np.isfinite(outcome[cohort.units][:, cohort.before].sum(axis=1))


@dataclass(frozen=True)
class Synthetic(Estimator):
    """Synthetic control. An `intercept` makes it DIFP, and `time_weights` as well make it SDID."""

    name: str
    intercept: bool = False
    time_weights: bool = False

    @property
    def traits(self) -> Traits:
        return Traits(self.name, stays_on=True, donors="never-treated", unit_effects=self.intercept)

    def estimable(self, sample: Sample) -> EstimableCells:
        outcome = _completed(sample)
        reached = np.zeros_like(sample.targets)
        for cohort in _cohorts(sample):
            donors, known = _complete_units(sample, outcome, cohort)
            if len(donors) and (_masses(sample, cohort)[0] * known).any():
                reached[cohort.units[known]] = cohort.after
        return EstimableCells(reached & sample.targets, _cells_to_fill(sample))

    def cost(self, sample: Sample) -> tuple[int, float]:
        cohorts = max(1, len(list(_cohorts(sample))))
        return cohorts, cohorts * 50.0 * sample.outcome.size

    def _balance(self, sample: Sample, outcome: Floats, cohort: _AdoptionCohort) -> _Balance | None:
        """Fit the path that the estimate averages; None if nothing connects the cohort."""
        key = self, int(cohort.units[0])
        return sample.remember(key, lambda: self._solve(sample, outcome, cohort))

    def _solve(self, sample: Sample, outcome: Floats, cohort: _AdoptionCohort) -> _Balance | None:
        """Minimise ``‖ω₀ + Σ_j ω_j Y_j − Ȳ‖² + ridge ‖ω‖²`` before treatment, over the simplex.

        Ȳ is the cohort's mean path, and ω₀ is zero without an `intercept`. SDID's time weights
        match the donors' later mean in the same way, with no ridge.
        """
        donors, known = _complete_units(sample, outcome, cohort)
        size, later, cells = _masses(sample, cohort)
        size = size * known
        if not len(donors) or not size.any():
            return None
        counts = sample.counts[donors]
        shares = size / size.sum()
        past = outcome[donors][:, cohort.before]
        path = shares[known] @ outcome[cohort.units[known]][:, cohort.before]
        unit = np.zeros(len(outcome))
        time = np.zeros(outcome.shape[1])
        n_before = past.shape[1]
        ridge = 0.0
        gap = 0.0
        if self.intercept:
            time[cohort.before] = 1.0 / n_before
        if self.time_weights:
            ridge = np.sqrt(cells) * _noise_variance(past, as_units(counts)) * n_before
            future = outcome[donors][:, cohort.after] @ later[cohort.after] / later.sum()
            table = np.column_stack([past, future])
            table = (table - counts @ table / counts.sum()) * np.sqrt(counts)[:, None]
            time[cohort.before], gap = simplex_weights(table[:, :-1], table[:, -1])
        if self.intercept:
            past = past - past.mean(axis=1, keepdims=True)
            path = path - path.mean()
        unit[donors], unit_gap = simplex_weights(past.T, path, ridge, counts)
        return _Balance(donors, unit, time, shares, max(gap, unit_gap))

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        stage = first_stage(sample)
        outcome = _completed(sample)
        counterfactual = np.full(outcome.shape, np.nan)
        worst = 0.0
        for cohort in _cohorts(sample):
            balance = self._balance(sample, outcome, cohort)
            if balance is not None:
                counterfactual[cohort.units] = _predict(sample, outcome, cohort, balance)
                worst = max(worst, balance.gap)
        counterfactual += sample.outcome - stage.adjusted
        counterfactual[~(sample.untreated | sample.targets)] = np.nan
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        return Estimate(effects, counterfactual, stage.coefficients, worst)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        outcome = _completed(sample)
        for cohort in _cohorts(sample):
            balance = self._balance(sample, outcome, cohort)
            if balance is None:
                continue
            i, t = np.nonzero(sample.targets[cohort.units])
            cells = np.column_stack([cohort.units[i], t])
            yield CellWeights(cells, Profile(balance.unit), Profile(balance.time))


def _steady(sample: Sample, cohort: _AdoptionCohort, shares: Floats) -> bool:
    """Say whether the units have the same `shares` of every period's average."""
    units = cohort.units
    mass = sample.counts[units, None] * (sample.weights_per_copy * sample.targets)[units]
    return bool(np.allclose(mass, np.outer(shares, mass.sum(axis=0)), rtol=1e-9, atol=0.0))


def _predict(sample: Sample, outcome: Floats, cohort: _AdoptionCohort, balance: _Balance) -> Floats:
    """Return the cohort's synthetic path, plus a forecast of each unit's departure from it.

    The forecasts are linear, so they average to zero with the weights of the fitted path. Where
    every period is averaged with those weights, an intercept is all the forecast that is needed.
    """
    used = cohort.before | cohort.after
    time = balance.time[cohort.before]
    synthetic = np.where(used, balance.unit[balance.donors] @ outcome[balance.donors], np.nan)
    past = outcome[cohort.units][:, cohort.before]
    counted = balance.shares > 0.0
    path = balance.shares[counted] @ past[counted]
    paths = np.tile(synthetic + (path - synthetic[cohort.before]) @ time, (len(past), 1))
    if len(past) > 1:
        level = time if time.any() else np.full(len(time), 1.0 / len(time))
        paths += ((past - path) @ level)[:, None]
        if not (time.any() and _steady(sample, cohort, balance.shares)):
            donors = outcome[balance.donors]
            counts = as_units(sample.counts[balance.donors])
            rule = forecast_rule(donors[:, cohort.before], donors[:, cohort.after], counts, level)
            paths[:, cohort.after] += (past - path) @ (rule - level[:, None])
    return paths


def _noise_variance(past: Floats, counts: Floats) -> float:
    """Return the variance of the controls' one-period changes before treatment."""
    changes = np.diff(past, axis=1)
    n = counts.sum() * changes.shape[1]
    if n < 2:
        return 0.0
    centred = changes - counts @ changes.sum(axis=1) / n
    return float(counts @ (centred * centred).sum(axis=1) / (n - 1))

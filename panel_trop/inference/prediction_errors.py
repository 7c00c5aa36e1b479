"""How well units are predicted: their noise before treatment, and leave-one-unit-out errors.

`noise` measures a unit by its forecast errors before treatment. A residual is the unit's
difference from its donors, less the difference that the time weights expect. So a trend or a
season that the donors share is no noise, and one that they lack is.

`left_out` gives each control a cohort's treatment, and predicts it from the other units. Nothing
happened to it, so its estimated effects are errors of the kind that the cohort's have.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.balance import residual_paths
from panel_trop.estimators.base import Estimator, LeftOut, Traits
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.clusters import treatment_groups, units_of
from panel_trop.inference.draws import Procedure, refit
from panel_trop.inference.method import shareable_work
from panel_trop.runtime.parallel import Runner

_SHORTEST_MEMORY = 8  # periods over which the weight of a residual falls by a factor of e
_LONGEST_SEASON = 53  # periods
_SEASONAL_FALL = 0.4  # of the mean square of one-period changes
_SEASONAL_ROWS = 0.15  # the share of the rows in which it must fall so far


def recency(n_periods: int, horizon: int) -> Floats:
    """Return the weights ``exp(−age / m)``, where m is twice the treatment's length, or more."""
    weights: Floats = np.exp(-np.arange(n_periods)[::-1] / max(2 * horizon, _SHORTEST_MEMORY))
    return weights


def _variances(values: Floats, horizon: int, controls: Positions) -> Floats:
    """Return the square of each row's recent mean absolute value, over the controls' median."""
    weights = ~np.isnan(values) * recency(values.shape[1], horizon)
    mass = weights.sum(axis=1)
    squares = (np.nansum(weights * np.abs(values), axis=1) / np.maximum(mass, 1e-300)) ** 2
    of_controls = squares[controls][mass[controls] > 0.0]
    if not of_controls.any():
        return np.ones(len(squares))
    typical = np.median(of_controls)
    # Most controls may be constant, as sparse counts are, and leave only rounding in the median.
    if not typical > 1e-12 * of_controls.mean():
        typical = of_controls.mean()
    ratios: Floats = squares / typical
    return ratios


def season(residuals: Floats) -> int:
    """Return the first lag over which some rows change far less than over one period; or 1.

    Donors share the season of most units, so it shows only in the few that are unlike them.
    """
    recent = residuals[:, -3 * _LONGEST_SEASON :]
    sizes = []
    for lag in range(1, recent.shape[1] // 3 + 1):
        squares = (recent[:, lag:] - recent[:, :-lag]) ** 2
        n = (~np.isnan(squares)).sum(axis=1)
        sizes.append(np.nansum(squares, axis=1) / np.where(n > 0, n, np.nan))
        if (sizes[-1] < _SEASONAL_FALL * sizes[0]).sum() > _SEASONAL_ROWS * len(recent):
            return lag
    return 1


def _moving_means(values: Floats, length: int) -> Floats:
    """Return the means of each run of periods, over its cells that are not NaN."""
    totals = np.pad([np.nan_to_num(values), ~np.isnan(values)], ((0, 0), (0, 0), (1, 0)))
    totals = totals.cumsum(axis=2)
    sums, n = totals[:, :, length:] - totals[:, :, :-length]
    means: Floats = sums / np.where(n > 0, n, np.nan)
    return means


def forecast_errors(residuals: Floats, horizon: int, controls: Positions) -> list[Floats]:
    """Return the residuals' changes, for transitory noise, and their levels, for drift.

    A change is from the last period that was observed. A season mostly cancels in an effect. So
    where there is one, the changes are over a season, and the levels are averaged over the
    `horizon`.
    """
    lag = season(residuals[controls])
    changes = np.full(residuals.shape, np.nan)
    if lag > 1:
        changes[:, lag:] = residuals[:, lag:] - residuals[:, :-lag]
        return [changes, _moving_means(residuals, min(horizon, residuals.shape[1] // 2))]
    observed = np.where(np.isnan(residuals), 0, np.arange(residuals.shape[1]))
    latest = np.take_along_axis(residuals, np.maximum.accumulate(observed, axis=1), axis=1)
    changes[:, 1:] = residuals[:, 1:] - latest[:, :-1]
    alone = (~np.isnan(residuals)).sum(axis=1, keepdims=True) < 2  # one cell is its own level
    return [changes, np.where(alone, np.nan, residuals)]


def noise(
    errors: list[Floats], horizon: int, controls: Positions, prior: Floats | float = 1.0
) -> Floats:
    """Return each row's noise, where that of the median one of the `controls` is about one.

    For each table of forecast errors, let v be the square of a row's recent mean absolute error,
    over the controls' median. With n errors it is shrunk to (n v + prior) / (n + 1). The noise is
    the root of the mean of those.
    """
    variances = np.zeros(len(errors[0]))
    for table in errors:
        n = (~np.isnan(table)).sum(axis=1)
        variances += (n * _variances(table, horizon, controls) + prior) / (n + 1.0)
    return np.sqrt(variances / len(errors))


def variance_by_weight(weights: Floats, controls: Positions, errors: Floats) -> Floats:
    """Return the variance that each row's weight predicts, over that of the median control.

    A rate is less noisy where more people stand behind it, which a short history cannot show. So
    the log mean square of the `controls`' `errors` is regressed on their log weight. The slope b
    is shrunk by b² / (b² + its variance), and is not extended past the controls' weights.
    """
    squares = np.nanmean(errors**2, axis=1)
    known = (squares > 0.0) & (weights[controls] > 0.0)
    theirs = weights[controls][known]
    if len(theirs) < 3 or np.allclose(theirs, theirs[0], atol=0.0):
        return np.ones(len(weights))
    (slope, _), covariance = np.polyfit(np.log(theirs), np.log(squares[known]), 1, cov=True)
    slope *= slope**2 / max(slope**2 + covariance[0, 0], 1e-300)
    variances: Floats = (np.clip(weights, theirs.min(), theirs.max()) / np.median(theirs)) ** slope
    return variances


def residual_noise(residuals: Floats, horizon: int, controls: Positions) -> Floats:
    """Return the `noise` of residuals that no time model has forecast."""
    return noise(forecast_errors(residuals, horizon, controls), horizon, controls)


def history(sample: Sample) -> Mask:
    """Flag each unit's untreated cells before its first treatment."""
    cells: Mask = sample.untreated & ~np.logical_or.accumulate(sample.treated, axis=1)
    return cells


def two_way_residuals(sample: Sample, stop: int) -> Floats:
    """Return residuals that cost no fit: those of fixed effects in the history before `stop`."""
    outcome = first_stage(sample).adjusted
    cells = history(sample) & (np.arange(outcome.shape[1]) < stop)
    if not cells.any():
        return np.full((len(outcome), stop), np.nan)
    residuals = np.where(cells, outcome - sample.additive(outcome, cells), np.nan)[:, :stop]
    if sample.strata is None:
        return residuals
    n = np.bincount(sample.strata)[sample.strata, None]  # a small stratum's mean absorbs much noise
    return residuals * np.sqrt(n / np.maximum(n - 1.0, 1.0))


def changes_about_trend(sample: Sample, stop: int) -> Floats:
    """Return the changes in `two_way_residuals`, less each unit's mean change.

    They show a unit's noise, but not a steady drift, which a test of its leads is there to find.
    """
    changes = np.ma.masked_invalid(np.diff(two_way_residuals(sample, stop)))
    changes[changes.count(axis=1) < 2] = np.ma.masked
    demeaned: Floats = (changes - changes.mean(axis=1, keepdims=True)).filled(np.nan)
    return demeaned


def first_start(sample: Sample) -> tuple[int, int]:
    """Return the first period of treatment, and the number of periods that have a target."""
    start = sample.treated[sample.treated_units].argmax(axis=1).min()
    return int(start), int(sample.targets.any(axis=0).sum())


def noise_ratio(sample: Sample, controls: Positions) -> float:
    """Return the treated units' noise over the controls', each in root mean square."""
    start, horizon = first_start(sample)
    variances = residual_noise(two_way_residuals(sample, start), horizon, controls) ** 2
    return float(np.sqrt(variances[sample.treated_units].mean() / variances[controls].mean()))


_ROUNDING = 1e-13  # of the outcome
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


FEWEST_FITS = 20  # placebo fits for a cohort, however many cohorts share the budget
_FITS_A_REP = 3  # the budget of placebo fits, for each replication that was asked for
_FITS_A_TASK = 4


@dataclass(frozen=True)
class _PlaceboCohort:
    """Treated `units` that enter and are treated alike, and draw placebos from one stratum.

    `targets` flags their treated periods, and `usable` those in which they can be compared.
    """

    units: Positions
    start: int
    targets: Mask
    usable: Mask


def _cohorts(sample: Sample, strata: Positions) -> Iterator[_PlaceboCohort]:
    """Group the treated units by their start, their usable periods and their stratum."""
    units = sample.treated_units
    untreated = sample.untreated[units]
    before = history(sample)[units]
    # Stray missing cells cost little, and would make each unit a cohort of its own.
    begun = np.logical_or.accumulate(before, axis=1)
    unfinished = np.logical_or.accumulate(before[:, ::-1], axis=1)[:, ::-1]
    usable = untreated | (begun & unfinished)
    mostly_missing = (usable & ~untreated).sum(axis=1) > before.sum(axis=1)
    usable[mostly_missing] = untreated[mostly_missing]
    starts = sample.treated[units].argmax(axis=1)
    patterns = np.column_stack([starts, usable, strata[units]])
    _, firsts, codes = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    for code, first in enumerate(firsts):
        own = units[codes.ravel() == code]
        yield _PlaceboCohort(
            own, int(starts[first]), sample.targets[own].any(axis=0), usable[first]
        )


def _treat_only(
    sample: Sample, cohort: _PlaceboCohort, units: Positions
) -> tuple[Sample, Positions]:
    """Return the sample in which `units` take the cohort's place, and their rows in it."""
    kept = np.ones(len(sample.outcome), bool)
    kept[cohort.units] = False
    kept[units] = True
    drawn = sample.take(np.flatnonzero(kept))
    rows = np.cumsum(kept)[units] - 1
    untreated = drawn.untreated
    targets = np.zeros_like(untreated)
    if units[0] in cohort.units:
        targets[rows] = drawn.targets[rows]
    else:
        targets[rows] = untreated[rows] & cohort.targets
    untreated[rows] &= cohort.usable
    targets &= untreated.any(axis=1, keepdims=True) & untreated.any(axis=0)
    return replace(drawn, treated=drawn.treated | targets, targets=targets, weights=None), rows


class _PlaceboFit(NamedTuple):
    """Some units' errors, their joint less pooled errors, and their residuals before treatment."""

    errors: Floats
    contrasts: Floats
    residuals: Floats
    certified: bool


_Job = tuple[_PlaceboCohort, Positions]


def _one_fit(sample: Sample, estimator: Estimator, retune: bool, job: _Job) -> _PlaceboFit:
    """Fit the sample in which the job's units have the cohort's treatment."""
    cohort, units = job
    drawn, rows = _treat_only(sample, cohort, units)
    missing = np.full((len(rows), len(cohort.targets)), np.nan)
    if not drawn.targets.any():
        return _PlaceboFit(missing, missing, missing[:, : cohort.start], True)
    estimator, estimate, contrasts = refit(estimator, drawn, retune)
    residuals = residual_paths(estimator.in_draws(estimate, True), drawn)
    residuals = np.where(history(drawn), residuals, np.nan)[rows, : cohort.start]
    certified = estimate.certified or bool(np.isnan(estimate.effects).all())
    contrasts = missing if contrasts is None else contrasts[rows]
    return _PlaceboFit(estimate.effects[rows], contrasts, residuals, certified)


def _some_fits(study: Study, task: tuple[Procedure, list[_Job]]) -> list[_PlaceboFit]:
    procedure, jobs = task
    estimator, sample = procedure.estimator.core(procedure.sample(study))
    return [_one_fit(sample, estimator, procedure.retune, job) for job in jobs]


def _treated_jobs(study: Study, cohort: _PlaceboCohort, traits: Traits) -> list[Positions]:
    """Return the whole cohort; and if it is fitted as a whole, its clusters as placebos are."""
    clusters = np.unique(study.clusters[cohort.units])
    if traits.apart or len(clusters) == 1:
        return [cohort.units]
    parts = np.array_split(clusters, min(len(clusters), 2 * FEWEST_FITS))
    return [cohort.units, *(np.intersect1d(cohort.units, units_of(study, p)) for p in parts)]


def _gather(
    cohort: _PlaceboCohort, groups: list[Positions], outcomes: list[_PlaceboFit], n_units: int
) -> LeftOut:
    """Put a cohort's fits together. A later fit of a treated unit replaces that of the cohort."""
    errors, contrasts = np.full((2, n_units, len(cohort.targets)), np.nan)
    residuals = np.full((n_units, cohort.start), np.nan)
    for units, outcome in zip(groups, outcomes, strict=True):
        errors[units] = outcome.errors
        contrasts[units] = outcome.contrasts
        residuals[units] = outcome.residuals
    controls = np.setdiff1d(np.concatenate(groups), cohort.units)
    return LeftOut(
        treated=cohort.units,
        controls=controls,
        errors=errors[controls],
        residuals=residuals[np.r_[cohort.units, controls]],
        certified=all(outcome.certified for outcome in outcomes),
        contrasts=contrasts[controls],
        misfit=outcomes[0].residuals - residuals[cohort.units],
    )


def _by_refitting(
    study: Study, procedure: Procedure, clusters: Positions, reps: int | None, runner: Runner
) -> list[LeftOut]:
    """Return the leave-one-unit-out errors from one fit for each cohort and placebo cluster."""
    estimator, sample = procedure.estimator.core(procedure.sample(study))
    strata = treatment_groups(study).placebo_strata[study.clusters]
    cohorts = list(_cohorts(sample, strata))
    most = None if reps is None else max(_FITS_A_REP * reps // len(cohorts), FEWEST_FITS)
    order = np.random.default_rng(0).permutation(clusters)
    plans = []
    for cohort in cohorts:
        eligible = (sample.untreated @ cohort.targets) & (sample.untreated @ cohort.usable)
        eligible &= ~np.isin(study.clusters, study.clusters[cohort.units])
        eligible &= strata == strata[cohort.units[0]]
        chosen = order[np.isin(order, study.clusters[eligible])][:most]
        placebos = [np.flatnonzero(eligible & (study.clusters == cluster)) for cluster in chosen]
        if placebos:
            plans.append((cohort, _treated_jobs(study, cohort, estimator.traits) + placebos))
    jobs = [(cohort, units) for cohort, groups in plans for units in groups]
    tasks = [(procedure, jobs[k : k + _FITS_A_TASK]) for k in range(0, len(jobs), _FITS_A_TASK)]
    work = shareable_work(len(jobs), estimator.cost(sample)[1] / len(sample.treated_units))
    runner.stage("Placebo fits", len(jobs))
    parts = runner.map(_some_fits, study, tasks, [len(task[1]) for task in tasks], work)
    outcomes = (outcome for part in parts for outcome in part)
    return [
        _gather(cohort, groups, [next(outcomes) for _ in groups], len(strata))
        for cohort, groups in plans
    ]


def in_one_fit(study: Study, traits: Traits, afresh: bool) -> bool:
    """Say whether one fit gives every error. A cluster must be left out whole, by a refit."""
    unclustered = treatment_groups(study).total == len(study.clusters)
    return traits.holds_errors and unclustered and not afresh


def left_out(
    study: Study, procedure: Procedure, clusters: Positions, runner: Runner, reps: int | None = None
) -> list[LeftOut]:
    """Return the errors of some clusters' units for each cohort, on the scale of the fit.

    With `reps`, many cohorts share a budget of fits in proportion to it.
    """
    estimator, sample = procedure.held.core(procedure.sample(study))
    if not sample.targets.any():
        return []
    if in_one_fit(study, procedure.estimator.traits, procedure.afresh):
        return estimator.left_out(sample, units_of(study, clusters))
    return _by_refitting(study, procedure, clusters, reps, runner)

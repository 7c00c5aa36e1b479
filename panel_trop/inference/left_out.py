"""Leave-one-unit-out errors: each control is given the treatment, and predicted from the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.balance import residual_paths
from panel_trop.estimators.base import Estimator, LeftOut, Traits
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Procedure, refit
from panel_trop.inference.groups import treatment_groups, units_of
from panel_trop.inference.noise import history
from panel_trop.runtime.parallel import Runner

FEWEST_FITS = 20  # for a cohort, however many cohorts share the budget
_FITS_A_REP = 3  # that budget
_FITS_A_TASK = 4


@dataclass(frozen=True)
class _Cohort:
    """Treated `units` that enter and are treated alike, and draw placebos from one stratum.

    `targets` flags their treated periods, and `usable` those in which they can be compared.
    """

    units: Positions
    start: int
    targets: Mask
    usable: Mask


def _cohorts(sample: Sample, strata: Positions) -> Iterator[_Cohort]:
    units = sample.treated_units
    untreated = sample.untreated[units]
    before = history(sample)[units]
    # Stray missing cells cost little, and would make each unit a cohort of its own.
    begun = np.logical_or.accumulate(before, axis=1)
    usable = untreated | (begun & np.logical_or.accumulate(before[:, ::-1], axis=1)[:, ::-1])
    riddled = (usable & ~untreated).sum(axis=1) > before.sum(axis=1)
    usable[riddled] = untreated[riddled]
    starts = sample.treated[units].argmax(axis=1)
    patterns = np.column_stack([starts, usable, strata[units]])
    _, firsts, codes = np.unique(patterns, axis=0, return_index=True, return_inverse=True)
    for code, first in enumerate(firsts):
        own = units[codes.ravel() == code]
        yield _Cohort(own, int(starts[first]), sample.targets[own].any(axis=0), usable[first])


def _treat_only(sample: Sample, cohort: _Cohort, units: Positions) -> tuple[Sample, Positions]:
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


_Outcome = tuple[Floats, Floats, Floats, bool]
_Job = tuple[_Cohort, Positions]


def _one_fit(sample: Sample, estimator: Estimator, retune: bool, job: _Job) -> _Outcome:
    """Return some units' errors, joint less pooled errors, and residuals; and if certified."""
    cohort, units = job
    drawn, rows = _treat_only(sample, cohort, units)
    missing = np.full((len(rows), len(cohort.targets)), np.nan)
    if not drawn.targets.any():
        return missing, missing, missing[:, : cohort.start], True
    estimator, estimate, contrasts = refit(estimator, drawn, retune)
    residuals = residual_paths(estimator.in_draws(estimate, True), drawn)
    residuals = np.where(history(drawn), residuals, np.nan)[rows, : cohort.start]
    certified = estimate.gap < np.inf or bool(np.isnan(estimate.effects).all())
    contrasts = missing if contrasts is None else contrasts[rows]
    return estimate.effects[rows], contrasts, residuals, certified


def _some_fits(study: Study, task: tuple[Procedure, list[_Job]]) -> list[_Outcome]:
    procedure, jobs = task
    estimator, sample = procedure.estimator.core(procedure.sample(study))
    return [_one_fit(sample, estimator, procedure.retune, job) for job in jobs]


def _treated_jobs(study: Study, cohort: _Cohort, traits: Traits) -> list[Positions]:
    """Return the whole cohort; and if it is fitted as a whole, its clusters as placebos are."""
    clusters = np.unique(study.clusters[cohort.units])
    if traits.apart or len(clusters) == 1:
        return [cohort.units]
    parts = np.array_split(clusters, min(len(clusters), 2 * FEWEST_FITS))
    return [cohort.units, *(np.intersect1d(cohort.units, units_of(study, p)) for p in parts)]


def _gather(
    cohort: _Cohort, groups: list[Positions], outcomes: list[_Outcome], n_units: int
) -> LeftOut:
    """Put a cohort's fits together. A later fit of a treated unit replaces that of the cohort."""
    errors, contrasts = np.full((2, n_units, len(cohort.targets)), np.nan)
    residuals = np.full((n_units, cohort.start), np.nan)
    for units, outcome in zip(groups, outcomes, strict=True):
        errors[units], contrasts[units], residuals[units], _ = outcome
    controls = np.setdiff1d(np.concatenate(groups), cohort.units)
    return LeftOut(
        members=cohort.units,
        controls=controls,
        errors=errors[controls],
        residuals=residuals[np.r_[cohort.units, controls]],
        certified=all(outcome[3] for outcome in outcomes),
        contrasts=contrasts[controls],
        misfit=outcomes[0][2] - residuals[cohort.units],
    )


def _by_refitting(
    study: Study, procedure: Procedure, clusters: Positions, reps: int | None, runner: Runner
) -> list[LeftOut]:
    estimator, sample = procedure.estimator.core(procedure.sample(study))
    strata = treatment_groups(study).placebo_strata[study.clusters]
    cohorts = list(_cohorts(sample, strata))
    most = reps and max(_FITS_A_REP * reps // len(cohorts), FEWEST_FITS)
    order = np.random.default_rng(0).permutation(clusters)
    plans = []
    for cohort in cohorts:
        able = (sample.untreated @ cohort.targets) & (sample.untreated @ cohort.usable)
        able &= ~np.isin(study.clusters, study.clusters[cohort.units])
        able &= strata == strata[cohort.units[0]]
        chosen = order[np.isin(order, study.clusters[able])][:most]
        placebos = [np.flatnonzero(able & (study.clusters == cluster)) for cluster in chosen]
        if placebos:
            plans.append((cohort, _treated_jobs(study, cohort, estimator.traits) + placebos))
    jobs = [(cohort, units) for cohort, groups in plans for units in groups]
    tasks = [(procedure, jobs[k : k + _FITS_A_TASK]) for k in range(0, len(jobs), _FITS_A_TASK)]
    work = len(jobs) * estimator.cost(sample)[1] / len(sample.treated_units)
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

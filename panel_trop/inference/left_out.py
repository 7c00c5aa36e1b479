"""One pass over the controls: the error that each makes when it is predicted from the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panel_trop.estimators.base import Estimate, Estimator, LeftOut
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Procedure
from panel_trop.inference.sides import sides
from panel_trop.parallel import Runner

ENOUGH = 5  # never-treated clusters; with fewer, units that are treated later stand in too
_MOST_AT_ONCE = 2000  # stand-ins, where one fit holds all their errors
_FITS_A_REP = 3  # the budget where each pattern of treatment needs fits of its own,
_FEWEST_FITS = 20  # and the least that a pattern gets
_MOST_TEAMS = 40
_TASK = 4  # fits


def stand_ins(study: Study) -> Rows:
    """Return the clusters whose errors can speak for the treated ones."""
    groups = sides(study)
    if len(groups.controls) >= ENOUGH:
        return groups.controls
    exposed = np.setdiff1d(np.arange(groups.total), groups.untreated)
    return np.union1d(groups.controls, exposed if len(exposed) > 1 else exposed[:0])


def sampled(study: Study, procedure: Procedure, reps: int, seed: int) -> Rows:
    """Return the stand-ins that a pass uses: all, or a sample where they would cost too much."""
    clusters = stand_ins(study)
    most = _MOST_AT_ONCE if _at_once(study, procedure) else max(reps, _FEWEST_FITS)
    return np.sort(np.random.default_rng([seed, 9]).permutation(clusters)[:most])


def _at_once(study: Study, procedure: Procedure) -> bool:
    """A unit that is left out alone is predicted by its cluster, as no treated one can be."""
    unclustered = sides(study).total == len(study.clusters)
    return procedure.estimator.traits.holds_errors and unclustered and not procedure.afresh


def _patterns(sample: Sample, homes: Rows) -> Iterator[tuple[Rows, Mask, Mask]]:
    """Yield the treated units that enter and are treated alike in one home, with their periods.

    The last array flags the periods in which they can be compared, but for stray gaps.
    """
    units, steps = sample.treated_units, np.arange(sample.outcome.shape[1])
    untreated = sample.untreated[units]
    history = untreated & (steps < sample.treated[units].argmax(axis=1)[:, None])
    begun = np.logical_or.accumulate(history, axis=1)
    usable = untreated | (begun & np.logical_or.accumulate(history[:, ::-1], axis=1)[:, ::-1])
    riddled = (usable & ~untreated).sum(axis=1) > history.sum(axis=1)  # too many to be stray
    usable[riddled] = untreated[riddled]
    first = sample.treated[units].argmax(axis=1)
    kinds = np.unique(np.column_stack([first, usable, homes[units]]), axis=0, return_inverse=True)[
        1
    ].ravel()
    for kind in range(kinds.max() + 1):
        members = units[kinds == kind]
        yield members, sample.targets[members].any(axis=0), usable[np.argmax(kinds == kind)]


def _surprises(estimator: Estimator, sample: Sample, estimate: Estimate, rows: Rows) -> Floats:
    """Return how far each gap fell from the mean of the earlier ones, as time is weighted."""
    history = sample.untreated & ~np.logical_or.accumulate(sample.treated, axis=1)
    gaps = np.where(history, sample.outcome - estimate.counterfactual, np.nan)[rows]
    memory = np.exp(-min(estimator.penalties.time, 10.0)) if estimator.penalties else 1.0
    surprises, (total, mass) = np.full(gaps.shape, np.nan), np.zeros((2, len(gaps)))
    for t in np.flatnonzero(~np.isnan(gaps).all(axis=0)):
        surprises[:, t] = gaps[:, t] - total / np.where(mass > 0.0, mass, np.nan)
        seen = ~np.isnan(gaps[:, t])
        total[seen], mass[seen] = memory * total[seen] + gaps[seen, t], memory * mass[seen] + 1.0
    return surprises


_Outcome = tuple[Floats, Floats, float]
_Job = tuple[Rows, Mask, Mask, Rows]  # a pattern, and the units that stand in together


def _played(sample: Sample, estimator: Estimator, afresh: bool, job: _Job) -> _Outcome:
    """Fit with only the hosts in the members' place. Returns errors, surprises and the gap.

    Hosts that are members themselves keep their own cells.
    """
    members, wanted, usable, hosts = job
    kept = np.setdiff1d(np.arange(len(sample.outcome)), np.setdiff1d(members, hosts))
    if hosts[0] in members:  # units that are soon treated too would hide a shock that they share
        lasting = sample.treated[kept][:, wanted].mean(axis=1) <= 0.5
        lasting |= np.isin(kept, hosts)
        kept = kept[lasting] if lasting.sum() >= len(hosts) + ENOUGH else kept
    drawn, rows = sample.take(kept), kept.searchsorted(hosts)
    targets, untreated, treated = np.zeros_like(drawn.targets), drawn.untreated, drawn.treated
    targets[rows] = drawn.targets[rows] if hosts[0] in members else untreated[rows] & wanted
    untreated[rows] &= usable
    targets &= untreated.any(axis=1, keepdims=True) & untreated.any(axis=0)
    drawn = replace(drawn, treated=treated | targets, targets=targets, weights=None)
    if not targets.any():
        none = np.full((len(rows), len(wanted)), np.nan)
        return none, none, 0.0
    estimator = estimator.tuned(drawn).estimator if afresh else estimator
    estimate = estimator.fit(drawn, detailed=True)
    return estimate.effects[rows], _surprises(estimator, drawn, estimate, rows), estimate.gap


def _some(study: Study, task: tuple[Procedure, list[_Job]]) -> list[_Outcome]:
    procedure, jobs = task
    subject = procedure.subject(study)
    estimator, sample = procedure.estimator.flexible().core(subject)
    return [_played(sample, estimator, procedure.retune, job) for job in jobs]


def _teams(study: Study, members: Rows) -> list[Rows]:
    """Split the members, so that each team's gaps are from the controls and not from itself."""
    clusters = np.unique(study.clusters[members])
    size = max(1, len(study.sample.controls) // _FEWEST_FITS)
    parts = np.array_split(clusters, min(-(-len(clusters) // size), _MOST_TEAMS))
    return [members[np.isin(study.clusters[members], part)] for part in parts]


def _refitted(
    study: Study, procedure: Procedure, clusters: Rows, reps: int | None, runner: Runner
) -> list[LeftOut]:
    estimator, sample = procedure.estimator.flexible().core(procedure.subject(study))
    homes = sides(study).sources[study.clusters]
    patterns, order = list(_patterns(sample, homes)), np.random.default_rng(0).permutation(clusters)
    most, jobs = reps and max(_FITS_A_REP * reps // len(patterns), _FEWEST_FITS), list[list[_Job]]()
    for members, wanted, usable in patterns:
        able = (sample.untreated @ wanted) & (sample.untreated @ usable)
        able &= ~np.isin(study.clusters, study.clusters[members]) & (homes == homes[members[0]])
        chosen = np.sort(order[np.isin(order, study.clusters[able])][:most])
        hosts = [np.flatnonzero(able & (study.clusters == cluster)) for cluster in chosen]
        teams = _teams(study, members) + hosts if hosts else []
        jobs.append([(members, wanted, usable, team) for team in teams])
    every = [job for some in jobs for job in some]
    tasks = [(procedure, every[k : k + _TASK]) for k in range(0, len(every), _TASK)]
    work = len(every) * estimator.cost(sample)[1] / len(sample.treated_units)
    runner.stage("Left-out errors", len(every))
    parts = runner.map(_some, study, tasks, [len(task[1]) for task in tasks], work)
    results, found = (result for part in parts for result in part), []
    for some in filter(None, jobs):
        errors, surprises, gaps = map(np.vstack, zip(*(next(results) for _ in some), strict=True))
        members, units = some[0][0], np.concatenate([job[3] for job in some])
        k, history = len(members), slice(int(sample.treated[members[0]].argmax()))
        surprises = surprises[np.r_[np.argsort(units[:k]), k : len(units)], history]
        found.append(LeftOut(members, units[k:], errors[k:], surprises, bool(gaps.max() < np.inf)))
    return found


def left_out(
    study: Study, procedure: Procedure, clusters: Rows, runner: Runner, reps: int | None = None
) -> list[LeftOut]:
    """Return the errors of the units of some clusters, on the scale on which the fit is made.

    With `reps`, many patterns of treatment share a budget of fits in proportion to it.
    """
    estimator, sample = procedure.held.core(procedure.subject(study))
    if not sample.targets.any():
        return []
    if _at_once(study, procedure):
        return estimator.left_out(sample, np.flatnonzero(np.isin(study.clusters, clusters)))
    return _refitted(study, procedure, clusters, reps, runner)

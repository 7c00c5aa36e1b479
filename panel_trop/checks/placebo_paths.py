"""The gaps of the treated units and of placebo units, before treatment and during it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.sample import Change, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Procedure
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.inference.prediction_errors import left_out
from panel_trop.runtime.parallel import Workers

DRAWN = 150  # the latest periods whose one-step forecast errors a figure shows
RANKED = 30  # those that a placebo uses
_VANISHED = 1e-3  # residuals below this share of the effects show an exact fit, and not a good one


def event_times(sample: Sample) -> Positions:
    """Return each cell's periods since its unit's first treated cell."""
    times: Positions = np.arange(sample.treated.shape[1]) - sample.treated.argmax(axis=1)[:, None]
    return times


def steps_back(sample: Sample, most: int) -> range:
    """Return the `most` latest steps. If all are masked, as for anticipation, go on past them."""
    back = -event_times(sample)[sample.treated_units]
    usable = back[sample.untreated[sample.treated_units] & (back > 0)]
    masked = int(usable.min()) - 1 if len(usable) else 0
    if masked >= most:
        most += masked
    return range(1, 1 + min(most, int(back.max())))


def step_back(sample: Sample, back: int) -> Change | None:
    """Make the period that lies some steps before treatment the target, and hide all later ones."""
    times = event_times(sample)
    known = np.cumsum(sample.untreated, axis=1) > 1
    wanted = sample.targets.any(axis=1, keepdims=True) & (times == -back) & sample.untreated & known
    later = wanted.any(axis=1, keepdims=True) & (times > -back)
    return Change(wanted, later) if wanted.any() else None


def _one_step(sample: Sample, task: tuple[Estimator, int, bool]) -> tuple[Floats, Procedure | None]:
    """Return each unit's error in that period, when it is predicted from those before it.

    If asked, also return the procedure that gives the controls' errors at the same step.
    """
    estimator, back, with_procedure = task
    estimator = estimator.flexible()
    change = step_back(sample, back)
    if change is None:
        return np.full(len(sample.outcome), np.nan), None
    estimate = estimator.fit(change.apply(sample))
    procedure = Procedure.around(estimator, estimate, False, change) if with_procedure else None
    return np.fmax.reduce(estimate.effects, axis=1), procedure


def _placed(sample: Sample, steps: list[Floats]) -> Floats:
    """Put each unit's errors at one, two and more steps back in their cells of an N × T array."""
    errors = np.full(sample.outcome.shape, np.nan)
    times = event_times(sample)
    for back, values in enumerate(steps, 1):
        errors = np.where(times == -back, values[:, None], errors)
    return errors


def _steps(fit: Fit, most: int) -> list[tuple[Floats, Procedure | None]]:
    """Return `_one_step` for each step back. The fit remembers those that have been run."""
    sample = fit.study.sample
    done = fit.remember("one step", dict[int, Any])
    wanted = steps_back(sample, most)
    ranked = steps_back(sample, RANKED)
    tasks = [(fit.estimator, back, back in ranked) for back in wanted if back not in done]
    if tasks:
        with fit.workers() as workers:
            workers.stage("One-step forecasts", len(tasks))
            work = len(tasks) * fit.estimator.cost(sample)[1]
            found = workers.map(_one_step, sample, tasks, [1.0] * len(tasks), work)
        done |= {back: step for (_, back, _), step in zip(tasks, found, strict=True)}
    return [done[back] for back in wanted]


def one_step_errors(fit: Fit, most: int = DRAWN) -> Floats:
    """Return the (N, T) errors of predicting each earlier period from those before it."""
    return _placed(fit.study.sample, [errors for errors, _ in _steps(fit, most)])


def _by_event_time(sample: Sample, before: Floats, after: Floats) -> Floats:
    """Return weighted sums of the errors, and of the weights, at event times 1 − T to T − 1.

    These count steps of the calendar, so T includes the periods that no unit has.
    """
    steps = sample.positions(None)
    times = steps - steps[sample.treated.argmax(axis=1), None]
    size = steps[-1] + 1
    earlier = np.where(sample.untreated & (times < 0), before, np.nan)
    errors = np.where(sample.targets, after, earlier)
    weights = np.where(sample.targets, sample.cell_weights, sample.unit_weights[:, None])
    seen = ~np.isnan(errors)
    slots = times[seen] + size - 1
    sums = np.bincount(slots, (weights * errors)[seen], 2 * size - 1)
    masses = np.bincount(slots, weights[seen], 2 * size - 1)
    return np.array([sums, masses], float)


def _mean(totals: Floats) -> Floats:
    means: Floats = totals[0] / np.where(totals[1] > 0.0, totals[1], np.nan)
    return means


def _placebo_path(study: Study, task: tuple[Estimator, PlainPlacebo, int, bool]) -> Floats:
    """Refit with some controls as placebo units, and return their mean errors by event time."""
    estimator, plan, index, one_step = task
    totals = np.zeros((2, 2 * study.sample.positions(None)[-1] + 1))
    for resample in plan.resamples(study, index):
        sample = resample.apply(study.sample)
        if sample.targets.any():
            estimate = estimator.fit(sample, detailed=not one_step)
            before = sample.outcome - estimate.counterfactual
            if one_step:
                steps = [
                    _one_step(sample, (estimator, k, False))[0] for k in steps_back(sample, RANKED)
                ]
                before = _placed(sample, steps)
            scale = np.ones((len(before), 1))
            own = estimator.sizes(study.sample)
            theirs = estimator.sizes(sample)
            scale[resample.positions, 0] = own[resample.treated] / theirs[resample.positions]
            totals += _by_event_time(sample, scale * before, scale * estimate.effects)
    return _mean(totals)


def _composed_paths(fit: Fit, plan: PlainPlacebo, workers: Workers) -> Floats:
    """Return the placebo paths from leave-one-unit-out errors, with no refit for each draw.

    It needs one set of those errors for the treated periods, and one for each step back.
    """
    study = fit.study
    sample = fit.study.sample
    units = sample.treated_units
    sizes = fit.estimator.sizes(sample)
    placebo_units = plan.placebo_units(study)
    drawn_errors = np.full((plan.size, *sample.outcome[units].shape), np.nan)
    procedures = [fit.variance.procedure, *(p for _, p in _steps(fit, RANKED) if p)]
    for procedure in procedures:
        wanted = procedure.sample(study).targets
        for found in left_out(study, procedure, np.unique(study.clusters[placebo_units]), workers):
            errors = np.full(sample.outcome.shape, np.nan)
            errors[found.controls] = found.errors
            for unit, k in zip(found.treated, units.searchsorted(found.treated), strict=True):
                placebo_errors = errors[placebo_units[:, k]][:, wanted[unit]]
                drawn_errors[:, k, wanted[unit]] = sizes[unit] * placebo_errors
    treated = sample.take(units)
    paths = []
    for placebos, path in zip(placebo_units, drawn_errors, strict=True):
        factors = sample.placebo_factors(placebos, sample, units)
        drawn = replace(treated, weights=treated.cell_weights * factors[:, None])
        paths.append(_mean(_by_event_time(drawn, path, path)))
    return np.array(paths)


@dataclass(frozen=True)
class Paths:
    """The mean error at each of the event `times`: the `real` one, and a row for each placebo.

    `mass` is the weight of the real cells behind each.
    """

    times: Positions
    real: Floats
    placebos: Floats
    mass: Floats
    one_step: bool


def placebo_paths(fit: Fit) -> Paths:
    """Return the real and the placebo units' prediction errors, before treatment and after."""
    obstacle = PlainPlacebo.obstacle(fit.study, fit.variance.options)
    if obstacle:
        raise PanelError(obstacle)

    def run() -> Paths:
        sample = fit.study.sample
        estimate = fit.estimate
        size = sample.positions(None)[-1] + 1
        totals = _by_event_time(sample, sample.outcome - estimate.counterfactual, estimate.effects)
        before, after = np.split(np.abs(np.nan_to_num(_mean(totals))), [size - 1])
        one_step = bool(fit.traits.one_step or before.max() <= _VANISHED * after.max())
        if one_step:
            totals = _by_event_time(sample, one_step_errors(fit, RANKED), estimate.effects)
        plan = fit.variance.placebo
        estimator = fit.variance.procedure.estimator
        tasks = [(estimator, plan, index, one_step) for index in range(plan.size)]
        unclustered = fit.variance.options.cluster is None
        with fit.workers() as workers:
            if one_step and fit.traits.apart and unclustered and fit.variance.kind != "placebo":
                paths = _composed_paths(fit, plan, workers)
            else:
                workers.stage("Placebo paths", len(tasks))
                work = len(tasks) * estimator.cost(sample)[1]
                steps = [1.0] * len(tasks)
                paths = np.array(workers.map(_placebo_path, fit.study, tasks, steps, work))
        kept = totals[1] > 0.0
        times = np.arange(1 - size, size)[kept]
        real = _mean(totals)[kept]
        return Paths(times, real, paths[:, kept], totals[1, kept], one_step)

    return fit.remember("placebo paths", run)

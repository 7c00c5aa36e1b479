"""The placebo tests: where the estimate ranks among those of other units, or of other dates.

The statistic is the ATT, or the ratio of the root mean squared prediction errors (RMSPE) after and
before treatment, as in Abadie, Diamond and Hainmueller (2010). Where in-sample residuals would
flatter an estimator, the errors before treatment are one-step forecast errors.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Positions
from panel_trop.checks.refit import Record, averages_after
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.sample import Change, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, counted, emit
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Procedure
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.inference.prediction_errors import NO_NOISE, left_out, rounding_error
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.parallel import Workers

DRAWN = 150  # the latest periods whose one-step forecast errors a figure shows
RANKED = 30  # those that a placebo uses
_VANISHED = 1e-3  # residuals below this share of the effects show an exact fit, and not a good one


def event_times(sample: Sample) -> Positions:
    """Return each cell's periods since its unit's first treated cell."""
    times: Positions = np.arange(sample.treated.shape[1]) - sample.treated.argmax(axis=1)[:, None]
    return times


def _steps_back(sample: Sample, most: int) -> range:
    """Return the `most` latest steps. If all are masked, as for anticipation, go on past them."""
    back = -event_times(sample)[sample.treated_units]
    usable = back[sample.untreated[sample.treated_units] & (back > 0)]
    masked = int(usable.min()) - 1 if len(usable) else 0
    if masked >= most:
        most += masked
    return range(1, 1 + min(most, int(back.max())))


def _step_back(sample: Sample, back: int) -> Change | None:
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
    change = _step_back(sample, back)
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
    wanted = _steps_back(sample, most)
    ranked = _steps_back(sample, RANKED)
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
                    _one_step(sample, (estimator, k, False))[0] for k in _steps_back(sample, RANKED)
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


_SHORTEST_HISTORY = 3
_MOST_STARTS = 200
_SIZE = 0.05
_OTHER_STRATA = (
    "The p-value is NaN: the treated units' strata have too few controls to rank among, and other "
    "strata may be quieter. Use over='time', or wider strata."
)
_SIZES: dict[str, Any] = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


@dataclass(frozen=True, eq=False, repr=False)
class PlaceboTest(Record):
    """The rank test of no effect.

    Attributes
    ----------
    stat : float
        The estimated average effect, or the ratio of the RMSPE after treatment to that before.
    pvalue : float
        (1 + draws as extreme or more so) / (1 + draws). Over time the draws
        overlap, so together they count for as many as would fit side by side.
    distribution : array
        The statistic in each draw that could be estimated.
    n_failed : int
        The number of draws that could not.
    smallest_pvalue : float
        The least that `pvalue` could have been.
    table : DataFrame
        The draws, by their placebo units or by the false start, largest first.
    """

    stat: float
    pvalue: float
    distribution: Floats = field(repr=False)
    n_failed: int
    smallest_pvalue: float = np.nan
    table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)


def _ranked(
    stat: float, table: pd.DataFrame, alternative: str = "two-sided", independent: int | None = None
) -> PlaceboTest:
    """Rank `stat` in the table's last column, whose draws count as so many `independent` ones."""
    column = table.columns[-1]
    found = table[table[column].notna()]
    values = found[column].to_numpy(copy=True)
    n = len(values) if independent is None else min(independent, len(values))
    size = _SIZES[alternative]
    as_extreme = size(values) >= size(stat) - 1e-9 * abs(stat)  # a tie survives rounding
    n_extreme = as_extreme.sum() * n / max(len(values), 1)
    return PlaceboTest(
        stat=stat,
        pvalue=float(1 + n_extreme) / (1 + n),
        distribution=values,
        n_failed=len(table) - len(found),
        smallest_pvalue=1 / (1 + n),
        table=found.sort_values(column, ascending=False, key=size, kind="stable"),
    )


def placebo_labels(fit: Fit) -> pd.Index:
    """Return the label of each draw's placebo unit, or a tuple of labels where it has several."""
    units = fit.panel.units
    rows = fit.study.sample.rows[fit.variance.placebo.placebo_units(fit.study)]
    if rows.shape[1] == 1:
        return units[rows[:, 0]]
    return pd.Index(
        [tuple(units[np.unique(row)]) for row in rows], name=units.name, tupleize_cols=False
    )


def _exchangeable(fit: Fit) -> Positions:
    """Return the draws whose placebo units are from the treated units' strata, each set once.

    Only those could have been treated in their place. Small strata have few such sets, and a set
    that counted twice would allow a p-value which they cannot give.
    """
    sample = fit.study.sample
    units = fit.variance.placebo.placebo_units(fit.study)
    if sample.strata is None:
        return np.arange(len(units))
    wanted = np.sort(sample.strata[sample.treated_units])
    alike = np.flatnonzero((np.sort(sample.strata[units]) == wanted).all(axis=1))
    first = np.unique(np.sort(units[alike]), axis=0, return_index=True)[1]
    return alike[np.sort(first)]


def _rmspe_ratios(fit: Fit) -> pd.DataFrame:
    """Return the RMSPE before and after treatment: the real ones, and then each placebo's."""
    paths = placebo_paths(fit)
    if not (paths.times < 0).any():
        raise PanelError("The ratio needs errors before treatment, and so two earlier periods.")
    squares = np.vstack([paths.real, paths.placebos]) ** 2
    masses = ~np.isnan(squares) * paths.mass
    with np.errstate(invalid="ignore"):  # a draw that failed has no mass
        before, after = (
            np.sqrt(np.nansum(squares * masses * side, axis=1) / (masses @ side))
            for side in (paths.times < 0, paths.times >= 0)
        )
    ratios = after / np.maximum(before, 1e-12 * np.nanmax(after) + 1e-300)
    return pd.DataFrame({"rmspe_before": before, "rmspe_after": after, "rmspe_ratio": ratios})


def _over_units(fit: Fit, statistic: str, alternative: str) -> PlaceboTest:
    """Rank the statistic among those of controls that are given the treatment."""
    obstacle = PlainPlacebo.obstacle(fit.study, fit.variance.options)
    if obstacle:
        raise PanelError(obstacle)
    with fit.workers() as workers:
        draws = fit.variance.draws("placebo", workers)
    emit(draws.notices())
    values = fit.variance.overall().of(draws.effects, draws.counts)[:, 0]
    table = pd.DataFrame({"estimate": values}, placebo_labels(fit))
    stat = fit.att
    if statistic == "rmspe_ratio":
        errors = _rmspe_ratios(fit)
        stat = float(errors["rmspe_ratio"].iloc[0])
        table[errors.columns] = errors.to_numpy()[1:]
    usable = _exchangeable(fit)
    if not len(usable):
        emit([InferenceWarning(_OTHER_STRATA)])
        return replace(_ranked(stat, table, alternative), pvalue=np.nan, smallest_pvalue=np.nan)
    test = _ranked(stat, table.iloc[usable], alternative)
    if len(usable) < len(table) and test.smallest_pvalue > _SIZE:
        message = (
            f"The estimate is ranked among {counted(len(usable), 'placebo')} from its own strata, "
            "since other strata may be quieter. So no p-value can be below "
            f"{test.smallest_pvalue:.2f}. over='time' needs no more controls."
        )
        emit([InferenceWarning(message)])
    return test


def _over_time(fit: Fit, alternative: str) -> PlaceboTest:
    """Rank the ATT among the estimates with the treatment moved to earlier dates."""
    sample = fit.study.sample
    steps = np.arange(len(fit.panel.periods))
    units = sample.treated_units
    first = fit.panel.adoption[sample.rows]
    last = np.where(sample.targets, steps, -1).max(axis=1)
    length = int((last - first)[units].max()) + 1
    nearest = length + fit.choices.anticipation
    furthest = int((first - sample.untreated.argmax(axis=1))[units].min()) - _SHORTEST_HISTORY
    if furthest < nearest:
        raise PanelError(
            f"A placebo in time needs {nearest + _SHORTEST_HISTORY} periods before every treated "
            f"unit's treatment, and one has {furthest + _SHORTEST_HISTORY}. A p-value of 0.05 "
            f"would need {nearest + 18 * length + _SHORTEST_HISTORY} periods."
        )
    shifts = np.unique(np.linspace(nearest, furthest, _MOST_STARTS).round().astype(int))[::-1]

    def earlier_by(shift: int) -> Change:
        targets = np.roll(sample.targets, -shift, axis=1) & sample.untreated
        later = (last >= 0)[:, None] & (steps > (last - shift)[:, None])
        weights = None if sample.weights is None else np.roll(sample.weights, -shift, axis=1)
        return Change(targets, later, weights=weights)

    def run() -> tuple[Floats, list[PanelTropWarning]]:
        return averages_after(fit, [earlier_by(shift) for shift in shifts], "Earlier starts")

    values, notices = fit.remember("placebo in time", run)
    emit(notices)
    starts = fit.panel.periods[first[units].min() - shifts]
    table = pd.DataFrame({"estimate": values}, starts, copy=True)
    n_disjoint = (furthest - nearest) // length + 1
    return _ranked(fit.att, table, alternative, n_disjoint)


def placebo_test(
    fit: Fit, statistic: str = "average", over: str = "units", alternative: str = "two-sided"
) -> PlaceboTest:
    """Return the rank test of no effect. See `Result.placebo_test`."""
    check_choice("statistic", statistic, ("average", "rmspe_ratio"))
    check_choice("over", over, ("units", "time"))
    check_choice("alternative", alternative, list(_SIZES))
    if statistic != "average" and alternative != "two-sided":
        raise PanelError("The RMSPE ratio has no sign, so it has no one-sided test.")
    if over == "time" and statistic != "average":
        raise PanelError("A placebo in time ranks the average effect only.")
    if over == "units":
        test = _over_units(fit, statistic, alternative)
    else:
        test = _over_time(fit, alternative)
    largest = (test.table["estimate"] * fit.mean_dose).abs().max()
    noiseless = largest <= rounding_error(fit.study.sample)
    if noiseless or (over == "units" and fit.variance.shows_no_noise(fit.variance.procedure)):
        emit([InferenceWarning(f"The p-value is NaN: {NO_NOISE}.")])
        return replace(test, pvalue=np.nan)
    return test

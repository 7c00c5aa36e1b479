"""A placebo with several stand-ins, put together from one placebo for each control.

An estimator that predicts each treated unit by itself gives a stand-in nearly the same error
whoever else stands in, and `donors` says how they differ. The draws are those of the exact
placebo's plan. Those that cannot be composed well enough are fitted.
"""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.covariates import first_stage, shared_leverage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.donors import among, through_factors, without_each_other
from panel_trop.inference.draws import Draws, Procedure, run_draws
from panel_trop.inference.plans import Placebo, Plan, stand_ins_of
from panel_trop.inference.sides import sides
from panel_trop.inference.singles import Singles, quickest_singles
from panel_trop.parallel import Runner

COMPOSED = "composed"
_SLOW = 1e8  # cells swept by the exact draws, which is about a second
_LEAST_GAIN = 1.5  # times fewer solves, without which exact draws are worth their cost
_FEWEST_CONTROLS = 4  # for each stand-in. With fewer, it matters much who else stands in
_MAIN_DONOR = 0.2  # of a prediction's weight
_NEARER = 0.4  # of a distance: what may be left of it
_MAIN_SOURCE = 0.1  # of what decides a covariate's slope
_LEAST_LEFT = 0.4  # of a period's error without the low-rank term
_MOST_APART = 0.03  # of a variance. The true gap can be three times that between two rough ways
_MOST_WEIGHTS = 2e7  # held in memory


def _models(sample: Sample) -> Rows:
    """Return, for each treated unit, the first one that has the same cells."""
    units = sample.treated_units
    cells = np.hstack([sample.untreated[units], sample.treated[units], sample.targets[units]])
    _, first, kinds = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return units[first[kinds.ravel()]]


def _baselines_shift(sample: Sample) -> bool:
    """Say whether a unit is compared on another's spell, with weights that differ by target.

    By the usual distance they are the same for all targets that come after its untreated periods.
    """
    units, spells = sample.treated_units, sample.targets.any(axis=0)
    untreated, begun = sample.untreated[units], sample.targets[units].cumsum(axis=1) > 0
    shifting = (untreated & begun).any(axis=1) | (sample.metric.time is not None)
    return bool((shifting & (untreated & spells).any(axis=1)).any())


def worth_composing(study: Study, procedure: Procedure, plan: Plan) -> bool:
    """Decide from the size of the problem alone, so that a result never depends on a clock."""
    groups, traits = sides(study), procedure.estimator.traits
    plain = groups.total == len(study.clusters) and not (procedure.afresh or traits.relative)
    if not (traits.apart and plain and isinstance(plan, Placebo)):
        return False
    sample, crowded = procedure.subject(study), _FEWEST_CONTROLS * len(groups.treated)
    if plan.batch < len(groups.treated) or len(groups.controls) < crowded:
        return False
    if len(sample.treated_units) < 2 or _baselines_shift(sample):
        return False
    sizes = np.unique(_models(sample), return_counts=True)[1]
    # How many controls each kind of treated unit is expected to meet in all the draws.
    met = len(groups.controls) * -np.expm1(-plan.size * sizes / len(groups.controls))
    fewer = plan.size * sizes.sum() >= _LEAST_GAIN * met.sum()
    held = max(met.sum() * len(groups.controls), plan.size * sizes.sum() * sample.targets.sum())
    return bool(
        fewer and held <= _MOST_WEIGHTS and plan.size * procedure.estimator.cost(sample)[1] > _SLOW
    )


def _net(sample: Sample) -> Floats:
    outcome = first_stage(sample).adjusted
    return np.nan_to_num(np.where(sample.untreated, outcome - sample.additive(outcome), 0.0))


def _with_factors(net: Floats, penalty: float, models: Rows, own: Rows, singles: Singles) -> Floats:
    """Return a rough row of donors' weights for each pair, which counts the low-rank term."""
    rows = np.empty(singles.unit.shape)
    for model in np.unique(models):
        alike = models == model
        time, unit = singles.time[alike].mean(axis=0), np.exp(singles.unit[alike])
        rows[alike] = through_factors(net, time, penalty, unit, own[alike])
    return rows


def _rests_on_factors(net: Floats, own: Rows, unit: Floats, singles: Singles) -> bool:
    """Say whether the low-rank term takes away most of the error that weights leave in a period.

    Stand-ins that are hidden together can then lose a factor, which no error alone foretells.
    """
    gaps = net[own] - unit @ net / np.maximum(unit.sum(axis=1, keepdims=True), 1e-300)
    gaps -= (singles.baseline * gaps).sum(axis=1, keepdims=True)
    without = np.where(np.isnan(singles.errors), 0.0, gaps**2).sum(axis=0)
    return bool((np.nansum(singles.errors**2, axis=0) < _LEAST_LEFT**2 * without).any())


def _share_a_slope(sample: Sample, controls: Rows, places: Rows) -> Mask:
    """Say in which draws two stand-ins each give much of what the other's slopes rest on."""
    if not len(sample.covariates):
        return np.zeros(len(places), bool)
    rows = shared_leverage(sample.take(controls, np.ones(len(controls))))
    shared = np.array([np.triu(rows[own] @ rows[own].T, 1).max() for own in places])
    return np.asarray(shared > _MAIN_SOURCE**2)


def _doubtful(errors: Floats, rival: Floats, unsafe: Mask) -> Rows:
    """Return the draws to fit, so that another way to compose the rest agrees with the first.

    It must give the mean of each period, of each unit and of all cells the same variance, to
    within a few per cent and its Monte Carlo error.
    """
    own, theirs = (
        np.column_stack([np.nansum(e, axis) for axis in (1, 2, (1, 2))]) ** 2
        for e in (errors, rival)
    )
    # The smaller spread counts, or a way that inflates the errors would widen its own allowance.
    chance = np.minimum(own.std(axis=0), theirs.std(axis=0)) * np.sqrt(len(own))
    most = _MOST_APART * np.minimum(own.sum(axis=0), theirs.sum(axis=0))
    gaps = (theirs - own) / np.maximum(np.minimum(chance, most), 1e-300)
    order = np.argsort(np.where(unsafe, np.inf, np.abs(gaps).max(axis=1)), kind="stable")
    apart = (np.abs(gaps[order].cumsum(axis=0)).max(axis=1) > 1.0) | unsafe[order]
    return np.sort(order[np.logical_or.accumulate(apart)])


def compose(study: Study, procedure: Procedure, plan: Plan, runner: Runner) -> Draws:
    """Return the plan's draws, from one fit for each control and kind of treated unit."""
    sample, controls = procedure.subject(study), study.sample.controls
    units, n, periods = sample.treated_units, len(sample.outcome), sample.targets.any(axis=0)
    actors = stand_ins_of(study, plan)[:, study.sample.treated_units.searchsorted(units)]
    keys, index = np.unique(_models(sample) * n + actors, return_inverse=True)
    pairs, index = np.column_stack(np.divmod(keys, n)), index.reshape(actors.shape)
    net, places = _net(procedure.fitted(study))[controls], controls.searchsorted(actors)
    spread = float(np.sqrt((net**2).sum() / sample.untreated[controls].sum()))
    singles, quickest = quickest_singles(study, procedure, pairs, runner, spread)
    alone, time = (own[:, periods][index] for own in (singles.errors, singles.baseline))
    top = singles.unit.max(axis=1, keepdims=True, initial=-1e300)
    unit = np.exp(singles.unit - top)
    masses = np.maximum(unit @ sample.untreated[controls][:, periods], 1e-300)
    plain = among(unit, index, places)[..., None] / masses[index][:, :, None]
    errors, unsafe = without_each_other(alone, plain, time)
    # The low-rank term can make two large units each other's main donors, whatever their weights.
    own = controls.searchsorted(pairs[:, 1])
    penalty = penalties.nn if (penalties := procedure.estimator.penalties) else np.inf
    rough = among(_with_factors(net, penalty, pairs[:, 0], own, singles), index, places)
    rival, close = without_each_other(alone, rough[..., None], time)
    close |= _share_a_slope(sample, controls, places)
    if penalty < np.inf and _rests_on_factors(net, own, unit, singles):
        close[:], quickest = True, procedure
    staggered = len(np.unique(pairs[:, 0])) > 1
    if staggered or not sample.untreated[controls].all():
        # Then a stand-in can also take a donor out of the periods that another is compared on.
        close |= np.maximum(plain.max(axis=3), np.abs(rough)).max(axis=(1, 2)) > _MAIN_DONOR
    if staggered:  # and their distance is over fewer periods, so it may become a main donor
        nearer = among(_NEARER * singles.unit - top, index, places).max(axis=2)
        close |= (nearer > np.log(_MAIN_DONOR * unit.sum(axis=1) + 1e-300)[index]).any(axis=1)
    effects = errors[:, sample.targets[units][:, periods]]
    counts, effects = 1.0 * ~np.isnan(effects), np.nan_to_num(effects)
    certified = np.asarray(singles.certified[index].all(axis=1))
    if len(refit := _doubtful(errors, rival, unsafe | close)):
        exact = run_draws(study, quickest, plan, runner, refit.tolist())
        if quickest != procedure and not exact.certified.all():  # loose solves give up sooner
            exact = run_draws(study, procedure, plan, runner, refit.tolist())
        effects[refit], counts[refit], certified[refit] = (
            exact.effects,
            exact.counts,
            exact.certified,
        )
    none = np.full((plan.size, len(sample.covariates)), np.nan), np.full(plan.size, np.nan)
    return Draws(COMPOSED, effects, counts, *none, certified, actors)

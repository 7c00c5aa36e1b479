"""A placebo with several stand-ins, put together from one placebo for each control.

An estimator that predicts each treated unit by itself gives a stand-in nearly the same error
whoever else stands in. The draws are those of the exact placebo's plan.
"""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.averages import indicator
from panel_trop.inference.draws import Draws, Procedure
from panel_trop.inference.plans import Placebo, Plan, Resample, stand_ins_of
from panel_trop.inference.sides import sides
from panel_trop.parallel import Runner

COMPOSED = "composed"
_SLOW = 1e8  # cells swept by the exact draws, which is about a second
_LEAST_GAIN = 1.5  # times fewer solves, without which exact draws are worth their cost
_FEWEST_CONTROLS = 4  # for each stand-in. With fewer, it matters much who else stands in
_TASK_WORK = 4e6


def _models(sample: Sample) -> Rows:
    """Return, for each treated unit, the first one that has the same cells."""
    units = sample.treated_units
    cells = np.hstack([sample.untreated[units], sample.treated[units], sample.targets[units]])
    _, first, kinds = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return units[first[kinds.ravel()]]


def worth_composing(study: Study, procedure: Procedure, plan: Plan) -> bool:
    """Decide from the size of the problem alone, so that a result never depends on a clock."""
    groups, traits = sides(study), procedure.estimator.traits
    plain = groups.total == len(study.clusters) and not (procedure.afresh or traits.relative)
    if not (traits.apart and plain and isinstance(plan, Placebo)):
        return False
    sample, crowded = procedure.subject(study), _FEWEST_CONTROLS * len(groups.treated)
    if plan.batch < len(groups.treated) or len(groups.controls) < crowded:
        return False
    if len(sample.treated_units) < 2:
        return False
    sizes = np.unique(_models(sample), return_counts=True)[1]
    # How many controls each kind of treated unit is expected to meet in all the draws.
    met = len(groups.controls) * -np.expm1(-plan.size * sizes / len(groups.controls))
    fewer = plan.size * sizes.sum() >= _LEAST_GAIN * met.sum()
    return bool(fewer and plan.size * procedure.estimator.cost(sample)[1] > _SLOW)


def _singles(study: Study, task: tuple[Procedure, Rows]) -> list[tuple[Floats, bool]]:
    """Return the errors of each (model, control) pair, and whether they were certified."""
    procedure, pairs = task
    subject, units, found = procedure.subject(study), study.sample.controls, []
    for model, control in pairs:
        place = units.searchsorted([control])
        sample = Resample(units, np.ones(len(units)), place, np.array([model]), True).apply(subject)
        errors, certified = np.full(subject.outcome.shape[1], np.nan), True
        if sample.targets.any():
            estimate = procedure.estimator.fit(sample)
            errors = estimate.effects[place[0]]
            certified = estimate.gap < np.inf or bool(np.isnan(errors).all())
        found.append((errors, certified))
    return found


def _without_each_other(errors: Floats, actors: Rows, sample: Sample) -> Floats:
    """Take a draw's other stand-ins out of each one's donors, as equal weights would.

    Alone, a stand-in has the others among its donors, so their errors partly cancel in a mean.
    For DID on a complete block this gives the exact placebo.
    """
    strata = np.zeros(len(sample.outcome), np.intp) if sample.strata is None else sample.strata
    donors = np.zeros((strata.max() + 1, sample.outcome.shape[1]))
    np.add.at(donors, strata[sample.controls], sample.untreated[sample.controls])
    homes, seen = strata[actors], ~np.isnan(errors)
    teams = (homes + len(donors) * np.arange(len(homes))[:, None]).ravel()

    def together(values: Floats) -> Floats:
        sums: Floats = indicator(teams, teams.max() + 1) @ values.reshape(len(teams), -1)
        return sums[teams].reshape(values.shape)

    n = np.maximum(donors[homes], 1.0)
    rest = n - together(1.0 * seen)
    shared = together(np.nan_to_num(errors)) / np.where(rest > 0.0, rest, np.nan)
    result: Floats = (errors + shared) * (1.0 - 1.0 / n)
    return result


def compose(study: Study, procedure: Procedure, plan: Plan, runner: Runner) -> Draws:
    """Return the plan's draws, from one fit for each control and kind of treated unit."""
    sample = procedure.subject(study)
    units, n = sample.treated_units, len(sample.outcome)
    actors = stand_ins_of(study, plan)[:, study.sample.treated_units.searchsorted(units)]
    keys, index = np.unique(_models(sample) * n + actors, return_inverse=True)
    pairs, (solves, work) = np.column_stack(np.divmod(keys, n)), procedure.estimator.cost(sample)
    step, solves = int(np.ceil(_TASK_WORK * len(units) / work)), max(solves // len(units), 1)
    tasks = [(procedure, pairs[k : k + step]) for k in range(0, len(pairs), step)]
    runner.stage("Placebos", len(pairs) * solves)
    steps = [len(task[1]) * solves for task in tasks]
    parts = runner.map(_singles, study, tasks, steps, len(pairs) * work / len(units))
    paths, certified = map(np.array, zip(*(one for part in parts for one in part), strict=True))
    index = index.reshape(actors.shape)
    effects = _without_each_other(paths[index], actors, sample)[:, sample.targets[units]]
    none = np.full((plan.size, len(sample.covariates)), np.nan), np.full(plan.size, np.nan)
    counts, effects = 1.0 * ~np.isnan(effects), np.nan_to_num(effects)
    return Draws(COMPOSED, effects, counts, *none, np.asarray(certified[index].all(axis=1)), actors)

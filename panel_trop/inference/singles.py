"""The placebo of each control alone, from which the draws of several stand-ins are composed."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Procedure
from panel_trop.inference.plans import Resample
from panel_trop.parallel import Runner

_TASK_WORK = 4e6
_FINE_ERROR = 0.03  # of the net spread. A loose solve is off by up to a third of that


class Singles(NamedTuple):
    """The placebo of one control alone, or a row for each of several."""

    errors: Floats  # in each period
    certified: Mask
    unit: Floats  # the log weights of the controls, with −inf for itself
    time: Floats  # the weights of the untreated periods, for its first target
    baseline: Floats  # their shares, in its own untreated cells


def _single(
    subject: Sample, procedure: Procedure, units: Rows, model: int, control: int
) -> Singles:
    place, n_periods = units.searchsorted([control]), subject.outcome.shape[1]
    resample = Resample(units, np.ones(len(units)), place, np.array([model]), True)
    sample = resample.apply(subject)
    weights = next(procedure.estimator.weights(sample), None) if sample.targets.any() else None
    if weights is None:
        nothing = np.full(n_periods, np.nan), np.array(True), np.full(len(units), -np.inf)
        return Singles(*nothing, *np.zeros((2, n_periods)))
    estimate, unit = procedure.estimator.fit(sample), weights.unit.values.copy()
    errors, unit[place] = estimate.effects[place[0]], -np.inf
    certified = np.array(estimate.gap < np.inf or np.isnan(errors).all())
    time = weights.time.raw() * ~sample.treated[place[0]]
    return Singles(errors, certified, unit, time, weights.time.shares(sample.untreated[place[0]]))


def _singles(study: Study, task: tuple[Procedure, Rows]) -> list[Singles]:
    procedure, pairs = task
    subject, controls = procedure.subject(study), study.sample.controls
    return [_single(subject, procedure, controls, *pair) for pair in pairs]


def _fit_singles(study: Study, procedure: Procedure, pairs: Rows, runner: Runner) -> Singles:
    """Fit each (model, control) pair."""
    sample = procedure.subject(study)
    n, (solves, work) = len(sample.treated_units), procedure.estimator.cost(sample)
    step, solves = int(np.ceil(_TASK_WORK * n / work)), max(solves // n, 1)
    tasks = [(procedure, pairs[k : k + step]) for k in range(0, len(pairs), step)]
    runner.stage("Placebos", len(pairs) * solves)
    steps = [len(task[1]) * solves for task in tasks]
    parts = runner.map(_singles, study, tasks, steps, len(pairs) * work / n)
    return Singles(*map(np.array, zip(*(one for part in parts for one in part), strict=True)))


def quickest_singles(
    study: Study, procedure: Procedure, pairs: Rows, runner: Runner, spread: float
) -> tuple[Singles, Procedure]:
    """Fit the pairs by loose solves, unless their errors are too small for those to show.

    Returns the procedure that was used too. `spread` is that of the outcome net of fixed effects.
    """
    loose = replace(procedure, estimator=procedure.estimator.with_core(lambda core: core.loosely()))
    singles = _fit_singles(study, loose, pairs, runner)
    fine = (np.abs(singles.errors) < _FINE_ERROR * spread).sum(axis=0)
    clear = (2 * fine <= (~np.isnan(singles.errors)).sum(axis=0)).all()  # in each period, most are
    if loose == procedure or (clear and singles.certified.all()):
        return singles, loose
    return _fit_singles(study, procedure, pairs, runner), procedure

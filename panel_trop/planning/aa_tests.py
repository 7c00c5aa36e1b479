"""A/A tests: the planned analysis, run in past windows in which nothing was treated.

The true effect there is zero, so the estimate is the estimator's error. Each test also records how
a planted effect would move the estimate and its variance, so that power needs no refit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.estimators.grouping import arranged
from panel_trop.exceptions import counted
from panel_trop.fitting.pipeline import tune_fit_test
from panel_trop.inference.draws import Averages, Draws, by_arm, deviations
from panel_trop.planning.history import Case, UntreatedHistory
from panel_trop.runtime.parallel import SERIAL, Workers

_REMEDY = "To make it faster, stop it and use fewer windows or reps."
RESAMPLED = ("bootstrap", "jackknife")


class WindowResult(NamedTuple):
    """One arm in one window, with no effect planted.

    An added amount moves the estimate and nothing else. A lift of ``p`` times each cell's outcome
    moves it by ``p × level``. Where the treated units are resampled, that also adds
    ``2 p × cross + p² × scatter`` to the variance, since large units then gain more than small.
    `base` is the sum of the quantity behind the outcome, over the `cells` that are treated.
    """

    error: float = np.nan
    std_error: float = np.nan
    df: float = np.nan
    level: float = np.nan
    cross: float = 0.0
    scatter: float = 0.0
    cells: int = 0
    base: float = np.nan
    certified: bool = True
    failure: str = "no treated cell had a comparison"
    cautions: tuple[str, ...] = ()


def _variance_of_lift(
    draws: Draws, averages: Averages, std_errors: Floats, outcomes: Floats
) -> tuple[Floats, Floats]:
    """Return `cross` and `scatter`: a lift moves each draw by that draw's mean of the outcomes."""

    def deviations_of(values: Floats) -> np.ma.MaskedArray:
        by_draw = averages.of(values, draws.counts)
        return np.ma.MaskedArray(np.ma.masked_invalid(deviations(draws.kind, by_draw)))

    errors = deviations_of(draws.effects)
    levels = deviations_of(outcomes)
    # Whatever the test multiplies its draws by, it would multiply the lift's part of them by too.
    factors = (std_errors**2 / (errors**2).mean(axis=0)).filled(1.0)
    cross = (levels * errors).mean(axis=0).filled(0.0)
    scatter = (levels * levels).mean(axis=0).filled(0.0)
    return factors * cross, factors * scatter


def _aa_test(history: UntreatedHistory, case: Case) -> list[WindowResult]:
    """Estimate and test in one window, and return a result for each arm."""
    study = history.study(case)
    n_arms = len(case.arms)
    options = history.inference
    sample = study.sample
    if not sample.targets.any():
        return [WindowResult()] * n_arms
    _, estimate, variance = tune_fit_test(arranged(history.estimator, sample), study, options)
    outcomes = sample.outcome[sample.targets]
    arms = np.zeros(len(outcomes), np.intp) if sample.arms is None else sample.arms[sample.targets]
    present = np.unique(arms)
    averages = by_arm(study)
    errors = averages.of(estimate.effects[sample.targets])
    levels = averages.of(outcomes)
    std_errors, df = np.full((2, len(present)), np.nan)
    cross, scatter = np.zeros((2, len(present)))
    lost = sample.treated.any(axis=1) & ~sample.targets.any(axis=1)
    cautions = []
    if lost.any():
        cautions.append(f"{counted(int(lost.sum()), 'treated unit')} had no comparison.")
    if variance.choice.obstacle:
        cautions.append(f"The standard error is NaN. {variance.choice.obstacle}")
    if variance.choice.runs and np.isfinite(errors).all():
        kind = variance.kind
        inferred, notices = variance.standard_errors(averages, SERIAL, as_asked=n_arms == 1)
        std_errors = inferred.errors
        df = inferred.df
        cautions += variance.method(kind).cautions(study, options, variance.procedure)
        cautions += map(str, notices)
        resampled = inferred.kinds == kind
        if kind in RESAMPLED and resampled.any():
            found = _variance_of_lift(variance.draws(kind, SERIAL), averages, std_errors, outcomes)
            cross, scatter = (np.where(resampled, values, 0.0) for values in found)
    amounts = history.scale.amounts(outcomes)
    results = [WindowResult()] * n_arms
    for k, arm in enumerate(present):
        in_arm = arms == arm
        results[arm] = WindowResult(
            error=errors[k],
            std_error=std_errors[k],
            df=df[k],
            level=levels[k],
            cross=cross[k],
            scatter=scatter[k],
            cells=int(in_arm.sum()),
            base=amounts[in_arm].sum(),
            certified=estimate.gap < np.inf,
            cautions=tuple(cautions),
        )
    return results


def run_aa_tests(
    history: UntreatedHistory, cases: Sequence[Case], stage: str
) -> list[list[WindowResult]]:
    """Run the estimator and its test in each case, and return a result for each of its arms."""
    history.estimator.load()
    with Workers(history.run, history, _REMEDY) as workers:
        workers.stage(stage, len(cases))
        return workers.map(_aa_test, history, list(cases), [1.0] * len(cases))

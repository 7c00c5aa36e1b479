"""Tunes any estimator: its covariates' slopes, and the λ of a TROP inside it."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panel_trop.estimators.base import Estimator, Traits
from panel_trop.estimators.did import DidComparison
from panel_trop.estimators.grouping import innermost, with_innermost
from panel_trop.estimators.lambdas import LAMBDA_NAMES, NO_WEIGHTS, Grid, Lambdas, read_lambda
from panel_trop.estimators.learnt import choose_slopes
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import METHODS, Trop, lambdas_of
from panel_trop.exceptions import PanelError
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.tuning.criteria import TuningOptions
from panel_trop.tuning.grid_search import Tuned, choose_criterion, cross_validate
from panel_trop.tuning.scoring import Scorer

_NEAR = 10  # candidates at most
_LEARNT_SLOPES = (
    "The covariates' two-way slopes fit trends, and add noise to the untreated outcomes, so learnt "
    "slopes are used. covariate_method='residualize' keeps the two-way ones."
)
_SWITCHES = {
    "no time weights": (0,),
    "no unit weights": (1,),
    "no low-rank term": (2,),
    "all off (DID)": (0, 1, 2),
}


@dataclass(frozen=True)
class Tunable(Trop):
    """Its `lambdas` count once it has been tuned. It keeps `options`, and can be tuned again."""

    options: TuningOptions = field(default_factory=TuningOptions)

    @classmethod
    def of(
        cls,
        name: str = "TROP",
        method: str = "local",
        covariate_method: str = "auto",
        cv: str | None = None,
        base_period: str = "all",
        control_group: str = "not_yet",
        **given: Any,
    ) -> Tunable:
        """Check the options as users give them. `given` holds the λ and the rest of the search."""
        check_choice("method", method, METHODS)
        check_choice(
            "covariate_method", covariate_method, ("auto", "residualize", "simultaneous", "learnt")
        )
        time, unit, nn = (read_lambda(key, given.pop(key, None)) for key in LAMBDA_NAMES)
        if cv is None and method != "local":
            cv = "placebo"  # leave-one-out scores the local method, so falling back on it warns
        options = TuningOptions((time, unit, nn), cv, **given)
        # Until it is tuned, a 1 stands for any λ that switches nothing off.
        numbers = (g if isinstance(g, float) else 1.0 for g in options.grids)
        inside = covariate_method == "simultaneous"
        estimator = cls(method, inside, Lambdas(*numbers), name, options=options)
        comparison = DidComparison(base_period, control_group)
        if comparison == DidComparison():
            return estimator
        return replace(estimator, simultaneous=False, comparison=comparison)

    @functools.cached_property
    def traits(self) -> Traits:
        return super().traits if self.options.fixed else replace(super().traits, tunable=True)


def tune(estimator: Estimator, sample: Sample, runner: Runner = SERIAL) -> Tuned:
    """Choose whatever the estimator leaves to the data: the kind of slopes, and then the λ."""
    chosen = choose_slopes(estimator, [sample])
    trop = innermost(chosen)
    tuned = Tuned(chosen)
    if isinstance(trop, Tunable):
        tuned = cross_validate(chosen.core(sample)[1], trop, trop.options, runner)
        tuned = replace(tuned, estimator=with_innermost(chosen, tuned.estimator))
    if chosen.traits.learnt_slopes != estimator.traits.learnt_slopes:
        tuned = replace(tuned, notes=(*tuned.notes, _LEARNT_SLOPES))
    return tuned


def tune_once(estimator: Estimator, samples: Sequence[Sample], runner: Runner) -> Estimator:
    """Tune on each sample, and fix the winner whose scores on all of them have the least sum."""
    estimator = choose_slopes(estimator, samples)
    trop = innermost(estimator)
    if not isinstance(trop, Tunable):
        return estimator
    samples = [estimator.core(sample)[1] for sample in samples]
    each = [_search(trop, sample, trop.options.grids, runner)[0] for sample in samples]
    winners = list(dict.fromkeys(each))
    best = winners[0]
    if len(winners) > 1:
        totals = [sum(_score(trop, s, winner, runner) for s in samples) for winner in winners]
        best = winners[int(np.argmin(np.nan_to_num(totals, nan=np.inf)))]
    return fix_lambdas(with_lambdas(estimator, best))


def with_lambdas(estimator: Estimator, lambdas: Lambdas) -> Estimator:
    """Return an estimator that has λ, as if tuning had chosen these."""
    trop = innermost(estimator)
    assert isinstance(trop, Trop)
    return with_innermost(estimator, replace(trop, lambdas=lambdas))


def fix_lambdas(estimator: Estimator) -> Estimator:
    """Return a tuned estimator as one that is never tuned again."""
    trop = innermost(estimator)
    if not isinstance(trop, Tunable):
        return estimator
    time, unit, nn = map(float, trop.lambdas)
    options = replace(trop.options, grids=(time, unit, nn))
    return with_innermost(estimator, replace(trop, options=options))


def variants(
    tuned: Tuned, sample: Sample, within: float, runner: Runner
) -> dict[str, tuple[Estimator, float]]:
    """Return the estimator at other λ by name, with their scores; see `Result.sensitivity`.

    They are those that score within ``1 + within`` times the best, and then the best with each of
    TROP's parts switched off.
    """
    estimator = tuned.estimator
    trop = innermost(estimator)
    if not isinstance(trop, Tunable):
        raise PanelError(f"{trop.traits.name} has no lambda to vary, and so no sensitivity().")
    sample = estimator.core(sample)[1]
    scores = _scores(tuned)
    dropped = [Lambdas(*row[:3]) for row in tuned.tried if math.isnan(row[3])]
    if dropped:  # clearly behind the best, but perhaps by little
        criterion = choose_criterion(sample, trop.method, trop.options)
        scorer = Scorer(sample, criterion, trop.options, runner)
        for candidate in scorer.near(dropped, trop.lambdas, 1.0 + within):
            scores[candidate] = scorer.score(candidate)
    limit = scores.get(trop.lambdas, math.nan) * (1.0 + within)
    near = [c for c in scores if scores[c] <= limit and c != trop.lambdas]
    near.sort(key=scores.__getitem__)
    by_name = {"chosen": trop.lambdas}
    for k, candidate in enumerate(near[:_NEAR], 1):
        by_name[f"near-optimal {k}"] = candidate
    for name, off in _SWITCHES.items():
        grids = list(trop.options.grids)
        for k in off:
            # A grid of one value is scored, as a number is not. Untuned λ have no score.
            grids[k] = (NO_WEIGHTS[k],) if tuned.tried else NO_WEIGHTS[k]
        by_name[name], again = _search(trop, sample, grids, runner)
        scores = _scores(again) | scores
    return {
        name: (with_lambdas(estimator, lambdas), scores.get(lambdas, math.nan))
        for name, lambdas in by_name.items()
    }


def _search(
    trop: Tunable, sample: Sample, grids: Sequence[Grid], runner: Runner
) -> tuple[Lambdas, Tuned]:
    """Return the best λ on these grids, and the record of the search."""
    time, unit, nn = grids
    tuned = cross_validate(sample, trop, replace(trop.options, grids=(time, unit, nn)), runner)
    return lambdas_of(tuned.estimator) or trop.lambdas, tuned


def _score(trop: Tunable, sample: Sample, candidate: Lambdas, runner: Runner) -> float:
    _, tuned = _search(trop, sample, [(value,) for value in candidate], runner)
    return tuned.tried[0][3]


def _scores(tuned: Tuned) -> dict[Lambdas, float]:
    return {Lambdas(*row[:3]): row[3] for row in tuned.tried if not math.isnan(row[3])}

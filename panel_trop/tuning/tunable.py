"""TROP with the options for choosing its λ."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panel_trop.estimators.base import Estimator, Traits, Tuned
from panel_trop.estimators.comparisons import Comparison
from panel_trop.estimators.lambdas import LAMBDA_NAMES, NO_WEIGHTS, Grid, Lambdas, read_lambda
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import METHODS, Trop
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.tuning.criteria import TuningOptions
from panel_trop.tuning.scoring import Scorer
from panel_trop.tuning.search import choose_criterion, tune

_NEAR = 10  # candidates at most
_SWITCHES = {
    "no time weights": (0,),
    "no unit weights": (1,),
    "no low-rank term": (2,),
    "all off (DID)": (0, 1, 2),
}


@dataclass(frozen=True)
class Tunable(Trop):
    """Its `lambdas` count once it has been `tuned`. It keeps `options`, and can be tuned again."""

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
        comparison = Comparison(base_period, control_group)
        if comparison == Comparison():
            return estimator
        return replace(estimator, simultaneous=False, comparison=comparison)

    @functools.cached_property
    def traits(self) -> Traits:
        return super().traits if self.options.fixed else replace(super().traits, tunable=True)

    def _search(self, sample: Sample, grids: Sequence[Grid], runner: Runner) -> Tuned:
        time, unit, nn = grids
        return tune(sample, self, replace(self.options, grids=(time, unit, nn)), runner)

    def tuned(self, sample: Sample, runner: Runner = SERIAL) -> Tuned:
        return tune(sample, self, self.options, runner)

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        """Tune on each sample, and keep the winner that scores best on them all."""
        found = (self.tuned(sample, runner).estimator.penalties for sample in samples)
        winners = [lambdas for lambdas in dict.fromkeys(found) if lambdas is not None]
        best = winners[0]
        if len(winners) > 1:
            totals = [sum(self._score(s, c, runner) for s in samples) for c in winners]
            best = winners[int(np.argmin(np.nan_to_num(totals, nan=np.inf)))]
        return replace(self, lambdas=best).fixed()

    def _score(self, sample: Sample, candidate: Lambdas, runner: Runner) -> float:
        return self._search(sample, [(value,) for value in candidate], runner).tried[0][3]

    def fixed(self) -> Estimator:
        time, unit, nn = map(float, self.lambdas)
        return replace(self, options=replace(self.options, grids=(time, unit, nn)))

    def variants(
        self, sample: Sample, tuned: Tuned, within: float, runner: Runner
    ) -> dict[str, tuple[Estimator, float]]:
        scores = _scores(tuned)
        dropped = [Lambdas(*row[:3]) for row in tuned.tried if math.isnan(row[3])]
        if dropped:  # clearly behind the best, but perhaps by little
            criterion = choose_criterion(sample, self.method, self.options)
            scorer = Scorer(sample, criterion, self.options, runner)
            for candidate in scorer.near(dropped, self.lambdas, 1.0 + within):
                scores[candidate] = scorer.score(candidate)
        limit = scores.get(self.lambdas, math.nan) * (1.0 + within)
        near = [c for c in scores if scores[c] <= limit and c != self.lambdas]
        near.sort(key=scores.__getitem__)
        found = {"chosen": self.lambdas}
        for k, candidate in enumerate(near[:_NEAR], 1):
            found[f"near-optimal {k}"] = candidate
        for name, off in _SWITCHES.items():
            grids = list(self.options.grids)
            for k in off:
                # A grid of one value is scored, as a number is not. Untuned λ have no score.
                grids[k] = (NO_WEIGHTS[k],) if tuned.tried else NO_WEIGHTS[k]
            again = self._search(sample, grids, runner)
            scores = _scores(again) | scores
            found[name] = again.estimator.penalties or self.lambdas
        return {k: (replace(self, lambdas=c), scores.get(c, math.nan)) for k, c in found.items()}


def _scores(tuned: Tuned) -> dict[Lambdas, float]:
    return {Lambdas(*row[:3]): row[3] for row in tuned.tried if not math.isnan(row[3])}

"""TROP with the options for choosing its λ."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panel_trop.estimators.base import Estimator, Traits, Tuned
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop
from panel_trop.options import (
    DEFAULT_CV,
    LAMBDA_NAMES,
    METHODS,
    NO_WEIGHTS,
    Grid,
    Lambdas,
    TuningOptions,
    check_choice,
    read_lambda,
)
from panel_trop.parallel import SERIAL, Runner
from panel_trop.tuning.search import near_scores, tune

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
        **given: Any,
    ) -> Tunable:
        """Check the options as users give them. `given` holds the λ and the rest of the search."""
        check_choice("method", method, METHODS)
        check_choice(
            "covariate_method", covariate_method, ("auto", "residualize", "simultaneous", "learnt")
        )
        time, unit, nn = (read_lambda(key, given.pop(key, None)) for key in LAMBDA_NAMES)
        options = TuningOptions((time, unit, nn), DEFAULT_CV[method] if cv is None else cv, **given)
        # Until it is tuned, a 1 stands for any λ that switches nothing off.
        numbers = (g if isinstance(g, float) else 1.0 for g in options.grids)
        return cls(
            method, covariate_method == "simultaneous", Lambdas(*numbers), name, options=options
        )

    @functools.cached_property
    def traits(self) -> Traits:
        return super().traits if self.options.fixed else replace(super().traits, tunable=True)

    def _search(self, sample: Sample, grids: Sequence[Grid], runner: Runner) -> Tuned:
        time, unit, nn = grids
        return tune(sample, self, replace(self.options, grids=(time, unit, nn)), runner)

    def tuned(self, sample: Sample, runner: Runner = SERIAL, later_fits: int = 0) -> Tuned:
        later = later_fits * self.cost(sample)[0] if later_fits and self.traits.tunable else 0
        return tune(sample, self, self.options, runner, later)

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        """Tune on each sample, and keep the winner that scores best on them all."""
        found = (self.tuned(sample, runner).estimator.penalties for sample in samples)
        winners = [lambdas for lambdas in dict.fromkeys(found) if lambdas is not None]
        scores = np.zeros(len(winners))
        for k, lambdas in enumerate(winners if len(winners) > 1 else ()):
            single = [(value,) for value in lambdas]
            scores[k] = sum(self._search(s, single, runner).tried[0][3] for s in samples)
        best = winners[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]
        return replace(self, lambdas=best).fixed()

    def fixed(self) -> Estimator:
        time, unit, nn = map(float, self.lambdas)
        return replace(self, options=replace(self.options, grids=(time, unit, nn)))

    def variants(
        self, sample: Sample, tuned: Tuned, within: float, runner: Runner
    ) -> dict[str, tuple[Estimator, float]]:
        scores = near_scores(sample, self, self.options, tuned, 1.0 + within, _NEAR, runner)
        limit = scores.get(self.lambdas, math.nan) * (1.0 + within)
        near = sorted((c for c in scores if scores[c] <= limit), key=scores.__getitem__)
        near = [c for c in near if c != self.lambdas][:_NEAR]
        found = {"chosen": self.lambdas} | {f"near-optimal {k}": c for k, c in enumerate(near, 1)}
        for name, off in _SWITCHES.items():
            # A grid of one value is scored, as a number is not. Untuned λ have no score to match.
            none = [(value,) if tuned.tried else value for value in NO_WEIGHTS]
            grids = [none[k] if k in off else self.options.grids[k] for k in range(3)]
            again = self._search(sample, grids, runner)
            scores = {Lambdas(*r[:3]): r[3] for r in again.tried if not np.isnan(r[3])} | scores
            found[name] = again.estimator.penalties or self.lambdas
        return {k: (replace(self, lambdas=c), scores.get(c, math.nan)) for k, c in found.items()}

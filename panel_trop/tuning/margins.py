"""How much better a candidate must score if the standard error's draws would be slow with it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop
from panel_trop.options import Lambdas

SLOW, VERY_SLOW = 1.5e7, 7e7  # in work for one fit: seconds, and minutes, for 200 draws
_TUNING = 20  # solves that tuning adds, for each draw
_NEAR_TIE = 0.009


@dataclass(frozen=True)
class Margins:
    """`noise` is the score's standard error, as a share of it.

    Minutes are not spent on a gain of under half of that, which other cells might not show.
    """

    sample: Sample
    estimator: Trop
    noise: float

    def of(self, candidate: Lambdas) -> float:
        """Return the share that is added to a candidate's score in a comparison."""
        if candidate.nn == math.inf:
            return 0.0
        solves, work = replace(self.estimator, lambdas=candidate).cost(self.sample)
        work *= 1.0 + _TUNING / solves
        return max(_NEAR_TIE * (work > SLOW), 0.5 * self.noise * (work > VERY_SLOW))

    def notes(self, chosen: Lambdas, tried: Iterable[Lambdas]) -> tuple[str, ...]:
        """Say so if a margin may have decided the choice."""
        margin = max(map(self.of, tried))
        return (
            f"Candidates that are slow to fit had to score up to {margin:.1%} better to be chosen. "
            "cv_cells=600 scores them all alike.",
        ) * (margin > self.of(chosen))

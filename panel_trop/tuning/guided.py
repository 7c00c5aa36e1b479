"""Leave-one-out on a small panel: loose solves for the clear losers, and full ones for the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import net_panel
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.solver.batch import COMPARING
from panel_trop.tuning.criteria import Criterion
from panel_trop.tuning.predictions import predict_each, time_weight
from panel_trop.tuning.scoring import Scorer

# Smaller panels are quick anyway, and are spared the compiling. Under 667 cells `Scorer` starts one
# low-rank candidate from another, so a full score depends, within its tolerance, on the company.
FEWEST_CELLS = 500

_LOOSE = replace(COMPARING, change=5e-4, slack=0.1)
# A solve's tolerance is a share of the panel's net spread. Beside errors below this share of it,
# only a full solve gives what a full solve gives.
_FINE_ERROR = 0.05
_NEAR = 1.02  # times the best score so far: well beyond the error of a loose one
# A comparison this near the best may lead to it. It is made in full if it is a tie, or if the time
# weights are so steep that a full solve may be off by a per cent, or go uncertified.
_IN_REACH, _TIE, _STEEP = 1.1, 1.001, 1.01


class Guided(Scorer):
    """Makes the choices of `Scorer`, which solves every candidate in full."""

    def __init__(self, sample: Sample, criterion: Criterion, runner: Runner) -> None:
        super().__init__(sample, criterion, runner)
        self._in_full: set[Lambdas] = set()
        self._factors: Floats | None = None
        self._fine = (_FINE_ERROR * net_panel(sample).scale) ** 2

    def _loose(self, candidate: Lambdas) -> bool:
        return candidate.nn < math.inf and candidate not in self._in_full

    def _errors_on(self, candidates: Sequence[Lambdas], folds: range) -> list[Floats]:
        loose, found = list(filter(self._loose, candidates)), {}
        if loose and min(self.scores.values(), default=math.inf) > self._fine:
            cells = np.concatenate(self._criterion.held_out(self._sample)[folds.start : folds.stop])
            solved = predict_each(self._sample, self._runner, cells, loose, _LOOSE, self._factors)
            self._factors = solved[0][0].factors
            for candidate, own in zip(loose, solved, strict=True):
                squares = np.concatenate([part.squares for part in own])
                if all(part.certified for part in own) and self._fine < squares.mean() < math.inf:
                    found[candidate] = squares
        self._in_full.update(c for c in loose if c not in found and not folds.start)
        rest = [c for c in candidates if c not in found]
        found |= zip(rest, super()._errors_on(rest, folds), strict=True)
        return [found[c] for c in candidates]

    def _doubtful(self, candidates: Sequence[Lambdas]) -> list[Lambdas]:
        """Return the loosely scored ones that could be chosen, or could turn the search."""
        scores = {c: self.scores[c] for c in candidates if c in self.scores}
        best, winner = min(self.scores.values(), default=0.0), min(scores.values(), default=0.0)
        limit = _NEAR * best
        if winner <= _IN_REACH * best:
            close = [c for c in scores if scores[c] <= _NEAR * winner]
            if any(time_weight(self._sample, c.time) < _STEEP for c in close if c.nn < math.inf):
                limit = _NEAR * winner
            elif sum(scores[c] <= _TIE * winner for c in close) > 1:
                limit = max(limit, _TIE * winner)
        return [c for c, score in scores.items() if score <= limit and self._loose(c)]

    def score(self, candidates: Sequence[Lambdas]) -> list[float]:
        while True:
            scores = super().score(candidates)
            if not (doubtful := self._doubtful(candidates)):
                return scores
            for candidate in doubtful:
                self._in_full.add(candidate)
                del self.scores[candidate], self._errors[candidate]

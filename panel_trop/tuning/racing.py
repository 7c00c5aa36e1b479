"""Leave-one-out on a large panel: compares candidates on as few cells as tell them apart.

Squared errors are so uneven that a few cells decide a comparison. The cells are therefore taken
in the order of a priority sample (Duffield, Lund and Thorup, 2007), with the noisy ones likely to
come first. Any start of that order gives an unbiased estimate of the score on all the cells, and
a standard error, which falls to zero at the end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.tuning.criteria import Criterion
from panel_trop.tuning.scoring import Scorer

_STAGES = (20, 40, 80, 160, 320)  # cells, and then all of them
_EXPLORING, _DECIDING = 1.0, 2.0  # standard errors by which a loser must be behind
_NEGLIGIBLE = 0.003  # a gain in the score that is not worth more cells
_DOUBT = 60.0  # over the cells squared: a further margin for deciding, 15% on the first 20
_FAR = 0.5  # of a race's distance from the best score so far, which is negligible too
_FEW_MASKS = 30  # with more, even a solve with no low-rank term is slow

# In work for one fit, which every draw repeats: some seconds, and some minutes, for 200 draws.
SLOW, VERY_SLOW = 1.5e7, 7e7
_TUNING = 20  # solves that tuning adds, for each draw
TIE = 0.009


def _relative(values: Floats) -> Floats:
    result: Floats = values / (values.mean() or 1.0)
    return result


def _unit_noise(sample: Sample) -> Floats:
    changes = np.diff(np.where(sample.untreated, first_stage(sample).adjusted, np.nan), axis=1)
    seen = ~np.isnan(changes)
    common = np.nansum(changes, axis=0) / np.maximum(seen.sum(axis=0), 1)
    noise: Floats = np.nansum((changes - common) ** 2, axis=1) / np.maximum(seen.sum(axis=1), 1)
    return noise


class Race(Scorer):
    """`pilots` are cheap candidates, whose errors show which cells are noisy.

    A candidate that would be very slow to fit has a `handicap` of half the score's own standard
    error, so that minutes are not spent on a gain that other cells would not show.
    """

    def __init__(
        self,
        sample: Sample,
        criterion: Criterion,
        runner: Runner,
        estimator: Trop,
        pilots: Sequence[Lambdas],
    ) -> None:
        super().__init__(sample, criterion, runner)
        cells = np.concatenate(criterion.held_out(sample))
        errors = np.array(self._run(criterion, pilots, range(criterion.n_folds), "errors"))
        scorable = np.isfinite(errors).all(axis=0)
        cells, errors = cells[scorable], errors[:, scorable]
        sizes = 0.2 + 0.3 * _relative(_unit_noise(sample)[cells[:, 0]])
        sizes += 0.5 * np.mean([_relative(row) for row in errors], axis=0)
        priority = sizes / np.random.default_rng([criterion.options.seed, 7]).random(len(cells))
        order = np.argsort(-priority)
        ends = [*(end for end in _STAGES if 1.3 * end < len(cells)), len(cells)]
        thresholds = np.append(priority[order], 1e-300)[ends]
        stages = [part[np.lexsort(cells[part].T)] for part in np.split(order, ends[:-1])]
        order = np.concatenate(stages)
        self._sizes, self._sure = sizes[order], _EXPLORING
        chances = np.minimum(self._sizes / thresholds[:, None], 1.0)
        self._chances = [row[:end] for row, end in zip(chances, ends, strict=True)]
        self._unseen = (1.0 / chances - 1.0) @ self._sizes**2
        folds = [np.array_split(cells[part], max(2, len(part) // 40)) for part in stages]
        bounds = np.cumsum([0, *map(len, folds)]).tolist()
        self._rounds = list(map(range, bounds[:-1], bounds[1:]))
        listed = tuple(fold for stage in folds for fold in stage)
        self._criterion = replace(criterion, n_folds=len(listed), listed=listed)
        self._estimator = estimator
        self._cheap = (
            min(len(np.unique(m, axis=0)) for m in (sample.untreated, sample.untreated.T))
            < _FEW_MASKS
        )
        self.handicap = (
            0.5 * min(float(_relative(row).std()) for row in errors) / np.sqrt(len(cells))
        )

    def _scorable(self, errors: Floats) -> Floats:
        return np.where(np.isnan(errors), np.inf, errors)

    def _so_far(self, candidate: Lambdas, stage: int) -> Floats:
        """Return the terms whose sum estimates the total squared error, with its handicap."""
        errors = np.concatenate(self._errors[candidate][: stage + 1])
        return errors / self._chances[stage] * self._factor(candidate)

    def _factor(self, candidate: Lambdas) -> float:
        return 1.0 + self.handicap * (self.work(candidate) > VERY_SLOW)

    def work(self, candidate: Lambdas) -> float:
        """Return the work of a candidate's low-rank solves in one fit."""
        if candidate.nn == math.inf:
            return 0.0
        solves, work = replace(self._estimator, lambdas=candidate).cost(self._sample)
        return work * (1.0 + _TUNING / solves)

    def _sure_excess(self, differences: Floats, stage: int) -> Floats:
        """Return a lower confidence limit for the total of each row of differences."""
        squares, chances = differences**2, self._chances[stage]
        # The usual variance misses the large differences that no sampled cell has shown yet.
        typical = (squares * (chances / self._sizes[: len(chances)]) ** 2).mean(axis=1)
        errors = np.sqrt(np.maximum(squares @ (1.0 - chances), typical * self._unseen[stage]))
        limits: Floats = differences.sum(axis=1) - self._sure * errors
        return limits

    def _survivors(self, alive: list[Lambdas], stage: int) -> list[Lambdas]:
        found = {candidate: self._so_far(candidate, stage) for candidate in alive}
        alive = [candidate for candidate in alive if np.isfinite(found[candidate]).all()]
        if not alive:
            return alive
        terms = np.array([found[candidate] for candidate in alive])
        totals = terms.sum(axis=1)
        leader, least = int(totals.argmin()), float(totals.min())
        allowed = (_NEGLIGIBLE - (self._sure == _DECIDING) * _DOUBT / len(terms[0]) ** 2) * least
        if self.scores:
            best = min(self.scores, key=lambda c: self.scores[c] * self._factor(c))
            behind = self._sure_excess(terms[[leader]] - self._so_far(best, stage), stage)
            allowed += _FAR * max(0.0, float(behind[0]))
        hopeful = self._sure_excess(terms - terms[leader], stage) < -allowed
        hopeful[leader] = True
        hopeful[0] |= totals[0] <= least * (1.0 + 1e-9)  # in a tie the first stays
        return [candidate for candidate, keep in zip(alive, hopeful, strict=True) if keep]

    def _depth(self, candidate: Lambdas) -> int:
        return len(self._errors.get(candidate, ()))

    def _sifted(self, alive: list[Lambdas]) -> list[Lambdas]:
        """Drop the losers, comparing candidates on all the cells that they share."""
        for stage in sorted({self._depth(c) - 1 for c in alive} - {-1}, reverse=True):
            group = [c for c in alive if self._depth(c) > stage]
            lost = set(group) - set(self._survivors(group, stage))
            alive = [candidate for candidate in alive if candidate not in lost]
        return alive

    def score(self, candidates: Sequence[Lambdas], fully: bool = False) -> list[float]:
        """Return an estimate of the winner's score, and inf for the losers."""
        alive = [c for c in dict.fromkeys(candidates) if not self._unusable(c)]
        for stage in range(len(self._rounds)):
            cheap = [c for c in alive if fully or (self._cheap and c.nn == math.inf)]
            self._advance(cheap, stage)
        for stage in range(len(self._rounds)):
            if stage == 0 or len(alive) > 1:
                alive = self._sifted(self._advance(alive, stage))
        for stage in range(len(self._rounds)):  # a quick winner is a yardstick for later races
            self._advance([c for c in alive if c.nn == math.inf], stage)
        size = len(self._chances[-1])
        found = {c: float(self._so_far(c, self._depth(c) - 1).sum()) / size for c in alive}
        return [found.get(candidate, math.inf) for candidate in candidates]

    def tighten(self) -> bool:
        self._sure = _DECIDING
        return True

    def settle(self, chosen: Lambdas) -> Lambdas:
        """Race all that were tried, and score the winner in full. A quick one wins a near tie."""
        best = self._winner([chosen, *self.cells])
        quick = [candidate for candidate in self.cells if self.work(candidate) <= SLOW]
        if self.work(best) <= SLOW or not quick:
            return best
        rival = self._winner(quick)
        (score,), (other,) = self.score([best]), self.score([rival])
        return rival if other < score * (1.0 + TIE) else best

    def notes(self, chosen: Lambdas) -> tuple[str, ...]:
        """Say so if speed may have decided the choice."""
        best = min(self.scores, key=self.scores.__getitem__, default=chosen)
        held_back = self._factor(chosen) == 1.0 and any(self._factor(c) > 1.0 for c in self.cells)
        margin = self.handicap if held_back else TIE * (self.work(best) > SLOW >= self.work(chosen))
        return (
            f"Candidates that are slow to fit had to score {margin:.1%} better to be chosen. "
            "cv_cells=600 scores them all alike.",
        ) * bool(margin)

    def _winner(self, candidates: list[Lambdas]) -> Lambdas:
        while True:
            best = candidates[int(np.argmin(self.score(candidates)))]
            if best in self.scores or self._unusable(best):
                return best
            self.score([best], fully=True)

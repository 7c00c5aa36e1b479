"""Scores candidates on a criterion's folds, and drops those that fall clearly behind."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop, solve_work
from panel_trop.options import Lambdas, TuningOptions
from panel_trop.parallel import Runner
from panel_trop.solver.batch import PROBE, RESAMPLING, ROUGH, Accuracy
from panel_trop.tuning.criteria import Criterion, Fold

_LEAST_GAIN = 0.005  # in the score, for which the search moves on
_STANDARD_ERRORS = 2.0  # by which a candidate is clearly behind
_FEWEST_ERRORS = 8  # that can show it
_ROUNDING = 1e-8  # of the outcome's spread: a smaller error or λ_nn is none
_KEPT_CELLS = 1e7  # folds times the panel's cells, past which a fold is built for each use


class _Task(NamedTuple):
    criterion: Criterion
    fold: int
    candidate: Lambdas
    accuracy: Accuracy
    start: Floats | None = None


class _Errors(NamedTuple):
    """One fold's errors, summed over each cluster of cells that err together."""

    squares: Floats  # each counts as often as its unit does
    weights: Floats
    n_cells: int
    certified: bool
    factors: Floats | None


@dataclass
class _Record:
    """A candidate's errors on the first folds."""

    folds: list[_Errors] = field(default_factory=list)

    def mean_squares(self, n_folds: int) -> tuple[Floats, Floats]:
        """Return each cluster's mean squared error and its weight."""
        squares = np.concatenate([np.empty(0), *(f.squares for f in self.folds[:n_folds])])
        weights = np.concatenate([np.empty(0), *(f.weights for f in self.folds[:n_folds])])
        scored = weights > 0.0
        return squares[scored] / weights[scored], weights[scored]


def fold_of(sample: Sample, criterion: Criterion, index: int) -> list[Fold]:
    """Return a fold, which is built once unless all of them would take too much memory."""
    if (index + 1) * sample.outcome.size > _KEPT_CELLS:
        return criterion.fold(sample, index)
    return sample.remember((criterion, index), lambda: criterion.fold(sample, index))


def _errors(sample: Sample, task: _Task) -> _Errors:
    squares = [np.empty(0)]
    weights = [np.empty(0)]
    n_cells = 0
    certified = True
    factors = task.start
    for fold in fold_of(sample, task.criterion, task.fold):
        problems = fold.problems(task.candidate)
        solved = Trop(fold.method).solve(fold.sample, problems, task.accuracy, factors)
        unit, period = problems.targets.T
        errors = first_stage(fold.sample).adjusted[unit, period] - solved.fitted
        if fold.method == "joint":  # every cell's effect is τ
            errors = np.where(np.isnan(errors), np.nan, solved.coefficients[0, -1])
        if not solved.gap.max() < math.inf:
            certified = False
            errors[np.isnan(errors)] = math.inf
        known = ~np.isnan(errors)  # a cell that nothing connects says nothing of any candidate
        counts = fold.sample.counts[unit] * known
        clusters = fold.clusters(problems.targets)
        squares.append(np.bincount(clusters, counts * np.where(known, errors, 0.0) ** 2))
        weights.append(np.bincount(clusters, counts))
        n_cells += int(known.sum())
        factors = solved.factors.copy()
    return _Errors(np.concatenate(squares), np.concatenate(weights), n_cells, certified, factors)


def _lambda_max(sample: Sample, task: _Task) -> float:
    found = []
    for fold in fold_of(sample, task.criterion, task.fold):
        solved = Trop(fold.method).solve(fold.sample, fold.problems(task.candidate), task.accuracy)
        found.extend(solved.lambda_max[~np.isnan(solved.lambda_max)])
    return float(np.median(found)) if found else 0.0


class Scorer:
    """A score is the mean squared error over all the folds. No fold is solved twice."""

    def __init__(
        self, sample: Sample, criterion: Criterion, options: TuningOptions, runner: Runner
    ) -> None:
        self._sample = sample
        self._criterion = criterion
        self._runner = runner
        self._may_drop = options.cv_cells == "auto"
        self._accuracy = ROUGH if self._may_drop else RESAMPLING
        self._own_penalty = options.grids[2] is None
        self._records: dict[Lambdas, _Record] = {}
        self._lambda_max: dict[tuple[float, float], float] = {}
        self.negligible = _ROUNDING * float(np.std(sample.outcome[sample.untreated]))
        folds = range(criterion.n_folds)
        self._first = next((k for k in folds if fold_of(sample, criterion, k)), 0)
        self.first_fold = fold_of(sample, criterion, self._first)

    def lambda_max(self, time: float, unit: float) -> float:
        """Return the median λ_nn above which the first fold's low-rank term is zero."""
        if (time, unit) not in self._lambda_max:
            task = _Task(self._criterion, self._first, Lambdas(time, unit, PROBE), self._accuracy)
            self._lambda_max[time, unit] = _lambda_max(self._sample, task)
        return self._lambda_max[time, unit]

    def best(self, candidates: Sequence[Lambdas]) -> Lambdas:
        """Return the best candidate. The first stays unless another gains `_LEAST_GAIN` on it.

        The number of folds is doubled until all but one are clearly behind.
        """
        alive = list(dict.fromkeys(candidates))
        factors = dict.fromkeys(alive, 1.0) | {alive[0]: 1.0 - _LEAST_GAIN}
        for n_folds in self._stages():
            self._solve(alive, n_folds)
            leader = min(alive, key=lambda c: factors[c] * self._mean(c, n_folds))
            alive = [
                c
                for c in alive
                if c == leader or not self._behind(c, leader, factors[leader] / factors[c])
            ]
            if len(alive) == 1:
                break
        return leader

    def lowest(self, winner: Lambdas) -> Lambdas:
        """Score the search's winner in full, and return the lowest of all that have a score."""
        self._solve([winner], self._criterion.n_folds)
        scores = {c: self.score(c) for c in self._records if not math.isnan(self.score(c))}
        limit = min(scores.values(), default=math.nan) * (1.0 + _ROUNDING)
        return next((c for c in scores if scores[c] <= limit), winner)

    def near(self, candidates: Sequence[Lambdas], chosen: Lambdas, factor: float) -> list[Lambdas]:
        """Score in full, and return, those that may be within `factor` times the chosen score."""
        alive = list(candidates)
        for n_folds in self._stages():
            self._solve([chosen, *alive], n_folds)
            alive = [c for c in alive if not self._behind(c, chosen, factor)]
        return alive

    def score(self, candidate: Lambdas) -> float:
        """Return the score; NaN for a candidate that was dropped or has none."""
        n_folds = len(self._records[candidate].folds)
        mean = self._mean(candidate, n_folds)
        return mean if n_folds == self._criterion.n_folds and mean < math.inf else math.nan

    def n_cells(self, candidate: Lambdas) -> int:
        """Return the number of cells on which a candidate has been scored."""
        return sum(fold.n_cells for fold in self._records[candidate].folds)

    def certified(self, candidate: Lambdas) -> bool:
        """Say whether all of a candidate's solves were certified."""
        return all(fold.certified for fold in self._records[candidate].folds)

    @property
    def tried(self) -> list[Lambdas]:
        """The candidates, in the order in which they were first scored."""
        return list(self._records)

    def _stages(self) -> list[int]:
        """Return the numbers of folds after which candidates are compared."""
        total = self._criterion.n_folds
        early = [2**k for k in range(total.bit_length()) if 2**k < total]
        return [*early, total] if self._may_drop else [total]

    def _solve(self, candidates: Sequence[Lambdas], n_folds: int) -> None:
        """Solve the first `n_folds` folds. Each starts from the candidate's last factors."""
        tasks = []
        for candidate in candidates:
            done = self._records.setdefault(candidate, _Record()).folds
            start = done[-1].factors if done else None
            for index in range(len(done), n_folds):
                tasks.append(_Task(self._criterion, index, candidate, self._accuracy, start))
        if not tasks:
            return
        solves = [self.solves_in_a_fold(task.candidate) for task in tasks]
        work = np.dot(solves, [solve_work(self._sample, task.candidate.nn) for task in tasks])
        found = self._runner.map(_errors, self._sample, tasks, solves, work)
        for task, errors in zip(tasks, found, strict=True):
            self._records[task.candidate].folds.append(errors)

    def solves_in_a_fold(self, candidate: Lambdas) -> int:
        """Return the number of problems that a candidate poses in the first fold."""
        return sum(len(fold.problems(candidate).table) for fold in self.first_fold)

    def _mean(self, candidate: Lambdas, n_folds: int) -> float:
        """Return the mean squared error so far; inf rules out an uncertified λ_nn of ours."""
        squares, weights = self._records[candidate].mean_squares(n_folds)
        ours = self._own_penalty and candidate.nn < math.inf
        if not len(weights) or (ours and not self.certified(candidate)):
            return math.inf
        return max(float(squares @ weights / weights.sum()), self.negligible**2)

    def _behind(self, candidate: Lambdas, leader: Lambdas, factor: float) -> bool:
        """Say whether a candidate is clearly worse than `factor` times the leader.

        On the folds that both have, its score must be higher, and its absolute errors larger by
        two standard errors of their paired difference. Squares would be too uneven for that test.
        """
        n_folds = min(len(self._records[c].folds) for c in (candidate, leader))
        own_mean = self._mean(candidate, n_folds)
        if not own_mean > factor * self._mean(leader, n_folds):
            return False
        if own_mean == math.inf:
            return True
        own, weights = self._records[candidate].mean_squares(n_folds)
        theirs, _ = self._records[leader].mean_squares(n_folds)
        if len(own) < _FEWEST_ERRORS:
            return False
        excess = weights * (np.sqrt(own) - np.sqrt(factor * theirs))
        return bool(excess.mean() * math.sqrt(len(own)) > _STANDARD_ERRORS * excess.std(ddof=1))

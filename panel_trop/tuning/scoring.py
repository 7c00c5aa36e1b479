"""Scores candidates on a criterion's folds, and drops those that fall clearly behind."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop, solve_work
from panel_trop.runtime.parallel import Runner
from panel_trop.solver.batch import PROBE, RESAMPLING, ROUGH, Accuracy
from panel_trop.tuning.criteria import Criterion, Fold, TuningOptions

_LEAST_GAIN = 0.02  # in the score, for which the search moves on
_FEWEST_ERRORS = 8  # that can show a candidate to be clearly behind
_ROUNDING = 1e-8  # of the outcome's spread: a smaller error or λ_nn is none
_KEPT_CELLS = 1e7  # folds times the panel's cells, past which a fold is built for each use


class _Task(NamedTuple):
    criterion: Criterion
    fold: int
    candidate: Lambdas
    accuracy: Accuracy
    start: Floats | None = None


class _Errors(NamedTuple):
    """A candidate's errors in some folds, for each cluster of cells that err together."""

    mean_squares: Floats = np.empty(0)
    weights: Floats = np.empty(0)  # cells, each counted as often as its unit
    n_cells: int = 0
    certified: bool = True
    factors: Floats | None = None  # of the last solve, to start the next

    def joined(self, later: _Errors) -> _Errors:
        return _Errors(
            np.concatenate([self.mean_squares, later.mean_squares]),
            np.concatenate([self.weights, later.weights]),
            self.n_cells + later.n_cells,
            self.certified and later.certified,
            later.factors,
        )


def _fold_of(sample: Sample, criterion: Criterion, index: int) -> list[Fold]:
    """Return a fold, which is built once unless all of them would take too much memory."""
    if (index + 1) * sample.outcome.size > _KEPT_CELLS:
        return criterion.fold(sample, index)
    return sample.remember((criterion, index), lambda: criterion.fold(sample, index))


def _predict(fold: Fold, task: _Task) -> _Errors:
    problems = fold.problems(task.candidate)
    solved = Trop(fold.method).solve(fold.sample, problems, task.accuracy, task.start)
    unit, period = problems.targets.T
    errors = first_stage(fold.sample).adjusted[unit, period] - solved.fitted
    if fold.method == "joint":  # every cell's effect is τ
        errors[~np.isnan(errors)] = solved.coefficients[0, -1]
    certified = bool(solved.gap.max() < math.inf)
    if not certified:
        errors[np.isnan(errors)] = math.inf
    known = ~np.isnan(errors)  # a cell that nothing connects says nothing of any candidate
    counts = fold.sample.counts[unit[known]]
    clusters = fold.clusters(unit)[known]
    weights = np.bincount(clusters, counts).astype(float)
    squares = np.bincount(clusters, counts * errors[known] ** 2)
    used = weights > 0.0
    mean_squares = squares[used] / weights[used]
    return _Errors(mean_squares, weights[used], len(counts), certified, solved.factors.copy())


def _errors(sample: Sample, task: _Task) -> _Errors:
    errors = _Errors()
    for fold in _fold_of(sample, task.criterion, task.fold):
        errors = errors.joined(_predict(fold, task))
    return errors


def _lambda_max(sample: Sample, task: _Task) -> float:
    found: list[float] = []
    for fold in _fold_of(sample, task.criterion, task.fold):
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
        auto = options.cv_cells == "auto"
        self._stages = criterion.stages() if auto else [criterion.n_folds]
        self._accuracy = ROUGH if auto else RESAMPLING
        self._own_penalty = options.grids[2] is None
        self._errors: dict[Lambdas, list[_Errors]] = {}  # on the first 0, 1, 2, ... folds
        self._lambda_max: dict[tuple[float, float], float] = {}
        self.negligible = _ROUNDING * float(np.std(sample.outcome[sample.untreated]))
        folds = range(criterion.n_folds)
        self._first = next((k for k in folds if _fold_of(sample, criterion, k)), 0)
        self.first_fold = _fold_of(sample, criterion, self._first)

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
        for n_folds in self._stages:
            self._solve(alive, n_folds)
            leader = min(alive, key=lambda c: factors[c] * self._mean(c, n_folds))
            alive = [
                c
                for c in alive
                if not self._behind(c, leader, factors[leader] / factors[c], len(factors))
            ]
            if len(alive) == 1:
                break
        return leader

    def lowest(self, winner: Lambdas) -> Lambdas:
        """Score the search's winner in full, and return the lowest of all that have a score."""
        self._solve([winner], self._criterion.n_folds)
        scores = {c: self.score(c) for c in self._errors if not math.isnan(self.score(c))}
        limit = min(scores.values(), default=math.nan) * (1.0 + _ROUNDING)
        return next((c for c in scores if scores[c] <= limit), winner)

    def near(self, candidates: Sequence[Lambdas], chosen: Lambdas, factor: float) -> list[Lambdas]:
        """Score in full, and return, those that may be within `factor` times the chosen score."""
        alive = list(candidates)
        for n_folds in self._stages:
            self._solve([chosen, *alive], n_folds)
            alive = [c for c in alive if not self._behind(c, chosen, factor, len(candidates) + 1)]
        return alive

    def score(self, candidate: Lambdas) -> float:
        """Return the score; NaN for a candidate that was dropped or has none."""
        n_folds = len(self._errors[candidate]) - 1
        mean = self._mean(candidate, n_folds)
        return mean if n_folds == self._criterion.n_folds and mean < math.inf else math.nan

    def n_cells(self, candidate: Lambdas) -> int:
        """Return the number of cells on which a candidate has been scored."""
        return self._errors[candidate][-1].n_cells

    def certified(self, candidate: Lambdas) -> bool:
        """Say whether all of a candidate's solves were certified."""
        return self._errors[candidate][-1].certified

    @property
    def tried(self) -> list[Lambdas]:
        """The candidates, in the order in which they were first scored."""
        return list(self._errors)

    def _solve(self, candidates: Sequence[Lambdas], n_folds: int) -> None:
        """Solve the first `n_folds` folds. Each starts from the candidate's last factors."""
        tasks = []
        solves = []
        work = 0.0
        for candidate in candidates:
            known = self._errors.setdefault(candidate, [_Errors()])
            for index in range(len(known) - 1, n_folds):
                start = known[-1].factors
                tasks.append(_Task(self._criterion, index, candidate, self._accuracy, start))
                solves.append(self.solves_in_a_fold(candidate))
                work += solves[-1] * solve_work(self._sample, candidate.nn)
        found = self._runner.map(_errors, self._sample, tasks, solves, work) if tasks else []
        for task, errors in zip(tasks, found, strict=True):
            known = self._errors[task.candidate]
            known.append(known[-1].joined(errors))

    def solves_in_a_fold(self, candidate: Lambdas) -> int:
        """Return the number of problems that a candidate solves in the first fold."""
        return sum(len(fold.problems(candidate).table) for fold in self.first_fold)

    def _mean(self, candidate: Lambdas, n_folds: int) -> float:
        """Return the mean squared error so far; inf rules out an uncertified λ_nn of ours."""
        squares, weights = self._errors[candidate][n_folds][:2]
        ours = self._own_penalty and candidate.nn < math.inf
        if not len(weights) or (ours and not self.certified(candidate)):
            return math.inf
        return max(float(squares @ weights / weights.sum()), self.negligible**2)

    def _behind(self, candidate: Lambdas, leader: Lambdas, factor: float, n_tried: int) -> bool:
        """Say whether a candidate is clearly worse than `factor` times the leader.

        On the folds that both have, its score must be higher, and its absolute errors larger by
        ``sqrt(2 log(n_tried + 1))`` standard errors of their paired difference: about what luck
        gives the leader of so many. Squared errors are too uneven for such a test.
        """
        n_folds = min(len(self._errors[candidate]), len(self._errors[leader])) - 1
        own_mean = self._mean(candidate, n_folds)
        if not own_mean > factor * self._mean(leader, n_folds):
            return False
        if own_mean == math.inf:
            return True
        own, weights = self._errors[candidate][n_folds][:2]
        theirs = self._errors[leader][n_folds].mean_squares
        if len(own) < _FEWEST_ERRORS:
            return False
        excess = weights * (np.sqrt(own) - np.sqrt(factor * theirs))
        standard_error = excess.std(ddof=1) / math.sqrt(len(excess))
        return bool(excess.mean() > math.sqrt(2.0 * math.log(n_tried + 1)) * standard_error)

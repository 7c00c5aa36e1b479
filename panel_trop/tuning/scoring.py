"""Scores candidates on a criterion's folds, and drops the hopeless ones on the way."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import solve_work
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.solver.batch import PROBE
from panel_trop.tuning.criteria import Criterion, FoldScores

TIE = 1e-9  # relative differences below this are rounding, and the earlier candidate stays
_NEGLIGIBLE = 1e-8  # of the outcome's spread
_TASK_WORK = 1e6
_FEWEST_FOR_DROPPING = 8  # errors in the early folds


def negligible_in(sample: Sample) -> float:
    """Return the size of an error, or of λ_nn, below which rounding decides."""
    return _NEGLIGIBLE * float(np.std(sample.outcome[sample.untreated]))


def _score_fold(sample: Sample, task: tuple[Criterion, int, Sequence[Lambdas]]) -> FoldScores:
    criterion, index, candidates = task
    return criterion.score(sample, index, candidates)


def _hopeless(errors: Floats, best: Floats) -> bool:
    """Say whether errors are clearly worse than the best candidate's on the same cells.

    The more cells there are, the smaller the excess that counts, provided that it is twice its
    standard error.
    """
    if not np.isfinite(errors).all():
        return bool(np.isfinite(best).all())
    ratio, size = errors.mean() / max(best.mean(), 1e-300), len(errors)
    if (far := ratio > 1.0 + 120.0 / min(size, 240)) or not ratio > 1.0 + 15.0 / size:
        return bool(far)
    excess = (errors - best) / errors.max()
    return bool(excess.mean() * np.sqrt(size) > 2.0 * excess.std())


class Scorer:
    """Remembers every candidate's errors, in the order in which they were tried."""

    def __init__(self, sample: Sample, criterion: Criterion, runner: Runner) -> None:
        self._sample, self._criterion, self._runner = sample, criterion, runner
        gates = criterion.gates if criterion.options.cv_cells == "auto" else ()
        ends = [0, *(gate for gate in gates if gate < criterion.n_folds), criterion.n_folds]
        self._rounds = list(itertools.starmap(range, itertools.pairwise(ends)))
        self._lambda_max: dict[tuple[float, float], float] = {}
        self._errors: dict[Lambdas, list[Floats]] = {}  # one array for each round
        self.scores: dict[Lambdas, float] = {}
        self.cells: dict[Lambdas, int] = {}
        self.uncertified: set[Lambdas] = set()

    def _batches(self, candidates: Sequence[Lambdas]) -> Iterator[tuple[list[Lambdas], float]]:
        batch, work = [], 0.0
        for candidate in candidates:
            batch.append(candidate)
            work += self._criterion.solves * solve_work(self._sample, candidate.nn)
            if work >= 0.5 * _TASK_WORK:
                yield batch, work
                batch, work = [], 0.0
        if batch:
            yield batch, work

    def _run(self, candidates: Sequence[Lambdas], folds: range, field: str) -> list[Floats]:
        """Return, for each candidate, one field of its `FoldScores` over the folds."""
        if not candidates or not folds:
            return [np.empty(0)] * len(candidates)
        criterion, batches = self._criterion, list(self._batches(candidates))
        tasks = [(criterion, fold, batch) for batch, _ in batches for fold in folds]
        steps = [len(task[2]) * criterion.solves for task in tasks]
        work = len(folds) * sum(work for _, work in batches)
        results = self._runner.map(_score_fold, self._sample, tasks, steps, work)
        rows: list[Floats] = []
        for k, (batch, _) in enumerate(batches):
            parts = results[k * len(folds) : (k + 1) * len(folds)]
            certified = np.all([part.certified for part in parts], axis=0)
            self.uncertified.update(c for c, ok in zip(batch, certified, strict=True) if not ok)
            rows += list(np.concatenate([getattr(part, field) for part in parts], axis=1))
        return rows

    def _errors_on(self, candidates: Sequence[Lambdas], folds: range) -> list[Floats]:
        """Return each candidate's squared errors on some folds."""
        return self._run(candidates, folds, "errors")

    def _probe(self, candidates: Sequence[Lambdas]) -> list[Floats]:
        """Return each candidate's λ_max at the cells of the first folds."""
        folds = range(min(self._criterion.n_folds, 1 if self._criterion.solves > 10 else 3))
        return self._run(candidates, folds, "lambda_max")

    def lambda_max(self, rates: Iterable[tuple[float, float]]) -> list[float]:
        """Return the median λ_nn above which the low-rank term is zero, at each pair of rates."""
        pairs = list(rates)
        new = [pair for pair in dict.fromkeys(pairs) if pair not in self._lambda_max]
        found = self._probe([Lambdas(*pair, PROBE) for pair in new]) if new else []
        for pair, row in zip(new, found, strict=True):
            self._lambda_max[pair] = statistics.median(row[~np.isnan(row)].tolist() or [0.0])
        return [self._lambda_max[pair] for pair in pairs]

    def _contenders(self, candidates: list[Lambdas], rounds: int) -> list[Lambdas]:
        errors = [np.concatenate(self._errors[candidate][:rounds]) for candidate in candidates]
        if self._criterion.estimator.method == "joint":  # a fold's cells share one error
            errors = [e[np.r_[True, errors[0][1:] != errors[0][:-1]][: len(e)]] for e in errors]
        sizes = {len(e) for e in errors}
        if len(sizes) > 1 or min(sizes) < _FEWEST_FOR_DROPPING or not np.any(errors):
            return candidates
        best = min(errors, key=np.mean)
        return [
            c
            for c, e in zip(candidates, errors, strict=True)
            if not (e.any() and _hopeless(e, best))
        ]

    def _unusable(self, candidate: Lambdas) -> bool:
        """Rule out a λ_nn of our own choosing whose solves could not be certified."""
        own = self._criterion.options.grids[2] is None and candidate.nn < np.inf
        return own and candidate in self.uncertified

    def _advance(self, candidates: list[Lambdas], done: int) -> list[Lambdas]:
        """Score one more round where it is due, and return the candidates that are still usable."""
        due = [c for c in candidates if len(self._errors.setdefault(c, [])) == done]
        found = self._errors_on(due, self._rounds[done])
        for candidate, errors in zip(due, found, strict=True):
            self._errors[candidate].append(errors[~np.isnan(errors)])
            seen = np.concatenate(self._errors[candidate])
            self.cells[candidate] = len(seen)
            if done + 1 == len(self._rounds) and not self._unusable(candidate):
                self.scores[candidate] = float(seen.mean()) if len(seen) else np.inf
        return [candidate for candidate in candidates if not self._unusable(candidate)]

    def score(self, candidates: Sequence[Lambdas]) -> list[float]:
        """Return each candidate's mean squared error; inf if it was dropped or has none."""
        alive = [c for c in dict.fromkeys(candidates) if not self._unusable(c)]
        for done in range(len(self._rounds)):
            if all(candidate in self.scores for candidate in alive):
                break
            alive = self._advance(self._contenders(alive, done) if done else alive, done)
        return [self.scores.get(candidate, np.inf) for candidate in candidates]

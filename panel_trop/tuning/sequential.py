"""Leave-one-out on a large panel: scores candidates on more cells until one is clearly the best."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.trop import net_panel
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.solver.batch import (
    COMPARING,
    RESAMPLING,
    TUNING,
    Accuracy,
)
from panel_trop.solver.simd import LANES
from panel_trop.tuning.criteria import Criterion
from panel_trop.tuning.margins import Margins
from panel_trop.tuning.predictions import UNKNOWN_PACE, Task, predict_all, predict_each, time_weight
from panel_trop.tuning.sampling import PrioritySample
from panel_trop.tuning.scoring import TIE, Scorer, negligible_in

_SETTLED_STAGE = 1  # from which a ratio of scores is a fair guide
_RANKED_STAGE = 2  # from which it can rank candidates that are close
_FEW_CELLS = 16  # n cells underrate their standard error, so it is raised by this over n
_REGRET, _QUICK_REGRET = 0.01, 0.005  # a possible gain in the score that is not worth more cells

# Double precision scores any candidate whose error, as a share of the outcome's net spread, is
# below the first of these, and a winner whose total time weight is below the second.
_FINE_ERROR, _ONE_PERIOD = 0.03, 1.1

# With steep weights a solve can seem still while it remembers the hidden cell from its start.
_QUICK_CHANGE = 3e-4

_FEW_PERIODS = 3.0  # in total time weight. With no more, solves are small,
_FEW_UNITS = 200  # unless the panel has more units than this
_DEEP, _FEW_IF_DEEP = 0.005, 2.0  # below that share of λ_max the rank is high, so fewer are few
_CHAIN = 12  # the most packs of slow solves in one task. More quick ones make two tasks
_FEWEST_TASKS, _SHORT_CHAIN = 4, 3  # in a round, to keep two cores busy; and packs in each
_TASK_WORK = 1.5e5  # packs × units × entries of the factors: a few milliseconds


class _Terms(NamedTuple):
    """The terms of an estimate of a candidate's squared errors over all the cells."""

    each: Floats
    total: float


def _apart(a: float, b: float) -> float:
    return abs(a - b) / (a + b) if a != b else 0.0


class Sequential(Scorer):
    """Scores candidates stage by stage, and drops each once another clearly beats it."""

    _accuracies = COMPARING, replace(COMPARING, change=_QUICK_CHANGE)  # slow, and quick
    _standard_errors = 2.0  # of bad luck that a leader is allowed for

    def __init__(
        self,
        sample: Sample,
        criterion: Criterion,
        runner: Runner,
        order: PrioritySample,
        margins: Margins,
    ) -> None:
        super().__init__(sample, criterion, runner)
        self._order, self._last = order, len(order.chances) - 1
        self.margins, self._margin = margins, functools.cache(margins.of)
        self._rounding = len(order.cells) * negligible_in(sample) ** 2
        self._stages: dict[Lambdas, int] = {}
        self._squares: dict[Lambdas, Floats] = {}
        self._known_terms: dict[Lambdas, dict[int, _Terms]] = defaultdict(dict)
        self._verdicts: dict[tuple[Lambdas, Lambdas, int, int], bool] = {}
        self._lags: dict[tuple[Lambdas, int, bool, Lambdas, float], float] = {}
        self._quick: dict[Lambdas, bool] = {}
        self._paces: dict[Lambdas, float] = {}
        self._factors: dict[Lambdas, Floats] = {}
        self._confirmed: dict[Lambdas, Accuracy] = {}

    def quick_at(self, rate: float, share: float) -> bool:
        """Say whether solves are small: with no low-rank term, or of low rank on a few periods.

        `rate` is λ_time, and `share` is λ_nn over λ_max.
        """
        most = _FEW_PERIODS if share > _DEEP else _FEW_IF_DEEP
        small = time_weight(self._sample, rate) <= most and len(self._sample.outcome) <= _FEW_UNITS
        return small or share == math.inf

    def quick(self, candidate: Lambdas) -> bool:
        """Say that of a candidate."""
        if candidate not in self._quick:
            time, unit, nn = candidate
            share = nn / (self._lambda_max.get((time, unit)) or 1.0)
            self._quick[candidate] = self.quick_at(time, share)
        return self._quick[candidate]

    def _firsts(self, start: int, stop: int, candidate: Lambdas) -> Rows | None:
        """Return where each problem of some runs starts; None if each cell is hidden alone."""
        return None

    def _start(self, candidate: Lambdas) -> Floats | None:
        """Return the factors of the nearest low-rank candidate that has been solved."""
        time, unit, nn = candidate

        def distance(other: Lambdas) -> float:
            return _apart(other[0], time) + _apart(other[1], unit) + _apart(other[2], nn)

        if nn == math.inf or not self._factors:
            return None
        known = candidate in self._factors
        return self._factors[candidate if known else min(self._factors, key=distance)]

    def _tasks(self, candidate: Lambdas, stage: int, rivals: int) -> list[Task]:
        """Cut what is left up to a stage into whole packs; finer if few `rivals` are due."""
        order, factors, quick = self._order, self._start(candidate), self.quick(candidate)
        start, stop = order.runs_by(self._stages.get(candidate, -1)), order.runs_by(stage)
        packs, halve = math.ceil((stop - start) / LANES), rivals < 3
        if quick:
            count = 1 + (packs > (_CHAIN if halve else 3 * _CHAIN))
            if candidate.nn < math.inf:
                count = max(count, min(math.ceil(_FEWEST_TASKS / rivals), packs // _SHORT_CHAIN))
        else:
            work = len(self._sample.outcome) * (0 if factors is None else factors.size)
            count = math.ceil(packs * max(1 / _CHAIN, work / _TASK_WORK))
            count = min(count + (halve and count % 2), packs)
        ends = (min(start + LANES * math.ceil(packs * k / count), stop) for k in range(count + 1))
        accuracy = self._confirmed.get(candidate, self._accuracies[quick])
        return [
            Task(
                order.cells[order.bounds[a] : order.bounds[b]],
                self._firsts(a, b, candidate),
                candidate,
                accuracy,
                factors,
                self._paces.get(candidate, UNKNOWN_PACE),
            )
            for a, b in itertools.pairwise(ends)
        ]

    def _probe(self, candidates: Sequence[Lambdas]) -> list[Floats]:
        first = self._criterion.held_out(self._sample)[0]
        found = predict_each(self._sample, self._runner, first, candidates)
        return [np.concatenate([part.lambda_max for part in own]) for own in found]

    def _stretched(self, candidate: Lambdas, stage: int) -> int:
        """Return a stage, or the next too where a second call would cost more than its solves."""
        slight = stage % 2 == 0 if candidate.nn == math.inf else not stage and self.quick(candidate)
        return min(stage + slight, self._last)

    def _reach(self, candidates: Sequence[Lambdas], stage: int) -> list[Lambdas]:
        """Score candidates up to a stage, and return those that are still usable."""
        due = {c: self._stretched(c, stage) for c in candidates if self._stages.get(c, -1) < stage}
        if not due:
            return [c for c in candidates if not self._unusable(c)]
        slowest_first = sorted(due, key=lambda c: (self.quick(c), c.time, c.nn))
        tasks = [task for c in slowest_first for task in self._tasks(c, due[c], len(due))]
        found = predict_all(self._sample, self._runner, tasks)
        for task, (squares, certified, factors, _, seconds) in zip(tasks, found, strict=True):
            c = task.candidate
            self._squares[c] = np.concatenate([self._squares.get(c, squares[:0]), squares])
            self._paces[c] = seconds / task.solves
            if c.nn < math.inf:
                self._factors[c] = factors
            self.uncertified.update(() if certified else (c,))
        self._stages |= due
        for c in due:
            self.cells[c] = len(self._squares[c])
            if due[c] == self._last and not self._unusable(c):
                self.scores[c] = float(self._squares[c].mean())
        if again := list(filter(self._too_fine, due)):
            for c in again:
                self._restart(c, RESAMPLING)
            self._reach(again, max(due[c] for c in again))
        return [c for c in candidates if not self._unusable(c)]

    def _terms(self, candidate: Lambdas, stage: int) -> _Terms:
        known = self._known_terms[candidate]
        if stage not in known:
            terms = self._order.terms(self._squares[candidate], stage)
            terms *= 1.0 + self._margin(candidate)
            known[stage] = _Terms(terms, float(terms.sum()))
        return known[stage]

    def _paired(self, one: Lambdas, other: Lambdas) -> tuple[_Terms, _Terms, int]:
        """Return the terms of two candidates up to the last stage that they share, and that."""
        stage = min(self._stages[one], self._stages[other])
        return self._terms(one, stage), self._terms(other, stage), stage

    def _doubt(self, differences: Floats, stage: int) -> float:
        """Return how far the sum of some terms may be from their total over all the cells."""
        if stage == self._last:
            return 0.0
        few = 1.0 + _FEW_CELLS / int(self._order.bounds[len(differences)])
        return self._standard_errors * few * self._order.standard_error(differences, stage)

    def within(self, one: Lambdas, other: Lambdas, factor: float) -> bool:
        """Say whether one's score seems to be at most `factor` times the other's."""
        if len(self._reach([one, other], min(_SETTLED_STAGE, self._last))) < 2:
            return self._unusable(other)
        own, theirs, _ = self._paired(one, other)
        return own.total <= factor * theirs.total

    def gains(self, one: Lambdas, other: Lambdas, share: float, hasty: bool = False) -> bool:
        """Say whether one's score is lower than the other's, by at least a share of that.

        With `hasty` the answer is no as soon as it seems the higher, however much doubt is left.
        """
        for stage in range(self._last + 1):
            if len(self._reach([one, other], stage)) < 2:
                return not self._unusable(one)
            own, theirs, shared = self._paired(one, other)
            if max(own.total, theirs.total) == math.inf:
                return own.total < math.inf
            if hasty and shared >= _SETTLED_STAGE and own.total > theirs.total:
                return False
            gain = (1.0 - share) * theirs.total - own.total
            doubt = self._doubt((1.0 - share) * theirs.each - own.each, shared)
            if doubt <= abs(gain) + _REGRET * theirs.total:
                break
        return gain > TIE * theirs.total and theirs.total > self._rounding

    def lag(self, candidate: Lambdas, doubt: bool = True) -> float:
        """Return the share of its score by which a candidate is behind the best finished one.

        With `doubt`, one standard error is taken off.
        """
        usable, stage = self._reach([candidate], 0), self._stages[candidate]
        total = self._terms(candidate, stage).total
        if not usable or total == math.inf:
            return 1.0
        return self._behind(candidate, stage, doubt) / (total or 1.0)

    def _beats(self, one: Lambdas, other: Lambdas) -> bool:
        (own, least), (theirs, rival), stage = self._paired(one, other)
        if max(least, rival) <= self._rounding:
            return True
        if least > rival * (1.0 + TIE) or rival == math.inf:
            return rival == math.inf
        if (key := (one, other, stage, len(self.scores))) not in self._verdicts:
            regret = _QUICK_REGRET if self.quick(one) and self.quick(other) else _REGRET
            regret = max(regret, self._margin(other))
            gain = least - rival + self._doubt(theirs - own, stage)
            # Nor is a gain that would still leave the leader behind the best finished candidate.
            self._verdicts[key] = gain <= regret * least or gain <= self._behind(one, stage)
        return self._verdicts[key]

    def _best(self) -> tuple[Lambdas, float] | None:
        """Return the best candidate that has been scored on all the cells, and its score."""
        return min(self.scores.items(), key=operator.itemgetter(1), default=None)

    def _errors_of(self, finished: Lambdas) -> Floats:
        return self._squares[finished]

    def _behind(self, candidate: Lambdas, stage: int, doubt: bool = True) -> float:
        """Return by how much a total exceeds that of `_best`, less one standard error."""
        if (best := self._best()) is None:
            return 0.0
        if (key := (candidate, stage, doubt, *best)) not in self._lags:
            theirs = self._order.terms(self._errors_of(best[0]), stage)
            excess = self._terms(candidate, stage).each - theirs
            luck = self._doubt(excess, stage) / self._standard_errors
            self._lags[key] = float(excess.sum()) - doubt * luck
        return self._lags[key]

    def finish(self, candidate: Lambdas) -> None:
        """Score a candidate on all the cells."""
        self._reach([candidate], self._last)

    def score(self, candidates: Sequence[Lambdas]) -> list[float]:
        """Return an estimate of the winner's score, and inf for the losers."""
        alive = [c for c in dict.fromkeys(candidates) if not self._unusable(c)]
        for stage in range(self._last + 1):
            if stage and len(alive) < 2:
                break
            alive = self._reach(alive, stage)
            ranked = sorted(alive, key=lambda c: self._terms(c, stage).total)
            for candidate in alive[::-1]:  # in a tie the first stays
                if any(self._beats(c, candidate) for c in ranked if c is not candidate):
                    alive.remove(candidate)
                    ranked.remove(candidate)
        found = {c: self._terms(c, self._stages[c]).total for c in alive}
        return [found.get(c, math.inf) / len(self._order.cells) for c in candidates]

    def _too_fine(self, candidate: Lambdas) -> bool:
        """Say whether a candidate's errors are too small for the loose solves that gave them."""
        if candidate.nn == math.inf or self._confirmed.get(candidate) is RESAMPLING:
            return False
        total = self._terms(candidate, self._stages[candidate]).total
        return total < len(self._order.cells) * (_FINE_ERROR * net_panel(self._sample).scale) ** 2

    def _restart(self, candidate: Lambdas, accuracy: Accuracy) -> None:
        self._confirmed[candidate] = accuracy
        for known in (self._stages, self._squares, self._known_terms, self.scores):
            known.pop(candidate, None)
        self._verdicts.clear()
        self._lags.clear()

    def _confirm(self, candidate: Lambdas) -> None:
        """Score a candidate on all the cells, and with tighter solves if its weights are steep.

        A loose solve can then stop while it still remembers the hidden cell from its warm start.
        """
        doubles = time_weight(self._sample, candidate.time) <= _ONE_PERIOD
        delicate = doubles or self.quick(candidate)
        if delicate and candidate.nn < math.inf and candidate not in self._confirmed:
            self._restart(candidate, RESAMPLING if doubles else TUNING)
        self.finish(candidate)

    def finish_near(
        self, candidates: Sequence[Lambdas], chosen: Lambdas, factor: float, most: int
    ) -> None:
        """Finish the `most` best of those that may score within `factor` times the chosen one."""
        alive = list(candidates)
        for stage in range(self._last + 1):
            if not alive:
                break
            alive = [c for c in self._reach([chosen, *alive], stage) if c != chosen]
            limit = factor * self._order.terms(self._squares[chosen], stage)
            excess = {c: self._order.terms(self._squares[c], stage) - limit for c in alive}
            alive = [c for c in alive if excess[c].sum() <= self._doubt(excess[c], stage)]
            if stage >= _RANKED_STAGE:
                alive = sorted(alive, key=lambda c: excess[c].sum())[:most]
        for candidate in alive:
            self._confirm(candidate)

    def settle(self, candidates: Sequence[Lambdas]) -> Lambdas:
        """Score the first on all the cells, and then whichever beats it, until none does."""
        chosen, settled = candidates[0], set()
        while chosen not in settled:
            settled.add(chosen)
            self._confirm(chosen)
            rivals = [chosen, *candidates]
            chosen = rivals[int(np.argmin(self.score(rivals)))]
        return chosen

"""The search for the three λ: the paper's cycle, or every combination."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from panel_trop.estimators.base import Tuned
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import LARGE, Trop
from panel_trop.exceptions import ConvergenceWarning, PanelTropWarning, TuningWarning, counted
from panel_trop.options import LAMBDA_NAMES, Lambdas, TuningOptions
from panel_trop.parallel import SERIAL, Runner
from panel_trop.tuning.criteria import FEWEST_CONTROLS, make_criterion, stand_ins
from panel_trop.tuning.grids import Axis, make_axes
from panel_trop.tuning.racing import Race
from panel_trop.tuning.scoring import Scorer

Point = tuple[int, ...]  # a position on each axis
TIME, UNIT, NN = range(3)

_TIE = 1e-9  # relative differences below this are rounding, and the earlier candidate stays
_WORTH_EXTENDING = 1e-3
_NEGLIGIBLE = 1e-8  # of the outcome's spread. Under a smaller λ_nn, rounding decides the fit
_FEWEST_CELLS = 4
_TYPICAL_CANDIDATES = 35  # in full scorings; only the progress bar uses it


class _Search:
    def __init__(self, axes: Sequence[Axis], scorer: Scorer, negligible: float) -> None:
        self.axes, self.scorer, self.negligible = axes, scorer, negligible
        self.visited: dict[Point, None] = {}

    def candidates(self, points: Sequence[Point]) -> list[Lambdas]:
        """Return the three plain numbers at each point."""
        raw = [
            Lambdas(*(axis.values[k] for axis, k in zip(self.axes, p, strict=True))) for p in points
        ]
        if not self.axes[NN].relative:
            return raw
        rates = [(c.time, c.unit) for c in raw if c.nn < math.inf]
        largest = dict(zip(rates, self.scorer.lambda_max(rates), strict=True))
        scales = [largest.get((c.time, c.unit), 0.0) for c in raw]
        return [
            c._replace(nn=c.nn * scale if scale and c.nn * scale > self.negligible else math.inf)
            for c, scale in zip(raw, scales, strict=True)
        ]

    def best(self, points: Iterable[Point]) -> Point:
        """Return the best of the points that exist. The first stays unless it is beaten."""
        inside = [
            point
            for point in points
            if all(0 <= k < len(axis.values) for axis, k in zip(self.axes, point, strict=True))
        ]
        self.visited |= dict.fromkeys(inside)
        scores, best = self.scorer.score(self.candidates(inside)), 0
        for k, score in enumerate(scores):
            if score < scores[best] * (1.0 - _TIE) - self.negligible**2:
                best = k
        return inside[best]

    def line(self, point: Point, axis: int) -> Point:
        """Return the best value of one λ on its base grid, with the others held."""
        moves = (_moved(point, axis, k - point[axis]) for k in range(self.axes[axis].base))
        return self.best([point, *moves])

    def _step(self, point: Point, moves: Iterable[Point]) -> Point:
        """Take the best move. Past a base grid, a tiny gain is the last one."""
        moved = self.best([point, *moves])
        before, after = self.scorer.score(self.candidates([point, moved]))
        if after > before * (1.0 - _WORTH_EXTENDING):
            self.axes = [
                replace(axis, values=axis.values[: new + 1]) if new > old >= axis.base - 1 else axis
                for axis, old, new in zip(self.axes, point, moved, strict=True)
            ]
        return moved

    def descend(self, point: Point) -> Point:
        """Cycle through the three λ until none moves.

        Steeper time weights and a smaller λ_nn do the same job, so that valley is tried too.
        """
        starts = set()  # estimated scores could lead in a circle
        while point not in starts:
            starts.add(start := point)
            for axis in (TIME, UNIT, NN):
                if self.axes[axis].given:
                    point = self.line(point, axis)
                    continue
                seen = set()
                while point not in seen:
                    seen.add(point)
                    point = self._step(point, (_moved(point, axis, k) for k in (-1, 1)))
            if point == start:
                valley = (_moved(_moved(point, TIME, k), NN, -k) for k in (-1, 1))
                point = self._step(point, valley)
        return point

    def cycle(self) -> Point:
        """Tune each λ alone, as the paper does, and cycle from there and from other starts."""
        origin = (0, 0, 0)
        alone = [self.line(origin, axis) for axis in (TIME, UNIT, NN)]
        together = tuple(point[axis] for axis, point in enumerate(alone))
        weights_first = self.line(self.line(alone[TIME], UNIT), NN)
        low_rank_first = self.line(alone[NN], TIME)
        ends = [self.descend(weights_first), self.descend(low_rank_first)]
        best = self.descend(self.best([*ends, together]))
        if best[NN] + 1 < len(self.axes[NN].values):  # a richer model may want other time weights
            best = self.descend(self.best([best, self.line(_moved(best, NN, 1), TIME)]))
        return best

    def confirm(self, point: Point) -> Lambdas:
        """Go over the search's end again, if its comparisons were rough, and return the choice."""
        if self.scorer.tighten():
            point = self.descend(self.best([point, *self.visited]))
            corners = (_moved(_moved(point, TIME, k), NN, k) for k in (-1, 1))
            point = self.descend(self.best([point, *corners]))
        return self.scorer.settle(self.candidates([point])[0])

    def grid(self) -> Point:
        """Try every combination of the base grids."""
        everything = itertools.product(*(range(axis.base) for axis in self.axes))
        return self.descend(self.best(everything))


def _moved(point: Point, axis: int, steps: int) -> Point:
    return tuple(k + steps * (a == axis) for a, k in enumerate(point))


def _edge_notices(axes: Sequence[Axis], chosen: Lambdas) -> list[PanelTropWarning]:
    return [
        TuningWarning(
            f"The best {name}, {value:.4g}, is at the edge of the grid that was given. "
            f"Widen the grid, or pass {name}=None."
        )
        for name, axis, value in zip(LAMBDA_NAMES, axes, chosen, strict=True)
        if axis.given
        and len(axis.values) > 1
        and value in (axis.values[0], axis.values[-1])
        and 0.0 < value < math.inf
    ]


def _raced(sample: Sample, options: TuningOptions, axes: Sequence[Axis]) -> bool:
    """Race where the low-rank candidates would be slow to score in full."""
    slow = sample.untreated.sum() >= LARGE and min(axes[2].values) < math.inf
    slow &= sample.strata is None
    return bool(slow) and options.cv == "loo" and options.cv_cells == "auto"


def _pilots(axes: Sequence[Axis]) -> list[Lambdas]:
    time, unit, _ = axes
    rates = dict.fromkeys(time.values[k] for k in (time.base // 2, time.base - 1))
    return [Lambdas(rate, unit.values[0], math.inf) for rate in rates]


def tune(
    sample: Sample,
    estimator: Trop,
    options: TuningOptions,
    runner: Runner = SERIAL,
    later: float = 0.0,
) -> Tuned:
    """Choose the λ that are not fixed. `later` counts the solves that follow, for the forecast."""
    if (fixed := options.fixed) is not None:
        return Tuned(replace(estimator, lambdas=fixed))
    notices: list[PanelTropWarning] = []
    if options.cv == "placebo" and (controls := len(stand_ins(sample))) < FEWEST_CONTROLS:
        options = replace(options, cv="loo")
        which = "" if sample.strata is None else " that share a stratum with another"
        notices.append(
            TuningWarning(
                f"Placebo cross-validation needs {FEWEST_CONTROLS} never-treated units{which}, "
                f"and the panel has {controls}. Leave-one-out was used instead."
            )
        )
    criterion = make_criterion(sample, estimator, options)
    axes = make_axes(sample, criterion, options.grids)
    bases = [axis.base for axis in axes]
    expected = math.prod(bases)
    if options.search == "cycle":
        expected = min(expected, _TYPICAL_CANDIDATES)
    steps = expected * criterion.n_folds * criterion.solves
    scorer: Scorer
    if _raced(sample, options, axes):
        # A race spends its time on the slow candidates and tends to choose a quick one.
        runner.stage("Tuning", steps, None)
        scorer = Race(sample, criterion, runner, estimator, _pilots(axes))
    else:
        runner.stage("Tuning", steps, later)
        scorer = Scorer(sample, criterion, runner)
    search = _Search(axes, scorer, _NEGLIGIBLE * float(np.std(sample.outcome[sample.untreated])))
    chosen = search.confirm(search.cycle() if options.search == "cycle" else search.grid())
    scorable = min(_FEWEST_CELLS, options.cv_cells if isinstance(options.cv_cells, int) else 99)
    if scorer.cells[chosen] < scorable or not scorer.scores.get(chosen, math.inf) < math.inf:
        cells, (chosen,) = counted(scorer.cells[chosen], "cell"), search.candidates([(0, 0, 0)])
        message = f"There are too few untreated cells to tune on ({cells}), so the simplest "
        notices.append(TuningWarning(f"{message}candidate was used: {chosen}."))
    else:
        notices += _edge_notices(axes, chosen)
    if chosen in scorer.uncertified:
        notices.append(ConvergenceWarning("A solve behind the best tuning score is not certified."))
    scores = {c: score for c, score in scorer.scores.items() if score < math.inf}
    tried = tuple((*c, scores.get(c, math.nan), cells) for c, cells in scorer.cells.items())
    return Tuned(
        replace(estimator, lambdas=chosen), tried, options.cv, tuple(notices), scorer.notes(chosen)
    )

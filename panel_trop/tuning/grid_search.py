"""The choice of the three λ: their grids, the search over them, and the table of candidates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.lambdas import LAMBDA_NAMES, Grid, Lambdas
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import Trop
from panel_trop.exceptions import ConvergenceWarning, PanelTropWarning, TuningWarning, counted
from panel_trop.runtime.parallel import Runner
from panel_trop.tuning.criteria import (
    FEWEST_CONTROLS,
    Criterion,
    Fold,
    LeaveOneOut,
    PlaceboCriterion,
    TuningOptions,
    placebo_units,
)
from panel_trop.tuning.scoring import Scorer


@dataclass(frozen=True)
class Tuned:
    """An estimator that is ready to fit, and each candidate as (time, unit, nn, score, cells)."""

    estimator: Estimator
    tried: tuple[tuple[float, float, float, float, int], ...] = ()
    cv: str | None = None
    notices: tuple[PanelTropWarning, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Axis:
    """Values from the simplest model to the most flexible.

    Those past the first `base` are tried only while the score still falls. `given` values are the
    user's. Ours for λ_nn are fractions of λ_max.
    """

    values: tuple[float, ...]
    base: int
    given: bool = False


def _time_axis(distances: Floats) -> Axis:
    """Double from a rate that is barely felt across the panel, to 3.2 for each step and beyond."""
    extent = float(np.median(np.ptp(distances, axis=1)))
    steps = np.diff(np.sort(distances, axis=1), axis=1)
    real = steps > 1e-9 * extent
    if extent == 0.0 or not real.any():
        return Axis((0.0,), 1)
    first_steps = steps[np.arange(len(steps)), real.argmax(axis=1)]
    step = max(float(np.median(first_steps)), extent / distances.shape[1])
    rates = [3.2 * 2.0**k / step for k in range(-13, 3)]
    values = (0.0, *(rate for rate in rates if rate * extent >= 0.45))
    return Axis(values, len(values) - 2)


def _unit_axis(distances: Floats) -> Axis:
    """Double from a half to 8 and beyond, over the median distance."""
    positive = distances[distances > 1e-9 * distances.max()]
    if not len(positive):
        return Axis((0.0,), 1)
    typical = float(np.median(positive))
    return Axis((0.0, *(2.0**k / typical for k in range(-1, 6))), 6)


def make_axes(fold: Sequence[Fold], grids: Sequence[Grid]) -> list[Axis]:
    """Return the axes of λ_time, λ_unit and λ_nn, from the distances in one fold."""
    fractions = Axis((math.inf, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4), 4)
    axes = [Axis((0.0,), 1), Axis((0.0,), 1), fractions]
    problems = [part.problems(Lambdas(1.0, 1.0, math.inf)) for part in fold]
    if problems:
        axes[0] = _time_axis(np.concatenate([p.time_distances for p in problems]))
        axes[1] = _unit_axis(np.concatenate([p.unit_distances.ravel() for p in problems]))
    for k, grid in enumerate(grids):
        if grid is not None:
            values = grid if isinstance(grid, tuple) else (grid,)
            axes[k] = Axis(values, len(values), given=True)
    return axes


Point = tuple[int, ...]  # a position on each axis
TIME, UNIT, NN = range(3)


class Search:
    """Moves over the grids, and asks the scorer which of some points is best."""

    def __init__(self, axes: Sequence[Axis], scorer: Scorer) -> None:
        self._axes = axes
        self._scorer = scorer

    def candidate(self, point: Point) -> Lambdas:
        """Return the three λ at a point."""
        time, unit, nn = (axis.values[k] for axis, k in zip(self._axes, point, strict=True))
        if nn < math.inf and not self._axes[NN].given:
            nn *= self._scorer.lambda_max(time, unit)
            if not nn > self._scorer.negligible:
                nn = math.inf
        return Lambdas(time, unit, nn)

    def cycle(self) -> Lambdas:
        """Tune the weights alone, and the low-rank term with the time weights; join the better.

        The two seldom both help, and together they cost a low-rank solve for each placebo path.
        """
        weights = self._line(self._line((0, 0, 0), TIME), UNIT)
        weights = self._descend(weights, (TIME, UNIT))
        middle = (0, 0, self._axes[NN].base // 2)
        low_rank = self._descend(self._line(middle, TIME), (NN, TIME))
        return self.candidate(self._descend(self._best([weights, low_rank])))

    def grid(self) -> Lambdas:
        """Try every combination of the base grids, and descend from the best."""
        everything = itertools.product(*(range(axis.base) for axis in self._axes))
        return self.candidate(self._descend(self._best(everything)))

    def _best(self, points: Iterable[Point]) -> Point:
        """Return the best of the points that are on the grids. In a near tie the first stays."""
        inside = [
            point
            for point in points
            if all(0 <= k < len(axis.values) for axis, k in zip(self._axes, point, strict=True))
        ]
        candidates = [self.candidate(point) for point in inside]
        return inside[candidates.index(self._scorer.best(candidates))]

    def _line(self, point: Point, axis: int) -> Point:
        """Return the best value of one λ, with the others held. Ours are taken two at a step."""
        step = 1 if self._axes[axis].given else 2
        places = range(0, self._axes[axis].base, step)
        return self._best([point, *(_moved(point, axis, k - point[axis]) for k in places)])

    def _descend(self, point: Point, axes: Sequence[int] = (TIME, UNIT, NN)) -> Point:
        """Move one λ at a time to a better neighbour, until none moves.

        Steeper time weights and a smaller λ_nn do the same job, so they are also traded.
        """
        visited = set()
        while point not in visited:
            visited.add(point)
            for axis in axes:
                if self._axes[axis].given:
                    point = self._line(point, axis)
                else:
                    point = self._best([point, _moved(point, axis, -1), _moved(point, axis, 1)])
            if point in visited and NN in axes:
                trades = [_moved(_moved(point, TIME, k), NN, -k) for k in (-1, 1)]
                point = self._best([point, *trades])
        return point


def _moved(point: Point, axis: int, steps: int) -> Point:
    return (*point[:axis], point[axis] + steps, *point[axis + 1 :])


_FEWEST_CELLS = 4  # that can tell candidates apart
_TYPICAL_CANDIDATES = 10  # of the cycle, counted in full scorings, for the progress bar


def choose_criterion(sample: Sample, method: str, options: TuningOptions) -> Criterion:
    """Return placebo cross-validation, unless leave-one-out is asked for or controls are few."""
    if options.cv == "loo" or len(placebo_units(sample)) < FEWEST_CONTROLS:
        return LeaveOneOut.of(sample, options)
    return PlaceboCriterion.of(sample, method, options)


def cross_validate(
    sample: Sample, estimator: Trop, options: TuningOptions, runner: Runner
) -> Tuned:
    """Choose the λ that are not fixed, by the least mean squared error on held-out cells."""
    if options.fixed == estimator.lambdas:
        return Tuned(estimator)
    if options.fixed is not None:
        return Tuned(replace(estimator, lambdas=options.fixed))
    criterion = choose_criterion(sample, estimator.method, options)
    scorer = Scorer(sample, criterion, options, runner)
    axes = make_axes(scorer.first_fold, options.grids)
    search = Search(axes, scorer)

    n_candidates = math.prod(axis.base for axis in axes)
    if options.search == "cycle":
        n_candidates = min(n_candidates, _TYPICAL_CANDIDATES)
    last = Lambdas(*(axis.values[-1] for axis in axes))
    n_solves = n_candidates * criterion.n_folds * scorer.solves_in_a_fold(last)
    runner.stage("Tuning", n_solves, None)  # slow losers say nothing of the winner's speed
    winner = search.cycle() if options.search == "cycle" else search.grid()
    chosen = scorer.lowest(winner)

    notices = _edge_notices(axes, chosen)
    n_cells = scorer.n_cells(chosen)
    asked = options.cv_cells if isinstance(options.cv_cells, int) else _FEWEST_CELLS
    if n_cells < min(_FEWEST_CELLS, asked) or math.isnan(scorer.score(chosen)):
        chosen = search.candidate((0, 0, 0))
        notices = [
            TuningWarning(
                f"There are too few untreated cells to tune on ({counted(n_cells, 'cell')}), so "
                f"the simplest candidate was used: {chosen}."
            )
        ]
    if not scorer.certified(chosen):
        notices.append(ConvergenceWarning("A solve behind the best tuning score is not certified."))

    cv = "placebo" if isinstance(criterion, PlaceboCriterion) else "loo"
    notes = []
    if cv == "loo" and options.cv == "placebo":
        notices.insert(0, TuningWarning(_too_few_controls(sample)))
    elif cv == "loo" and options.cv is None:
        notes.append(_too_few_controls(sample))
    tried = tuple((*c, scorer.score(c), scorer.n_cells(c)) for c in scorer.tried)
    return Tuned(replace(estimator, lambdas=chosen), tried, cv, tuple(notices), tuple(notes))


def _too_few_controls(sample: Sample) -> str:
    which = "" if sample.strata is None else " that share a stratum with another"
    return (
        f"Placebo cross-validation needs {FEWEST_CONTROLS} never-treated units{which}, and the "
        f"panel has {len(placebo_units(sample))} in the treated periods. "
        "Leave-one-out was used instead."
    )


def _edge_notices(axes: Sequence[Axis], chosen: Lambdas) -> list[PanelTropWarning]:
    notices: list[PanelTropWarning] = []
    for name, axis, value in zip(LAMBDA_NAMES, axes, chosen, strict=True):
        at_edge = len(axis.values) > 1 and value in (axis.values[0], axis.values[-1])
        if axis.given and at_edge and 0.0 < value < math.inf:
            notices.append(
                TuningWarning(
                    f"The best {name}, {value:.4g}, is at the edge of the grid that was given. "
                    f"Widen the grid, or pass {name}=None."
                )
            )
    return notices

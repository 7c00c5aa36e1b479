"""The search over the three grids: the paper's cycle, or every combination."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

from panel_trop.options import Lambdas
from panel_trop.tuning.grids import Axis
from panel_trop.tuning.scoring import Scorer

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

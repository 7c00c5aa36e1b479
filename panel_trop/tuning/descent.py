"""The walk over the three grids: the paper's cycle, or every combination."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from panel_trop.options import Lambdas
from panel_trop.tuning.grids import Axis
from panel_trop.tuning.scoring import TIE, Scorer

Point = tuple[int, ...]  # a position on each axis
TIME, UNIT, NN = range(3)

_WORTH_EXTENDING = 1e-3


class Search:
    """Moves over the grids. Differences in λ_nn or in the errors below `negligible` are none."""

    def __init__(self, axes: Sequence[Axis], scorer: Scorer, negligible: float) -> None:
        self.axes, self.scorer, self.negligible = axes, scorer, negligible
        self.points: dict[Lambdas, Point] = {}  # where each candidate was met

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
        found = [
            c._replace(nn=c.nn * scale if scale and c.nn * scale > self.negligible else math.inf)
            for c, scale in zip(raw, scales, strict=True)
        ]
        self.points.update(zip(found, points, strict=True))
        return found

    def holds(self, point: Point) -> bool:
        """Say whether a point is on the grids."""
        return all(0 <= k < len(axis.values) for axis, k in zip(self.axes, point, strict=True))

    def best(self, points: Iterable[Point]) -> Point:
        """Return the best of the points that exist. The first stays unless it is beaten."""
        inside = list(filter(self.holds, points))
        scores, best = self.scorer.score(self.candidates(inside)), 0
        for k, score in enumerate(scores):
            if score < scores[best] * (1.0 - TIE) - self.negligible**2:
                best = k
        return inside[best]

    def line(self, point: Point, axis: int) -> Point:
        """Return the best value of one λ on its base grid, with the others held."""
        moves = (moved(point, axis, k - point[axis]) for k in range(self.axes[axis].base))
        return self.best([point, *moves])

    def step(self, point: Point, moves: Iterable[Point]) -> Point:
        """Take the best move. Past a base grid, a tiny gain is the last one."""
        best = self.best([point, *moves])
        before, after = self.scorer.score(self.candidates([point, best]))
        if math.inf > after > before * (1.0 - _WORTH_EXTENDING):
            self.axes = [
                replace(axis, values=axis.values[: new + 1]) if new > old >= axis.base - 1 else axis
                for axis, old, new in zip(self.axes, point, best, strict=True)
            ]
        return best

    def descend(self, point: Point, along: Sequence[int] = (TIME, UNIT, NN)) -> Point:
        """Cycle through some of the three λ until none moves.

        Steeper time weights and a smaller λ_nn do the same job, so that valley is tried too.
        """
        starts = set()  # estimated scores could lead in a circle
        while point not in starts:
            starts.add(start := point)
            for axis in along:
                if self.axes[axis].given:
                    point = self.line(point, axis)
                    continue
                seen = set()
                while point not in seen:
                    seen.add(point)
                    point = self.step(point, (moved(point, axis, k) for k in (-1, 1)))
            if point == start and TIME in along and NN in along:
                valley = (moved(moved(point, TIME, k), NN, -k) for k in (-1, 1))
                point = self.step(point, valley)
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
            best = self.descend(self.best([best, self.line(moved(best, NN, 1), TIME)]))
        return best

    def grid(self) -> Point:
        """Try every combination of the base grids."""
        everything = itertools.product(*(range(axis.base) for axis in self.axes))
        return self.descend(self.best(everything))


def moved(point: Point, axis: int, steps: int) -> Point:
    """Return the point that lies some steps along one axis."""
    return tuple(k + steps * (a == axis) for a, k in enumerate(point))

"""The search on a large panel, which keeps exact low-rank solves for the last few candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence

from panel_trop.tuning.descent import NN, TIME, UNIT, Point, Search, moved
from panel_trop.tuning.screen import Screen
from panel_trop.tuning.sequential import Sequential

# Points are counted down from the steepest λ_time of the base grid, and up along the other axes.
_STARTS = ((1, 0, 3), (3, 0, 3), (5, 0, 3), (7, 0, 3), (8, 0, 2))
_DEEP_STARTS = ((2, 0, 6), (4, 0, 4))  # some panels have a basin there, behind a ridge
# The screen is blind to unit weights, so these get a last try. All but the last are quick.
_WITH_UNITS = (
    *((0, unit, 3) for unit in range(1, 6)),
    *((2, unit, 3) for unit in range(1, 4)),
    *((1, 4, 5), (2, 2, 5), (4, 1, 5)),
)
_FLAT_WITH_UNITS = (6, 1, 1)  # under flat time weights they can replace most of the rank

_CLOSE = 1.07  # times the screen's best score: a start that is as near gets its own descent,
_DEEPEST_IF_CLOSE = 4  # but takes no slow step beyond this place on the axis of λ_nn
_LAG = 0.02  # an end of the screen that is clearly further behind the best is not refined
_LEAD = 0.05  # and one that seems as far ahead is not dropped before it has all its cells
_UNITS_HELP = 1.03  # with no low-rank term. If they gain less, no slow solve is spent on them
_WORTH_A_JUMP = 0.01  # of the score, where the solves are slow
_SLIGHT = 0.007  # a move to slower solves must gain this share of the score,
_CATCH_UP = 0.5  # and this share of what it lags behind the best
_OVERRULING = 0.015  # what a step against the screen must gain. Less would take more cells to see

# Steps along (λ_time, λ_unit, λ_nn). Steeper weights and a smaller λ_nn partly do the same job,
# and on some panels the score falls only with both. Slow steps are tried in this order.
_PLAIN = ((0, 0, -1), (1, 0, 0), (-1, 0, 0), (0, 0, 1), (1, 0, 1))
_UNITS = ((0, 1, 0), (0, -1, 0))
_DIAGONALS = ((1, 0, -1), (-1, 0, 1), (-1, 0, -1), (0, 1, -1), (0, -1, 1), (0, 1, 1))


def _plus(point: Point, step: Point) -> Point:
    return tuple(k + d for k, d in zip(point, step, strict=True))


class _Walker:
    """Takes the best quick step while there is one, and then tries slow steps one at a time."""

    def __init__(self, grids: Search, scorer: Sequential) -> None:
        self.search, self.scorer = Search(grids.axes, scorer, grids.negligible), scorer
        steps = (*_PLAIN, *_UNITS, *_DIAGONALS)
        self._steps = [s for s in steps if not (s[UNIT] and isinstance(scorer, Screen))]

    def quick(self, point: Point) -> bool:
        rates, shares = (self.search.axes[k].values for k in (TIME, NN))
        inside = self.search.holds(point)
        return inside and self.scorer.quick_at(rates[point[TIME]], shares[point[NN]])

    def lag(self, point: Point, doubt: bool = True) -> float:
        return self.scorer.lag(self.search.candidates([point])[0], doubt)

    def within(self, one: Point, other: Point, factor: float) -> bool:
        first, second = self.search.candidates([one, other])
        return self.scorer.within(first, second, factor)

    def finish(self, point: Point) -> None:
        self.scorer.finish(*self.search.candidates([point]))

    def settle(self, point: Point) -> Point:
        """Return the point, or one that was passed over and beats it on all the cells."""
        (own,) = self.search.candidates([point])
        chosen = self.scorer.settle([own, *self.scorer.cells])
        return point if chosen == own else self.search.points[chosen]

    def _pays(self, point: Point, step: Point, screened: bool) -> bool:
        if not self.search.holds(to := _plus(point, step)) or self.quick(to):
            return False
        slower = step[NN] > step[TIME] or step[UNIT] > 0
        here, there = self.search.candidates([point, to])
        needed = slower * max(_SLIGHT, _CATCH_UP * self.lag(point))
        return self.scorer.gains(there, here, max(needed, screened * _OVERRULING), hasty=screened)

    def jump(self, point: Point, others: Sequence[Point], slow: bool) -> Point:
        """Go to the best of some points. Slow ones count only with `slow`, and must gain more."""
        point = self.search.best([point, *filter(self.quick, others)])
        for to in others if slow else ():
            if self.search.holds(to) and to != point and not self.quick(to):
                here, there = self.search.candidates([point, to])
                point = to if self.scorer.gains(there, here, _WORTH_A_JUMP) else point
        return point

    def descend(
        self, point: Point, slow: Sequence[Point], deepest: float = math.inf, screened: bool = False
    ) -> Point:
        """Move until nothing is better.

        Only the `slow` steps given are tried, up to a depth. If they were `screened` already, each
        must gain more, and is given up as soon as it seems to lose.
        """
        seen, last = set(), list[Point]()
        while point not in seen:  # estimated scores could lead in a circle
            seen.add(start := point)
            near = (_plus(point, step) for step in self._steps)
            if (point := self.search.step(point, filter(self.quick, near))) == start:
                steps = (s for s in dict.fromkeys([*last, *slow]) if start[NN] + s[NN] <= deepest)
                new = (s for s in steps if _plus(start, s) not in seen)
                if step := next((s for s in new if self._pays(start, s, screened)), None):
                    point, last = _plus(start, step), [step]
        return point


def _placed(search: Search, points: Sequence[Point]) -> list[Point]:
    found = ((search.axes[TIME].base - down, unit, nn) for down, unit, nn in points)
    return list(filter(search.holds, found))


def _screened(rough: _Walker) -> tuple[list[Point], list[Point]]:
    """Return the screen's local minima, the best first, and the starts that are close to that."""
    starts = _placed(rough.search, _STARTS)
    deep = _placed(rough.search, _DEEP_STARTS) or [(0, *_DEEP_STARTS[0][1:])]
    steep = list(filter(rough.quick, starts + deep))
    ends = [rough.descend(rough.search.best(steep), ())] if steep else []
    best = rough.descend(rough.search.best(ends + starts + deep), _PLAIN)
    # Steep and flat weights have separate basins, which can score alike and forecast differently.
    close = [p for p in starts if rough.within(p, best, _CLOSE)]
    return list(
        dict.fromkeys([best, *ends, *(rough.descend(p, _PLAIN, _DEEPEST_IF_CLOSE) for p in close)])
    ), close


def _defended(fine: _Walker, best: Point, units: Sequence[Point]) -> Point:
    """Return a point that holds against its neighbours, and against all that was scored exactly."""
    held = set()
    while best not in held:
        # The screen has judged most of the neighbours, but it is no guide under steep unit
        # weights, nor has it seen the slow side of quick ones.
        blind = best[NN] and best[UNIT] and (best[UNIT] > 1 or fine.quick(best))
        held.add(best := fine.descend(best, (*_UNITS, *_PLAIN), screened=not blind))
        if (best := fine.settle(best)) not in held:
            best = fine.descend(best, units)
    return best


def _refined(
    rough: _Walker, fine: _Walker, best: Point, ends: Sequence[Point], units: Sequence[Point]
) -> Point:
    """Descend in exact scores from the best pair of weights, and from each end that may beat it."""
    search, leads = fine.search, [-rough.lag(end, doubt=False) for end in ends]
    if fine.quick(moved(best, NN, 1)) or (units and leads[0] < _LAG):
        best = fine.descend(search.line(best, NN), units)
    for end, lead in zip(ends, leads, strict=True):
        if rough.lag(end) < _LAG:
            rivals = [best, fine.descend(end, units)]
            if (best := search.best(rivals)) == rivals[0] and lead > _LEAD and not best[NN]:
                fine.finish(rivals[1])
                best = search.best(rivals)
    return best


def _further_off(fine: _Walker, best: Point) -> list[Point]:
    """Return points that no step reaches. Uneven errors make the score rugged."""
    near: list[Point] = [(best[TIME], k, 1) for k in range(1, fine.search.axes[UNIT].base)]
    near += [moved(moved(best, NN, 1), TIME, k) for k in (-1, 1)]
    flat = [(best[TIME], 1, 1), *_placed(fine.search, [_FLAT_WITH_UNITS])]
    found = [*_placed(fine.search, _WITH_UNITS), *filter(fine.quick, near)]
    return found if fine.quick(best) else found + flat


def screened_search(search: Search, exact: Sequential, screen: Screen) -> Point | None:
    """Return the best point; None if the user's grids leave the screen nothing to do.

    The two weights are tuned without the low-rank term, which is quick. λ_time and λ_nn are tuned
    without unit weights, by the screen. Exact scores then refine the ends of both.
    """
    _, unit, nn = search.axes
    several = any(axis.given and len(axis.values) > 1 for axis in search.axes)
    if several or not nn.relative or unit.values[0] != 0.0:
        return None
    rough, fine = _Walker(search, screen), _Walker(search, exact)
    search, alone = fine.search, search.line((0, 0, 0), TIME)
    best = search.descend(search.line(alone, UNIT), (TIME, UNIT))
    fine.finish(best)  # to show which other comparisons matter
    units = () if fine.within(alone, best, _UNITS_HELP) else _UNITS
    ends, close = _screened(rough)
    best = _refined(rough, fine, best, ends, units)
    # The screen cannot see which of its near ties gains most from unit weights.
    best = fine.descend(fine.jump(best, [moved(p, UNIT, 1) for p in close], bool(units)), units)
    best = fine.descend(fine.jump(best, _further_off(fine, best), bool(units)), units)
    return _defended(fine, best, units)

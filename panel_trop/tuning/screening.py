"""The search on a large panel, which keeps exact low-rank solves for the last few candidates."""

from __future__ import annotations

from collections.abc import Iterable

from panel_trop.tuning.descent import NN, TIME, UNIT, Point, Search, moved
from panel_trop.tuning.sequential import Screen, Sequential

# The screen starts from these steps down from the steepest λ_time, and along λ_nn.
_STARTS = ((1, 3), (3, 3), (5, 3), (7, 3), (8, 2))
_DEEP_NN = 6  # and from steep weights with so small a λ_nn, where some panels have a second basin
_STEEP_NN = 3  # where unit weights get a last try, with the steepest time weights
_PROMISING = 1.15  # times the best score: a start that is further behind is not refined
_SLIGHT = 1.005  # a slow move that gains less ends a descent
_CLOSE = 1.07  # times the screen's best score: a flat start that is as near gets its own descent

# Steps along (λ_time, λ_unit, λ_nn). Steeper weights and a smaller λ_nn partly do the same job.
_LINES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_DIAGONALS = ((1, 0, -1), (0, 1, -1), (1, 0, 1))


def _both_ways(point: Point, steps: Iterable[Point]) -> list[Point]:
    return [
        tuple(k + sign * d for k, d in zip(point, step, strict=True))
        for step in steps
        for sign in (-1, 1)
    ]


class _Refiner:
    """Descends by exact scores, and leaves out the slow moves that the screen has judged."""

    def __init__(self, search: Search, scorer: Sequential) -> None:
        self._search, self._scorer = search, scorer

    def quick(self, point: Point) -> bool:
        rates, shares = (self._search.axes[k].values for k in (TIME, NN))
        inside = 0 <= point[TIME] < len(rates) and 0 <= point[NN] < len(shares)
        return inside and self._scorer.quick_at(rates[point[TIME]], shares[point[NN]])

    def within(self, one: Point, other: Point, factor: float) -> bool:
        first, second = self._search.candidates([one, other])
        return self._scorer.within(first, second, factor)

    def _worth_trying(self, point: Point, to: Point, lines: bool) -> bool:
        time, unit, nn = (new - old for old, new in zip(point, to, strict=True))
        if self.quick(to) or (not point[NN] and not time):
            return True
        one_axis = abs(time) + abs(unit) + abs(nn) == 1
        return one_axis and (lines or unit != 0)

    def _step(self, point: Point, moves: Iterable[Point]) -> Point:
        """Take the best move, but spare the slow solves of a long walk."""
        best = self._search.step(point, moves)
        if best == point or self.quick(best):
            return best
        if 1 < best[UNIT] < point[UNIT]:  # unit weights that start to fade usually vanish
            return self._search.step(best, [moved(best, UNIT, -best[UNIT])])
        return point if self.within(point, best, _SLIGHT) else best

    def descend(self, point: Point, lines: bool = False) -> Point:
        """Move until nothing is better. With `lines`, slow moves of λ_time or λ_nn count too."""
        starts = set()  # estimated scores could lead in a circle
        while point not in starts:
            starts.add(point)
            for steps in (*((line,) for line in _LINES), _DIAGONALS):
                seen = set()
                while point not in seen:
                    seen.add(point)
                    near = [
                        to
                        for to in _both_ways(point, steps)
                        if self._worth_trying(point, to, lines)
                    ]
                    point = self._step(point, near)
        return point


def _rough_descent(rough: Search, point: Point) -> Point:
    """Tune λ_time and λ_nn by the screen.

    On some panels the score falls along a ridge of steeper weights with a smaller λ_nn, and rises
    with either alone.
    """
    starts = set()  # estimated scores could lead in a circle
    while point not in starts:
        end = rough.descend(point, (TIME, NN))
        starts |= {point, end}
        point = rough.step(end, [moved(moved(end, TIME, 1), NN, 1)])
    return point


def _screened(rough: Search, screen: Screen) -> tuple[list[Point], list[Point]]:
    """Return the screen's local minima, the best first, and the starts that are close to that."""
    judge, base = _Refiner(rough, screen), rough.axes[TIME].base
    starts: list[Point] = [(base - down, 0, nn) for down, nn in _STARTS if down <= base]
    first = rough.best([*starts, (max(base - 2, 0), 0, _DEEP_NN)])
    best = _rough_descent(rough, first)
    if not judge.quick(best):  # a richer model on more periods may lie beyond a ridge
        beyond = moved(moved(best, TIME, -2), NN, 1)
        best = _rough_descent(rough, rough.best([best, beyond]))
    # Steep and flat weights have separate basins, which can score alike and forecast differently.
    close = [p for p in starts if judge.within(p, best, _CLOSE)]
    return list(dict.fromkeys([best, *(_rough_descent(rough, p) for p in close)])), close


def screened_search(search: Search, exact: Sequential, screen: Screen) -> Point | None:
    """Return the best point; None if the user's grids leave the screen nothing to do.

    The two weights are tuned without the low-rank term, which is quick. λ_time and λ_nn are tuned
    without unit weights, by the screen. Exact scores then refine the ends of both.
    """
    time, unit, nn = search.axes
    several = any(axis.given and len(axis.values) > 1 for axis in search.axes)
    if several or not nn.relative or unit.values[0] != 0.0:
        return None
    weights = search.descend(search.line(search.line((0, 0, 0), TIME), UNIT), (TIME, UNIT))
    exact.finish(*search.candidates([weights]))  # to show which other comparisons matter
    ends, close = _screened(Search([time, unit, nn], screen, search.negligible), screen)
    refiner = _Refiner(search, exact)
    best = weights
    if refiner.quick(moved(weights, NN, 1)) or refiner.within(weights, ends[0], _PROMISING):
        best = refiner.descend(search.line(weights, NN))
    for end in ends:
        if refiner.within(end, best, _PROMISING):
            best = search.best([best, refiner.descend(end)])
    # The screen cannot see which of its near ties gains most from unit weights.
    best = refiner.descend(search.best([best, *(moved(p, UNIT, 1) for p in close)]))
    if best[UNIT] and not refiner.quick(best):  # the screen is no guide with unit weights
        best = refiner.descend(best, lines=True)
    # Uneven errors make the score rugged, so some quick points further off get a try.
    further: list[Point] = [(best[TIME], k, 1) for k in range(1, unit.base)]
    further += [(time.base, k, _STEEP_NN) for k in range(1, unit.base)]
    further += [moved(moved(best, NN, 1), TIME, k) for k in (-1, 1)]
    return refiner.descend(search.best([best, *filter(refiner.quick, further)]))

"""Smaller problems with the same answer: units that share a mask, and periods that matter.

With no low-rank term, units that share a mask enter only through their weighted mean. So a tall
problem equals, exactly, one with a row for each mask and one for the unit predicted.

Under steep time weights the far periods are merged into one, which keeps their first-order effect,
on the units' levels. What is lost is their pull on the low-rank term. That is of the order of
``slack²``, where `slack` is their gradient as a share of ``λ_nn``. No reported effect is computed
in this way.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask
from panel_trop.runtime.two_way import two_way_fit
from panel_trop.solver.batch import Problems, Solutions, solve
from panel_trop.solver.entry import Integers

_FEWEST_UNITS = 150
_FEWEST_PER_MASK = 8


class Masks(NamedTuple):
    """The units sorted by mask, where each mask's run of them starts, and the masks."""

    order: NDArray[np.intp]
    starts: NDArray[np.intp]
    patterns: NDArray[np.bool_]


def find_masks(usable: NDArray[np.bool_]) -> Masks | None:
    """Group the units; None if that leaves too many rows to pay."""
    if len(usable) < _FEWEST_UNITS:
        return None
    packed = np.packbits(usable, axis=1)
    order = np.lexsort(packed.T)
    starts = np.flatnonzero(np.r_[True, np.diff(packed[order], axis=0).any(axis=1)])
    if _FEWEST_PER_MASK * len(starts) > len(usable):
        return None
    return Masks(order, starts, usable[order[starts]])


def solve_collapsed(
    outcome: Floats, usable: NDArray[np.bool_], masks: Masks, problems: Problems, counts: Floats
) -> Solutions | None:
    """Solve problems that list their targets in order; None unless each predicts one unit."""
    table = problems.table.copy()
    unit, period = problems.targets.T
    sizes = table[:, 5] - table[:, 4]
    if not sizes.all():
        return None
    own = unit[table[:, 4]]
    if (np.repeat(own, sizes) != unit).any():
        return None
    keys = np.column_stack([table[:, 0], own, problems.lambdas[:, 0]])
    fresh = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    panels = np.cumsum(fresh) - 1
    own = own[fresh]
    lambda_unit = problems.lambdas[fresh, :1]
    (n_panels,) = own.shape
    n_masks = len(masks.starts)
    paths = np.where(usable, outcome, 0.0)
    stack = np.empty((n_panels, n_masks + 1, outcome.shape[1]))
    seen = np.empty(stack.shape, bool)
    depths = np.empty(stack.shape[:2])
    logs = problems.unit_distances[table[fresh, 0]] * -lambda_unit
    each = np.arange(n_panels)
    stack[:, -1] = paths[own]
    seen[:, -1] = usable[own]
    depths[:, -1] = -logs[each, own] - np.log(counts[own])
    logs[each, own] = -np.inf
    logs = logs.take(masks.order, axis=1)
    paths = paths[masks.order]
    counts = counts[masks.order]
    paths = np.column_stack([paths * counts[:, None], counts])
    for k, (start, stop) in enumerate(itertools.pairwise([*masks.starts, len(paths)])):
        top = logs[:, start:stop].max(axis=1)
        empty = top == -np.inf  # the unit predicted is alone in its group
        top[empty] = -depths[empty, -1]
        sums = np.exp(logs[:, start:stop] - top[:, None]) @ paths[start:stop]
        sums[empty, -1] = 1.0
        stack[:, k] = sums[:, :-1] / sums[:, -1:]
        depths[:, k] = -top - np.log(sums[:, -1])
        seen[:, k] = masks.patterns[k] & ~empty[:, None]
    table[:, 0] = panels
    table[:, 2] = np.where(table[:, 2] < 0, -1, n_masks)
    lambdas = problems.lambdas.copy()
    targets = np.column_stack([np.full(len(unit), n_masks), period])
    lambdas[:, 0] = 1.0
    return solve(
        stack, seen, Problems(depths, problems.time_distances, table, lambdas, targets, panels)
    )


_WORTH_IT = 0.75  # of the periods
_LARGEST_STACK = 4e6
_LEAST_FALL = 5.0  # in the log weight over the whole panel; with less, no period is faint
_ROUNDING = 1e-14  # of the outcome's size
_UNDERFLOW = -650.0  # a log weight that is none


class NetPanel(NamedTuple):
    """A panel less its two-way fit, which is finite everywhere. `scale` is what is left, if any."""

    additive: Floats
    residual: Floats  # T × N, and zero where it is not usable
    usable: Mask  # T × N
    scale: float

    @classmethod
    def of(cls, outcome: Floats, usable: Mask) -> NetPanel:
        """Fit the effects once, for all the problems on a panel."""
        additive = two_way_fit(outcome, usable)
        additive[np.isnan(additive)] = 0.0
        residual = np.where(usable, outcome - additive, 0.0)
        scale = math.sqrt((residual * residual).sum() / np.count_nonzero(usable))
        if scale <= _ROUNDING * float(np.abs(additive).max()):
            scale = 0.0
        return cls(additive, residual.T.copy(), usable.T.copy(), scale)


class _Ranking(NamedTuple):
    """The periods in the order of their distance, for each run of problems that share those."""

    runs: Integers  # the run of each problem
    order: Integers
    places: Integers  # the inverse of `order`
    distances: Floats  # in that order
    targets: Integers  # with each period replaced by its place
    nearest: Floats  # the farthest that a target's unit must look for another usable period

    @classmethod
    def of(cls, problems: Problems, usable: Mask) -> _Ranking:
        distances = problems.time_distances[problems.table[:, 1]]
        fresh = np.append(True, (distances[1:] != distances[:-1]).any(axis=1))
        runs = np.cumsum(fresh) - 1
        distances = distances[fresh]
        order = distances.argsort(axis=1, kind="stable")
        places = order.argsort(axis=1)

        unit, period = problems.targets.T
        run = runs.repeat(problems.table[:, 5] - problems.table[:, 4])
        others = usable[:, unit].T
        others[np.arange(len(unit)), period] = False
        nearest = np.zeros(len(distances))
        np.maximum.at(nearest, run, np.where(others, distances[run], np.inf).min(axis=1))
        targets = np.column_stack([unit, places[run, period]])
        return cls(runs, order, places, np.sort(distances, axis=1), targets, nearest)


def steep(lambda_time: float, n_periods: int) -> bool:
    """Say whether some periods may be faint."""
    return lambda_time * n_periods >= _LEAST_FALL


def _width(ranking: _Ranking, lambda_time: float, faint: float, slack: float) -> int:
    """Return how many periods to keep apart.

    The norm of the others' weights must be below `faint`, and far below the weight of each
    predicted unit's nearest period.
    """
    limits = np.minimum(
        np.log(faint + 1e-300), math.log(0.1 * slack**2) - lambda_time * ranking.nearest
    )
    excess = np.clip(-lambda_time * ranking.distances - limits[:, None], -20.0, 1.0)
    tails = np.exp(2.0 * excess)[:, ::-1].cumsum(axis=1)
    return int(max((tails > 1.0).sum(axis=1).max(), ranking.targets[:, 1].max() + 1))


def in_windows(
    net: NetPanel, problems: Problems, counts: Floats, slack: float
) -> tuple[Floats, Mask, Problems] | None:
    """Return a stack of small net panels, its masks and its problems; None if that cannot pay.

    The problems must share a finite λ_nn and a positive λ_time, list their targets in order, and
    hold out no cell but their target.
    """
    if not net.scale or not len(problems.targets):
        return None
    _, lambda_time, lambda_nn = problems.lambdas[0].tolist()
    ranking = problems.remember("ranking", lambda: _Ranking.of(problems, net.usable))
    faint = slack * lambda_nn / (2.0 * net.scale * math.sqrt(counts.sum()))
    width = _width(ranking, lambda_time, faint, slack)
    n_periods, n_units = net.usable.shape
    if width + 1 > _WORTH_IT * n_periods or len(ranking.order) * n_units * width > _LARGEST_STACK:
        return None

    # The last period of a window is the weighted mean of all the far ones.
    logs = lambda_time * (ranking.distances[:, width, None] - ranking.distances)
    logs[:, :width] = -np.inf
    logs[logs < _UNDERFLOW] = -np.inf
    shares = np.take_along_axis(np.exp(logs), ranking.places, axis=1)
    mass = shares @ net.usable
    stack = net.residual[ranking.order[:, : width + 1]]
    stack[:, width] = shares @ net.residual / np.maximum(mass, 1e-300)
    masks = net.usable[ranking.order[:, : width + 1]]
    masks[:, width] = mass > 0.0
    distances = ranking.distances[:, : width + 1].copy()
    distances[:, width] -= np.log(shares.sum(axis=1)) / lambda_time

    table = problems.table.copy()
    table[:, 1] = ranking.runs
    table[:, 3] = np.where(table[:, 3] < 0, -1, ranking.places[ranking.runs, table[:, 3]])
    smaller = Problems(
        problems.unit_distances, distances, table, problems.lambdas, ranking.targets, ranking.runs
    )
    return stack.swapaxes(1, 2), masks.swapaxes(1, 2), smaller

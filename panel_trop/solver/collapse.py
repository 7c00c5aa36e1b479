"""With no low-rank term, units that share a mask enter only through their weighted mean path.

So a tall problem equals, exactly, one with a row for each mask and one for the unit predicted.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.batch import Problems, Solutions, solve
from panel_trop.solver.two_way import Floats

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
    table, (unit, period) = problems.table.copy(), problems.targets.T
    sizes = table[:, 5] - table[:, 4]
    if not sizes.all() or (np.repeat(own := unit[table[:, 4]], sizes) != unit).any():
        return None
    keys = np.column_stack([table[:, 0], own, problems.lambdas[:, 0]])
    fresh = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    panels, own, rates = np.cumsum(fresh) - 1, own[fresh], problems.lambdas[fresh, :1]
    (n_panels,), n_masks, paths = own.shape, len(masks.starts), np.where(usable, outcome, 0.0)
    stack = np.empty((n_panels, n_masks + 1, outcome.shape[1]))
    seen, depths = np.empty(stack.shape, bool), np.empty(stack.shape[:2])
    logs, each = problems.unit_distances[table[fresh, 0]] * -rates, np.arange(n_panels)
    stack[:, -1], seen[:, -1], depths[:, -1] = (
        paths[own],
        usable[own],
        -logs[each, own] - np.log(counts[own]),
    )
    logs[each, own] = -np.inf
    logs, paths, counts = logs.take(masks.order, axis=1), paths[masks.order], counts[masks.order]
    paths = np.column_stack([paths * counts[:, None], counts])
    for k, (start, stop) in enumerate(itertools.pairwise([*masks.starts, len(paths)])):
        top = logs[:, start:stop].max(axis=1)
        empty = top == -np.inf  # the unit predicted is alone in its group
        top[empty] = -depths[empty, -1]
        sums = np.exp(logs[:, start:stop] - top[:, None]) @ paths[start:stop]
        sums[empty, -1] = 1.0
        stack[:, k], depths[:, k] = sums[:, :-1] / sums[:, -1:], -top - np.log(sums[:, -1])
        seen[:, k] = masks.patterns[k] & ~empty[:, None]
    table[:, 0], table[:, 2] = panels, np.where(table[:, 2] < 0, -1, n_masks)
    lambdas, targets = (
        problems.lambdas.copy(),
        np.column_stack([np.full(len(unit), n_masks), period]),
    )
    lambdas[:, 0] = 1.0
    return solve(
        stack, seen, Problems(depths, problems.time_distances, table, lambdas, targets, panels)
    )

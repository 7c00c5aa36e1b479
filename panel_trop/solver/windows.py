"""Solves on the periods that matter, where steep time weights leave few of them.

The far periods are merged into one, which keeps their first-order effect, on the units' levels.
What is lost is their pull on the low-rank term. That is of the order of ``slack²``, where `slack`
is their gradient as a share of ``λ_nn``. No reported effect is computed in this way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.batch import Problems, own
from panel_trop.solver.entry import Integers
from panel_trop.solver.jit import EntryPoint
from panel_trop.solver.two_way import Floats, two_way_fit

Flags = NDArray[np.bool_]

_WORTH_IT = 0.75  # of the periods
_LARGEST_STACK = 4e6
_LEAST_FALL = 5.0  # in the log weight over the whole panel; with less, no period is faint
_ROUNDING = 1e-14  # of the outcome's size
_NOTHING, _UNDERFLOW = -40.0, -650.0  # log weights that add nothing to a sum, and that are none


class NetPanel(NamedTuple):
    """A panel less its two-way fit, which is finite everywhere. `scale` is what is left, if any."""

    additive: Floats
    residual: Floats  # T × N, and zero where it is not usable
    usable: Flags  # T × N
    scale: float

    @classmethod
    def of(cls, outcome: Floats, usable: Flags) -> NetPanel:
        """Fit the effects once, for all the problems on a panel."""
        additive = two_way_fit(outcome, usable)
        additive[np.isnan(additive)] = 0.0
        residual = np.where(usable, outcome - additive, 0.0)
        scale = math.sqrt((residual * residual).sum() / np.count_nonzero(usable))
        scale *= scale > _ROUNDING * float(np.abs(additive).max())
        return cls(additive, residual.T.copy(), usable.T.copy(), scale)


def _measure(
    usable: Flags,
    distances: Floats,
    order: Integers,
    table: Integers,
    targets: Integers,
    panels: Integers,
    sources: Integers,
    rate: float,
    faint: float,
    fainter: float,
) -> int:
    """Return the number of periods that the windows keep apart.

    There is a window for each run of problems that share their distances, and `sources` gets their
    rows of those. `order` ranks the periods in each row. A log weight is faint below `faint`, and
    `fainter` below that of a target's nearest other period. `table`, `targets` and `panels` are
    rewritten to refer to the windows.
    """
    n_periods, width, runs, before = len(usable), 0, 0, 0
    for p in range(len(table)):
        row, fresh, nearest = table[p, 1], p == 0, -math.inf
        for s in range(n_periods):
            fresh |= distances[row, s] != distances[before, s]
        runs, before = runs + fresh, row
        sources[runs - 1], panels[p], table[p, 1] = row, runs - 1, runs - 1
        for c in range(table[p, 4], table[p, 5]):
            other, place = math.inf, n_periods
            for k in range(n_periods):
                s = order[row, k]
                if s == targets[c, 1]:
                    place = k
                elif other == math.inf and usable[s, targets[c, 0]]:
                    other = distances[row, s]
                if other < math.inf and place < n_periods:
                    break
            targets[c, 1], nearest, width = place, max(nearest, other), max(width, place + 1)
        for k in range(n_periods * (table[p, 3] >= 0)):
            if order[row, k] == table[p, 3]:
                table[p, 3], width = k, max(width, k + 1)
                break
        # A period is kept once the squared weights from there on exceed the squared limit.
        limit, squares = min(faint, fainter - rate * nearest), 0.0
        for k in range(n_periods - 1, width - 1, -1):
            excess = -rate * distances[row, order[row, k]] - limit
            squares += math.exp(2.0 * min(excess, 1.0)) if excess > -20.0 else 0.0
            if squares > 1.0:
                width = k + 1
                break
    return width


def _cut(
    residual: Floats,
    usable: Flags,
    distances: Floats,
    order: Integers,
    sources: Integers,
    rate: float,
    stack: Floats,
    masks: Flags,
    ranked: Floats,
) -> None:
    """Fill the windows, their masks and their distances. The last period merges the far ones."""
    (n_periods, n_units), width = residual.shape, stack.shape[1] - 1
    mass = np.empty(n_units)
    for run in range(len(stack)):
        row, far, total, seen_all = sources[run], stack[run, width], 0.0, False
        for k in range(width + 1):
            s = order[row, k]
            ranked[run, k] = distances[row, s]
            for j in range(n_units):
                stack[run, k, j], masks[run, k, j] = residual[s, j], usable[s, j]
        for j in range(n_units):
            far[j] = mass[j] = 0.0
        for k in range(width, n_periods):
            s = order[row, k]
            log = rate * (ranked[run, width] - distances[row, s])
            if log < (_NOTHING if seen_all else _UNDERFLOW):
                break
            share, values, seen = math.exp(log), residual[s], usable[s]
            total, seen_all = total + share, True
            for j in range(n_units):
                far[j] += share * values[j]
                mass[j] += share if seen[j] else 0.0
                seen_all &= mass[j] > 0.0
        ranked[run, width] -= math.log(total) / rate
        for j in range(n_units):
            far[j], masks[run, width, j] = far[j] / max(mass[j], 1e-300), mass[j] > 0.0


# Neither returns an array: Ctrl-C while numba hands one over would become a `SystemError`.
_measure_kernel = EntryPoint(
    _measure,
    "i8(b1[:, ::1], f8[:, ::1], i8[:, ::1], i8[:, ::1], i8[:, ::1], i8[::1], i8[::1], f8, f8, f8)",
)
_cut_kernel = EntryPoint(
    _cut,
    "void(f8[:, ::1], b1[:, ::1], f8[:, ::1], i8[:, ::1], i8[::1], f8, f8[:, :, ::1],"
    " b1[:, :, ::1], f8[:, ::1])",
)


def steep(rate: float, n_periods: int) -> bool:
    """Say whether some periods may be faint."""
    return rate * n_periods >= _LEAST_FALL


def in_windows(
    net: NetPanel, problems: Problems, counts: Floats, slack: float
) -> tuple[Floats, Flags, Problems] | None:
    """Return a stack of small net panels, its masks and its problems; None if that cannot pay.

    The problems must share their λ, and no target.
    """
    _, residual, usable, scale = net
    (_, rate, penalty), distances = problems.lambdas[0].tolist(), problems.time_distances
    if not scale or not len(problems.targets):
        return None
    order = problems.remember("order", lambda: np.argsort(distances, axis=1, kind="stable"))
    table, targets = (a.astype(np.int64, order="C") for a in (problems.table, problems.targets))
    panels, sources = np.empty((2, len(table)), np.int64)
    # The periods that are merged must be faint beside the penalty, and for each unit predicted.
    faint = math.log(slack) + math.log(penalty) - math.log(2.0 * scale * math.sqrt(counts.sum()))
    shared = usable, own(distances), own(order, np.int64)
    limits = rate, faint, math.log(0.1 * slack**2)
    width = _measure_kernel.load()(*shared, table, targets, panels, sources, *limits)
    (n_periods, n_units), runs = usable.shape, int(panels[-1]) + 1
    if width + 1 > _WORTH_IT * n_periods or runs * n_units * width > _LARGEST_STACK:
        return None
    shape = runs, width + 1, n_units
    stack, masks, ranked = np.empty(shape), np.empty(shape, bool), np.empty(shape[:2])
    _cut_kernel.load()(residual, *shared, sources, rate, stack, masks, ranked)
    smaller = Problems(problems.unit_distances, ranked, table, problems.lambdas, targets, panels)
    return stack.swapaxes(1, 2), masks.swapaxes(1, 2), smaller

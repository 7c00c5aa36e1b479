"""From distances and a mask to the normalised weights of one problem.

Weights can be far below the smallest double, and an effect can rest wholly on such weights.
So each is stored as a share of something: of its group, or of its line's total. Totals are
kept as logarithms.
"""

from __future__ import annotations

import math

from panel_trop.solver.dense import dot
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, store
from panel_trop.solver.workspace import Scratch, Side

_FAINT = -200.0  # below this log weight, ratios are taken in logarithms
_HUGE = 1e150


@kernel
def log_sum(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``."""
    high, low = max(a, b), min(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@kernel
def find_groups(side: Side, other_size: int, child: Buffer) -> None:
    """Group the lines by their masks, splitting on one cell at a time."""
    n_groups = 1
    for j in range(side.size):
        side.group[j] = 0
    for s in range(other_size):
        if dot(side.mask, s, side.real, 0, side.size) == side.size:  # no line lacks this cell
            continue
        for p in range(2 * n_groups):
            child[p] = -1
        n_groups = 0
        for j in range(side.size):
            key = 2 * side.group[j] + (side.mask[s, j] > 0.0)
            if child[key] < 0:
                child[key] = n_groups
                n_groups += 1
            side.group[j] = child[key]
    side.n_groups[0] = n_groups


@kernel
def isolate(side: Side, line: int) -> int:
    """Give a line a group of its own, and return the group that it had."""
    before = side.group[line]
    for j in range(side.size):
        if j != line and side.group[j] == before:
            side.group[line] = side.n_groups[0]
            side.n_groups[0] += 1
            break
    return before


@kernel
def rejoin(side: Side, line: int, before: int) -> None:
    """Undo `isolate`."""
    if side.group[line] != before:
        side.group[line] = before
        side.n_groups[0] -= 1


@kernel
def weigh_lines(side: Side, distance: Buffer, rate: float, work: Buffer) -> float:
    """Set the weights of one side, and return the logarithm by which they were scaled up."""
    n_groups = side.n_groups[0]
    nearest = math.inf
    for p in range(n_groups):
        work[0, p] = math.inf
        work[1, p] = 0.0
    for j in range(side.size):
        p = side.group[j]
        side.member[p] = j
        work[0, p] = min(work[0, p], distance[j])
        nearest = min(nearest, distance[j])
    for j in range(side.size):
        p = side.group[j]
        log = rate * (work[0, p] - distance[j])
        side.within[j] = side.count[j] * (math.exp(log) if log else 1.0)
        work[1, p] += side.within[j]
    for p in range(n_groups):
        top = rate * (nearest - work[0, p])
        side.log_total[p] = top + math.log(work[1, p])
        work[0, p] = math.exp(top)
        work[1, p] = 1.0 / work[1, p]
    everyone = 0.0
    for p in range(n_groups):
        everyone += work[0, p] / work[1, p]
    for j in range(side.size):
        p = side.group[j]
        side.weight[j] = side.within[j] * work[0, p]
        side.part[j, 0] = side.weight[j] / everyone
        side.within[j] *= work[1, p]
    return rate * nearest


@kernel
def weigh_cells(side: Side, other: Side, penalty: float, scratch: Scratch) -> None:
    """Set each line's shares, mass and ridge penalty."""
    work = scratch.line
    n_other = other.n_groups[0]
    for q in range(n_other):
        work[0, q] = math.exp(other.log_total[q])
    for p in range(side.n_groups[0]):
        reach = 0.0
        for q in range(n_other):
            side.link[p, q] = side.mask[other.member[q], side.member[p]] * work[0, q]
            reach += side.link[p, q]
        log_reach = math.log(reach) if reach > 0.0 else -math.inf
        work[1, p] = reach
        work[2, p] = 1.0 / reach if log_reach > _FAINT else 0.0
        for q in range(n_other):
            side.link[p, q] *= work[2, p]
        if log_reach <= _FAINT:
            log_reach = -math.inf
            for q in range(n_other):
                if side.mask[other.member[q], side.member[p]] > 0.0:
                    log_reach = log_sum(log_reach, other.log_total[q])
            for q in range(n_other):
                if side.mask[other.member[q], side.member[p]] > 0.0:
                    side.link[p, q] = math.exp(other.log_total[q] - log_reach)
        side.log_reach[p] = log_reach
    for j in range(side.size):
        p = side.group[j]
        side.mass[j] = side.weight[j] * work[1, p]
        side.ridge[j] = min(0.5 * penalty * side.count[j] / side.mass[j], _HUGE)
        side.inverse_reach[j] = work[2, p]
    for s in range(other.size):
        weight = other.weight[s]
        for j in range(0, side.size, LANES):
            share = weight * load(side.inverse_reach, 0, j)
            store(side.share, s, j, share * load(side.mask, s, j))
    for j in range(side.size):
        if side.inverse_reach[j] == 0.0:
            for s in range(other.size):
                side.share[s, j] = other.within[s] * side.link[side.group[j], other.group[s]]

"""The normalised weights of one problem, and its two-way fixed effects, solved exactly.

Weights can be far below the smallest double, and an effect can rest wholly on such weights.
So each is stored as a share of something: of its group, or of its line's total. Totals are
kept as logarithms.

Within a group of lines the answer is a weighted mean. What remains is one level for each
column group. With the rows eliminated, those levels solve ``(I − P) β = γ`` for a Markov chain
``P``, which is reduced without subtraction (Grassmann, Taksar and Heyman, 1985). Where the
chain mixes so slowly that rounding in ``γ`` would show, the same elimination runs on pairwise
differences, with its weights as logarithms.
"""

from __future__ import annotations

import math

from panel_trop.solver.dense import accumulate, dot, multiply, padded
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, total
from panel_trop.solver.workspace import Links, Scratch, Side

_FAINT = -200.0  # below this log weight, ratios are taken in logarithms
_HUGE = 1e150


@kernel
def log_sum(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``."""
    high = max(a, b)
    low = min(a, b)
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


_SLOWEST_MIXING = 1e7


@kernel
def _run_chain(links: Links, size: int) -> None:
    """Turn ``links.level`` from γ into β, which is zero at the heaviest group."""
    chain = links.chain
    level = links.level
    order = links.order
    for a in range(size - 1, 0, -1):
        k = order[a]
        level[k] *= chain[k, k]
        for b in range(a):
            level[order[b]] += chain[order[b], k] * level[k]
    level[order[0]] = 0.0
    for a in range(1, size):
        k = order[a]
        for b in range(a):
            level[k] += chain[k, k] * chain[k, order[b]] * level[order[b]]


@kernel
def prepare(rows: Side, columns: Side, links: Links) -> None:
    """Eliminate the chain for the current weights."""
    size = columns.n_groups[0]
    chain = links.chain
    order = links.order
    heaviest = 0
    most = -math.inf
    for q in range(size):
        order[q] = q
        links.component[q] = 0
        if columns.log_total[q] + columns.log_reach[q] > most:
            heaviest = q
            most = columns.log_total[q] + columns.log_reach[q]
    order[heaviest] = 0
    order[0] = heaviest
    multiply(chain, columns.link, rows.link, size, rows.n_groups[0], size, False)
    for a in range(size - 1, 0, -1):
        k = order[a]
        leave = 0.0
        for b in range(size):  # only the groups that remain take part in the update
            links.mean[order[b]] = chain[k, order[b]] if b < a else 0.0
            leave += links.mean[order[b]]
        chain[k, k] = 0.0 if columns.log_reach[k] == -math.inf else 1.0 / leave
        for b in range(a):
            accumulate(chain, order[b], chain[order[b], k] * chain[k, k], links.mean, 0, size)
    for q in range(size):
        links.level[q] = 1.0
    _run_chain(links, size)  # the expected number of steps to the heaviest group
    links.faint[0] = 0
    for q in range(size):
        if not links.level[q] < _SLOWEST_MIXING:
            links.faint[0] = 1


@kernel
def _add_link(links: Links, a: int, b: int, log_weight: float, difference: float) -> None:
    """Merge one more measurement of ``β_a − β_b``, for ``a > b``."""
    merged = log_sum(links.chain[a, b], log_weight)
    links.offset[a, b] += math.exp(log_weight - merged) * (difference - links.offset[a, b])
    links.chain[a, b] = merged


@kernel
def _faint_levels(rows: Side, columns: Side, links: Links, values: Buffer) -> None:
    """Set ``links.level`` by star-mesh elimination, and label the connected components."""
    size = columns.n_groups[0]
    chain = links.chain
    offset = links.offset
    block = links.block
    for p in range(rows.n_groups[0]):
        for q in range(size):
            block[p, q] = 0.0
    for s in range(columns.size):
        for j in range(rows.size):
            block[rows.group[j], columns.group[s]] += (
                rows.within[j] * columns.within[s] * values[s, j]
            )
    for a in range(size):
        for b in range(a):
            chain[a, b] = -math.inf
            offset[a, b] = 0.0
            for p in range(rows.n_groups[0]):
                j = rows.member[p]
                if rows.mask[columns.member[a], j] * rows.mask[columns.member[b], j] > 0.0:
                    pair = columns.log_total[a] + columns.log_total[b]
                    log_weight = pair + rows.log_total[p] - rows.log_reach[p]
                    _add_link(links, a, b, log_weight, block[p, a] - block[p, b])
    for k in range(size - 1, -1, -1):
        chain[k, k] = -math.inf
        for a in range(k):
            chain[k, k] = log_sum(chain[k, k], chain[k, a])
        for a in range(k):
            for b in range(a):
                if chain[k, a] + chain[k, b] > -math.inf:
                    log_weight = chain[k, a] + chain[k, b] - chain[k, k]
                    _add_link(links, a, b, log_weight, offset[k, b] - offset[k, a])
    for k in range(size):
        links.level[k] = 0.0
        links.component[k] = k
        for a in range(k):
            if chain[k, a] > -math.inf:
                share = math.exp(chain[k, a] - chain[k, k])
                links.level[k] += share * (links.level[a] + offset[k, a])
                links.component[k] = links.component[a]


@kernel
def remove_effects(rows: Side, columns: Side, links: Links, values: Buffer) -> None:
    """Fit α and β to `values` (m × n), and subtract them from every cell, masked or not."""
    n = rows.size
    m = columns.size
    size = columns.n_groups[0]
    alpha = rows.effect
    beta = columns.effect
    for j in range(0, n, 2 * LANES):  # two sums at once, since each waits for its last term
        k = min(j + LANES, padded(n) - LANES)
        mean = next_mean = splat(0.0)
        for s in range(m):
            mean += load(rows.share, s, j) * load(values, s, j)
            next_mean += load(rows.share, s, k) * load(values, s, k)
        store(alpha, 0, j, mean)
        store(alpha, 0, k, next_mean)
    for q in range(size):
        links.mean[q] = 0.0
    for s in range(m):
        q = columns.group[s]
        deviation = 0.0
        if columns.inverse_reach[s] > 0.0:
            sums = splat(0.0)
            for j in range(0, n, LANES):
                weight = load(rows.weight, 0, j) * load(rows.mask, s, j)
                sums += weight * (load(values, s, j) - load(alpha, 0, j))
            deviation = total(sums) * columns.inverse_reach[s]
        else:
            for j in range(n):
                deviation += columns.share[j, s] * (values[s, j] - alpha[j])
        beta[s] = deviation
        links.mean[q] += columns.within[s] * deviation
    if links.faint[0]:
        _faint_levels(rows, columns, links, values)
    else:
        for q in range(size):
            links.level[q] = links.mean[q]
        _run_chain(links, size)
    for s in range(m):
        beta[s] += links.level[columns.group[s]] - links.mean[columns.group[s]]
    for j in range(0, n, 2 * LANES):
        k = min(j + LANES, padded(n) - LANES)
        mean = load(alpha, 0, j)
        next_mean = load(alpha, 0, k)
        for s in range(m):
            mean -= load(rows.share, s, j) * beta[s]
            next_mean -= load(rows.share, s, k) * beta[s]
        store(alpha, 0, j, mean)
        store(alpha, 0, k, next_mean)
    for s in range(m):
        level = beta[s]
        for j in range(0, n, LANES):
            store(values, s, j, load(values, s, j) - load(alpha, 0, j) - level)


@kernel
def connected(rows: Side, columns: Side, links: Links, j: int, s: int) -> bool:
    """Say whether a chain of unmasked cells joins row `j` to column `s`."""
    if columns.log_reach[columns.group[s]] == -math.inf:
        return False
    for q in range(columns.n_groups[0]):
        if rows.mask[columns.member[q], j] > 0.0:
            return links.component[q] == links.component[columns.group[s]]
    return False

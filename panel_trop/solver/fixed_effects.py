"""Weighted two-way fixed effects, solved exactly.

Within a group of lines the answer is a weighted mean. What remains is one level for each
column group. With the rows eliminated, those levels solve ``(I − P) β = γ`` for a Markov chain
``P``, which is reduced without subtraction (Grassmann, Taksar and Heyman, 1985). Where the
chain mixes so slowly that rounding in ``γ`` would show, the same elimination runs on pairwise
differences, with its weights as logarithms.
"""

from __future__ import annotations

import math

from panel_trop.solver.dense import accumulate, multiply, padded
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, total
from panel_trop.solver.weights import log_sum
from panel_trop.solver.workspace import Links, Side

_SLOWEST_MIXING = 1e7


@kernel
def _run_chain(links: Links, size: int) -> None:
    """Turn ``links.level`` from γ into β, which is zero at the heaviest group."""
    chain, level, order = links.chain, links.level, links.order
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
    size, chain, order = columns.n_groups[0], links.chain, links.order
    heaviest, most = 0, -math.inf
    for q in range(size):
        order[q] = q
        links.component[q] = 0
        if columns.log_total[q] + columns.log_reach[q] > most:
            heaviest, most = q, columns.log_total[q] + columns.log_reach[q]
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
    size, chain, offset, block = columns.n_groups[0], links.chain, links.offset, links.block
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
    n, m, size = rows.size, columns.size, columns.n_groups[0]
    alpha, beta = rows.effect, columns.effect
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
        gap = 0.0
        if columns.inverse_reach[s] > 0.0:
            sums = splat(0.0)
            for j in range(0, n, LANES):
                weight = load(rows.weight, 0, j) * load(rows.mask, s, j)
                sums += weight * (load(values, s, j) - load(alpha, 0, j))
            gap = total(sums) * columns.inverse_reach[s]
        else:
            for j in range(n):
                gap += columns.share[j, s] * (values[s, j] - alpha[j])
        beta[s] = gap
        links.mean[q] += columns.within[s] * gap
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
        mean, next_mean = load(alpha, 0, j), load(alpha, 0, k)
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

"""One half of a sweep: a ridge regression for every line of one side, eight at a time."""

from __future__ import annotations

from panel_trop.solver.dense import multiply, padded
from panel_trop.solver.grams import line_gram, prepare_grams, row_start
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, load, maximum, splat, splice, store, total, window
from panel_trop.solver.workspace import Scratch, Side


@kernel
def _moments(side: Side, other: Side, j: int, rank: int, scratch: Scratch) -> None:
    """Put in ``scratch.moments`` sixteen lines' products with the factors, means and variances.

    Two vectors of lines go together, so that neither's sums wait for their last term.
    """
    out, centred = scratch.moments, window(scratch.moments, rank + 2, 0)
    k = min(j + LANES, padded(side.size) - LANES)
    mean = next_mean = loss = next_loss = splat(0.0)
    for s in range(other.size):
        mean += load(side.share, s, j) * (load(side.y, s, j) - other.effect[s])
        next_mean += load(side.share, s, k) * (load(side.y, s, k) - other.effect[s])
    for s in range(other.size):
        gap = load(side.y, s, j) - other.effect[s] - mean
        next_gap = load(side.y, s, k) - other.effect[s] - next_mean
        weighted, next_weighted = load(side.share, s, j) * gap, load(side.share, s, k) * next_gap
        loss, next_loss = loss + weighted * gap, next_loss + next_weighted * next_gap
        store(centred, s, 0, weighted)
        store(centred, s, LANES, next_weighted)
    multiply(out, other.factor, centred, rank, other.size, k - j + LANES, False)
    store(out, rank, 0, mean)
    store(out, rank, LANES, next_mean)
    store(out, rank + 1, 0, loss)
    store(out, rank + 1, LANES, next_loss)


@kernel
def _gather(side: Side, other: Side, start: int, rank: int, scratch: Scratch) -> None:
    """Put eight lines' Gram matrices and means side by side in ``scratch.lanes``."""
    a, size, count = scratch.lanes, row_start(rank) + rank, min(LANES, side.size - start)
    gram = line_gram(side, other, start, rank, scratch)
    for k in range(size):
        store(a, 0, LANES * k, splat(gram[k]))
    for lane in range(1, count):
        if side.group[start + lane] != side.group[start + lane - 1]:  # for this lane and the rest
            gram = line_gram(side, other, start + lane, rank, scratch)
            for k in range(size):
                store(a, 0, LANES * k, splice(load(a, 0, LANES * k), splat(gram[k]), lane))


@kernel
def ridge_step(side: Side, other: Side, rank: int, scratch: Scratch) -> float:
    """Minimise over one side's effects and factors; return the loss plus that side's penalty.

    Each line's normal equations are divided by its own mass, so faint lines are as exact as
    heavy ones. A pivot cannot truly be below the ridge, so rounding is cut off there.
    """
    a, factor = scratch.lanes, side.factor
    right = window(a, row_start(rank), 0)  # the means are gathered here, and then make way
    means, inverse = window(right, rank, 0), window(right, 2 * rank, 0)
    scaled, shrunk = window(right, 3 * rank, 0), window(right, 4 * rank, 0)
    size = window(right, 5 * rank, 0)
    prepare_grams(other, rank, scratch)
    for k in range(2 * rank):
        store(shrunk, k, 0, splat(0.0))
    objective = splat(0.0)
    for j in range(0, side.size, LANES):
        half = j & LANES
        if not half:
            _moments(side, other, j, rank, scratch)
        mean, loss = load(scratch.moments, rank, half), load(scratch.moments, rank + 1, half)
        _gather(side, other, j, rank, scratch)
        for k in range(rank):
            store(means, k, 0, load(right, k, 0))
            store(right, k, 0, load(scratch.moments, k, half))
        ridge = load(side.ridge, 0, j) + (1.0 - load(side.real, 0, j))
        for k in range(rank):  # L D Lᵀ, with the right-hand side as one more row
            own = window(a, 0, LANES * row_start(k))
            pivot = load(own, 0, LANES * k) + ridge
            floor = maximum(ridge, 1e-14 * pivot)
            for q in range(0, LANES * k, LANES):
                entry = load(own, 0, q)
                ratio = entry * load(inverse, 0, q)
                store(scaled, 0, q, ratio)
                pivot -= entry * ratio
            store(inverse, k, 0, 1.0 / maximum(pivot, floor))
            for i in range(k + 1, rank + 1, 2):
                row = window(a, 0, LANES * row_start(i))
                below = window(a, 0, LANES * row_start(min(i + 1, rank)))
                first, second = load(row, 0, LANES * k), load(below, 0, LANES * k)
                for q in range(0, LANES * k, LANES):
                    ratio = load(scaled, 0, q)
                    first -= load(row, 0, q) * ratio
                    second -= load(below, 0, q) * ratio
                store(row, 0, LANES * k, first)
                store(below, 0, LANES * k, second)
        for k in range(rank - 1, -1, -1):
            value, scale = load(right, k, 0), load(inverse, k, 0)
            loss -= value * value * scale
            place = row_start(rank) + k
            for i in range(rank - 1, k, -1):
                place -= i + 1
                value -= load(a, 0, LANES * place) * load(factor, i, j)
            value *= scale
            store(factor, k, j, value)
            mean -= value * load(means, k, 0)
            store(size, k, 0, load(size, k, 0) + value * value)
            store(shrunk, k, 0, load(shrunk, k, 0) + value * value * (ridge * scale))
        store(side.effect, 0, j, mean)
        objective += load(side.mass, 0, j) * loss
    for k in range(rank):
        side.leverage[k] = 1.0 - total(load(shrunk, k, 0)) / (total(load(size, k, 0)) + 1e-300)
    return total(objective)

"""One half of a sweep: a ridge regression for every line of one side, eight at a time."""

from __future__ import annotations

from panel_trop.solver.dense import multiply, transpose
from panel_trop.solver.grams import line_gram, summed
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, load, maximum, splat, store, total, window
from panel_trop.solver.workspace import Scratch, Side


@kernel
def _gather(side: Side, other: Side, start: int, rank: int, scratch: Scratch) -> None:
    """Put eight lines' Gram matrices and means side by side in ``scratch.lanes``."""
    for lane in range(min(LANES, side.size - start)):
        if lane and side.group[start + lane] == side.group[start]:
            continue
        gram = line_gram(side, other, start + lane, rank, scratch)
        for i in range(rank + 1):
            row = (i + (i == rank)) * rank
            if lane:
                for k in range(min(i + 1, rank)):
                    scratch.lanes[row + k, lane] = gram[i, k]
            else:
                for k in range(min(i + 1, rank)):
                    store(scratch.lanes, row + k, 0, splat(gram[i, k]))


@kernel
def ridge_step(side: Side, other: Side, rank: int, scratch: Scratch) -> float:
    """Minimise over one side's effects and factors; return the loss plus that side's penalty.

    Each line's normal equations are divided by its own mass, so faint lines are as exact as
    heavy ones. A pivot cannot truly be below the ridge, so rounding is cut off there.
    """
    a, factor = scratch.lanes, side.factor
    right, means = window(a, rank * rank, 0), window(a, (rank + 1) * rank, 0)
    inverse, scaled = window(means, rank, 0), window(means, 2 * rank, 0)
    shrunk, size = window(means, 3 * rank, 0), window(means, 4 * rank, 0)
    centred = window(means, 5 * rank, 0)
    transpose(scratch.tall, other.factor, rank, other.size)
    summed(scratch.complete, other.part, 0, other.size, rank, scratch)
    for slot in range(scratch.slots):
        scratch.tags[slot] = -1
    for k in range(2 * rank):
        store(shrunk, k, 0, splat(0.0))
    objective = splat(0.0)
    for j in range(0, side.size, LANES):
        mean = loss = splat(0.0)
        for s in range(other.size):
            mean += load(side.share, s, j) * (load(side.y, s, j) - other.effect[s])
        for s in range(other.size):
            gap = load(side.y, s, j) - other.effect[s] - mean
            weighted = load(side.share, s, j) * gap
            loss += weighted * gap
            store(centred, s, 0, weighted)
        multiply(right, other.factor, centred, rank, other.size, LANES, False)
        _gather(side, other, j, rank, scratch)
        ridge = load(side.ridge, 0, j) + (1.0 - load(side.real, 0, j))
        for k in range(rank):  # L D Lᵀ, with the right-hand side as one more row
            pivot = load(a, k * rank + k, 0) + ridge
            floor = maximum(ridge, 1e-14 * pivot)
            for q in range(k):
                entry = load(a, k * rank + q, 0)
                ratio = entry * load(inverse, q, 0)
                store(scaled, q, 0, ratio)
                pivot -= entry * ratio
            store(inverse, k, 0, 1.0 / maximum(pivot, floor))
            for i in range(k + 1, rank + 1, 2):
                row, below = i * rank, min(i + 1, rank) * rank
                first, second = load(a, row + k, 0), load(a, below + k, 0)
                for q in range(k):
                    ratio = load(scaled, q, 0)
                    first -= load(a, row + q, 0) * ratio
                    second -= load(a, below + q, 0) * ratio
                store(a, row + k, 0, first)
                store(a, below + k, 0, second)
        for k in range(rank - 1, -1, -1):
            value, scale = load(right, k, 0), load(inverse, k, 0)
            loss -= value * value * scale
            for i in range(rank - 1, k, -1):
                value -= load(a, i * rank + k, 0) * load(factor, i, j)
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

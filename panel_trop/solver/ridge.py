"""One half of a sweep: a ridge regression for every line of one side, eight at a time.

A Gram matrix here is its lower triangle, with the factors' mean in row `rank`. Lines differ only
in the cells that they lack, so the matrix of a line that lacks few is that of a complete line,
less those cells. A line's matrix is handed out with its rows end to end; see `row_start`.
"""

from __future__ import annotations

from panel_trop.solver.dense import assign, multiply, padded, transpose
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, maximum, splat, splice, store, total, window
from panel_trop.solver.workspace import Scratch, Side

_LEAST_LEFT = 0.01  # of a diagonal entry, so that a subtraction costs two digits at most


@kernel
def row_start(i: int) -> int:
    """Return where a row of a lower triangle starts, if the rows lie end to end."""
    return (i * (i + 1)) >> 1


@kernel
def list_lacking(side: Side, other: Side) -> None:
    """List the cells that each group of lines lacks."""
    for p in range(side.n_groups[0]):
        cells = 0
        for s in range(other.size):
            side.lacking[p, cells] = s
            cells += other.mask[side.member[p], s] == 0.0
        side.n_lacking[p] = cells


@kernel
def _lower_product(gram: Buffer, rank: int, cells: int, scratch: Scratch) -> None:
    for i in range(0, rank, LANES):
        strip = window(gram, i, 0)
        left = window(scratch.tall2, 0, i)
        multiply(strip, left, scratch.tall3, min(LANES, rank - i), cells, i + LANES, True)


@kernel
def _summed(
    gram: Buffer, shares: Buffer, line: int, size: int, rank: int, scratch: Scratch
) -> None:
    """Compute the matrix of the factors in ``scratch.tall`` under a column of `shares`."""
    cells = 0
    for k in range(0, rank, LANES):
        mean = splat(0.0)
        cells = 0
        for s in range(size):
            mean += shares[s, line] * load(scratch.tall, s, k)
        store(gram, rank, k, mean)
        for s in range(size):
            centred = load(scratch.tall, s, k) - mean
            store(scratch.tall2, cells, k, centred)
            store(scratch.tall3, cells, k, shares[s, line] * centred)
            cells += shares[s, line] > 0.0
    _lower_product(gram, rank, cells, scratch)


@kernel
def _subtracted(
    flat: Buffer, side: Side, other: Side, group: int, rank: int, scratch: Scratch
) -> bool:
    """Derive a group's matrix from ``scratch.complete``, unless that is slower or loses digits."""
    complete = scratch.complete
    gram = scratch.gram
    cells = side.n_lacking[group]
    lost = 0.0
    for c in range(cells):
        lost += other.part[side.lacking[group, c], 0]
    if 2 * cells + 2 > other.size or lost > 0.9:
        return False
    scale = 1.0 / (1.0 - lost)
    for k in range(0, rank, LANES):
        mean = load(complete, rank, k)
        shift = splat(0.0)
        for c in range(cells):
            s = side.lacking[group, c]
            centred = load(scratch.tall, s, k) - mean
            weighted = -scale * other.part[s, 0] * centred
            store(scratch.tall2, c, k, centred)
            store(scratch.tall3, c, k, weighted)
            shift += weighted
        store(scratch.tall2, cells, k, shift)
        store(scratch.tall3, cells, k, -1.0 * shift)
        store(gram, rank, k, mean + shift)
    _lower_product(gram, rank, cells + 1, scratch)
    for i in range(rank):  # what overshoots a row is written over by the next
        start = row_start(i)
        for k in range(0, i + 1, LANES):
            store(flat, 0, start + k, load(gram, i, k) + scale * load(complete, i, k))
        if not flat[start + i] >= _LEAST_LEFT * scale * complete[i, i]:
            return False
    assign(window(flat, 0, row_start(rank)), 0, 1.0, gram, rank, rank)
    return True


@kernel
def prepare_grams(other: Side, rank: int, scratch: Scratch) -> None:
    """Compute a complete line's matrix from the other side's factors, and empty the cache."""
    transpose(scratch.tall, other.factor, rank, other.size)
    _summed(scratch.complete, other.part, 0, other.size, rank, scratch)
    for slot in range(scratch.slots):
        scratch.tags[slot] = -1


@kernel
def line_gram(side: Side, other: Side, line: int, rank: int, scratch: Scratch) -> Buffer:
    """Return a line's matrix. Lines of one group share it, so it is cached."""
    group = side.group[line]
    slot = group & (scratch.slots - 1)
    flat = window(scratch.grams, slot, 0)
    gram = scratch.complete
    if scratch.tags[slot] == group:
        return flat
    scratch.tags[slot] = group
    if side.n_lacking[group]:
        if _subtracted(flat, side, other, group, rank, scratch):
            return flat
        gram = scratch.gram
        _summed(gram, side.share, line, other.size, rank, scratch)
    for i in range(rank + 1):
        assign(window(flat, 0, row_start(i)), 0, 1.0, gram, i, min(i + 1, rank))
    return flat


@kernel
def _moments(side: Side, other: Side, j: int, rank: int, scratch: Scratch) -> None:
    """Put in ``scratch.moments`` sixteen lines' products with the factors, means and variances.

    Two vectors of lines go together, so that neither's sums wait for their last term.
    """
    out = scratch.moments
    centred = window(scratch.moments, rank + 2, 0)
    k = min(j + LANES, padded(side.size) - LANES)
    mean = next_mean = loss = next_loss = splat(0.0)
    for s in range(other.size):
        mean += load(side.share, s, j) * (load(side.y, s, j) - other.effect[s])
        next_mean += load(side.share, s, k) * (load(side.y, s, k) - other.effect[s])
    for s in range(other.size):
        deviation = load(side.y, s, j) - other.effect[s] - mean
        next_gap = load(side.y, s, k) - other.effect[s] - next_mean
        weighted = load(side.share, s, j) * deviation
        next_weighted = load(side.share, s, k) * next_gap
        loss = loss + weighted * deviation
        next_loss = next_loss + next_weighted * next_gap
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
    a = scratch.lanes
    size = row_start(rank) + rank
    count = min(LANES, side.size - start)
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
    a = scratch.lanes
    factor = side.factor
    right = window(a, row_start(rank), 0)  # the means are gathered here, and then make way
    means = window(right, rank, 0)
    inverse = window(right, 2 * rank, 0)
    scaled = window(right, 3 * rank, 0)
    shrunk = window(right, 4 * rank, 0)
    size = window(right, 5 * rank, 0)
    prepare_grams(other, rank, scratch)
    for k in range(2 * rank):
        store(shrunk, k, 0, splat(0.0))
    objective = splat(0.0)
    for j in range(0, side.size, LANES):
        half = j & LANES
        if not half:
            _moments(side, other, j, rank, scratch)
        mean = load(scratch.moments, rank, half)
        loss = load(scratch.moments, rank + 1, half)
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
                first = load(row, 0, LANES * k)
                second = load(below, 0, LANES * k)
                for q in range(0, LANES * k, LANES):
                    ratio = load(scaled, 0, q)
                    first -= load(row, 0, q) * ratio
                    second -= load(below, 0, q) * ratio
                store(row, 0, LANES * k, first)
                store(below, 0, LANES * k, second)
        for k in range(rank - 1, -1, -1):
            value = load(right, k, 0)
            scale = load(inverse, k, 0)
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

"""The covariance of one side's factors under the weights of a line of the other side.

A Gram matrix here is its lower triangle, with the factors' mean in row `rank`. Lines differ only
in the cells that they lack, so the matrix of a line that lacks few is that of a complete line,
less those cells.
"""

from __future__ import annotations

from panel_trop.solver.dense import accumulate, multiply
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, window
from panel_trop.solver.workspace import Scratch, Side

_LEAST_LEFT = 0.01  # of a diagonal entry, so that a subtraction costs two digits at most


@kernel
def _lower_product(gram: Buffer, rank: int, cells: int, scratch: Scratch) -> None:
    for i in range(0, rank, LANES):
        strip, left = window(gram, i, 0), window(scratch.tall2, 0, i)
        multiply(strip, left, scratch.tall3, min(LANES, rank - i), cells, i + LANES, True)


@kernel
def summed(gram: Buffer, shares: Buffer, line: int, size: int, rank: int, scratch: Scratch) -> None:
    """Compute the matrix of the factors in ``scratch.tall`` under a column of `shares`."""
    cells = 0
    for k in range(0, rank, LANES):
        mean, cells = splat(0.0), 0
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
def _subtracted(gram: Buffer, other: Side, line: int, rank: int, scratch: Scratch) -> bool:
    """Derive a line's matrix from ``scratch.complete``, unless that is slower or loses digits."""
    complete, cells, lost = scratch.complete, 0, 0.0
    for s in range(other.size):
        if other.mask[line, s] == 0.0:
            scratch.lacking[cells] = s
            lost += other.part[s, 0]
            cells += 1
    if 2 * cells + 2 > other.size or lost > 0.9:
        return False
    scale = 1.0 / (1.0 - lost)
    for k in range(0, rank, LANES):
        mean, shift = load(complete, rank, k), splat(0.0)
        for c in range(cells):
            s = scratch.lacking[c]
            centred = load(scratch.tall, s, k) - mean
            weighted = -scale * other.part[s, 0] * centred
            store(scratch.tall2, c, k, centred)
            store(scratch.tall3, c, k, weighted)
            shift += weighted
        store(scratch.tall2, cells, k, shift)
        store(scratch.tall3, cells, k, -1.0 * shift)
        store(gram, rank, k, mean + shift)
    _lower_product(gram, rank, cells + 1, scratch)
    for k in range(rank):
        accumulate(gram, k, scale, complete, k, k + 1)
        if not gram[k, k] >= _LEAST_LEFT * scale * complete[k, k]:
            return False
    return True


@kernel
def line_gram(side: Side, other: Side, line: int, rank: int, scratch: Scratch) -> Buffer:
    """Return a line's matrix. Lines of one group share it, so it is cached."""
    group = side.group[line]
    slot = group % scratch.slots
    gram = window(scratch.grams, slot * (rank + 1), 0)
    if scratch.tags[slot] != group:
        scratch.tags[slot] = group
        if not _subtracted(gram, other, line, rank, scratch):
            summed(gram, side.share, line, other.size, rank, scratch)
    return gram

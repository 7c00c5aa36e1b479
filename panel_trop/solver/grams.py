"""The covariance of one side's factors under the weights of a line of the other side.

A Gram matrix here is its lower triangle, with the factors' mean in row `rank`. Lines differ only
in the cells that they lack, so the matrix of a line that lacks few is that of a complete line,
less those cells. A line's matrix is handed out with its rows end to end; see `row_start`.
"""

from __future__ import annotations

from panel_trop.solver.dense import assign, multiply, transpose
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, window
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
        strip, left = window(gram, i, 0), window(scratch.tall2, 0, i)
        multiply(strip, left, scratch.tall3, min(LANES, rank - i), cells, i + LANES, True)


@kernel
def _summed(
    gram: Buffer, shares: Buffer, line: int, size: int, rank: int, scratch: Scratch
) -> None:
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
def _subtracted(
    flat: Buffer, side: Side, other: Side, group: int, rank: int, scratch: Scratch
) -> bool:
    """Derive a group's matrix from ``scratch.complete``, unless that is slower or loses digits."""
    complete, gram, cells, lost = scratch.complete, scratch.gram, side.n_lacking[group], 0.0
    for c in range(cells):
        lost += other.part[side.lacking[group, c], 0]
    if 2 * cells + 2 > other.size or lost > 0.9:
        return False
    scale = 1.0 / (1.0 - lost)
    for k in range(0, rank, LANES):
        mean, shift = load(complete, rank, k), splat(0.0)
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
    flat, gram = window(scratch.grams, slot, 0), scratch.complete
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

"""One half of a sweep: a ridge regression for every line of one side.

The weights are a product, so complete lines share a Gram matrix and differ only in their ridge. In
a basis that makes the matrix tridiagonal, each is solved in a few steps for each factor.
"""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.packed.algebra import (
    apply,
    dot,
    eliminate,
    product,
    substitute,
    transpose,
    tridiagonalise,
)
from panel_trop.solver.packed.workspace import Lines, Work
from panel_trop.solver.simd import Pack, anywhere, choose, maximum, pack, root, window

_LEAST_LEFT = 2e-3  # of a line's weight, or of a cell's leverage: three digits are lost at most


@kernel
def _design(other: Lines, rank: int, work: Work) -> Pack:
    """Put in ``work.x`` the other side's effects, ones, and centred factors in the new basis.

    Returns the total weight.
    """
    x, weighted, size, everyone = work.x, work.weighted, other.size, pack(0.0)
    for s in range(size):
        x[0, s], x[1, s], weighted[1, s] = other.factor[0, s], 1.0, other.weight[s]
        everyone += other.weight[s]
    apply(work.mean, window(other.factor, 1, 0), other.weight, rank, size)
    for k in range(rank):
        work.mean[k] = mean = work.mean[k] / everyone
        for s in range(size):
            x[k + 2, s] = work.right[s, k] = other.factor[k + 1, s] - mean
            weighted[k + 2, s] = x[k + 2, s] * other.weight[s]
    product(work.complete, window(weighted, 2, 0), window(x, 2, 0), rank, rank, size, True)
    for k in range(rank):
        work.spread[k] = work.complete[k, k]
    if rank > 2:
        tridiagonalise(work.complete, work.gram, rank, work.line)
        transpose(work.basis, work.gram, rank, rank)
        product(window(x, 2, 0), work.gram, work.right, rank, size, rank, False)
        for k in range(2, rank + 2):
            for s in range(size):
                weighted[k, s] = x[k, s] * other.weight[s]
    return everyone


@kernel
def _fill_in(side: Lines, other: Lines, j: int, rank: int, everyone: Pack, work: Work) -> bool:
    """Correct a line's forward solution for the cells that it lacks, by Woodbury's identity.

    Returns False, with nothing changed, if that would be slow or lose too many digits.
    """
    cells, own, scaled = side.n_lacking[j], work.own, work.right
    slow = cells * cells * (3 * rank + cells) > 3 * other.size * (rank + 2) * (rank + 2)
    if slow or cells > work.widest or anywhere(side.reach[j] < _LEAST_LEFT * everyone):
        return False
    for k in range(rank + 1):
        own[cells, k] = work.forward[k, j]
    for c in range(cells):
        s = side.lacking[j, c]
        weight, value = root(other.weight[s]) * side.absent[j, c], pack(0.0)
        effect = weight * work.x[0, s]
        for k in range(rank + 1):
            value = (0.0 - work.step[k, j]) * value + weight * work.x[k + 1, s]
            own[c, k], scaled[c, k] = value, 0.0 - value * work.pivot[k, j]
            own[cells, k] += effect * value
    product(work.gram, own, scaled, cells + 1, cells, rank + 1, False)
    eliminate(work.reduced, work.inverse, work.gram, cells, pack(1.0), 0, work.line)
    for c in range(cells):
        if anywhere(1.0 - (work.inverse[c] > 0.0) * (work.inverse[c] < 1.0 / _LEAST_LEFT)):
            return False
    substitute(work.line, work.reduced, work.inverse, cells)
    gain = pack(0.0)
    for k in range(rank + 1):
        value = own[cells, k]
        for c in range(cells):
            value -= work.line[c] * own[c, k]
        gain += value * (own[cells, k] - value) * work.pivot[k, j]
        work.forward[k, j] = value
    side.gain[j] = gain
    return True


@kernel
def _solve_apart(side: Lines, other: Lines, j: int, rank: int, work: Work) -> None:
    """Solve a line from its own Gram matrix, and leave it so that the backward pass keeps it."""
    size, gram, solution, gain = rank + 2, work.gram, work.line, pack(0.0)
    for k in range(1, size):
        for s in range(other.size):
            work.own[k, s] = work.weighted[k, s]
        for c in range(side.n_lacking[j]):
            work.own[k, side.lacking[j, c]] *= 1.0 - side.absent[j, c]
    product(gram, work.own, work.x, size, size, other.size, True)
    for k in range(1, size):
        gram[size, k] = dot(work.weighted, k, side.y, j, other.size) - gram[k, 0]
    eliminate(work.reduced, work.inverse, window(gram, 1, 1), rank + 1, side.ridge[j], 1, solution)
    substitute(solution, work.reduced, work.inverse, rank + 1)
    for k in range(rank + 1):
        gain += solution[k] * gram[size, k + 1]
        work.forward[k, j], work.pivot[k, j], work.step[k, j] = solution[k], 1.0, 0.0
        gain -= solution[k] * solution[k]
    side.gain[j] = gain


@kernel
def ridge_step(side: Lines, other: Lines, rank: int, work: Work) -> Pack:
    """Minimise over one side's effects and factors. Returns the fall from a fit of zero.

    The lines are the inner loop of each pass, so that no division waits for the one before.
    """
    n, forward, pivot, step, t = side.size, work.forward, work.pivot, work.step, work.complete
    everyone = _design(other, rank, work)
    product(forward, window(work.weighted, 1, 0), side.y, rank + 1, n, other.size, False)
    apply(work.line, window(work.weighted, 1, 0), work.x, rank + 1, other.size)
    for k in range(rank + 1):  # the effect comes first. Centring has parted it from the rest
        offset, diagonal = work.line[k], t[k - 1, k - 1] if k else everyone
        beside, before = t[k - 1, k - 2] if k > 1 else pack(0.0), max(k - 1, 0)
        for j in range(n):
            ridge, ratio = (side.ridge[j], beside * pivot[before, j]) if k else (beside, beside)
            # A pivot cannot truly be below the ridge, so rounding is cut off near there.
            pivot[k, j] = 1.0 / (maximum(diagonal - ratio * beside, -0.5 * ridge) + ridge)
            step[k, j] = ratio
            forward[k, j] -= offset + ratio * forward[before, j]
    for j in range(n):
        side.gain[j] = 0.0
        if side.n_lacking[j] and not _fill_in(side, other, j, rank, everyone, work):
            _solve_apart(side, other, j, rank, work)
    for k in range(rank, -1, -1):
        for j in range(n):
            value = forward[k, j] * pivot[k, j]
            side.gain[j] += forward[k, j] * value
            if k < rank:
                value -= step[k + 1, j] * side.factor[k + 1, j]
            side.factor[k, j] = value
    factors = window(side.factor, 1, 0)
    if rank > 2:
        transpose(work.right, factors, rank, n)
        product(factors, work.basis, work.right, rank, n, rank, False)
    for k in range(rank):  # rounding in the rotations must not revive a factor that was zero
        spread, squares, shrunk = work.spread[k], pack(1e-30), pack(0.0)
        for j in range(n):
            factors[k, j] = value = choose(spread, factors[k, j], 0.0)
            side.factor[0, j] -= value * work.mean[k]
            squares += value * value
            shrunk += value * value * (side.ridge[j] / (side.ridge[j] + spread))
        side.leverage[k + 1] = 1.0 - shrunk / squares
    return dot(side.weight, 0, side.gain, 0, n)

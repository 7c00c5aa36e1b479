"""The moves of `solver.factors`. A problem of lower rank than its neighbours has zero factors."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.packed.algebra import assign, clear, dot, product, transpose
from panel_trop.solver.packed.workspace import DEPTH, SAFE, Lines, Work
from panel_trop.solver.simd import Pack, Packs, anywhere, choose, maximum, pack, root, window

TINY = 1e-20  # a squared length that is zero
_ALIGNED = 0.04  # squared cosine above which two directions are rotated apart
_WEAK = 0.3  # the leverage below which a direction is hurried


@kernel
def centre(side: Lines, rank: int) -> None:
    """Take the means out of the effects and the factors. The other side's effects absorb them."""
    everyone = pack(0.0)
    for j in range(side.size):
        everyone += side.weight[j]
    for k in range(rank + 1):
        mean = dot(side.factor, k, side.ones if k else side.weight, 0, side.size)
        mean = mean / (pack(float(side.size)) if k else everyone)
        for j in range(side.size):
            side.factor[k, j] -= mean


@kernel
def rebalance(rows: Lines, columns: Lines, rank: int, boost: Pack, work: Work) -> None:
    """Move V towards ``UᵀU = VᵀV``, and speed up the small directions. VᵀV stays in the gram."""
    m, u, v = columns.size, window(rows.factor, 1, 0), window(columns.factor, 1, 0)
    a, b, mix = work.complete, work.gram, work.reduced
    product(a, u, u, rank, rank, rows.size, True)
    product(b, v, v, rank, rank, m, True)
    for k in range(rank):
        sigma, before = root(a[k, k] * b[k, k]), work.sigma[k + 1]
        leverage = maximum(0.5 * (rows.leverage[k + 1] + columns.leverage[k + 1]), 1e-6)
        growth = 2.0 * (sigma - before) / (sigma + before + TINY) / (3.0 - 2.0 * leverage)
        hurry = maximum(1.0 + boost * growth * maximum(1.0 / leverage - 1.0 / _WEAK, 0.0), 0.1)
        mix[k, k] = scale = root(choose(hurry > 3.0, 3.0, hurry) * sigma / (b[k, k] + TINY))
        for i in range(k):
            shear = (a[k, i] - b[k, i]) / (a[k, k] + b[k, k] + a[i, i] + b[i, i] + TINY)
            mix[k, i], mix[i, k] = scale * shear, mix[i, i] * shear
    transpose(work.right, v, rank, m)
    product(v, mix, work.right, rank, m, rank, False)


@kernel
def _rotate(values: Packs, a: int, b: int, cosine: Pack, sine: Pack, size: int) -> None:
    for s in range(size):
        first, second = values[a + s], values[b + s]
        values[a + s], values[b + s] = (
            cosine * first - sine * second,
            sine * first + cosine * second,
        )


@kernel
def align(columns: Lines, rank: int, stored: int, work: Work) -> None:
    """Keep V near its singular basis by Jacobi rotations, applied to the history too."""
    m, v, b = columns.size, columns.factor, work.gram
    for k in range(rank):
        for i in range(k):
            if not anywhere(b[k, i] * b[k, i] > _ALIGNED * b[k, k] * b[i, i] + TINY):
                continue
            inner = dot(v, k + 1, v, i + 1, m)
            half = 0.5 * (dot(v, k + 1, v, k + 1, m) - dot(v, i + 1, v, i + 1, m))
            radius = root(half * half + inner * inner) + TINY
            tangent = inner / choose(half > 0.0, half + radius, half - radius)
            cosine = 1.0 / root(1.0 + tangent * tangent)
            for h in range(-1, 2 * DEPTH + 2):
                if h < 0 or h % DEPTH < stored or h == SAFE:
                    values = v if h < 0 else window(work.past, h, 0)
                    _rotate(values, (i + 1) * m, (k + 1) * m, cosine, tangent * cosine, m)


@kernel
def drop_dead(rows: Lines, columns: Lines, rank: int, floor: Pack, work: Work) -> Pack:
    """Zero the shrinking directions whose leverage is below `floor`; say where there was one."""
    m, dropped = columns.size, pack(0.0)
    for k in range(1, rank + 1):
        size = dot(columns.factor, k, columns.factor, k, m)
        weak = (floor > rows.leverage[k] + columns.leverage[k]) * (0.3 * work.sigma[k] > size)
        weak = maximum(weak, (size < TINY) * (size > 0.0))
        if anywhere(weak):
            dropped = maximum(dropped, weak)
            clear(columns.factor, k, weak, m)
            for h in range(2 * DEPTH):
                clear(window(work.past, h, k * m), 0, weak, m)
    return dropped


@kernel
def compact(columns: Lines, rank: int) -> int:
    """Move each problem's directions to the front, and return the highest rank among them."""
    m, v = columns.size, columns.factor
    for last in range(rank, 0, -1):
        alive = dot(v, last, v, last, m) > TINY
        for k in range(1, last):
            free = alive * (dot(v, k, v, k, m) < TINY)
            if anywhere(free):
                assign(v, k, free, v, last, m)
                clear(v, last, free, m)
                alive -= free
        if anywhere(alive):
            return last
    return 0

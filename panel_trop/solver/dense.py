"""Small dense linear algebra on padded buffers."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import (
    LANES,
    Buffer,
    Vec,
    has_avx512,
    load,
    splat,
    store,
    stride,
    total,
    trade_fours,
    trade_ones,
    trade_twos,
    window,
)


@kernel
def padded(size: int) -> int:
    """Round up to whole vectors."""
    return (size + LANES - 1) & -LANES


@kernel
def multiply(
    out: Buffer, a: Buffer, b: Buffer, rows: int, inner: int, columns: int, flip: bool
) -> None:
    """Set ``out = a @ b``, or ``a.T @ b`` with `flip`. Four rows share each load of `b`.

    A sum waits for its last term, so eight are kept going where the registers allow it.
    """
    down = 1 if flip else stride(a)
    along = stride(a) if flip else 1
    last = rows - 1
    paired = padded(columns) & -(2 * LANES) if has_avx512() else 0
    for i0 in range(0, rows, 4):
        i1 = min(i0 + 1, last)
        i2 = min(i0 + 2, last)
        i3 = min(i0 + 3, last)
        a0 = i0 * down
        a1 = i1 * down
        a2 = i2 * down
        a3 = i3 * down
        for j in range(0, paired, 2 * LANES):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0)
            for k in range(inner):
                v = load(b, k, j)
                w = load(b, k, j + LANES)
                own = window(a, 0, k * along)
                s0 = s0 + own[a0] * v
                t0 = t0 + own[a0] * w
                s1 = s1 + own[a1] * v
                t1 = t1 + own[a1] * w
                s2 = s2 + own[a2] * v
                t2 = t2 + own[a2] * w
                s3 = s3 + own[a3] * v
                t3 = t3 + own[a3] * w
            store(out, i0, j, s0)
            store(out, i0, j + LANES, t0)
            store(out, i1, j, s1)
            store(out, i1, j + LANES, t1)
            store(out, i2, j, s2)
            store(out, i2, j + LANES, t2)
            store(out, i3, j, s3)
            store(out, i3, j + LANES, t3)
        for j in range(paired, columns, LANES):
            s0 = s1 = s2 = s3 = splat(0.0)
            for k in range(inner):
                v = load(b, k, j)
                own = window(a, 0, k * along)
                s0 = s0 + own[a0] * v
                s1 = s1 + own[a1] * v
                s2 = s2 + own[a2] * v
                s3 = s3 + own[a3] * v
            store(out, i0, j, s0)
            store(out, i1, j, s1)
            store(out, i2, j, s2)
            store(out, i3, j, s3)


@kernel
def dot(a: Buffer, i: int, b: Buffer, k: int, size: int) -> float:
    """Return ``a[i] @ b[k]``. One of the two must be zero in the padding."""
    s = splat(0.0)
    for j in range(0, size, LANES):
        s += load(a, i, j) * load(b, k, j)
    return total(s)


@kernel
def assign(out: Buffer, i: int, scale: float, a: Buffer, k: int, size: int) -> None:
    """Set ``out[i] = scale * a[k]``."""
    for j in range(0, size, LANES):
        store(out, i, j, scale * load(a, k, j))


@kernel
def accumulate(out: Buffer, i: int, scale: float, a: Buffer, k: int, size: int) -> None:
    """Add ``scale * a[k]`` to ``out[i]``."""
    for j in range(0, size, LANES):
        store(out, i, j, load(out, i, j) + scale * load(a, k, j))


@kernel
def clear(out: Buffer, i: int, size: int) -> None:
    """Set ``out[i] = 0``."""
    for j in range(0, size, LANES):
        store(out, i, j, splat(0.0))


@kernel
def _row(a: Buffer, i: int, j: int, rows: int) -> Vec:
    return load(a, i, j) if i < rows else splat(0.0)


@kernel
def transpose(out: Buffer, a: Buffer, rows: int, columns: int) -> None:
    """Set ``out = a.T`` for `a` of the given shape, with zeros in the padding."""
    for i in range(0, rows, LANES):
        for j in range(0, columns, LANES):
            b0, b1 = trade_ones(load(a, i, j), _row(a, i + 1, j, rows))
            b2, b3 = trade_ones(_row(a, i + 2, j, rows), _row(a, i + 3, j, rows))
            b4, b5 = trade_ones(_row(a, i + 4, j, rows), _row(a, i + 5, j, rows))
            b6, b7 = trade_ones(_row(a, i + 6, j, rows), _row(a, i + 7, j, rows))
            b0, b2 = trade_twos(b0, b2)
            b1, b3 = trade_twos(b1, b3)
            b4, b6 = trade_twos(b4, b6)
            b5, b7 = trade_twos(b5, b7)
            b0, b4 = trade_fours(b0, b4)
            b1, b5 = trade_fours(b1, b5)
            b2, b6 = trade_fours(b2, b6)
            b3, b7 = trade_fours(b3, b7)
            last = columns - 1  # what belongs past it is written there, and then written over
            store(out, min(j + 7, last), i, b7)
            store(out, min(j + 6, last), i, b6)
            store(out, min(j + 5, last), i, b5)
            store(out, min(j + 4, last), i, b4)
            store(out, min(j + 3, last), i, b3)
            store(out, min(j + 2, last), i, b2)
            store(out, min(j + 1, last), i, b1)
            store(out, j, i, b0)


@kernel
def factorise(a: Buffer, size: int) -> int:
    """Eliminate in the upper triangle of a symmetric matrix, in place.

    Returns the first row whose pivot is not positive, or `size` if it is positive definite.
    """
    for k in range(size):
        if not a[k, k] > 0.0:
            return k
        inverse = -1.0 / a[k, k]
        for i in range(k + 1, size):
            start = i & -LANES
            block = window(a, 0, start)
            accumulate(block, i, a[k, i] * inverse, block, k, size - start)
    return size


@kernel
def substitute(a: Buffer, x: Buffer, size: int) -> None:
    """Solve in place with a matrix that `factorise` has eliminated."""
    for k in range(size):
        x[k] /= a[k, k]
        for i in range(k + 1, size):
            x[i] -= a[k, i] * x[k]
    for k in range(size - 1, -1, -1):
        s = 0.0
        for i in range(k + 1, size):
            s += a[k, i] * x[i]
        x[k] -= s / a[k, k]

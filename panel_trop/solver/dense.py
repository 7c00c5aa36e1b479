"""Small dense linear algebra on padded buffers."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, total, window


@kernel
def padded(size: int) -> int:
    """Round up to whole vectors."""
    return (size + LANES - 1) & -LANES


@kernel
def multiply(
    out: Buffer, a: Buffer, b: Buffer, rows: int, inner: int, columns: int, flip: bool
) -> None:
    """Set ``out = a @ b``, or ``a.T @ b`` with `flip`. Four rows share each load of `b`."""
    last = rows - 1
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        for j in range(0, columns, LANES):
            s0 = s1 = s2 = s3 = splat(0.0)
            if flip:
                for k in range(inner):
                    v = load(b, k, j)
                    s0 += a[k, i0] * v
                    s1 += a[k, i1] * v
                    s2 += a[k, i2] * v
                    s3 += a[k, i3] * v
            else:
                for k in range(inner):
                    v = load(b, k, j)
                    s0 += a[i0, k] * v
                    s1 += a[i1, k] * v
                    s2 += a[i2, k] * v
                    s3 += a[i3, k] * v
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
def transpose(out: Buffer, a: Buffer, rows: int, columns: int) -> None:
    """Set ``out = a.T`` for `a` of the given shape, with zeros in the padding."""
    for j in range(columns):
        store(out, j, padded(rows) - LANES, splat(0.0))
    for i in range(rows):
        for j in range(columns):
            out[j, i] = a[i, j]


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

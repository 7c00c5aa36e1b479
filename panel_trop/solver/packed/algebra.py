"""Small dense linear algebra on packs."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import Pack, Packs, choose, pack, root, window

_LOST = 1e-6  # of its diagonal entry: a smaller pivot is rounding


@kernel
def product(
    out: Packs, a: Packs, b: Packs, rows: int, columns: int, inner: int, lower: bool
) -> None:
    """Set ``out = a @ b.T``, or at least its `lower` triangle. Twelve sums fill the registers."""
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
        for k0 in range(0, i3 + 1 if lower else columns, 3):
            k1, k2 = min(k0 + 1, columns - 1), min(k0 + 2, columns - 1)
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = r0 = r1 = r2 = r3 = pack(0.0)
            for s in range(inner):
                p, q, r, v = b[k0, s], b[k1, s], b[k2, s], a[i0, s]
                p0, q0, r0, v = p0 + p * v, q0 + q * v, r0 + r * v, a[i1, s]
                p1, q1, r1, v = p1 + p * v, q1 + q * v, r1 + r * v, a[i2, s]
                p2, q2, r2, v = p2 + p * v, q2 + q * v, r2 + r * v, a[i3, s]
                p3, q3, r3 = p3 + p * v, q3 + q * v, r3 + r * v
            out[i0, k0], out[i0, k1], out[i0, k2] = p0, q0, r0
            out[i1, k0], out[i1, k1], out[i1, k2] = p1, q1, r1
            out[i2, k0], out[i2, k1], out[i2, k2] = p2, q2, r2
            out[i3, k0], out[i3, k1], out[i3, k2] = p3, q3, r3


@kernel
def dot(a: Packs, i: int, b: Packs, k: int, size: int) -> Pack:
    """Return ``a[i] @ b[k]``."""
    p0 = p1 = p2 = p3 = pack(0.0)  # one sum would wait for itself
    for s in range(3, size, 4):
        p0, p1 = p0 + a[i, s - 3] * b[k, s - 3], p1 + a[i, s - 2] * b[k, s - 2]
        p2, p3 = p2 + a[i, s - 1] * b[k, s - 1], p3 + a[i, s] * b[k, s]
    for s in range(size & -4, size):
        p0 += a[i, s] * b[k, s]
    return (p0 + p1) + (p2 + p3)


@kernel
def apply(out: Packs, a: Packs, v: Packs, rows: int, inner: int) -> None:
    """Set ``out = a @ v``. Four rows share each load of `v`."""
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
        p0 = p1 = p2 = p3 = pack(0.0)
        for s in range(inner):
            p0, p1 = p0 + a[i0, s] * v[s], p1 + a[i1, s] * v[s]
            p2, p3 = p2 + a[i2, s] * v[s], p3 + a[i3, s] * v[s]
        out[i0], out[i1], out[i2], out[i3] = p0, p1, p2, p3


@kernel
def assign(out: Packs, i: int, where: Pack, a: Packs, k: int, size: int) -> None:
    """Set ``out[i] = a[k]`` in the problems `where` is not zero."""
    for s in range(size):
        out[i, s] = choose(where, a[k, s], out[i, s])


@kernel
def clear(out: Packs, i: int, where: Pack, size: int) -> None:
    """Set ``out[i] = 0`` in the problems `where` is not zero."""
    for s in range(size):
        out[i, s] = choose(where, 0.0, out[i, s])


@kernel
def accumulate(out: Packs, i: int, scale: Pack, a: Packs, k: int, size: int) -> None:
    """Add ``scale * a[k]`` to ``out[i]``."""
    for s in range(size):
        out[i, s] += scale * a[k, s]


@kernel
def transpose(out: Packs, a: Packs, rows: int, columns: int) -> None:
    """Set ``out = a.T`` for `a` of the given shape."""
    for i in range(rows):
        for s in range(columns):
            out[s, i] = a[i, s]


@kernel
def eliminate(
    out: Packs, inverse: Packs, a: Packs, size: int, shift: Pack, free: int, scaled: Packs
) -> None:
    """Factor the lower triangle of `a` as ``L D Lᵀ``, with a right-hand side in row `size`.

    `shift` is added to the diagonal, after its first `free` entries. `out` gets ``L D``, and
    `inverse` the inverse of D. That is 0 for a pivot which is not positive, so that its unknown
    is left out.
    """
    for k in range(size):
        pivot = diagonal = a[k, k] + shift if k >= free else a[k, k]
        for q in range(k):
            scaled[q] = out[k, q] * inverse[q]
            pivot -= out[k, q] * scaled[q]
        inverse[k] = choose(pivot > _LOST * diagonal, 1.0 / pivot, 0.0)
        for i0 in range(k + 1, size + 1, 4):
            i1, i2, i3 = min(i0 + 1, size), min(i0 + 2, size), min(i0 + 3, size)
            p0, p1, p2, p3 = a[i0, k], a[i1, k], a[i2, k], a[i3, k]
            for q in range(k):
                v = scaled[q]
                p0, p1 = p0 - out[i0, q] * v, p1 - out[i1, q] * v
                p2, p3 = p2 - out[i2, q] * v, p3 - out[i3, q] * v
            out[i0, k], out[i1, k], out[i2, k], out[i3, k] = p0, p1, p2, p3


@kernel
def substitute(x: Packs, a: Packs, inverse: Packs, size: int) -> None:
    """Set `x` to the solution of the system that `eliminate` left in `a`."""
    for k in range(size - 1, -1, -1):
        value = a[size, k]
        for i in range(size - 1, k, -1):
            value -= a[i, k] * x[i]
        x[k] = value * inverse[k]


@kernel
def _subtract_pair(a: Packs, v: Packs, w: Packs, size: int) -> None:
    """Subtract ``v wᵀ + w vᵀ`` from `a`, two rows at a time."""
    for i0 in range(0, size, 2):
        i1 = min(i0 + 1, size - 1)
        v0, v1, w0, w1 = v[i0], v[i1], w[i0], w[i1]
        for s in range(size):
            a[i0, s], a[i1, s] = a[i0, s] - v0 * w[s] - w0 * v[s], a[i1, s] - v1 * w[s] - w1 * v[s]


@kernel
def _subtract_outer(a: Packs, v: Packs, w: Packs, size: int) -> None:
    """Subtract ``v wᵀ`` from `a`, two rows at a time."""
    for i0 in range(0, size, 2):
        i1 = min(i0 + 1, size - 1)
        v0, v1 = v[i0], v[i1]
        for s in range(size):
            a[i0, s], a[i1, s] = a[i0, s] - v0 * w[s], a[i1, s] - v1 * w[s]


@kernel
def tridiagonalise(a: Packs, q: Packs, size: int, scratch: Packs) -> None:
    """Write the lower triangle of `a` as ``qᵀ T q`` by Householder reflections ``I − v vᵀ``.

    T is left on the diagonal of `a` and just below it, and each `v` in a row above it.
    """
    for i in range(size):
        for k in range(i):
            a[k, i], q[i, k], q[k, i] = a[i, k], 0.0, 0.0
        q[i, i] = 1.0
    for k in range(1, size - 1):
        rest, v, n = window(a, k, k), window(a, k - 1, k), size - k
        norm = root(dot(v, 0, v, 0, n))
        norm = choose(v[0] > 0.0, norm, 0.0 - norm)
        v[0] += norm
        scale = choose(norm * v[0] > 1e-30, 1.0 / root(norm * v[0]), 0.0)
        for s in range(n):
            v[s] *= scale
        apply(scratch, rest, v, n, n)
        accumulate(scratch, 0, -0.5 * dot(scratch, 0, v, 0, n), v, 0, n)
        _subtract_pair(rest, v, scratch, n)
        a[k, k - 1] = 0.0 - norm
    for k in range(size - 2, 0, -1):  # from the last, each touches only a corner of `q`
        corner, v = window(q, k, k), window(a, k - 1, k)
        apply(scratch, corner, v, size - k, size - k)
        _subtract_outer(corner, scratch, v, size - k)

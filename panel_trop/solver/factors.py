"""Moves that leave ``L = U Vᵀ`` nearly where it is, and make the next sweep count for more."""

from __future__ import annotations

import math

from panel_trop.solver.dense import accumulate, assign, dot, multiply, padded, transpose
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, total, window
from panel_trop.solver.workspace import DEPTH, Iterates, Scratch, Side

_ALIGNED = 0.04  # squared cosine above which two directions are rotated apart


@kernel
def squared_norm(side: Side, k: int) -> float:
    """Return the squared length of one factor, with each line counted as often as drawn."""
    sums = splat(0.0)
    for j in range(0, side.size, LANES):
        value = load(side.factor, k, j)
        sums += value * value * load(side.count, 0, j)
    return total(sums)


@kernel
def centre(side: Side, rank: int) -> None:
    """Lower the penalty by taking each factor's mean out. The other side's effects absorb it."""
    everyone = dot(side.count, 0, side.real, 0, side.size)
    for k in range(rank):
        mean = dot(side.factor, k, side.count, 0, side.size) / everyone
        accumulate(side.factor, k, -mean, side.real, 0, side.size)


@kernel
def _cross_product(out: Buffer, side: Side, rank: int, scratch: Scratch) -> None:
    transpose(scratch.tall, side.factor, rank, side.size)
    for j in range(side.size):
        assign(scratch.tall, j, side.count[j], scratch.tall, j, rank)
    multiply(out, side.factor, scratch.tall, rank, side.size, rank, False)


@kernel
def rebalance(
    rows: Side, columns: Side, rank: int, boost: float, scratch: Scratch, history: Iterates
) -> None:
    """Move V towards ``UᵀU = VᵀV``, without a rotation, and speed up the small directions.

    A singular value that the penalty nearly kills converges at a rate of one minus its
    leverage. One Newton step on that scalar recursion, scaled by `boost`, removes the delay.
    """
    m = columns.size
    v = columns.factor
    a = scratch.square
    b = scratch.square2
    mix = scratch.square3
    _cross_product(a, rows, rank, scratch)
    _cross_product(b, columns, rank, scratch)
    for k in range(padded(rank)):
        scratch.line[k] = a[k, k] + b[k, k] + 1e-300 if k < rank else 1.0
    for k in range(rank):
        for i in range(0, rank, LANES):
            sizes = load(scratch.line, 0, i) + scratch.line[k]
            store(mix, k, i, (load(a, k, i) - load(b, k, i)) / sizes)
        sigma = math.sqrt(a[k, k] * b[k, k])
        scale = sigma / (b[k, k] + 1e-300)
        leverage = max(0.5 * (rows.leverage[k] + columns.leverage[k]), 1e-6)
        if leverage < 0.3 and sigma > 0.0 and history.sigma[k] > 0.0:
            growth = math.log(sigma / history.sigma[k]) / (3.0 - 2.0 * leverage)
            scale *= min(max(1.0 + boost * growth * (1.0 / leverage - 1.0 / 0.3), 0.1), 3.0)
        mix[k, k] = 1.0
        assign(mix, k, math.sqrt(scale), mix, k, rank)
    multiply(scratch.tall, mix, v, rank, rank, m, False)
    for k in range(rank):
        assign(v, k, 1.0, scratch.tall, k, m)


@kernel
def _rotate(values: Buffer, a: int, b: int, cosine: float, sine: float, size: int) -> None:
    for j in range(0, size, LANES):
        first = load(values, 0, a + j)
        second = load(values, 0, b + j)
        store(values, 0, a + j, cosine * first - sine * second)
        store(values, 0, b + j, sine * first + cosine * second)


@kernel
def align(columns: Side, rank: int, stored: int, scratch: Scratch, history: Iterates) -> None:
    """Keep V near its singular basis by Jacobi rotations, applied to the history too."""
    m = columns.size
    v = columns.factor
    width = padded(columns.size)
    b = scratch.square
    _cross_product(b, columns, rank, scratch)
    for k in range(rank):
        for i in range(k):
            if b[k, i] * b[k, i] <= _ALIGNED * b[k, k] * b[i, i]:
                continue
            for s in range(0, m, LANES):
                store(scratch.line, 0, s, load(v, k, s) * load(columns.count, 0, s))
            inner = dot(scratch.line, 0, v, i, m)
            if inner == 0.0:
                continue
            zeta = (b[k, k] - b[i, i]) / (2.0 * inner)
            tangent = math.copysign(1.0, zeta) / (abs(zeta) + math.sqrt(1.0 + zeta * zeta))
            cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
            b[i, i] -= tangent * inner
            b[k, k] += tangent * inner
            _rotate(v, i * width, k * width, cosine, tangent * cosine, m)
            for h in range(2 * DEPTH + 2):
                if h % DEPTH < stored or h >= 2 * DEPTH:
                    past = window(history.past, h, history.head)
                    _rotate(past, i * width, k * width, cosine, tangent * cosine, m)


@kernel
def drop_vanishing(rows: Side, columns: Side, rank: int, floor: float, history: Iterates) -> int:
    """Remove shrinking directions whose leverage is below `floor`; return the new rank."""
    m = columns.size
    width = padded(columns.size)
    for k in range(rank - 1, -1, -1):
        size = squared_norm(columns, k)
        weak = rows.leverage[k] + columns.leverage[k] < floor and size < 0.3 * history.sigma[k]
        if weak or size < 1e-24:
            rank -= 1
            assign(columns.factor, k, 1.0, columns.factor, rank, m)
            for h in range(2 * DEPTH + 2):
                last = window(history.past, h, history.head + rank * width)
                assign(window(history.past, h, history.head + k * width), 0, 1.0, last, 0, m)
    return rank

"""The duality gap, and the directions that a point which is not optimal lacks.

With ``G = 2 w∘residual`` and exact fixed effects, ``cG`` is dual feasible when ``c‖G‖ ≤ λ``. The
gap is then ``(1 − c)² loss + λ‖L‖_* − c⟨G, L⟩``. The operator norm is never computed: a Cholesky
factorisation of ``b²I − GᵀG`` proves ``‖G‖ < b``, or else yields a direction that violates it.
"""

from __future__ import annotations

import math

from panel_trop.solver.dense import accumulate, assign, clear, dot, factorise, multiply, transpose
from panel_trop.solver.factors import squared_norm
from panel_trop.solver.jit import kernel
from panel_trop.solver.regression import weighted_product
from panel_trop.solver.simd import LANES, load, store, window
from panel_trop.solver.workspace import Scratch, Side


@kernel
def gradient(rows: Side, columns: Side, scale: float, scratch: Scratch) -> float:
    """Put ``scale × G`` in ``scratch.tall`` (n × m), and return its squared Frobenius norm."""
    n = rows.size
    m = columns.size
    g = scratch.tall
    transpose(g, scratch.residual, m, n)
    for s in range(m):
        scratch.line[s] = 2.0 * scale * columns.weight[s] / columns.root[s]
    norm = 0.0
    for j in range(n):
        weight = rows.weight[j] / rows.root[j]
        for s in range(0, m, LANES):
            cell = weight * load(scratch.line, 0, s) * load(columns.mask, j, s)
            store(g, j, s, cell * load(g, j, s))
        norm += dot(g, j, g, j, m)
    return norm


@kernel
def _violation(bound: float, m: int, scratch: Scratch) -> int:
    """Test ``scratch.square < bound² I``. Returns `m` if so, or else the pivot that failed."""
    for s in range(m):
        assign(scratch.square2, s, -1.0, scratch.square, s, m)
        scratch.square2[s, s] += bound * bound
    return factorise(scratch.square2, m)


@kernel
def power_iteration(m: int, steps: int, scratch: Scratch) -> float:
    """Improve the direction ``scratch.line[0]`` for ``scratch.square``; return its eigenvalue.

    Row 1 of ``scratch.line`` is left holding the matrix times the direction.
    """
    line = scratch.line
    image = window(scratch.line, 1, 0)
    for step in range(steps):
        source = 1 if step else 0
        norm = math.sqrt(dot(line, source, line, source, m))
        assign(line, 0, 1.0 / (norm + 1e-300), line, source, m)
        multiply(image, line, scratch.square, 1, m, m, False)
    return dot(line, 0, line, 1, m)


@kernel
def _deflate(m: int, value: float, scratch: Scratch) -> None:
    """Remove the direction that `power_iteration` left from ``scratch.square``."""
    if value > 1e-12:
        for s in range(m):
            accumulate(scratch.square, s, -scratch.line[1, s] / value, scratch.line, 1, m)


@kernel
def duality_gap(
    rows: Side,
    columns: Side,
    rank: int,
    penalty: float,
    tolerance: float,
    refinements: int,
    scratch: Scratch,
) -> float:
    """Return a proven bound on the relative gap if one below `tolerance` exists, or else inf.

    Leaves ``GᵀG / λ²`` in ``scratch.square`` for `grow`. Each refinement tightens the bound.
    """
    n = rows.size
    m = columns.size
    norm = gradient(rows, columns, 1.0 / penalty, scratch)
    if rank == 0 and norm <= 1.0:
        return 0.0
    multiply(scratch.square, scratch.tall, scratch.tall, m, n, m, True)
    if rank == 0:
        return 0.0 if _violation(1.0 + 0.1 * tolerance, m, scratch) == m else math.inf
    nuclear = inner = 0.0
    for k in range(rank):
        nuclear += math.sqrt(squared_norm(rows, k) * squared_norm(columns, k))
    for j in range(n):
        assign(scratch.tall2, j, rows.root[j], scratch.tall, j, m)
    multiply(scratch.square3, rows.factor, scratch.tall2, rank, n, m, False)
    for k in range(rank):
        for s in range(m):
            inner += scratch.square3[k, s] * columns.factor[k, s] * columns.root[s]
    loss = weighted_product(rows, columns, scratch.residual, scratch.residual) / penalty
    primal = loss + nuclear
    slack = min(0.5 * (tolerance * primal - (nuclear - inner)) / nuclear, tolerance)
    proven = math.inf
    for _ in range(1 + refinements):
        if not slack > 0.0 or _violation(1.0 + slack, m, scratch) < m:
            break
        c = 1.0 / (1.0 + slack)
        proven = max(((1.0 - c) * (1.0 - c) * loss + nuclear - c * inner) / primal, 0.0)
        slack *= 0.25
    return proven


@kernel
def grow(
    rows: Side, columns: Side, rank: int, penalty: float, margin: float, scratch: Scratch
) -> int:
    """Add to V the directions outside its span along which ``‖G‖ > λ (1 + margin)``."""
    n = rows.size
    m = columns.size
    line = scratch.line
    for k in range(rank):
        for s in range(0, m, LANES):
            store(line, 0, s, load(columns.factor, k, s) * load(columns.root, 0, s))
        _deflate(m, power_iteration(m, 1, scratch), scratch)
    limit = min(m, rank + max(6, rank))
    while rank < limit:
        failed = _violation(1.0 + margin, m, scratch)
        if failed == m:
            break
        clear(line, 0, m)
        line[failed] = 1.0
        for k in range(failed - 1, -1, -1):
            sums = 0.0
            for i in range(k + 1, failed + 1):
                sums += scratch.square2[k, i] * line[i]
            line[k] = -sums / scratch.square2[k, k]
        value = power_iteration(m, 12, scratch)
        if not value > 1.0:
            break
        _deflate(m, value, scratch)
        for s in range(0, m, LANES):
            store(line, 2, s, load(line, 0, s) * load(line, 0, s) * load(columns.weight, 0, s))
        for s in range(m):
            line[2, s] /= columns.count[s]
            columns.factor[rank, s] = line[s] / columns.root[s]
        curvature = 1e-300  # of the loss along the new direction, for an exact line search
        for j in range(n):
            left = dot(scratch.tall, j, line, 0, m)
            weight = rows.weight[j] / rows.count[j] * dot(columns.mask, j, line, 2, m)
            curvature += weight * left * left / value
        sigma = 0.5 * penalty * (math.sqrt(value) - 1.0) / curvature
        assign(columns.factor, rank, math.sqrt(sigma), columns.factor, rank, m)
        rank += 1
    return rank

"""The steps in the fixed effects and the covariates' coefficients."""

from __future__ import annotations

from panel_trop.solver.dense import accumulate, assign, factorise, multiply, substitute, transpose
from panel_trop.solver.fixed_effects import remove_effects
from panel_trop.solver.jit import kernel
from panel_trop.solver.ridge import ridge_step
from panel_trop.solver.simd import LANES, Buffer, load, splat, store, total, window
from panel_trop.solver.workspace import Covariates, Links, Scratch, Side

_COLLINEAR = 1e-13


@kernel
def weighted_product(rows: Side, columns: Side, a: Buffer, b: Buffer) -> float:
    """Return ``Σ w a b`` over the unmasked cells."""
    result = splat(0.0)
    for s in range(columns.size):
        sums = splat(0.0)
        for j in range(0, rows.size, LANES):
            sums += load(rows.weight, 0, j) * load(rows.mask, s, j) * load(a, s, j) * load(b, s, j)
        result += columns.weight[s] * sums
    return total(result)


@kernel
def prepare_covariates(
    rows: Side, columns: Side, links: Links, x: Covariates, scratch: Scratch
) -> bool:
    """Partial the fixed effects out of the covariates. Returns whether φ is identified.

    Each is first differenced against the heaviest row and column. That makes a treatment
    dummy exactly zero on the heavy cells, where rounding would drown the faint cells that
    identify its coefficient.
    """
    n = rows.size
    m = columns.size
    j0 = s0 = 0
    for j in range(n):
        if rows.mass[j] > rows.mass[j0]:
            j0 = j
    for s in range(m):
        if columns.mass[s] > columns.mass[s0]:
            s0 = s
    for k in range(x.size):
        raw = window(x.raw, k * m, 0)
        partialled = window(x.partialled, k * m, 0)
        x.reach[k] = 0.0
        for s in range(m):
            for j in range(n):
                partialled[s, j] = (raw[s, j] - raw[s0, j]) - (raw[s, j0] - raw[s0, j0])
                x.reach[k] = max(x.reach[k], abs(partialled[s, j]))
        scratch.line[k] = weighted_product(rows, columns, partialled, partialled)
        remove_effects(rows, columns, links, partialled)
        for a in range(k + 1):
            earlier = window(x.partialled, a * m, 0)
            x.gram[a, k] = x.gram[k, a] = weighted_product(rows, columns, earlier, partialled)
    identified = factorise(x.gram, x.size) == x.size
    for k in range(x.size):
        identified = identified and x.gram[k, k] > _COLLINEAR * scratch.line[k] + 1e-290
    return identified


@kernel
def apply_covariates(rows: Side, columns: Side, x: Covariates, scratch: Scratch) -> None:
    """Set both sides' ``y`` to the outcome less ``Xφ``."""
    n = rows.size
    m = columns.size
    for s in range(m):
        assign(rows.y, s, 1.0, scratch.outcome, s, n)
        for k in range(x.size):
            accumulate(rows.y, s, -x.coefficient[k], x.partialled, k * m + s, n)
    transpose(columns.y, rows.y, m, n)


@kernel
def subtract_low_rank(rows: Side, columns: Side, rank: int, scratch: Scratch) -> None:
    """Set ``scratch.residual`` to ``y − L``."""
    n = rows.size
    m = columns.size
    residual = scratch.residual
    if rank:
        multiply(residual, columns.factor, rows.factor, m, rank, n, True)
    for s in range(m):
        for j in range(0, n, LANES):
            low_rank = load(residual, s, j) if rank else splat(0.0)
            store(residual, s, j, load(rows.y, s, j) - low_rank)


@kernel
def _project(rows: Side, columns: Side, x: Covariates, scratch: Scratch, out: Buffer) -> None:
    for k in range(x.size):
        covariate = window(x.partialled, k * columns.size, 0)
        out[k] = weighted_product(rows, columns, covariate, scratch.residual)


@kernel
def regress(rows: Side, columns: Side, links: Links, x: Covariates, scratch: Scratch) -> None:
    """Turn ``scratch.residual`` from ``y − L`` into the residual, at the best α, β and φ."""
    n = rows.size
    m = columns.size
    step = scratch.line
    remove_effects(rows, columns, links, scratch.residual)
    _project(rows, columns, x, scratch, step)
    substitute(x.gram, step, x.size)
    for k in range(x.size):
        x.coefficient[k] += step[k]
        for s in range(m):
            accumulate(scratch.residual, s, -step[k], x.partialled, k * m + s, n)


@kernel
def profile_step(
    rows: Side, columns: Side, x: Covariates, rank: int, refresh: bool, scratch: Scratch
) -> None:
    """Minimise over φ, α and U together. `refresh` computes the curvature again.

    Under a small penalty ``L`` can nearly absorb a covariate, above all a treatment dummy. A step
    in φ at fixed ``L`` is then so short that it looks like convergence.
    """
    n = rows.size
    m = columns.size
    step = scratch.line
    for k in range(0 if refresh else x.size, x.size + 1):
        if k == x.size:
            apply_covariates(rows, columns, x, scratch)
        else:
            for s in range(m):  # plus β, which the ridge step takes off again
                assign(rows.y, s, 1.0, x.partialled, k * m + s, n)
                accumulate(rows.y, s, columns.effect[s], rows.real, 0, n)
        ridge_step(rows, columns, rank, scratch)
        subtract_low_rank(rows, columns, rank, scratch)
        for s in range(m):
            accumulate(scratch.residual, s, -1.0, rows.effect, 0, n)
            accumulate(scratch.residual, s, -columns.effect[s], rows.real, 0, n)
        _project(rows, columns, x, scratch, window(x.curvature, k, 0) if k < x.size else step)
    if refresh:
        factorise(x.curvature, x.size)
    for k in range(x.size):
        if not x.curvature[k, k] > _COLLINEAR * x.gram[k, k]:
            return
    substitute(x.curvature, step, x.size)
    for k in range(x.size):
        x.coefficient[k] += step[k]

"""Everything but the low-rank term: fixed effects and covariates, given ``L``."""

from __future__ import annotations

from panel_trop.solver.dense import accumulate, assign, factorise, substitute, transpose
from panel_trop.solver.fixed_effects import remove_effects
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import LANES, Buffer, load, splat, total, window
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
    n, m = rows.size, columns.size
    j0 = s0 = 0
    for j in range(n):
        if rows.mass[j] > rows.mass[j0]:
            j0 = j
    for s in range(m):
        if columns.mass[s] > columns.mass[s0]:
            s0 = s
    for k in range(x.size):
        raw, centred = window(x.raw, k * m, 0), window(x.centred, k * m, 0)
        partialled = window(x.partialled, k * m, 0)
        for s in range(m):
            for j in range(n):
                centred[s, j] = (raw[s, j] - raw[s0, j]) - (raw[s, j0] - raw[s0, j0])
            assign(partialled, s, 1.0, centred, s, n)
        remove_effects(rows, columns, links, partialled)
        scratch.line[k] = weighted_product(rows, columns, centred, centred)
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
    n, m = rows.size, columns.size
    for s in range(m):
        assign(rows.y, s, 1.0, scratch.outcome, s, n)
        for k in range(x.size):
            accumulate(rows.y, s, -x.coefficient[k], x.centred, k * m + s, n)
    transpose(columns.y, rows.y, m, n)


@kernel
def regress(rows: Side, columns: Side, links: Links, x: Covariates, scratch: Scratch) -> None:
    """Turn ``scratch.residual`` from ``y − L`` into the residual, at the best α, β and φ."""
    n, m, residual, step = rows.size, columns.size, scratch.residual, scratch.line
    for stage in range(2 if x.size else 1):
        if stage:
            for k in range(x.size):
                step[k] = weighted_product(rows, columns, window(x.partialled, k * m, 0), residual)
            substitute(x.gram, step, x.size)
            for s in range(m):
                for j in range(n):
                    residual[s, j] += rows.effect[j] + columns.effect[s]
            for k in range(x.size):
                x.coefficient[k] += step[k]
                for s in range(m):
                    accumulate(residual, s, -step[k], x.centred, k * m + s, n)
        remove_effects(rows, columns, links, residual)

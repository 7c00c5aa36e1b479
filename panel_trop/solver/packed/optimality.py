"""The test that ``‖G‖ ≤ λ`` for ``G = 2 w∘residual``, and the directions that fail it."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.packed.algebra import (
    accumulate,
    apply,
    assign,
    clear,
    dot,
    eliminate,
    product,
    substitute,
    transpose,
)
from panel_trop.solver.packed.factors import TINY
from panel_trop.solver.packed.workspace import DEPTH, Lines, Work
from panel_trop.solver.simd import Pack, anywhere, choose, maximum, pack, root, window

_POWER_STEPS = 6
_FIRST_GROWTH = 6  # directions added at once, unless that is fewer than there are


@kernel
def gradient(rows: Lines, columns: Lines, rank: int, penalty: Pack, work: Work) -> None:
    """Put ``G / λ`` in ``work.own``, and ``−GᵀG / λ²`` in ``work.complete``."""
    n, m, g = rows.size, columns.size, work.own
    transpose(work.right, window(rows.factor, 1, 0), rank, n)
    transpose(work.gram, window(columns.factor, 1, 0), rank, m)
    product(g, work.gram, work.right, m, n, rank, False)
    effect = work.x  # the rows' effects are half a sweep old, so they are fitted again
    clear(effect, 0, pack(1.0), n)
    for s in range(m):
        for j in range(n):
            g[s, j] = columns.y[s, j] - g[s, j] - columns.factor[0, s] - rows.factor[0, j]
        for c in range(columns.n_lacking[s]):
            g[s, columns.lacking[s, c]] *= 1.0 - columns.absent[s, c]
        accumulate(effect, 0, columns.weight[s], g, s, n)
    for j in range(n):
        effect[j] = effect[j] / rows.reach[j]
    for s in range(m):
        scale = 2.0 * columns.weight[s] / penalty
        for j in range(n):
            g[s, j] = (g[s, j] - effect[j]) * rows.weight[j] * scale
        for c in range(columns.n_lacking[s]):
            g[s, columns.lacking[s, c]] *= 1.0 - columns.absent[s, c]
    product(work.complete, g, g, m, m, n, True)
    for s in range(m):
        work.complete[m, s] = 0.0
        for t in range(s + 1):
            work.complete[s, t] = work.complete[t, s] = 0.0 - work.complete[s, t]


@kernel
def violated(m: int, slack: Pack, work: Work) -> Pack:
    """Say where ``‖G‖ > λ (1 + slack)``, and leave a direction that shows it in ``work.line``."""
    reduced, inverse, failed = work.reduced, work.inverse, pack(0.0)
    eliminate(reduced, inverse, work.complete, m, (1.0 + slack) * (1.0 + slack), 0, work.line)
    for k in range(m):
        # Solving up from the first pivot that failed gives a direction of negative curvature.
        first = (1.0 - failed) * (1.0 - (inverse[k] > 0.0))
        failed += first
        reduced[m, k], inverse[k] = first, choose(failed, first, inverse[k])
        for i in range(k):
            reduced[k, i] = choose(failed - first, 0.0, reduced[k, i])
    substitute(work.line, reduced, inverse, m)
    return failed


@kernel
def _deflate(m: int, steps: int, work: Work) -> Pack:
    """Improve the direction in ``work.line``, take it out of GᵀG, and return its eigenvalue."""
    line, image = work.line, window(work.line, 1, 0)
    for step in range(steps):
        source = min(step, 1)
        scale = 1.0 / root(dot(line, source, line, source, m) + TINY)
        for s in range(m):
            line[s] = scale * line[source, s]
        apply(image, work.complete, line, m, m)
    value = 0.0 - dot(line, 0, image, 0, m)
    scale = choose(value > 1e-6, 1.0 / value, 0.0)
    for s in range(m):
        accumulate(work.complete, s, scale * image[s], image, 0, m)
    return value


@kernel
def grow(
    rows: Lines, columns: Lines, rank: int, penalty: Pack, margin: Pack, work: Work
) -> tuple[int, Pack]:
    """Add the directions outside V along which ``‖G‖ > λ (1 + margin)``.

    Returns the highest rank, and where a direction was added.
    """
    n, m, v, line = rows.size, columns.size, columns.factor, work.line
    for k in range(1, rank + 1):
        assign(line, 0, pack(1.0), v, k, m)
        _deflate(m, 1, work)
    grown = pack(0.0)
    for _ in range(max(_FIRST_GROWTH, rank)):
        wanted = violated(m, margin, work)
        if not anywhere(wanted):
            break
        value = _deflate(m, _POWER_STEPS, work)
        wanted *= value > 1.0
        clear(work.x, 0, pack(1.0), n)
        along = across = pack(0.0)  # the loss's curvature is their product, for a line search
        for s in range(m):
            accumulate(work.x, 0, line[s], work.own, s, n)
            along += columns.weight[s] * line[s] * line[s]
        for j in range(n):
            across += rows.weight[j] * work.x[j] * work.x[j]
        length = root(0.5 * penalty * (root(value) - 1.0) * value / (along * across))
        for s in range(m):
            line[s] *= length
        for k in range(1, m + 1):  # each problem puts it in its first empty place
            if not anywhere(wanted):
                break
            if k > rank:
                rank = k
                clear(v, k, pack(1.0), m)
                clear(rows.factor, k, pack(1.0), n)
                work.sigma[k] = rows.leverage[k] = columns.leverage[k] = 0.0
                for h in range(2 * DEPTH + 2):
                    clear(window(work.past, h, k * m), 0, pack(1.0), m)
            free = wanted * (dot(v, k, v, k, m) < TINY)
            assign(v, k, free, line, 0, m)
            wanted, grown = wanted - free, maximum(grown, free)
    return rank, grown

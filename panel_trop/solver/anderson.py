"""Anderson acceleration of the iterate ``(φ, β, V)``."""

from __future__ import annotations

from panel_trop.solver.dense import accumulate, assign, clear, dot, factorise, substitute
from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import window
from panel_trop.solver.workspace import DEPTH, History

INPUT = 2 * DEPTH  # rows of History.past
SAFE = 2 * DEPTH + 1


@kernel
def extrapolate(history: History, steps: int, size: int) -> None:
    """Record the sweep's output, then replace it by the best mixture of the recent ones.

    `steps` is the number of sweeps recorded before this one.
    """
    past, gram, state = history.past, history.gram, history.state
    slot, stored = steps % DEPTH, min(steps + 1, DEPTH)
    assign(past, slot, 1.0, state, 0, size)
    assign(past, DEPTH + slot, 1.0, state, 0, size)
    accumulate(past, DEPTH + slot, -1.0, past, INPUT, size)
    if stored < 2:
        return
    mixture = window(gram, DEPTH, 0)
    for a in range(stored):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = dot(past, DEPTH + a, past, DEPTH + b, size)
        gram[a, a] *= 1.0 + 1e-10
        mixture[a] = 1.0
    if factorise(gram, stored) < stored:
        return
    substitute(gram, mixture, stored)
    mass = 0.0
    for a in range(stored):
        mass += mixture[a]
    if not 0.0 < mass < 1e300:
        return
    clear(state, 0, size)
    for a in range(stored):
        accumulate(state, 0, mixture[a] / mass, past, a, size)

"""Anderson acceleration of the iterate ``(β, V)``, where each problem has its own memory."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.packed.algebra import dot, eliminate, substitute
from panel_trop.solver.packed.workspace import DEPTH, INPUT, Work
from panel_trop.solver.simd import Pack, Packs, choose, pack, window

_RIDGE = 1e-5  # a hundred times the rounding in an inner product


@kernel
def extrapolate(state: Packs, size: int, steps: int, age: Pack, work: Work) -> None:
    """Record the sweep's output, then replace it by the best mixture of the recent ones.

    `steps` sweeps were recorded before this one, of which each problem trusts the last `age`.
    """
    past, gram, slot, stored = work.past, work.complete, steps % DEPTH, min(steps + 1, DEPTH)
    trusted, mixture = work.line, window(work.line, 1, 0)
    for s in range(size):
        past[slot, s], past[DEPTH + slot, s] = state[s], state[s] - past[INPUT, s]
    for a in range(stored):
        work.inner[a, slot] = work.inner[slot, a] = dot(past, DEPTH + a, past, DEPTH + slot, size)
        gram[stored, a] = trusted[a] = age + 0.5 > float((slot - a) % DEPTH)
    for a in range(stored):
        for b in range(a + 1):
            gram[a, b] = choose(trusted[a] * trusted[b], work.inner[a, b], 0.0)
        gram[a, a] *= 1.0 + _RIDGE
    eliminate(work.reduced, work.inverse, gram, stored, pack(0.0), stored, mixture)
    substitute(mixture, work.reduced, work.inverse, stored)
    mass = pack(0.0)
    for a in range(stored):
        mass += mixture[a]
    usable = (mass > 0.0) * (mass < 1e30)
    for a in range(stored):
        share = choose(usable, mixture[a] / mass, 0.0)
        for s in range(size * (a != slot)):
            state[s] += share * (past[a, s] - past[slot, s])

"""Eight problems, swept together until each is still and lacks no direction.

The steps are those of `solver.low_rank`, which says why. Where that branches, this takes both ways
and lets each problem choose, so a flag here is a pack of zeros and ones.
"""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.low_rank import BACK_OFF, BOOST, DEAD, REPRIEVE
from panel_trop.solver.packed.algebra import assign, dot
from panel_trop.solver.packed.anderson import extrapolate
from panel_trop.solver.packed.factors import align, centre, drop_dead, rebalance
from panel_trop.solver.packed.optimality import gradient, grow, violated
from panel_trop.solver.packed.ridge import ridge_step
from panel_trop.solver.packed.workspace import DEPTH, INPUT, SAFE, Lines, Work
from panel_trop.solver.signals import STOP
from panel_trop.solver.simd import (
    LANES,
    IntegerBuffer,
    Pack,
    anywhere,
    choose,
    maximum,
    pack,
    root,
    singles,
)

# A problem that is slow is usually short of digits, so it is left to double precision. That costs
# about this many sweeps of a pack, which is therefore how long each is waited for.
_SWEEPS_EACH = 3
_PATIENCE = 3  # sweeps between tests. A direction that is added late keeps all eight waiting
_MARGIN = 0.2  # of the slack and of the last change: a smaller violation adds no direction
_ROUNDING = 1e-4  # of the explained sum of squares: a rise in the objective that is no rise
_NEVER = 1e15  # a margin, or an objective, that nothing exceeds


@kernel
def fit_at(rows: Lines, columns: Lines, rank: int, lane: int, j: int, s: int) -> float:
    """Return one problem's fit at one cell."""
    u, v, j, s = singles(rows.factor), singles(columns.factor), LANES * j + lane, LANES * s + lane
    fit: float = 0.0 + singles(rows.level)[j] + singles(columns.level)[s] + u[0, j] + v[0, s]
    for k in range(1, rank + 1):
        fit += u[k, j] * v[k, s]
    return fit


@kernel
def _movement(rows: Lines, columns: Lines, rank: int, work: Work) -> Pack:
    """Return the larger of the change in the watched cell's fit, and a typical cell's in L."""
    m, before, moved = columns.size, work.fit[0], pack(0.0)
    for lane in range(LANES):
        j, s = work.watched[lane, 0], work.watched[lane, 1]
        singles(work.fit)[lane] = fit_at(rows, columns, rank, lane, j, s)
    for k in range(1, rank + 1):
        for s in range(m):
            step = columns.factor[k, s] - work.past[INPUT, k * m + s]
            moved += work.sigma[k] * step * step
    step = work.fit[0] - before
    return root(maximum(step * step, moved / float(m * rows.size)))


@kernel
def _unsolved(done: Pack, work: Work) -> float:
    work.line[0], count = done, float(LANES)
    for lane in range(LANES):
        count -= singles(work.line)[lane]
    return count


@kernel
def solve_eight(
    rows: Lines,
    columns: Lines,
    work: Work,
    penalty: Pack,
    rank: int,
    slack: float,
    tolerance: float,
    free_sweeps: int,
    signals: IntegerBuffer,
) -> tuple[int, int, Pack]:
    """Solve from the first `rank` directions of V.

    Returns the highest rank, the number of sweeps, and which problems were solved: those whose fit
    has moved by less than `tolerance`, and in which ``‖G‖ ≤ λ (1 + slack)``. The wait for the
    others begins after `free_sweeps`.
    """
    m, state, past, everywhere = columns.size, columns.factor, work.past, pack(1.0)
    boost, floor = pack(BOOST), pack(DEAD)
    age = risky = best = done = work.fit[0] = pack(0.0)
    sweep = steps = waited = 0
    while True:
        sweep, size = sweep + 1, (rank + 1) * m
        assign(past, INPUT, everywhere, state, 0, size)
        explained = ridge_step(rows, columns, rank, work)
        objective = 0.0 - explained  # up to a constant
        for s in range(m):
            objective += columns.weight[s] * columns.reach[s] * state[s] * state[s]
        for k in range(1, rank + 1):
            work.sigma[k] = dot(state, k, state, k, m)
            objective += 0.5 * penalty * work.sigma[k]
        worse = risky * (1.0 - (best + _ROUNDING * explained > objective))
        if anywhere(worse):
            assign(state, 0, worse, past, SAFE, size)
            age, risky = choose(worse, 0.0, age), risky - worse
            boost = choose(worse, BACK_OFF * boost, boost)
            continue
        centre(rows, rank)
        ridge_step(columns, rows, rank, work)
        change, grown, waited = _movement(rows, columns, rank, work), pack(0.0), waited + 1
        still = maximum(tolerance > change, done)
        stopped = signals[STOP] != 0
        if stopped or rank == 0 or waited >= _PATIENCE or not anywhere(1.0 - still):
            gradient(rows, columns, rank, penalty, work)
            if anywhere(still - done):
                done = maximum(done, still * (1.0 - violated(m, pack(slack), work)))
            left = _unsolved(done, work)
            if stopped or left == 0.0 or sweep >= free_sweeps + _SWEEPS_EACH * left:
                return rank, sweep, done
            centre(columns, rank)
            margin = choose(done, _NEVER, _MARGIN * (slack + change * float(min(rank, 1))))
            rank, grown = grow(rows, columns, rank, penalty, margin, work)
            floor, size, waited = choose(grown, REPRIEVE * floor, floor), (rank + 1) * m, 0
        # A problem that is done waits for the others with plain sweeps, which cannot spoil it.
        plain = maximum(grown, done)
        centre(columns, rank)
        assign(past, SAFE, everywhere, state, 0, size)
        rebalance(rows, columns, rank, boost, work)
        dropped = drop_dead(rows, columns, rank, choose(plain, 0.0, floor), work)
        extrapolate(state, size, steps, age, work)
        assign(state, 0, plain, past, SAFE, size)
        steps, age, risky = steps + 1, choose(grown, 0.0, age + 1.0), 1.0 - plain
        best = choose(dropped, _NEVER, objective)
        align(columns, rank, min(steps, DEPTH), work)

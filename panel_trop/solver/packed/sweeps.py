"""Eight problems, swept together until each is still and lacks no direction."""

from __future__ import annotations

from panel_trop.solver.jit import kernel
from panel_trop.solver.packed.algebra import assign, dot
from panel_trop.solver.packed.anderson import extrapolate
from panel_trop.solver.packed.factors import align, centre, drop_dead, rebalance
from panel_trop.solver.packed.optimality import gradient, grow, violated
from panel_trop.solver.packed.ridge import ridge_step
from panel_trop.solver.packed.workspace import DEPTH, INPUT, SAFE, Lines, Work
from panel_trop.solver.simd import (
    LANES,
    Buffer,
    IntegerBuffer,
    Pack,
    anywhere,
    choose,
    maximum,
    pack,
    root,
    singles,
)

SLACK, CHANGE, MAX_SWEEPS, SPREAD, EARLY, MARGIN, PATIENCE = range(7)  # entries of the settings

_BOOST, _BACK_OFF, _DEAD, _REPRIEVE = 0.7, 0.8, 0.05, 0.5
_ROUNDING = 2e-6  # of the explained sum of squares: a rise in the objective that is no rise


@kernel
def fit_at(rows: Lines, columns: Lines, rank: int, lane: int, j: int, s: int) -> float:
    """Return one problem's fit at one cell."""
    u, v, j, s = singles(rows.factor), singles(columns.factor), LANES * j + lane, LANES * s + lane
    fit = 0.0 + singles(rows.level)[j] + singles(columns.level)[s] + u[0, j] + v[0, s]
    for k in range(1, rank + 1):
        fit += u[k, j] * v[k, s]
    return float(fit)


@kernel
def solve_eight(
    rows: Lines,
    columns: Lines,
    work: Work,
    penalty: Pack,
    done: Pack,
    watched: IntegerBuffer,
    rank: int,
    settings: Buffer,
    stop: IntegerBuffer,
) -> tuple[int, int, Pack]:
    """Solve from V, as `solve_one` does. Returns the rank, the sweeps, and which were solved."""
    m, state, past = columns.size, columns.factor, work.past
    everywhere, fit = pack(1.0), pack(0.0)
    boost, floor, next_check = pack(_BOOST), pack(_DEAD), pack(settings[EARLY])
    age = risky = best = pack(0.0)
    sweep = steps = waited = 0
    while True:
        sweep, size = sweep + 1, (rank + 1) * m
        last = sweep >= settings[MAX_SWEEPS] or stop[0] != 0
        assign(past, INPUT, everywhere, state, 0, size)
        explained = ridge_step(rows, columns, rank, work)
        objective = 0.0 - explained
        for s in range(m):
            objective += columns.weight[s] * columns.reach[s] * state[s] * state[s]
        for k in range(1, rank + 1):
            work.sigma[k] = dot(state, k, state, k, m)
            objective += 0.5 * penalty * work.sigma[k]
        worse = risky * (1.0 - (best + _ROUNDING * explained > objective))
        if anywhere(worse):
            assign(state, 0, worse, past, SAFE, size)
            age, risky = choose(worse, 0.0, age), risky - worse
            boost = choose(worse, _BACK_OFF * boost, boost)
            continue
        best = objective
        centre(rows, rank)
        ridge_step(columns, rows, rank, work)
        for lane in range(LANES):
            singles(work.line)[lane] = fit_at(
                rows, columns, rank, lane, watched[lane, 0], watched[lane, 1]
            )
        change, fit = (work.line[0] - fit) * (work.line[0] - fit), work.line[0]
        moved = pack(0.0)
        for k in range(1, rank + 1):
            for s in range(m):
                step = state[k, s] - past[INPUT, k * m + s]
                moved += work.sigma[k] * step * step
        change = root(maximum(change, moved * (settings[SPREAD] / (m * rows.size))))
        still, waited = maximum(settings[CHANGE] > change, done), waited + 1
        grown = pack(0.0)
        early = not anywhere((1.0 - done) * (change > next_check))
        if last or rank == 0 or early or not anywhere(1.0 - still) or waited >= settings[PATIENCE]:
            gradient(rows, columns, rank, penalty, work)
            if anywhere(still - done):
                done = maximum(done, still * (1.0 - violated(m, pack(settings[SLACK]), work)))
            if last or not anywhere(1.0 - done):
                return rank, sweep, done
            next_check, waited = settings[EARLY] * next_check, 0
            centre(columns, rank)
            margin = (
                0.2 * settings[SLACK] + settings[MARGIN] * change * float(min(rank, 1)) + 1e3 * done
            )
            rank, grown = grow(rows, columns, rank, penalty, margin, work)
            floor, size = choose(grown, _REPRIEVE * floor, floor), (rank + 1) * m
        centre(columns, rank)
        assign(past, SAFE, everywhere, state, 0, size)
        rebalance(rows, columns, rank, boost, work)
        dropped = drop_dead(rows, columns, rank, floor * (1.0 - grown), work)
        extrapolate(state, size, steps, age, work)
        assign(state, 0, grown, past, SAFE, size)
        steps, age, risky = steps + 1, choose(grown, 0.0, age + 1.0), 1.0 - grown
        best = choose(dropped, 1e30, best)
        align(columns, rank, min(steps, DEPTH), work)

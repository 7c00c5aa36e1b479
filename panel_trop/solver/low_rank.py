"""One problem: alternate ridge regressions, with Anderson acceleration, until it is certified."""

from __future__ import annotations

import math

from panel_trop.solver.certificate import duality_gap, grow
from panel_trop.solver.dense import accumulate, assign, clear, dot, factorise, padded, substitute
from panel_trop.solver.factors import align, centre, drop_vanishing, rebalance, squared_norm
from panel_trop.solver.jit import kernel
from panel_trop.solver.regression import apply_covariates, profile_step, regress, subtract_low_rank
from panel_trop.solver.ridge import list_lacking, ridge_step
from panel_trop.solver.simd import LANES, Buffer, load, maximum, peak, splat, store, window
from panel_trop.solver.workspace import DEPTH, Covariates, Iterates, Links, Scratch, Side

INPUT = 2 * DEPTH  # rows of Iterates.past
SAFE = 2 * DEPTH + 1


@kernel
def extrapolate(history: Iterates, steps: int, size: int) -> None:
    """Record the sweep's output, then replace it by the best mixture of the recent ones.

    `steps` is the number of sweeps recorded before this one.
    """
    past = history.past
    gram = history.gram
    state = history.state
    slot = steps % DEPTH
    stored = min(steps + 1, DEPTH)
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


GAP, CHANGE, MAX_SWEEPS, REFINEMENTS, SCALE = range(5)  # entries of the settings

# These were tuned for speed. The certificate makes the answer independent of them.
_EARLY = 0.03  # look for missing directions each time the change has fallen by this factor,
_PATIENCE = 8  # or after this many sweeps
_LOW_START = 2  # a start of at most this rank is tried only after L = 0
BOOST = 0.7  # the share of a Newton step that `rebalance` gives the small directions
BACK_OFF = 0.8  # what is left of that share after a step is taken back
DROP_BELOW = 0.05  # the leverage below which `drop_vanishing` removes a direction that is shrinking
DROP_DECAY = 0.5  # what is left of that limit after the rank has grown
_MARGIN = 0.1  # of the tolerance and of the last change: a smaller violation adds no direction
_CURVATURE_SWEEPS = 4  # between updates of the covariates' curvature, which is slow to compute
_ROUNDING = 1e-11  # a relative rise in the objective that is no rise


@kernel
def _movement(rows: Side, m: int, scratch: Scratch) -> float:
    """Return the largest change in any cell's fit since the last call."""
    largest = splat(0.0)
    for j in range(0, rows.size, LANES):
        real = load(rows.real, 0, j)
        for s in range(m):
            now = load(scratch.residual, s, j)
            step = (now - load(scratch.previous, s, j)) * real
            largest = maximum(largest, step * step)
            store(scratch.previous, s, j, now)
    return math.sqrt(peak(largest))


@kernel
def solve_one(
    rows: Side,
    columns: Side,
    links: Links,
    x: Covariates,
    scratch: Scratch,
    history: Iterates,
    penalty: float,
    rank: int,
    settings: Buffer,
    stopped: Buffer,
) -> tuple[int, int, float]:
    """Solve from the first `rank` directions of V, leaving the answer in ``scratch.residual``.

    Returns the rank, the number of sweeps, and the relative duality gap: inf if the sweeps
    ran out before the point was certified. A start of low rank is tried only after ``L = 0``,
    which needs no sweep. An accelerated step that raises the objective is taken back.
    """
    m = columns.size
    past = history.past
    state = history.state
    # The first pass has rank 0. It fits the fixed effects, from which the first sweep starts.
    warm = rank if penalty < math.inf else 0
    rank = sweep = 0
    steps = waited = 0  # sweeps in Anderson's history, and since the last certificate
    best = next_check = math.inf
    boost = BOOST
    floor = DROP_BELOW
    extrapolated = False  # such a point may be worse than the last
    if penalty < math.inf:
        list_lacking(rows, columns)
        list_lacking(columns, rows)
    while True:
        if rank:
            sweep += 1
            waited += 1
            size = history.head + rank * padded(m)
            assign(past, INPUT, 1.0, state, 0, size)
            if x.size:
                profile_step(rows, columns, x, rank, steps % _CURVATURE_SWEEPS == 0, scratch)
                apply_covariates(rows, columns, x, scratch)
            # The rows' step gives the objective for free, so a point is judged half a sweep late.
            objective = ridge_step(rows, columns, rank, scratch)
            for k in range(rank):
                history.sigma[k] = squared_norm(columns, k)
                objective += 0.5 * penalty * history.sigma[k]
            if extrapolated and not objective <= best * (1.0 + _ROUNDING):  # NaN is taken back too
                assign(state, 0, 1.0, past, SAFE, size)
                steps = 0
                extrapolated = False
                boost *= BACK_OFF
                continue
            if not objective < math.inf:
                return rank, sweep, math.inf
            best = objective
            centre(rows, rank)
            ridge_step(columns, rows, rank, scratch)
            centre(columns, rank)
        elif x.size:
            apply_covariates(rows, columns, x, scratch)
        # The certificate needs the fixed effects to be exact, which the ridge steps do not give.
        subtract_low_rank(rows, columns, rank, scratch)
        regress(rows, columns, links, x, scratch)
        if penalty == math.inf:
            return 0, 0, 0.0
        change = _movement(rows, m, scratch)
        for k in range(x.size if rank else 0):  # L may hide a change in φ from the fit
            change = max(change, abs(x.coefficient[k] - past[INPUT, k]) * x.reach[k])
        settled = change <= settings[CHANGE] or rank == 0
        last = sweep >= settings[MAX_SWEEPS] or stopped[0] != 0
        if last and not settled:
            return rank, sweep, math.inf
        if rank == 0 and warm > _LOW_START:  # beside such a neighbour, L = 0 is not worth a test
            rank = warm
            warm = 0
            next_check = _EARLY
            continue
        # The test costs about a sweep, so it is rare. But it cannot wait until the fit settles:
        # sweeps that polish a point of too low a rank are wasted.
        if settled or change < next_check or waited >= _PATIENCE:
            # With −1 nothing is proved, and only the matrix that `grow` reads is computed.
            refinements = int(settings[REFINEMENTS]) if settled else -1
            gap = duality_gap(rows, columns, rank, penalty, settings[GAP], refinements, scratch)
            if gap < math.inf or last:
                return rank, sweep, gap
            next_check = _EARLY * min(change, 1.0)
            waited = 0
            if warm:  # L = 0 failed, so the start of low rank has its turn
                rank = warm
                warm = 0
                continue
            # While the fit still moves, a slight violation may vanish by itself.
            margin = _MARGIN * settings[GAP] + (_MARGIN * change if rank else 0.0)
            grown = grow(rows, columns, rank, penalty, margin, scratch)
            if grown > rank:
                rank = grown
                steps = 0
                extrapolated = False  # the history lacks the new directions
                floor *= DROP_DECAY  # or one direction could be dropped and added for ever
                continue
            if rank == 0:  # no proof and no direction, so a sweep would change nothing
                return 0, sweep, math.inf
        # What follows may raise the objective, so the plain sweep's result is kept to return to.
        size = history.head + rank * padded(m)
        assign(past, SAFE, 1.0, state, 0, size)
        rebalance(rows, columns, rank, boost, scratch, history)
        kept = drop_vanishing(rows, columns, rank, floor, history)
        if kept < rank:  # a drop may cost a little, and is not taken back for that
            rank = kept
            best = math.inf
        extrapolate(history, steps, history.head + rank * padded(m))
        steps += 1
        extrapolated = True
        align(columns, rank, min(steps, DEPTH), scratch, history)

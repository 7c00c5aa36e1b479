"""The packed solver's interface. What it cannot do well goes to the solver of single problems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver import batch
from panel_trop.solver.batch import Accuracy, Problems, Solutions
from panel_trop.solver.entry import Floats, Integers
from panel_trop.solver.packed.entry import Singles, solve_packs
from panel_trop.solver.packed.workspace import allocate
from panel_trop.solver.simd import LANES

FEWEST = 4  # problems that are worth a pack
_MOST_SWEEPS = 40  # a problem that takes more is usually short of digits
_LOG_FLOOR = -30.0  # fainter weights are raised to this, so that their squares do not underflow
_LEAST_REACH = 1e-6  # of a target's row and column, beside which those weights are nothing
_LEAST_LINK = 0.02  # the share of the cells that could link the two which are observed
_PENALTIES = 1e-12, 1e6  # on the scale of the outcome; single precision fails outside these
T = dict(spread=1.0, early=0.03, margin=0.1, patience=8)


def _weights(distances: Floats, rates: Floats) -> tuple[Singles, Floats]:
    """Return weights whose largest is 1, and the logarithm by which they were scaled up."""
    nearest = distances.min(axis=1)
    logs = np.maximum((nearest[:, None] - distances) * rates[:, None], _LOG_FLOOR)
    return np.exp(logs.astype(np.float32, order="C")), nearest * rates


def _linked(
    usable: NDArray[np.bool_], panels: Integers, cells: Integers, across: Singles, along: Singles
) -> NDArray[np.bool_]:
    """Say whether enough weight ties each cell's unit to its period. The rest is for each cell."""
    (unit, period), each = cells.T, np.arange(len(cells))
    across, along = across * usable[panels, :, period], along * usable[panels, unit]
    across[each, unit] = along[each, period] = 0.0
    if len(usable) == 1:
        links = across @ usable[0].astype(np.float32)
    else:
        links = (across[:, None] @ usable[panels].astype(np.float32))[:, 0]
    units, periods = across.sum(axis=1), along.sum(axis=1)
    tied = np.einsum("ct,ct->c", links, along) > _LEAST_LINK * units * periods
    linked: NDArray[np.bool_] = tied & (np.minimum(units, periods) > _LEAST_REACH)
    return linked


def _solve_packs(
    stack: Singles,
    weights: tuple[Singles, Singles],
    penalties: Floats,
    table: Integers,
    targets: Integers,
    which: Integers,
    accuracy: Accuracy,
    start: Floats | None,
) -> Solutions:
    """Solve the problems `which`. A row of `table` has its targets' bounds and its panel."""
    if stack.shape[1] < stack.shape[2]:
        weights, targets = weights[::-1], targets[:, ::-1]
    else:
        stack = stack.swapaxes(1, 2)
    (short, long), size = stack.shape[1:], len(table)
    # Each lane takes a run of the problems. The last is repeated to fill the pack.
    turns = which[np.minimum(np.arange(-len(which) % LANES + len(which)), len(which) - 1)]
    factors, rank = batch.starting_from(start, short)
    fitted, report = np.full(len(targets), np.nan), np.zeros((size, 3))
    settings = np.array([accuracy.gap, accuracy.change, _MOST_SWEEPS, *T.values()])
    memory, addresses = allocate(long, short)
    with batch.interruptible() as stop:
        rank = solve_packs.load()(
            addresses,
            *map(np.ascontiguousarray, (stack, *weights, penalties, table)),
            np.array(targets, np.int64, order="C"),
            np.ascontiguousarray(turns.reshape(LANES, -1).T),
            *(settings, stop, np.zeros((LANES, 3), np.int64), factors, rank, fitted, report),
        )
    del memory
    done, ranks, sweeps = report.T
    gaps, none = np.where(done > 0.0, 2.0 * accuracy.gap, np.inf), np.empty((size, 0))
    return Solutions(fitted, gaps, ranks, sweeps, np.full(size, np.nan), none, factors[:rank])


def solve(
    outcome: Floats,
    usable: NDArray[np.bool_],
    problems: Problems,
    accuracy: Accuracy,
    scale: float,
    start: Floats | None = None,
) -> Solutions:
    """Solve as `batch.solve` does, with no covariates or counts, and ``0 < λ_nn < ∞``.

    The outcome must be net of its fixed effects, and of spread `scale`. The problems must list
    their targets in order, and hide them all.
    """
    table, (unit, time, nn) = problems.table, problems.lambdas.T
    outcome, usable = (a.reshape(-1, *a.shape[-2:]) for a in (outcome, usable))
    panels = np.zeros(len(table), np.int64) if problems.panels is None else problems.panels
    across, up = _weights(problems.unit_distances[table[:, 0]], unit)
    along, more = _weights(problems.time_distances[table[:, 1]], time)
    penalties = np.exp(np.minimum(np.log(nn / scale) + up + more, 100.0))
    owners = np.repeat(np.arange(len(table)), table[:, 5] - table[:, 4])
    fit = (penalties > _PENALTIES[0]) & (penalties < _PENALTIES[1]) & (table[:, 5] > table[:, 4])
    linked = _linked(usable, panels[owners], problems.targets, across[owners], along[owners])
    fit[owners[~linked]] = False
    careful = accuracy.unpacked or accuracy
    if fit.sum() < FEWEST:
        return batch.solve(outcome, usable, problems, accuracy=careful, start=start, scale=scale)
    stack = np.where(usable, outcome / scale, np.nan).astype(np.float32)
    bounds = np.column_stack([table[:, 3:], panels])
    which = np.flatnonzero(fit)
    solved = _solve_packs(
        stack, (across, along), penalties, bounds, problems.targets, which, accuracy, start
    )
    solved.fitted[:] *= scale
    if (left := solved.gap == np.inf).any():
        rest = replace(problems, table=table[left], lambdas=problems.lambdas[left])
        rest = replace(rest, panels=panels[left])
        again = batch.solve(outcome, usable, rest, accuracy=careful, start=start, scale=scale)
        solved.fitted[left[owners]] = again.fitted[left[owners]]
        solved.gap[left], solved.rank[left] = again.gap, again.rank
    return solved

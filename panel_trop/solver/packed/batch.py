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

_FEWEST = 4  # problems that are worth a pack
_MOST_CELLS = 3e5  # the workspace takes up to 500 bytes for each
_LOG_FLOOR = -30.0  # fainter weights are raised to this, so that their squares do not underflow
_LEAST_REACH = 1e-6  # of a target's row and column, beside which those weights are nothing
_LEAST_LINK = 0.02  # the observed share of the cells that could tie the two together
_MOST_HIDDEN = 0.8  # about the share of an error in the fixed effects that outlasts a sweep
_LOG_PENALTIES = -25.0, 12.0  # on the scale of the outcome; beyond these, digits run out


def _weights(distances: Floats, rates: Floats) -> tuple[Singles, Floats]:
    """Return weights whose largest is 1, and the logarithm by which they were scaled up."""
    nearest = distances.min(axis=1)
    logs = np.maximum((nearest[:, None] - distances) * rates[:, None], _LOG_FLOOR)
    return np.exp(logs.astype(np.float32, order="C")), nearest * rates


def _linked(
    usable: NDArray[np.bool_], panels: Integers, cells: Integers, across: Singles, along: Singles
) -> NDArray[np.bool_]:
    """Say, of each cell, whether enough weight ties its unit to its period when it is hidden.

    Where it has nearly all the weight of both, the sweeps creep, and seem still when they are not.
    """
    (unit, period), each = cells.T, np.arange(len(cells))
    all_units, all_periods = across.sum(axis=1), along.sum(axis=1)
    across, along = across * usable[panels, :, period], along * usable[panels, unit]
    across[each, unit] = along[each, period] = 0.0
    if len(usable) == 1:
        links = across @ usable[0].astype(np.float32)
    else:
        links = (across[:, None] @ usable[panels].astype(np.float32))[:, 0]
    units, periods = across.sum(axis=1), along.sum(axis=1)
    tied = np.einsum("ct,ct->c", links, along) > _LEAST_LINK * units * periods
    tied &= (1.0 - units / all_units) * (1.0 - periods / all_periods) < _MOST_HIDDEN
    linked: NDArray[np.bool_] = tied & (np.minimum(units, periods) > _LEAST_REACH)
    return linked


def _packed(
    outcome: Floats,
    usable: NDArray[np.bool_],
    problems: Problems,
    accuracy: Accuracy,
    scale: float,
    start: Floats | None,
) -> Solutions | None:
    """Solve those of the problems that suit single precision; None if there are too few."""
    table, targets, (unit, time, nn) = problems.table, problems.targets, problems.lambdas.T
    size, sizes = len(table), table[:, 5] - table[:, 4]
    panels = np.zeros(size, np.int64) if problems.panels is None else problems.panels
    across, up = _weights(problems.unit_distances[table[:, 0]], unit)
    along, more = _weights(problems.time_distances[table[:, 1]], time)
    logs, owners = np.log(nn) - np.log(scale) + up + more, np.repeat(np.arange(size), sizes)
    suited = (logs > _LOG_PENALTIES[0]) & (logs < _LOG_PENALTIES[1]) & (sizes > 0)
    suited[owners[~_linked(usable, panels[owners], targets, across[owners], along[owners])]] = False
    if len(which := np.flatnonzero(suited)) < _FEWEST:
        return None
    stack = np.where(usable, outcome / scale, np.nan)
    if stack.shape[1] < stack.shape[2]:
        across, along, targets = along, across, targets[:, ::-1]
    else:
        stack = stack.swapaxes(1, 2)
    # Each lane takes a run of the problems. The last is repeated to fill the pack.
    turns = which[np.minimum(np.arange(len(which) + -len(which) % LANES), len(which) - 1)]
    short, long = stack.shape[1:]
    factors, rank = batch.starting_from(start, short)
    fitted, report = np.full(len(targets), np.nan), np.zeros((size, 3))
    memory, addresses = allocate(long, short)
    whole = np.column_stack([table[:, 4:], panels]), targets, turns.reshape(LANES, -1).T
    with batch.interruptible() as stop:
        rank = solve_packs.load()(
            addresses,
            stack.astype(np.float32, order="C"),
            *(across, along, np.exp(logs.clip(*_LOG_PENALTIES))),
            *(array.astype(np.int64, order="C") for array in whole),
            *(accuracy.gap, accuracy.change, stop, factors, rank, fitted, report),
        )
    del memory
    done, ranks, sweeps = report.T
    gaps, none = np.where(done > 0.0, accuracy.gap, np.inf), np.empty((size, 0))
    unknown = np.full(size, np.nan)
    return Solutions(scale * fitted, gaps, ranks, sweeps, unknown, none, factors[:rank])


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
    their targets in order, and hide them all. A finite `gap` says that a problem passed the test
    of `solve_eight`, which proves less than a certificate, and `rank` is the highest in its pack.
    """
    shape = -1, *outcome.shape[-2:]
    outcome, usable = outcome.reshape(shape), usable.reshape(shape)
    table, panels, careful = problems.table, problems.panels, accuracy.singly
    solved = None
    if outcome[0].size <= _MOST_CELLS:
        solved = _packed(outcome, usable, problems, accuracy, scale, start)
    if solved is None:
        return batch.solve(outcome, usable, problems, accuracy=careful, start=start, scale=scale)
    if (left := solved.gap == np.inf).any():
        rest = replace(problems, table=table[left], lambdas=problems.lambdas[left], _memory={})
        rest = replace(rest, panels=None if panels is None else panels[left])
        again = batch.solve(outcome, usable, rest, accuracy=careful, start=start, scale=scale)
        cells = np.repeat(left, table[:, 5] - table[:, 4])
        solved.fitted[cells] = again.fitted[cells]
        solved.gap[left], solved.rank[left] = again.gap, again.rank
    return solved

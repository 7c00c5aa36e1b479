"""The packed solver's interface. What it cannot do well goes to the solver of single problems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver import batch
from panel_trop.solver.batch import Accuracy, Problems, Solutions, own
from panel_trop.solver.entry import Floats
from panel_trop.solver.packed.entry import solve_packs
from panel_trop.solver.packed.workspace import allocate

_MOST_CELLS = 3e5  # the workspace takes up to 500 bytes for each


def _packed(
    outcome: Floats,
    usable: NDArray[np.bool_],
    problems: Problems,
    accuracy: Accuracy,
    scale: float,
    start: Floats | None,
) -> Solutions | None:
    """Solve those of the problems that suit single precision; None if there are too few."""
    size, (short, long) = len(problems.table), sorted(outcome.shape[1:])
    panels = np.zeros(size, np.int64) if problems.panels is None else problems.panels
    factors, rank = batch.starting_from(start, short)
    fitted, report = np.full(len(problems.targets), np.nan), np.zeros((size, 4))
    report[:, ::3] = np.inf, np.nan
    masks = usable.swapaxes(1, 2).view(np.uint8)
    memory, addresses = allocate(long, short)
    with batch.interruptible() as stop:
        rank = solve_packs.load()(
            *(addresses, own(outcome.swapaxes(1, 2)), own(masks, np.uint8)),
            *(own(problems.unit_distances), own(problems.time_distances)),
            *(own(problems.table, np.int64), own(panels, np.int64), own(problems.lambdas)),
            *(own(problems.targets, np.int64), scale, accuracy.gap, accuracy.change, stop),
            *(factors, rank, np.empty((size, long + short + 1)), np.empty(size, np.int64)),
            *(fitted, report),
        )
    del memory
    gaps, ranks, sweeps, unknown = report.T
    none = report[:, :0]
    return (
        Solutions(fitted, gaps, ranks, sweeps, unknown, none, factors[:rank]) if rank >= 0 else None
    )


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

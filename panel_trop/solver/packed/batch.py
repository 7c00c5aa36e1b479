"""The packed solver's interface. What it cannot do well goes to the solver of single problems."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver import batch
from panel_trop.solver.batch import Accuracy, Problems, Solutions, blank, own
from panel_trop.solver.entry import Floats
from panel_trop.solver.packed.entry import solve_packs
from panel_trop.solver.packed.workspace import allocate
from panel_trop.solver.signals import raise_if_stopped, watched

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
    fitted, report = blank(len(problems.targets)), blank(size, 4)
    report[:, 0] = np.inf
    masks = own(usable.swapaxes(1, 2), np.bool_).view(np.uint8)
    (memory, addresses), signals = allocate(long, short), watched()
    rank = solve_packs.load()(
        *(addresses, own(outcome.swapaxes(1, 2)), masks),
        *(own(problems.unit_distances), own(problems.time_distances)),
        *(own(problems.table, np.int64), own(panels, np.int64), own(problems.lambdas)),
        *(own(problems.targets, np.int64), scale, accuracy.gap, accuracy.change),
        *(accuracy.free_sweeps, signals, factors, rank, np.empty((size, long + short + 1))),
        *(np.empty(size, np.int64), fitted, report),
    )
    del memory
    raise_if_stopped(signals)
    if rank < 0:
        return None
    gaps, ranks, sweeps, unknown = report[:, 0], report[:, 1], report[:, 2], report[:, 3]
    return Solutions(fitted, gaps, ranks, sweeps, unknown, report[:, :0], factors[:rank])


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
    careful, solved = accuracy.singly, None
    if outcome[0].size <= _MOST_CELLS:
        solved = _packed(outcome, usable, problems, accuracy, scale, start)
    if solved is None:
        return batch.solve(outcome, usable, problems, accuracy=careful, start=start, scale=scale)
    if len(left := (solved.gap == np.inf).nonzero()[0]):
        distances, panels = (problems.unit_distances, problems.time_distances), problems.panels
        rest = Problems(
            *distances,
            problems.table[left],
            problems.lambdas[left],
            problems.targets,
            None if panels is None else panels[left],
        )
        again = batch.solve(outcome, usable, rest, accuracy=careful, start=start, scale=scale)
        for first, end in rest.table[:, 4:].tolist():
            solved.fitted[first:end] = again.fitted[first:end]
        solved.gap[left], solved.rank[left] = again.gap, again.rank
    return solved

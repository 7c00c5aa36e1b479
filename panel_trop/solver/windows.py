"""Solves on the periods that matter, where steep time weights leave few of them.

The far periods are merged into one, which keeps their first-order effect, on the units' levels.
What is lost is their pull on the low-rank term. That is of the order of ``slack²``, where `slack`
is their gradient as a share of ``λ_nn``. No reported effect is computed in this way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.batch import Accuracy, Problems, Solutions, solve
from panel_trop.solver.two_way import Floats

_WORTH_IT = 0.75  # of the periods
_LARGEST_STACK = 4e6


def _width(
    usable: NDArray[np.bool_], problems: Problems, logs: Floats, limit: float, slack: float
) -> int:
    """Count the periods to keep, given each problem's log weights.

    The rest must be faint beside `limit`, and beside the best period of each unit predicted.
    """
    table, (unit, period) = problems.table, problems.targets.T
    owner = np.repeat(np.arange(len(table)), table[:, 5] - table[:, 4])
    own = np.where(usable[unit], logs[owner], -np.inf)
    own[np.arange(len(own)), period] = -np.inf
    faint = np.full(len(table), np.log(limit))
    np.minimum.at(faint, owner, own.max(axis=1) + np.log(0.1 * slack**2))
    tails = 0.5 * np.logaddexp.accumulate(2.0 * np.sort(logs, axis=1), axis=1)
    return int((tails > faint[:, None]).sum(axis=1).max())


def solve_in_windows(
    outcome: Floats,
    additive: Floats,
    usable: NDArray[np.bool_],
    problems: Problems,
    counts: Floats,
    accuracy: Accuracy,
) -> Solutions | None:
    """Solve problems that share their λ and list their targets in order; None if it cannot pay.

    `additive` is the outcome's two-way fit, finite everywhere.
    """
    (n_units, n_periods), table = outcome.shape, problems.table.copy()
    _, rate, penalty = problems.lambdas[0]
    if not 0.0 < penalty < np.inf or rate * n_periods < 5.0 or not len(problems.targets):
        return None
    residual = np.where(usable, outcome - additive, 0.0)
    scale = float(np.sqrt((residual * residual).sum() / usable.sum()))
    distances = problems.time_distances[table[:, 1]]
    limit = accuracy.slack * penalty / (2.0 * scale * np.sqrt(counts.sum()) + 1e-300)
    width = _width(usable, problems, -rate * distances, limit, accuracy.slack)
    fresh = np.r_[True, (distances[1:] != distances[:-1]).any(axis=1)]
    panels, distances = np.cumsum(fresh) - 1, distances[fresh]
    if width + 1 > _WORTH_IT * n_periods or len(distances) * n_units * width > _LARGEST_STACK:
        return None
    order = np.argsort(distances, axis=1, kind="stable")
    places, near = np.argsort(order, axis=1), order[:, :width]
    owners = np.repeat(panels, table[:, 5] - table[:, 4])
    targets = np.column_stack([problems.targets[:, 0], places[owners, problems.targets[:, 1]]])
    if targets[:, 1].max() >= width:
        return None
    ranked = np.take_along_axis(distances, order[:, : width + 1], axis=1)
    far = np.exp(np.where(places >= width, rate * (ranked[:, -1:] - distances), -np.inf))
    ranked[:, -1] -= np.log(far.sum(axis=1)) / rate
    mass = far @ usable.T
    stack, masks = np.empty((2, len(near), width + 1, n_units))
    stack[:, :-1], stack[:, -1] = residual.T[near], far @ residual.T / np.maximum(mass, 1e-300)
    masks[:, :-1], masks[:, -1] = usable.T[near], mass > 0.0
    table[:, 1], table[:, 3] = panels, np.where(table[:, 3] < 0, -1, places[panels, table[:, 3]])
    smaller = Problems(problems.unit_distances, ranked, table, problems.lambdas, targets, panels)
    arrays = stack.swapaxes(1, 2), masks.swapaxes(1, 2) > 0.0
    solved = solve(*arrays, smaller, counts=counts, accuracy=accuracy, scale=scale)
    return replace(solved, fitted=solved.fitted + additive[tuple(problems.targets.T)])

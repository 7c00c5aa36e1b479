"""Solves on the periods that matter, where steep time weights leave few of them.

The far periods are merged into one, which keeps their first-order effect, on the units' levels.
What is lost is their pull on the low-rank term. That is of the order of ``slack²``, where `slack`
is their gradient as a share of ``λ_nn``. No reported effect is computed in this way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.batch import Problems
from panel_trop.solver.entry import Integers
from panel_trop.solver.two_way import Floats, two_way_fit

_WORTH_IT = 0.75  # of the periods
_LARGEST_STACK = 4e6
_LEAST_FALL = 5.0  # in the log weight over the whole panel; with less, no period is faint


class NetPanel(NamedTuple):
    """A panel less its two-way fit, which is finite everywhere. `scale` is what is left."""

    additive: Floats
    residual: Floats  # T × N, and zero where it is not usable
    usable: NDArray[np.bool_]
    scale: float

    @classmethod
    def of(cls, outcome: Floats, usable: NDArray[np.bool_]) -> NetPanel:
        """Fit the effects once, for all the problems on a panel."""
        additive = np.nan_to_num(two_way_fit(outcome, usable))
        residual = np.where(usable, outcome - additive, 0.0)
        scale = float(np.sqrt((residual * residual).sum() / usable.sum()))
        return cls(additive, np.ascontiguousarray(residual.T), usable, scale)


def _faint(
    usable: NDArray[np.bool_], problems: Problems, logs: Floats, owners: Integers, slack: float
) -> Floats:
    """Return, for each target, a log weight that is negligible beside its unit's best period."""
    unit, period = problems.targets.T
    own = np.where(usable[unit], logs[owners], -np.inf)
    own[np.arange(len(own)), period] = -np.inf
    faint: Floats = own.max(axis=1) + np.log(0.1 * slack**2)
    return faint


def in_windows(
    net: NetPanel, problems: Problems, counts: Floats, slack: float
) -> tuple[Floats, NDArray[np.bool_], Problems] | None:
    """Return a stack of small net panels, its masks and its problems; None if that cannot pay.

    The problems must share their λ, and list their targets in order.
    """
    _, residual, usable, scale = net
    (n_units, n_periods), table = usable.shape, problems.table.copy()
    _, rate, penalty = problems.lambdas[0]
    if not 0.0 < penalty < np.inf or rate * n_periods < _LEAST_FALL or not len(problems.targets):
        return None
    distances = problems.time_distances[table[:, 1]]
    fresh = np.concatenate([[True], (distances[1:] != distances[:-1]).any(axis=1)])
    panels, distances = np.cumsum(fresh) - 1, distances[fresh]
    owners, each = np.repeat(panels, table[:, 5] - table[:, 4]), np.arange(len(distances))[:, None]
    order = np.argsort(distances, axis=1, kind="stable")
    ranked = distances[each, order]
    # The periods that are merged must be faint beside the penalty, and for each unit predicted.
    limit = slack * penalty / (2.0 * scale * np.sqrt(counts.sum()) + 1e-300)
    faint = np.full(len(distances), np.log(limit))
    np.minimum.at(faint, owners, _faint(usable, problems, -rate * distances, owners, slack))
    # Squared weights over the squared limit, capped where one alone is enough to keep a period.
    squares = np.exp(2.0 * np.clip(-rate * ranked[:, ::-1] - faint[:, None], -50.0, 1.0))
    width = int((squares.cumsum(axis=1) > 1.0).sum(axis=1).max())
    if width + 1 > _WORTH_IT * n_periods or len(distances) * n_units * width > _LARGEST_STACK:
        return None
    places, near, ranked = np.empty_like(order), order[:, :width], ranked[:, : width + 1].copy()
    places[each, order] = np.arange(n_periods)
    targets = np.column_stack([problems.targets[:, 0], places[owners, problems.targets[:, 1]]])
    if targets[:, 1].max() >= width:
        return None
    far = np.exp(np.where(places >= width, rate * (ranked[:, -1:] - distances), -np.inf))
    ranked[:, -1] -= np.log(far.sum(axis=1)) / rate
    mass = far @ usable.T
    stack, masks = np.empty((2, len(near), width + 1, n_units))
    stack[:, :-1], stack[:, -1] = residual[near], far @ residual / np.maximum(mass, 1e-300)
    masks[:, :-1], masks[:, -1] = usable.T[near], mass > 0.0
    hidden = table[:, 3]
    table[:, 1], table[:, 3] = panels, np.where(hidden < 0, hidden, places[panels, hidden])
    smaller = Problems(problems.unit_distances, ranked, table, problems.lambdas, targets, panels)
    return stack.swapaxes(1, 2), masks.swapaxes(1, 2) > 0.0, smaller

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


class _Ranking(NamedTuple):
    """The periods in order of distance, for each run of problems that share their distances."""

    panels: Integers  # each problem's run
    order: Integers
    places: Integers  # of each period in that order
    ranked: Floats
    nearest: Floats  # the distance of a target's nearest other period; the largest in the run
    targets: Integers  # with places for periods

    @classmethod
    def of(cls, usable: NDArray[np.bool_], problems: Problems) -> _Ranking:
        table, (unit, period) = problems.table, problems.targets.T
        distances = problems.time_distances[table[:, 1]]
        fresh = np.concatenate([[True], (distances[1:] != distances[:-1]).any(axis=1)])
        panels, distances = np.cumsum(fresh) - 1, distances[fresh]
        owners = np.repeat(panels, table[:, 5] - table[:, 4])
        order, each = np.argsort(distances, axis=1, kind="stable"), np.arange(len(distances))
        places, nearest = np.empty_like(order), np.full(len(each), -np.inf)
        places[each[:, None], order] = np.arange(usable.shape[1])
        own = np.where(usable[unit], distances[owners], np.inf)
        own[np.arange(len(own)), period] = np.inf
        np.maximum.at(nearest, owners, own.min(axis=1))
        targets = np.column_stack([unit, places[owners, period]])
        return cls(panels, order, places, distances[each[:, None], order], nearest, targets)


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
    ranking = problems.remember("ranking", lambda: _Ranking.of(usable, problems))
    panels, order, places, ranked, nearest, targets = ranking
    # The periods that are merged must be faint beside the penalty, and for each unit predicted.
    limit = slack * penalty / (2.0 * scale * np.sqrt(counts.sum()) + 1e-300)
    faint = np.minimum(np.log(limit), np.log(0.1 * slack**2) - rate * nearest)
    # Squared weights over the squared limit, capped where one alone is enough to keep a period.
    squares = np.exp(2.0 * np.clip(-rate * ranked[:, ::-1] - faint[:, None], -50.0, 1.0))
    width = int((squares.cumsum(axis=1) > 1.0).sum(axis=1).max())
    if width + 1 > _WORTH_IT * n_periods or len(order) * n_units * width > _LARGEST_STACK:
        return None
    if targets[:, 1].max() >= width:
        return None
    near, far = order[:, :width], np.zeros(ranked.shape)
    shares = np.exp(rate * (ranked[:, width, None] - ranked[:, width:]))
    np.put_along_axis(far, order[:, width:], shares, axis=1)
    ranked = ranked[:, : width + 1].copy()
    ranked[:, -1] -= np.log(shares.sum(axis=1)) / rate
    mass = far @ usable.T
    stack, masks = np.empty((2, len(near), width + 1, n_units))
    stack[:, :-1], stack[:, -1] = residual[near], far @ residual / np.maximum(mass, 1e-300)
    masks[:, :-1], masks[:, -1] = usable.T[near], mass > 0.0
    hidden = table[:, 3]
    table[:, 1], table[:, 3] = panels, np.where(hidden < 0, hidden, places[panels, hidden])
    smaller = Problems(problems.unit_distances, ranked, table, problems.lambdas, targets, panels)
    return stack.swapaxes(1, 2), masks.swapaxes(1, 2) > 0.0, smaller

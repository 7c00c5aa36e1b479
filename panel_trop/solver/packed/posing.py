"""A problem's weights in single precision, and whether it can be solved in that."""

from __future__ import annotations

import math

from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import Buffer, IntegerBuffer

_LOG_FLOOR = -30.0  # fainter weights are raised to this, so that their squares do not underflow
_LEAST_REACH = 1e-6  # of a target's row and column, beside which those weights are nothing
_LEAST_LINK = 0.02  # the observed share of the cells that could tie the two together
_MOST_HIDDEN = 0.8  # about the share of an error in the fixed effects that outlasts a sweep
LEAST_PENALTY, MOST_PENALTY = -25.0, 12.0  # logs, on the outcome's scale; then digits run out


@kernel
def weigh(out: Buffer, distances: Buffer, size: int, rate: float) -> float:
    """Write weights whose largest is 1, and return the logarithm by which they were scaled up."""
    nearest: float = distances[0]
    for k in range(size):
        nearest = min(nearest, distances[k])
    for k in range(size):
        log = (nearest - distances[k]) * rate
        out[k] = math.exp(max(log, _LOG_FLOOR)) if log else 1.0
    return nearest * rate


@kernel
def linked(
    usable: Buffer, n_units: int, n_periods: int, cell: IntegerBuffer, across: Buffer, along: Buffer
) -> bool:
    """Say whether enough weight ties a cell's unit to its period when it is hidden.

    Where it has nearly all the weight of both, the sweeps creep, and seem still when they are not.
    `usable` is by period.
    """
    unit, period = cell[0], cell[1]
    all_units = all_periods = units = periods = links = 0.0
    for j in range(n_units):
        all_units += across[j]
        units += across[j] if usable[period, j] and j != unit else 0.0
    for s in range(n_periods):
        all_periods += along[s]
        periods += along[s] if usable[s, unit] and s != period else 0.0
    hidden = (1.0 - units / all_units) * (1.0 - periods / all_periods)
    if not (hidden < _MOST_HIDDEN and min(units, periods) > _LEAST_REACH):
        return False
    for step in range(1, n_periods):  # the next periods are usually enough
        s = (period + step) % n_periods
        for j in range(n_units * usable[s, unit]):
            links += along[s] * across[j] if usable[s, j] and usable[period, j] and j != unit else 0
        if links > _LEAST_LINK * units * periods:
            return True
    return False

"""How a unit's departure from a common path carries on, as the controls show it."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats

_RIDGES = 10.0 ** np.arange(2.0, -8.1, -0.5)  # of the largest squared singular value
_FEWEST_UNITS = 4


def forecast_rule(past: Floats, future: Floats, counts: Floats, level: Floats) -> Floats:
    """Return the (earlier × later) matrix that forecasts departures. Its columns sum to one.

    It is the time weights `level`, plus a ridge regression for what they leave. The ridge is
    the largest whose leave-one-out error is within a standard error of the best, so the
    regression adds little unless units clearly differ in trend or season.

    Examples
    --------
    >>> trends = np.outer(np.arange(6.0), np.arange(4.0))
    >>> rule = forecast_rule(trends[:, :3], trends[:, 3:], np.ones(6), np.full(3, 1 / 3))
    >>> (np.array([5.0, 7.0, 9.0]) @ rule).round(4)
    array([11.])
    """
    rule = np.tile(level[:, None], (1, future.shape[1]))
    if counts.sum().round(9) < _FEWEST_UNITS:  # weights sum to a whole number only to rounding
        return rule
    root, shares = np.sqrt(counts)[:, None], counts / counts.sum()
    x, y = (values - (past @ level)[:, None] for values in (past, future))
    x, y = (x - shares @ x) * root, (y - shares @ y) * root
    left, values, right = np.linalg.svd(x, full_matrices=False)
    if values[0] <= 1e-12 * np.abs(past).max():
        return rule
    explained = values**2 / (values**2 + _RIDGES[:, None] * values[0] ** 2)
    scores = left.T @ y
    left_out = 1.0 / np.maximum(counts, 1.0)  # of a unit: one copy, or all of a lighter unit
    errors = []
    for share in explained:
        leverage = left_out * (shares + (left * left) @ share)
        misses = (y - (left * share) @ scores) / (1.0 - leverage)[:, None]
        errors.append((misses * misses).sum(axis=1) / counts)
    means = np.array(errors) @ shares
    spread = shares @ (errors[int(means.argmin())] - means.min()) ** 2
    limit = means.min() + np.sqrt(spread / counts.sum())
    ridge = _RIDGES[int(np.argmax(means <= limit))] * values[0] ** 2
    slopes = right.T @ (scores * (values / (values**2 + ridge))[:, None])
    result: Floats = rule + slopes - np.outer(level, slopes.sum(axis=0))
    return result

"""Fieller's interval for a ratio of two estimates."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats


def fieller(pair: Floats, errors: Floats, link: float, critical: float) -> Floats:
    """Return ``pair[0] / pair[1]``, its standard error, and the ends of its interval.

    The interval holds each r for which ``pair[0] − r pair[1]`` is within `critical` standard
    errors of zero. `link` is the correlation of the two. If the denominator may be zero, no finite
    interval does: the ends are then infinite, and the standard error, which would suggest
    otherwise, is NaN.
    """
    top, bottom = pair
    above, below = errors
    ratio = top / bottom if bottom else np.nan
    if np.isnan(above + below + critical + top):
        return np.array([ratio, np.nan, np.nan, np.nan])
    if abs(bottom) <= critical * below or not bottom:
        return np.array([ratio, np.nan, -np.inf, np.inf])
    above = above / bottom
    below = below / bottom
    variance = max(above**2 - 2.0 * ratio * link * above * below + (ratio * below) ** 2, 0.0)
    room = 1.0 - (critical * below) ** 2
    pull = critical**2 * below * (ratio * below - link * above)
    half = np.sqrt(pull**2 + room * critical**2 * variance)
    ends = ratio + (pull + np.array([-half, half])) / room
    return np.array([ratio, np.sqrt(variance), *ends])

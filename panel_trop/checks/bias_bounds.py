"""How much bias would overturn the estimate? In the spirit of Rambachan and Roth (2023).

The bias is taken to be at most M times what the drift just before treatment would cause, were it
to go on. That drift is measured by backdating each cohort.
"""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from panel_trop.checks.drift import TOO_SHORT, backdating
from panel_trop.checks.refit import refit
from panel_trop.exceptions import (
    PanelError,
    emit,
)
from panel_trop.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.options import check_level

_NEVER = 1e6


def _multiples(given: float | Iterable[float]) -> list[float]:
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items or not all(isinstance(m, Real) and 0.0 <= m < np.inf for m in items):
        raise PanelError(f"multiples must be finite numbers of zero or more, not {given!r}.")
    return [float(m) for m in items]


def bias_bounds(fit: Fit, multiples: float | Iterable[float], level: float) -> pd.DataFrame:
    """See `Result.bias_bounds`."""
    check_level(level)
    wanted = _multiples(multiples)
    if not np.isfinite(fit.covariance.df[0]):
        raise PanelError("Bounds need a standard error, and this fit has none.")
    moved = fit.remember("backdating", lambda: backdating(fit))
    with fit.workers() as workers:
        own, notices = fit.variance.standard_errors(fit.variance.overall(), workers, as_asked=True)
        before = refit(fit, moved.change, None, "bounds", notices, workers, moved.estimator)
    if before is None or np.isnan(before.spread.df[0]):
        raise PanelError(TOO_SHORT)
    emit([*moved.notices, *notices])
    scale, periods = moved.scale, moved.periods
    drift = scale * (before.estimates[0] - moved.earlier_gap)
    bias = drift + np.copysign(moved.gap, drift)  # the two cancel at one pace of drift only
    bias /= fit.mean_dose
    noise_scale = moved.noise_scale / fit.mean_dose
    df = np.minimum(own.df, before.spread.df)
    moves = noise_scale * np.nan_to_num(before.spread.deviations)

    ratio = noise_scale * before.spread.errors[0] / max(own.errors[0], 1e-100)

    def hull(multiple: float) -> tuple[float, float]:
        shifts = np.array([-multiple, multiple])
        errors = np.sqrt(np.nanmean((own.deviations + shifts * moves) ** 2, axis=0))
        share = 1.0 - 1.0 / (1.0 + (multiple * ratio) ** 2)  # of the variance, from backdating
        half = half_widths(errors, 1.0 / ((1.0 - share) / own.df + share / df), level)
        return float((fit.att + shifts * bias - half).min()), float(
            (fit.att + shifts * bias + half).max()
        )

    def clear(multiple: float) -> bool:
        lower, upper = hull(multiple)
        return lower > 0.0 or upper < 0.0

    low, high = 0.0, _NEVER * clear(0.0)
    for _ in range(60):  # the hull only grows with the multiple
        middle = (low + high) / 2.0
        low, high = (middle, high) if clear(middle) else (low, middle)
    table = pd.DataFrame(map(hull, wanted), pd.Index(wanted, name="multiple"), ["lower", "upper"])
    breakdown = np.inf if clear(_NEVER) else high
    table.attrs = {
        "breakdown": breakdown,
        "backdated": float(bias),
        "periods": periods,
        "scale": scale,
    }
    return table

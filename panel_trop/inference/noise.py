"""The one measure of a unit's noise, from how well it was forecast before treatment.

A residual is the unit's gap from its donors, less the gap that the time weights expect. So a
trend or a season that the donors share is no noise, and one that they lack is.
"""

from __future__ import annotations

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Sample

_SHORTEST_MEMORY = 8  # periods over which the weight of a residual falls by a factor of e
_LONGEST_SEASON = 53  # periods
_SEASONAL_FALL = 0.4  # of the mean square of one-period changes
_SEASONAL_ROWS = 0.15  # the share of the rows in which it must fall so far


def recency(n_periods: int, horizon: int) -> Floats:
    """Return weights on the periods that fade over twice the treatment's length."""
    weights: Floats = np.exp(-np.arange(n_periods)[::-1] / max(2 * horizon, _SHORTEST_MEMORY))
    return weights


def _variances(values: Floats, horizon: int, controls: Positions) -> Floats:
    """Return the square of each row's recent mean absolute value, over the controls' median."""
    weights = ~np.isnan(values) * recency(values.shape[1], horizon)
    mass = weights.sum(axis=1)
    squares = (np.nansum(weights * np.abs(values), axis=1) / np.maximum(mass, 1e-300)) ** 2
    theirs = squares[controls][mass[controls] > 0.0]
    if not theirs.any():
        return np.ones(len(squares))
    # Most controls may be constant, as sparse counts are, and leave only rounding in the median.
    typical = np.median(theirs) if np.median(theirs) > 1e-12 * theirs.mean() else theirs.mean()
    ratios: Floats = squares / typical
    return ratios


def season(residuals: Floats) -> int:
    """Return the first lag over which some rows change far less than over one period; or 1.

    Donors share the season of most units, so it shows only in the few that are unlike them.
    """
    recent = residuals[:, -3 * _LONGEST_SEASON :]
    sizes = []
    for lag in range(1, recent.shape[1] // 3 + 1):
        squares = (recent[:, lag:] - recent[:, :-lag]) ** 2
        n = (~np.isnan(squares)).sum(axis=1)
        sizes.append(np.nansum(squares, axis=1) / np.where(n > 0, n, np.nan))
        if (sizes[-1] < _SEASONAL_FALL * sizes[0]).sum() > _SEASONAL_ROWS * len(recent):
            return lag
    return 1


def _moving_means(values: Floats, length: int) -> Floats:
    """Return the means of each run of periods, over its cells that are not NaN."""
    totals = np.pad([np.nan_to_num(values), ~np.isnan(values)], ((0, 0), (0, 0), (1, 0)))
    totals = totals.cumsum(axis=2)
    sums, n = totals[:, :, length:] - totals[:, :, :-length]
    means: Floats = sums / np.where(n > 0, n, np.nan)
    return means


def forecast_errors(residuals: Floats, horizon: int, controls: Positions) -> list[Floats]:
    """Return the residuals' changes, which show passing noise, and their levels, which show drift.

    A change is from the last period that was observed. A season mostly cancels in an effect. So
    where there is one, the changes are over a season, and the levels are averaged over the
    `horizon`.
    """
    lag = season(residuals[controls])
    changes = np.full(residuals.shape, np.nan)
    seen = np.where(np.isnan(residuals), 0, np.arange(residuals.shape[1]))
    latest = np.take_along_axis(residuals, np.maximum.accumulate(seen, axis=1), axis=1)
    changes[:, lag:] = residuals[:, lag:] - (latest if lag == 1 else residuals)[:, :-lag]
    if lag > 1:
        return [changes, _moving_means(residuals, min(horizon, residuals.shape[1] // 2))]
    alone = (~np.isnan(residuals)).sum(axis=1, keepdims=True) < 2  # one cell is its own level
    return [changes, np.where(alone, np.nan, residuals)]


def noise(errors: list[Floats], horizon: int, controls: Positions) -> Floats:
    """Return each row's noise, where that of the median one of the `controls` is about one.

    For each table of forecast errors, let v be the square of a row's recent mean absolute error,
    over the controls' median. With n errors it is shrunk to (n v + 1) / (n + 1). The noise is the
    root of the mean of those.
    """
    variances = np.zeros(len(errors[0]))
    for table in errors:
        n = (~np.isnan(table)).sum(axis=1)
        variances += (n * _variances(table, horizon, controls) + 1.0) / (n + 1.0)
    return np.sqrt(variances / len(errors))


def residual_noise(residuals: Floats, horizon: int, controls: Positions) -> Floats:
    """Return the `noise` of residuals that no time model has forecast."""
    return noise(forecast_errors(residuals, horizon, controls), horizon, controls)


def history(sample: Sample) -> Mask:
    """Flag each unit's untreated cells before its first treatment."""
    cells: Mask = sample.untreated & ~np.logical_or.accumulate(sample.treated, axis=1)
    return cells


def two_way_residuals(sample: Sample, stop: int) -> Floats:
    """Return residuals that cost no fit: those of fixed effects in the history before `stop`."""
    outcome = first_stage(sample).adjusted
    cells = history(sample) & (np.arange(outcome.shape[1]) < stop)
    if not cells.any():
        return np.full((len(outcome), stop), np.nan)
    residuals = np.where(cells, outcome - sample.additive(outcome, cells), np.nan)[:, :stop]
    if sample.strata is None:
        return residuals
    n = np.bincount(sample.strata)[sample.strata, None]  # a small stratum's mean absorbs much noise
    return residuals * np.sqrt(n / np.maximum(n - 1.0, 1.0))


def first_start(sample: Sample) -> tuple[int, int]:
    """Return the first period of treatment, and the number of periods that have a target."""
    start = sample.treated[sample.treated_units].argmax(axis=1).min()
    return int(start), int(sample.targets.any(axis=0).sum())


def noise_ratio(sample: Sample, controls: Positions) -> float:
    """Return the treated units' noise over the controls', each in root mean square."""
    start, horizon = first_start(sample)
    variances = residual_noise(two_way_residuals(sample, start), horizon, controls) ** 2
    return float(np.sqrt(variances[sample.treated_units].mean() / variances[controls].mean()))

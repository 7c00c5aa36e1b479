"""The one measure of a unit's noise, from its residuals before treatment.

A residual is the unit's gap from its donors, less the gap that the time weights expect. So a
trend or a season that the donors share is no noise, and one that they lack is.
"""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample

_SHORTEST_MEMORY = 8  # periods over which the weight of a residual falls by a factor of e
_QUIET_POWER = 0.7  # below one: a unit that seems quieter than most has partly been lucky


def recency(n_periods: int, horizon: int) -> Floats:
    """Return weights on the periods that fade over twice the treatment's length."""
    weights: Floats = np.exp(-np.arange(n_periods)[::-1] / max(2 * horizon, _SHORTEST_MEMORY))
    return weights


def _mean_squares(values: Floats, horizon: int, controls: Rows) -> Floats:
    """Return each row's recent mean square, over the typical one of the controls."""
    weights = ~np.isnan(values) * recency(values.shape[1], horizon)
    mass = weights.sum(axis=1)
    squares = np.nansum(weights * values**2, axis=1) / np.maximum(mass, 1e-300)
    theirs = squares[controls][mass[controls] > 0.0]
    if not theirs.any():
        return np.ones(len(squares))
    # Most controls may be constant, as sparse counts are, and leave only rounding in the median.
    typical = np.median(theirs) if np.median(theirs) > 1e-12 * theirs.mean() else theirs.mean()
    ratios: Floats = squares / typical
    return ratios


def noise(residuals: Floats, horizon: int, controls: Rows) -> Floats:
    """Return each row's noise, where that of the median one of the `controls` is about one.

    Take the mean square v of the residuals, which shows drift, and that of their changes, which
    shows passing noise, each over the controls' median. With n changes, each is shrunk to
    (n v + 1) / (n + 1). The noise is the root r of their mean, or r^0.7 if r is below one.
    """
    variances = np.zeros(len(residuals))
    changes = np.diff(residuals, axis=1)
    n_levels = np.maximum((~np.isnan(residuals)).sum(axis=1) - 1, 0)
    n_changes = (~np.isnan(changes)).sum(axis=1)
    for values, n in ((residuals, n_levels), (changes, n_changes)):
        squares = _mean_squares(values, horizon, controls)
        variances += (n * squares + 1.0) / (n + 1.0) / 2.0
    roots = np.sqrt(variances)
    return np.where(roots < 1.0, roots**_QUIET_POWER, roots)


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


def noise_ratio(sample: Sample, controls: Rows) -> float:
    """Return the treated units' noise over the controls', each in root mean square."""
    start, horizon = first_start(sample)
    variances = noise(two_way_residuals(sample, start), horizon, controls) ** 2
    return float(np.sqrt(variances[sample.treated_units].mean() / variances[controls].mean()))

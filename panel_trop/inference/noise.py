"""How noisy the treated units are beside the controls. The plain placebo takes them as equal."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample

_MATERIAL = 1.25  # a smaller ratio costs a 95% interval under seven points of coverage
_SIZE = 0.05
_PRIOR = 3  # changes, by which a unit's noise is pulled towards the median
_POWER = 0.75  # below one, because a unit's noise is partly luck


def _outcome(sample: Sample) -> Floats:
    """Return the outcome net of the strata's paths, which take much of a small stratum's noise."""

    def net() -> Floats:
        values = sample.net_of_strata(first_stage(sample).adjusted)
        if sample.strata is None:
            return values
        n = np.bincount(sample.strata)[sample.strata, None]
        return values * np.sqrt(n / np.maximum(n - 1.0, 1.0))

    return sample.remember("net", net)


def _unit_noise(sample: Sample, controls: Rows) -> tuple[Floats, Floats]:
    """Return each unit's variance relative to the controls', and its degrees of freedom.

    It is measured on changes between untreated periods, net of the controls' mean change and of
    the unit's own drift, so that trends and slow factors do not count as noise.
    """
    changes = np.diff(np.where(sample.untreated, _outcome(sample), np.nan), axis=1)
    seen = ~np.isnan(changes)
    seen &= seen[controls].sum(axis=0) > 1
    changes, n = np.where(seen, changes, 0.0), np.maximum(seen[controls].sum(axis=0), 2)
    changes = seen * (changes - changes[controls].sum(axis=0) / n)
    cells = seen.sum(axis=1)
    squares = seen * (changes - (changes.sum(axis=1) / np.maximum(cells, 1))[:, None]) ** 2
    expected = seen @ (squares[controls].sum(axis=0) / n * (n + 1) / (n - 1))
    known = (expected > 1e-24 * np.var(sample.outcome[sample.untreated])) & (cells > 1)
    ratio = np.where(known, squares.sum(axis=1) / np.where(known, expected, 1.0), 1.0)
    return ratio, np.where(known, 2.0 * (cells - 1) / 3.0, 0.0)  # adjacent changes overlap


def typical_noise(sample: Sample) -> Floats:
    """Return for each unit the size of the changes on its side, the treated one or the other."""
    changes = np.diff(np.where(sample.untreated, _outcome(sample), np.nan), axis=1)
    seen, sizes = ~np.isnan(changes), np.ones(len(changes))
    common = np.nansum(changes[sample.controls], axis=0) / np.maximum(
        seen[sample.controls].sum(axis=0), 1
    )
    treated = sample.treated.any(axis=1)
    for side in (treated, ~treated):
        if len(values := (changes - common)[side][seen[side]]):
            sizes[side] = values.std() or 1.0
    return sizes


def excess_noise(sample: Sample, loadings: Any, controls: Rows) -> Floats:
    """Return, for each statistic, how many times noisier its units are than the controls.

    `loadings` is statistics × units. The result is 1 unless the excess is both material and
    significant, so it never narrows an interval.
    """
    ratio, freedom = sample.remember(
        ("noise", controls.tobytes()), lambda: _unit_noise(sample, controls)
    )
    squares, n = loadings.power(2), loadings.shape[1]
    known = (freedom > 0.0)[:n].astype(float)
    mass = squares @ known
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = squares @ (ratio[:n] * known) / mass
        df = mass**2 / (squares.power(2) @ (known / np.maximum(freedom[:n], 1e-9)))
        clear = variance > np.maximum(special.chdtri(df, _SIZE) / df, _MATERIAL**2)
    return np.sqrt(np.where(clear, variance, 1.0))


def noise_scales(sample: Sample, first: int) -> Floats:
    """Return each unit's noise over the periods before `first`, from its one-period changes."""
    waiting = sample.untreated & ~np.logical_or.accumulate(sample.treated, axis=1)
    changes = np.diff(np.where(waiting, _outcome(sample), np.nan)[:, :first], axis=1)
    changes = changes[:, (~np.isnan(changes)).sum(axis=0) > 1]
    if not changes.size:
        return np.ones(len(changes))
    n = (~np.isnan(changes)).sum(axis=1)
    squares = np.nansum((changes - np.nanmedian(changes, axis=0)) ** 2, axis=1)
    means, rounding = squares[n > 0] / n[n > 0], 1e-24 * np.var(sample.outcome[sample.untreated])
    typical = next((v for v in (np.median(means), means.mean()) if v > rounding), None)
    if typical is None:
        return np.ones(len(changes))
    scales: Floats = ((squares / typical + _PRIOR) / (n + _PRIOR)) ** (_POWER / 2.0)
    return scales


def noise_ratios(sample: Sample, actors: Rows) -> Floats:
    """Return (draws × targets) ratios of a treated unit's noise to that of its stand-in."""
    units, ratios = sample.treated_units, np.ones(actors.shape)
    adoption = sample.treated[units].argmax(axis=1)
    for first in np.unique(adoption):
        scales, cohort = noise_scales(sample, first), adoption == first
        ratios[:, cohort] = scales[units[cohort]] / scales[actors[:, cohort]]
    return np.repeat(ratios, sample.targets[units].sum(axis=1), axis=1)

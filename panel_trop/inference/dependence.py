"""What studentized draws leave out, since each treated cluster is drawn by itself.

Treated units share donors, and may share shocks. Each enters a statistic's variance through
`_Loadings.variance`, which takes the units' errors to go together as some columns of numbers do.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.inference.clusters import treatment_groups
from panel_trop.inference.draws import Averages, Draws, StudentizedDraws, indicator
from panel_trop.inference.method import Estimand


class _Loadings:
    """Each statistic's coefficients on the treated units' errors, period by period.

    They are scaled so that a unit by itself adds the variance that its draws show. Two units can
    share a shock as far as the statistic takes them in the same periods.
    """

    def __init__(
        self, draws: Draws, averages: Averages, unit: Positions, period: Positions
    ) -> None:
        cells = sparse.coo_array(averages.loadings(np.arange(len(unit))))
        self._n_statistics = cells.shape[0]
        self._statistic = cells.row.astype(np.int64)
        self._unit = unit[cells.col]
        self._period = period[cells.col]
        self._cells = cells
        self._effects = draws.effects
        pair, variances, _ = self.drawn(np.arange(unit.max() + 1))
        squares = np.maximum(np.bincount(pair, cells.data**2), 1e-300)
        self._values = cells.data * np.sqrt(variances / squares)[pair]

    def drawn(self, groups: Positions) -> tuple[Positions, Floats, Floats]:
        """Return the mean squares over the draws, if `groups` of units are independent.

        A part is the share of one group in one statistic. The three arrays are the part that each
        coefficient belongs to, each part's mean square, and their sum for each statistic.
        """
        n = groups.max() + 1
        keys, pair = np.unique(self._statistic * n + groups[self._unit], return_inverse=True)
        shape = len(keys), self._cells.shape[1]
        parts = sparse.csr_array((self._cells.data, (pair, self._cells.col)), shape=shape)
        squares = np.zeros(len(keys))
        for effects in self._effects:
            squares += (parts @ effects) ** 2 / len(self._effects)
        return pair, squares, indicator(keys // n, self._n_statistics) @ squares

    def variance(self, columns: Iterable[Floats], groups: Positions) -> Floats:
        """Return the variances, if errors within `groups` of units go together as `columns` do."""
        n = (groups.max() + 1) * (self._period.max(initial=0) + 1)
        slots = self._statistic * n + self._period * (groups.max() + 1) + groups[self._unit]
        keys, slot = np.unique(slots, return_inverse=True)
        sums = sparse.csr_array((self._values, (slot, self._unit)), shape=(len(keys), len(groups)))
        squares = np.zeros(len(keys))
        for column in columns:
            squares += (sums @ column) ** 2
        variances: Floats = indicator(keys // n, self._n_statistics) @ squares
        return variances


def _effective_donors(
    strata: Positions, clusters: Positions, counts: Floats, donors: Mask
) -> Floats:
    """Return Kish's number of each stratum's donor clusters, each at its units' mean weight."""
    pairs, pair = np.unique(np.c_[strata, clusters][donors], axis=0, return_inverse=True)
    weights = np.bincount(pair.ravel(), counts[donors]) / np.bincount(pair.ravel())
    sums = np.bincount(pairs[:, 0], weights, strata.max() + 1)
    squares = np.bincount(pairs[:, 0], weights**2, strata.max() + 1)
    return np.maximum(sums**2 / np.maximum(squares, 1e-300), 1.0)


def _beyond_chance(excess: Floats, expected: Floats, shocks: Floats) -> Floats:
    """Return ``d − 4 c² / d`` where the `excess` variance d is over 2 c, and zero elsewhere.

    Its sampling error is ``c = expected √(2 / n)``, for Kish's number n of the `shocks`' periods.
    """
    by_period = (shocks**2).sum(axis=0)
    n_periods = by_period.sum() ** 2 / max(by_period @ by_period, 1e-300)
    threshold = 2.0 * expected * np.sqrt(2.0 / max(n_periods, 1.0))
    excess = np.maximum(excess, threshold)
    ratio = np.divide(threshold, excess, out=np.ones(len(excess)), where=excess > 0.0)
    shrunk: Floats = excess - threshold * ratio
    return shrunk


def variance_factors(draws: StudentizedDraws, estimand: Estimand) -> Floats:
    """Return what the mean square of each statistic's draws is multiplied by.

    The variance has four terms: that of independent treated clusters; that from shared donors,
    since with n donors in a stratum two of its treated units have a correlation of 1 / (n + 1);
    that from shared shocks, where the correlation of their residuals implies more than chance
    would; and that from the misfit of weights which serve a whole cohort.
    """
    study = estimand.study
    sample = estimand.sample
    groups = treatment_groups(study)
    units = sample.treated_units
    clusters = np.unique(study.clusters[units], return_inverse=True)[1]
    if not clusters.any():  # one treated cluster
        return np.ones(1)
    averages = estimand.averages
    if estimand.reference is not None:
        averages = averages.less(estimand.reference)
    unit, period = np.nonzero(sample.targets)
    loadings = _Loadings(draws, averages, units.searchsorted(unit), period)
    everyone = np.zeros_like(clusters)
    independent = loadings.drawn(clusters)[2]

    def between_clusters(columns: Floats, sharing: Positions) -> Floats:
        within = loadings.variance(columns.T, clusters)
        return loadings.variance(columns.T, sharing) - within

    strata = np.zeros(len(study.clusters), np.intp) if sample.strata is None else sample.strata
    donors = np.isin(study.clusters, groups.placebos) & ~sample.targets.any(axis=1)
    if not donors.any():  # every unit is treated at some time
        donors = ~sample.treated[:, int(np.median(period))]
    n_donors = _effective_donors(strata, study.clusters, sample.counts, donors)[strata[units]]
    within_strata = everyone if groups.strata is None else strata[units]
    expected = independent + between_clusters((n_donors[:, None] + 1.0) ** -0.5, within_strata)

    sizes = np.linalg.norm(draws.shocks, axis=1, keepdims=True)
    shocks = draws.shocks / np.where(sizes > 0.0, sizes, np.inf)
    excess = independent + between_clusters(shocks, everyone) - expected
    shared = _beyond_chance(excess, expected, shocks)

    variances = expected + shared + loadings.variance(draws.misfit.T, everyone)
    drawn = loadings.drawn(everyone)[2]  # it holds chance products of two clusters' draws
    return np.where(drawn > 0.0, np.maximum(variances, 0.0) / np.maximum(drawn, 1e-300), 1.0)

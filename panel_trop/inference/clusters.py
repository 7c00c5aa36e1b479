"""Treatment groups, what is resampled under strata, and each statistic's effective sample size.

The sample sizes take every cluster to be equally noisy, and the comparison to be the mean of the
untreated units in each period, under any ``weights``. They set degrees of freedom, and never
replace the draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.draws import Averages, indicator

MIN_CLUSTERS = 5  # clusters, treated or not, to show how clusters of their kind vary


@dataclass(frozen=True)
class TreatmentGroups:
    """The clusters, by their part in the comparison.

    Attributes
    ----------
    treated, others : arrays
        The clusters with a target, and all the rest.
    untreated : array
        Those that are never treated.
    controls : array
        The never-treated ones that can be placebo units: they are observed in a period that is
        averaged, and in one in which a treated unit is untreated.
    total : int
        The number of clusters.
    strata : array or None
        Each cluster's stratum, if no cluster spans two.
    matched : bool
        Whether each placebo unit comes from the treated cluster's own stratum.
    """

    treated: Positions
    others: Positions
    untreated: Positions
    controls: Positions
    total: int
    strata: Positions | None = None
    matched: bool = False

    @property
    def placebo_strata(self) -> Positions:
        """A code for each cluster, which a treated one shares with its placebo units."""
        if self.matched and self.strata is not None:
            return self.strata
        return np.zeros(self.total, np.intp)

    @property
    def placebos(self) -> Positions:
        """The controls; and where they are few, the clusters that are treated at other times."""
        ever_treated = np.setdiff1d(np.arange(self.total), self.untreated)
        if len(self.controls) >= MIN_CLUSTERS or len(ever_treated) < 2:
            return self.controls
        return np.union1d(self.controls, ever_treated)

    @property
    def n_compared(self) -> int:
        """The clusters with no target, less the never-treated ones that add nothing."""
        return len(self.others) - len(self.untreated) + len(self.controls)


def _cluster_strata(study: Study, total: int) -> Positions | None:
    """Return each cluster's stratum; None if there are no strata, or a cluster spans two."""
    if study.sample.strata is None:
        return None
    strata = np.zeros(total, np.intp)
    strata[study.clusters] = study.sample.strata
    return strata if (strata[study.clusters] == study.sample.strata).all() else None


def _sort_clusters(study: Study) -> TreatmentGroups:
    sample = study.sample
    clusters = study.clusters
    ever_treated = np.bincount(clusters, sample.treated.any(axis=1)) > 0
    total = len(ever_treated)
    treated = np.unique(clusters[sample.treated_units])
    after = (sample.targets & (sample.cell_weights > 0.0)).any(axis=0)
    before = sample.untreated[sample.treated_units].any(axis=0)
    compared = (sample.untreated @ after) & (sample.untreated @ before) & ~ever_treated[clusters]
    if sample.strata is not None:
        for rows in sample.by_stratum():
            compared[rows] &= len(np.unique(clusters[rows[compared[rows]]])) > 1  # it needs a donor
    controls = np.flatnonzero(np.bincount(clusters, compared) > 0)
    strata = _cluster_strata(study, total)
    matched = False
    if strata is not None:
        n_treated = np.bincount(strata[treated], minlength=strata.max() + 1)
        n_controls = np.bincount(strata[controls], minlength=strata.max() + 1)
        has_enough = n_controls >= np.maximum(MIN_CLUSTERS, 2 * n_treated)
        matched = bool(has_enough[n_treated > 0].all())
        if matched:
            controls = controls[n_treated[strata[controls]] > 0]
    others = np.setdiff1d(np.arange(total), treated)
    untreated = np.flatnonzero(~ever_treated)
    return TreatmentGroups(treated, others, untreated, controls, total, strata, matched)


def treatment_groups(study: Study) -> TreatmentGroups:
    """Sort the clusters by their part in the comparison."""
    return study.sample.remember("treatment groups", lambda: _sort_clusters(study))


def units_of(study: Study, clusters: Positions) -> Positions:
    """Return the units of some clusters."""
    return np.flatnonzero(np.isin(study.clusters, clusters))


@dataclass(frozen=True)
class Pools:
    """What is resampled under strata. `block` gives the block of each cluster, drawn as one.

    Each pool lists blocks, and is drawn from by itself.
    """

    block: Positions
    controls: list[Positions]
    treated: list[Positions]


def _pools(groups: TreatmentGroups, strata: Positions) -> Pools:
    """Pool each stratum's controls, and its treated clusters if it has `MIN_CLUSTERS` of them.

    The treated clusters of the other strata share one pool. If that is small too, it takes in the
    smallest of the rest.
    """
    block = np.arange(groups.total)
    controls: list[Positions] = []
    treated: list[Positions] = []
    small = [groups.treated[:0]]
    for stratum in dict.fromkeys(strata.tolist()):  # in the clusters' order, which fits can share
        own = groups.treated[strata[groups.treated] == stratum]
        others = groups.others[strata[groups.others] == stratum]
        if len(others) == 1 and len(own):  # a lone control shows its noise only beside other strata
            block[own] = others[0]
            small.append(others)
            continue
        if len(others):
            controls.append(others)
        if len(own) >= MIN_CLUSTERS:
            treated.append(own)
        else:
            small.append(own)
    rest = np.concatenate(small)
    if 0 < len(rest) < MIN_CLUSTERS and treated:
        smallest = int(np.argmin([len(pool) for pool in treated]))
        rest = np.r_[rest, treated.pop(smallest)]
    if len(rest):
        treated.append(rest)
    return Pools(block, controls, treated)


def pools(study: Study) -> Pools | None:
    """Return the pools, where draws can keep to the strata."""
    groups = treatment_groups(study)
    strata = groups.strata
    if strata is None:
        return None
    return study.sample.remember("pools", lambda: _pools(groups, strata))


_FEWEST_EFFECTIVE = 3.0  # treated clusters, by Kish's number, that resampling needs


@dataclass(frozen=True)
class SampleSizes:
    """For each statistic, sums over its coefficients `a` on treated clusters and `b` on others.

    Attributes
    ----------
    n_treated : array
        The treated clusters with a coefficient.
    total, mass, own : arrays
        ``Σ a``, ``Σ |a|`` and ``Σ a²``.
    other, other_mass : arrays
        ``Σ b²`` and ``Σ |b|``.
    n_controls, n_placebos : arrays
        The never-treated clusters, and the placebo clusters, that are seen in its periods.
    other_df : array
        Under strata, the degrees of freedom of `other`, of which each stratum's mean costs one.
    """

    n_treated: Floats
    total: Floats
    mass: Floats
    own: Floats
    other: Floats
    other_mass: Floats
    n_controls: Floats
    n_placebos: Floats
    other_df: Floats

    @property
    def effective(self) -> Floats:
        """Kish's (1965) effective number of treated clusters, ``(Σ |a|)² / Σ a²``."""
        return self.mass**2 / np.maximum(self.own, 1e-300)

    @property
    def effective_others(self) -> Floats:
        """The same for the comparison; infinite where it cancels, as in a contrast."""
        cancels = self.other <= 1e-18 * self.own
        return np.where(cancels, np.inf, self.other_mass**2 / np.maximum(self.other, 1e-300))

    @property
    def few_treated(self) -> Mask:
        """Flags the statistics for which the bootstrap and the jackknife are too narrow."""
        return (self.n_treated < MIN_CLUSTERS) | (self.effective < _FEWEST_EFFECTIVE)

    @property
    def one_control(self) -> Mask:
        """Flags the statistics that are compared with one never-treated cluster and no other."""
        return (self.effective_others <= 1.0 + 1e-9) & (self.n_controls == 1.0)


class _Comparisons:
    """A sample's untreated cells, by cluster and by slot: a period of one stratum.

    `overlap` holds the products of the clusters' shares in two slots, summed over the clusters.
    """

    def __init__(self, study: Study, sample: Sample) -> None:
        groups = treatment_groups(study)
        compared = sample.untreated & (sample.untreated.sum(axis=1, keepdims=True) > 1)
        weights = sample.cell_counts * compared
        cells = indicator(study.clusters, groups.total) @ weights
        self._seen = cells > 0.0
        self._patterns: dict[bytes, tuple[Mask, Positions]] = {}
        shares: Any = cells / np.maximum(cells.sum(axis=0), 1e-300)
        if sample.strata is not None:
            unit, period = np.nonzero(compared)
            slots = sample.strata[unit] * compared.shape[1] + period
            shape = groups.total, (sample.strata.max() + 1) * compared.shape[1]
            entries = weights[compared] / np.bincount(slots, weights[compared])[slots]
            shares = sparse.csr_array((entries, (study.clusters[unit], slots)), shape)
            self.never_treated = shares[groups.untreated].T
        self.overlap = shares.T @ shares

    def observed(self, clusters: Positions, periods: Floats) -> Any:
        """Count the clusters that are seen in any of the `periods` (G × T) of each statistic."""
        key = clusters.tobytes()
        if key not in self._patterns:
            self._patterns[key] = np.unique(self._seen[clusters], axis=0, return_counts=True)
        patterns, repeats = self._patterns[key]
        return (periods @ patterns.T[: periods.shape[1]] > 0.0) @ repeats

    def within_strata(self, by_slot: Any) -> tuple[Floats, Floats, Floats]:
        """Return `other`, its Satterthwaite degrees of freedom, and `n_controls`."""
        n_slots = self.overlap.shape[0]
        n_periods = self._seen.shape[1]
        by_slot.resize((by_slot.shape[0], n_slots))
        by_stratum = indicator(np.arange(n_slots) // n_periods, n_slots // n_periods).T
        parts = sparse.coo_array((by_slot * (by_slot @ self.overlap)) @ by_stratum)
        variances = np.maximum(parts.data, 1e-100)
        masses = (abs(by_slot) @ by_stratum).toarray()[parts.row, parts.col]
        each_df = np.maximum(masses**2 / variances - 1.0, 1.0)
        other = parts.sum(axis=1)
        squares = np.bincount(parts.row, variances * variances / each_df, len(other))
        n_controls = np.diff((abs(by_slot) @ self.never_treated).tocsr().indptr)
        return other, other**2 / np.maximum(squares, 1e-300), n_controls


def sample_sizes(
    study: Study, sample: Sample, averages: Averages, placebos: Positions | None = None
) -> SampleSizes:
    """Return the `SampleSizes` of some averages over the targets of `sample`.

    The placebo clusters are the controls, unless others are given.
    """
    unit, period = np.nonzero(sample.targets)
    groups = treatment_groups(study)
    key = "comparisons", study.clusters.tobytes()
    comparisons = sample.remember(key, lambda: _Comparisons(study, sample))
    by_period = averages.loadings(period).toarray()
    masses = np.abs(by_period)
    n_controls = comparisons.observed(groups.controls, masses)
    n_placebos = n_controls if placebos is None else comparisons.observed(placebos, masses)
    if sample.strata is None:
        last = by_period.shape[1]
        other = (by_period * (by_period @ comparisons.overlap[:last, :last])).sum(axis=1)
        other_df = np.full(len(other), np.inf)
    else:
        by_slot = averages.loadings(sample.strata[unit] * sample.targets.shape[1] + period)
        other, other_df, n_controls = comparisons.within_strata(by_slot)
        if groups.matched:
            n_placebos = np.minimum(n_placebos, n_controls)
    by_cluster = averages.loadings(study.clusters[unit])
    n_treated = np.diff(by_cluster.indptr)
    statistic = np.repeat(np.arange(len(other)), n_treated)

    def summed(values: Floats) -> Floats:
        return np.asarray(np.bincount(statistic, values, len(other)), float)

    return SampleSizes(
        n_treated=n_treated.astype(float),
        total=summed(by_cluster.data),
        mass=summed(abs(by_cluster.data)),
        own=summed(by_cluster.data**2),
        other=np.asarray(other, float),
        other_mass=masses.sum(axis=1),
        n_controls=np.asarray(n_controls, float),
        n_placebos=np.asarray(n_placebos, float),
        other_df=other_df,
    )

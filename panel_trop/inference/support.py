"""How many clusters really stand behind a statistic, on the treated side and on the other.

The figures take every cluster to be equally noisy, and the comparison to be the plain mean of the
untreated units in each period. They set degrees of freedom, and never replace the draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.averages import Averages, indicator
from panel_trop.inference.plans import Placebo
from panel_trop.inference.sides import Pools, pools, sides

_ONE = 1.0 + 1e-9


@dataclass(frozen=True)
class Support:
    """For each statistic, sums over clusters of its coefficients `a` on the treated side.

    Attributes
    ----------
    size : array
        The clusters with a coefficient.
    total, mass, own : arrays
        ``Σ a``, ``Σ |a|`` and ``Σ a²``.
    other, other_mass : arrays
        ``Σ b²`` and ``Σ |b|``, for the coefficients `b` on the clusters that it is compared with.
    controls : array
        The never-treated clusters among those.
    stand_ins : array
        The clusters that can play the treated ones in its periods.
    other_freedom : array
        Under strata, the degrees of freedom of `other`, of which each stratum's mean costs one.
    """

    size: Floats
    total: Floats
    mass: Floats
    own: Floats
    other: Floats
    other_mass: Floats
    controls: Floats
    stand_ins: Floats
    other_freedom: Floats

    @property
    def effective(self) -> Floats:
        """Kish's effective number of treated clusters."""
        return self.mass**2 / np.maximum(self.own, 1e-300)

    @property
    def effective_others(self) -> Floats:
        """The same for the comparison; infinite where it cancels, as in a contrast."""
        cancels = self.other <= 1e-18 * self.own
        return np.where(cancels, np.inf, self.other_mass**2 / np.maximum(self.other, 1e-300))

    @property
    def alone(self) -> Mask:
        """Flags the statistics that are compared with one never-treated cluster and no other."""
        return (self.effective_others <= _ONE) & (self.controls == 1.0)


class _Comparisons:
    """What the support of any statistic needs to know of a sample's untreated cells.

    A slot is a period of one stratum, which has comparisons of its own. `shares` holds each
    cluster's part in each slot, and `overlap` their products summed over the clusters.
    """

    def __init__(self, study: Study, sample: Sample) -> None:
        groups, width = sides(study), sample.untreated.shape[1]
        compared = sample.untreated & (sample.untreated.sum(axis=1, keepdims=True) > 1)
        cells = indicator(study.clusters, groups.total) @ (1.0 * compared)
        self._seen, self._patterns = cells > 0.0, dict[bytes, tuple[Mask, Rows]]()
        shares: Any = cells / np.maximum(cells.sum(axis=0), 1.0)
        if sample.strata is not None:
            row, column = np.nonzero(compared)
            slots, size = sample.strata[row] * width + column, (sample.strata.max() + 1) * width
            entries = 1.0 / np.bincount(slots)[slots], (study.clusters[row], slots)
            shares = sparse.csr_array(entries, (groups.total, size))
            self.never_treated = shares[groups.untreated].T
        self.overlap = shares.T @ shares

    def observed(self, clusters: Rows, periods: Floats) -> Any:
        """Count the clusters that are seen in any of the `periods` (G × T) of each statistic."""
        if (key := clusters.tobytes()) not in self._patterns:
            self._patterns[key] = np.unique(self._seen[clusters], axis=0, return_counts=True)
        patterns, repeats = self._patterns[key]
        return (periods @ patterns.T[: periods.shape[1]] > 0.0) @ repeats


def measure(study: Study, sample: Sample, averages: Averages, pool: Rows | None = None) -> Support:
    """Return the support of some averages over the targets of `sample`.

    The stand-ins are those in `pool`, or else the never-treated clusters.
    """
    (unit, period), groups = np.nonzero(sample.targets), sides(study)
    key = "comparisons", study.clusters.tobytes()
    found = sample.remember(key, lambda: _Comparisons(study, sample))
    a, by_period = averages.loadings(study.clusters[unit]), averages.loadings(period).toarray()
    masses, last = np.abs(by_period), by_period.shape[1]
    controls = found.observed(groups.controls, masses)
    stand_ins = controls if pool is None else found.observed(pool, masses)
    if sample.strata is None:
        other = (by_period * (by_period @ found.overlap[:last, :last])).sum(axis=1)
        freedom = np.full(len(other), np.inf)
    else:
        by_slot = averages.loadings(sample.strata[unit] * sample.targets.shape[1] + period)
        by_slot.resize((by_slot.shape[0], found.overlap.shape[0]))
        n_slots, width = found.overlap.shape[0], sample.targets.shape[1]
        strata = indicator(np.arange(n_slots) // width, n_slots // width).T
        variances = sparse.coo_array((by_slot * (by_slot @ found.overlap)) @ strata)
        row, v = variances.row, np.maximum(variances.data, 1e-100)
        each = (abs(by_slot) @ strata).toarray()[row, variances.col] ** 2 / v - 1.0
        other = variances.sum(axis=1)
        freedom = other**2 / np.maximum(
            np.bincount(row, v * v / np.maximum(each, 1.0), len(other)), 1e-300
        )
        controls = np.diff((abs(by_slot) @ found.never_treated).tocsr().indptr)
        if groups.matched:
            stand_ins = np.minimum(stand_ins, controls)
    size = np.diff(a.indptr)
    owner = np.repeat(np.arange(len(size)), size)
    sums = (np.bincount(owner, values, len(size)) for values in (a.data, abs(a.data), a.data**2))
    figures = size, *sums, other, masses.sum(axis=1), controls, stand_ins, freedom
    return Support(*(np.asarray(figure, float) for figure in figures))


def widen(df: Floats, needed: Floats, factor: Floats, margin: float) -> tuple[Floats, Floats]:
    """Take the `needed` degrees of freedom and the `factor` if they lengthen a 95% interval."""
    with np.errstate(invalid="ignore"):
        longer = factor * special.stdtrit(needed, 0.975) > margin * special.stdtrit(df, 0.975)
    return np.where(longer, np.minimum(needed, df), df), np.where(longer, factor, 1.0)


def _freedom_in_pools(support: Support, within: Pools, most: float) -> Floats:
    """Satterthwaite's rule, where each pool's mean costs a degree of freedom."""
    blocks = sum(map(len, within.pools[len(within.pools) - within.n_treated :]))
    variance = np.maximum(support.own + support.other, 1e-300)
    treated = np.minimum(support.effective, blocks) - within.n_treated * np.minimum(
        support.size / blocks, 1.0
    )
    others = support.other_freedom
    own, other = support.own / variance, support.other / variance
    df = 1.0 / np.maximum(
        own**2 / np.maximum(treated, 1.0) + other**2 / np.maximum(others, 1.0), 1e-300
    )
    limit = np.minimum(np.minimum(support.size, blocks) - 1.0, most)
    return np.minimum(np.maximum(df, 1.0), limit)


def strata_factors(support: Support, study: Study, apart: bool) -> Floats:
    """Return what rescales stand-ins from other strata, which may have many more donors.

    `apart` says that the draws allow for shared donors already.
    """
    groups, sample = sides(study), study.sample
    if sample.strata is None or groups.matched or not len(groups.controls):
        return np.ones(len(support.own))
    donors = np.bincount(sample.strata[sample.controls], minlength=sample.strata.max() + 1)
    theirs = donors[sample.strata[np.isin(study.clusters, groups.controls)]]
    drawn = 1.0 + np.mean(1.0 / np.maximum(theirs - 1.0, 1.0))
    if apart:
        wanted = 1.0 + np.mean(1.0 / np.maximum(donors[sample.strata[sample.treated_units]], 1.0))
        return np.full(len(support.own), np.sqrt(max(wanted / drawn, 1.0)))
    own = np.maximum(support.own, 1e-300)
    shared = np.maximum(support.total**2 - own, 0.0) / len(groups.controls)
    return np.sqrt(np.maximum((own + support.other) / (own * drawn + shared), 1.0))


def resampling_freedom(
    support: Support, study: Study, most: float, kind: str
) -> tuple[Floats, Floats]:
    """Return the degrees of freedom of a bootstrap or a jackknife, and a factor for its draws.

    Resampling n equal clusters finds (n − 1) / n of their variance, which t(N₁ − 1) makes up for
    while controls are many and weights even. Otherwise the degrees of freedom follow
    Satterthwaite's rule on the effective numbers, and the further loss of variance is restored.
    """
    if (within := pools(study)) is not None:
        return _freedom_in_pools(support, within, most), np.ones(len(support.size))
    plain = np.minimum(support.size - 1.0, most)
    treated, others = (np.maximum(n, 1.5) for n in (support.effective, support.effective_others))
    variance = np.maximum(support.own + support.other, 1e-300)
    own, other = support.own / variance, support.other / variance
    df = 1.0 / np.maximum(own**2 / (treated - 1.0) + other**2 / (others - 1.0), 1e-300)
    found = np.maximum(1.0 - own / treated - other / others, 1e-300)
    factor = np.sqrt(np.maximum((1.0 - 1.0 / np.maximum(support.size, 1.0)) / found, 1.0))
    factor = np.where((df < support.size - 1.0) & (kind == "bootstrap"), factor, 1.0)
    return widen(plain, np.maximum(df, 1.0), factor, 1.01)


def batch_factors(support: Support, plan: Placebo, study: Study) -> Floats:
    """Return what rescales placebos that were run in batches, each with donors of its own."""
    groups = sides(study)
    n, n_controls = len(groups.treated), len(groups.controls)
    sizes = np.array([len(part) for part in np.array_split(range(n), -(-n // plan.batch))])
    if len(sizes) == 1:
        return np.ones(len(support.own))
    together = float(sizes @ (sizes - 1)) / (n * (n - 1))
    shared = support.own + together * (support.total**2 - support.own)
    drawn = support.own + shared / (n_controls - float(sizes @ sizes) / n)
    wanted = support.own + support.total**2 / n_controls
    return np.sqrt(wanted / np.maximum(drawn, 1e-300))

"""Sorts the clusters into treated ones and controls, and into the pools that are resampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.sample import Rows
from panel_trop.estimators.study import Study

ENOUGH = 5  # clusters, treated or not, to show how clusters of their kind vary


@dataclass(frozen=True)
class TreatmentGroups:
    """The clusters with a target, all the others, and those of them that are never treated.

    `controls` are the never-treated clusters that can be placebo units: they are observed in a
    period that is averaged, and in one in which a treated unit is untreated. `strata` gives each
    cluster's stratum, if no cluster spans two. If placebo units are `matched`, each comes from
    the treated cluster's own stratum.
    """

    treated: Rows
    others: Rows
    untreated: Rows
    controls: Rows
    total: int
    strata: Rows | None = None
    matched: bool = False

    @property
    def placebo_strata(self) -> Rows:
        """A code for each cluster, which a treated one shares with its placebo units."""
        if self.matched and self.strata is not None:
            return self.strata
        return np.zeros(self.total, np.intp)

    @property
    def placebos(self) -> Rows:
        """The controls; and where they are few, the clusters that are treated at other times."""
        ever_treated = np.setdiff1d(np.arange(self.total), self.untreated)
        if len(self.controls) >= ENOUGH or len(ever_treated) < 2:
            return self.controls
        return np.union1d(self.controls, ever_treated)

    @property
    def n_compared(self) -> int:
        """The clusters with no target, less the never-treated ones that add nothing."""
        return len(self.others) - len(self.untreated) + len(self.controls)


def _cluster_strata(study: Study, total: int) -> Rows | None:
    if study.sample.strata is None:
        return None
    strata = np.zeros(total, np.intp)
    strata[study.clusters] = study.sample.strata
    return strata if (strata[study.clusters] == study.sample.strata).all() else None


def _sort(study: Study) -> TreatmentGroups:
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
        matched = bool((n_controls >= np.maximum(ENOUGH, 2 * n_treated))[n_treated > 0].all())
        if matched:
            controls = controls[n_treated[strata[controls]] > 0]
    others = np.setdiff1d(np.arange(total), treated)
    untreated = np.flatnonzero(~ever_treated)
    return TreatmentGroups(treated, others, untreated, controls, total, strata, matched)


def treatment_groups(study: Study) -> TreatmentGroups:
    """Sort the clusters by their part in the comparison."""
    return study.sample.remember("treatment groups", lambda: _sort(study))


def units_of(study: Study, clusters: Rows) -> Rows:
    """Return the units of some clusters."""
    return np.flatnonzero(np.isin(study.clusters, clusters))


@dataclass(frozen=True)
class Pools:
    """What is resampled under strata. `block` gives the block of each cluster, drawn as one.

    Each pool lists blocks, and is drawn from by itself.
    """

    block: Rows
    controls: list[Rows]
    treated: list[Rows]


def _pools(groups: TreatmentGroups, strata: Rows) -> Pools:
    block = np.arange(groups.total)
    controls: list[Rows] = []
    treated: list[Rows] = []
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
        (treated if len(own) >= ENOUGH else small).append(own)
    rest = np.concatenate(small)
    if 0 < len(rest) < ENOUGH and treated:
        rest = np.r_[rest, treated.pop(int(np.argmin([len(pool) for pool in treated])))]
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

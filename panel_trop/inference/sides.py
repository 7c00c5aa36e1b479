"""Sorts the clusters by their part in the comparison, and into the pools that draws take from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.sample import Rows
from panel_trop.estimators.study import Study

_OWN_STAND_INS = 5  # controls, with which a stratum can supply its own placebos
_OWN_POOL = 5  # treated clusters, with which they are drawn within their stratum


@dataclass(frozen=True)
class Sides:
    """The clusters with a target, all the others, and those of them that are never treated.

    `controls` are the never-treated clusters that can stand in for a treated one: they are
    observed in a period that is averaged, and in one in which a treated unit is untreated.
    `home` is each cluster's stratum, where there are strata and no cluster spans two. If the
    stand-ins are `matched`, each comes from the treated cluster's own stratum.
    """

    treated: Rows
    others: Rows
    untreated: Rows
    controls: Rows
    total: int
    home: Rows | None = None
    matched: bool = False

    @property
    def sources(self) -> Rows:
        """A code for each cluster, which a treated one shares with those that may stand in."""
        return (
            self.home if self.matched and self.home is not None else np.zeros(self.total, np.intp)
        )


def _home(study: Study, total: int) -> Rows | None:
    if (strata := study.sample.strata) is None:
        return None
    home = np.zeros(total, np.intp)
    home[study.clusters] = strata
    return home if (home[study.clusters] == strata).all() else None


def _sides(study: Study) -> Sides:
    sample, clusters = study.sample, study.clusters
    exposed = np.bincount(clusters, sample.treated.any(axis=1)) > 0
    treated = np.unique(clusters[sample.treated_units])
    others = np.setdiff1d(np.arange(len(exposed)), treated)
    after = (sample.targets & (sample.cell_weights > 0.0)).any(axis=0)
    before = sample.untreated[sample.treated_units].any(axis=0)
    compared = (sample.untreated @ after) & (sample.untreated @ before) & ~exposed[clusters]
    for rows in sample.by_stratum() if sample.strata is not None else ():
        compared[rows] &= len(np.unique(clusters[rows[compared[rows]]])) > 1  # it needs a donor
    controls = np.flatnonzero(np.bincount(clusters, compared) > 0)
    home, matched = _home(study, len(exposed)), False
    if home is not None:
        own, theirs = (np.bincount(home[c], minlength=home.max() + 1) for c in (treated, controls))
        matched = bool((theirs >= np.maximum(_OWN_STAND_INS, 2 * own))[own > 0].all())
        controls = controls[own[home[controls]] > 0] if matched else controls
    untreated = np.flatnonzero(~exposed)
    return Sides(treated, others, untreated, controls, len(exposed), home, matched)


def sides(study: Study) -> Sides:
    """Sort the clusters by their role."""
    return study.sample.remember("sides", lambda: _sides(study))


@dataclass(frozen=True)
class Pools:
    """What is resampled under strata. `block` gives the block of each cluster, drawn as one.

    Each of `pools` lists blocks. The last `n_treated` hold the treated clusters.
    """

    block: Rows
    pools: list[Rows]
    n_treated: int


def _pools(groups: Sides, home: Rows) -> Pools:
    block, (controls, treated, common) = np.arange(groups.total), (list[Rows]() for _ in range(3))
    for stratum in dict.fromkeys(home.tolist()):  # in the clusters' order, which fits can share
        own, others = (c[home[c] == stratum] for c in (groups.treated, groups.others))
        if len(others) == 1 and len(own):  # a lone control shows its noise only beside other strata
            block[own] = others[0]
            common.append(others)
            continue
        controls += [others] * bool(len(others))
        (treated if len(own) >= _OWN_POOL else common).append(own)
    rest = np.concatenate(common) if common else groups.treated[:0]
    if 0 < len(rest) < _OWN_POOL and treated:
        rest = np.r_[rest, treated.pop(int(np.argmin([len(pool) for pool in treated])))]
    treated += [rest] * bool(len(rest))
    return Pools(block, controls + treated, len(treated))


def pools(study: Study) -> Pools | None:
    """Return the pools, where draws can keep to the strata."""
    groups = sides(study)
    home = groups.home
    return None if home is None else study.sample.remember("pools", lambda: _pools(groups, home))

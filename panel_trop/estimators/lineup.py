"""The order in which draws take the units, by label, so that several fits can share draws."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.study import Study


@dataclass(frozen=True)
class Lineup:
    """The labels of a study's clusters, and of its units, in the order of its draws."""

    clusters: tuple[Hashable, ...]
    units: tuple[Hashable, ...]

    def suits(self, other: Lineup) -> bool:
        """Say whether the two studies have the same clusters."""
        return set(self.clusters) == set(other.clusters)


def lineup_of(panel: PanelData, study: Study, cluster: Hashable | None) -> Lineup:
    """Return a study's own order. `cluster` is the column that it is clustered by."""
    rows = study.sample.rows
    labels = panel.units[rows]
    if cluster is not None:
        codes, names = panel.categories(cluster)
        labels = names[codes.max(axis=1)[rows]]
    first = np.unique(study.clusters, return_index=True)[1]
    units = panel.units[rows[study.in_turn(np.arange(len(rows)))]]
    return Lineup(tuple(labels[first].tolist()), tuple(units.tolist()))


def follow(study: Study, own: Lineup, leader: Lineup) -> Study:
    """Return a fresh study with the leader's order of draws. No estimate depends on that order."""
    if own == leader or not own.suits(leader):
        return study
    places = {label: k for k, label in enumerate(leader.clusters)}
    clusters = np.array([places[label] for label in own.clusters], np.intp)[study.clusters]
    places = {label: k for k, label in enumerate(leader.units)}
    ranks = np.empty_like(clusters)
    turns = study.in_turn(np.arange(len(clusters)))
    ranks[turns] = [places.get(unit, len(places) + k) for k, unit in enumerate(own.units)]
    return replace(study, sample=replace(study.sample), clusters=clusters, ranks=ranks)

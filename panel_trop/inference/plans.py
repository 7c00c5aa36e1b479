"""Which units make up each draw. A plan is small, and makes any draw from its number alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.study import Study


@dataclass(frozen=True)
class Resample:
    """Some units of a sample. Those at the positions `actors` stand for its units `models`."""

    units: Rows
    counts: Floats
    actors: Rows
    models: Rows
    placebo: bool = False

    def apply(self, sample: Sample) -> Sample:
        """Return the drawn sample."""
        drawn = sample.take(self.units, self.counts)
        return drawn.imitate(self.actors, sample, self.models) if self.placebo else drawn


class Plan(Protocol):
    """`size` draws. Each is one or more resamples, which stand for different treated units."""

    @property
    def kind(self) -> str: ...

    @property
    def size(self) -> int: ...

    def draw(self, study: Study, index: int) -> list[Resample]: ...


@dataclass(frozen=True)
class Strata:
    """The clusters with a target, all the others, and those of them that are never treated."""

    treated: Rows
    others: Rows
    controls: Rows
    total: int


def strata(study: Study) -> Strata:
    """Sort the clusters by their role."""

    def build() -> Strata:
        sample, clusters = study.sample, study.clusters
        exposed = np.bincount(clusters, sample.treated.any(axis=1)) > 0
        treated = np.unique(clusters[sample.treated_units])
        others = np.setdiff1d(np.arange(len(exposed)), treated)
        return Strata(treated, others, np.flatnonzero(~exposed), len(exposed))

    return study.sample.remember("strata", build)


def _with_counts(study: Study, per_cluster: Floats) -> list[Resample]:
    counts = per_cluster[study.clusters].astype(float)
    units = np.flatnonzero(counts)
    actors = np.flatnonzero(study.sample.targets[units].any(axis=1))
    return [Resample(units, counts[units], actors, units[actors])]


@dataclass(frozen=True)
class Bootstrap:
    """Algorithm 3: treated and other clusters are drawn separately, with replacement."""

    size: int
    seed: int
    kind: str = "bootstrap"

    def draw(self, study: Study, index: int) -> list[Resample]:
        groups, rng = strata(study), np.random.default_rng([self.seed, 4, index])
        parts = [groups.treated, groups.others]
        if len(groups.others) == 1 and len(groups.treated) > 1:  # alone, it would be in every draw
            parts = [np.arange(groups.total)]
        drawn = np.concatenate(
            [part[(rng.random(len(part)) * len(part)).astype(int)] for part in parts]
        )
        return _with_counts(study, np.bincount(drawn, minlength=groups.total).astype(float))


@dataclass(frozen=True)
class Jackknife:
    """Each cluster is left out once."""

    size: int
    kind: str = "jackknife"

    def draw(self, study: Study, index: int) -> list[Resample]:
        return _with_counts(study, (np.arange(self.size) != index).astype(float))


@dataclass(frozen=True)
class Placebo:
    """The treated clusters are removed, and controls are given their paths.

    `listed` holds every assignment, where there are few. `batch` limits how many controls
    are given a path in one panel.
    """

    size: int
    seed: int
    batch: int
    listed: tuple[tuple[int, ...], ...] | None = None
    kind: str = "placebo"

    def draw(self, study: Study, index: int) -> list[Resample]:
        groups, rng = strata(study), np.random.default_rng([self.seed, 5, index])
        if self.listed is not None:
            chosen = groups.controls[list(self.listed[index])]
            return [_assign(study, groups.treated, chosen, rng)]
        n_batches = math.ceil(len(groups.treated) / self.batch)
        batches = np.array_split(rng.permutation(groups.treated), n_batches)
        pool = np.resize(rng.permutation(groups.controls), len(groups.treated))
        chosen_ones = np.split(pool, np.cumsum([len(batch) for batch in batches])[:-1])
        return [_assign(study, *pair, rng) for pair in zip(batches, chosen_ones, strict=True)]


def _assign(study: Study, treated: Rows, chosen: Rows, rng: np.random.Generator) -> Resample:
    """Give each chosen cluster a treated one's paths, unit for unit. Spare units leave."""
    clusters, groups = study.clusters, strata(study)
    keep = np.isin(clusters, groups.controls)
    if groups.total == len(clusters):
        actors, models = chosen, treated
    else:
        pairs = []
        for real, stand_in in zip(treated, chosen, strict=True):
            members = rng.permutation(np.flatnonzero(clusters == real))
            members = members[np.argsort(~study.sample.targets[members].any(axis=1), kind="stable")]
            hosts = rng.permutation(np.flatnonzero(clusters == stand_in))
            keep[hosts[len(members) :]] = False
            pairs += list(zip(hosts, members, strict=False))
        actors, models = np.array(pairs).T
    units = np.flatnonzero(keep)
    return Resample(units, np.ones(len(units)), units.searchsorted(actors), models, placebo=True)


def _assignments(free: Sequence[int], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if not sizes:
        yield ()
        return
    for some in itertools.combinations(free, sizes[0]):
        for rest in _assignments([k for k in free if k not in some], sizes[1:]):
            yield some + rest


def placebo_plan(study: Study, reps: int, seed: int) -> Placebo:
    """List every assignment if there are at most `reps`; otherwise draw them at random.

    With no more controls than treated clusters, the paths are given out in batches.
    """
    groups, sample = strata(study), study.sample
    n_treated, n_controls = len(groups.treated), len(groups.controls)
    if n_controls <= n_treated:
        return Placebo(reps, seed, max(1, n_controls // 2))
    if n_controls > reps:
        return Placebo(reps, seed, n_treated)
    alike: dict[bytes, list[int]] = {}  # swapping two controls between like paths changes nothing
    for position, cluster in enumerate(groups.treated):
        rows = study.clusters == cluster
        weights = np.where(sample.targets[rows], study.weights[rows], -1.0)
        alike.setdefault(weights.tobytes() + sample.untreated[rows].tobytes(), []).append(position)
    sizes = [len(positions) for positions in alike.values()]
    if math.perm(n_controls, n_treated) // math.prod(map(math.factorial, sizes)) > reps:
        return Placebo(reps, seed, n_treated)
    rng, order = np.random.default_rng([seed, 6]), np.argsort(np.concatenate(list(alike.values())))
    listed = []
    for assignment in _assignments(range(n_controls), sizes):
        parts = np.split(np.array(assignment), np.cumsum(sizes)[:-1])
        listed.append(tuple(np.concatenate([rng.permutation(p) for p in parts])[order].tolist()))
    return Placebo(len(listed), seed, n_treated, tuple(listed))

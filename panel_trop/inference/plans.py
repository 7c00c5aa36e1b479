"""Which units make up each draw. A plan is small, and makes any draw from its number alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.sides import pools, sides


@dataclass(frozen=True)
class Resample:
    """Some units of a sample. Those at the positions `actors` stand for its units `models`.

    Their effects are multiplied by `sign`.
    """

    units: Rows
    counts: Floats
    actors: Rows
    models: Rows
    placebo: bool = False
    sign: float = 1.0

    def apply(self, sample: Sample) -> Sample:
        """Return the drawn sample."""
        drawn = sample.take(self.units, self.counts)
        return drawn.imitate(self.actors, sample, self.models) if self.placebo else drawn


class Plan(Hashable, Protocol):
    """`size` draws. Each is one or more resamples, which stand for different treated units."""

    @property
    def kind(self) -> str: ...

    @property
    def size(self) -> int: ...

    def draw(self, study: Study, index: int) -> list[Resample]: ...


def _with_counts(study: Study, per_cluster: Floats) -> list[Resample]:
    counts = per_cluster[study.clusters].astype(float)
    units = np.flatnonzero(counts)
    actors = np.flatnonzero(study.sample.targets[units].any(axis=1))
    return [Resample(units, counts[units], actors, units[actors])]


@dataclass(frozen=True)
class Bootstrap:
    """Algorithm 3: treated and other clusters are drawn separately, with replacement.

    Under strata each pool is drawn from by itself. Pools can be small, and n draws from n find
    only (n − 1) / n of their variance, so there is one draw fewer (McCarthy and Snowden, 1985).
    """

    size: int
    seed: int
    kind: str = "bootstrap"

    def draw(self, study: Study, index: int) -> list[Resample]:
        groups, rng = sides(study), np.random.default_rng([self.seed, 4, index])
        if (within := pools(study)) is not None:
            drawn = np.concatenate([rng.choice(p, max(len(p) - 1, 1)) for p in within.pools])
            times = np.bincount(drawn, minlength=groups.total)
            return _with_counts(study, times[within.block].astype(float))
        parts = [groups.treated, groups.others]
        if len(groups.others) == 1 and len(groups.treated) > 1:  # alone, it would be in every draw
            parts = [np.arange(groups.total)]
        drawn = np.concatenate(
            [part[(rng.random(len(part)) * len(part)).astype(int)] for part in parts]
        )
        return _with_counts(study, np.bincount(drawn, minlength=groups.total).astype(float))


@dataclass(frozen=True)
class Jackknife:
    """Each cluster is left out once. A stratum with one control goes as a whole."""

    size: int
    kind: str = "jackknife"

    def draw(self, study: Study, index: int) -> list[Resample]:
        return _with_counts(study, (_blocks(study) != index).astype(float))


def _blocks(study: Study) -> Rows:
    within = pools(study)
    block = np.arange(sides(study).total) if within is None else within.block
    return np.unique(block, return_inverse=True)[1]


def jackknife_plan(study: Study) -> Jackknife:
    """Return the plan with a draw for each cluster."""
    return Jackknife(int(_blocks(study).max()) + 1)


@dataclass(frozen=True)
class Placebo:
    """The treated clusters are removed, and controls are given their paths.

    `listed` holds every assignment, where there are few. `batch` limits how many controls
    are given a path in one panel. One batch's stand-ins are the next one's donors, so their
    errors would cancel in an average; a random sign for each batch prevents that.
    """

    size: int
    seed: int
    batch: int
    listed: tuple[tuple[int, ...], ...] | None = None
    kind: str = "placebo"

    def draw(self, study: Study, index: int) -> list[Resample]:
        groups, seed = sides(study), [self.seed, 5, index]
        if self.listed is not None:
            return _assign(study, groups.treated, groups.controls[list(self.listed[index])], seed)
        rng = np.random.default_rng(seed)
        if groups.matched:
            chosen, home = np.empty_like(groups.treated), groups.sources
            for stratum in dict.fromkeys(home[groups.treated].tolist()):
                own, theirs = (home[c] == stratum for c in (groups.treated, groups.controls))
                chosen[own] = rng.permutation(groups.controls[theirs])[: own.sum()]
            return _assign(study, groups.treated, chosen, rng)
        n_batches = math.ceil(len(groups.treated) / self.batch)
        treated, controls = rng.permutation(groups.treated), rng.permutation(groups.controls)
        if n_batches == 1 and len(treated) <= len(controls):
            return _assign(study, treated, controls[: len(treated)], rng)
        batches, pool = np.array_split(treated, n_batches), np.resize(controls, len(treated))
        chosen_ones = np.split(pool, np.cumsum([len(batch) for batch in batches])[:-1])
        parts = [_assign(study, *pair, rng) for pair in zip(batches, chosen_ones, strict=True)]
        signs = np.r_[1.0, rng.choice([-1.0, 1.0], n_batches - 1)]
        return [replace(r, sign=s) for part, s in zip(parts, signs, strict=True) for r in part]


def _roles(sample: Sample, members: Rows, n_hosts: int) -> list[Rows]:
    """Return the members that each stand-in unit plays, in one round after another.

    With too few units, those with the same cells share one, and the others wait their turn.
    """
    wanted = sample.targets[members].any(axis=1)
    if wanted.sum() <= n_hosts:
        return list(members[np.argsort(~wanted, kind="stable")][:n_hosts, None])
    members = members[wanted]
    masks = (sample.untreated, sample.treated, sample.targets, sample.arms)
    cells = np.hstack([mask[members] for mask in masks if mask is not None])
    kinds = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    roles = [members[kinds == kind] for kind in dict.fromkeys(kinds.tolist())]
    while len(roles) < n_hosts:
        largest = roles.pop(int(np.argmax([len(role) for role in roles])))
        roles += np.array_split(largest, 2)
    return roles


def _standing_in(donors: Mask, actors: Rows, models: Rows) -> Resample:
    keep = donors.copy()
    keep[actors] = True
    units = keep.nonzero()[0]
    return Resample(units, np.ones(len(units)), units.searchsorted(actors), models, True)


def _assign(
    study: Study, treated: Rows, chosen: Rows, seed: np.random.Generator | list[int]
) -> list[Resample]:
    """Give each chosen cluster the paths of all of a treated one's units. Spare units leave."""
    clusters, groups = study.clusters, sides(study)
    free = np.zeros(groups.total, bool)
    free[groups.untreated], free[chosen] = True, False
    if groups.total == len(clusters):
        unit_of = clusters.argsort()
        return [_standing_in(free[clusters], unit_of[chosen], unit_of[treated])]
    rounds: dict[int, list[tuple[int, int]]] = {}
    rng, donors = np.random.default_rng(seed), free[clusters]
    for real, stand_in in zip(treated, chosen, strict=True):
        members = rng.permutation(study.in_turn(np.flatnonzero(clusters == real)))
        hosts = rng.permutation(study.in_turn(np.flatnonzero(clusters == stand_in)))
        for k, role in enumerate(_roles(study.sample, members, len(hosts))):
            rounds.setdefault(k // len(hosts), []).extend((hosts[k % len(hosts)], m) for m in role)
    return [_standing_in(donors, *np.array(pairs).T) for pairs in rounds.values()]


def stand_ins_of(study: Study, plan: Plan) -> Rows:
    """Return the (draws × treated units) units that stand in."""

    def draw(index: int) -> Rows:
        actors = np.arange(len(study.clusters))
        for resample in plan.draw(study, index):
            actors[resample.models] = resample.units[resample.actors]
        return actors[study.sample.treated_units]

    rows = study.sample.remember(("stand-ins", plan), lambda: [*map(draw, range(plan.size))])
    return np.array(rows)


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
    groups, sample = sides(study), study.sample
    n_treated, n_controls = len(groups.treated), len(groups.controls)
    if n_controls <= n_treated:
        return Placebo(reps, seed, max(1, n_controls // 2))
    if n_controls > reps or np.ptp(groups.sources[groups.treated]):
        return Placebo(reps, seed, n_treated)
    alike: dict[bytes, list[int]] = {}  # swapping two controls between like paths changes nothing
    for position, cluster in enumerate(groups.treated):
        rows = study.clusters == cluster
        weights = np.where(sample.targets[rows], sample.cell_weights[rows], -1.0)
        arms = b"" if sample.arms is None else sample.arms[rows].tobytes()
        alike.setdefault(weights.tobytes() + sample.untreated[rows].tobytes() + arms, []).append(
            position
        )
    sizes = [len(positions) for positions in alike.values()]
    if math.perm(n_controls, n_treated) // math.prod(map(math.factorial, sizes)) > reps:
        return Placebo(reps, seed, n_treated)
    rng, order = np.random.default_rng([seed, 6]), np.argsort(np.concatenate(list(alike.values())))
    listed, ends = [], list(itertools.pairwise([0, *itertools.accumulate(sizes)]))
    for assignment in _assignments(range(n_controls), sizes):
        chosen = np.array(assignment)
        for start, stop in ends:
            rng.shuffle(chosen[start:stop])
        listed.append(tuple(chosen[order].tolist()))
    return Placebo(len(listed), seed, n_treated, tuple(listed))

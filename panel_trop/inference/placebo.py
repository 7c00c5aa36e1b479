"""The plain placebo: the treated clusters are removed, and controls are given their treatment.

It is Algorithm 4 of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import Traits
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.clusters import SampleSizes, treatment_groups, units_of
from panel_trop.inference.draws import Draws, Procedure, deviations, relative_to
from panel_trop.inference.method import Estimand, Refitting, Resample, noun
from panel_trop.inference.options import InferenceOptions
from panel_trop.inference.prediction_errors import noise_ratio

_MUCH_NOISIER = 2.0


@dataclass(frozen=True)
class PlainPlacebo(Refitting):
    """The variance is the mean square of the controls' estimated effects, over the assignments.

    `listed` holds every assignment, where there are few. A backtest may give out the treatment
    of only `n_treated` clusters in each draw.
    """

    kind: ClassVar[str] = "placebo"
    size: int
    seed: int
    listed: tuple[tuple[int, ...], ...] | None = None
    n_treated: int | None = None

    @classmethod
    def of(cls, study: Study, options: InferenceOptions, traits: Traits) -> Self:
        return cls.at_most(study, options.n_draws, options.seed)

    @classmethod
    def at_most(cls, study: Study, reps: int, seed: int) -> Self:
        """List every assignment if there are at most `reps`; otherwise draw them at random."""
        listed = _every_assignment(study, reps, seed)
        return cls(len(listed), seed, listed) if listed else cls(reps, seed)

    @classmethod
    def obstacle(cls, study: Study, options: InferenceOptions) -> str | None:
        groups = treatment_groups(study)
        if len(groups.controls) > len(groups.treated):
            return None
        reason = (
            f"The placebo needs more never-treated {noun(options)}s than treated ones, but the "
            f"panel has {len(groups.controls):,} and {len(groups.treated):,}."
        )
        if len(groups.controls) < len(groups.untreated):
            reason += " Only controls that are observed before and during treatment count."
        if study.sample.strata is not None:
            reason += " A control needs another in its own stratum."
        return reason

    @classmethod
    def cautions(cls, study: Study, options: InferenceOptions, procedure: Procedure) -> list[str]:
        controls = units_of(study, treatment_groups(study).controls)
        ratio = noise_ratio(procedure.rescaled(study), controls)
        message = (
            f"Before treatment the treated units are {ratio:.2f} times as noisy as the controls, "
            "so the placebo standard error is too small. cov_type='studentized' allows for that."
        )
        return [message] if ratio > _MUCH_NOISIER else []

    def resamples(self, study: Study, index: int) -> list[Resample]:
        groups = treatment_groups(study)
        rng = np.random.default_rng([self.seed, 5, index])
        if self.listed is not None:
            return _assign(study, groups.treated, groups.controls[list(self.listed[index])], rng)
        if groups.matched:
            chosen = np.empty_like(groups.treated)
            strata = groups.placebo_strata
            for stratum in dict.fromkeys(strata[groups.treated].tolist()):
                own = strata[groups.treated] == stratum
                controls = groups.controls[strata[groups.controls] == stratum]
                chosen[own] = rng.permutation(controls)[: own.sum()]
            return _assign(study, groups.treated, chosen, rng)
        treated = rng.permutation(groups.treated)[: self.n_treated]
        chosen = np.resize(rng.permutation(groups.controls), len(treated))
        return _assign(study, treated, chosen, rng)

    def deviations(self, draws: Draws, estimand: Estimand) -> tuple[Floats, Floats]:
        values = deviations(self.kind, estimand.averages.of(draws.effects, draws.counts))
        values *= strata_factors(estimand.sizes, estimand.study)
        return relative_to(values, estimand.reference), estimand.sizes.n_placebos - 1.0

    def placebo_units(self, study: Study) -> Positions:
        """Return the (draws × treated units) controls that get each unit's treatment."""

        def draw(index: int) -> Positions:
            units = np.arange(len(study.clusters))
            for resample in self.resamples(study, index):
                units[resample.treated] = resample.units[resample.positions]
            return units[study.sample.treated_units]

        return np.array(study.sample.remember(self, lambda: [*map(draw, range(self.size))]))


def strata_factors(sizes: SampleSizes, study: Study) -> Floats:
    """Return what rescales placebo units from other strata, which may have many more donors.

    It is the root of the statistic's variance under equal noise over that of its placebos, and at
    least one. A placebo unit with n − 1 donors has the variance ``1 + 1 / (n − 1)``.
    """
    groups = treatment_groups(study)
    sample = study.sample
    if sample.strata is None or groups.matched or not len(groups.controls):
        return np.ones(len(sizes.own))
    donors = np.bincount(sample.strata[sample.controls], minlength=sample.strata.max() + 1)
    theirs = donors[sample.strata[units_of(study, groups.controls)]]
    drawn = 1.0 + np.mean(1.0 / np.maximum(theirs - 1.0, 1.0))
    own = np.maximum(sizes.own, 1e-300)
    shared = np.maximum(sizes.total**2 - own, 0.0) / len(groups.controls)
    return np.sqrt(np.maximum((own + sizes.other) / (own * drawn + shared), 1.0))


def _shares_of_cluster(sample: Sample, treated: Positions, n_placebos: int) -> list[Positions]:
    """Return the treated units that each unit of a placebo cluster serves, round after round.

    With too few placebo units, treated ones with the same cells share one, and the others wait.
    """
    wanted = sample.targets[treated].any(axis=1)
    if wanted.sum() <= n_placebos:
        return list(treated[np.argsort(~wanted, kind="stable")][:n_placebos, None])
    treated = treated[wanted]
    masks = (sample.untreated, sample.treated, sample.targets, sample.arms)
    cells = np.hstack([mask[treated] for mask in masks if mask is not None])
    kinds = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    shares = [treated[kinds == kind] for kind in dict.fromkeys(kinds.tolist())]
    while len(shares) < n_placebos:
        largest = shares.pop(int(np.argmax([len(share) for share in shares])))
        shares += np.array_split(largest, 2)
    return shares


def _resample(donors: Mask, placebos: Positions, treated: Positions) -> Resample:
    """Return the sample of the donors and the placebo units, which get the treatment."""
    keep = donors.copy()
    keep[placebos] = True
    units = keep.nonzero()[0]
    return Resample(units, np.ones(len(units)), units.searchsorted(placebos), treated, True)


def _assign(
    study: Study, treated: Positions, chosen: Positions, rng: np.random.Generator
) -> list[Resample]:
    """Give each chosen cluster the treatment of all of a treated one's units. Spare units leave."""
    groups = treatment_groups(study)
    free = np.zeros(groups.total, bool)
    free[groups.untreated] = True
    free[chosen] = False
    donors = free[study.clusters]
    if groups.total == len(study.clusters):
        unit_of = study.clusters.argsort()
        return [_resample(donors, unit_of[chosen], unit_of[treated])]
    # A placebo cluster with too few units serves in several rounds, each of which is a refit.
    rounds: dict[int, list[tuple[int, int]]] = {}
    for real, placebo in zip(treated, chosen, strict=True):
        own = rng.permutation(study.in_turn(np.flatnonzero(study.clusters == real)))
        theirs = rng.permutation(study.in_turn(np.flatnonzero(study.clusters == placebo)))
        for k, share in enumerate(_shares_of_cluster(study.sample, own, len(theirs))):
            turn, place = divmod(k, len(theirs))
            rounds.setdefault(turn, []).extend((theirs[place], unit) for unit in share)
    return [_resample(donors, *np.array(pairs).T) for pairs in rounds.values()]


def _combinations(free: Sequence[int], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield each way to pick disjoint sets of these `sizes`, written one after another."""
    if not sizes:
        yield ()
        return
    for some in itertools.combinations(free, sizes[0]):
        for rest in _combinations([k for k in free if k not in some], sizes[1:]):
            yield some + rest


def _every_assignment(study: Study, most: int, seed: int) -> tuple[tuple[int, ...], ...]:
    """Return each distinct choice of controls for the treated clusters; none if over `most`."""
    groups = treatment_groups(study)
    sample = study.sample
    n_treated = len(groups.treated)
    n_controls = len(groups.controls)
    several_strata = np.ptp(groups.placebo_strata[groups.treated]) > 0
    if several_strata or not n_treated < n_controls <= most:
        return ()
    alike: dict[bytes, list[int]] = {}  # swapping two controls between like paths changes nothing
    per_copy = sample.weights_per_copy / sample.weights_per_copy.max()
    per_copy = per_copy.astype(np.float32)  # so that rounding parts no two paths
    for position, cluster in enumerate(groups.treated):
        rows = study.clusters == cluster
        weights = np.where(sample.targets[rows], per_copy[rows], -1.0)
        arms = b"" if sample.arms is None else sample.arms[rows].tobytes()
        path = weights.tobytes() + sample.untreated[rows].tobytes() + arms
        alike.setdefault(path, []).append(position)
    sizes = [len(positions) for positions in alike.values()]
    n_assignments = math.perm(n_controls, n_treated) // math.prod(map(math.factorial, sizes))
    if n_assignments > most:
        return ()
    rng = np.random.default_rng([seed, 6])
    order = np.argsort(np.concatenate(list(alike.values())))
    listed = []
    for combination in _combinations(range(n_controls), sizes):
        chosen = np.array(combination)
        for start, stop in itertools.pairwise([0, *itertools.accumulate(sizes)]):
            rng.shuffle(chosen[start:stop])
        listed.append(tuple(chosen[order].tolist()))
    return tuple(listed)

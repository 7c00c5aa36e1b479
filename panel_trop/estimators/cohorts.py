"""Any estimator, with each cohort compared with the never-treated units alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from panel_trop.estimators.base import (
    CellWeights,
    Estimate,
    Estimator,
    LeftOut,
    Profile,
    Reach,
    Traits,
)
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.options import Lambdas
from panel_trop.parallel import SERIAL, Runner


def _parts(sample: Sample) -> Iterator[tuple[int, Rows, Sample]]:
    """Yield each cohort's first period, its units with the controls, and their sample."""
    units = sample.treated_units
    adoption = sample.treated[units].argmax(axis=1)
    for first in np.unique(adoption).tolist() if len(sample.controls) else ():
        rows = np.union1d(units[adoption == first], sample.controls)
        yield first, rows, sample.take(rows)


@dataclass(frozen=True)
class ByCohort(Estimator):
    """`each` holds what a cohort's draws use in place of `inner`, by its first period."""

    inner: Estimator
    each: Mapping[int, Estimator] = field(default_factory=dict, compare=False)

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, donors="never-treated", tunable=False)

    def cost(self, sample: Sample) -> tuple[int, float]:
        return self.inner.cost(sample)

    def reach(self, sample: Sample) -> Reach:
        targets, filled = np.zeros((2, *sample.targets.shape), bool)
        for _, rows, part in _parts(sample):
            found = self.inner.reach(part)
            targets[rows] |= found.targets & part.untreated.any(axis=0)
            filled[rows] |= found.filled
        return Reach(targets, filled)

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        (effects, fitted), learnt = np.full((2, *sample.outcome.shape), np.nan), {}
        for first, rows, part in _parts(sample):
            learnt[first] = self.each.get(first, self.inner).fit(part, runner, detailed)
            effects[rows] = np.fmax(effects[rows], learnt[first].effects)
            fitted[rows] = np.fmax(fitted[rows], learnt[first].counterfactual)
        gap = max((estimate.gap for estimate in learnt.values()), default=0.0)
        slopes = np.full(len(sample.covariates), np.nan)  # each cohort has its own
        return Estimate(effects, fitted, slopes, gap, learnt=learnt)

    @property
    def penalties(self) -> Lambdas | None:
        return self.inner.penalties

    def left_out(self, sample: Sample, controls: Rows, folded: bool = True) -> list[LeftOut]:
        return [
            replace(found, members=rows[found.members], controls=rows[found.controls])
            for first, rows, part in _parts(sample)
            for found in self.each.get(first, self.inner).left_out(
                part, np.flatnonzero(np.isin(rows, controls)), folded
            )
        ]

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        each = {first: self.inner.in_draws(own, hold) for first, own in estimate.learnt.items()}
        return replace(self, each=each)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        for first, rows, part in _parts(sample):
            for found in self.each.get(first, self.inner).weights(part):
                cells = np.column_stack([rows[found.cells[:, 0]], found.cells[:, 1]])
                across = np.bincount(rows, found.unit.shares(), len(sample.rows))
                yield CellWeights(cells, Profile(across.astype(float)), found.time)

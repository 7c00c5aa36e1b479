"""Any estimator, with each cohort compared with the never-treated units alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Estimate, LeftOut, Profile, Traits
from panel_trop.estimators.parted import Part, Parted
from panel_trop.estimators.sample import Sample


class ByCohort(Parted):
    """A part is the units that adopt in one period, and the controls."""

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, donors="never-treated", tunable=False)

    def _split(self, sample: Sample) -> Iterator[Part]:
        units = sample.treated_units
        adoption = sample.treated[units].argmax(axis=1)
        for first in np.unique(adoption).tolist() if len(sample.controls) else ():
            rows = np.union1d(units[adoption == first], sample.controls)
            yield Part(first, rows, sample.take(rows))

    def _coefficients(self, sample: Sample, parts: Sequence[Estimate], shares: Floats) -> Floats:
        return np.full(len(sample.covariates), np.nan)  # each cohort has its own

    def _spread(self, weights: Profile, rows: Positions, size: int) -> Profile:
        return super()._spread(Profile(weights.shares()), rows, size)

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        return [
            replace(found, members=rows[found.members], controls=rows[found.controls])
            for estimator, (_, rows, part) in self._parts(sample)
            for found in estimator.left_out(part, np.flatnonzero(np.isin(rows, controls)), folded)
        ]

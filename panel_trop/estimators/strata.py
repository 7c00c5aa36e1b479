"""Any estimator, with each unit compared only with those of its own stratum."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Estimate, Traits
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.parted import Part, Parted
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.two_way import linked


def parts(sample: Sample) -> dict[int, tuple[Positions, Sample]]:
    """Return the units of each stratum, and their sample, by the stratum's code.

    The covariates' slopes are common to all strata, so each part's outcome is net of them.
    """

    def split() -> dict[int, tuple[Positions, Sample]]:
        codes = np.zeros(len(sample.outcome), np.intp) if sample.strata is None else sample.strata
        outcome = first_stage(sample).adjusted
        none = sample.covariates[:0]
        bare = replace(
            sample, outcome=outcome, covariates=none, slopes=None, strata=None, baseline=None
        )
        return {int(codes[rows[0]]): (rows, bare.take(rows)) for rows in sample.by_stratum()}

    return sample.remember("parts", split)


class ByStratum(Parted):
    """The option ``within``. A stratum may have too few controls to show its own errors."""

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, holds_errors=False)

    def _split(self, sample: Sample) -> Iterator[Part]:
        for key, (rows, part) in parts(sample).items():
            if part.targets.any() and (targets := part.targets & linked(part.untreated)).any():
                inside = sample.covariates[:, rows] if self.traits.inner_covariates else None
                part = part if inside is None else replace(part, covariates=inside)
                yield Part(key, rows, replace(part, targets=targets))

    def _coefficients(self, sample: Sample, parts: Sequence[Estimate], shares: Floats) -> Floats:
        """Slopes that a stratum estimates for itself are departures from the common ones."""
        common = first_stage(sample).coefficients
        if not (parts and self.traits.inner_covariates):
            return common
        slopes: Floats = common + shares @ np.nan_to_num([part.coefficients for part in parts])
        return slopes

"""Any estimator, with each unit compared only with those of its own stratum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Rows, Sample


def parts(sample: Sample) -> dict[int, tuple[Rows, Sample]]:
    """Return the units of each stratum, and their sample, by the stratum's code.

    The covariates' slopes are common to all strata, so each part's outcome is net of them.
    """

    def split() -> dict[int, tuple[Rows, Sample]]:
        codes = np.zeros(len(sample.outcome), np.intp) if sample.strata is None else sample.strata
        outcome, none = first_stage(sample).adjusted, sample.covariates[:0]
        bare = replace(sample, outcome=outcome, covariates=none, slopes=None, strata=None)
        return {int(codes[rows[0]]): (rows, bare.take(rows)) for rows in sample.by_stratum()}

    return sample.remember("parts", split)

"""Any estimator, with each arm fitted by itself against the controls that all share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panel_trop.estimators.parted import Part, Parted
from panel_trop.estimators.sample import Sample


class ByArm(Parted):
    """In a part, the other arms' cells are neither targets nor controls."""

    def _split(self, sample: Sample) -> Iterator[Part]:
        rows = np.arange(len(sample.outcome))
        codes = np.zeros(sample.outcome.shape, np.intp) if sample.arms is None else sample.arms
        for code in np.unique(codes[sample.targets]).tolist():
            yield Part(code, rows, replace(sample, targets=sample.targets & (codes == code)))

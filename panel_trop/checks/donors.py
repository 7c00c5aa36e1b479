"""The weights on the controls and on the untreated periods, in the balancing form."""

from __future__ import annotations

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.fit import Fit


def donor_weights(fit: Fit) -> tuple[Floats, Floats]:
    """Return the mean, over the targets, of the weights on the sample's units and periods."""

    def average() -> tuple[Floats, Floats]:
        sample = fit.study.sample
        across, along = (np.zeros(size) for size in sample.outcome.shape)
        shares = sample.cell_weights / sample.cell_weights[sample.targets].sum()
        for part in fit.estimator.weights(sample):
            unit, period = part.targets_in(sample)
            for t in np.unique(period):
                across += shares[unit[period == t], t].sum() * part.unit.on(sample.untreated[:, t])
            for i in np.unique(unit):
                along += shares[i, period[unit == i]].sum() * part.time.on(sample.untreated[i])
        return across, along

    return fit.remember("donors", average)

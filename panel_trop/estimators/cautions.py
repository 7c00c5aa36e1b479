"""Quick looks at a sample, for the options that it may need. Nothing here changes a number."""

from __future__ import annotations

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.learnt import harmed
from panel_trop.estimators.sample import Sample
from panel_trop.exceptions import CovariateWarning, InferenceWarning, PanelTropWarning, listed

_FEWEST_CONTROLS = 5
_SHORTEST_HISTORY = 6
_FAR = 3.0  # times the largest or the noisiest control
_NOISIER = 1.5


def covariate_harm(estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn where two-way slopes do harm, but were asked for, or are held in a check."""
    if not harmed(estimator, sample):
        return []
    message = (
        "The covariates' two-way slopes fit trends that the weights would have caught, and add "
        "noise to the untreated outcomes. covariate_method='learnt' avoids that."
    )
    return [CovariateWarning(message)]


def outsized(panel: PanelData, estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn of treated units far larger or noisier than any control, whose errors no draw shows."""
    units = sample.treated_units
    controls = sample.controls
    if estimator.traits.relative or len(controls) < _FEWEST_CONTROLS:
        return []
    values = np.ma.masked_array(sample.outcome, ~sample.untreated)
    early = ~np.logical_or.accumulate(sample.treated.any(axis=0))
    values = values[:, early] if early.sum() >= _SHORTEST_HISTORY else values
    changes = np.ma.diff(values, axis=1)
    changes = changes - changes[controls].mean(axis=0)
    noise = np.abs(changes - changes.mean(axis=1, keepdims=True)).mean(axis=1).filled(0.0)
    sizes = values.mean(axis=1).filled(0.0)
    loudest = noise[controls].max()
    amounts = values.min() >= 0.0 and panel.scale.kind == "level"
    far = noise[units] > _FAR * loudest
    far |= (
        amounts
        & (sizes[units] > _FAR * sizes[controls].max())
        & (noise[units] > _NOISIER * loudest)
    )
    far &= (changes[units].count(axis=1) >= _SHORTEST_HISTORY - 1) & (loudest > 1e-9 * sizes.std())
    if not far.any():
        return []
    remedy = "pass relative=True" if amounts else "fit the quantity itself with relative=True"
    message = (
        "Far larger or noisier than every control: "
        f"{listed(panel.units[np.sort(sample.rows[units[far]])])}. The controls then say little "
        f"about the error, and the interval may be too narrow. If units differ in size, {remedy}."
    )
    return [InferenceWarning(message)]

"""Quick looks at a sample, for the options that it may need. Nothing here changes a number."""

from __future__ import annotations

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.filling import fill_gaps
from panel_trop.estimators.sample import Sample
from panel_trop.exceptions import CovariateWarning, InferenceWarning, PanelTropWarning, listed
from panel_trop.options import NO_WEIGHTS
from panel_trop.solver.two_way import two_way_fit

_FEWEST_CONTROLS, _SHORTEST_HISTORY = 10, 6
_HARM, _CLEAR = 1.4, 3.0  # a ratio of errors, and its t statistic
_ROWS_A_VIEW = 5  # with fewer, the regression's own noise passes for harm
_FAR = 3.0  # times the largest or the noisiest control
_NOISIER = 1.5


def _forecast_errors(paths: Floats, first: int, weighted: bool) -> Floats:
    """Return the size of each row's error under time weights that the other rows chose."""
    past, length = paths[:, :first], min(paths.shape[1] - first, first // 3)
    level, features = past.mean(axis=1), [np.ones(len(paths))]
    if weighted:
        views = past[:, -1:], past[:, -length:], past[:, -2 * length :], past[:, first // 2 :]
        features += [view.mean(axis=1) - level for view in views[: len(paths) // _ROWS_A_VIEW]]
    basis, values, _ = np.linalg.svd(
        np.array([f / (np.abs(f).max() or 1.0) for f in features]).T, full_matrices=False
    )
    basis, later = basis[:, values > 1e-8 * values[0]], paths[:, first:].mean(axis=1) - level
    errors: Floats = np.abs(later - basis @ (later @ basis))
    return errors / np.maximum(1.0 - (basis * basis).sum(axis=1), 0.1)


def covariate_harm(estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn if residualizing clearly raises the controls' errors in the treated periods."""
    if not len(sample.covariates):
        return []
    traits, (_, sample) = estimator.traits, estimator.core(sample)
    if traits.learnt_slopes or traits.inner_covariates:
        return []
    first = int(np.median(sample.treated[sample.treated_units].argmax(axis=1)))
    stop = int(np.flatnonzero(sample.targets.any(axis=0))[-1]) + 1
    known = sample.untreated[:, :stop]
    rows = ~sample.treated.any(axis=1) & known[:, :first].any(axis=1) & known[:, first:].any(axis=1)
    seen = np.asarray(known[rows].any(axis=0))
    known, first = known[rows][:, seen], int(seen[:first].sum())
    if len(known) < _FEWEST_CONTROLS or first < _SHORTEST_HISTORY:
        return []
    errors = []
    for outcome in (sample.outcome, first_stage(sample).adjusted):
        paths = sample.net_of_strata(outcome)[rows, :stop][:, seen]
        paths = paths if known.all() else fill_gaps(paths, two_way_fit(paths, known), known, ~known)
        errors.append(
            _forecast_errors(np.nan_to_num(paths), first, estimator.penalties != NO_WEIGHTS)
        )
    plain, adjusted = errors
    excess = (adjusted - plain) / (adjusted + plain + np.median(plain) + 1e-300)
    clear = excess.mean() * np.sqrt(len(excess)) > _CLEAR * excess.std()
    if not clear or adjusted.mean() <= _HARM * plain.mean() + 1e-9 * np.nanstd(paths):
        return []
    message = (
        "The covariates make the controls clearly harder to predict, and so probably the treated "
        "units too: their slopes fit trends that the weights would have caught. Use "
        "covariate_method='learnt', or drop them."
    )
    return [CovariateWarning(message)]


def outsized(panel: PanelData, estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn of treated units far larger or noisier than any control, whose errors no draw shows."""
    units, controls = sample.treated_units, sample.controls
    if estimator.traits.relative or len(controls) < _FEWEST_CONTROLS // 2:
        return []
    values = np.ma.masked_array(sample.outcome, ~sample.untreated)
    early = ~np.logical_or.accumulate(sample.treated.any(axis=0))
    values = values[:, early] if early.sum() >= _SHORTEST_HISTORY else values
    changes = np.ma.diff(values, axis=1)
    changes = changes - changes[controls].mean(axis=0)
    noise = np.abs(changes - changes.mean(axis=1, keepdims=True)).mean(axis=1).filled(0.0)
    sizes, loudest = values.mean(axis=1).filled(0.0), noise[controls].max()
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

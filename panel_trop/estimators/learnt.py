"""Covariates' slopes that are chosen by how well they predict the controls.

The slopes are ``a₀ · 0 + a₁ b_two-way + a₂ b_whitened``. The shares a are not negative, sum to one,
and minimise the controls' penalised leave-one-unit-out squared error under adaptive weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.adaptive import patterns
from panel_trop.estimators.adaptive.block import FEWEST, training_donors
from panel_trop.estimators.adaptive.estimator import Adaptive, standardised
from panel_trop.estimators.adaptive.time_model import TINY, TimeModel, fit_time_model
from panel_trop.estimators.base import Estimate, Estimator, Traits
from panel_trop.estimators.covariates import first_stage, in_changes, sandwich, slopes_do_harm
from panel_trop.estimators.lambdas import NO_WEIGHTS
from panel_trop.estimators.preprocessing import Preprocessed, Preprocessing
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.trop import lambdas_of
from panel_trop.solver.simplex import stacked_shares

_ROUNDS = 2
_LONGEST = 400  # periods that are whitened; it costs their cube
_PRIOR = 3  # observations, by which a unit's noise is pulled towards the median
_KINDS = ("none", "two-way", "whitened")


class _Whitened(NamedTuple):
    """Generalised least squares, with a row of `design` and `residuals` for each of `units`."""

    slopes: Floats
    models: tuple[TimeModel, ...]
    design: Floats
    residuals: Floats
    units: Positions


class SlopeBlend(NamedTuple):
    """The share of each kind of slopes, and the controls' error over that with no covariates."""

    shares: Floats
    models: tuple[TimeModel, ...]
    error_ratio: float


def _differenced(sample: Sample) -> _Whitened:
    """Whiten as under a random walk with drift, which needs no time model.

    If the changes do not identify every slope, the two-way regression stands.
    """
    stage = first_stage(sample)
    slopes = np.nan_to_num(stage.coefficients)
    changes = in_changes(sample)
    if (first_stage(changes).kept == stage.kept).all():
        sample = changes
        stage = first_stage(changes)
        slopes = slopes + np.nan_to_num(stage.coefficients)
    design = np.zeros((len(stage.design), len(slopes)))
    design[:, stage.kept] = stage.design
    return _Whitened(slopes, (), design, stage.residuals, np.nonzero(sample.untreated)[0])


def _whitened(sample: Sample, models: tuple[TimeModel, ...] = ()) -> _Whitened:
    """Regress one-step forecast errors, net of period means, weighting units by precision.

    It starts from first differences: under slopes that fit trends, the time model would miss those.
    """
    stage = first_stage(sample)
    start = _differenced(sample)
    slopes = start.slopes
    adoption = patterns.first_treated(sample)
    known = patterns.history(sample)
    window = slice(max(0, adoption.max() - _LONGEST), adoption.max())
    donors = np.flatnonzero((adoption == adoption.max()) & known.any(axis=1))
    if min(len(donors), known[:, window].any(axis=0).sum()) <= FEWEST:
        return start
    bare = replace(sample, covariates=sample.covariates[:0])
    donors = donors[training_donors(len(donors))]
    filled = (standardised(replace(bare, outcome=v)) for v in (sample.outcome, *sample.covariates))
    series, scales = zip(
        *((paths[:, window] * scale, scale) for paths, _, scale in filled), strict=True
    )
    values = np.nan_to_num(series) / scales[0]
    known = known[:, window]
    found = []
    seen = known[:, 1:] & (np.cumsum(known, axis=1) > 1)[:, 1:]
    for k in range(_ROUNDS):
        rest = (values[0] - np.tensordot(slopes, values[1:], 1))[donors]
        found.append(
            models[k]
            if models
            else fit_time_model(rest, known[donors], sample.counts[donors], None)
        )
        z = values @ found[k].forecaster(known.shape[1], 1).whiten[0].T * seen
        misses = z[0] - np.tensordot(slopes, z[1:], 1)
        misses = seen * (
            misses - np.ma.median(np.ma.masked_array(misses, ~seen), axis=0).filled(0.0)
        )
        squares = (misses**2).sum(axis=1)
        n = seen.sum(axis=1)
        typical = np.median(squares[n > 0] / n[n > 0])
        precision = sample.counts * (n + _PRIOR) / (squares + _PRIOR * typical + TINY)
        weights = seen * precision[:, None]
        z -= (z * weights).sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=0), 1e-300)
        table = (z * np.sqrt(weights))[:, seen].T
        design = table[:, 1:] * stage.kept
        norms = np.linalg.norm(table[:, 1:], axis=0) + 1e-300
        step = np.linalg.lstsq(design / norms, table[:, 0] - design @ slopes, rcond=1e-8)[0]
        slopes = slopes + step / norms
    return _Whitened(
        slopes, tuple(found), design, table[:, 0] - design @ slopes, np.nonzero(seen)[0]
    )


def _candidates(sample: Sample, whitened: _Whitened) -> Floats:
    """Return the slopes of each of `_KINDS`, one to a row."""
    two_way = np.nan_to_num(first_stage(sample).coefficients)
    return np.array([np.zeros(len(two_way)), two_way, whitened.slopes])


def _choose_blend(sample: Sample) -> SlopeBlend:
    """Stack the three kinds of slopes on the controls' leave-one-unit-out errors."""
    whitened = _whitened(sample)
    units = np.flatnonzero(sample.untreated.any(axis=1))
    by_kind = [
        Adaptive().left_out(
            replace(sample, slopes=slopes), units[training_donors(len(units))], False
        )
        for slopes in _candidates(sample, whitened)
    ]
    rows = []
    n = 1
    for same in zip(*by_kind, strict=True):
        errors = np.array([found.errors for found in same])
        k = len(same[0].treated)
        one_step = np.hstack([found.residuals[k:] for found in same])
        cells = (~np.isnan(one_step)).sum(axis=1)
        noise = np.nansum(one_step**2, axis=1) / np.maximum(cells, 1)
        noise = (cells * noise + _PRIOR * (np.median(noise) or 1.0)) / (cells + _PRIOR)
        errors *= np.sqrt(k) / noise[:, None] ** 0.25
        rows.append(errors[:, ~np.isnan(errors).any(axis=0)].T)
        n = max(n, len(noise))
    table = np.vstack([np.empty((0, len(_KINDS))), *rows])
    base = np.linalg.norm(table[:, 0])
    if n < FEWEST or not base > 0.0:
        kind = "whitened" if whitened.models or slopes_do_harm(sample) else "two-way"
        return SlopeBlend(np.eye(len(_KINDS))[_KINDS.index(kind)], whitened.models, np.nan)
    shares = stacked_shares(table / base, 3.0 / n)
    return SlopeBlend(shares, whitened.models, float(np.linalg.norm(table @ shares) / base))


def _without_strata(sample: Sample) -> Sample:
    """Take out what sets each stratum's periods apart, so that all controls can be pooled."""
    if sample.strata is None:
        return sample
    covariates = np.array([sample.net_of_strata(values) for values in sample.covariates])
    outcome = sample.net_of_strata(sample.outcome)
    return replace(sample, outcome=outcome, covariates=covariates, strata=None)


@dataclass(frozen=True)
class LearntSlopes(Preprocessing):
    """The option ``covariate_method="learnt"``. Draws hold the `blend`, and refit the slopes."""

    blend: SlopeBlend | None = field(default=None, compare=False)

    def traits(self, inner: Traits) -> Traits:
        return replace(inner, learnt_slopes=True)

    def _fitted(self, sample: Sample) -> tuple[SlopeBlend, _Whitened, Sample]:
        """Return the blend, the whitened regression, and the sample with the blended slopes."""

        def build() -> tuple[SlopeBlend, _Whitened, Sample]:
            common = _without_strata(sample)
            blend = self.blend or _choose_blend(common)
            whitened = _whitened(common, blend.models)
            slopes = blend.shares @ _candidates(sample, whitened)
            return blend, whitened, replace(sample, slopes=slopes)

        return sample.remember(("learnt", self.blend and self.blend.shares.tobytes()), build)

    def apply(self, sample: Sample) -> Sample:
        return self._fitted(sample)[2] if len(sample.covariates) else sample

    def held(self, sample: Sample) -> Preprocessing:
        return LearntSlopes(self._fitted(sample)[0] if len(sample.covariates) else None)

    def restore(self, estimate: Estimate, sample: Sample) -> Estimate:
        if not len(sample.covariates):
            return estimate
        blend = self._fitted(sample)[0]
        shares = ", ".join(f"{s:.0%} {kind}" for s, kind in zip(blend.shares, _KINDS, strict=True))
        gain = "There are too few controls to score them."
        if not np.isnan(blend.error_ratio):
            way = "lower" if blend.error_ratio <= 1.0 else "raise"
            gain = f"They {way} the controls' error by {abs(1.0 - blend.error_ratio):.0%}."
        note = (
            f"The covariates' slopes are learnt for prediction: {shares}. {gain} Their standard "
            "errors count their distance from the whitened slopes."
        )
        return replace(estimate, notes=(*estimate.notes, note))

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        """Return ``V + d d'``, since the blend is shrunk on purpose.

        V is the clustered covariance of the whitened slopes, and d the blend less those slopes.
        """
        _, whitened, preprocessed = self._fitted(sample)
        assert preprocessed.slopes is not None
        bias = preprocessed.slopes - whitened.slopes
        covariance = sandwich(whitened.design, whitened.residuals, clusters[whitened.units])
        return covariance + np.outer(bias, bias)


@dataclass(frozen=True)
class AutoSlopes(Preprocessing):
    """Marks ``covariate_method="auto"`` until `choose_slopes` replaces it."""


def harmed(estimator: Estimator, sample: Sample) -> bool:
    """Say whether an estimator takes two-way slopes that do harm. DID is least squares."""
    traits = estimator.traits
    if not len(sample.covariates) or traits.learnt_slopes or traits.inner_covariates:
        return False
    return lambdas_of(estimator) != NO_WEIGHTS and slopes_do_harm(estimator.core(sample)[1])


def choose_slopes(estimator: Estimator, samples: Sequence[Sample]) -> Estimator:
    """Settle ``covariate_method="auto"``: learnt slopes, if two-way ones harm most samples.

    Draws, checks and saved files hold the result, and so never make the choice again.
    """
    if not isinstance(estimator, Preprocessed):
        return estimator
    inner = estimator.inner
    if not isinstance(estimator.step, AutoSlopes):
        preprocessed = [estimator.step.apply(sample) for sample in samples]
        return Preprocessed(choose_slopes(inner, preprocessed), estimator.step)
    n_harmed = sum(harmed(inner, sample) for sample in samples)
    return Preprocessed(inner, LearntSlopes()) if 2 * n_harmed > len(samples) else inner

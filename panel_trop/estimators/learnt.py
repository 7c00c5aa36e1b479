"""Covariates' slopes that are chosen by how well they predict the controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.adaptive import patterns as spans
from panel_trop.estimators.adaptive.block import FEWEST, teachers
from panel_trop.estimators.adaptive.estimator import Adaptive, standardised
from panel_trop.estimators.adaptive.time_model import TINY, TimeModel, fit_time_model
from panel_trop.estimators.base import Estimate, Estimator, Traits, Tuned
from panel_trop.estimators.covariates import first_stage, in_changes, sandwich, slopes_do_harm
from panel_trop.estimators.lambdas import NO_WEIGHTS
from panel_trop.estimators.prepared import Prepared
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.solver.simplex import stacked_shares

_ROUNDS = 2
_LONGEST = 400  # periods that are whitened; it costs their cube
_PRIOR = 3  # surprises, by which a unit's noise is pulled towards the median
_KINDS = ("none", "two-way", "whitened")
_SWITCHED = (
    "The covariates' two-way slopes fit trends, and add noise to the untreated outcomes, so learnt "
    "slopes are used. covariate_method='residualize' keeps the two-way ones."
)


class _Whitened(NamedTuple):
    """Generalised least squares, with a row of `design` and `residuals` for each of `units`."""

    slopes: Floats
    models: tuple[TimeModel, ...]
    design: Floats
    residuals: Floats
    units: Positions


class Teaching(NamedTuple):
    """The share of each kind of slopes, and the controls' error over that with no covariates."""

    shares: Floats
    models: tuple[TimeModel, ...]
    gain: float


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
    """Regress one-step surprises, net of each period's mean, with each unit at its precision.

    It starts from first differences: under slopes that fit trends, the time model would miss those.
    """
    stage = first_stage(sample)
    start = _differenced(sample)
    slopes = start.slopes
    adoption = spans.first_treated(sample)
    known = spans.history(sample)
    window = slice(max(0, adoption.max() - _LONGEST), adoption.max())
    donors = np.flatnonzero((adoption == adoption.max()) & known.any(axis=1))
    if min(len(donors), known[:, window].any(axis=0).sum()) <= FEWEST:
        return start
    bare = replace(sample, covariates=sample.covariates[:0])
    donors = donors[teachers(len(donors))]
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
    two_way = np.nan_to_num(first_stage(sample).coefficients)
    return np.array([np.zeros(len(two_way)), two_way, whitened.slopes])


def _teach(sample: Sample) -> Teaching:
    """Stack the three kinds of slopes on the controls' left-out errors under adaptive weights."""
    whitened = _whitened(sample)
    units = np.flatnonzero(sample.untreated.any(axis=1))
    passes = [
        Adaptive().left_out(replace(sample, slopes=slopes), units[teachers(len(units))], False)
        for slopes in _candidates(sample, whitened)
    ]
    rows = []
    n = 1
    for same in zip(*passes, strict=True):
        errors = np.array([found.errors for found in same])
        k = len(same[0].members)
        surprises = np.hstack([found.residuals[k:] for found in same])
        cells = (~np.isnan(surprises)).sum(axis=1)
        noise = np.nansum(surprises**2, axis=1) / np.maximum(cells, 1)
        noise = (cells * noise + _PRIOR * (np.median(noise) or 1.0)) / (cells + _PRIOR)
        errors *= np.sqrt(k) / noise[:, None] ** 0.25
        rows.append(errors[:, ~np.isnan(errors).any(axis=0)].T)
        n = max(n, len(noise))
    table = np.vstack([np.empty((0, len(_KINDS))), *rows])
    if n < FEWEST or not (base := np.linalg.norm(table[:, 0])) > 0.0:
        kind = "whitened" if whitened.models or slopes_do_harm(sample) else "two-way"
        return Teaching(np.eye(len(_KINDS))[_KINDS.index(kind)], whitened.models, np.nan)
    shares = stacked_shares(table / base, 3.0 / n)
    return Teaching(shares, whitened.models, float(np.linalg.norm(table @ shares) / base))


def _without_strata(sample: Sample) -> Sample:
    """Take out what sets each stratum's periods apart, so that all controls can teach at once."""
    if sample.strata is None:
        return sample
    covariates = np.array([sample.net_of_strata(values) for values in sample.covariates])
    outcome = sample.net_of_strata(sample.outcome)
    return replace(sample, outcome=outcome, covariates=covariates, strata=None)


@dataclass(frozen=True)
class Learnt(Prepared):
    """The option ``covariate_method="learnt"``. Draws hold the `teaching`, and refit the slopes."""

    teaching: Teaching | None = field(default=None, compare=False)

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, learnt_slopes=True)

    def _taught(self, sample: Sample) -> tuple[Teaching, _Whitened, Sample]:
        def build() -> tuple[Teaching, _Whitened, Sample]:
            common = _without_strata(sample)
            teaching = self.teaching or _teach(common)
            whitened = _whitened(common, teaching.models)
            slopes = teaching.shares @ _candidates(sample, whitened)
            return teaching, whitened, replace(sample, slopes=slopes)

        return sample.remember(("learnt", self.teaching and self.teaching.shares.tobytes()), build)

    def prepare(self, sample: Sample) -> Sample:
        return self._taught(sample)[2] if len(sample.covariates) else sample

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        found = super().fit(sample, runner, detailed)
        if not len(sample.covariates):
            return replace(found, learnt=(None, found.learnt))
        teaching = self._taught(sample)[0]
        shares = ", ".join(
            f"{s:.0%} {kind}" for s, kind in zip(teaching.shares, _KINDS, strict=True)
        )
        verdict = "There are too few controls to score them."
        gain = teaching.gain
        if not np.isnan(gain):
            way = "lower" if gain <= 1.0 else "raise"
            verdict = f"They {way} the controls' error by {abs(1.0 - gain):.0%}."
        note = (
            f"The covariates' slopes are learnt for prediction: {shares}. {verdict} Their standard "
            "errors count their distance from the whitened slopes."
        )
        return replace(found, learnt=(teaching, found.learnt), notes=(*found.notes, note))

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        teaching, learnt = estimate.learnt
        return Learnt(self.inner.in_draws(replace(estimate, learnt=learnt), hold), teaching)

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        """The stack is shrunk on purpose, so its error is the best estimate's plus the gap."""
        _, whitened, prepared = self._taught(sample)
        assert prepared.slopes is not None
        gap = prepared.slopes - whitened.slopes
        return sandwich(whitened.design, whitened.residuals, clusters[whitened.units]) + np.outer(
            gap, gap
        )


def harmed(estimator: Estimator, sample: Sample) -> bool:
    """Say whether an estimator takes two-way slopes that do harm. DID is least squares."""
    traits = estimator.traits
    if not len(sample.covariates) or traits.learnt_slopes or traits.inner_covariates:
        return False
    return estimator.penalties != NO_WEIGHTS and slopes_do_harm(estimator.core(sample)[1])


@dataclass(frozen=True)
class LearntIfHarmed(Prepared):
    """The option ``covariate_method="auto"``.

    Tuning turns it into `inner`, or `Learnt` around that. So draws, checks and saved files hold
    the choice, and never make it again.
    """

    def tuned(self, sample: Sample, runner: Runner = SERIAL) -> Tuned:
        if not harmed(self.inner, sample):
            return self.inner.tuned(sample, runner)
        tuned = Learnt(self.inner).tuned(sample, runner)
        return replace(tuned, notes=(*tuned.notes, _SWITCHED))

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        n_harmed = sum(harmed(self.inner, sample) for sample in samples)
        chosen = Learnt(self.inner) if 2 * n_harmed > len(samples) else self.inner
        return chosen.tuned_once(samples, runner)

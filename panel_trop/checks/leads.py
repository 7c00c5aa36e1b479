"""The periods before treatment, predicted out of sample, and two tests of their effects."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from panel_trop.checks.record import Record
from panel_trop.checks.refit import Refit, refit
from panel_trop.data.validation.screening import linked
from panel_trop.estimators.changes import Change
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Mask, Sample
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, emit
from panel_trop.fit import Fit
from panel_trop.options import check_integer
from panel_trop.parallel import Runner

NO_LEADS = (
    "No lead can be predicted: a treated unit needs two untreated periods before its treatment, "
    "and other units to compare with in the later one."
)
_NO_ERRORS = "The test is NaN, because no lead has a standard error."
_MARGIN = 0.36  # residual standard deviations, after Hartman and Hidalgo (2018)


@dataclass(frozen=True, repr=False)
class PretrendTest(Record):
    """The test that every lead is zero.

    Attributes
    ----------
    stat : float
        The largest absolute t statistic among the leads.
    pvalue : float
    leads : int
        How many leads the data allowed.
    """

    stat: float
    pvalue: float
    leads: int


@dataclass(frozen=True, repr=False)
class EquivalenceTest(Record):
    """The test that some lead is outside a margin. A small p-value says that none is.

    Attributes
    ----------
    pvalue : float
        The largest of the one-sided p-values, two for each lead.
    margin : float
        In the outcome's units.
    smallest_margin : float
        The margin at which the p-value would be 0.05.
    leads : int
        How many leads were tested.
    """

    pvalue: float
    margin: float
    smallest_margin: float
    leads: int


def hideable(sample: Sample, cells: Mask) -> Mask:
    """Return those of the cells that can be hidden at once, and still be predicted.

    Each unit keeps its first untreated cell, and each period its last comparisons.
    """
    hidden = cells & sample.untreated & sample.targets.any(axis=1, keepdims=True)
    hidden &= np.cumsum(sample.untreated, axis=1) > 1
    for rows in sample.by_stratum():
        if (own := hidden[rows]).any():
            own &= (sample.untreated[rows] & ~own).any(axis=0)
            hidden[rows] = own & linked(sample.untreated[rows] & ~own)
    return hidden


def predict_leads(
    fit: Fit, leads: int, notices: list[PanelTropWarning], runner: Runner
) -> Refit | None:
    """Hide the `leads` periods before each first treatment, and predict them.

    If all of those are masked for anticipation, the periods before them serve.
    """
    sample, masked = fit.study.sample, fit.choices.anticipation
    leads += masked * (masked >= leads)
    event_time = fit.panel.event_time[sample.rows]
    hidden = hideable(sample, (event_time >= -leads) & (event_time < 0))
    return refit(fit, Change(hidden), event_time, ("leads", leads), notices, runner)


def _required(fit: Fit, leads: int) -> tuple[Refit, list[PanelTropWarning]]:
    notices: list[PanelTropWarning] = []
    with fit.workers() as workers:
        found = predict_leads(fit, check_integer("leads", leads, 1), notices, workers)
    if found is None:
        raise PanelError(NO_LEADS)
    return found, notices


def pretrend_test(fit: Fit, leads: int) -> PretrendTest:
    """See `Result.pretrend_test`."""
    found, notices = _required(fit, leads)
    stat, pvalue = found.spread.joint_test(found.estimates)
    emit([*notices, *[InferenceWarning(_NO_ERRORS)] * bool(np.isnan(pvalue))])
    return PretrendTest(stat, pvalue, int((found.n_cells > 0).sum()))


def _residual_spread(fit: Fit) -> float:
    """Return the standard deviation that two-way effects and the covariates leave."""
    sample, units = fit.estimator.core(fit.study.sample)[1], np.nonzero(fit.study.sample.targets)[0]
    size = fit.estimator.sizes(fit.study.sample)[units] @ fit.study.shares
    outcome, usable = first_stage(sample).adjusted, sample.untreated
    residuals = (outcome - sample.additive(outcome))[usable]
    periods = sum(usable[rows].any(axis=0).sum() - 1 for rows in sample.by_stratum())
    used = len(usable) + periods + len(sample.covariates)
    return float(size * np.sqrt(residuals @ residuals / max(len(residuals) - used, 1)))


def equivalence_test(fit: Fit, leads: int, margin: float | None) -> EquivalenceTest:
    """See `Result.equivalence_test`."""
    if margin is None:
        margin = _MARGIN * _residual_spread(fit)
    elif isinstance(margin, bool) or not isinstance(margin, Real) or not 0.0 < margin < np.inf:
        raise PanelError(
            f"margin must be a positive number in the outcome's units, not {margin!r}."
        )
    found, notices = _required(fit, leads)
    usable = ~np.isnan(found.estimates + found.spread.errors + found.spread.df)
    emit([*notices, *[InferenceWarning(_NO_ERRORS)] * (not usable.any())])
    if not usable.any():
        return EquivalenceTest(np.nan, float(margin), np.nan, 0)
    sizes, errors, df = (
        np.abs(found.estimates)[usable],
        found.spread.errors[usable],
        found.spread.df[usable],
    )
    pvalue = special.stdtr(df, (sizes - margin) / np.maximum(errors, 1e-300)).max()
    smallest = (sizes + special.stdtrit(df, 0.95) * errors).max()
    return EquivalenceTest(float(pvalue), float(margin), float(smallest), int(usable.sum()))

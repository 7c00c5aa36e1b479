"""The periods before treatment and after it ends, predicted out of sample, and their tests."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from panel_trop.aliases import Floats, Mask
from panel_trop.checks.refit import UNCERTIFIED, Record, Refit, refit
from panel_trop.data.masking import periods_since
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.did import last_untreated
from panel_trop.estimators.sample import Change, Sample
from panel_trop.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    emit,
)
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages, Procedure, Splice
from panel_trop.inference.intervals import p_values
from panel_trop.runtime.arguments import check_integer
from panel_trop.runtime.parallel import Runner
from panel_trop.runtime.two_way import linked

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


def hideable(sample: Sample, cells: Mask, keep_first: bool = True) -> Mask:
    """Return those of the cells that can be hidden at once, and still be predicted.

    Each period keeps its last comparisons, and with `keep_first` a unit its first untreated cell.
    """
    hidden = cells & sample.untreated & sample.targets.any(axis=1, keepdims=True)
    if keep_first:
        hidden &= np.cumsum(sample.untreated, axis=1) > 1
    for rows in sample.by_stratum():
        own = hidden[rows]
        if own.any():
            own &= (sample.untreated[rows] & ~own).any(axis=0)
            hidden[rows] = own & linked(sample.untreated[rows] & ~own)
    return hidden


@dataclass(frozen=True)
class _Hidden:
    """The refit with the `cells` hidden. It also predicts each unit's first target.

    `bases` flags the leads that it predicts from, whose `errors` are zero by construction.
    """

    cells: Mask
    bases: Mask
    errors: Floats
    procedure: Procedure
    notices: list[PanelTropWarning]


def _reaching(fit: Fit, leads: int) -> int:
    """Return how far back the leads go. If none could be hidden, earlier periods serve."""
    unusable = fit.choices.anticipation + int(fit.traits.from_last)
    return leads + unusable if unusable >= leads else leads


def _refit(fit: Fit, leads: int, runner: Runner) -> _Hidden | None:
    """Refit with the leads hidden. Return None if none of them can be predicted."""
    sample = fit.study.sample
    times = fit.panel.event_time[sample.rows]
    wanted = (times >= -leads) & (times < 0) & sample.untreated
    wanted &= sample.targets.any(axis=1, keepdims=True)
    if fit.traits.from_last:
        bases = wanted & (np.arange(times.shape[1]) == last_untreated(sample)[:, None])
        hidden = hideable(sample, wanted & ~bases, keep_first=False)
        bases &= times == times[bases].max(initial=-leads)
    else:
        hidden = hideable(sample, wanted)
        alone = (sample.untreated & ~hidden).sum(axis=1, keepdims=True) == 1
        bases = wanted & ~hidden & alone & fit.traits.unit_effects
    if not hidden.any():
        return None
    first = sample.targets & (np.cumsum(sample.targets, axis=1) == 1)
    change = Change(hidden, kept=first & (hidden | bases).any(axis=1, keepdims=True))
    estimator = fit.estimator.flexible()
    estimate = estimator.fit(change.apply(sample), runner, detailed=True)
    if np.isnan(estimate.effects[hidden]).all():
        return None
    retune = fit.variance.options.retune
    procedure = Procedure.around(estimator, estimate, retune, change, ("leads", leads))
    notices: list[PanelTropWarning] = []
    if not estimate.certified:
        notices.append(ConvergenceWarning(UNCERTIFIED))
    return _Hidden(hidden, bases, estimate.effects, procedure, notices)


def _hidden(fit: Fit, leads: int, runner: Runner) -> _Hidden | None:
    return fit.remember(("hidden leads", leads), lambda: _refit(fit, leads, runner))


def predict_leads(
    fit: Fit, leads: int, notices: list[PanelTropWarning], runner: Runner
) -> Refit | None:
    """Hide the `leads` periods before each first treatment, and return their mean errors."""
    leads = _reaching(fit, leads)

    def run() -> tuple[Refit | None, list[PanelTropWarning]]:
        hidden = _hidden(fit, leads, runner)
        if hidden is None:
            return None, []
        sample = hidden.procedure.sample(fit.study)
        times = fit.panel.event_time[sample.rows][hidden.cells]
        labels, groups = np.unique(times, return_inverse=True)
        found = ~np.isnan(hidden.errors[hidden.cells])
        averages = Averages(groups, sample.cell_weights[hidden.cells] * found)
        averages = averages.among(hidden.cells[sample.targets])
        std_errors, more = fit.variance.standard_errors(averages, runner, hidden.procedure)
        estimates = averages.of(np.nan_to_num(hidden.errors[sample.targets]))
        sizes = np.bincount(groups, found).astype(np.intp)
        return Refit(labels, estimates, sizes, std_errors), [*hidden.notices, *more]

    result, reported = fit.remember(("refit", ("leads", leads)), run)
    notices += reported
    return result


def holds_figure(fit: Fit, leads: int) -> bool:
    """Say whether these leads come from a file of format 1, whose figure they stay in unshifted."""
    return ("drawn unshifted", _reaching(fit, leads)) in fit._memory


def spliced_leads(
    fit: Fit, leads: int, notices: list[PanelTropWarning], runner: Runner
) -> tuple[Splice | None, Floats]:
    """Return the procedure that puts leads on the effects' baseline, and both as N × T values."""
    hidden = _hidden(fit, _reaching(fit, leads), runner)
    if hidden is None:
        return None, fit.estimate.effects
    predict_leads(fit, leads, [], runner)  # on the same draws, so that `save` keeps the tests too
    notices += hidden.notices
    study = fit.study
    cells = hidden.cells | hidden.bases
    splice = Splice.of(hidden.procedure, cells, study.sample.targets, not fit.traits.from_last)
    errors = hidden.errors[hidden.procedure.sample(study).targets]
    values = np.full(cells.shape, np.nan)
    values[cells | study.sample.targets] = splice.join(study, errors, fit.effects)
    return splice, values


def _required(fit: Fit, leads: int) -> tuple[Refit, list[PanelTropWarning]]:
    """Return the leads' mean errors with any warnings, or raise if there are none."""
    notices: list[PanelTropWarning] = []
    with fit.workers() as workers:
        found = predict_leads(fit, check_integer("leads", leads, 1), notices, workers)
    if found is None:
        raise PanelError(NO_LEADS)
    return found, notices


def pretrend_test(fit: Fit, leads: int) -> PretrendTest:
    """Test that every lead is zero, by the largest |t|. See `Result.pretrend_test`."""
    found, notices = _required(fit, leads)
    stat, pvalue = found.std_errors.joint_test(found.estimates)
    if np.isnan(pvalue):
        notices.append(InferenceWarning(_NO_ERRORS))
    emit(notices)
    return PretrendTest(stat, pvalue, int((found.n_cells > 0).sum()))


def _residual_sd(fit: Fit) -> float:
    """Return the standard deviation that two-way effects and the covariates leave."""
    sample = fit.estimator.core(fit.study.sample)[1]
    units = np.nonzero(fit.study.sample.targets)[0]
    size = fit.estimator.sizes(fit.study.sample)[units] @ fit.study.shares
    outcome = first_stage(sample).adjusted
    usable = sample.untreated
    residuals = (outcome - sample.additive(outcome))[usable]
    n_period_effects = sum(usable[rows].any(axis=0).sum() - 1 for rows in sample.by_stratum())
    n_baseline_slopes = len(fit.study.baseline) * (usable.any(axis=0).sum() - 1)
    n_parameters = len(usable) + n_period_effects + len(sample.covariates) + n_baseline_slopes
    return float(size * np.sqrt(residuals @ residuals / max(len(residuals) - n_parameters, 1)))


def equivalence_test(fit: Fit, leads: int, margin: float | None) -> EquivalenceTest:
    """Run two one-sided t tests on each lead. See `Result.equivalence_test`."""
    if margin is None:
        # Leads as large as the effect could explain all of it.
        margin = min(_MARGIN * _residual_sd(fit), abs(fit.mean_effect))
    elif isinstance(margin, bool) or not isinstance(margin, Real) or not 0.0 < margin < np.inf:
        raise PanelError(
            f"margin must be a positive number in the outcome's units, not {margin!r}."
        )
    found, notices = _required(fit, leads)
    usable = ~np.isnan(found.estimates + found.std_errors.errors + found.std_errors.df)
    emit(notices)
    if not usable.any():
        emit([InferenceWarning(_NO_ERRORS)])
        return EquivalenceTest(np.nan, float(margin), np.nan, 0)
    sizes = np.abs(found.estimates)[usable]
    errors = found.std_errors.errors[usable]
    df = found.std_errors.df[usable]
    pvalue = special.stdtr(df, (sizes - margin) / np.maximum(errors, 1e-300)).max()
    smallest = (sizes + special.stdtrit(df, 0.95) * errors).max()
    return EquivalenceTest(float(pvalue), float(margin), float(smallest), int(usable.sum()))


@dataclass(frozen=True, repr=False)
class CarryoverTest(Record):
    """The test that the periods after a spell have no effect on average.

    Attributes
    ----------
    estimate, std_error : float
        Their average effect, predicted out of sample.
    stat, pvalue : float
        Its t statistic, and the two-sided p-value.
    n_cells : int
    """

    estimate: float
    std_error: float
    stat: float
    pvalue: float
    n_cells: int


def carryover_test(fit: Fit, periods: int) -> CarryoverTest:
    """Hide the periods after each spell, and test their mean error. See `Result.carryover_test`."""
    last = check_integer("periods", periods, 1) + fit.choices.carryover
    sample = fit.study.sample
    if not fit.panel.reversals.any():
        raise PanelError("A carryover test needs a treatment that switches off, and this stays on.")
    hidden = hideable(sample, periods_since(fit.panel)[sample.rows] <= last)
    notices: list[PanelTropWarning] = []
    with fit.workers() as workers:
        together = np.zeros(hidden.shape, np.intp)
        found = refit(fit, Change(hidden), together, ("carryover", last), notices, workers)
    if found is None:
        raise PanelError("No period after a spell is observed, with other units to compare with.")
    estimate = float(found.estimates[0])
    error = float(found.std_errors.errors[0])
    if np.isnan(error):
        message = "The test is NaN, because the periods after a spell have no standard error."
        notices.append(InferenceWarning(message))
    emit(notices)
    (pvalue,) = p_values(found.estimates, found.std_errors.errors, found.std_errors.df)
    stat = estimate / max(error, 1e-300)
    return CarryoverTest(estimate, error, stat, float(pvalue), int(found.n_cells[0]))

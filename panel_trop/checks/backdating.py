"""Backdating: the estimate at a false, earlier date, and the bounds on bias that follow from it.

`backdate` fits the periods before treatment as if they were treated. `bias_bounds` asks how much
bias would overturn the estimate. It takes the bias to be at most M times what the drift just before
treatment would cause, were it to go on, and measures that drift by backdating each cohort.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.refit import refit
from panel_trop.data.masking import before_adoption, with_cells
from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.grouping import by_cohort
from panel_trop.estimators.sample import Change, Sample
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import (
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    counted,
    emit,
    listed,
)
from panel_trop.fitting import pipeline
from panel_trop.fitting.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.runtime.arguments import check_integer, check_level
from panel_trop.runtime.two_way import linked
from panel_trop.tuning.tunable import fix_lambdas


def _backdated(panel: PanelData, periods: int, anticipation: int) -> PanelData:
    """Treat the `periods` before each first treatment, and mask the cells that were treated."""
    window = before_adoption(panel, anticipation + 1, anticipation + periods)
    cells = panel.cells
    # A treated unit with no data in the window is left out, and is no control either.
    idle = (panel.adoption >= 0) & ~(window & cells.untreated).any(axis=1)
    untreated = cells.untreated & ~window & ~idle[:, None]
    treatment = np.where(window, 1.0, np.where(untreated, 0.0, np.nan))
    note = (
        f"Backdated by {counted(periods, 'period')}, with the truly treated cells masked. "
        "The effect should be zero."
    )
    lacking = int((idle & cells.targets.any(axis=1)).sum())
    if lacking:
        note += f" It leaves out {counted(lacking, 'treated unit')} with no data in those periods."
    earlier = -panel.event_time[:, 0] - anticipation - periods
    if panel.assigned_dose is not None:
        panel = panel.assign({"dose": panel.assigned_dose * treatment})
    panel = panel.assign({"treatment": treatment})
    panel = replace(panel, notices=(), date_slots=earlier.astype(float))
    panel = with_cells(panel, untreated, cells.untreated & window, f"periods={periods}", note)
    notices = [type(notice)(f"Once backdated: {notice}") for notice in panel.notices]
    return replace(panel, notices=tuple(notices))


def _with_weights(fit: Fit, panel: PanelData) -> PanelData:
    """Give each unit its mean weight, if a weight such as spend exists only under treatment."""
    name = fit.choices.effect_weights
    if name is None:
        return panel
    earlier = panel.array(("weights", name))[panel.cells.targets]
    if (earlier >= 0.0).all() and earlier.any():
        return panel
    sample = fit.study.sample
    means = np.nan_to_num(to_panel(panel, sample, sample.unit_weights))
    sizes = np.broadcast_to(means[:, None], panel.outcome.shape)
    note = f"{name!r} cannot weight those periods, so each unit has its mean under treatment."
    return replace(panel.assign({("weights", name): sizes}), notes=(*panel.notes, note))


def backdate(fit: Fit, periods: int) -> Fit:
    """Refit with the treatment moved `periods` earlier. See `Result.backdate`."""
    periods = check_integer("periods", periods, 1)

    def run() -> Fit:
        panel = _backdated(fit.panel, periods, fit.choices.anticipation)
        choices = fit.choices
        panel = _with_weights(fit, panel)
        estimator = fix_lambdas(fit.estimator)
        choices = replace(choices, anticipation=0, carryover=0)
        return pipeline.run(
            panel, pipeline.Request(estimator, choices, fit.variance.options, fit.run)
        )

    return fit.remember(("backdate", periods), run)


_KEPT = 3  # earlier periods that backdating leaves, or half of them if that is fewer
_FEWEST_CONTROLS = 3  # below which cohorts must serve as each other's comparison
_LEAST_RESPONSE = 0.25  # periods; weights that extend a trend may leave next to nothing of it
TOO_SHORT = (
    "Bounds need an estimate at an earlier date, with a standard error, so most treated units "
    "need two untreated periods before their treatment."
)


def _unit_shares(fit: Fit) -> Floats:
    """Return each of the sample's units' share of the ATT."""
    sample = fit.study.sample
    unit = np.nonzero(sample.targets)[0]
    return np.bincount(unit, fit.study.shares, len(sample.rows)).astype(float)


def reach_back(fit: Fit) -> tuple[Positions, int]:
    """Return the periods to backdate each of the sample's units by, and the typical number.

    It is the length of its cohort's treatment, or what the cohort's history allows.
    """
    sample = fit.study.sample
    shares = _unit_shares(fit)
    adoption = fit.panel.adoption[sample.rows]
    periods = np.zeros(len(shares), np.intp)
    stop = sample.targets.shape[1] - sample.targets[:, ::-1].argmax(axis=1)
    length = stop - adoption
    history = adoption - fit.choices.anticipation - sample.untreated.argmax(axis=1)
    for first in np.unique(adoption[shares > 0.0]):
        cohort = (adoption == first) & (shares > 0.0)
        past = int(np.median(history[cohort]))
        wanted = round(np.average(length[cohort], weights=shares[cohort]))
        kept = min(_KEPT, (past + 1) // 2)
        periods[cohort] = max(0, min(wanted, past - kept))
    usable = shares * (periods > 0)
    return periods, round(float(periods @ usable / (usable.sum() or 1.0)))


def _responses(estimator: Estimator, sample: Sample, steps: Positions) -> Floats:
    """Return how far each unit's mean effect moves if the treated units drift by one a period.

    `steps` are the periods' places in the calendar, since a drift goes on through absent ones.
    The first row holds the time weights fixed, since refitting to a changed outcome gives far
    noisier answers. The second is for equal weights.
    """
    own, even = np.zeros((2, *sample.outcome.shape))
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        for i in np.unique(unit):
            along = part.time.on(sample.untreated[i])
            mine = period[unit == i]
            even[i, mine] = steps[mine] - steps[sample.untreated[i]].mean()
            own[i, mine] = steps[mine] - along @ steps if along.any() else even[i, mine]
    weights = sample.cell_weights * sample.targets

    def means(moves: Floats) -> Floats:
        result: Floats = np.nansum(moves * weights, axis=1) / np.maximum(weights.sum(1), 1e-300)
        return result

    if estimator.traits.donors != "untreated":
        return np.array([means(own), means(even)])
    # Cohorts that drift are also each other's comparison, which DID shows exactly.
    drift = np.outer(sample.targets.any(axis=1), steps).astype(float)
    exact = means(drift - sample.additive(drift))
    plain = means(even)
    clear = np.abs(plain) > _LEAST_RESPONSE
    factors = np.where(clear, means(own) / np.where(clear, plain, 1.0), 1.0)
    return np.array([exact * factors, exact])


def _mean_residual(sample: Sample, estimate: Estimate, weights: Floats) -> float:
    """Return the sum over the units of `weights` times their mean untreated residual."""
    residuals = np.ma.masked_invalid(sample.outcome - estimate.counterfactual)
    residuals[~sample.untreated] = np.ma.masked
    return float(weights @ residuals.mean(axis=1).filled(0.0))


@dataclass(frozen=True)
class Backdating:
    """The change whose average effect, times `scale`, is the bias that a steady drift causes.

    An estimator with no unit effects also keeps its mean residual before treatment as a bias.
    That is `level_bias`, and `earlier_level_bias` in the backdated fit, where it is no part of
    the drift. An error in the average effect moves the two biases together by `noise_scale`.
    """

    change: Change
    estimator: Estimator
    scale: float
    level_bias: float
    earlier_level_bias: float
    noise_scale: float
    periods: int
    notices: list[PanelTropWarning]


def _earlier_window(fit: Fit, periods: Positions) -> tuple[Mask, Mask]:
    """Flag each unit's last `periods` before treatment, and the later cells that are masked."""
    sample = fit.study.sample
    adoption = fit.panel.adoption[sample.rows]
    onset = np.where(adoption < 0, -1, adoption - fit.choices.anticipation)
    steps = np.arange(len(fit.panel.periods))
    window = (steps < onset[:, None]) & (steps >= (onset - periods)[:, None])
    has_history = np.cumsum(sample.untreated & ~window, axis=1) > 0
    window &= sample.untreated & has_history
    # Periods after a spell go too: beside them a drift biases an early window the other way.
    begun = steps >= adoption[:, None]
    return window, begun & window.any(axis=1, keepdims=True)


def backdating(fit: Fit) -> Backdating:
    """Backdate every cohort, and weight it as the estimate does, times its ratio of responses.

    That ratio is how far a steady drift moves the cohort's real estimate, over how far it moves
    the backdated one. It is at least one.
    """
    sample = fit.study.sample
    periods, typical = reach_back(fit)
    adoption = fit.panel.adoption[sample.rows]
    shares = _unit_shares(fit)
    cohorts = {first: (adoption == first) & (shares > 0.0) for first in set(adoption[shares > 0.0])}
    estimator = own = fit.estimator.flexible()
    if len(cohorts) > 1 and len(sample.controls) >= _FEWEST_CONTROLS:
        # Later cohorts that drift alike would otherwise hide an earlier one's drift.
        estimator = by_cohort(own)
    window, masked = _earlier_window(fit, periods)
    change = Change(window, masked)
    earlier = change.apply(sample)
    if window.any():
        window = estimator.estimable(earlier).targets & linked(earlier.untreated)
    if not window.any():
        raise PanelError(TOO_SHORT)
    steps = fit.panel.calendar.grid.slots
    real = _responses(own, sample, steps)
    early = _responses(estimator, replace(earlier, targets=window), steps)
    # A low-rank term fits the earlier drift, and so undoes some of what steep weights remove.
    weightings = slice(2 if fit.estimate.rank > 0 else 1)
    masses = shares * window.any(axis=1)
    lost = []
    for first, cohort in sorted(cohorts.items()):
        reached = masses[cohort]
        if not reached.any():
            lost.append(first)
            continue
        real_response = np.abs(real[weightings, cohort] @ shares[cohort])
        early_response = np.maximum(
            np.abs(early[weightings, cohort] @ reached), _LEAST_RESPONSE * reached.sum()
        )
        masses[cohort] *= max(
            *(real_response / early_response), shares[cohort].sum() / reached.sum()
        )
    scale = float(masses.sum())
    covered = ~np.isin(adoption, lost)
    notices = []
    if lost:
        exposure = np.abs(shares * real[0])
        scale *= exposure.sum() / max(exposure[covered].sum(), 1e-300)
        message = (
            f"The units that adopt in {listed(fit.panel.periods[lost])}, with "
            f"{shares[~covered].sum():.0%} of the weight, have too few earlier periods to be "
            "backdated. The bounds take them to drift as the others do."
        )
        notices.append(InferenceWarning(message))
    weights = window * (masses / np.maximum(window.sum(axis=1), 1))[:, None]
    change = replace(change, weights=weights)
    if fit.traits.unit_effects:
        return Backdating(change, estimator, scale, 0.0, 0.0, scale, typical, [*notices])
    earlier = change.apply(sample)
    level_bias = _mean_residual(sample, fit.estimate, shares)
    earlier_level_bias = _mean_residual(
        earlier, estimator.fit(earlier, detailed=True), masses / masses.sum()
    )
    # The backdated periods are also among those of `level_bias`.
    noise_scale = scale + float(shares @ (window.sum(axis=1) / sample.untreated.sum(axis=1)))
    return Backdating(
        change, estimator, scale, level_bias, earlier_level_bias, noise_scale, typical, [*notices]
    )


_NEVER = 1e6  # a multiple so large that the breakdown value counts as infinite


def _multiples(given: float | Iterable[float]) -> list[float]:
    """Check the multiples as users give them, and return them as a list."""
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items or not all(isinstance(m, Real) and 0.0 <= m < np.inf for m in items):
        raise PanelError(f"multiples must be finite numbers of zero or more, not {given!r}.")
    return [float(m) for m in items]


def _breakdown(interval: Callable[[float], tuple[float, float]]) -> float:
    """Return the least multiple whose interval holds zero, by bisection: it only grows."""

    def excludes_zero(multiple: float) -> bool:
        lower, upper = interval(multiple)
        return lower > 0.0 or upper < 0.0

    if excludes_zero(_NEVER):
        return np.inf
    if not excludes_zero(0.0):
        return 0.0
    low = 0.0
    high = _NEVER
    for _ in range(60):
        middle = (low + high) / 2.0
        if excludes_zero(middle):
            low = middle
        else:
            high = middle
    return high


def bias_bounds(fit: Fit, multiples: float | Iterable[float], level: float) -> pd.DataFrame:
    """Return the hull of the intervals of ``ATT ± M bias`` for each M. See `Result.bias_bounds`."""
    check_level(level)
    wanted = _multiples(multiples)
    if not np.isfinite(fit.covariance.df[0]):
        raise PanelError("Bounds need a standard error, and this fit has none.")
    backdated = fit.remember("backdating", lambda: backdating(fit))
    with fit.workers() as workers:
        own, notices = fit.variance.standard_errors(fit.variance.overall(), workers, as_asked=True)
        before = refit(fit, backdated.change, None, "bounds", notices, workers, backdated.estimator)
    if before is None or np.isnan(before.std_errors.df[0]):
        raise PanelError(TOO_SHORT)
    emit([*backdated.notices, *notices])
    scale = backdated.scale
    periods = backdated.periods
    drift = scale * (before.estimates[0] - backdated.earlier_level_bias)
    bias = drift + np.copysign(
        backdated.level_bias, drift
    )  # the two cancel at one pace of drift only
    bias /= fit.mean_dose
    noise_scale = backdated.noise_scale / fit.mean_dose
    df = np.minimum(own.df, before.std_errors.df)
    moves = noise_scale * np.nan_to_num(before.std_errors.deviations)

    ratio = noise_scale * before.std_errors.errors[0] / max(own.errors[0], 1e-100)

    def hull(multiple: float) -> tuple[float, float]:
        shifts = np.array([-multiple, multiple])
        errors = np.sqrt(np.nanmean((own.deviations + shifts * moves) ** 2, axis=0))
        share = 1.0 - 1.0 / (1.0 + (multiple * ratio) ** 2)  # of the variance, from backdating
        half = half_widths(errors, 1.0 / ((1.0 - share) / own.df + share / df), level)
        centres = fit.att + shifts * bias
        return float((centres - half).min()), float((centres + half).max())

    table = pd.DataFrame(map(hull, wanted), pd.Index(wanted, name="multiple"), ["lower", "upper"])
    table.attrs = {
        "breakdown": _breakdown(hull),
        "backdated": float(bias),
        "periods": periods,
        "scale": scale,
    }
    return table

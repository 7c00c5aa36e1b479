"""Measures each cohort's drift just before its treatment, and carries it on to the estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panel_trop.data.validation.screening import linked
from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.changes import Change
from panel_trop.estimators.cohorts import ByCohort
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, listed
from panel_trop.fit import Fit

_KEPT = 3  # earlier periods that backdating leaves, or half of them if that is fewer
_FEWEST_CONTROLS = 3  # below which cohorts must serve as each other's comparison
_LEAST_RESPONSE = 0.25  # periods; weights that extend a trend may leave next to nothing of it
TOO_SHORT = (
    "Bounds need an estimate at an earlier date, with a standard error, so most treated units "
    "need two untreated periods before their treatment."
)


def _unit_shares(fit: Fit) -> Floats:
    sample = fit.study.sample
    return np.bincount(np.nonzero(sample.targets)[0], fit.study.shares, len(sample.rows)).astype(
        float
    )


def reach_back(fit: Fit) -> tuple[Rows, int]:
    """Return the periods to backdate each of the sample's units by, and the typical number.

    It is the length of its cohort's treatment, or what the cohort's history allows.
    """
    sample, shares = fit.study.sample, _unit_shares(fit)
    adoption, periods = fit.panel.adoption[sample.rows], np.zeros(len(shares), np.intp)
    length = sample.targets.shape[1] - sample.targets[:, ::-1].argmax(axis=1) - adoption
    history = adoption - fit.choices.anticipation - sample.untreated.argmax(axis=1)
    for first in np.unique(adoption[shares > 0.0]):
        cohort = (adoption == first) & (shares > 0.0)
        past = int(np.median(history[cohort]))
        wanted = round(np.average(length[cohort], weights=shares[cohort]))
        periods[cohort] = max(0, min(wanted, past - min(_KEPT, (past + 1) // 2)))
    usable = shares * (periods > 0)
    return periods, round(float(periods @ usable / (usable.sum() or 1.0)))


def _responses(estimator: Estimator, sample: Sample, steps: Rows) -> Floats:
    """Return how far each unit's mean effect moves if the treated units drift by one a period.

    `steps` are the periods' places in the calendar, since a drift goes on through absent ones.
    The first row holds the time weights fixed, since refitting to a changed outcome gives far
    noisier answers. The second is for equal weights.
    """
    own, even = np.zeros((2, *sample.outcome.shape))
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        for i in np.unique(unit):
            along, mine = part.time.on(sample.untreated[i]), period[unit == i]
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
    exact, plain = means(drift - sample.additive(drift)), means(even)
    clear = np.abs(plain) > _LEAST_RESPONSE
    factors = np.where(clear, means(own) / np.where(clear, plain, 1.0), 1.0)
    return np.array([exact * factors, exact])


def _mean_gap(sample: Sample, estimate: Estimate, weights: Floats) -> float:
    """Return the sum over the units of `weights` times their mean gap in untreated periods."""
    gaps = np.ma.masked_invalid(sample.outcome - estimate.counterfactual)
    gaps[~sample.untreated] = np.ma.masked
    return float(weights @ gaps.mean(axis=1).filled(0.0))


@dataclass(frozen=True)
class Backdating:
    """The change whose average effect, times `scale`, is the bias that a steady drift causes.

    An estimator with no unit effects also keeps its mean gap before treatment as a bias. That is
    `gap`, and `earlier_gap` in the backdated fit, where it is no part of the drift. An error in the
    average effect moves the two biases together by `noise_scale`.
    """

    change: Change
    estimator: Estimator
    scale: float
    gap: float
    earlier_gap: float
    noise_scale: float
    periods: int
    notices: list[PanelTropWarning]


def backdating(fit: Fit) -> Backdating:
    """Backdate every cohort, and weight it as the estimate does, times its ratio of responses."""
    sample, (periods, typical) = fit.study.sample, reach_back(fit)
    adoption, shares = fit.panel.adoption[sample.rows], _unit_shares(fit)
    cohorts = {first: (adoption == first) & (shares > 0.0) for first in set(adoption[shares > 0.0])}
    estimator = own = fit.estimator.flexible()
    if len(cohorts) > 1 and len(sample.controls) >= _FEWEST_CONTROLS:
        # Later cohorts that drift alike would otherwise hide an earlier one's drift.
        estimator = own.with_core(ByCohort)
    onset = np.where(adoption < 0, -1, adoption - fit.choices.anticipation)
    steps = np.arange(len(fit.panel.periods))
    window = (steps < onset[:, None]) & (steps >= (onset - periods)[:, None])
    window &= sample.untreated & (np.cumsum(sample.untreated & ~window, axis=1) > 0)
    # Periods after a spell go too: beside them a drift biases an early window the other way.
    begun = steps >= adoption[:, None]
    change = Change(window, begun & window.any(axis=1, keepdims=True))
    earlier = change.apply(sample)
    if window.any():
        window = estimator.reach(earlier).targets & linked(earlier.untreated)
    if not window.any():
        raise PanelError(TOO_SHORT)
    steps = fit.panel.source.periods.grid.slots
    real = _responses(own, sample, steps)
    early = _responses(estimator, replace(earlier, targets=window), steps)
    # A low-rank term fits the earlier drift, and so undoes some of what steep weights remove.
    kinds = slice(2 if fit.estimate.rank > 0 else 1)
    masses, lost = shares * window.any(axis=1), []
    for first, cohort in sorted(cohorts.items()):
        if not (reached := masses[cohort]).any():
            lost.append(first)
            continue
        now = np.abs(real[kinds, cohort] @ shares[cohort])
        then = np.maximum(np.abs(early[kinds, cohort] @ reached), _LEAST_RESPONSE * reached.sum())
        masses[cohort] *= max(*(now / then), shares[cohort].sum() / reached.sum())
    scale, covered, notices = float(masses.sum()), ~np.isin(adoption, lost), []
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
    gap = _mean_gap(sample, fit.estimate, shares)
    earlier_gap = _mean_gap(earlier, estimator.fit(earlier, detailed=True), masses / masses.sum())
    # The backdated periods are also among those of `gap`.
    noise_scale = scale + float(shares @ (window.sum(axis=1) / sample.untreated.sum(axis=1)))
    return Backdating(change, estimator, scale, gap, earlier_gap, noise_scale, typical, [*notices])

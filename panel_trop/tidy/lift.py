"""The effect as an average, a total and a percentage of the counterfactual.

The observed outcomes are known, so whatever the effect gains the counterfactual loses. The
percentage's interval is that of the average effect, carried through this identity.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.smearing import Smearing, smearing
from panel_trop.data.formula.scale import Scale
from panel_trop.exceptions import (
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    ScaleWarning,
    emit,
    listed,
)
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages, Totals
from panel_trop.inference.intervals import (
    COLUMNS,
    ESTIMATE,
    LOWER,
    PVALUE,
    STD_ERROR,
    TSTAT,
    UPPER,
    StandardErrors,
    one_sided,
    tested,
    two_sided_level,
)
from panel_trop.tidy.contrasts import statistics
from panel_trop.tidy.effects import (
    By,
    GroupedFit,
    check_groups,
    compared,
    effects,
    emit_once,
    grouping,
    merged,
)

ENDS = [ESTIMATE, LOWER, UPPER]


class Means(NamedTuple):
    """An average effect in each group: its definition, its draws, and its row of `COLUMNS`."""

    averages: Averages
    std_errors: StandardErrors
    rows: Floats
    notices: list[PanelTropWarning]


def groups_of(fit: Fit, by: By, what: str) -> tuple[Positions, pd.Index | None]:
    """Return each target's group and the groups' labels. With no `by`, all the cells are one."""
    if by is None:
        return np.zeros(len(fit.effects), np.intp), None
    check_groups(fit, by, what)
    return grouping(fit, by)


def means_of(fit: Fit, averages: Averages, level: float, as_asked: bool = True) -> Means:
    """Test some averages. If `as_asked`, the one of all the cells has the fit's kind of draws."""
    whole = averages.sums is None and not averages.groups.any()

    def run() -> tuple[StandardErrors, list[PanelTropWarning]]:
        with fit.workers() as workers:
            return fit.variance.standard_errors(averages, workers, as_asked=whole and as_asked)

    # Each row of `lift` and `per`, at any level, starts from one of these.
    key = "standard error of the mean", averages.weights.tobytes(), as_asked
    std_errors, notices = fit.remember(key, run) if whole else run()
    rows = tested(averages.of(fit.effects), std_errors.errors, std_errors.df, level)
    return Means(averages, std_errors, rows, list(notices))


def transformed(values: Floats, mean: Floats, slope: float) -> Floats:
    """Return the row of a monotone function of a `mean`, from its `values` at `ENDS`.

    The standard error is the delta method's, from the function's `slope`. The test is the mean's.
    """
    estimate = values[0]
    if np.isnan(estimate):
        return np.full(len(COLUMNS), np.nan)
    error = abs(slope) * mean[STD_ERROR]
    tstat = -mean[TSTAT] if slope < 0.0 else mean[TSTAT]
    return np.array([estimate, error, tstat, mean[PVALUE], *np.sort(values[1:])])


def withheld(
    fit: Fit, scale: Scale, groups: Positions, labels: pd.Index | None
) -> tuple[Mask, list[PanelTropWarning]]:
    """Flag the groups that have no total or percentage on the outcome's scale, and say why."""
    unit, period = fit.cells
    reasons = [
        scale.obstacle(unit[groups == k], period[groups == k]) for k in range(groups.max() + 1)
    ]
    lacking = np.array([reason is not None for reason in reasons])
    if not lacking.any():
        return lacking, []
    place = "" if labels is None or lacking.all() else f" for {listed(labels[lacking])}"
    message = f"There is no percentage or total{place}: {reasons[lacking.argmax()]}"
    return lacking, [ScaleWarning(message)]


def _curvature(fit: Fit, means: Means, rate: float, factors: Floats) -> Floats:
    """Return how much more ``log(Σ Y / Σ c exp(ŷ))`` varies over the draws than its linear part.

    The linear part's standard error has the fit's small-sample corrections, which so carry over.
    """
    whole = fit.whole or fit
    averages = statistics(fit, means.averages, means.std_errors).averages
    smeared = np.ones(len(whole.effects))
    smeared[fit.study.sample.targets[whole.study.sample.targets]] = factors
    ratios = np.ones(len(means.rows))
    for kind in set(means.std_errors.kinds.tolist()) - {"none"}:
        with fit.workers() as workers:
            draws = whole.variance.draws(kind, workers)
        logs = rate * draws.effects
        linear = np.ma.masked_invalid(averages.of(logs, draws.counts))
        exact = np.ma.masked_invalid(np.log(averages.of(np.exp(logs) / smeared, draws.counts)))
        found = (exact.std(axis=0) / linear.std(axis=0)).filled(1.0)
        ratios = np.where(means.std_errors.kinds == kind, found, ratios)
    return ratios


def _smearing_errors(averages: Averages, found: Smearing) -> Floats:
    """Return the standard error that the factors add to each statistic."""
    shares = averages.loadings(found.comparisons)
    influence = shares @ found.influence[: shares.shape[1]]
    errors: Floats = np.sqrt(influence.power(2).sum(axis=1))
    return errors


def _averages(groups: Positions, weights: Floats, sets: Any) -> Averages:
    """Return the weighted mean in each group, or in each of the (sets × groups) `sets` of them."""
    shares = weights / weights.sum()
    if sets is None:
        return Averages(groups, shares)
    masses = sets @ sparse.diags_array(np.bincount(groups, shares))
    normalized = sparse.diags_array(1 / masses.sum(axis=1)) @ masses
    return Totals(groups, shares, sparse.csr_array(normalized))


def _log_totals(
    fit: Fit, scale: Scale, groups: Positions, level: float, sets: Any = None
) -> tuple[Floats, Means]:
    """Return ``Σ Y − Σ c exp(ŷ)``, with the smearing factors ``c``.

    That is ``Σ Y (1 − exp(−θ))`` for ``θ = log(Σ Y / Σ c exp(ŷ))``. The observed sum is known, so
    the interval is that of θ. The means that are returned are θ, in the outcome's units.
    """
    sample = fit.study.sample
    found = smearing(fit, scale)
    observed = scale.amounts(sample.outcome[sample.targets])
    predicted = found.factors * observed * np.exp(-scale.rate * fit.effects)
    # A few large units may carry the total, which the rule for "auto" then gives to the placebo.
    as_asked = fit.variance.options.cov_type != "auto"
    averages = _averages(groups, predicted, sets)
    if fit.traits.constant_effect:
        averages = Averages(groups, fit.study.shares)
        as_asked = True
    means = means_of(fit, averages, level, as_asked)
    amounts = np.bincount(groups, observed)
    bases = np.bincount(groups, predicted)
    if sets is not None:
        amounts = sets @ amounts
        bases = sets @ bases
    curvature = _curvature(fit, means, scale.rate, found.factors)
    drawn = abs(scale.rate) * means.std_errors.errors * curvature
    errors = np.hypot(drawn, _smearing_errors(averages, found))
    logs = tested(np.log(amounts / bases), errors, means.std_errors.df, level)
    with np.errstate(over="ignore"):
        ends = -amounts[:, None] * np.expm1(-logs[:, ENDS])
    rows = [transformed(*parts) for parts in zip(ends, logs, bases, strict=True)]
    own = tested(
        logs[:, ESTIMATE] / scale.rate, errors / abs(scale.rate), means.std_errors.df, level
    )
    return np.array(rows), means._replace(rows=own)


def totals(fit: Fit, scale: Scale, groups: Positions, level: float) -> tuple[Floats, Means]:
    """Return each group's total effect as a row of `COLUMNS`, and the means behind the totals.

    Cells are added up, so their weights play no part. See `withheld` for what the totals mean.
    """
    if scale.is_log:
        return _log_totals(fit, scale, groups, level)
    means = means_of(fit, _averages(groups, np.ones(len(groups)), None), level)
    rows = [
        transformed(size * mean[ENDS], mean, size)
        for mean, size in zip(means.rows, np.bincount(groups), strict=True)
    ]
    return np.array(rows), means


def running_total(fit: Fit, level: float) -> pd.DataFrame:
    """Return the total of `lift` up to each treated period, with its bounds."""
    scale = fit.panel.scale
    fit.refuse_joint("A running total")
    fit.refuse_weights("The cumulative plot")
    if scale.kind == "level":
        return effects(fit, "period", "total", level)[["estimate", "lower", "upper"]]
    reason = scale.obstacle(*fit.cells)
    if reason is not None:
        raise PanelError(f"The effects do not add up to a total: {reason}")
    groups, periods = grouping(fit, "period")
    so_far = sparse.csr_array(np.tri(len(periods)))
    rows, means = _log_totals(fit, scale, groups, level, so_far)
    emit(means.notices)
    return pd.DataFrame(rows[:, ENDS], periods, ["estimate", "lower", "upper"])


def _percent(scale: Scale, mean: Floats, observed: float) -> Floats:
    """Return the row of the percentage; NaN if the counterfactual may be zero or negative."""
    ends = mean[ENDS]
    if scale.is_log:
        with np.errstate(over="ignore"):
            percents = 100.0 * np.expm1(scale.rate * ends)
        return transformed(percents, mean, scale.rate * (100.0 + percents[0]))
    untreated = observed - ends
    if observed < 0.0 or (untreated <= 0.0).any():
        return np.full(len(COLUMNS), np.nan)
    return transformed(100.0 * ends / untreated, mean, 100.0 * observed / untreated[0] ** 2)


def stacked(rows: dict[str, Floats], name: str, labels: pd.Index | None) -> pd.DataFrame:
    """Return the named rows of each group, one group after another."""
    index = pd.Index(list(rows), name=name)
    if labels is not None:
        group, row = np.divmod(np.arange(len(labels) * len(rows)), len(rows))
        levels = [labels.get_level_values(k)[group] for k in range(labels.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, index[row]])
    return pd.DataFrame(np.hstack(list(rows.values())).reshape(len(index), -1), index, COLUMNS)


def _lift(
    part: GroupedFit, scale: Scale, level: float, alternative: str, with_total: bool
) -> pd.DataFrame:
    """Return the average, the total and the percentage in each group of one fit."""
    fit = part.fit
    groups = part.groups
    labels = part.labels
    sample = fit.study.sample
    means = means_of(fit, Averages(groups, fit.study.shares), level)
    total = np.full(means.rows.shape, np.nan)
    notices = means.notices
    if with_total and fit.why_no_total is None:
        total, summed = totals(fit, scale, groups, level)
        notices += summed.notices
    observed = means.averages.of(sample.outcome[sample.targets])
    percent = np.array([_percent(scale, *pair) for pair in zip(means.rows, observed, strict=True)])
    unknown, reasons = withheld(fit, scale, groups, labels)
    total[unknown] = np.nan
    percent[unknown] = np.nan
    lacking = np.isnan(percent[:, ESTIMATE]) & np.isfinite(means.rows[:, ESTIMATE]) & ~unknown
    if lacking.any():
        place = "" if labels is None else f" for {listed(labels[lacking])}"
        message = (
            f"There is no percentage{place}: untreated, {scale.name!r} may be zero or negative."
        )
        reasons.append(InferenceWarning(message))
    if with_total and fit.why_no_total is not None:
        reasons.append(ScaleWarning(f"There is no total: {fit.why_no_total}"))
    emit_once([*reasons, *notices])
    rising = not (scale.is_log and scale.rate < 0.0)
    rows = {
        "average": one_sided(means.rows, alternative),
        "total": one_sided(total, alternative, rising),
        "percent": one_sided(percent, alternative, rising),
    }
    table = stacked(rows, "lift", labels)
    table.attrs = {"log": scale.is_log, "notes": (*scale.notes(), *map(str, reasons))}
    return table


def lift(
    fit: Fit,
    level: float,
    log: bool | None,
    by: By = None,
    alternative: str = "two-sided",
    controls: str = "own",
    with_total: bool = True,
) -> pd.DataFrame:
    """See `Result.lift`. The total is NaN, with no warning, unless it is wanted."""
    level = two_sided_level(level, alternative)
    scale = fit.panel.scale.declared(log)
    if by is not None:
        check_groups(fit, by, "lift(by=...)")
    parts = compared(fit, by, controls)
    return merged(parts, [_lift(part, scale, level, alternative, with_total) for part in parts])

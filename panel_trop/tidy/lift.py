"""The effect as an average, a total and a percentage of the counterfactual.

The observed outcomes are known, so whatever the effect gains the counterfactual loses. Each
interval is that of an average effect, carried through this identity by the outcome's scale.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from panel_trop.data.formula.scale import Scale
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, emit, listed
from panel_trop.fit import Fit
from panel_trop.inference.averages import Averages, Blends, Totals, by_arm, indicator
from panel_trop.inference.intervals import (
    COLUMNS,
    StandardErrors,
    one_sided,
    tested,
    two_sided_level,
)
from panel_trop.tidy.effects import check_groups, effects, grouping

_ENDS = [0, 4, 5]  # the columns of the estimate and its bounds


class Means(NamedTuple):
    """An average effect in each group: its definition, its draws, and its row of `COLUMNS`."""

    averages: Averages
    spread: StandardErrors
    rows: Floats
    notices: list[PanelTropWarning]


def groups_of(fit: Fit, by: Hashable, what: str) -> tuple[Rows, pd.Index | None]:
    """Return each target's group and the groups' labels. With no `by`, all the cells are one."""
    if by is None:
        return np.zeros(len(fit.effects), np.intp), None
    check_groups(fit, by, what)
    return grouping(fit, by)


def _means(fit: Fit, averages: Averages, level: float) -> Means:
    whole = averages.sums is None and not averages.groups.any()

    def run() -> tuple[StandardErrors, list[PanelTropWarning]]:
        with fit.workers() as workers:
            return fit.variance.standard_errors(averages, workers, as_asked=whole)

    # Each row of `lift` and `per`, at any level, starts from this one or its unweighted twin.
    key = "spread of the mean", averages.weights.tobytes()
    spread, notices = fit.remember(key, run) if whole else run()
    rows = tested(averages.of(fit.effects), spread.errors, spread.df, level)
    return Means(averages, spread, rows, list(notices))


def _row(values: Floats, mean: Floats, slope: float) -> Floats:
    """Return the row of a function of a `mean`, which has that slope and may fall."""
    if np.isnan(values[0]):
        return np.full(len(COLUMNS), np.nan)
    stat = -mean[2] if slope < 0.0 else mean[2]
    return np.array([values[0], abs(slope) * mean[1], stat, mean[3], *np.sort(values[1:])])


def _pooled(weights: Floats, groups: Rows, members: Any) -> Any:
    """Return the sums that make a weighted mean of the groups in each row of `members`."""
    masses = members @ sparse.diags_array(np.bincount(groups, weights, members.shape[1]))
    pools = sparse.csr_array(
        sparse.diags_array(1 / np.maximum(masses.sum(axis=1), 1e-300)) @ masses
    )
    pools.eliminate_zeros()
    return pools


def _over_arms(
    fit: Fit, scale: Scale, rows: Floats, groups: Rows, members: Any, level: float
) -> tuple[Floats, list[PanelTropWarning]]:
    """Make the totals of a logarithm the sums of the arms', where `members` spans several.

    One percentage for arms that differ in size and in effect could be far from their sum. The
    interval is that of the sum's linear approximation.
    """
    if not scale.is_log or (n := len(fit.effect_names)) == 1:
        return rows, []
    used, parts = np.unique(groups * n + by_arm(fit.study).groups, return_inverse=True)
    inside = sparse.csr_array(sparse.kron(members, sparse.eye_array(n)))[:, used]
    inside.eliminate_zeros()
    owner = np.flatnonzero(np.diff(inside.indptr))
    inside, owner, shares = inside[owner], owner // n, fit.study.shares
    if not (several := np.bincount(owner) > 1).any():
        return rows, []
    pools, observed = (
        _pooled(shares, parts, inside),
        fit.study.sample.outcome[fit.study.sample.targets],
    )
    means = Totals(parts, shares, pools).of(fit.effects)
    cells = (np.isin(parts, inside[[k]].indices) for k in range(len(means)))
    found = [scale.total(means[[k]], observed[own]) for k, own in enumerate(cells)]
    values, slopes = np.array(found)[:, :, 0].T
    mix = indicator(owner, len(rows), np.nan_to_num(slopes))
    with fit.workers() as workers:
        blends = Blends(parts, shares, sparse.csr_array(mix @ pools), pools, mix)
        spread, notices = fit.variance.standard_errors(blends, workers, as_asked=len(rows) == 1)
    summed = tested(np.bincount(owner, values).astype(float), spread.errors, spread.df, level)
    summed[np.isnan(summed[:, 0])] = np.nan
    return np.where(several[:, None], summed, rows), notices


def totals(fit: Fit, scale: Scale, groups: Rows, level: float) -> tuple[Floats, Means]:
    """Return each group's total effect as a row of `COLUMNS`, and the means behind the totals."""
    sample, shares = fit.study.sample, fit.study.shares
    # Cells in levels can be added up, so their weights play no part.
    weights = shares if scale.is_log else np.full(len(shares), 1.0 / len(shares))
    means, observed = _means(fit, Averages(groups, weights), level), sample.outcome[sample.targets]
    rows = []
    for k, mean in enumerate(means.rows):
        values, slopes = scale.total(mean[_ENDS], observed[groups == k])
        rows.append(_row(values, mean, slopes[0]))
    found, more = _over_arms(fit, scale, np.array(rows), groups, sparse.eye_array(len(rows)), level)
    return found, means._replace(notices=[*means.notices, *more])


def _percent(scale: Scale, mean: Floats, observed: float) -> Floats:
    """Return the row of the percentage; NaN if the counterfactual may be zero or negative."""
    ends = mean[_ENDS]
    percents = scale.percent(ends, observed - ends)
    if np.isnan(percents[~np.isnan(ends)]).any() or (observed < 0.0 and not scale.is_log):
        return np.full(len(COLUMNS), np.nan)
    return _row(percents, mean, scale.percent_slope(mean[0], observed))


def say(fit: Fit, scale: Scale, notices: Iterable[PanelTropWarning]) -> None:
    """Issue the doubts about the outcome's scale, and then the notices, each once."""
    doubts = scale.doubts(to_panel(fit.panel, fit.study.sample, fit.study.sample.targets))
    emit({str(notice): notice for notice in (*doubts, *notices)}.values())


def stacked(rows: dict[str, Floats], name: str, labels: pd.Index | None) -> pd.DataFrame:
    """Return the named rows of each group, one group after another."""
    index = pd.Index(list(rows), name=name)
    if labels is not None:
        group, row = np.divmod(np.arange(len(labels) * len(rows)), len(rows))
        index = pd.MultiIndex.from_arrays([labels[group], index[row]])
    return pd.DataFrame(np.hstack(list(rows.values())).reshape(len(index), -1), index, COLUMNS)


def lift(
    fit: Fit, level: float, log: bool | None, by: Hashable = None, alternative: str = "two-sided"
) -> pd.DataFrame:
    """See `Result.lift`."""
    level, scale = two_sided_level(level, alternative), fit.panel.scale.declared(log)
    (groups, labels), sample = groups_of(fit, by, "lift(by=...)"), fit.study.sample
    means = _means(fit, Averages(groups, fit.study.shares), level)
    total, summed = totals(fit, scale, groups, level)
    observed = means.averages.of(sample.outcome[sample.targets])
    percent = np.array([_percent(scale, *pair) for pair in zip(means.rows, observed, strict=True)])
    notices = [*means.notices, *summed.notices]
    if (lacking := np.isnan(percent[:, 0]) & np.isfinite(total[:, 0] + means.rows[:, 0])).any():
        place = "" if labels is None else f" for {listed(labels[lacking])}"
        message = (
            f"There is no percentage{place}: untreated, {scale.name!r} may be zero or negative."
        )
        notices.append(InferenceWarning(message))
    say(fit, scale, notices)
    rising = not (scale.is_log and scale.rate < 0.0)
    rows = {
        "average": one_sided(means.rows, alternative),
        "total": one_sided(total, alternative, rising),
        "percent": one_sided(percent, alternative, rising),
    }
    table = stacked(rows, "lift", labels)
    table.attrs = {"log": scale.is_log, "notes": tuple(scale.notes())}
    return table


def running_total(fit: Fit, level: float) -> pd.DataFrame:
    """Return the total of `lift` up to each treated period, with its bounds."""
    scale, sample = fit.panel.scale, fit.study.sample
    fit.refuse_joint("A running total")
    if scale.kind == "level":
        return effects(fit, "period", "total", level)[["estimate", "lower", "upper"]]
    if not scale.is_log:
        raise PanelError(
            f"Effects on {scale.name!r} do not add up to a total, since it is or may be "
            "transformed. Fit with log=True if it is a logarithm, or log=False to add them up."
        )
    groups, periods = grouping(fit, "period")
    so_far, shares = sparse.csr_array(np.tri(len(periods))), fit.study.shares
    means = _means(fit, Totals(groups, shares, _pooled(shares, groups, so_far)), level)
    observed, rows = sample.outcome[sample.targets], []
    for k, mean in enumerate(means.rows):
        values, slopes = scale.total(mean[_ENDS], observed[groups <= k])
        rows.append(_row(values, mean, slopes[0]))
    found, more = _over_arms(fit, scale, np.array(rows), groups, so_far, level)
    say(fit, scale, [*means.notices, *more])
    return pd.DataFrame(found[:, _ENDS], periods, ["estimate", "lower", "upper"])

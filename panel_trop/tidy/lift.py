"""The effect as an average, a total and a percentage of the counterfactual.

The observed outcomes are known, so whatever the effect gains the counterfactual loses. The
percentage's interval is that of the average effect, carried through this identity.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from panel_trop.data.formula.scale import Scale
from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, ScaleWarning, emit, listed
from panel_trop.fit import Fit
from panel_trop.inference.averages import Averages
from panel_trop.inference.intervals import COLUMNS, one_sided, two_sided_level
from panel_trop.tidy.comparisons import Comparison, merged
from panel_trop.tidy.effects import By, check_groups, compared
from panel_trop.tidy.totals import ENDS, means_of, totals, transformed, withheld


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


def say(notices: Iterable[PanelTropWarning]) -> None:
    """Issue the notices, each once."""
    emit({str(notice): notice for notice in notices}.values())


def stacked(rows: dict[str, Floats], name: str, labels: pd.Index | None) -> pd.DataFrame:
    """Return the named rows of each group, one group after another."""
    index = pd.Index(list(rows), name=name)
    if labels is not None:
        group, row = np.divmod(np.arange(len(labels) * len(rows)), len(rows))
        levels = [labels.get_level_values(k)[group] for k in range(labels.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, index[row]])
    return pd.DataFrame(np.hstack(list(rows.values())).reshape(len(index), -1), index, COLUMNS)


def _lift(
    part: Comparison, scale: Scale, level: float, alternative: str, with_total: bool
) -> pd.DataFrame:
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
    lacking = np.isnan(percent[:, 0]) & np.isfinite(means.rows[:, 0]) & ~unknown
    if lacking.any():
        place = "" if labels is None else f" for {listed(labels[lacking])}"
        message = (
            f"There is no percentage{place}: untreated, {scale.name!r} may be zero or negative."
        )
        reasons.append(InferenceWarning(message))
    if with_total and fit.why_no_total is not None:
        reasons.append(ScaleWarning(f"There is no total: {fit.why_no_total}"))
    say([*reasons, *notices])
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

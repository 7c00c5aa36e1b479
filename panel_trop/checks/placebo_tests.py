"""The placebo tests: where the estimate ranks among those of other units, or of other dates.

The statistic is the ATT, or the ratio of the root mean squared prediction errors (RMSPE) after and
before treatment, as in Abadie, Diamond and Hainmueller (2010). Where in-sample residuals would
flatter an estimator, the errors before treatment are one-step forecast errors.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Positions
from panel_trop.checks.placebo_paths import placebo_paths
from panel_trop.checks.refit import Record, averages_after
from panel_trop.estimators.sample import Change
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, counted, emit
from panel_trop.fitting.fit import Fit
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.inference.prediction_errors import NO_NOISE, rounding_error
from panel_trop.runtime.arguments import check_choice

_SHORTEST_HISTORY = 3
_MOST_STARTS = 200
_SIZE = 0.05
_OTHER_STRATA = (
    "The p-value is NaN: the treated units' strata have too few controls to rank among, and other "
    "strata may be quieter. Use over='time', or wider strata."
)
_SIZES: dict[str, Any] = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


@dataclass(frozen=True, eq=False, repr=False)
class PlaceboTest(Record):
    """The rank test of no effect.

    Attributes
    ----------
    stat : float
        The estimated average effect, or the ratio of the RMSPE after treatment to that before.
    pvalue : float
        (1 + draws as extreme or more so) / (1 + draws). Over time the draws
        overlap, so together they count for as many as would fit side by side.
    distribution : array
        The statistic in each draw that could be estimated.
    n_failed : int
        The number of draws that could not.
    smallest_pvalue : float
        The least that `pvalue` could have been.
    table : DataFrame
        The draws, by their placebo units or by the false start, largest first.
    """

    stat: float
    pvalue: float
    distribution: Floats = field(repr=False)
    n_failed: int
    smallest_pvalue: float = np.nan
    table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)


def _ranked(
    stat: float, table: pd.DataFrame, alternative: str = "two-sided", independent: int | None = None
) -> PlaceboTest:
    """Rank `stat` in the table's last column, whose draws count as so many `independent` ones."""
    column = table.columns[-1]
    found = table[table[column].notna()]
    values = found[column].to_numpy(copy=True)
    n = len(values) if independent is None else min(independent, len(values))
    size = _SIZES[alternative]
    as_extreme = size(values) >= size(stat) - 1e-9 * abs(stat)  # a tie survives rounding
    n_extreme = as_extreme.sum() * n / max(len(values), 1)
    return PlaceboTest(
        stat=stat,
        pvalue=float(1 + n_extreme) / (1 + n),
        distribution=values,
        n_failed=len(table) - len(found),
        smallest_pvalue=1 / (1 + n),
        table=found.sort_values(column, ascending=False, key=size, kind="stable"),
    )


def placebo_labels(fit: Fit) -> pd.Index:
    """Return the label of each draw's placebo unit, or a tuple of labels where it has several."""
    units = fit.panel.units
    rows = fit.study.sample.rows[fit.variance.placebo.placebo_units(fit.study)]
    if rows.shape[1] == 1:
        return units[rows[:, 0]]
    return pd.Index(
        [tuple(units[np.unique(row)]) for row in rows], name=units.name, tupleize_cols=False
    )


def _exchangeable(fit: Fit) -> Positions:
    """Return the draws whose placebo units are from the treated units' strata, each set once.

    Only those could have been treated in their place. Small strata have few such sets, and a set
    that counted twice would allow a p-value which they cannot give.
    """
    sample = fit.study.sample
    units = fit.variance.placebo.placebo_units(fit.study)
    if sample.strata is None:
        return np.arange(len(units))
    wanted = np.sort(sample.strata[sample.treated_units])
    alike = np.flatnonzero((np.sort(sample.strata[units]) == wanted).all(axis=1))
    first = np.unique(np.sort(units[alike]), axis=0, return_index=True)[1]
    return alike[np.sort(first)]


def _rmspe_ratios(fit: Fit) -> pd.DataFrame:
    """Return the RMSPE before and after treatment: the real ones, and then each placebo's."""
    paths = placebo_paths(fit)
    if not (paths.times < 0).any():
        raise PanelError("The ratio needs errors before treatment, and so two earlier periods.")
    squares = np.vstack([paths.real, paths.placebos]) ** 2
    masses = ~np.isnan(squares) * paths.mass
    with np.errstate(invalid="ignore"):  # a draw that failed has no mass
        before, after = (
            np.sqrt(np.nansum(squares * masses * side, axis=1) / (masses @ side))
            for side in (paths.times < 0, paths.times >= 0)
        )
    ratios = after / np.maximum(before, 1e-12 * np.nanmax(after) + 1e-300)
    return pd.DataFrame({"rmspe_before": before, "rmspe_after": after, "rmspe_ratio": ratios})


def _over_units(fit: Fit, statistic: str, alternative: str) -> PlaceboTest:
    """Rank the statistic among those of controls that are given the treatment."""
    obstacle = PlainPlacebo.obstacle(fit.study, fit.variance.options)
    if obstacle:
        raise PanelError(obstacle)
    with fit.workers() as workers:
        draws = fit.variance.draws("placebo", workers)
    emit(draws.notices())
    values = fit.variance.overall().of(draws.effects, draws.counts)[:, 0]
    table = pd.DataFrame({"estimate": values}, placebo_labels(fit))
    stat = fit.att
    if statistic == "rmspe_ratio":
        errors = _rmspe_ratios(fit)
        stat = float(errors["rmspe_ratio"].iloc[0])
        table[errors.columns] = errors.to_numpy()[1:]
    usable = _exchangeable(fit)
    if not len(usable):
        emit([InferenceWarning(_OTHER_STRATA)])
        return replace(_ranked(stat, table, alternative), pvalue=np.nan, smallest_pvalue=np.nan)
    test = _ranked(stat, table.iloc[usable], alternative)
    if len(usable) < len(table) and test.smallest_pvalue > _SIZE:
        message = (
            f"The estimate is ranked among {counted(len(usable), 'placebo')} from its own strata, "
            "since other strata may be quieter. So no p-value can be below "
            f"{test.smallest_pvalue:.2f}. over='time' needs no more controls."
        )
        emit([InferenceWarning(message)])
    return test


def _over_time(fit: Fit, alternative: str) -> PlaceboTest:
    """Rank the ATT among the estimates with the treatment moved to earlier dates."""
    sample = fit.study.sample
    steps = np.arange(len(fit.panel.periods))
    units = sample.treated_units
    first = fit.panel.adoption[sample.rows]
    last = np.where(sample.targets, steps, -1).max(axis=1)
    length = int((last - first)[units].max()) + 1
    nearest = length + fit.choices.anticipation
    furthest = int((first - sample.untreated.argmax(axis=1))[units].min()) - _SHORTEST_HISTORY
    if furthest < nearest:
        raise PanelError(
            f"A placebo in time needs {nearest + _SHORTEST_HISTORY} periods before every treated "
            f"unit's treatment, and one has {furthest + _SHORTEST_HISTORY}. A p-value of 0.05 "
            f"would need {nearest + 18 * length + _SHORTEST_HISTORY} periods."
        )
    shifts = np.unique(np.linspace(nearest, furthest, _MOST_STARTS).round().astype(int))[::-1]

    def earlier_by(shift: int) -> Change:
        targets = np.roll(sample.targets, -shift, axis=1) & sample.untreated
        later = (last >= 0)[:, None] & (steps > (last - shift)[:, None])
        weights = None if sample.weights is None else np.roll(sample.weights, -shift, axis=1)
        return Change(targets, later, weights=weights)

    def run() -> tuple[Floats, list[PanelTropWarning]]:
        return averages_after(fit, [earlier_by(shift) for shift in shifts], "Earlier starts")

    values, notices = fit.remember("placebo in time", run)
    emit(notices)
    starts = fit.panel.periods[first[units].min() - shifts]
    table = pd.DataFrame({"estimate": values}, starts, copy=True)
    n_disjoint = (furthest - nearest) // length + 1
    return _ranked(fit.att, table, alternative, n_disjoint)


def placebo_test(
    fit: Fit, statistic: str = "average", over: str = "units", alternative: str = "two-sided"
) -> PlaceboTest:
    """Return the rank test of no effect. See `Result.placebo_test`."""
    check_choice("statistic", statistic, ("average", "rmspe_ratio"))
    check_choice("over", over, ("units", "time"))
    check_choice("alternative", alternative, list(_SIZES))
    if statistic != "average" and alternative != "two-sided":
        raise PanelError("The RMSPE ratio has no sign, so it has no one-sided test.")
    if over == "time" and statistic != "average":
        raise PanelError("A placebo in time ranks the average effect only.")
    if over == "units":
        test = _over_units(fit, statistic, alternative)
    else:
        test = _over_time(fit, alternative)
    largest = (test.table["estimate"] * fit.mean_dose).abs().max()
    noiseless = largest <= rounding_error(fit.study.sample)
    if noiseless or (over == "units" and fit.variance.shows_no_noise(fit.variance.procedure)):
        emit([InferenceWarning(f"The p-value is NaN: {NO_NOISE}.")])
        return replace(test, pvalue=np.nan)
    return test

"""What a treatment cost: a number, a column's sum, or an extra cost that is estimated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from panel_trop import pipeline
from panel_trop.data.formula.scale import Scale
from panel_trop.data.source import name_cells
from panel_trop.data.tables.labels import position
from panel_trop.data.tables.values import Floats, Mask, read_numbers
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.lineup import lineup_of
from panel_trop.estimators.relative import Relative, unit_sizes
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import PanelError, label, listed
from panel_trop.fit import Fit


def is_amount(cost: object) -> bool:
    """Say whether a cost is given as numbers, and not as the name of a column."""
    return isinstance(cost, Real | Mapping | pd.Series)


def _amount(value: object, what: str, may_be_free: bool) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if 0.0 < number < np.inf or (may_be_free and number == 0.0):
        return number
    raise PanelError(f"{what} must be a positive number, not {label(value)}.")


def amounts(fit: Fit, cost: object, groups: pd.Index | None) -> Floats:
    """Return each group's cost from one number, or from a mapping of groups or arms to numbers."""
    if not isinstance(cost, Mapping | pd.Series):
        if groups is not None and len(groups) > 1:
            raise PanelError(
                f"One number cannot be shared out by {groups.name!r}. Name a column, or give a "
                "dict of each group's cost."
            )
        return np.array([_amount(cost, "The cost", False)])
    labels = pd.Index(fit.effect_names, name="arm") if groups is None else groups
    others = set(fit.whole.effect_names) - set(labels) if fit.whole else set()
    values = np.full(len(labels), np.nan)
    for name, value in cost.items():
        if name not in others:
            values[position(labels, name)] = _amount(value, f"The cost of {label(name)}", True)
    if np.isnan(values).any():
        raise PanelError(f"The cost of {listed(labels[np.isnan(values)])} is missing.")
    if not values.any():
        raise PanelError("The cost is zero, so there is no return on it.")
    return values.sum(keepdims=True) if groups is None else values


def cell_costs(fit: Fit, name: Hashable, needed: Mask) -> Floats:
    """Return a column over the panel's cells. Its rows are combined as the outcome's were."""
    panel, source = fit.panel, fit.panel.source
    if not isinstance(name, str):
        raise PanelError(f"The cost must be the name of a column, or a number, not {name!r}.")
    rows = np.where(source.added, 0.0, read_numbers(name, source.column(name), source.where))
    for bad, problem in (
        (np.isnan(rows), "missing at {}. Where nothing was spent, fill in 0."),
        (rows < 0.0, "negative at {}."),
    ):
        if (flagged := source.flags(bad) & needed).any():
            place = name_cells(panel.units, panel.periods, flagged)
            raise PanelError(f"The cost {name!r} is {problem.format(place)}")
    return source.total(rows) if panel.aggregate == "sum" else source.average(rows)


def used_cells(fit: Fit) -> tuple[Mask, Mask]:
    """Flag, in the panel's order, the fit's targets and its untreated cells."""
    sample = fit.study.sample
    return to_panel(fit.panel, sample, sample.targets), to_panel(
        fit.panel, sample, sample.untreated
    )


def _for_costs(fit: Fit, costs: Floats) -> Estimator:
    """Return the fit's estimator. A unit that spent nothing before has no size to divide by."""
    estimator, sample = fit.estimator, fit.study.sample
    if not isinstance(estimator, Relative):
        return estimator
    sizes = unit_sizes(replace(sample, outcome=costs[sample.rows]))
    return estimator.inner if np.isnan(sizes).any() else estimator


def fit_of_costs(fit: Fit, name: str) -> tuple[Fit, float]:
    """Fit a cost as the outcome was, on the same cells and draws; and return its unit in that fit.

    It is given the outcome's spread, because any lambdas that the user fixed suit that one.
    """

    def run() -> tuple[Fit, float]:
        panel, sample = fit.panel, fit.study.sample
        costs = cell_costs(fit, name, np.logical_or(*used_cells(fit)))
        costs = np.where(panel.cells.untreated | panel.cells.treated, np.nan_to_num(costs), np.nan)
        options, estimator = fit.variance.options, _for_costs(fit, costs)
        if estimator is not fit.estimator:  # "auto" might now choose another kind
            options = replace(options, cov_type=fit.variance.kind)
        fitted = sample.outcome / fit.estimator.sizes(sample)[:, None]
        ours, theirs = (np.nanstd(v[sample.untreated]) for v in (costs[sample.rows], fitted))
        unit = float(ours / theirs) if ours and theirs else 1.0
        choices = replace(fit.choices, anticipation=0, carryover=0)
        lineup = lineup_of(panel, fit.study, choices.cluster)
        panel = replace(panel, outcome=costs / unit, outcome_name=name, scale=Scale(name))
        request = pipeline.Request(estimator, choices, options, fit.run, [lineup])
        return pipeline.run(replace(panel, notices=()), request, say=list), unit

    return fit.remember(("costs", name), run)

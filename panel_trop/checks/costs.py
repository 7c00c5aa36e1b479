"""What a treatment cost: a number, a column's sum, or an extra cost that is estimated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.data.formula.scale import Scale
from panel_trop.data.source import name_cells
from panel_trop.data.tables.codes import position
from panel_trop.data.tables.values import read_numbers
from panel_trop.data.validation.suspects import missing_codes
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.preprocessing import absolute, relative, unit_sizes
from panel_trop.estimators.study import draw_order, to_panel
from panel_trop.exceptions import (
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    emit,
    label,
    listed,
    settle,
)
from panel_trop.fitting import pipeline
from panel_trop.fitting.fit import Fit


def is_amount(cost: object) -> bool:
    """Say whether a cost is given as numbers, and not as the name of a column."""
    return isinstance(cost, Real | Mapping | pd.Series)


def _amount(value: object, what: str, may_be_free: bool) -> float:
    """Check one cost as users give it. `what` names it in the message."""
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
    panel = fit.panel
    source = fit.panel.source
    if not isinstance(name, str):
        raise PanelError(f"The cost must be the name of a column, or a number, not {name!r}.")
    rows = np.where(source.added, 0.0, read_numbers(name, source.column(name), source.where))
    missing = source.flags(np.isnan(rows)) & needed
    if missing.any():
        place = name_cells(panel.units, panel.periods, missing)
        raise PanelError(
            f"The cost {name!r} is missing at {place}. Where nothing was spent, fill in 0."
        )
    negative = source.flags(rows < 0.0) & needed
    if negative.any():
        place = name_cells(panel.units, panel.periods, negative)
        raise PanelError(f"The cost {name!r} is negative at {place}.")
    emit(settle(missing_codes(source, name, rows, rows), panel.strict))
    if panel.aggregate != "sum":
        return source.average(rows)
    emit(settle(_repeated(fit, name, rows, needed), panel.strict))
    return source.total(rows)


def _repeated(fit: Fit, name: str, rows: Floats, needed: Mask) -> list[PanelTropWarning]:
    """Suspect a cost that is the same on all the rows of most cells, as after a merge."""
    source = fit.panel.source
    cells = pd.Series(rows).groupby(source.cells).agg(["min", "max", "size"])
    cells = cells[needed.ravel()[cells.index] & (cells["size"] > 1) & (cells["max"] > 0.0)]
    if cells.empty or (cells["min"] < cells["max"]).mean() >= 0.5:
        return []
    keys = [*source.keys[0], *source.keys[1]]
    message = (
        f"The cost {name!r} is the same on all the rows of most cells, so it may be the cell's "
        "cost, which a sum would count once for each row. If it is, keep it on one row, with "
        f"data.loc[data.duplicated({keys!r}), {name!r}] = 0, and fit again."
    )
    return [SuspectDataWarning(message)]


def used_cells(fit: Fit) -> tuple[Mask, Mask]:
    """Flag, in the panel's order, the fit's targets and its untreated cells."""
    sample = fit.study.sample
    targets = to_panel(fit.panel, sample, sample.targets)
    untreated = to_panel(fit.panel, sample, sample.untreated)
    return targets, untreated


def lost_cells(fit: Fit) -> Mask:
    """Flag the cells that were treated, or may have been, and have no effect.

    The treatment is unknown where there are no rows. Such a missing cell counts if it follows a
    treated one. It counts before one too, unless the dates or the other treated units show that
    treatment had not begun; and so does all of a unit that has no rows from its adoption on.
    """
    panel = (fit.whole or fit).panel
    on = fit.panel.treatment == 1.0
    unknown = np.isnan(panel.treatment)
    known = pd.DataFrame(np.where(unknown, np.nan, on))
    follows = (known.ffill(axis=1) == 1.0).to_numpy()
    precedes = (known.bfill(axis=1) == 1.0).to_numpy()
    if panel.date_slots is None:
        before = ~np.logical_or.accumulate(on.any(axis=0))
        waiting = before & (panel.treatment[on.any(axis=1)] == 0.0).any(axis=0)
        begun = precedes & ~np.logical_or.accumulate(waiting[::-1])[::-1]
    else:
        due = panel.steps >= panel.date_slots[:, None]
        begun = due & (precedes | (unknown | ~due).all(axis=1, keepdims=True))
    lost: Mask = (follows | begun) & ~used_cells(fit)[0]
    return lost


def spent_before(fit: Fit, costs: Floats) -> Mask:
    """Flag the panel's units that have a size in their costs, from before the treatment."""
    sample = fit.study.sample
    spent = np.zeros(len(costs), bool)
    spent[sample.rows] = ~np.isnan(unit_sizes(replace(sample, outcome=costs[sample.rows])))
    return spent


def _for_costs(fit: Fit, costs: Floats, is_log: bool) -> Estimator | None:
    """Return the fit's estimator, in proportion to size if the outcome's predictions are.

    That needs a control that spends. It is None if no treated unit did, so that all is extra.
    """
    estimator = fit.estimator
    if not is_log and not estimator.traits.relative:
        return estimator
    sample = fit.study.sample
    plain = absolute(estimator)
    spends = spent_before(fit, costs)[sample.rows]
    if not spends[sample.treated_units].any():
        return None
    compared = sample.untreated[spends] @ sample.targets[spends].any(axis=0)
    return relative(plain) if compared.any() else plain


def is_exact(fit: Fit) -> bool:
    """Say whether all untreated costs follow one path, as a fixed budget does, to rounding."""
    sample = fit.estimator.core(fit.study.sample)[1]
    residuals = (sample.outcome - sample.additive(sample.outcome))[sample.untreated]
    return bool(np.abs(residuals).max() <= 1e-9 * np.abs(sample.outcome[sample.untreated]).max())


def fit_of_costs(fit: Fit, name: str, is_log: bool) -> tuple[Fit, float] | None:
    """Fit a cost as the outcome was, on the same cells and draws; and return its unit in that fit.

    It is rescaled to the outcome's standard deviation, which any fixed hyperparameters suit. In
    proportion to size, the units that spent nothing before treatment take no part.
    """

    def run() -> tuple[Fit, float] | None:
        panel = fit.panel
        sample = fit.study.sample
        costs = cell_costs(fit, name, np.logical_or(*used_cells(fit)))
        costs = np.where(panel.cells.untreated | panel.cells.treated, np.nan_to_num(costs), np.nan)
        estimator = _for_costs(fit, costs, is_log)
        if estimator is None:
            return None
        options = fit.variance.options
        if fit.traits.relative and not estimator.traits.relative:  # or "auto" would change its kind
            options = replace(options, cov_type=fit.variance.kind)
        fitted = sample.outcome / fit.estimator.sizes(sample)[:, None]
        cost_sd = np.nanstd(costs[sample.rows][sample.untreated])
        outcome_sd = np.nanstd(fitted[sample.untreated])
        unit = float(cost_sd / outcome_sd) if cost_sd and outcome_sd else 1.0
        choices = replace(fit.choices, anticipation=0, carryover=0)
        order = draw_order(panel, fit.study, choices.cluster)
        panel = replace(
            panel.assign({"outcome": costs / unit}), outcome_name=name, scale=Scale(name)
        )
        request = pipeline.Request(estimator, choices, options, fit.run, [order])
        return pipeline.run(replace(panel, notices=()), request, say=list), unit

    return fit.remember(("costs", name, is_log), run)

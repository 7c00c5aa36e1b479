"""The total effect for each unit of cost or dose, and the cost of a unit of effect."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.checks.costs import (
    amounts,
    cell_costs,
    fit_of_costs,
    is_amount,
    is_exact,
    lost_cells,
    spent_before,
    used_cells,
)
from panel_trop.data.formula.scale import Scale
from panel_trop.data.source import name_cells
from panel_trop.exceptions import (
    ConvergenceWarning,
    FailedDrawsWarning,
    InferenceWarning,
    PanelError,
    PanelTropWarning,
    ScaleWarning,
    UnidentifiedCellsWarning,
    counted,
    listed,
)
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import deviations, root_mean_square
from panel_trop.inference.intervals import (
    draw_correlations,
    fieller,
    half_widths,
    one_sided,
    tested,
    two_sided_level,
)
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.pairing import counterparts, relation
from panel_trop.runtime.arguments import check_choice
from panel_trop.tidy.contrasts import arm_of, statistics
from panel_trop.tidy.effects import By, GroupedFit, compared, merged
from panel_trop.tidy.lift import Means, emit_once, groups_of, stacked, totals, withheld


@dataclass
class _Costs:
    """Each group's row of `COLUMNS`; and for the ratios, an error, its `df` and its correlation.

    A known cost has no error in its row, and may still have one for the ratios: see `_drawn`.
    """

    rows: Floats
    errors: Floats
    correlations: Floats
    df: Floats
    notices: list[PanelTropWarning] = field(default_factory=list)

    @classmethod
    def known(cls, values: Floats) -> _Costs:
        none = np.full(len(values), np.nan)
        zero = np.zeros(len(values))
        rows = np.array([values, zero, none, none, values, values]).T
        return cls(rows, zero, zero.copy(), np.full(len(values), np.inf))


def check_cost(
    fit: Fit, cost: Any, baseline: str | None, by: By = None
) -> tuple[Floats | None, list[str]]:
    """Refuse a cost that cannot serve, without fitting anything.

    Returns the cost of each cell, or None for an amount; and notes about it.
    """
    fit.refuse_weights("A return on a cost")
    labels = groups_of(fit, by, "per(by=...)")[1]
    targets, untreated = used_cells(fit)
    if baseline is not None:
        check_choice("baseline", baseline, ["predict"])
    if is_amount(cost):
        if baseline is not None:
            raise PanelError("baseline='predict' needs the cost of every cell, so name a column.")
        amounts(fit, cost, labels)
        return None, []
    cells = cell_costs(fit, cost, targets | (untreated & (baseline is not None)))
    usual = bool((cells[untreated] > 0.0).any())
    if not cells[targets].any() and not (usual and baseline):
        advice = " If spending was turned off, pass baseline='predict'." * usual
        raise PanelError(f"The cost {cost!r} is zero in every treated cell.{advice}")
    note = (
        f"{cost!r} is not zero in the untreated cells. All of it is counted in the treated ones; "
        "baseline='predict' counts only the extra."
    )
    return cells, [note] * (usual and baseline is None)


def _drawn(fit: Fit, costs: _Costs, cells: Floats, means: Means, critical: Floats) -> None:
    """Let a known cost vary with the units that a bootstrap or a jackknife draws.

    A unit that got more has more effect. That widens the total's interval, and cancels in a ratio.
    """
    whole = fit.whole or fit
    kind = (fit.whole or fit).variance.kind
    if kind in ("none", *PLACEBOS) or not (own := means.std_errors.kinds == kind).any():
        return
    with fit.workers() as workers:
        draws = whole.variance.draws(kind, workers)
    averages = statistics(fit, means.averages, means.std_errors).averages
    n = len(own)
    values = np.broadcast_to(np.nan_to_num(cells[whole.cells]), draws.counts.shape)
    theirs, ours = (deviations(kind, averages.of(v, draws.counts)) for v in (values, draws.effects))
    widened = means.std_errors.errors / np.maximum(root_mean_square(ours), 1e-300)
    errors = root_mean_square(theirs) * widened * np.bincount(means.averages.groups)
    own &= errors * critical < costs.rows[:, 0]  # or else the total's own interval is divided
    costs.errors = np.where(own, errors, 0.0)
    costs.correlations = np.diag(draw_correlations(np.hstack([ours, theirs])), n)


def _predicted(
    fit: Fit, name: str, cells: Floats, groups: Positions, means: Means, level: float, is_log: bool
) -> _Costs:
    """Return each group's extra cost. All is extra in a unit that spent nothing before."""
    whole = fit.whole or fit
    refit = fit_of_costs(whole, name, is_log)
    fitted = np.zeros(len(groups), bool) if refit is None else used_cells(refit[0])[0][fit.cells]
    if refit is not None and spent_before(whole, cells)[fit.cells[0][~fitted]].any():
        raise PanelError(f"The cost {name!r} cannot be predicted in every treated cell.")
    known = np.bincount(groups, cells[fit.cells] * ~fitted).astype(float)
    costs = _Costs.known(known)
    if refit is None or not fitted.any():
        return costs
    other, unit = refit
    other = other if fit.whole is None else arm_of(other, fit.effect_names[0])
    grid = np.full(cells.shape, -1)
    grid[fit.cells] = groups
    present, its_groups = np.unique(grid[other.cells], return_inverse=True)
    rows, found = totals(other, Scale(name), its_groups, level)
    errors = unit * rows[:, 1]
    if np.isnan(errors).all() and is_exact(other):
        known[present] += unit * rows[:, 0]
        return _Costs.known(known)
    costs.rows[present] = tested(
        known[present] + unit * rows[:, 0], errors, found.std_errors.df, level
    )
    costs.errors[present] = errors
    costs.df[present] = found.std_errors.df
    pair = statistics(fit, *means[:2]), statistics(other, *found[:2])
    if fitted.all() and relation(*pair) == "shared":
        with fit.workers() as workers:
            correlations, (own, its) = counterparts(*pair, workers)
        costs.errors *= its / own
        # What the smearing adds to the error of a logarithm's total is not in the draws.
        drawn = np.divide(
            means.std_errors.errors,
            means.rows[:, 1],
            where=means.rows[:, 1] > 0,
            out=0 * correlations,
        )
        costs.correlations = correlations * np.minimum(drawn, 1.0)
    else:  # the fits have different units, so take the correlation that is least favourable
        costs.correlations = -np.sign(means.rows[:, 0] * costs.rows[:, 0])
    doubts = [n for n in other.notices if isinstance(n, ConvergenceWarning | FailedDrawsWarning)]
    costs.notices = [type(n)(f"In the fit of {name!r}: {n}") for n in (*doubts, *found.notices)]
    return costs


def _spans_absent_periods(fit: Fit) -> bool:
    """Say whether a period that the calendar lacks lies inside a spell, or at its dated start."""
    panel = fit.panel
    on = panel.treatment == 1.0
    inside = on[:, :-1] & on[:, 1:] & (np.diff(panel.steps) > 1)
    first = panel.adoption[on.any(axis=1)]
    late = panel.event_time[on.any(axis=1), first] > 0
    return bool(inside.any() or (late & (np.diff(panel.steps, prepend=0)[first] > 1)).any())


def _unmatched_bills(fit: Fit, groups: Positions) -> tuple[Mask, list[PanelTropWarning]]:
    """Flag the groups whose total is not all that their bill bought, and say why."""
    panel = fit.panel
    everyone = np.ones(groups.max() + 1, bool)
    if panel.aggregate == "mean" and panel.source.cells.size > panel.source.present.sum():
        message = (
            "There is no return on a whole bill, since with aggregate='mean' the total is that for "
            "one row in each cell. Use aggregate='sum', or name a column of each row's cost."
        )
        return everyone, [ScaleWarning(message)]
    if _spans_absent_periods(fit):
        message = (
            "There is no return on a whole bill, since the treatment runs through periods for "
            "which no unit has a row. Name a column of each cell's cost."
        )
        return everyone, [UnidentifiedCellsWarning(message)]
    lost = lost_cells(fit)
    if not lost.any():
        return ~everyone, []
    message = (
        f"There is no return on a whole bill, since the total leaves out "
        f"{counted(int(lost.sum()), 'treated cell')} with no rows or no estimate: "
        f"{name_cells(panel.units, panel.periods, lost)}. Name a column of each cell's cost."
    )
    unit = fit.cells[0]
    short = np.nonzero(lost)[0]
    unplaced = not np.isin(short, unit).all()  # a unit with no effect at all is in no known group
    flagged = np.bincount(groups, np.isin(unit, short)) > 0
    return flagged | unplaced, [UnidentifiedCellsWarning(message)]


def _cells_left_out(fit: Fit, cells: Floats, baseline: str | None) -> list[PanelTropWarning]:
    """Name the spending that a column's sum leaves out, as the total does its effect."""
    panel = fit.panel
    targets, untreated = used_cells(fit)
    spent = cells > 0.0
    lost = spent & (panel.treatment == 1.0) & ~targets
    masked = spent & (panel.treatment == 0.0) & ~untreated & targets.any(axis=1, keepdims=True)
    is_usual = baseline is not None or spent[untreated].any()
    messages = []
    if lost.any():
        count = counted(int(lost.sum()), "treated cell")
        messages.append(f"The total leaves out {count} with no estimate. So does the cost.")
    if masked.any() and not is_usual:
        messages.append(
            "The total and the cost leave out cells that are masked, not treated, and in which "
            f"something was spent: {name_cells(panel.units, panel.periods, masked)}."
        )
    return [UnidentifiedCellsWarning(message) for message in messages]


def _ratios(total: Floats, costs: _Costs, critical: Floats, scale: Scale) -> tuple[Floats, Floats]:
    """Return the rows of the effect over the cost, and of the cost over the effect."""
    forward, backward = np.full((2, *total.shape), np.nan)
    for k, (row, cost) in enumerate(zip(total, costs.rows[:, 0], strict=True)):
        if np.isnan(row[0]) or (cost == 0.0 and not costs.errors[k]):
            continue
        pair = np.array([row[0], cost])
        errors = np.array([row[1], costs.errors[k]])
        if scale.is_log and costs.errors[k]:
            # The total's ends are uneven, and the one towards zero decides what is bounded.
            errors[0] = abs(row[0] - row[4 if row[0] > 0.0 else 5]) / critical[k]
        correlation = costs.correlations[k] * (-1.0 if scale.is_log and scale.rate < 0.0 else 1.0)
        shown = [0, 1, 4, 5]
        forward[k, shown] = fieller(pair, errors, correlation, critical[k])
        backward[k, shown] = fieller(pair[::-1], errors[::-1], correlation, critical[k])
        forward[k, 2:4] = row[2] * np.sign(cost), row[3]
        if costs.errors[k] == 0.0:  # the total's own ends, which for a logarithm are uneven
            forward[k, 4:] = np.sort(row[4:] / cost)
            if row[4] * row[5] > 0.0:
                backward[k, 1] = abs(cost) * row[1] / row[0] ** 2
                backward[k, 4:] = np.sort(cost / row[4:])
            elif not np.isnan(row[4]):
                backward[k, 1] = np.nan
                backward[k, 4:] = (-np.inf, np.inf)
    return forward, backward


def _inverse_one_sided(backward: Floats, forward: Floats) -> Floats:
    """A return of at least r > 0 is a cost of at most 1 / r. No other half-line has an inverse."""
    rows = backward.copy()
    lower, upper = forward[:, 4:].T
    with np.errstate(divide="ignore"):
        ends = np.column_stack([1.0 / upper, 1.0 / lower]) + 0.0
    rows[:, 4:] = np.where(((lower > 0.0) | (upper < 0.0))[:, None], ends, (-np.inf, np.inf))
    rows[np.isnan(lower), 4:] = np.nan
    return rows


def _per(
    part: GroupedFit,
    cost: Any,
    cells: Floats | None,
    baseline: str | None,
    scale: Scale,
    level: float,
    alternative: str,
) -> pd.DataFrame:
    """`cost` names the column behind `cells`; or without those, it holds every group's bill."""
    fit = part.fit
    groups = part.groups
    labels = part.labels
    notes = []
    total, means = totals(fit, scale, groups, level)
    unknown, reasons = withheld(fit, scale, groups, labels)
    total[unknown] = np.nan
    comparable = total.copy()
    notices = list(means.notices)
    if cells is None:
        costs = _Costs.known(cost[part.rows])
        unmatched, why = _unmatched_bills(fit, groups)
        comparable[unmatched] = np.nan
        reasons += why
    else:
        notices += _cells_left_out(fit, cells, baseline)
        _, untreated = used_cells(fit)
        costs = _Costs.known(np.bincount(groups, cells[fit.cells]).astype(float))
        if baseline is not None and cells[untreated].any():
            costs = _predicted(fit, cost, cells, groups, means, level, scale.is_log)
        elif not scale.is_log:
            _drawn(
                fit,
                costs,
                cells,
                means,
                half_widths(np.ones(len(total)), means.std_errors.df, level),
            )
    critical = half_widths(np.ones(len(total)), np.minimum(means.std_errors.df, costs.df), level)
    rising = not (scale.is_log and scale.rate < 0.0)
    forward, backward = _ratios(comparable, costs, critical, scale)
    unbounded = {"effect_per_cost": np.isinf(forward[:, 4])}
    if alternative != "two-sided":
        forward = one_sided(forward, alternative, (costs.rows[:, 0] > 0.0) == rising)
        backward = _inverse_one_sided(backward, forward)
    unbounded["cost_per_effect"] = np.isinf(backward[:, 4])
    for (name, which), what in zip(unbounded.items(), ("extra cost", "effect"), strict=True):
        if which.any():
            place = "" if labels is None else f" for {listed(labels[which])}"
            notes.append(f"The interval of {name} is unbounded{place}: the {what} may be zero.")
            if name == "effect_per_cost":
                notices.append(InferenceWarning(notes[-1]))
    if labels is not None and (free := costs.rows[:, 0] == 0.0).any():
        notes.append(f"There is no ratio for {listed(labels[free])}, whose cost is zero.")
    emit_once([*reasons, *notices, *costs.notices])
    rows = {
        "total": one_sided(total, alternative, rising),
        "cost": costs.rows,
        "effect_per_cost": forward,
        "cost_per_effect": backward,
    }
    table = stacked(rows, "per", labels)
    table.attrs = {"log": scale.is_log, "notes": (*scale.notes(), *map(str, reasons), *notes)}
    return table


def per(
    fit: Fit,
    cost: Any,
    level: float = 0.95,
    by: By = None,
    baseline: str | None = None,
    alternative: str = "two-sided",
    log: bool | None = None,
    controls: str = "own",
) -> pd.DataFrame:
    """See `Result.per`."""
    level = two_sided_level(level, alternative)
    scale = fit.panel.scale.declared(log)
    cells, notes = check_cost(fit, cost, baseline, by)
    if cells is None:
        cost = amounts(fit, cost, groups_of(fit, by, "per(by=...)")[1])
    parts = compared(fit, by, controls)
    tables = [_per(part, cost, cells, baseline, scale, level, alternative) for part in parts]
    table = merged(parts, tables)
    table.attrs["notes"] += tuple(notes)
    return table

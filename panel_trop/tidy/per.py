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
    ESTIMATE,
    LOWER,
    PVALUE,
    STD_ERROR,
    TSTAT,
    UPPER,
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
from panel_trop.tidy.effects import By, GroupedFit, compared, emit_once, merged
from panel_trop.tidy.lift import Means, groups_of, stacked, totals, withheld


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
        """Return costs that have no sampling error."""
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
        message = f"The cost {cost!r} is zero in every treated cell."
        if usual:
            message += " If spending was turned off, pass baseline='predict'."
        raise PanelError(message)
    if not usual or baseline is not None:
        return cells, []
    note = (
        f"{cost!r} is not zero in the untreated cells. All of it is counted in the treated ones; "
        "baseline='predict' counts only the extra."
    )
    return cells, [note]


_DRAWN_WITH_COSTS = (
    "The interval of effect_per_cost is not the total's divided by the cost. The total's counts "
    "unequal spending as noise, while the ratio's resamples each unit's cost with its effect."
)


def _drawn(fit: Fit, costs: _Costs, cells: Floats, means: Means, critical: Floats) -> None:
    """Let a known cost vary with the units that a bootstrap or a jackknife draws.

    A unit that got more has more effect. That widens the total's interval, and cancels in a ratio.
    """
    whole = fit.whole or fit
    kind = whole.variance.kind
    resampled = means.std_errors.kinds == kind
    if kind in ("none", *PLACEBOS) or not resampled.any():
        return
    with fit.workers() as workers:
        draws = whole.variance.draws(kind, workers)
    averages = statistics(fit, means.averages, means.std_errors).averages
    values = np.broadcast_to(np.nan_to_num(cells[whole.cells]), draws.counts.shape)
    cost_draws = deviations(kind, averages.of(values, draws.counts))
    effect_draws = deviations(kind, averages.of(draws.effects, draws.counts))
    # The effect's small-sample corrections carry over to the cost.
    widened = means.std_errors.errors / np.maximum(root_mean_square(effect_draws), 1e-300)
    errors = root_mean_square(cost_draws) * widened * np.bincount(means.averages.groups)
    # Where the drawn cost could be zero, the total's own interval is divided by the known cost.
    resampled &= errors * critical < costs.rows[:, ESTIMATE]
    costs.errors = np.where(resampled, errors, 0.0)
    both = draw_correlations(np.hstack([effect_draws, cost_draws]))
    costs.correlations = np.diag(both, len(resampled))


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
    errors = unit * rows[:, STD_ERROR]
    if np.isnan(errors).all() and is_exact(other):
        known[present] += unit * rows[:, ESTIMATE]
        return _Costs.known(known)
    costs.rows[present] = tested(
        known[present] + unit * rows[:, ESTIMATE], errors, found.std_errors.df, level
    )
    costs.errors[present] = errors
    costs.df[present] = found.std_errors.df
    of_effects = statistics(fit, means.averages, means.std_errors)
    of_costs = statistics(other, found.averages, found.std_errors)
    if fitted.all() and relation(of_effects, of_costs) == "shared":
        with fit.workers() as workers:
            correlations, factors = counterparts(of_effects, of_costs, workers)
        costs.errors *= factors[1] / factors[0]
        # What the smearing adds to the error of a logarithm's total is not in the draws.
        full = means.rows[:, STD_ERROR]
        drawn = np.divide(means.std_errors.errors, full, where=full > 0, out=0 * correlations)
        costs.correlations = correlations * np.minimum(drawn, 1.0)
    else:  # the fits have different units, so take the correlation that is least favourable
        costs.correlations = -np.sign(means.rows[:, ESTIMATE] * costs.rows[:, ESTIMATE])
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
    """Return the rows of the effect over the cost, and of the cost over the effect.

    The intervals are Fieller's. With a known cost they are the total's own ends, which for a
    logarithm are uneven, divided through.
    """
    forward = np.full(total.shape, np.nan)
    backward = np.full(total.shape, np.nan)
    from_fieller = [ESTIMATE, STD_ERROR, LOWER, UPPER]
    ends = [LOWER, UPPER]
    for k, row in enumerate(total):
        effect = row[ESTIMATE]
        cost = costs.rows[k, ESTIMATE]
        is_known = costs.errors[k] == 0.0
        if np.isnan(effect) or (cost == 0.0 and is_known):
            continue
        pair = np.array([effect, cost])
        errors = np.array([row[STD_ERROR], costs.errors[k]])
        if scale.is_log and not is_known:
            # The total's ends are uneven, and the one towards zero decides what is bounded.
            towards_zero = row[LOWER] if effect > 0.0 else row[UPPER]
            errors[0] = abs(effect - towards_zero) / critical[k]
        correlation = costs.correlations[k]
        if scale.is_log and scale.rate < 0.0:
            correlation = -correlation
        forward[k, from_fieller] = fieller(pair, errors, correlation, critical[k])
        backward[k, from_fieller] = fieller(pair[::-1], errors[::-1], correlation, critical[k])
        forward[k, TSTAT] = row[TSTAT] * np.sign(cost)
        forward[k, PVALUE] = row[PVALUE]
        if not is_known:
            continue
        forward[k, ends] = np.sort(row[ends] / cost)
        if row[LOWER] * row[UPPER] > 0.0:
            backward[k, STD_ERROR] = abs(cost) * row[STD_ERROR] / effect**2
            backward[k, ends] = np.sort(cost / row[ends])
        elif not np.isnan(row[LOWER]):
            backward[k, STD_ERROR] = np.nan
            backward[k, ends] = (-np.inf, np.inf)
    return forward, backward


def _inverse_one_sided(backward: Floats, forward: Floats) -> Floats:
    """A return of at least r > 0 is a cost of at most 1 / r. No other half-line has an inverse."""
    rows = backward.copy()
    lower, upper = forward[:, LOWER:].T
    with np.errstate(divide="ignore"):
        ends = np.column_stack([1.0 / upper, 1.0 / lower]) + 0.0
    rows[:, LOWER:] = np.where(((lower > 0.0) | (upper < 0.0))[:, None], ends, (-np.inf, np.inf))
    rows[np.isnan(lower), LOWER:] = np.nan
    return rows


def _unbounded(ratio: str, denominator: str, labels: pd.Index | None, groups: Mask) -> str:
    """Return the note that a ratio's interval has no ends in some groups."""
    place = "" if labels is None else f" for {listed(labels[groups])}"
    return f"The interval of {ratio} is unbounded{place}: the {denominator} may be zero."


def _per(
    part: GroupedFit,
    cost: Any,
    cells: Floats | None,
    baseline: str | None,
    scale: Scale,
    level: float,
    alternative: str,
) -> pd.DataFrame:
    """Return the total, the cost and their two ratios in each group of one fit.

    `cost` names the column behind `cells`; or without those, it holds every group's bill.
    """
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
            critical = half_widths(np.ones(len(total)), means.std_errors.df, level)
            _drawn(fit, costs, cells, means, critical)
            if costs.errors.any():
                notes.append(_DRAWN_WITH_COSTS)
    critical = half_widths(np.ones(len(total)), np.minimum(means.std_errors.df, costs.df), level)
    rising = not (scale.is_log and scale.rate < 0.0)
    forward, backward = _ratios(comparable, costs, critical, scale)
    unbounded_return = np.isinf(forward[:, LOWER])  # before a one-sided test opens an end
    if alternative != "two-sided":
        forward = one_sided(forward, alternative, (costs.rows[:, ESTIMATE] > 0.0) == rising)
        backward = _inverse_one_sided(backward, forward)
    unbounded_cost = np.isinf(backward[:, LOWER])
    if unbounded_return.any():
        notes.append(_unbounded("effect_per_cost", "extra cost", labels, unbounded_return))
        notices.append(InferenceWarning(notes[-1]))
    if unbounded_cost.any():
        notes.append(_unbounded("cost_per_effect", "effect", labels, unbounded_cost))
    free = costs.rows[:, ESTIMATE] == 0.0
    if labels is not None and free.any():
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
    """Return the total effect for each unit of cost, and its inverse. See `Result.per`."""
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

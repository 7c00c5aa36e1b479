"""A plan's printed summary and its plots."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panel_trop.exceptions import (
    ScaleWarning,
    listed,
)
from panel_trop.planning.plan import Plan, RowKey, title
from panel_trop.planning.power_curve import INTERVAL_LEVEL
from panel_trop.presentation.formatting import amount, level_percent, percentage
from panel_trop.presentation.style import GREY, canvas, finished, legend, styles, text, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_WIDTH = 88
_MOST_BANDS = 3  # more would hide the curves
_SUBJECTS = {"two-sided": "effect on", "greater": "rise in", "less": "fall in"}
_HEADS = {
    "false_positive_rate": "false positive rate",
    "independent_windows": "independent windows",
    "within_budget": "in budget",
}


def _table(plan: Plan) -> str:
    """Print one study as a column for each arm, and several as a row for each."""
    table = plan.summary()
    ends = zip(table.pop("mde_lower"), table.pop("mde_upper"), strict=True)
    table = table.apply(lambda column: column.map(amount) if column.dtype == float else column)
    ranges = [f"{amount(low)} to {amount(high)}" for low, high in ends]
    table.insert(1, f"{percentage(INTERVAL_LEVEL)} interval", ranges)
    table = table.rename(columns=_HEADS).reset_index()
    if plan.several:
        return table.drop(columns=["windows", "bias"]).to_string(index=False)
    rows = table.set_index("arm").rename_axis(None) if plan.has_arms else table
    return rows.T.to_string(header=plan.has_arms)


def _next_steps(plan: Plan) -> list[str]:
    """Return the lines that say how to analyse the finished test."""
    call = plan.history.analysis.call(plan.arms if plan.has_arms else None)
    goal = plan.goal
    if call is None:
        return ["Plan from a formula and data to see the call that analyses the test."]
    options = {
        'by="arm"': plan.has_arms,
        f"level={1.0 - goal.alpha:.12g}": goal.alpha != 0.05,
        f'alternative="{goal.alternative}"': goal.alternative != "two-sided",
    }
    return [
        "After the test, mark the treatment in data with this plan's assign(data, start), and run",
        f"    result = {call}",
        f"    result.lift({', '.join(option for option, used in options.items() if used)})",
    ]


def describe(plan: Plan) -> str:
    """Return the figures, what limits them, and the call that analyses the test."""
    history = plan.history
    goal = plan.goal
    lines = []
    notes = [*plan.rough(), *plan.uneven(), *plan.impossible()]
    added = history.analysis.added
    if added is not None:
        notes.append(
            f"The plan is for {added}={history.analysis.options[added]}: the treated units differ "
            "in size, and the default test would count their unequal gains as noise."
        )
    notes += dict.fromkeys(
        str(notice)
        for *_, estimate in plan.items()
        for notice in estimate.notices
        if isinstance(notice, ScaleWarning)
    )
    if plan.origin == "chosen":
        for key, _, estimate in plan.items():
            units = history.names(estimate.cases[0].arms[estimate.arm])
            lines.append(f"With {title(key)}: {listed(units, 12)}")
        notes.append(
            "The figures come from later windows than the search saw. The units are chosen and "
            "not randomised, so the effect that the study finds is theirs alone."
        )
        if plan.money is not None and plan.money.budget < np.inf:
            notes[-1] += " They were kept for fitting the budget in those windows: leave a margin."
    sides = "" if goal.alternative == "two-sided" else ", one-sided"
    head = (
        f"Smallest {_SUBJECTS[goal.alternative]} {history.outcome_name} found with "
        f"{percentage(goal.power)} power at the {level_percent(goal.alpha, 3)} level{sides} "
        f"({history.estimator.traits.title})"
    )
    wrapped = [textwrap.fill(note, _WIDTH) for note in notes]
    return "\n".join([*lines, head, _table(plan), *wrapped, *_next_steps(plan)])


def _label(plan: Plan, key: RowKey) -> str:
    return str(text(key[2])) if plan.has_arms and not plan.several else title(key)


def draw_power(plan: Plan, ax: Axes | None) -> Axes:
    """Draw power against the effect, with a mark at each minimum detectable effect."""
    ax = canvas(ax)
    items = list(plan.items())
    banded = len(items) <= _MOST_BANDS
    reach = max(own.mde * (max(1.2 * own.mde_factor, 1.8) if banded else 1.8) for *_, own in items)
    for (key, _, estimate), style in zip(items, styles(), strict=False):
        grid = np.sort(np.r_[np.linspace(0.0, reach, 200), estimate.mde])
        mark = [grid.searchsorted(estimate.mde)]
        ax.plot(grid, estimate.power(grid), label=_label(plan, key), markevery=mark, **style)
        if banded:
            ax.fill_between(grid, *estimate.band(grid), color=style["color"], alpha=0.12, lw=0.0)
    ax.axhline(plan.goal.power, color=GREY, lw=0.8)
    subject = _SUBJECTS[plan.goal.alternative].capitalize()
    ax.set(xlabel=f"{subject} {text(plan.history.outcome_name)}", ylabel="Power")
    ax.set(xlim=(0.0, reach or None), ylim=(0.0, 1.02))
    shading = "Shaded: what the history leaves open" if banded else None
    ax.legend(frameon=False, loc="lower right", title=shading)
    return finished(ax)


def draw_aa_tests(plan: Plan, ax: Axes | None) -> Axes:
    """Draw each arm's estimates in the windows, between its detectable effects."""
    ax = canvas(ax)
    periods = plan.history.labels.periods
    stops = np.unique(np.concatenate([estimate.stops for *_, estimate in plan.items()]))
    ends = pd.Index(periods[stops - 1]).rename(f"{periods.name}, at the end of the window")
    places = np.asarray(time_axis(ax, ends))
    gap = np.diff(places).min() if len(places) > 1 else places[0] - places[0]
    looks = styles()
    next(looks)  # black is kept for axes and text
    for (key, _, estimate), style in zip(plan.items(), looks, strict=False):
        errors = estimate.column("error")
        whose = f", {text(key[2])}" if plan.has_arms else ""
        x = places[stops.searchsorted(estimate.stops)]
        x = x + gap * 0.4 * (estimate.arm - (len(plan.arms) - 1) / 2.0) / len(plan.arms)
        reach = np.abs(np.nan_to_num(np.array(estimate.bounds) - errors, posinf=0.0, neginf=0.0))
        shown = {"color": style["color"], "label": f"Estimate with no effect{whose}"}
        ax.errorbar(x, errors, reach, fmt=style["marker"], **shown)
        signs = (1.0, -1.0) if plan.goal.alternative == "two-sided" else (plan.goal.sign,)
        for sign in signs:
            name = f"Minimum detectable effect{whose}" if sign == signs[0] else None
            line = {"color": style["color"], "ls": style["linestyle"], "lw": 1.0}
            ax.axhline(sign * estimate.mde, label=name, **line)
    ax.axhline(0.0, color=GREY, lw=0.8)
    ax.set_ylabel(f"Effect on {text(plan.history.outcome_name)}")
    legend(ax)
    return finished(ax)

"""The numbers behind each plot."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.checks.backdating import bias_bounds
from panel_trop.checks.leave_one_out import leave_one_out
from panel_trop.checks.placebo_paths import one_step_errors, placebo_paths
from panel_trop.checks.placebo_tests import placebo_labels, placebo_test
from panel_trop.exceptions import PanelError
from panel_trop.fitting.fit import Fit
from panel_trop.runtime.arguments import check_choice
from panel_trop.tidy.effects import effects
from panel_trop.tidy.event_study import WHOLE_PATH, EventOptions, event_study
from panel_trop.tidy.lift import running_total
from panel_trop.tidy.weights import donors, weights

KINDS = (
    "trajectory",
    "gap",
    "event_study",
    "weights",
    "placebo",
    "tuning",
    "placebo_paths",
    "leave_one_out",
    "bias_bounds",
    "cumulative",
    "dose",
)


class _Timeline:
    """The treated units' cells by period, or by event time if adoption is staggered."""

    def __init__(self, fit: Fit) -> None:
        sample = fit.study.sample
        panel = fit.panel
        self.shown = ~np.isnan(fit.estimate.counterfactual) & (sample.untreated | sample.targets)
        self.slot = np.broadcast_to(np.arange(len(panel.periods)), self.shown.shape)
        self.index = panel.periods
        self.by = "period"
        if panel.design == "staggered":
            times = panel.event_time[sample.rows]
            first = times[self.shown].min()
            last = times[self.shown].max()
            self.slot = times - first
            self.by = "event_time"
            self.index = pd.Index(np.arange(first, last + 1), name="event time")
        self.weights = np.where(
            sample.targets, fit.study.sample.cell_weights, fit.study.sample.unit_weights[:, None]
        )

    def total(self, values: Floats, cells: Mask) -> Floats:
        """Return the sum over some cells at each point of the axis."""
        cells = cells & self.shown
        return np.bincount(self.slot[cells], values[cells], len(self.index)).astype(float)

    def mean(self, values: Floats, cells: Mask) -> Floats:
        """Return the weighted mean over some cells at each point of the axis."""
        cells = cells & ~np.isnan(values)
        mass = self.total(self.weights, cells)
        return self.total(values * self.weights, cells) / np.where(mass > 0.0, mass, np.nan)

    def extras(self, fit: Fit, in_sample: bool) -> dict[str, Floats]:
        """Return the number of units, and the one-step forecast errors where those are drawn."""
        columns = {"n_units": self.total(np.ones(self.shown.shape), self.shown).astype(int)}
        if fit.traits.one_step and not in_sample:
            columns["one_step"] = self.mean(one_step_errors(fit), self.shown)
        return columns


def _trajectory(fit: Fit, in_sample: bool) -> pd.DataFrame:
    """Return the treated units' mean outcome and mean counterfactual."""
    line = _Timeline(fit)
    sample = fit.study.sample
    columns = {
        "observed": line.mean(sample.outcome, line.shown),
        "counterfactual": line.mean(fit.estimate.counterfactual, line.shown),
        "treated_share": line.mean(sample.targets.astype(float), line.shown),
    }
    return pd.DataFrame(columns | line.extras(fit, in_sample), line.index)


def _gap(fit: Fit, level: float, in_sample: bool) -> pd.DataFrame:
    """Return the plot "gap": their mean residuals, and their effects with intervals."""
    line = _Timeline(fit)
    sample = fit.study.sample
    residuals = sample.outcome - fit.estimate.counterfactual
    columns = {
        "in_sample": line.mean(residuals, sample.untreated),
        "effect": line.mean(residuals, sample.targets),
    }
    bounds = np.full((len(line.index), 2), np.nan)
    if not fit.traits.constant_effect:
        table = effects(fit, line.by, False, level)
        bounds[np.unique(line.slot[sample.targets])] = table[["lower", "upper"]].to_numpy()
    columns |= {"lower": bounds[:, 0], "upper": bounds[:, 1]}
    return pd.DataFrame(columns | line.extras(fit, in_sample), line.index)


def _weights(fit: Fit) -> pd.DataFrame:
    """Return a row for each unit's weight, and then for each period's."""
    both = fit.remember("weights", lambda: weights(fit, None, None))
    on = fit.panel.treatment == 1.0
    parts = [
        pd.DataFrame(
            {
                "side": side,
                "label": list(values.index),
                "weight": values.to_numpy(),
                "treated": flag,
            }
        ).astype({"label": object})
        for side, values, flag in zip(both._fields, both, (on.any(1), on.any(0)), strict=True)
    ]
    return pd.concat(parts, ignore_index=True).assign(donor_weight=np.concatenate(donors(fit)))


def _placebo_paths(fit: Fit) -> pd.DataFrame:
    """Return a column for the treated units, and then one for each draw."""
    paths = placebo_paths(fit)
    index = pd.Index(paths.times, name="event time")
    starts = np.unique(fit.study.sample.treated[fit.study.sample.treated_units].argmax(1))
    if len(starts) == 1:
        slots = fit.study.sample.positions(None)
        index = fit.panel.periods[slots.searchsorted(paths.times + slots[starts[0]])]
    columns = pd.Index(["treated", *placebo_labels(fit)], dtype=object, tupleize_cols=False)
    table = pd.DataFrame(np.column_stack([paths.real, paths.placebos.T]), index, columns)
    table.attrs = {"one_step": paths.one_step, "event_times": tuple(paths.times.tolist())}
    table.attrs["shares"] = tuple((paths.mass / paths.mass.max()).tolist())
    return table


def _bias_bounds(fit: Fit, level: float) -> pd.DataFrame:
    """Return the bounds on a grid of multiples that reaches past the breakdown value."""
    breakdown = bias_bounds(fit, 0.0, level).attrs["breakdown"]
    return bias_bounds(fit, np.linspace(0.0, np.clip(1.25 * breakdown, 2.0, 10.0), 41), level)


def _dose(fit: Fit, level: float) -> pd.DataFrame:
    if fit.panel.dose is None:
        raise PanelError("This fit has no dose. One is written as in y ~ dose(x) | ...")
    return effects(fit, "dose", False, level)


def plot_data(
    fit: Fit,
    kind: str,
    leads: int,
    level: float,
    in_sample: bool = False,
    events: EventOptions = WHOLE_PATH,
) -> pd.DataFrame:
    """Return the frame that one kind of plot draws. See `Result.plot_data`."""
    check_choice("kind", kind, KINDS)
    events.check_kind(kind)
    builders = {
        "trajectory": lambda: _trajectory(fit, in_sample),
        "gap": lambda: _gap(fit, level, in_sample),
        "event_study": lambda: event_study(fit, leads, level, events),
        "weights": lambda: _weights(fit),
        "placebo": lambda: pd.DataFrame({"estimate": placebo_test(fit).distribution}),
        "tuning": fit.tuning_table,
        "placebo_paths": lambda: _placebo_paths(fit),
        "leave_one_out": lambda: leave_one_out(fit),
        "bias_bounds": lambda: _bias_bounds(fit, level),
        "cumulative": lambda: running_total(fit, level),
        "dose": lambda: _dose(fit, level),
    }
    return builders[kind]()

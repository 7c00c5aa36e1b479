"""The numbers behind each plot."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask
from panel_trop.options import check_choice
from panel_trop.results.effects import effects
from panel_trop.results.event_study import event_study
from panel_trop.results.fit import Fit
from panel_trop.results.placebo import placebo_test
from panel_trop.results.weights import weights

KINDS = ("trajectory", "gap", "event_study", "weights", "placebo", "tuning")


class _Timeline:
    """The treated units' cells by period, or by event time if adoption is staggered."""

    def __init__(self, fit: Fit) -> None:
        sample, panel = fit.study.sample, fit.panel
        self.shown = ~np.isnan(fit.estimate.counterfactual) & (sample.untreated | sample.targets)
        self.slot = np.broadcast_to(np.arange(len(panel.periods)), self.shown.shape)
        self.index, self.by = panel.periods, "period"
        if panel.design == "staggered":
            times = self.slot - panel.adoption[sample.rows, None]
            first, last = times[self.shown].min(), times[self.shown].max()
            self.slot, self.by = times - first, "event_time"
            self.index = pd.Index(np.arange(first, last + 1), name="event time")
        self.weights = np.where(
            sample.targets, fit.study.sample.cell_weights, fit.study.sample.unit_weights[:, None]
        )

    def total(self, values: Floats, cells: Mask) -> Floats:
        cells = cells & self.shown
        return np.bincount(self.slot[cells], values[cells], len(self.index)).astype(float)

    def mean(self, values: Floats, cells: Mask) -> Floats:
        mass = self.total(self.weights, cells)
        return self.total(values * self.weights, cells) / np.where(mass > 0.0, mass, np.nan)


def _trajectory(fit: Fit) -> pd.DataFrame:
    line, sample = _Timeline(fit), fit.study.sample
    columns = {
        "observed": line.mean(sample.outcome, line.shown),
        "counterfactual": line.mean(fit.estimate.counterfactual, line.shown),
        "treated_share": line.mean(sample.targets.astype(float), line.shown),
        "n_units": line.total(np.ones(line.shown.shape), line.shown).astype(int),
    }
    return pd.DataFrame(columns, line.index)


def _gap(fit: Fit, level: float) -> pd.DataFrame:
    line, sample = _Timeline(fit), fit.study.sample
    gaps = sample.outcome - fit.estimate.counterfactual
    columns = {
        "in_sample": line.mean(gaps, sample.untreated),
        "effect": line.mean(gaps, sample.targets),
    }
    bounds = np.full((len(line.index), 2), np.nan)
    if not fit.traits.constant_effect:
        table = effects(fit, line.by, False, level)
        bounds[np.unique(line.slot[sample.targets])] = table[["lower", "upper"]].to_numpy()
    return pd.DataFrame(columns | {"lower": bounds[:, 0], "upper": bounds[:, 1]}, line.index)


def _weights(fit: Fit) -> pd.DataFrame:
    both, on = weights(fit, None, None), fit.panel.treatment == 1.0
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
    return pd.concat(parts, ignore_index=True)


def plot_data(fit: Fit, kind: str, leads: int, level: float) -> pd.DataFrame:
    """See `Result.plot_data`."""
    check_choice("kind", kind, KINDS)
    builders = {
        "trajectory": lambda: _trajectory(fit),
        "gap": lambda: _gap(fit, level),
        "event_study": lambda: event_study(fit, leads, level),
        "weights": lambda: _weights(fit),
        "placebo": lambda: pd.DataFrame({"estimate": placebo_test(fit).distribution}),
        "tuning": fit.tuning_table,
    }
    return builders[kind]()

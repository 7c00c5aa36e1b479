"""Would the effect show up at a false, earlier date?"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.data.spells import before_adoption, with_cells
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import counted
from panel_trop.fitting import pipeline
from panel_trop.fitting.fit import Fit
from panel_trop.runtime.arguments import check_integer


def _backdated(panel: PanelData, periods: int, anticipation: int) -> PanelData:
    """Treat the `periods` before each first treatment, and mask the cells that were treated."""
    window = before_adoption(panel, anticipation + 1, anticipation + periods)
    cells = panel.cells
    idle = (panel.adoption >= 0) & ~(window & cells.untreated).any(axis=1)  # and no control either
    untreated = cells.untreated & ~window & ~idle[:, None]
    treatment = np.where(window, 1.0, np.where(untreated, 0.0, np.nan))
    note = (
        f"Backdated by {counted(periods, 'period')}, with the truly treated cells masked. "
        "The effect should be zero."
    )
    lacking = int((idle & cells.targets.any(axis=1)).sum())
    if lacking:
        note += f" It leaves out {counted(lacking, 'treated unit')} with no data in those periods."
    earlier = -panel.event_time[:, 0] - anticipation - periods
    if panel.assigned_dose is not None:
        panel = replace(panel, dose=panel.assigned_dose * treatment)
    panel = replace(panel, treatment=treatment, notices=(), date_slots=earlier.astype(float))
    panel = with_cells(panel, untreated, cells.untreated & window, f"periods={periods}", note)
    notices = [type(notice)(f"Once backdated: {notice}") for notice in panel.notices]
    return replace(panel, notices=tuple(notices))


def _with_weights(fit: Fit, panel: PanelData) -> PanelData:
    """A weight such as spend may exist only under treatment. Each unit's mean then stands in."""
    name = fit.choices.effect_weights
    if name is None:
        return panel
    earlier = panel.sizes(name)[panel.cells.targets]
    if (earlier >= 0.0).all() and earlier.any():
        return panel
    sample = fit.study.sample
    means = np.nan_to_num(to_panel(panel, sample, sample.unit_weights))
    sizes = np.broadcast_to(means[:, None], panel.outcome.shape)
    note = f"{name!r} cannot weight those periods, so each unit has its mean under treatment."
    return replace(panel, given_sizes={name: sizes}, notes=(*panel.notes, note))


def backdate(fit: Fit, periods: int) -> Fit:
    """See `Result.backdate`."""
    periods = check_integer("periods", periods, 1)

    def run() -> Fit:
        panel = _backdated(fit.panel, periods, fit.choices.anticipation)
        choices = fit.choices
        panel = _with_weights(fit, panel)
        estimator = fit.estimator.fixed()
        choices = replace(choices, anticipation=0, carryover=0)
        return pipeline.run(
            panel, pipeline.Request(estimator, choices, fit.variance.options, fit.run)
        )

    return fit.remember(("backdate", periods), run)

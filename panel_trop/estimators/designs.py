"""The treatment patterns that some estimators need, checked in the user's labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.sample import Mask
from panel_trop.estimators.study import Study, to_panel
from panel_trop.estimators.synthetic import Synthetic, gaps_to_fill
from panel_trop.exceptions import (
    MissingDataWarning,
    PanelError,
    PanelTropWarning,
    UnidentifiedCellsWarning,
    counted,
    listed,
)


def locate(panel: PanelData, study: Study, cells: Mask) -> str:
    """Name some cells of the sample."""
    return name_cells(panel.units, panel.periods, to_panel(panel, study.sample, cells))


def _check_block(panel: PanelData, study: Study) -> None:
    targets = study.sample.targets
    periods = np.flatnonzero(targets.any(axis=0))
    inside = np.zeros_like(targets)
    inside[study.sample.treated_units, periods[0] : periods[-1] + 1] = True
    if (holes := inside & study.sample.untreated).any():
        raise PanelError(
            "method='joint' needs one block, in which all treated units are treated in the same "
            f"run of periods. Some of its cells are untreated: {locate(panel, study, holes)}. "
            "Use method='pooled' or 'local'."
        )


def _for_synthetic(panel: PanelData, study: Study, estimator: Synthetic) -> Study:
    sample, name = study.sample, estimator.name
    if (off := panel.reversals.any(axis=1)).any():
        raise PanelError(
            f"{name} needs a treatment that stays on, but {panel.treatment_name!r} switches off "
            f"for {listed(panel.units[off])}. TROP (pt.trop) handles on-and-off treatment."
        )
    lost = sample.targets & np.isnan(estimator.fit(sample).effects)
    if not len(sample.controls) or np.array_equal(lost, sample.targets):
        raise PanelError(
            f"{name} needs never-treated control units, observed before and after treatment. "
            "TROP (pt.trop) can also compare with units that are not yet treated."
        )
    notices: list[PanelTropWarning] = []
    if (gaps := gaps_to_fill(sample)).any():
        notices.append(
            MissingDataWarning(
                f"{name} needs complete paths, so {counted(int(gaps.sum()), 'untreated cell')} "
                f"had to be filled in: {locate(panel, study, gaps)}. TROP needs no filling."
            )
        )
    if lost.any():
        sample = replace(sample, targets=sample.targets & ~lost)
        notices.append(
            UnidentifiedCellsWarning(
                f"{counted(int(lost.sum()), 'treated cell')} with no never-treated unit to compare "
                f"with, left out of the average: {locate(panel, study, lost)}."
            )
        )
    return replace(study, sample=sample, notices=(*study.notices, *notices))


def suit(panel: PanelData, study: Study, estimator: Estimator) -> Study:
    """Return the study as the estimator can use it, or say why it cannot."""
    if isinstance(estimator, Synthetic):
        return _for_synthetic(panel, study, estimator)
    if getattr(estimator, "method", None) == "joint":
        _check_block(panel, study)
    return study

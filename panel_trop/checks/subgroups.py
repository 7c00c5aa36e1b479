"""Refits so that each subgroup is compared only with the controls that share its trait.

Against all controls, any trend that differs by the trait looks like a difference in effects.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Mask, Positions
from panel_trop.data.panel_data import PanelData
from panel_trop.data.tables.codes import combine
from panel_trop.data.validation.screening import Cells
from panel_trop.estimators.grouping import without_arms
from panel_trop.estimators.study import to_panel
from panel_trop.exceptions import PanelTropWarning
from panel_trop.fitting import pipeline
from panel_trop.fitting.fit import Fit
from panel_trop.tuning.tunable import fix_lambdas

FEWEST_CONTROLS = 3


@dataclass(frozen=True)
class OwnControls:
    """The `fit` within subgroups, whose targets are those that have controls of their own."""

    fit: Fit
    notices: tuple[PanelTropWarning, ...] = ()


def _cell_codes(panel: PanelData, columns: Sequence[Hashable]) -> Positions:
    """Number the combinations of some columns over the cells; −1 where any is missing."""
    grids = [panel.categories(column)[0] for column in columns]
    codes = combine([grid.ravel() + 1 for grid in grids])[0].reshape(grids[0].shape)
    return np.where(np.min(grids, axis=0) < 0, -1, codes)


def _unit_codes(panel: PanelData, columns: Sequence[Hashable]) -> Positions:
    """Number the combinations over the units; −1 where a column has no value, or several."""
    constant = np.ones(len(panel.units), bool)
    for column in columns:
        grid = panel.categories(column)[0]
        constant &= ((grid < 0) | (grid == grid.max(axis=1, keepdims=True))).all(axis=1)
    return np.where(constant, _cell_codes(panel, columns).max(axis=1), -1)


def _n_controls(fit: Fit, units: Mask) -> int:
    """Count the controls among some of the sample's units, of which at least one has a target.

    They are the units with no target that are seen in a treated period. Where units take turns
    at being treated, they are the fewest that are untreated in any such period.
    """
    sample = fit.study.sample
    donors = units.copy()
    if fit.traits.donors == "never-treated":
        donors &= ~sample.treated.any(axis=1)
    untreated = sample.untreated[:, sample.targets[units].any(axis=0)]
    throughout = donors & ~sample.targets.any(axis=1) & untreated.any(axis=1)
    return int(max(throughout.sum(), untreated[donors].sum(axis=0).min()))


def _comparable(fit: Fit, columns: Sequence[Hashable]) -> Mask:
    """Flag the sample's targets whose group has enough controls, and no unit that changes group."""
    sample = fit.study.sample
    of_cell = _cell_codes(fit.panel, columns)[sample.rows]
    of_unit = _unit_codes(fit.panel, columns)[sample.rows]
    changing = of_cell[sample.targets & (of_unit < 0)[:, None]]
    candidates = np.setdiff1d(of_cell[sample.targets], np.r_[-1, changing])
    sizes = np.bincount(of_unit[of_unit >= 0])
    enough = [
        code
        for code in candidates
        if sizes[code] > FEWEST_CONTROLS and _n_controls(fit, of_unit == code) >= FEWEST_CONTROLS
    ]
    return sample.targets & np.isin(of_cell, enough)


def is_stratified_by(fit: Fit, column: Hashable) -> bool:
    """Say whether the fit itself compares only units that have the same value in a column."""
    sample = fit.study.sample
    codes = _unit_codes(fit.panel, [column])[sample.rows]
    return codes.min() >= 0 and all(np.ptp(codes[rows]) == 0 for rows in sample.by_stratum())


def _with_own_baseline(panel: PanelData, groups: Positions) -> PanelData:
    """Give each group its own slopes on the terms ``baseline()``, since those are its trends."""
    covariates = dict(panel.covariates)
    names = []
    for name in panel.baseline:
        values = covariates.pop(name)
        for group in np.unique(groups[panel.cells.targets.any(axis=1)]):
            names.append(f"{name} in group {group}")
            covariates[names[-1]] = values * (groups == group)[:, None]
    return replace(panel.with_covariates(covariates), baseline=tuple(names))


def _within(fit: Fit, traits: Sequence[Hashable], targets: Mask) -> OwnControls:
    """Fit some of the sample's targets with the traits as further strata, and nothing tuned."""
    panel = fit.panel
    sample = fit.study.sample
    targets = to_panel(panel, sample, targets)
    had_targets = to_panel(panel, sample, sample.targets).any(axis=1)
    kept = (_unit_codes(panel, traits) >= 0) & (targets.any(axis=1) | ~had_targets)
    kept = kept[:, None]
    panel = panel.assign({"treatment": np.where(kept, panel.treatment, np.nan)})
    panel = panel.with_masks(
        Cells(panel.cells.untreated & kept, panel.cells.treated & kept, targets)
    )
    panel = replace(panel, within=(*panel.within, *traits), notices=(), strict=False)
    panel = _with_own_baseline(panel, _unit_codes(panel, traits))
    estimator = without_arms(fix_lambdas(fit.estimator))
    choices = replace(fit.choices, within=None, anticipation=0, carryover=0)
    request = pipeline.Request(estimator, choices, fit.variance.options, fit.run)
    refit = pipeline.run(panel, request, say=list)
    reported = set(map(str, fit.notices))
    notices = [
        type(notice)(f"With each group's own controls: {notice}")
        for notice in refit.notices
        if str(notice) not in reported
    ]
    return OwnControls(refit, tuple(notices))


def own_controls(fit: Fit, columns: Sequence[Hashable]) -> OwnControls | None:
    """Return the fit within those `columns` that controls share; None if no group has its own."""

    def run() -> OwnControls | None:
        traits = [
            column
            for column in columns
            if not is_stratified_by(fit, column) and _comparable(fit, [column]).any()
        ]
        if not traits:
            return None
        targets = _comparable(fit, traits)
        if not fit.study.sample.cell_weights[targets].any():
            return None
        return _within(fit, traits, targets)

    return fit.remember(("own controls", frozenset(columns)), run)

"""Checks a pattern of treatment against what an estimator needs, for fits and studies alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from panel_trop.aliases import Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.estimators.arms import ByArm
from panel_trop.estimators.base import Estimator, Traits
from panel_trop.estimators.covariates import undetermined
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.strata import ByStratum
from panel_trop.estimators.study import Study, to_panel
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


def objection(
    traits: Traits,
    targets: Mask,
    untreated: Mask,
    reversals: Mask,
    units: Callable[[Mask], str],
    cells: Callable[[Mask], str],
) -> str | None:
    """Say why an estimator cannot take a pattern, if it cannot. The callables name the places."""
    if traits.from_last and reversals.any():
        return (
            "base_period='last' needs a treatment that stays on, so that a unit has one last "
            f"untreated period, but it switches off for {units(reversals)}. Use base_period='all'."
        )
    if traits.stays_on and reversals.any():
        return (
            f"{traits.name} needs a treatment that stays on, but it switches off for "
            f"{units(reversals)}. TROP (pt.trop) and pt.adaptive handle on-and-off treatment."
        )
    if not traits.constant_effect or not targets.any():
        return None
    periods = np.flatnonzero(targets.any(axis=0))
    inside = np.zeros_like(targets)
    inside[targets.any(axis=1), periods[0] : periods[-1] + 1] = True
    holes = inside & untreated
    if holes.any():
        return (
            f"method={traits.variant!r} needs one block, in which all treated units are treated "
            f"in the same run of periods. Some of its cells are untreated: {cells(holes)}. "
            "Use method='pooled' or 'local'."
        )
    return None


def objection_to_paths(traits: Traits, paths: Mask) -> str | None:
    """The same, for the treated paths that a study gives out."""

    def some(flagged: Mask) -> str:
        return counted(int(flagged.any(axis=1).sum()), "path")

    reversals = np.logical_or.accumulate(paths, axis=1) & ~paths
    return objection(traits, paths, ~paths, reversals, some, lambda c: f"in {some(c)}")


def arranged(estimator: Estimator, sample: Sample) -> Estimator:
    """Return the estimator that respects the sample's strata and arms."""

    def around(core: Estimator) -> Estimator:
        if isinstance(core, ByArm | ByStratum):
            return core
        if sample.strata is not None and core.traits.constant_effect:
            raise PanelError(
                "method='joint' fits one effect in one problem, and strata are fitted apart. "
                "Use method='pooled'."
            )
        core = core if sample.strata is None else ByStratum(core)
        return core if sample.arms is None or core.traits.apart else ByArm(core)

    plain = sample.strata is None and sample.arms is None
    return estimator if plain else estimator.with_core(around)


def _check_pattern(panel: PanelData, traits: Traits) -> None:
    """Raise any `objection` to the treatment, or to one of its arms."""
    if traits.constant_effect and panel.dose is not None:
        raise PanelError(
            f"method={traits.variant!r} fits one effect for all cells, whatever their dose. "
            "Use method='pooled'."
        )
    if not traits.stays_on and not traits.constant_effect:
        return
    masks = panel.cells
    codes = panel.arms.codes if panel.arms else np.zeros(masks.targets.shape, np.intp)
    for code in np.unique(codes[masks.targets]) if panel.arms else [0]:
        reason = objection(
            traits,
            masks.targets & (codes == code),
            masks.untreated,
            panel.reversals,
            lambda off: f"{listed(panel.units[off.any(axis=1)])} in {panel.treatment_name!r}",
            partial(name_cells, panel.units, panel.periods),
        )
        if reason:
            raise PanelError(reason)


def _check_baseline(panel: PanelData, study: Study, traits: Traits) -> None:
    """Refuse treated cells for which the terms ``baseline()`` have no slope."""
    sample = study.sample
    compared = sample.untreated
    if traits.donors == "never-treated":
        compared = compared & ~sample.treated.any(axis=1, keepdims=True)
    cells = undetermined(sample, compared)
    if cells.any():
        raise PanelError(
            f"The slopes of {listed(study.baseline)} are not determined at "
            f"{locate(panel, study, cells)}: the {traits.donors} units of those periods do not "
            "vary in the way that sets these units apart. Drop a term, or those units or periods."
        )


def suit(panel: PanelData, study: Study, estimator: Estimator) -> Study:
    """Return the study as the estimator can use it, or say why it cannot."""
    traits = estimator.traits
    sample = study.sample
    _check_pattern(panel, traits)
    place = f" in their own stratum of {listed(panel.within)}" if panel.within else ""
    targets, filled = estimator.reach(sample)
    if not targets.any():
        raise PanelError(
            f"{traits.name} needs {traits.donors} control units{place}, observed before and after "
            "treatment." + " TROP (pt.trop) can compare with any untreated cells." * (not place)
        )
    _check_baseline(panel, replace(study, sample=replace(sample, targets=targets)), traits)
    notices: list[PanelTropWarning] = []
    if filled.any():
        notices.append(
            MissingDataWarning(
                f"{traits.name} needs complete paths, so "
                f"{counted(int(filled.sum()), 'untreated cell')} had to be filled in: "
                f"{locate(panel, study, filled)}. TROP needs no filling."
            )
        )
    if targets is not sample.targets and (lost := sample.targets & ~targets).any():
        if not sample.cell_weights[targets].any():
            raise PanelError(f"No treated cell that {traits.name} can predict has any weight.")
        sample = replace(sample, targets=targets)
        notices.append(
            UnidentifiedCellsWarning(
                f"{counted(int(lost.sum()), 'treated cell')} with no {traits.donors} unit{place} "
                "to compare with before and during treatment, left out of the average: "
                f"{locate(panel, study, lost)}."
            )
        )
    return replace(study, sample=sample, notices=(*study.notices, *notices)) if notices else study

"""Checks of a design against what an estimator needs, and warnings of options that it may need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from panel_trop.aliases import Mask
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.estimators.base import Estimator, Traits
from panel_trop.estimators.covariates import undetermined
from panel_trop.estimators.learnt import harmed
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study, to_panel
from panel_trop.exceptions import (
    CovariateWarning,
    InferenceWarning,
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
    """Return any `objection` to the treated paths that a simulation assigns."""

    def some(flagged: Mask) -> str:
        return counted(int(flagged.any(axis=1).sum()), "path")

    reversals = np.logical_or.accumulate(paths, axis=1) & ~paths
    return objection(traits, paths, ~paths, reversals, some, lambda c: f"in {some(c)}")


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
    targets, filled = estimator.estimable(sample)
    if not targets.any():
        remedy = "" if place else " TROP (pt.trop) can compare with any untreated cells."
        raise PanelError(
            f"{traits.name} needs {traits.donors} control units{place}, observed before and after "
            f"treatment.{remedy}"
        )
    _check_baseline(panel, replace(study, sample=replace(sample, targets=targets)), traits)
    notices: list[PanelTropWarning] = []
    if filled.any():
        notices.append(
            MissingDataWarning(
                f"{traits.name} needs a balanced panel, so "
                f"{counted(int(filled.sum()), 'untreated cell')} had to be filled in: "
                f"{locate(panel, study, filled)}. TROP needs no filling."
            )
        )
    lost = sample.targets & ~targets
    if lost.any():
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


_FEWEST_CONTROLS = 5
_SHORTEST_HISTORY = 6
_FAR = 3.0  # times the largest or the noisiest control
_NOISIER = 1.5


def covariate_harm(estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn where two-way slopes do harm, but were asked for, or are held in a check."""
    if not harmed(estimator, sample):
        return []
    message = (
        "The covariates' two-way slopes fit trends that the weights would have caught, and add "
        "noise to the untreated outcomes. covariate_method='learnt' avoids that."
    )
    return [CovariateWarning(message)]


def outsized(panel: PanelData, estimator: Estimator, sample: Sample) -> list[PanelTropWarning]:
    """Warn of treated units far larger or noisier than any control, whose errors no draw shows."""
    units = sample.treated_units
    controls = sample.controls
    if estimator.traits.relative or len(controls) < _FEWEST_CONTROLS:
        return []
    values = np.ma.masked_array(sample.outcome, ~sample.untreated)
    early = ~np.logical_or.accumulate(sample.treated.any(axis=0))
    values = values[:, early] if early.sum() >= _SHORTEST_HISTORY else values
    changes = np.ma.diff(values, axis=1)
    changes = changes - changes[controls].mean(axis=0)
    noise = np.abs(changes - changes.mean(axis=1, keepdims=True)).mean(axis=1).filled(0.0)
    sizes = values.mean(axis=1).filled(0.0)
    loudest = noise[controls].max()
    amounts = values.min() >= 0.0 and panel.scale.kind == "level"
    far = noise[units] > _FAR * loudest
    far |= (
        amounts
        & (sizes[units] > _FAR * sizes[controls].max())
        & (noise[units] > _NOISIER * loudest)
    )
    far &= (changes[units].count(axis=1) >= _SHORTEST_HISTORY - 1) & (loudest > 1e-9 * sizes.std())
    if not far.any():
        return []
    remedy = "pass relative=True" if amounts else "fit the quantity itself with relative=True"
    message = (
        "Far larger or noisier than every control: "
        f"{listed(panel.units[np.sort(sample.rows[units[far]])])}. The controls then say little "
        f"about the error, and the interval may be too narrow. If units differ in size, {remedy}."
    )
    return [InferenceWarning(message)]

"""From a labelled panel to the sample that is estimated, with its weights and clusters."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import joblib
import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.data.named_columns import stratum_codes, unit_groups, with_columns
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.estimators.covariates import first_stage, standardised
from panel_trop.estimators.metrics import Seasonal, TimeDistance, UnitDistance
from panel_trop.estimators.ordering import DrawOrder, content_order
from panel_trop.estimators.sample import Metric, Sample, Weighting
from panel_trop.exceptions import (
    DroppedCovariateWarning,
    MissingDataWarning,
    PanelError,
    PanelTropWarning,
    listed,
)
from panel_trop.runtime.arguments import check_integer


@dataclass(frozen=True)
class Choices:
    """The options that name columns of the data, measure distances in it, or mask some of it."""

    time_distance: TimeDistance | None = None
    unit_distance: UnitDistance | None = None
    weights: Hashable | None = None
    effect_weights: Hashable | None = None
    cluster: Hashable | None = None
    within: Hashable | None = None
    anticipation: int = 0
    carryover: int = 0

    def __post_init__(self) -> None:
        for name in ("anticipation", "carryover"):
            check_integer(name, getattr(self, name), 0)
        for name in ("time_distance", "unit_distance"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise PanelError(
                    f"{name} must be None or a callable, such as pt.seasonal(12) for time "
                    f"or pt.mahalanobis(['x']) for units, not {getattr(self, name)!r}."
                )
        if isinstance(self.unit_distance, Seasonal) or hasattr(self.time_distance, "columns"):
            raise PanelError("seasonal is a time_distance, and mahalanobis a unit_distance.")
        for name in ("weights", "effect_weights", "cluster", "within"):
            if not isinstance(getattr(self, name), str | int | None):
                raise PanelError(f"{name} must be the name of one column of the data.")
        if self.weights is not None and self.effect_weights is not None:
            raise PanelError(
                "Give weights or effect_weights, not both. weights apply to the fit and to the "
                "average of the effects, and effect_weights to that average only."
            )

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        """The role and the name of each column that the options name."""
        named = [
            ("weights", self.weights),
            ("weights", self.effect_weights),
            ("cluster", self.cluster),
            ("stratum", self.within),
            *(("distance", name) for name in getattr(self.unit_distance, "columns", ())),
        ]
        return [(role, name) for role, name in named if name is not None]

    def read(self, panel: PanelData) -> PanelData:
        """Return the panel with those columns and its strata, which is all that a fit reads."""
        return with_columns(panel, [*self.columns, *(("stratum", name) for name in panel.within)])


@dataclass(frozen=True, eq=False)
class Study:
    """A sample, with what resampling needs.

    `clusters` numbers each unit's cluster, in the order in which draws take them. `ranks` is that
    order for the units, where it is another fit's and not the sample's own. The sample has the
    covariates named in `covariates`, and the terms named in `baseline`.
    """

    sample: Sample
    clusters: Positions
    covariates: tuple[str, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()
    ranks: Positions | None = None
    baseline: tuple[str, ...] = ()

    @classmethod
    def of(cls, sample: Sample) -> Study:
        """Return the study in which each unit is a cluster."""
        return cls(sample, np.arange(len(sample.outcome)))

    def in_turn(self, units: Positions) -> Positions:
        """Return some units in the order in which draws take them."""
        return units if self.ranks is None else units[np.argsort(self.ranks[units])]

    @property
    def shares(self) -> Floats:
        """Each target's share of the average, in row-major order."""
        weights = self.sample.cell_weights[self.sample.targets]
        shares: Floats = weights / weights.sum()
        return shares


def to_panel(panel: PanelData, sample: Sample, values: Mask | Floats) -> np.ndarray:
    """Put the rows of an array over the sample in the panel's order; the rest is NaN or False."""
    shape = (len(panel.units), *values.shape[1:])
    result = np.zeros(shape, bool) if values.dtype == bool else np.full(shape, np.nan)
    result[sample.rows] = values
    return result


def _weighting(panel: PanelData, name: Hashable) -> Weighting:
    """Read a column that `without_weightless` has checked. Unused cells get their unit's."""
    untreated = panel.cells.untreated
    used = untreated | panel.cells.treated
    cells = np.where(used, panel.array(("weights", name)), 0.0)
    cells /= cells.max()
    before = untreated & ~np.logical_or.accumulate(panel.treatment == 1.0, axis=1)
    before = np.where(before.any(axis=1, keepdims=True), before, untreated)
    units = (cells * before).sum(axis=1) / np.maximum(before.sum(axis=1), 1)
    cells = np.where(used, cells, units[:, None])
    mean = units[untreated.any(axis=1)].mean()
    return Weighting(units / mean, cells / mean)


def _effect_weights(panel: PanelData, name: Hashable | None) -> Floats | None:
    if name is None:
        return None
    weights = panel.array(("weights", name))
    targets = panel.cells.targets
    bad = targets & ~(weights >= 0.0)
    if bad.any():
        raise PanelError(
            f"effect_weights={name!r} is missing or negative in treated cells: "
            f"{name_cells(panel.units, panel.periods, bad)}."
        )
    if not weights[targets].any():
        raise PanelError(f"effect_weights={name!r} is zero in every treated cell.")
    return np.where(targets, weights, 0.0)


def _metric(panel: PanelData, choices: Choices) -> tuple[Metric, list[PanelTropWarning]]:
    time = choices.time_distance
    unit = choices.unit_distance
    if time is None and unit is None:
        return Metric(), []
    notices = []
    if isinstance(time, Seasonal):
        notices += panel.calendar.grid.notices("seasonal()", time.period)
    columns = {name: panel.array(("distance", name)) for name in getattr(unit, "columns", ())}
    for name, values in columns.items():
        used = panel.cells.untreated.any(axis=1)
        blank = used & ~(panel.cells.untreated & ~np.isnan(values)).any(axis=1)
        message = (
            f"unit_distance reads {name!r}, which has no value for {listed(panel.units[blank])}"
        )
        if (blank & panel.cells.targets.any(axis=1)).any():
            raise PanelError(f"{message}. A treated unit needs one in an untreated period.")
        if blank.any():
            notices.append(MissingDataWarning(f"{message}."))
    wrap = joblib.wrap_non_picklable_objects  # so that a result with a lambda in it can be pickled
    time = time if time is None or isinstance(time, Seasonal) else wrap(time)
    unit = None if unit is None else wrap(unit)
    return Metric(time, unit, panel.units.to_numpy(), columns), notices


def _part_of_the_treatment(names: list[str]) -> str:
    """Say what the estimate is, where covariates have no variation but in treated cells."""
    if not names:
        return ""
    return (
        f" The estimate is the effect of the treatment together with {listed(names)}, which only "
        "treated cells identify. To tell them apart, use arms(...) or result.effects(by=...)."
    )


def _to_baseline(names: list[str]) -> str:
    """Say what to write for covariates that differ between units, and not over time."""
    if not names:
        return ""
    return f" To let trends differ with {listed(names)}, write each inside baseline(...)."


def _drop_covariates(study: Study) -> Study:
    if not study.covariates:
        return study
    stage = first_stage(study.sample)
    if stage.kept.all():
        return study
    names = np.array(study.covariates, object)
    sample = study.sample
    everywhere = first_stage(replace(sample, untreated=sample.untreated | sample.targets))
    confounded = everywhere.kept & ~stage.kept
    values = np.where(sample.untreated | sample.treated, sample.covariates, np.nan)
    highest = np.fmax.reduce(values, axis=2)
    fixed = (highest == np.fmin.reduce(values, axis=2)).all(axis=1) & (np.ptp(highest, axis=1) > 0)
    reasons = {
        "absorbed by the fixed effects": stage.absorbed,
        "collinear with earlier ones": ~stage.kept & ~stage.absorbed,
    }
    notices = [
        DroppedCovariateWarning(
            f"Covariates dropped as {reason} on the untreated cells: {listed(names[which], 20)}."
            + _part_of_the_treatment(names[which & confounded].tolist())
            + _to_baseline(names[which & fixed].tolist())
        )
        for reason, which in reasons.items()
        if which.any()
    ]
    return replace(
        study,
        sample=replace(study.sample, covariates=study.sample.covariates[stage.kept]),
        covariates=tuple(names[stage.kept]),
        notices=(*study.notices, *notices),
    )


def build_study(panel: PanelData, choices: Choices) -> Study:
    """Keep the units that have an untreated cell, in an order that their content decides.

    The panel must have been through `Choices.read`.
    """
    cells = panel.cells
    n_units = len(panel.units)
    weights = _effect_weights(panel, choices.effect_weights)
    metric, notices = _metric(panel, choices)
    names = tuple(name for name in panel.covariates if name not in panel.baseline)
    covariates = np.zeros((len(names), *panel.outcome.shape))
    for layer, name in zip(covariates, names, strict=True):
        np.copyto(layer, panel.covariates[name], where=cells.untreated | cells.treated)
    weighting = None if choices.weights is None else _weighting(panel, choices.weights)
    sample = Sample(
        panel.outcome,
        cells.untreated,
        cells.treated,
        cells.targets,
        covariates,
        np.ones(n_units) if weighting is None else weighting.units,
        np.arange(n_units),
        metric,
        weights,
        panel.calendar.grid,
        strata=stratum_codes(panel),
        arms=panel.arms.codes if panel.arms else None,
        weighting=weighting,
    )
    kept = cells.untreated.any(axis=1)
    if not kept.all():
        sample = sample.take(np.flatnonzero(kept))
    if panel.baseline:
        terms = [np.fmax.reduce(panel.covariates[name], axis=1) for name in panel.baseline]
        by_unit = np.column_stack(terms)[sample.rows]
        sample = replace(sample, baseline=standardised(by_unit, sample.counts))
    groups = None
    if choices.cluster is not None:
        groups, more = unit_groups(panel, "cluster", choices.cluster)
        groups = groups[sample.rows]
        notices = notices + more
    named = (choices.weights, choices.effect_weights)
    given = [panel.array(("weights", name)) for name in named if name is not None]
    given += [panel.covariates[name] for name in panel.baseline]
    extras = (values[sample.rows] for values in (*given, *metric.columns.values()))
    order = content_order(sample, extras, groups)
    sample = sample.take(order)
    clusters = np.arange(len(order))
    if groups is not None:
        _, first, index = np.unique(groups[order], return_index=True, return_inverse=True)
        clusters = np.argsort(np.argsort(first))[index]
    if sample.strata is not None:  # numbered by content, as the units are
        sample = replace(sample, strata=pd.factorize(sample.strata)[0])
    everything = (*panel.notices, *notices)
    return _drop_covariates(Study(sample, clusters, names, everything, baseline=panel.baseline))


def draw_order(panel: PanelData, study: Study, cluster: Hashable | None) -> DrawOrder:
    """Return a study's own order. `cluster` is the column that it is clustered by."""
    rows = study.sample.rows
    labels = panel.units[rows]
    if cluster is not None:
        codes, names = panel.codes(("cluster", cluster))
        labels = names[codes.max(axis=1)[rows]]
    first = np.unique(study.clusters, return_index=True)[1]
    units = panel.units[rows[study.in_turn(np.arange(len(rows)))]]
    return DrawOrder(tuple(labels[first].tolist()), tuple(units.tolist()))


def follow(study: Study, own: DrawOrder, leader: DrawOrder) -> Study:
    """Return a fresh study with the leader's order of draws. No estimate depends on that order."""
    if own == leader or not own.suits(leader):
        return study
    places = {label: k for k, label in enumerate(leader.clusters)}
    clusters = np.array([places[label] for label in own.clusters], np.intp)[study.clusters]
    places = {label: k for k, label in enumerate(leader.units)}
    ranks = np.empty_like(clusters)
    turns = study.in_turn(np.arange(len(clusters)))
    ranks[turns] = [places.get(unit, len(places) + k) for k, unit in enumerate(own.units)]
    return replace(study, sample=replace(study.sample), clusters=clusters, ranks=ranks)

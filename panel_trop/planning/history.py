"""The untreated history that a plan reads, and the study that a fit would make of each window."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop import model
from panel_trop.aliases import Floats, Positions
from panel_trop.data.formula.roles import parse_history
from panel_trop.data.formula.scale import Scale
from panel_trop.data.named_columns import unit_groups, with_strata
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.data.tables.codes import position
from panel_trop.data.validation.screening import Cells
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.grouping import arranged
from panel_trop.estimators.ordering import content_order
from panel_trop.estimators.preprocessing import relative, unit_sizes
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study, build_study
from panel_trop.exceptions import (
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    counted,
    emit,
    label,
    listed,
    settle,
)
from panel_trop.fitting.catalogue import ESTIMATORS, read_specification
from panel_trop.fitting.pipeline import Request
from panel_trop.fitting.request import PanelReader, panel_of, request_of
from panel_trop.fitting.sizes import closed_periods, sized
from panel_trop.inference.options import InferenceOptions
from panel_trop.planning.analysis import Analysis
from panel_trop.results.panel import Panel, unwrap
from panel_trop.runtime.arguments import RunOptions, check_names
from panel_trop.runtime.two_way import linked
from panel_trop.simulation.processes import PanelLabels

_SPREADING = frozenset({"anticipation", "carryover"})
_ON_THE_SCALE = frozenset({"lambda_unit", "lambda_nn", "unit_distance"})


class Case(NamedTuple):
    """A study that could have run: each arm's units, treated for `n_post` periods before `stop`."""

    arms: tuple[Positions, ...]
    n_post: int
    stop: int


@dataclass(frozen=True, eq=False)
class UntreatedHistory:
    """An untreated sample, and the analysis that is planned for it.

    `groups` holds the cluster of each of the panel's rows, and `group_labels` their names.
    """

    sample: Sample
    labels: PanelLabels
    scale: Scale
    estimator: Estimator
    inference: InferenceOptions
    run: RunOptions
    analysis: Analysis
    groups: Positions | None = None
    group_labels: pd.Index | None = None

    @property
    def outcome_name(self) -> str:
        return self.scale.name

    @property
    def size(self) -> int:
        """The number of periods."""
        return self.sample.outcome.shape[1]

    @property
    def clusters(self) -> Positions:
        """Number the cluster of each of the sample's units."""
        return self._study(self.sample).clusters

    def _study(self, sample: Sample) -> Study:
        if self.groups is None:
            return Study.of(sample)
        return Study(sample, pd.factorize(self.groups[sample.rows])[0])

    def is_label(self, name: Any) -> bool:
        """Say whether something is one label, and not a collection of them."""
        if isinstance(name, tuple):
            return any(isinstance(unit, tuple) for unit in self.labels.units) and not any(
                isinstance(part, tuple | list) for part in name
            )
        return isinstance(name, str) or not isinstance(name, Iterable)

    def obstacle(self, units: Positions) -> str | None:
        """Say why the outcome's scale gives these units no percentage or total, if it does not."""
        unit, period = np.nonzero(self.sample.untreated[units])
        return self.scale.obstacle(self.sample.rows[units][unit], period)

    def for_percentages(self) -> UntreatedHistory | None:
        """Return the analysis whose test does not count unequal gains as noise.

        That is ``relative=True``, if every unit has a size and no option is on the outcome's
        scale; and else the studentized test. It is None if the user chose the test.
        """
        if self.inference.cov_type != "auto" or "relative" in self.analysis.options:
            return None
        sample = self.sample
        sizable = (
            _ON_THE_SCALE.isdisjoint(self.analysis.options)
            and (sample.outcome[sample.untreated] >= 0.0).all()
            and not np.isnan(unit_sizes(sample)).any()
            and not closed_periods(sample.outcome, sample.untreated, sample.treated).any()
        )
        if sizable:
            analysis = self.analysis.with_option("relative", True)
            return replace(self, estimator=relative(self.estimator), analysis=analysis)
        inference = replace(self.inference, cov_type="studentized")
        analysis = self.analysis.with_option("cov_type", "studentized")
        return replace(self, inference=inference, analysis=analysis)

    def find(self, option: str, names: Any) -> Positions:
        """Return the sample's rows for one label of a unit, or several."""
        units = self.labels.units
        if self.is_label(names):
            names = [] if names is None else [names]
        rows = pd.Index([position(units, name) for name in names], dtype=int)
        if rows.has_duplicates:
            raise PanelError(f"{option} repeats {listed(units[rows[rows.duplicated()]])}.")
        found: Positions = pd.Index(self.sample.rows).get_indexer(rows)
        if (found < 0).any():
            raise PanelError(f"{option} names {listed(units[rows[found < 0]])}, with no history.")
        return found

    def names(self, units: Positions) -> list[Hashable]:
        """Return the labels of some of the sample's rows, in the panel's order."""
        return list(self.labels.units[np.sort(self.sample.rows[units])].tolist())

    def study(self, case: Case) -> Study:
        """Return the study that a fit would make of a case's data, in the same order."""
        sample = self.sample.until(case.stop)
        arms = np.full(sample.outcome.shape, -1)
        for code, units in enumerate(case.arms):
            arms[units, -case.n_post :] = np.where(
                sample.untreated[units, -case.n_post :], code, -1
            )
        treated = arms >= 0
        untreated = sample.untreated & (arms < 0)
        targets = treated & linked(untreated)
        sample = replace(sample, untreated=untreated, treated=treated, targets=targets)
        sample = replace(sample, arms=arms) if len(case.arms) > 1 else sample
        sample = sample.take(np.flatnonzero(untreated.any(axis=1)))
        if targets.any():
            groups = None if self.groups is None else self.groups[sample.rows]
            sample = sample.take(content_order(sample, (), groups))
            if sample.strata is not None:
                sample = replace(sample, strata=pd.factorize(sample.strata)[0])
            targets = arranged(self.estimator, sample).estimable(sample).targets
            sample = replace(sample, targets=targets & sample.cell_weights[targets].any())
        return self._study(sample)


def _specification(estimator: Any) -> tuple[str, dict[str, Any]]:
    """Return the estimator's name and options. A plan also takes its function, as ``pt.sdid``."""
    named = (name for name in ESTIMATORS if estimator is getattr(model, name, ...))
    return read_specification(next(named, estimator))


def _untreated(panel: PanelData) -> tuple[PanelData, int, list[PanelTropWarning]]:
    """Return the panel without its periods from the first treatment on, and the number left."""
    on = (panel.treatment == 1.0).any(axis=0)
    size = len(panel.periods)
    if not on.any():
        seen = np.flatnonzero(panel.cells.untreated.any(axis=0))
        return panel, int(seen[-1]) + 1, _treatment_among_covariates(panel)
    first = int(on.argmax())
    message = (
        f"{panel.treatment_name!r} starts in {label(panel.periods[first])}, so the history is "
        f"the {counted(first, 'period')} before that, of {size:,}."
    )
    kept = panel.cells.untreated & (np.arange(size) < first)
    none = np.zeros_like(panel.cells.treated)
    if not kept.any():
        raise PanelError(f"{message} If it is a covariate, write ~ 1 + {panel.treatment_name}.")
    return panel.with_masks(Cells(kept, none, none)), first, [PanelTropWarning(message)]


def _treatment_among_covariates(panel: PanelData) -> list[PanelTropWarning]:
    """Warn if the first covariate looks like a treatment: binary, and never switched off."""
    for name, values in list(panel.covariates.items())[:1]:
        on = values == 1.0
        off = values == 0.0
        stays_on = not (np.logical_or.accumulate(on, axis=1) & off).any()
        if on.any() and stays_on and (on | off | np.isnan(values)).all():
            message = (
                f"{name!r} is used as a covariate, and stays on once it is on. If it is the "
                "treatment, drop the 1 +, or its effect would count as history."
            )
            return [SuspectDataWarning(message)]
    return []


def _weights(panel: PanelData, name: Hashable) -> Floats:
    """Return the effect weights, which must be known wherever a window may fall."""
    weights = panel.array(("weights", name))
    used = panel.cells.untreated
    bad = used & ~(weights >= 0.0)
    if bad.any():
        where = name_cells(panel.units, panel.periods, bad)
        raise PanelError(f"effect_weights={name!r} is missing or negative at {where}.")
    return np.where(used, weights, 0.0)


def _checked_request(function: str, name: str, options: Mapping[str, Any]) -> Request:
    """Return the planned analysis, or refuse an option that a plan cannot honour."""
    for option in _SPREADING & options.keys():
        raise TypeError(
            f"{function}() has no option {option!r}: a plan takes the effect to fall in the n_post "
            "periods alone. Count in n_post every period that it reaches."
        )
    if options.get("weights") is not None:
        raise PanelError(
            f"{function}() takes no weights, since a plan sizes a total effect. To weight the "
            "average of the treated cells' effects, use effect_weights=."
        )
    allowed = getattr(model, name).__signature__.parameters.keys() - _SPREADING
    check_names(function, options, sorted(allowed))
    request = request_of(name, options)
    if request.inference.cov_type == "none":
        raise PanelError("Power is that of a test, and cov_type='none' has none.")
    return request


def _read_panel(formula: str | Panel, data: Any, options: Mapping[str, Any]) -> PanelData:
    """Read a panel whose formula needs no treatment, and may have no arms."""
    reader = PanelReader.of(options)
    try:
        whole = panel_of(
            unwrap(formula),
            unwrap(data),
            reader.max_cells,
            reader.strict,
            reader.aggregation,
            parse_history,
        )
    except PanelError as error:
        if isinstance(formula, Panel) or parse_history(formula).treatment is None:
            raise
        raise PanelError(
            f"{error} A plan needs no treatment: write a 1 in its place, as in y ~ 1 | unit + "
            "time. Any covariates follow a 1: y ~ 1 + x."
        ) from None
    if whole.arms is not None:
        raise PanelError(
            "A plan's formula has a 1 in the treatment's place, and not arms(...). Give it "
            "the periods before the test, and the arms as units=[[...], [...]] or arms=2."
        )
    return whole


def read_history(
    function: str,
    formula: str | Panel,
    data: Any,
    estimator: Any,
    log: bool | None,
    options: Mapping[str, Any],
) -> UntreatedHistory:
    """Check the options and read the data. `options` are those of the estimator's function."""
    name, own = _specification(estimator)
    options = {**options, **own}
    request = _checked_request(function, name, options)
    panel, size, notices = _untreated(_read_panel(formula, data, options))
    if panel.baseline:
        raise PanelError(
            f"{function}() takes no baseline(), since a plan merges units, and a merged one has no "
            f"first value. Drop {', '.join(panel.baseline)}, or use within= for a trait in groups."
        )
    within = [] if request.choices.within is None else [request.choices.within]
    panel = with_strata(request.choices.read(panel.declared(log)), within)
    scale = panel.scale
    if request.estimator.traits.relative:
        panel = sized(panel)
    study = build_study(panel, replace(request.choices, effect_weights=None))
    emit([*study.notices, *settle(notices, panel.strict)])
    sample = study.sample
    choices = request.choices
    if not np.ptp(sample.outcome[sample.untreated]) > 0.0:
        raise PanelError(f"{panel.outcome_name!r} is constant over the history.")
    if choices.effect_weights is not None:
        sample = replace(sample, weights=_weights(panel, choices.effect_weights)[sample.rows])
    groups = names = None
    if choices.cluster is not None:
        groups = unit_groups(panel, "cluster", choices.cluster)[0]
        names = panel.codes(("cluster", choices.cluster))[1]
    labels = PanelLabels(panel.units, panel.periods[:size], study.covariates)
    analysis = Analysis.of(name, formula, panel, {"log": log, **options})

    return UntreatedHistory(
        sample.until(size),
        labels,
        scale,
        request.estimator,
        request.inference,
        request.run,
        analysis,
        groups,
        names,
    )

"""The user's untreated history, the test that they will run, and the studies that fit in it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop import model
from panel_trop.catalogue import ESTIMATORS
from panel_trop.data.aggregation import Aggregation
from panel_trop.data.formula.roles import parse_history
from panel_trop.data.formula.scale import Scale
from panel_trop.data.panel import Panel, panel_of
from panel_trop.data.panel_data import PanelData
from panel_trop.data.source import name_cells
from panel_trop.data.tables.labels import position
from panel_trop.data.tables.size import MAX_CELLS
from panel_trop.data.validation.screening import Cells, linked
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.ordering import content_order
from panel_trop.estimators.relative import sized
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.study import build_study, cluster_codes
from panel_trop.exceptions import (
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    counted,
    emit,
    label,
    listed,
)
from panel_trop.options import RunOptions, check_choice, check_names
from panel_trop.simulation.trials import Test
from panel_trop.simulation.worlds import Key, Labels

_READING = ("aggregate", "row_weights", "absent")


class Case(NamedTuple):
    """A study that could have run: `units` treated for the `n_post` periods before `stop`."""

    units: Rows
    n_post: int
    stop: int


@dataclass(frozen=True, eq=False)
class History:
    """An untreated sample, and the cases that are drawn from it. Their true effect is zero."""

    sample: Sample
    labels: Labels
    scale: Scale
    estimator: Estimator
    test: Test
    run: RunOptions
    cases: Sequence[Case] = ()

    @property
    def outcome_name(self) -> str:
        return self.scale.name

    @property
    def size(self) -> int:
        """The number of periods."""
        return self.sample.outcome.shape[1]

    def of(self, cases: Sequence[Case]) -> History:
        """Return the history that draws these cases."""
        return replace(self, cases=cases)

    def find(self, option: str, names: Any) -> Rows:
        """Return the sample's rows for one label of a unit, or several."""
        units = self.labels.units
        if not isinstance(names, Iterable) or isinstance(names, str):
            names = [] if names is None else [names]
        elif isinstance(names, tuple) and names in set(units):
            names = [names]
        rows = pd.Index([position(units, name) for name in names], dtype=int)
        if rows.has_duplicates:
            raise PanelError(f"{option} repeats {listed(units[rows[rows.duplicated()]])}.")
        found: Rows = pd.Index(self.sample.rows).get_indexer(rows)
        if (found < 0).any():
            raise PanelError(f"{option} names {listed(units[rows[found < 0]])}, with no history.")
        return found

    def names(self, units: Rows) -> list[Hashable]:
        """Return the labels of some of the sample's rows, in the panel's order."""
        return list(self.labels.units[np.sort(self.sample.rows[units])].tolist())

    def level(self, case: Case) -> float:
        """Return the mean outcome in the cells that a case treats."""
        cells = case.units, slice(case.stop - case.n_post, case.stop)
        weights = self.sample.untreated[cells] * self.sample.cell_weights[cells]
        return float(np.nansum(weights * self.sample.outcome[cells]) / (weights.sum() or np.nan))

    def draw(self, key: Key) -> tuple[Sample, Floats]:
        """Return the sample that a fit would make of a case's data, in the same order."""
        units, n_post, stop = self.cases[key[-1]]
        sample = self.sample.until(stop)
        treated = np.zeros_like(sample.treated)
        treated[units, -n_post:] = sample.untreated[units, -n_post:]
        untreated = sample.untreated & ~treated
        targets = treated & linked(untreated)
        sample = replace(sample, untreated=untreated, treated=treated, targets=targets)
        sample = sample.take(np.flatnonzero(untreated.any(axis=1)))
        if targets.any():
            groups = None if self.test.clusters is None else self.test.clusters[sample.rows]
            sample = sample.take(content_order(sample, (), groups))
            targets = self.estimator.reach(sample).targets
            sample = replace(sample, targets=targets & sample.cell_weights[targets].any())
        return sample, np.zeros(sample.outcome.shape)


def _estimator_name(estimator: Any) -> str:
    name = next((name for name in ESTIMATORS if estimator is getattr(model, name, ...)), estimator)
    check_choice("estimator", name, list(ESTIMATORS))
    return str(name)


def _untreated(panel: PanelData) -> tuple[PanelData, int, list[PanelTropWarning]]:
    """Return the panel without its periods from the first treatment on, and the number left."""
    on, size = (panel.treatment == 1.0).any(axis=0), len(panel.periods)
    if not on.any():
        seen = np.flatnonzero(panel.cells.untreated.any(axis=0))
        return panel, int(seen[-1]) + 1, _treatment_among_covariates(panel)
    first = int(on.argmax())
    message = (
        f"{panel.treatment_name!r} starts in {label(panel.periods[first])}, so the history is "
        f"the {counted(first, 'period')} before that, of {size:,}."
    )
    kept, none = (
        panel.cells.untreated & (np.arange(size) < first),
        np.zeros_like(panel.cells.treated),
    )
    if not kept.any():
        raise PanelError(f"{message} If it is a covariate, write ~ 1 + {panel.treatment_name}.")
    return replace(panel, cells=Cells(kept, none, none)), first, [PanelTropWarning(message)]


def _treatment_among_covariates(panel: PanelData) -> list[PanelTropWarning]:
    for name, values in list(panel.covariates.items())[:1]:
        on, off = values == 1.0, values == 0.0
        stays_on = not (np.logical_or.accumulate(on, axis=1) & off).any()
        if on.any() and stays_on and (on | off | np.isnan(values)).all():
            message = f"{name!r} is used as a covariate. If it is the treatment, drop the 1 +."
            return [SuspectDataWarning(message)]
    return []


def _weights(panel: PanelData, name: Hashable) -> Floats:
    weights, used = panel.sizes(name), panel.cells.untreated
    if (bad := used & ~(weights >= 0.0)).any():
        where = name_cells(panel.units, panel.periods, bad)
        raise PanelError(f"effect_weights={name!r} is missing or negative at {where}.")
    return np.where(used, weights, 0.0)


def read_history(
    function: str,
    formula: str | Panel,
    data: Any,
    estimator: Any,
    level: float,
    log: bool | None,
    options: Mapping[str, Any],
) -> History:
    """Check the options and read the data. `options` are those of the estimator's function."""
    name = _estimator_name(estimator)
    allowed = getattr(model, name).__signature__.parameters.keys() - {"anticipation", "carryover"}
    check_names(function, options, sorted(allowed))
    request = model.request_of(name, options)
    if request.inference.cov_type == "none":
        raise PanelError("Power is that of a test, and cov_type='none' has none.")
    reading = options.get("max_cells", MAX_CELLS), Aggregation(*map(options.get, _READING))
    try:
        panel, size, notices = _untreated(panel_of(formula, data, *reading, parse_history))
    except PanelError as error:
        if "must be binary" not in str(error):
            raise
        raise PanelError(f"{error} In a plan, covariates follow a 1: y ~ 1 + x.") from None
    panel = panel.declared(log)
    panel, scale = sized(panel) if request.estimator.traits.relative else panel, panel.scale
    study = build_study(panel, replace(request.choices, effect_weights=None))
    emit([*study.notices, *notices, *scale.doubts(panel.cells.untreated)])
    sample, choices = study.sample, request.choices
    if not np.ptp(sample.outcome[sample.untreated]) > 0.0:
        raise PanelError(f"{panel.outcome_name!r} is constant over the history.")
    if choices.effect_weights is not None:
        sample = replace(sample, weights=_weights(panel, choices.effect_weights)[sample.rows])
    clusters = None if choices.cluster is None else cluster_codes(panel, choices.cluster)[0]
    labels = Labels(panel.units, panel.periods[:size], study.covariates)
    test = Test(request.inference, level, True, clusters)
    rest = scale, request.estimator, test, request.run
    return History(sample.until(size), labels, *rest)

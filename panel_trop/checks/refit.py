"""What the checks share: refits of a changed sample, the donors' weights, and how a test prints."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import Estimator
from panel_trop.estimators.sample import Change, Sample
from panel_trop.exceptions import ConvergenceWarning, PanelTropWarning
from panel_trop.fitting.fit import Fit
from panel_trop.inference.draws import Averages, Procedure
from panel_trop.inference.intervals import StandardErrors
from panel_trop.runtime.parallel import Runner


class Record:
    """A dataclass that shows its numbers to four digits, so that they fit on a line."""

    def __repr__(self) -> str:
        values = {f.name: getattr(self, f.name) for f in fields(cast(Any, self)) if f.repr}
        shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"


UNCERTIFIED = "A solve behind this check was not certified."


@dataclass(frozen=True)
class Refit:
    """The mean effect in each group of a changed sample's targets."""

    labels: Positions
    estimates: Floats
    n_cells: Positions
    std_errors: StandardErrors


def refit(
    fit: Fit,
    change: Change,
    labels: Positions | None,
    key: Hashable,
    notices: list[PanelTropWarning],
    runner: Runner,
    estimator: Estimator | None = None,
) -> Refit | None:
    """Average over the cells with each of the (N, T) `labels`; None if no cell can be predicted.

    With no labels there is one average, from the fit's own kind of draws. `key`
    names the change, so that it is fitted and drawn from once.
    """

    def run() -> tuple[Refit | None, list[PanelTropWarning]]:
        sample = change.apply(fit.study.sample)
        chosen = estimator or fit.estimator.flexible()
        if not sample.targets.any():
            return None, []
        estimate = chosen.fit(sample, runner, detailed=True)
        effects = estimate.effects[sample.targets]
        found = ~np.isnan(effects)
        if not found.any():
            return None, []
        cells = np.zeros(len(effects), np.intp) if labels is None else labels[sample.targets]
        names, groups = np.unique(cells, return_inverse=True)
        averages = Averages(groups, sample.cell_weights[sample.targets] * found)
        procedure = Procedure.around(chosen, estimate, fit.variance.options.retune, change, key)
        std_errors, more = fit.variance.standard_errors(averages, runner, procedure, labels is None)
        sizes = np.bincount(groups, found).astype(np.intp)
        if not estimate.certified:
            more = [ConvergenceWarning(UNCERTIFIED), *more]
        estimates = averages.of(np.nan_to_num(effects))
        return Refit(names, estimates, sizes, std_errors), more

    result, reported = fit.remember(("refit", key), run)
    notices += reported
    return result


def _average(sample: Sample, task: tuple[Estimator, Change, Floats | None]) -> tuple[float, bool]:
    """Return the ATT of a changed sample, for each unit of any dose, and if it is certified."""
    estimator, change, doses = task
    sample = change.apply(sample)
    if not sample.targets.any():
        return np.nan, True
    estimate = estimator.fit(sample, detailed=True)
    weights = np.where(np.isnan(estimate.effects), 0.0, sample.cell_weights)
    if not weights.any():
        return np.nan, True
    total_dose = np.sum(weights if doses is None else weights * doses[sample.rows])
    att = float(np.nansum(weights * estimate.effects) / total_dose)
    return att, estimate.certified


def averages_after(
    fit: Fit, changes: Sequence[Change], label: str
) -> tuple[Floats, list[PanelTropWarning]]:
    """Return the estimate after each change; NaN where no cell can be predicted."""
    doses = fit.panel.assigned_dose
    tasks = [(fit.estimator, change, doses) for change in changes]
    with fit.workers() as workers:
        workers.stage(label, len(tasks))
        work = len(tasks) * fit.estimator.cost(fit.study.sample)[1]
        found = workers.map(_average, fit.study.sample, tasks, [1.0] * len(tasks), work)
    values, certified = np.array(found).T
    if certified.all():
        return values, []
    return values, [ConvergenceWarning(UNCERTIFIED)]


def donor_weights(fit: Fit) -> tuple[Floats, Floats]:
    """Return the mean, over the targets, of the weights on the sample's units and periods."""

    def average() -> tuple[Floats, Floats]:
        sample = fit.study.sample
        across = np.zeros(sample.outcome.shape[0])
        along = np.zeros(sample.outcome.shape[1])
        shares = sample.cell_weights / sample.cell_weights[sample.targets].sum()
        for part in fit.estimator.weights(sample):
            unit, period = part.targets_in(sample)
            for t in np.unique(period):
                across += shares[unit[period == t], t].sum() * part.unit.on(sample.untreated[:, t])
            for i in np.unique(unit):
                along += shares[i, period[unit == i]].sum() * part.time.on(sample.untreated[i])
        return across, along

    return fit.remember("donors", average)

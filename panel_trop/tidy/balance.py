"""How alike the treated units and their donors were, before treatment, in any columns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from panel_trop.data.tables.values import read_numbers
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows
from panel_trop.exceptions import MissingDataWarning, PanelError, emit, listed
from panel_trop.fit import Fit
from panel_trop.solver.two_way import two_way_fit

_COLUMNS = ["treated", "donors", "controls", "std_diff_donors", "std_diff_controls"]


def _values(fit: Fit, name: Hashable) -> Floats:
    """Return a term of the formula, or else a column, over the sample's cells."""
    panel, source = fit.panel, fit.panel.source
    terms: dict[Any, Floats] = {panel.outcome_name: panel.outcome, **panel.covariates}
    if name not in terms:
        terms[name] = source.average(read_numbers(str(name), source.column(name), source.where))
    return terms[name][fit.study.sample.rows]


def _starts(fit: Fit) -> Rows:
    """Return each unit's first period under any arm, even one with no outcome; or else T."""
    adoption = (fit.whole or fit).panel.adoption[fit.study.sample.rows]
    return np.where(adoption < 0, len(fit.panel.periods), adoption)


def _cohorts(fit: Fit) -> dict[int, Floats]:
    """Return the weights on the units of each cohort's treated side, and then of its donors."""
    sample = fit.study.sample
    first, shares = _starts(fit), sample.cell_weights * sample.targets
    cohorts = {k: np.zeros((2, len(first))) for k in set(first[shares.any(axis=1)].tolist())}
    for part in fit.estimator.weights(sample):
        for unit, period in part.targets_in(sample).T:
            if share := shares[unit, period]:
                cohorts[first[unit]][0, unit] += share
                cohorts[first[unit]][1] += share * part.unit.on(sample.untreated[:, period])
    return cohorts


def _means(values: Floats, seen: Mask, counts: Floats) -> Floats:
    """Return each unit's mean over the same periods, or a trend would pass for an imbalance.

    Its gaps are filled with unit and period effects.
    """
    if seen.any() and not seen[seen.any(axis=1)][:, seen.any(axis=0)].all():
        values = np.where(seen, values, two_way_fit(values, seen, counts))
        seen = ~np.isnan(values)
    means: Floats = np.where(seen, values, 0.0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
    return means


def _row(fit: Fit, name: Hashable, cohorts: dict[int, Floats]) -> list[float]:
    sample, values = fit.study.sample, _values(fit, name)
    waiting = (np.arange(values.shape[1]) < _starts(fit)[:, None]) & ~np.isnan(values)
    found, masses, lacking = [], [], np.zeros(len(values), bool)
    for first, (own, donors) in cohorts.items():
        seen = waiting[:, :first] & waiting[own > 0.0, :first].any(axis=0)
        known = seen.any(axis=1)
        means = _means(values[:, :first], seen, sample.counts)
        controls = ~sample.treated.any(axis=1) if len(sample.controls) else donors != 0.0
        sides = np.array([own, donors, controls * sample.counts]) * known
        lacking |= ~known & ((own > 0.0) | (donors != 0.0) | controls)
        if (sides.sum(axis=1) > 0.0).all():
            spread = float(np.cov(means[known], aweights=sample.counts[known]))
            found.append([*(sides @ means / sides.sum(axis=1)), spread])
            masses.append(sides[0].sum())
    if not found:
        raise PanelError(
            f"{name!r} has no value before treatment, in treated units or in controls."
        )
    if lacking.any():
        units = listed(fit.panel.units[np.sort(sample.rows[lacking])])
        emit([MissingDataWarning(f"{name!r} has no earlier value for {units}, left out of it.")])
    treated, donors, controls, variance = np.average(found, axis=0, weights=masses)
    scale = np.sqrt(variance) if np.sqrt(variance) > 1e-12 * abs(treated) else np.nan
    return [treated, donors, controls, (treated - donors) / scale, (treated - controls) / scale]


def balance(fit: Fit, columns: Hashable | Iterable[Hashable] | None) -> pd.DataFrame:
    """See `Result.balance`."""
    if columns is None:
        columns = [fit.panel.outcome_name, *fit.study.covariates, *fit.study.baseline]
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names: list[Any] = list(cast(Iterable[Hashable], columns)) if many else [columns]
    cohorts = fit.remember("cohort weights", lambda: _cohorts(fit))
    rows = [_row(fit, name, cohorts) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="column"), _COLUMNS, float)

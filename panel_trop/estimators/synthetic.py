"""Synthetic control, its intercept variant, and synthetic difference in differences.

Each cohort of units that adopt together is compared with the never-treated units. SDID follows
Arkhangelsky, Athey, Hirshberg, Imbens and Wager, "Synthetic Difference-in-Differences" (2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.base import CellWeights, Estimate
from panel_trop.estimators.covariates import first_stage, two_way_fit
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample
from panel_trop.options import Lambdas
from panel_trop.parallel import SERIAL, Runner
from panel_trop.solver.simplex import simplex_weights


@dataclass(frozen=True)
class _Cohort:
    members: Rows
    before: Mask
    after: Mask


def _cohorts(sample: Sample) -> Iterator[_Cohort]:
    """Yield the cohorts that have periods, before and after, in which a control is observed."""
    units, compared = sample.treated_units, sample.untreated[sample.controls].any(axis=0)
    adoption = sample.treated[units].argmax(axis=1)
    for first in np.unique(adoption):
        members = units[adoption == first]
        before = compared & sample.untreated[members].any(axis=0)
        after = compared & sample.treated[members].any(axis=0)
        if before.any() and after.any():
            yield _Cohort(members, before, after)


def gaps_to_fill(sample: Sample) -> Mask:
    """Flag the missing cells that the weights need."""
    needed = np.zeros_like(sample.untreated)
    for cohort in _cohorts(sample):
        needed[sample.controls] |= cohort.before | cohort.after
        needed[cohort.members] |= cohort.before
    return needed & ~sample.untreated


def _completed(sample: Sample) -> Floats:
    """Fill each gap with the two-way fit plus the unit's interpolated residual."""
    outcome = first_stage(sample).adjusted
    gaps = gaps_to_fill(sample) if not (sample.untreated | sample.treated).all() else None
    if gaps is None or not gaps.any():
        return outcome
    additive, outcome = two_way_fit(outcome, sample.untreated, sample.counts), outcome.copy()
    for unit in np.flatnonzero(gaps.any(axis=1)):
        known, wanted = np.flatnonzero(sample.untreated[unit]), np.flatnonzero(gaps[unit])
        residual = (outcome[unit] - additive[unit])[known]
        nearby = np.interp(wanted, known, residual) if len(known) else np.nan
        outcome[unit, wanted] = additive[unit, wanted] + nearby
    return outcome


@dataclass(frozen=True)
class Synthetic:
    """`name` is ``"SC"``, ``"DIFP"`` or ``"SDID"``."""

    name: str

    @property
    def lambdas(self) -> Lambdas:
        return Lambdas(np.nan, np.nan, np.nan)

    def cost(self, sample: Sample) -> tuple[int, float]:
        cohorts = max(1, len(list(_cohorts(sample))))
        return cohorts, cohorts * 50.0 * sample.outcome.size

    def _balance(
        self, sample: Sample, outcome: Floats, cohort: _Cohort
    ) -> tuple[Floats, Floats, float] | None:
        """Return the weights on all units and periods, and the gap; None if nothing connects."""
        used = cohort.before | cohort.after
        donors = sample.controls[np.isfinite(outcome[sample.controls][:, used]).all(axis=1)]
        known = np.isfinite(outcome[cohort.members][:, cohort.before]).all(axis=1)
        members = cohort.members[known]
        if not len(donors) or not len(members):
            return None
        counts, size = sample.counts[donors], sample.counts[members]
        past = outcome[donors][:, cohort.before]
        path = size @ outcome[members][:, cohort.before] / size.sum()
        unit, time = np.zeros(len(outcome)), np.zeros(len(used))
        n_before, ridge, gap = past.shape[1], 0.0, 0.0
        if self.name == "DIFP":
            time[cohort.before] = 1.0 / n_before
        if self.name == "SDID":
            noise = _noise_variance(past, counts)
            ridge = np.sqrt(size.sum() * cohort.after.sum()) * noise * n_before
            table = np.column_stack([past, outcome[donors][:, cohort.after].mean(axis=1)])
            table = (table - counts @ table / counts.sum()) * np.sqrt(counts)[:, None]
            time[cohort.before], gap = simplex_weights(table[:, :-1], table[:, -1])
        if self.name != "SC":
            past, path = past - past.mean(axis=1, keepdims=True), path - path.mean()
        unit[donors], unit_gap = simplex_weights(past.T, path, ridge, counts)
        return unit, time, max(gap, unit_gap)

    def fit(
        self,
        sample: Sample,
        runner: Runner = SERIAL,
        detailed: bool = False,
        start: Floats | None = None,
    ) -> Estimate:
        stage, outcome = first_stage(sample), _completed(sample)
        counterfactual, worst = np.full(outcome.shape, np.nan), 0.0
        for cohort in _cohorts(sample):
            if (balance := self._balance(sample, outcome, cohort)) is None:
                continue
            unit, time, gap = balance
            used = cohort.before | cohort.after
            synthetic = np.where(used, unit[unit > 0.0] @ outcome[unit > 0.0], np.nan)
            shift = (outcome[cohort.members] - synthetic)[:, time > 0.0] @ time[time > 0.0]
            counterfactual[cohort.members] = synthetic + shift[:, None]
            worst = max(worst, gap)
        counterfactual += sample.outcome - stage.adjusted
        counterfactual[~(sample.untreated | sample.targets)] = np.nan
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        return Estimate(effects, counterfactual, stage.coefficients, worst)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        outcome = _completed(sample)
        for cohort in _cohorts(sample):
            if (balance := self._balance(sample, outcome, cohort)) is None:
                continue
            i, t = np.nonzero(sample.targets[cohort.members])
            with np.errstate(divide="ignore"):
                logs = np.log(balance[0]), np.log(balance[1])
            yield CellWeights(np.column_stack([cohort.members[i], t]), *logs)


def _noise_variance(past: Floats, counts: Floats) -> float:
    """Return the variance of the controls' one-period changes before treatment."""
    changes = np.diff(past, axis=1)
    n = counts.sum() * changes.shape[1]
    if n < 2:
        return 0.0
    centred = changes - counts @ changes.sum(axis=1) / n
    return float(counts @ (centred * centred).sum(axis=1) / (n - 1))

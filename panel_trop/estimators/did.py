"""DID's options ``base_period`` and ``control_group``, after Callaway and Sant'Anna (2021).

From the last untreated period b, the effect of unit i in period t is ``Y_it − Y_ib`` less the mean
of ``Y_jt − Y_jb`` over the units j that are untreated in both periods and adopt later than i.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import CellWeights, Estimate, LogProfile, Profile
from panel_trop.estimators.covariates import first_stage, fit_by_period, period_slopes
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.arguments import check_choice
from panel_trop.runtime.two_way import two_way_fit


@dataclass(frozen=True)
class _BaseCohort:
    """Some `units` that share a `base` period, and the cells of the `donors` that they use."""

    units: Positions
    base: int
    donors: Positions
    cells: Mask


def last_untreated(sample: Sample) -> Positions:
    """Return each unit's last untreated period, or −1."""
    periods = np.arange(sample.untreated.shape[1])
    last: Positions = np.where(sample.untreated, periods, -1).max(axis=1)
    return last


@dataclass(frozen=True)
class DidComparison:
    """Which periods and which units a treated cell is compared with."""

    base_period: str = "all"
    control_group: str = "not_yet"

    def __post_init__(self) -> None:
        check_choice("base_period", self.base_period, ("all", "last"))
        check_choice("control_group", self.control_group, ("not_yet", "never"))

    @property
    def from_last(self) -> bool:
        return self.base_period == "last"

    @property
    def never_treated(self) -> bool:
        return self.control_group == "never"

    @property
    def words(self) -> str:
        """What sets it apart from the imputation estimator; empty if nothing does."""
        parts = {"last period": self.from_last, "never treated": self.never_treated}
        return ", ".join(part for part, holds in parts.items() if holds)

    @property
    def note(self) -> str:
        base = "its last untreated period" if self.from_last else "all its untreated periods"
        others = "never treated" if self.never_treated else "never or not yet treated"
        return f"Each treated unit's change from {base} is compared with that of the {others}."

    def _cohorts(self, sample: Sample) -> Iterator[_BaseCohort]:
        """A treated cell before the base period is a hidden lead, and still serves to compare."""
        n_periods = sample.untreated.shape[1]
        base = last_untreated(sample)
        earlier = np.arange(n_periods) < base[:, None]
        known = sample.untreated | (sample.treated & earlier)
        later = sample.treated & ~earlier
        adoption = np.where(later.any(axis=1), later.argmax(axis=1), n_periods)
        never = ~sample.treated.any(axis=1)
        units = np.flatnonzero(sample.targets.any(axis=1) & (base >= 0))
        keys = base[units] * (n_periods + 1) + adoption[units]
        for key in np.unique(keys):
            own = units[keys == key]
            period = int(base[own[0]])
            eligible = never if self.never_treated else never | (adoption > adoption[own[0]])
            donors = np.flatnonzero(eligible & known[:, period])
            if len(donors):
                yield _BaseCohort(own, period, donors, known[donors])

    def _from_last(self, sample: Sample, outcome: Floats) -> Floats:
        fitted = np.full(outcome.shape, np.nan)
        counts = sample.cell_counts
        regressors = np.empty((len(outcome), 0)) if sample.baseline is None else sample.baseline
        for cohort in self._cohorts(sample):
            donors = cohort.donors
            changes = outcome[donors] - outcome[donors, cohort.base, None]
            weights = counts[donors] * cohort.cells
            expected = fit_by_period(changes, weights, regressors[donors], regressors[cohort.units])
            fitted[cohort.units] = outcome[cohort.units, cohort.base, None] + expected
        return fitted

    def _from_all(self, sample: Sample, outcome: Floats) -> Floats:
        """Take the period effects from the never treated, and each unit's level from its own."""
        theirs = sample.untreated & ~sample.treated.any(axis=1, keepdims=True)
        if not theirs.any():
            return np.full(outcome.shape, np.nan)
        counts = sample.cell_counts
        slopes = period_slopes(replace(sample, untreated=theirs), outcome)
        additive = two_way_fit(outcome - slopes, theirs, counts)
        # Controls that no period links have paths at unrelated levels: take the longest.
        path = additive[np.isfinite(additive).sum(axis=1).argmax()] + slopes
        weights = counts * (sample.untreated & np.isfinite(path))
        differences = np.where(weights > 0.0, outcome - path, 0.0)
        mass = weights.sum(axis=1)
        levels = (weights * differences).sum(axis=1) / np.where(mass > 0.0, mass, np.nan)
        fitted: Floats = path + levels[:, None]
        return fitted

    def fit(self, sample: Sample) -> Estimate:
        """Return the effects. Slopes of covariates are the first stage's."""
        stage = first_stage(sample)
        predict = self._from_last if self.from_last else self._from_all
        fitted = predict(sample, stage.adjusted) + (sample.outcome - stage.adjusted)
        shown = sample.targets | (sample.untreated & sample.targets.any(axis=1, keepdims=True))
        counterfactual = np.where(shown, fitted, np.nan)
        effects = np.where(sample.targets, sample.outcome - counterfactual, np.nan)
        return Estimate(effects, counterfactual, stage.coefficients, rank=0.0, notes=(self.note,))

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        """Yield equal weights on the periods and on the copies of the units that are compared."""
        n_units, n_periods = sample.outcome.shape

        def on(donors: Positions) -> LogProfile:
            logs = np.full(n_units, -np.inf)
            logs[donors] = np.log(sample.counts[donors])
            return LogProfile(logs)

        if not self.from_last:
            every = LogProfile(np.zeros(n_periods))
            yield CellWeights(np.argwhere(sample.targets), on(sample.controls), every)
            return
        for cohort in self._cohorts(sample):
            unit, period = np.nonzero(sample.targets[cohort.units])
            cells = np.column_stack([cohort.units[unit], period])
            base = Profile(1.0 * (np.arange(n_periods) == cohort.base))
            yield CellWeights(cells, on(cohort.donors), base)

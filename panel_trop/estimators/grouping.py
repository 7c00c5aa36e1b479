"""Any estimator, fitted group by group: to each arm, each stratum or each adoption cohort."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import (
    CellWeights,
    EstimableCells,
    Estimate,
    Estimator,
    LeftOut,
    LogProfile,
    Profile,
    Traits,
)
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.preprocessing import Preprocessed
from panel_trop.estimators.sample import Sample
from panel_trop.exceptions import PanelError, PanelTropWarning
from panel_trop.runtime.parallel import SERIAL, Runner
from panel_trop.runtime.two_way import linked


class Subsample(NamedTuple):
    """Some `rows` of a sample, as a sample that has targets. Its `key` is the same in draws."""

    key: int
    rows: Positions
    sample: Sample


class Grouping(NamedTuple):
    """One way to fit by group.

    Attributes
    ----------
    split : function of a sample and the estimator's traits
        Yields the groups. No two have a target in common.
    slopes : function of the sample, those traits, the groups' slopes and their shares
        Returns the covariates' slopes that are reported.
    traits : function of the estimator's traits
        Returns those that it has when it is fitted in this way.
    unit_weights : function of a group's unit weights
        Returns them as they are reported.
    """

    split: Callable[[Sample, Traits], Iterator[Subsample]]
    slopes: Callable[[Sample, Traits, Sequence[Floats], Floats], Floats]
    traits: Callable[[Traits], Traits] | None = None
    unit_weights: Callable[[Profile], Profile] | None = None


@dataclass(frozen=True)
class ByGroup(Estimator):
    """The estimator `inner`, fitted to each group apart, and tuned once for all of them.

    In draws, `each` holds the estimator that a group uses in its place.
    """

    inner: Estimator
    grouping: Grouping
    each: Mapping[int, Estimator] = field(default_factory=dict, compare=False)

    @property
    def traits(self) -> Traits:
        change = self.grouping.traits
        return self.inner.traits if change is None else change(self.inner.traits)

    @property
    def settings(self) -> dict[str, float]:
        return self.inner.settings

    def _groups(self, sample: Sample) -> Iterator[tuple[Estimator, Subsample]]:
        traits = self.inner.traits
        key = (self.grouping, traits.inner_covariates)
        for group in sample.remember(key, lambda: list(self.grouping.split(sample, traits))):
            yield self.each.get(group.key, self.inner), group

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        effects = np.full(sample.outcome.shape, np.nan)
        counterfactual = np.full(sample.outcome.shape, np.nan)
        by_key = {}
        sizes = []
        for estimator, (key, rows, group) in self._groups(sample):
            own = estimator.fit(group, runner, detailed)
            by_key[key] = own
            effects[rows] = np.where(group.targets, own.effects, effects[rows])
            # A group may see the outcome net of the covariates.
            predicted = own.counterfactual + (sample.outcome[rows] - group.outcome)
            unset = np.isnan(counterfactual[rows]) & group.targets.any(axis=1, keepdims=True)
            counterfactual[rows] = np.where(group.targets | unset, predicted, counterfactual[rows])
            sizes.append(group.counts @ group.targets.sum(axis=1))
        estimates = list(by_key.values())
        shares = np.array(sizes) / (sum(sizes) or 1.0)
        slopes = [own.coefficients for own in estimates]
        return Estimate(
            effects,
            counterfactual,
            self.grouping.slopes(sample, self.inner.traits, slopes, shares),
            gap=max((own.gap for own in estimates), default=0.0),
            rank=float(shares @ [own.rank for own in estimates]),
            state=by_key,
            notes=estimates[int(shares.argmax())].notes if estimates else (),
            notices=_merged_notices(estimates),
        )

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        report = self.grouping.unit_weights
        for estimator, (_, rows, group) in self._groups(sample):
            for own in estimator.weights(group):
                unit = own.unit if report is None else report(own.unit)
                values = np.full(len(sample.rows), -np.inf if isinstance(unit, LogProfile) else 0.0)
                values[rows] = unit.values
                cells = np.column_stack([rows[own.cells[:, 0]], own.cells[:, 1]])
                yield CellWeights(cells, replace(unit, values=values), own.time)

    def cost(self, sample: Sample) -> tuple[int, float]:
        costs = [self.inner.cost(group.sample) for _, group in self._groups(sample)]
        return max(1, sum(solves for solves, _ in costs)), sum(work for _, work in costs)

    def estimable(self, sample: Sample) -> EstimableCells:
        targets = np.zeros(sample.targets.shape, bool)
        filled = np.zeros(sample.targets.shape, bool)
        for _, (_, rows, group) in self._groups(sample):
            own = self.inner.estimable(group)
            targets[rows] |= own.targets & group.untreated.any(axis=0)
            filled[rows] |= own.filled
        return EstimableCells(targets, filled)

    def load(self) -> None:
        self.inner.load()

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        each = {key: self.inner.in_draws(own, hold) for key, own in estimate.state.items()}
        return replace(self, each=each)

    def flexible(self) -> Estimator:
        each = {key: own.flexible() for key, own in self.each.items()}
        return ByGroup(self.inner.flexible(), self.grouping, each)

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        return [
            replace(own, treated=rows[own.treated], controls=rows[own.controls])
            for estimator, (_, rows, group) in self._groups(sample)
            for own in estimator.left_out(group, np.flatnonzero(np.isin(rows, controls)), folded)
        ]


def _merged_notices(estimates: Sequence[Estimate]) -> tuple[PanelTropWarning, ...]:
    """Return one of each kind of warning, since there may be hundreds of groups."""
    kinds: dict[str, list[PanelTropWarning]] = {}
    for estimate in estimates:
        for notice in estimate.notices:
            kinds.setdefault(re.sub(r"\d[\d,]*|s\b", "", str(notice)), []).append(notice)
    return tuple(
        type(first)(f"{first} The same holds in {len(rest)} more of the groups.") if rest else first
        for first, *rest in kinds.values()
    )


def _split_arms(sample: Sample, traits: Traits) -> Iterator[Subsample]:
    """Yield each arm with all the controls. Other arms' cells are neither targets nor controls."""
    rows = np.arange(len(sample.outcome))
    codes = np.zeros(sample.outcome.shape, np.intp) if sample.arms is None else sample.arms
    for code in np.unique(codes[sample.targets]).tolist():
        yield Subsample(code, rows, replace(sample, targets=sample.targets & (codes == code)))


def _mean_slopes(
    sample: Sample, traits: Traits, slopes: Sequence[Floats], shares: Floats
) -> Floats:
    """Return the groups' slopes, weighted by their shares of the treated cells."""
    if not slopes:
        return np.full(len(sample.covariates), np.nan)
    mean: Floats = shares @ np.array(slopes)
    return mean


def stratum_samples(sample: Sample) -> dict[int, tuple[Positions, Sample]]:
    """Return the units of each stratum, and their sample, by the stratum's code.

    The covariates' slopes are common to all strata, so each stratum's outcome is net of them.
    """

    def split() -> dict[int, tuple[Positions, Sample]]:
        codes = np.zeros(len(sample.outcome), np.intp) if sample.strata is None else sample.strata
        net = replace(
            sample,
            outcome=first_stage(sample).adjusted,
            covariates=sample.covariates[:0],
            slopes=None,
            strata=None,
            baseline=None,
        )
        return {int(codes[rows[0]]): (rows, net.take(rows)) for rows in sample.by_stratum()}

    return sample.remember("strata", split)


def _split_strata(sample: Sample, traits: Traits) -> Iterator[Subsample]:
    """Yield each stratum whose untreated cells identify some of its targets."""
    for code, (rows, stratum) in stratum_samples(sample).items():
        if not stratum.targets.any():
            continue
        targets = stratum.targets & linked(stratum.untreated)
        if targets.any():
            covariates = (
                sample.covariates[:, rows] if traits.inner_covariates else stratum.covariates
            )
            yield Subsample(code, rows, replace(stratum, targets=targets, covariates=covariates))


def _common_slopes(
    sample: Sample, traits: Traits, slopes: Sequence[Floats], shares: Floats
) -> Floats:
    """Return the first stage's slopes, plus the mean of any departures that strata estimate."""
    common = first_stage(sample).coefficients
    if not (slopes and traits.inner_covariates):
        return common
    total: Floats = common + shares @ np.nan_to_num(slopes)
    return total


def _stratified_traits(traits: Traits) -> Traits:
    """A stratum may have too few controls to give its own leave-one-unit-out errors."""
    return replace(traits, holds_errors=False)


def _split_cohorts(sample: Sample, traits: Traits) -> Iterator[Subsample]:
    """Yield the units that adopt in each period, with the never-treated units."""
    if not len(sample.controls):
        return
    units = sample.treated_units
    adoption = sample.treated[units].argmax(axis=1)
    for first in np.unique(adoption).tolist():
        rows = np.union1d(units[adoption == first], sample.controls)
        yield Subsample(first, rows, sample.take(rows))


def _no_slopes(sample: Sample, traits: Traits, slopes: Sequence[Floats], shares: Floats) -> Floats:
    """Return NaN, since each cohort has slopes of its own."""
    return np.full(len(sample.covariates), np.nan)


def _cohort_traits(traits: Traits) -> Traits:
    return replace(traits, donors="never-treated", tunable=False)


def _as_shares(weights: Profile) -> Profile:
    return Profile(weights.shares())


ARMS = Grouping(_split_arms, _mean_slopes)
STRATA = Grouping(_split_strata, _common_slopes, _stratified_traits)
COHORTS = Grouping(_split_cohorts, _no_slopes, _cohort_traits, _as_shares)


def arranged(estimator: Estimator, sample: Sample) -> Estimator:
    """Return the estimator that respects the sample's strata, and around those its arms."""
    if sample.strata is None and sample.arms is None:
        return estimator

    def grouped(core: Estimator) -> Estimator:
        if isinstance(core, ByGroup) and core.grouping in (ARMS, STRATA):
            return core
        if sample.strata is not None:
            if core.traits.constant_effect:
                raise PanelError(
                    "method='joint' fits one effect in one problem, and strata are fitted apart. "
                    "Use method='pooled'."
                )
            core = ByGroup(core, STRATA)
        if sample.arms is not None and not core.traits.apart:
            core = ByGroup(core, ARMS)
        return core

    return estimator.with_core(grouped)


def by_cohort(estimator: Estimator) -> Estimator:
    """Return the estimator that compares each cohort with the never-treated units alone."""
    return estimator.with_core(lambda core: ByGroup(core, COHORTS))


def without_arms(estimator: Estimator) -> Estimator:
    """Return the estimator that is no longer fitted arm by arm, to be `arranged` again."""

    def ungrouped(core: Estimator) -> Estimator:
        return core.inner if isinstance(core, ByGroup) and core.grouping == ARMS else core

    return estimator.with_core(ungrouped)


def innermost(estimator: Estimator) -> Estimator:
    """Return the estimator inside all preprocessing and grouping."""
    # A loaded result draws with a proxy, which this call turns into the estimator behind it.
    estimator = estimator.with_core(lambda core: core)
    while isinstance(estimator, Preprocessed | ByGroup):
        estimator = estimator.inner
    return estimator


def with_innermost(estimator: Estimator, new: Estimator) -> Estimator:
    """Return the same preprocessing and grouping around `new`. No group keeps one of its own."""

    def regrouped(core: Estimator) -> Estimator:
        return ByGroup(regrouped(core.inner), core.grouping) if isinstance(core, ByGroup) else new

    return estimator.with_core(regrouped)

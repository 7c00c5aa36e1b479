"""Any estimator on a preprocessed sample, and the preprocessing of ``relative=True``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import CellWeights, EstimableCells, Estimate, Estimator, Traits
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.parallel import SERIAL, Runner

_SWEEPS = 500


@dataclass(frozen=True)
class Preprocessing:
    """A change to the sample before a fit, which `restore` undoes. The defaults change nothing.

    One that `masks_cells` may leave the sample with fewer targets, or with none.
    """

    masks_cells: ClassVar[bool] = False

    def traits(self, inner: Traits) -> Traits:
        """Return the traits of an estimator that is fitted after this step."""
        return inner

    def apply(self, sample: Sample) -> Sample:
        """Return the preprocessed sample, with the same units and periods."""
        return sample

    def restore(self, estimate: Estimate, sample: Sample) -> Estimate:
        """Turn an estimate on ``apply(sample)`` into one on `sample`."""
        return estimate

    def held(self, sample: Sample) -> Preprocessing:
        """Return the step for draws from `sample`, with its hyperparameters fixed."""
        return self

    def sizes(self, sample: Sample) -> Floats:
        """Return what it divides each unit's outcome by."""
        return np.ones(len(sample.outcome))

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats | None:
        """Return the covariance of the covariates' slopes, if this step estimates them."""
        return None


@dataclass(frozen=True)
class Preprocessed(Estimator):
    """The estimator `inner`, fitted to ``step.apply(sample)``."""

    inner: Estimator
    step: Preprocessing

    @property
    def traits(self) -> Traits:
        return self.step.traits(self.inner.traits)

    @property
    def settings(self) -> dict[str, float]:
        return self.inner.settings

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        preprocessed = self.step.apply(sample)
        if self.step.masks_cells and not preprocessed.targets.any():
            unknown = np.full(sample.outcome.shape, np.nan)
            return Estimate(unknown, unknown, np.full(len(sample.covariates), np.nan))
        estimate = self.inner.fit(preprocessed, runner, detailed)
        state = (self.step.held(sample), estimate.state)
        return replace(self.step.restore(estimate, sample), state=state)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        return self.inner.weights(self.step.apply(sample))

    def cost(self, sample: Sample) -> tuple[int, float]:
        return self.inner.cost(sample)

    def estimable(self, sample: Sample) -> EstimableCells:
        if self.step.masks_cells:  # other steps cannot change the answer, and may cost a fit
            sample = self.step.apply(sample)
            if not sample.targets.any():
                return super().estimable(sample)
        return self.inner.estimable(sample)

    def load(self) -> None:
        self.inner.load()

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        if estimate.state is None:  # no target was left to fit
            return self
        step, state = estimate.state
        return Preprocessed(self.inner.in_draws(replace(estimate, state=state), hold), step)

    def flexible(self) -> Estimator:
        return Preprocessed(self.inner.flexible(), self.step)

    def core(self, sample: Sample) -> tuple[Estimator, Sample]:
        return self.inner.core(self.step.apply(sample))

    def with_core(self, change: Callable[[Estimator], Estimator]) -> Estimator:
        return Preprocessed(self.inner.with_core(change), self.step)

    def sizes(self, sample: Sample) -> Floats:
        return self.step.sizes(sample)

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        own = self.step.slope_covariance(sample, clusters)
        if own is not None:
            return own
        return self.inner.slope_covariance(self.step.apply(sample), clusters)


def _period_factors(values: Floats, usable: Floats, counts: Floats) -> Floats:
    """Fit unit sizes times period factors, so that each unit's and each period's sum is met."""
    factors = np.ones(values.shape[1])
    by_unit = values.sum(axis=1)
    by_period = counts @ values
    for _ in range(_SWEEPS):
        sizes = by_unit / np.maximum(usable @ factors, 1e-300)
        last = factors
        factors = by_period / np.maximum((counts * sizes) @ usable, 1e-300)
        if np.abs(factors - last).max() <= 1e-12 * factors.max():
            break
    return factors


def _stratum_sizes(outcome: Floats, usable: Mask, before: Mask, counts: Floats) -> Floats:
    values = np.where(usable, outcome, 0.0)
    early = before & usable.any(axis=0)
    factors = np.ones(len(early))
    if usable.any() and not (early.any() and usable[:, early].all()):
        factors = _period_factors(values, usable.astype(float), counts)
        typical = factors[early if factors[early].any() else usable.any(axis=0)].mean()
        factors = factors / (typical or 1.0)
    window = usable & (early | ~usable[:, early].any(axis=1, keepdims=True))
    sums = (values * window).sum(axis=1)
    sizes: Floats = sums / np.where(sums > 0.0, window @ factors, np.nan)
    return sizes


def unit_sizes(sample: Sample) -> Floats:
    """Return each unit's mean before anyone is treated; NaN if that is zero.

    With missing cells, the periods that a unit has are adjusted by a multiplicative two-way fit
    to its stratum. A unit with none of those periods is sized on its other untreated ones.
    """
    before = ~np.logical_or.accumulate(sample.treated.any(axis=0))
    sizes = np.empty(len(sample.outcome))
    for rows in sample.by_stratum():
        sizes[rows] = _stratum_sizes(
            sample.outcome[rows], sample.untreated[rows], before, sample.counts[rows]
        )
    return sizes


@dataclass(frozen=True)
class DivideBySize(Preprocessing):
    """Fit ``Y_it / s_i`` and multiply back by the size ``s_i``. A unit with none takes no part."""

    masks_cells = True

    def traits(self, inner: Traits) -> Traits:
        return replace(inner, relative=True)

    def sizes(self, sample: Sample) -> Floats:
        return sample.remember("sizes", lambda: unit_sizes(sample))

    def apply(self, sample: Sample) -> Sample:
        def divided() -> Sample:
            sizes = self.sizes(sample)[:, None]
            has_size = ~np.isnan(sizes)
            return replace(
                sample,
                outcome=sample.outcome / sizes,
                untreated=sample.untreated & has_size,
                targets=sample.targets & has_size,
            )

        return sample.remember("relative", divided)

    def restore(self, estimate: Estimate, sample: Sample) -> Estimate:
        sizes = self.sizes(sample)[:, None]
        note = (
            "Each unit was divided by its size before treatment, and its predictions multiplied "
            "back. Effects are in the outcome's units"
        )
        note += "; coefficients are shares of a unit's size." if len(sample.covariates) else "."
        return replace(
            estimate,
            effects=estimate.effects * sizes,
            counterfactual=estimate.counterfactual * sizes,
            notes=(*estimate.notes, note),
        )


def relative(estimator: Estimator) -> Estimator:
    """Return the estimator under ``relative=True``. This step is always the outermost."""
    return Preprocessed(estimator, DivideBySize())


def absolute(estimator: Estimator) -> Estimator:
    """Return the estimator under ``relative=False``."""
    if isinstance(estimator, Preprocessed) and isinstance(estimator.step, DivideBySize):
        return estimator.inner
    return estimator

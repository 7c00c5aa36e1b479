"""An estimator that prepares the sample, and then leaves the fit to another."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import CellWeights, Estimate, Estimator, Reach
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.wrapper import Wrapper
from panel_trop.runtime.parallel import SERIAL, Runner


@dataclass(frozen=True)
class Prepared(Wrapper):
    """Everything is `inner`'s, on the sample that `prepare` returns."""

    def core(self, sample: Sample) -> tuple[Estimator, Sample]:
        return self.inner.core(self.prepare(sample))

    def with_core(self, change: Callable[[Estimator], Estimator]) -> Estimator:
        return self._around(self.inner.with_core(change))

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        return self.inner.slope_covariance(self.prepare(sample), clusters)

    def cost(self, sample: Sample) -> tuple[int, float]:
        return self.inner.cost(sample)

    def reach(self, sample: Sample) -> Reach:
        return self.inner.reach(sample)

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        return self.inner.fit(self.prepare(sample), runner, detailed)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        return self.inner.weights(self.prepare(sample))

    def flexible(self) -> Estimator:
        return self._around(self.inner.flexible())

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        return self._around(self.inner.in_draws(estimate, hold))

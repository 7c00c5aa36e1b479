"""An estimator that prepares the sample, and then leaves the fit to another."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from panel_trop.estimators.base import CellWeights, Estimate, Estimator, Reach, Traits, Tuned
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.options import Lambdas
from panel_trop.parallel import SERIAL, Runner


@dataclass(frozen=True)
class Prepared(Estimator):
    """Everything is `inner`'s, on the sample that `prepare` returns."""

    inner: Estimator

    @abstractmethod
    def prepare(self, sample: Sample) -> Sample:
        """Return the sample for `inner`, with the same units and periods."""

    def _around(self, inner: Estimator) -> Estimator:
        return replace(self, inner=inner)

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    @property
    def penalties(self) -> Lambdas | None:
        return self.inner.penalties

    @property
    def settings(self) -> dict[str, float]:
        return self.inner.settings

    def core(self, sample: Sample) -> tuple[Estimator, Sample]:
        return self.inner.core(self.prepare(sample))

    def with_core(self, change: Callable[[Estimator], Estimator]) -> Estimator:
        return self._around(self.inner.with_core(change))

    def slope_covariance(self, sample: Sample, clusters: Rows) -> Floats:
        return self.inner.slope_covariance(self.prepare(sample), clusters)

    def cost(self, sample: Sample) -> tuple[int, float]:
        return self.inner.cost(sample)

    def reach(self, sample: Sample) -> Reach:
        return self.inner.reach(sample)

    def load(self) -> None:
        self.inner.load()

    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        return self.inner.fit(self.prepare(sample), runner, detailed)

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        return self.inner.weights(self.prepare(sample))

    def tuned(self, sample: Sample, runner: Runner = SERIAL, later_fits: int = 0) -> Tuned:
        tuned = self.inner.tuned(self.prepare(sample), runner, later_fits)
        return replace(tuned, estimator=self._around(tuned.estimator))

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        return self._around(self.inner.tuned_once([self.prepare(s) for s in samples], runner))

    def fixed(self) -> Estimator:
        return self._around(self.inner.fixed())

    def flexible(self) -> Estimator:
        return self._around(self.inner.flexible())

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        return self._around(self.inner.in_draws(estimate, hold))

    def variants(
        self, sample: Sample, tuned: Tuned, within: float, runner: Runner
    ) -> dict[str, tuple[Estimator, float]]:
        found = self.inner.variants(self.prepare(sample), tuned, within, runner)
        return {name: (self._around(inner), score) for name, (inner, score) in found.items()}

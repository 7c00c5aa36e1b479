"""An estimator that is built around another, and is tuned as that one is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from panel_trop.estimators.base import Estimator, Traits, Tuned
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.sample import Sample
from panel_trop.runtime.parallel import SERIAL, Runner


@dataclass(frozen=True)
class Wrapper(Estimator):
    """The traits, the settings and the tuning are `inner`'s, on the sample from `prepare`."""

    inner: Estimator

    def prepare(self, sample: Sample) -> Sample:
        """Return the sample for `inner`, with the same units and periods."""
        return sample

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

    def load(self) -> None:
        self.inner.load()

    def tuned(self, sample: Sample, runner: Runner = SERIAL) -> Tuned:
        tuned = self.inner.tuned(self.prepare(sample), runner)
        return replace(tuned, estimator=self._around(tuned.estimator))

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        return self._around(self.inner.tuned_once([self.prepare(s) for s in samples], runner))

    def fixed(self) -> Estimator:
        return self._around(self.inner.fixed())

    def variants(
        self, sample: Sample, tuned: Tuned, within: float, runner: Runner
    ) -> dict[str, tuple[Estimator, float]]:
        found = self.inner.variants(self.prepare(sample), tuned, within, runner)
        return {name: (self._around(inner), score) for name, (inner, score) in found.items()}

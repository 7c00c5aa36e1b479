"""The procedure for draws that a file does not hold, with no refit until one is run.

New draws start from what the fit learnt, such as its factors or its time model. That differs from
version to version, so a file leaves it out, and it is learnt again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.sample import Change, Sample
from panel_trop.inference.draws import Procedure

_KNOWN = ("traits", "sizes")  # these do not depend on what was learnt


@dataclass(eq=False)
class _Refit:
    estimator: Estimator
    sample: Sample
    change: Change | None

    @cached_property
    def estimate(self) -> Estimate:
        if self.change is None:
            return self.estimator.fit(self.sample, detailed=True)
        return self.estimator.fit(self.change.apply(self.sample))

    def in_draws(self, hold: bool) -> Estimator:
        return self.estimator.in_draws(self.estimate, hold)


@dataclass(eq=False)
class _Deferred:
    """Acts as the estimator that `learn` returns, but leaves what it can to the `plain` one.

    It is no subclass of `Estimator`, whose defaults would answer in that estimator's place.
    """

    plain: Estimator
    sample: Sample
    learn: Callable[[], Estimator]

    @cached_property
    def taught(self) -> Estimator:
        return self.learn()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle asks before there are any fields
            raise AttributeError(name)
        return getattr(self.plain if name in _KNOWN else self.taught, name)

    def _taught_core(self) -> Estimator:
        return self.taught.core(self.sample)[0]

    def core(self, sample: Sample) -> tuple[Any, Sample]:
        if sample is not self.sample:
            return self.taught.core(sample)
        core, prepared = self.plain.core(sample)
        return _Deferred(core, prepared, self._taught_core), prepared


def deferred_procedure(
    estimator: Estimator, sample: Sample, retune: bool, change: Change | None = None
) -> Procedure:
    """Return what `Procedure.around` would, for the fit itself or for a step before treatment."""
    refit = _Refit(estimator, sample, change)
    free, held = (
        cast(Estimator, _Deferred(estimator, sample, partial(refit.in_draws, hold)))
        for hold in (False, not retune)
    )
    return Procedure(free, held, retune and estimator.traits.tunable, change, retune)

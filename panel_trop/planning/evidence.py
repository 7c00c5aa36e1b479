"""Runs the test in each window, and turns the errors and intervals into power."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask
from panel_trop.exceptions import FailedDrawsWarning, InferenceWarning, PanelError, counted, emit
from panel_trop.parallel import Workers
from panel_trop.planning.history import Case, History
from panel_trop.planning.windows import independent
from panel_trop.simulation.trials import Test, Trial, report_trouble, run_trials

_REMEDY = "To make it faster, stop it and use fewer windows or reps."


class Size(NamedTuple):
    """The size of a study."""

    n_treated: int
    n_post: int


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test's results in some windows, with no effect planted.

    A planted effect adds to the estimate and leaves its standard error alone, so these give the
    power at every size. `groups` is the number of disjoint sets of units among the cases.
    """

    cases: Sequence[Case]
    errors: Floats
    half_widths: Floats
    levels: Floats
    groups: int

    @property
    def independent(self) -> int:
        """The number of windows that share no treated period."""
        return independent((case.stop for case in self.cases), self.cases[0].n_post)

    @property
    def effective(self) -> int:
        """The number of cases that share no treated cell, roughly."""
        return min(len(self.cases), self.independent * self.groups)

    def found(self, effect: float) -> Mask:
        """Flag the cases in which the test rejects, with the effect added and then subtracted."""
        errors = np.r_[self.errors, -self.errors]
        half = np.r_[self.half_widths, self.half_widths]
        rejected: Mask = (effect > half - errors) | (effect < -half - errors)
        return rejected

    def power(self, effect: float) -> tuple[float, float]:
        """Return the share found, and its Monte Carlo error, which is not zero at 0 or 100%."""
        share, n = float(self.found(effect).mean()), self.effective
        pulled = (n * share + 1.0) / (n + 2.0)
        return share, float(np.sqrt(pulled * (1.0 - pulled) / n))

    def mde(self, power: float) -> float:
        """Return the smallest effect that is found, with its own sign, that often."""
        needed = np.r_[self.half_widths - self.errors, self.half_widths + self.errors]
        return float(np.nextafter(np.quantile(needed, power, method="inverted_cdf"), np.inf))


def trials_of(history: History, cases: Sequence[Case], test: Test, stage: str) -> list[Trial]:
    """Run the estimator in each case."""
    world, estimator = history.of(cases), history.estimator
    estimator.load()
    with Workers(history.run, world, _REMEDY) as workers:
        workers.stage(stage, len(cases))
        return run_trials(world, {"": estimator}, test, range(len(cases)), 0, workers)[""]


def _evidence(history: History, cases: Sequence[Case], trials: list[Trial]) -> Evidence:
    report_trouble(history.estimator.traits.name, trials, "window")
    doubts = Counter(doubt for trial in trials for doubt in trial.doubts)
    kept = [k for k, trial in enumerate(trials) if np.isfinite(trial.error + trial.half_width)]
    if not kept:
        raise PanelError(f"The test cannot run in any window. {next(iter(doubts), '')}")
    emit(InferenceWarning(f"In {counted(n, 'window')}: {doubt}") for doubt, n in doubts.items())
    if lost := sum(np.isfinite(trial.error) for trial in trials) - len(kept):
        emit([FailedDrawsWarning(f"{counted(lost, 'window')} with no test, left out.")])
    cases = [cases[k] for k in kept]
    errors, half_widths = np.array([(trials[k].error, trials[k].half_width) for k in kept]).T
    used = len({unit for case in cases for unit in case.units.tolist()})
    levels = np.array([history.level(case) for case in cases])
    return Evidence(cases, errors, half_widths, levels, max(1, used // len(cases[0].units)))


def gather(history: History, cases: Mapping[Size, Sequence[Case]]) -> dict[Size, Evidence]:
    """Run the user's test in every case, as one job."""
    everything = [case for some in cases.values() for case in some]
    trials = iter(trials_of(history, everything, history.test, "Testing in past windows"))
    return {
        size: _evidence(history, some, [next(trials) for _ in some]) for size, some in cases.items()
    }

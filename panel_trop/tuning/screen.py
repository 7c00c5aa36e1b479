"""The rough scorer of a large panel, and the setting up of it and the exact one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.trop import Trop, net_panel
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.solver.batch import (
    EXACT,
    SCREENING,
    Accuracy,
)
from panel_trop.tuning.criteria import Criterion
from panel_trop.tuning.grids import Axis
from panel_trop.tuning.margins import Margins
from panel_trop.tuning.predictions import predict_each
from panel_trop.tuning.sampling import PrioritySample, expected_errors, runs_of
from panel_trop.tuning.sequential import Sequential

_FIRST_CELLS, _FIRST_RUNS = 24, 16  # in the first stage
_SCREEN_BIAS = 1.05  # about what hiding several cells does to a score
_SAME_WEIGHTS = 0.15  # periods whose log weights differ by less can share a solve
_ROUGH_CHANGE = 0.03  # of a typical error: where a solve of the screen stops
_ROUGH_GAP, _ROUGH_SLACK = 0.05, 0.6


class Screen(Sequential):
    """Scores candidates without unit weights roughly, by hiding several cells in one solve.

    Its scores are a few per cent too high, all alike, so they only rank its own candidates.
    """

    _standard_errors = 1.5  # its winner is refined afterwards

    def __init__(self, exact: Sequential, order: PrioritySample, accuracy: Accuracy) -> None:
        super().__init__(exact._sample, exact._criterion, exact._runner, order, exact.margins)
        self._lambda_max, self._accuracies = exact._lambda_max, (accuracy, accuracy)
        self._exact, self._factors = exact, exact._factors
        theirs, own = (np.lexsort(cells.T) for cells in (exact._order.cells, order.cells))
        self._places = theirs[np.argsort(own)]  # of its cells, in the exact scorer's order

    def _best(self) -> tuple[Lambdas, float] | None:
        return self._exact._best()

    def _errors_of(self, finished: Lambdas) -> Floats:
        return _SCREEN_BIAS * self._exact._errors_of(finished)[self._places]

    def _too_fine(self, candidate: Lambdas) -> bool:
        return False  # its own tolerance is a share of a typical error

    def _firsts(self, start: int, stop: int, candidate: Lambdas) -> Rows:
        """Cut each run into blocks of periods whose time weights are nearly the same."""
        bounds = self._order.bounds[start : stop + 1]
        periods, firsts = self._order.cells[bounds[0] : bounds[-1], 1], bounds[:-1] - bounds[0]
        plain = self._sample.metric.time is None  # by another distance, neighbours may be far
        width = 1 + plain * int(_SAME_WEIGHTS / max(candidate.time, 1e-9))
        blocks = (periods - periods[firsts].repeat(bounds[1:] - bounds[:-1])) // width
        starts = np.concatenate([[True], blocks[1:] != blocks[:-1]])
        starts[firsts] = True
        return starts.nonzero()[0]


def sequential_scorers(
    sample: Sample, estimator: Trop, criterion: Criterion, runner: Runner, axes: Sequence[Axis]
) -> tuple[Sequential, Screen] | None:
    """Order the criterion's cells by the errors of two quick candidates; None if they have none."""
    (time, unit, _), seed = axes, criterion.options.seed
    cells = np.concatenate(criterion.held_out(sample))
    cells = cells[np.lexsort(cells.T)]
    rates = dict.fromkeys(time.values[k] for k in (time.base // 2, time.base - 1))
    pilots = [Lambdas(rate, unit.values[0], math.inf) for rate in rates]
    found = [predict_each(sample, runner, cells, [pilot])[0] for pilot in pilots]
    errors = np.array([np.concatenate([part.squares for part in own]) for own in found])
    if not (scorable := np.isfinite(errors).all(axis=0)).any():
        return None
    cells, errors = cells[scorable], errors[:, scorable]
    sizes = expected_errors(sample, cells, errors)
    alone = PrioritySample.draw(cells, sizes, np.arange(len(cells)), _FIRST_CELLS, seed)
    runs = runs_of(cells[:, 1], sizes, sample.untreated.sum(axis=0))
    typical = math.sqrt(errors.mean(axis=1).min()) / (net_panel(sample).scale or 1.0)
    change = max(_ROUGH_CHANGE * typical, EXACT.change)
    rough = replace(SCREENING, gap=_ROUGH_GAP, change=change, slack=_ROUGH_SLACK)
    rough = replace(rough, unpacked=rough)
    noise = min(float(row.std() / (row.mean() or 1.0)) for row in errors) / math.sqrt(len(cells))
    exact = Sequential(sample, criterion, runner, alone, Margins(sample, estimator, noise))
    return exact, Screen(exact, PrioritySample.draw(cells, sizes, runs, _FIRST_RUNS, seed), rough)

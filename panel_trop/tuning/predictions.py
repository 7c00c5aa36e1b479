"""Predicts held-out cells, a few at a time and from a warm start."""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.layout import held_out_layout, hidden_together, pose, time_distances
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.trop import Trop, solve_work
from panel_trop.options import Lambdas
from panel_trop.parallel import Runner
from panel_trop.solver.batch import COMPARING, PROBE, Accuracy, Problems

_PLAIN = Trop()
UNKNOWN_PACE = 1.0  # so slow that such a task goes first
_PROBING = 4.0  # plain solves that finding λ_max costs
_REMEMBERED_UNITS = 10_000  # with more, the distances are computed again for each candidate


class Task(NamedTuple):
    """Cells to predict. `firsts` starts each problem, unless every cell is its own."""

    cells: Rows
    firsts: Rows | None
    candidate: Lambdas
    accuracy: Accuracy = COMPARING
    start: Floats | None = None
    pace: float = UNKNOWN_PACE  # seconds for each solve, which only decide which task goes first

    @property
    def solves(self) -> int:
        return len(self.cells if self.firsts is None else self.firsts)


class Found(NamedTuple):
    """What a task gives."""

    squares: Floats  # of the errors
    certified: bool
    factors: Floats  # for a warm start
    lambda_max: Floats
    seconds: float


def _predict(sample: Sample, task: Task) -> Found:
    (cells, firsts, (time, unit, nn), accuracy, start, _), began = task, perf_counter()

    def build() -> Problems:
        if firsts is None:
            return pose(sample, held_out_layout(cells))
        return hidden_together(sample, cells, firsts)

    key = cells.tobytes(), firsts is None or firsts.tobytes()
    posed = sample.remember(key, build) if len(sample.outcome) <= _REMEMBERED_UNITS else build()
    solved = _PLAIN.solve(sample, posed.at(unit, time, nn), accuracy, start)
    squares = first_stage(sample).adjusted[cells[:, 0], cells[:, 1]] - solved.fitted
    squares *= squares
    # Hiding several cells can cut one off. It then says nothing about any candidate.
    squares[np.isnan(squares)] = np.inf if firsts is None else 0.0
    certified, seconds = bool(solved.gap.max() < np.inf), perf_counter() - began
    return Found(squares, certified, solved.factors, solved.lambda_max, seconds)


def _work(sample: Sample, lambda_nn: float) -> float:
    return solve_work(sample, lambda_nn) * (_PROBING if lambda_nn == PROBE else 1.0)


def predict_all(sample: Sample, runner: Runner, tasks: Sequence[Task]) -> list[Found]:
    """Run the tasks. The longest go first, so that the threads finish together."""
    order = sorted(range(len(tasks)), key=lambda k: -tasks[k].pace * tasks[k].solves)
    ordered, solves = [tasks[k] for k in order], [tasks[k].solves for k in order]
    work = sum(
        n * _work(sample, task.candidate.nn) for n, task in zip(solves, ordered, strict=True)
    )
    found = dict(zip(order, runner.map(_predict, sample, ordered, solves, work), strict=True))
    return [found[k] for k in range(len(tasks))]


def predict_each(
    sample: Sample,
    runner: Runner,
    cells: Rows,
    candidates: Sequence[Lambdas],
    accuracy: Accuracy = COMPARING,
    start: Floats | None = None,
) -> list[list[Found]]:
    """Return each candidate's results on the cells. A lone one is halved, for two cores."""
    parts = np.array_split(cells, 1 + (len(candidates) == 1 < len(cells)))
    tasks = [Task(part, None, c, accuracy, start) for c in candidates for part in parts]
    found = predict_all(sample, runner, tasks)
    return [found[k : k + len(parts)] for k in range(0, len(found), len(parts))]


def time_weight(sample: Sample, rate: float) -> float:
    """Return the total time weight around a typical cell, whose own period has 1."""

    def total() -> float:
        distances = time_distances(sample, np.array([float(sample.outcome.shape[1] // 2)]))
        return float(np.exp(rate * (distances.min() - distances)).sum())

    return sample.remember(("time weight", rate), total)

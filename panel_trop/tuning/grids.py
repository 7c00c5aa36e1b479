"""The values that each λ may take. They come from the data, so they scale with the outcome."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Sample
from panel_trop.options import Grid
from panel_trop.tuning.criteria import Criterion

_TIME_RATES = tuple(0.025 * 2.0**k for k in range(-6, 10))  # for each step of distance
_STEEP = 3.2  # about "the nearest period only"
_UNIT_MULTIPLES = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # of 1 / (median distance)
_FRACTIONS = (math.inf, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)  # of λ_max


@dataclass(frozen=True)
class Axis:
    """Values from the simplest model to the most flexible.

    Those past the first `base` are tried only while the score still falls. `relative` values
    are fractions of λ_max, and `given` ones are the user's.
    """

    values: tuple[float, ...]
    base: int
    relative: bool = False
    given: bool = False


def _given(grid: float | tuple[float, ...]) -> Axis:
    values = grid if isinstance(grid, tuple) else (grid,)
    return Axis(values, len(values), given=True)


def _time_axis(distances: Floats) -> Axis:
    steps = np.diff(np.sort(distances, axis=1), axis=1)
    reach = float(np.median(np.ptp(distances, axis=1)))
    if reach == 0.0 or not (steps > 1e-9 * reach).any():
        return Axis((0.0,), 1)
    nearest = np.take_along_axis(steps, (steps > 1e-9 * reach).argmax(axis=1)[:, None], axis=1)
    step = max(float(np.median(nearest)), reach / distances.shape[1])
    rates = [rate for rate in _TIME_RATES if rate * reach / step >= 0.45]
    return Axis((0.0, *(rate / step for rate in rates)), 1 + sum(rate <= _STEEP for rate in rates))


def _unit_axis(distances: Floats, rounding: float) -> Axis:
    positive = distances[distances > rounding]
    if not len(positive):
        return Axis((0.0,), 1)
    return Axis(tuple(multiple / float(np.median(positive)) for multiple in _UNIT_MULTIPLES), 6)


def make_axes(sample: Sample, criterion: Criterion, grids: tuple[Grid, Grid, Grid]) -> list[Axis]:
    """Return the axes of λ_time, λ_unit and λ_nn."""
    folds = (criterion.fold(sample, index) for index in range(criterion.n_folds))
    pieces = next(filter(None, folds), [])
    own = [Axis((0.0,), 1), Axis((0.0,), 1), Axis(_FRACTIONS, 4, relative=True)]
    if pieces:
        along = np.concatenate([piece.problems.time_distances for piece in pieces])
        across = np.concatenate([piece.problems.unit_distances.ravel() for piece in pieces])
        own[:2] = _time_axis(along), _unit_axis(across, 1e-9 * across.max())
    return [axis if grid is None else _given(grid) for axis, grid in zip(own, grids, strict=True)]

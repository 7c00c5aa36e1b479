"""The values that each λ may take. They come from the data, so they scale with the outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.options import Grid, Lambdas
from panel_trop.tuning.criteria import Fold


@dataclass(frozen=True)
class Axis:
    """Values from the simplest model to the most flexible.

    Those past the first `base` are tried only while the score still falls. `given` values are the
    user's. Ours for λ_nn are fractions of λ_max.
    """

    values: tuple[float, ...]
    base: int
    given: bool = False


def _time_axis(distances: Floats) -> Axis:
    """Double from a rate that is barely felt across the panel, to 3.2 for each step and beyond."""
    reach = float(np.median(np.ptp(distances, axis=1)))
    steps = np.diff(np.sort(distances, axis=1), axis=1)
    real = steps > 1e-9 * reach
    if reach == 0.0 or not real.any():
        return Axis((0.0,), 1)
    first_steps = steps[np.arange(len(steps)), real.argmax(axis=1)]
    step = max(float(np.median(first_steps)), reach / distances.shape[1])
    rates = [3.2 * 2.0**k / step for k in range(-13, 3)]
    values = (0.0, *(rate for rate in rates if rate * reach >= 0.45))
    return Axis(values, len(values) - 2)


def _unit_axis(distances: Floats) -> Axis:
    """Double from a half to 8 and beyond, over the median distance."""
    positive = distances[distances > 1e-9 * distances.max()]
    if not len(positive):
        return Axis((0.0,), 1)
    typical = float(np.median(positive))
    return Axis((0.0, *(2.0**k / typical for k in range(-1, 6))), 6)


def make_axes(fold: Sequence[Fold], grids: Sequence[Grid]) -> list[Axis]:
    """Return the axes of λ_time, λ_unit and λ_nn, from the distances in one fold."""
    fractions = Axis((math.inf, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4), 4)
    axes = [Axis((0.0,), 1), Axis((0.0,), 1), fractions]
    problems = [part.problems(Lambdas(1.0, 1.0, math.inf)) for part in fold]
    if problems:
        axes[0] = _time_axis(np.concatenate([p.time_distances for p in problems]))
        axes[1] = _unit_axis(np.concatenate([p.unit_distances.ravel() for p in problems]))
    for k, grid in enumerate(grids):
        if grid is not None:
            values = grid if isinstance(grid, tuple) else (grid,)
            axes[k] = Axis(values, len(values), given=True)
    return axes

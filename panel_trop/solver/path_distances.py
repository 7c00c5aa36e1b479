"""Root mean squared distances from a few paths to every unit. No N × N matrix is built."""

from __future__ import annotations

import math

import numpy as np

from panel_trop.aliases import Floats
from panel_trop.solver.jit import EntryPoint


def _path_distances(by_period: Floats, paths: Floats, cells: Floats, out: Floats) -> None:
    """Units are the inner loop, and it has no branch, so that it is vectorised."""
    for p in range(paths.shape[0]):
        squares = out[p]
        for j in range(len(cells)):
            squares[j] = cells[j] = 0.0
        for s in range(paths.shape[1]):
            own = paths[p, s]
            outcomes = by_period[s]
            for j in range(len(cells)):
                difference = outcomes[j] - own
                known = not math.isnan(difference)
                squares[j] += difference * difference if known else 0.0
                cells[j] += 1.0 if known else 0.0
        for j in range(len(cells)):
            squares[j] = math.sqrt(squares[j] / cells[j])


distance_kernel = EntryPoint(_path_distances, "void(f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1])")


def path_distances(outcomes: Floats, paths: Floats) -> Floats:
    """Return ``sqrt(mean_s (Y_js − path_ps)²)`` for each path p and unit j.

    The mean is over the periods in which neither is NaN, and is NaN if there is none.
    """
    out = np.empty((len(paths), len(outcomes)))
    arrays = (np.array(a, np.float64, order="C") for a in (outcomes.T, paths))
    distance_kernel.load()(*arrays, np.empty(len(outcomes)), out)
    return out

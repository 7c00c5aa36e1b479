"""Root mean squared distances from a few paths to every unit. No N × N matrix is built."""

from __future__ import annotations

import math

import numpy as np

from panel_trop.solver.entry import Floats
from panel_trop.solver.jit import EntryPoint


def _path_distances(outcomes: Floats, paths: Floats, out: Floats) -> None:
    for p in range(paths.shape[0]):
        for j in range(outcomes.shape[0]):
            squares = cells = 0.0
            for s in range(outcomes.shape[1]):
                gap = outcomes[j, s] - paths[p, s]
                if not math.isnan(gap):
                    squares += gap * gap
                    cells += 1.0
            out[p, j] = math.sqrt(squares / cells)


distance_kernel = EntryPoint(_path_distances, "void(f8[:, ::1], f8[:, ::1], f8[:, ::1])")


def path_distances(outcomes: Floats, paths: Floats) -> Floats:
    """Return the (P, N) distances over the periods in which neither is NaN; NaN if none."""
    out = np.empty((len(paths), len(outcomes)))
    distance_kernel.load()(*(np.require(a, np.float64, ["C", "W"]) for a in (outcomes, paths)), out)
    return out

"""Did the treated units' gaps move together before treatment? Then their errors will too."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows
from panel_trop.inference.averages import Averages

_CHUNK = 1_000_000  # numbers held at once


def shock_ratios(
    averages: Averages, unit: Rows, slot: Rows, clusters: Rows, surprises: Floats
) -> Floats:
    """Return each statistic's variance as the surprises show it, over that of independent clusters.

    `unit` and `slot` belong to the cells. Two units share a shock as far as they share slots.
    `surprises` has a row for every unit, in the outcome's units.
    """
    n, width = len(clusters), int(slot.max()) + 1
    cells = sparse.coo_array(averages.loadings(unit * width + slot))
    statistic, (owner, place) = cells.row.astype(np.int64), np.divmod(cells.col, width)
    pair = np.unique(statistic * n + owner, return_inverse=True)[1]
    # However a unit's cells are spread over the slots, its own variance is its loading squared.
    norms = np.sqrt(np.bincount(pair, cells.data**2))
    loadings = (
        cells.data * (np.abs(np.bincount(pair, cells.data)) / np.maximum(norms, 1e-300))[pair]
    )

    def variance(teams: Rows) -> Floats:
        keys, index = np.unique((statistic * n + teams[owner]) * width + place, return_inverse=True)
        sums = sparse.csr_array((loadings, (index, owner)), shape=(len(keys), n))
        parts = np.array_split(surprises, 1 + len(keys) * surprises.shape[1] // _CHUNK, axis=1)
        squares = sum(((sums @ part) ** 2).sum(axis=1) for part in parts)
        return np.bincount(keys // (n * width), squares, cells.shape[0]).astype(float)

    return variance(np.zeros_like(clusters)) / np.maximum(variance(clusters), 1e-300)

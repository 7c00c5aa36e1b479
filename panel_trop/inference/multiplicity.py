"""P-values that hold the chance of any false rejection among many tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows

_SIMULATIONS = 40_000


def stepdown(pvalues: Floats, families: Sequence[tuple[Rows, Floats]] = ()) -> Floats:
    """Return Romano and Wolf's (2005) adjusted p-values, which with no `families` are Holm's.

    A family lists some tests with their correlations. Its largest statistic is simulated from
    those, since a few hundred draws cannot show a tail, and each test keeps its own t
    distribution. The chances of different families are added, which holds however they depend on
    each other. NaN stays NaN, and counts as no test.
    """
    order = np.argsort(pvalues, kind="stable")[: int((~np.isnan(pvalues)).sum())]
    ranked = pvalues[order]
    rng = np.random.default_rng(0)
    chances = ranked * np.arange(len(order), 0, -1)
    for members, links in families:
        values, vectors = np.linalg.eigh(links)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        normal = np.abs(rng.standard_normal((_SIMULATIONS, len(root))) @ root)
        normal /= np.linalg.norm(root, axis=0)
        largest = np.zeros(_SIMULATIONS)
        left = 0
        column = {m: k for k, m in enumerate(members)}
        for step in reversed(range(len(order))):
            if order[step] in column:
                largest = np.maximum(largest, normal[:, column[order[step]]])
                left = left + 1
            p = ranked[step]
            seen = ((largest >= -special.ndtri(p / 2.0)).sum() + 1) / _SIMULATIONS
            chances[step] += np.clip(seen, p * min(left, 1), p * left) - p * left
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(chances), 1.0)
    return adjusted

"""The placebo test: where the estimate ranks among controls that are given the treated paths."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import PanelError, emit
from panel_trop.inference.rules import placebo_obstacle
from panel_trop.results.fit import Fit


@dataclass(frozen=True, eq=False)
class PlaceboTest:
    """The rank test of no effect.

    Attributes
    ----------
    stat : float
        The estimated average effect.
    pvalue : float
        (1 + draws as large or larger in absolute value) / (1 + draws).
    distribution : array
        The average effect in each draw that could be estimated.
    n_failed : int
        The number of draws that could not.
    """

    stat: float
    pvalue: float
    distribution: Floats = field(repr=False)
    n_failed: int


def placebo_test(fit: Fit) -> PlaceboTest:
    """See `Result.placebo_test`."""
    uncertainty = fit.uncertainty
    if obstacle := placebo_obstacle(fit.study, uncertainty.options):
        raise PanelError(obstacle)
    with fit.workers() as workers:
        draws = uncertainty.draws("placebo", workers)
    emit(draws.notices())
    values = uncertainty.overall().of(draws.effects, draws.counts)[:, 0]
    values = values[~np.isnan(values)]
    as_large = int((np.abs(values) >= abs(fit.att) * (1.0 - 1e-9)).sum())
    return PlaceboTest(fit.att, (1 + as_large) / (1 + len(values)), values, draws.failed)

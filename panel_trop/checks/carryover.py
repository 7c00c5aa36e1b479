"""Does the effect outlast the treatment?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.checks.leads import hideable
from panel_trop.checks.record import Record
from panel_trop.checks.refit import refit
from panel_trop.data.spells import periods_since
from panel_trop.estimators.changes import Change
from panel_trop.exceptions import InferenceWarning, PanelError, PanelTropWarning, emit
from panel_trop.fit import Fit
from panel_trop.inference.intervals import p_values
from panel_trop.options import check_integer


@dataclass(frozen=True, repr=False)
class CarryoverTest(Record):
    """The test that the periods after a spell have no effect on average.

    Attributes
    ----------
    estimate, std_error : float
        Their average effect, predicted out of sample.
    stat, pvalue : float
        Its t statistic, and the two-sided p-value.
    n_cells : int
    """

    estimate: float
    std_error: float
    stat: float
    pvalue: float
    n_cells: int


def carryover_test(fit: Fit, periods: int) -> CarryoverTest:
    """See `Result.carryover_test`."""
    last, sample = check_integer("periods", periods, 1) + fit.choices.carryover, fit.study.sample
    if not fit.panel.reversals.any():
        raise PanelError("A carryover test needs a treatment that switches off, and this stays on.")
    hidden = hideable(sample, periods_since(fit.panel)[sample.rows] <= last)
    notices: list[PanelTropWarning] = []
    with fit.workers() as workers:
        together = np.zeros(hidden.shape, np.intp)
        found = refit(fit, Change(hidden), together, ("carryover", last), notices, workers)
    if found is None:
        raise PanelError("No period after a spell is observed, with other units to compare with.")
    estimate, error = float(found.estimates[0]), float(found.spread.errors[0])
    message = "The test is NaN, because the periods after a spell have no standard error."
    emit([*notices, *[InferenceWarning(message)] * bool(np.isnan(error))])
    (pvalue,) = p_values(found.estimates, found.spread.errors, found.spread.df)
    stat = estimate / max(error, 1e-300)
    return CarryoverTest(estimate, error, stat, float(pvalue), int(found.n_cells[0]))

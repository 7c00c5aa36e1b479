"""Does one donor drive the estimate?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.checks.refit import averages_after
from panel_trop.estimators.changes import Change
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import PanelError, emit
from panel_trop.fit import Fit

MOST = 50


def _influence(fit: Fit) -> Floats:
    """Return each unit's weight times its own error, which is about what the estimate owes to it.

    A heavy donor with no error matters too, because its weight passes to others that have one.
    """
    estimator, sample = fit.estimator.core(fit.study.sample)
    outcome, shares = first_stage(sample).adjusted, sample.cell_weights * sample.targets
    residuals = np.where(sample.untreated, outcome - sample.additive(outcome), 0.0)
    pulls, masses = np.zeros((2, len(outcome)))
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        if not (own := shares[unit, period]).any():
            continue
        units, index = np.unique(unit, return_inverse=True)
        along = np.bincount(index, own) @ [part.time.on(sample.untreated[i]) for i in units]
        along = along if along.any() else own.sum() * sample.untreated[units].mean(axis=0)
        earlier = residuals @ along / along.sum()
        for t in np.unique(period):
            across, errors = part.unit.on(sample.untreated[:, t]), residuals[:, t] - earlier
            pulls += own[period == t].sum() * across * (errors - across @ errors)
            masses += own[period == t].sum() * np.abs(across)
    typical = np.median(np.abs(pulls[masses > 0.0] / masses[masses > 0.0]))
    influence: Floats = np.hypot(pulls, typical * masses)
    return influence


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """See `Result.leave_one_out`."""
    sample = fit.study.sample
    if len(controls := sample.controls) < 2:
        raise PanelError(
            f"Leaving out a control needs two never-treated units, not {len(controls)}."
        )
    if (
        sample.strata is not None
    ):  # without a stratum's only control, its treated cells would go too
        lone = np.bincount(sample.strata[controls])[sample.strata[controls]] == 1
        controls = controls[
            ~(lone & np.isin(sample.strata[controls], sample.strata[sample.treated_units]))
        ]
        if not len(controls):
            raise PanelError("Leaving out a control needs two never-treated units in its stratum.")
    if len(controls) > MOST:
        influence = fit.remember("influence", lambda: _influence(fit))[controls]
        controls = controls[np.argsort(-influence, kind="stable")[:MOST]]
    changes = [Change(without=int(unit)) for unit in controls]
    values, notices = fit.remember(
        "leave one out", lambda: averages_after(fit, changes, "Leaving out")
    )
    emit(notices)
    columns = {"estimate": values, "change": values - fit.att}
    table = pd.DataFrame(columns, fit.panel.units[sample.rows[controls]], copy=True)
    return table.sort_values("change", ascending=False, key=abs, kind="stable")

"""Does one donor drive the estimate?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.checks.donors import donor_weights
from panel_trop.checks.refit import averages_after
from panel_trop.estimators.changes import Change
from panel_trop.exceptions import PanelError, emit
from panel_trop.fit import Fit

_MOST = 50


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """See `Result.leave_one_out`."""
    sample = fit.study.sample
    if len(controls := sample.controls) < 2:
        raise PanelError(
            f"Leaving out a control needs two never-treated units, not {len(controls)}."
        )
    if len(controls) > _MOST:
        weights = np.abs(donor_weights(fit)[0][controls]).round(12)
        controls = controls[np.argsort(-weights, kind="stable")[:_MOST]]
    changes = [Change(without=int(unit)) for unit in controls]
    values, notices = fit.remember(
        "leave one out", lambda: averages_after(fit, changes, "Leaving out")
    )
    emit(notices)
    columns = {"estimate": values, "change": values - fit.att}
    table = pd.DataFrame(columns, fit.panel.units[sample.rows[controls]], copy=True)
    return table.sort_values("change", ascending=False, key=abs, kind="stable")

"""Does one donor, or one cluster of them, drive the estimate?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Positions
from panel_trop.checks.refit import averages_after
from panel_trop.estimators.covariates import first_stage
from panel_trop.estimators.sample import Change
from panel_trop.exceptions import PanelError, emit
from panel_trop.fitting.fit import Fit
from panel_trop.inference.method import noun

MOST = 50  # clusters that are left out; of more, the most influential


def _influence(fit: Fit) -> Floats:
    """Return each unit's weight times its own error, which is about what the estimate owes to it.

    A heavy donor with no error matters too, because its weight passes to others that have one.
    """
    estimator, sample = fit.estimator.core(fit.study.sample)
    outcome = first_stage(sample).adjusted
    shares = sample.cell_weights * sample.targets
    residuals = np.where(sample.untreated, outcome - sample.additive(outcome), 0.0)
    contributions, masses = np.zeros((2, len(outcome)))
    for part in estimator.weights(sample):
        unit, period = part.targets_in(sample)
        own = shares[unit, period]
        if not own.any():
            continue
        units, index = np.unique(unit, return_inverse=True)
        along = np.bincount(index, own) @ [part.time.on(sample.untreated[i]) for i in units]
        along = along if along.any() else own.sum() * sample.untreated[units].mean(axis=0)
        earlier = residuals @ along / along.sum()
        for t in np.unique(period):
            across = part.unit.on(sample.untreated[:, t])
            errors = residuals[:, t] - earlier
            contributions += own[period == t].sum() * across * (errors - across @ errors)
            masses += own[period == t].sum() * np.abs(across)
    typical = np.median(np.abs(contributions[masses > 0.0] / masses[masses > 0.0]))
    influence: Floats = np.hypot(contributions, typical * masses)
    return influence


def candidates(fit: Fit) -> Positions:
    """Return the clusters that have a control, and leave every treated unit another."""
    sample = fit.study.sample
    clusters = fit.study.clusters
    what = noun(fit.variance.options)
    found = np.unique(clusters[sample.controls])
    if len(found) < 2:
        raise PanelError(
            f"Leaving out a control needs two never-treated {what}s, not {len(found)}."
        )
    for rows in sample.by_stratum():
        own = np.unique(clusters[np.intersect1d(rows, sample.controls)])
        if len(own) == 1 and sample.targets[rows[clusters[rows] != own[0]]].any():
            found = found[found != own[0]]
    if not len(found):
        raise PanelError(f"Leaving out a control needs two never-treated {what}s in its stratum.")
    return found


def _labels(fit: Fit) -> pd.Index:
    """Return the label of each cluster, which without ``cluster`` is that of its one unit."""
    rows = fit.study.sample.rows[np.unique(fit.study.clusters, return_index=True)[1]]
    if fit.choices.cluster is None:
        return fit.panel.units[rows]
    codes, labels = fit.panel.codes(("cluster", fit.choices.cluster))
    return labels[codes.max(axis=1)[rows]]


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """Return the ATT without each control cluster in turn. See `Result.leave_one_out`."""
    clusters = fit.study.clusters
    tried = candidates(fit)
    if len(tried) > MOST:
        influence = np.bincount(clusters, fit.remember("influence", lambda: _influence(fit)))
        tried = tried[np.argsort(-influence[tried], kind="stable")[:MOST]]
    changes = [Change(without=np.flatnonzero(clusters == cluster)) for cluster in tried]
    values, notices = fit.remember(
        "leave one out", lambda: averages_after(fit, changes, "Leaving out")
    )
    emit(notices)
    columns = {"estimate": values, "change": values - fit.att}
    table = pd.DataFrame(columns, _labels(fit)[tried], copy=True)
    return table.sort_values("change", ascending=False, key=abs, kind="stable")

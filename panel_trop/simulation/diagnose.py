"""Are two-way fixed effects enough? The paper's Table 4, for any panel."""

from __future__ import annotations

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.estimators.study import Choices, build_study
from panel_trop.exceptions import PanelError, emit
from panel_trop.fitting.request import Data
from panel_trop.inference.intervals import p_values
from panel_trop.results.panel import Panel
from panel_trop.runtime.arguments import check_integer
from panel_trop.runtime.limits import MAX_CELLS, limited
from panel_trop.runtime.two_way import two_way_fit
from panel_trop.simulation.processes import plain_panel, standardise

_FOLDS = 10
_RIDGE = 1e-2  # of the mean squared factor: it keeps a line with few cells from blowing up


def _line_fits(values: Floats, usable: Mask, factor: Floats) -> tuple[Floats, Floats]:
    """Regress each row on a constant and `factor`; return the intercepts and the slopes."""
    n = np.maximum(usable.sum(axis=1), 1)
    mean = (usable * values).sum(axis=1) / n
    centre = usable @ factor / n
    centred = usable * (factor - centre[:, None])
    ridge = _RIDGE * np.mean(factor**2) + 1e-300
    slopes = (centred * values).sum(axis=1) / ((centred**2).sum(axis=1) + ridge)
    return mean - slopes * centre, slopes


def _one_factor_fit(outcome: Floats, usable: Mask) -> Floats:
    """Fit two-way effects and one factor by alternating least squares."""
    additive = two_way_fit(outcome, usable)
    residual = np.where(usable, outcome - additive, 0.0)
    factor = np.linalg.svd(residual, full_matrices=False)[2][0]
    beta = np.zeros(outcome.shape[1])
    fit = np.zeros_like(residual)
    for _ in range(200):
        alpha, loading = _line_fits(residual - beta, usable, factor)
        beta, factor = _line_fits(residual.T - alpha, usable.T, loading)
        before = fit
        fit = alpha[:, None] + beta + np.outer(loading, factor)
        if np.abs(fit - before).max() < 1e-5:
            break
    result: Floats = additive + fit
    return result


def _rmse(errors: Floats) -> float:
    return float(np.sqrt(np.nanmean(errors**2))) if not np.isnan(errors).all() else np.nan


def _rejections(residual: Floats, usable: Mask) -> tuple[float, float]:
    """Return the shares of units whose mean residual differs between their two halves, at 5%.

    The first is by a two-sample t-test. The second widens its standard error by ``√((1 + ρ) / (1 −
    ρ))``, where ρ is the pooled first-order autocorrelation.
    """
    first = usable & (np.cumsum(usable, axis=1) <= usable.sum(axis=1, keepdims=True) // 2)
    testable = first.sum(axis=1) >= 2
    if not testable.any():
        return np.nan, np.nan
    halves = np.array([first, usable & ~first])[:, testable]
    n = halves.sum(axis=2)
    values = np.nan_to_num(residual[testable])
    means = (halves * values).sum(axis=2) / n
    within = halves * (values - means[:, :, None])
    squares = (within**2).sum(axis=(0, 2))
    df = n.sum(axis=0) - 2.0
    errors = np.sqrt(squares / df * (1.0 / n).sum(axis=0))
    rho = np.clip(
        (within[..., 1:] * within[..., :-1]).sum() / max(squares.sum(), 1e-300), 0.0, 0.95
    )
    plain, adjusted = (
        float((p_values(means[0] - means[1], errors * widening, df) < 0.05).mean())
        for widening in (1.0, np.sqrt((1.0 + rho) / (1.0 - rho)))
    )
    return plain, adjusted


@limited
def diagnose(
    formula: str | Panel,
    data: Data = None,
    *,
    seed: int = 0,
    strict: bool = True,
    max_cells: int = MAX_CELLS,
) -> pd.Series:
    """Compare two-way fixed effects with one more factor, on the untreated cells.

    Returns
    -------
    Series
        ``twfe_in_sample``, ``factor_in_sample``, ``twfe_out_of_sample`` and
        ``factor_out_of_sample`` are RMSEs of the standardised outcome, the last two by ten-fold
        cross-validation over cells. ``decrease`` is the share of the out-of-sample RMSE that the
        factor removes. ``rejected`` is the share of units whose effect differs between the two
        halves of the panel, by a plain t-test at 5%. ``rejected_ar1`` allows for first-order
        serial correlation, which the plain test ignores.

    Examples
    --------
    >>> import panel_trop as pt
    >>> table = pt.diagnose("packs ~ 1 | state + year", pt.datasets.load_prop99())
    >>> table[["twfe_in_sample", "factor_in_sample"]].round(2).tolist()
    [0.36, 0.18]
    """
    panel = plain_panel("diagnose", formula, data, max_cells, strict)
    study = build_study(panel, Choices())
    emit(study.notices)
    usable = study.sample.untreated
    if min(usable.shape) < 4:
        raise PanelError("diagnose needs at least four units and four periods.")
    outcome = np.where(usable, standardise(study.sample)[0], 0.0)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    folds = rng.permutation(usable.size).reshape(usable.shape) % _FOLDS
    figures = {}
    for name, fit in (("twfe", two_way_fit), ("factor", _one_factor_fit)):
        misses = [
            (outcome - fit(outcome, usable & (folds != k)))[usable & (folds == k)]
            for k in range(_FOLDS)
        ]
        figures[f"{name}_in_sample"] = _rmse((outcome - fit(outcome, usable))[usable])
        figures[f"{name}_out_of_sample"] = _rmse(np.concatenate(misses))
    additive = figures["twfe_out_of_sample"] < 1e-10  # then all that is left is rounding
    figures["decrease"] = (
        0.0 if additive else 1.0 - figures["factor_out_of_sample"] / figures["twfe_out_of_sample"]
    )
    residual = np.zeros_like(outcome) if additive else outcome - two_way_fit(outcome, usable)
    figures["rejected"], figures["rejected_ar1"] = _rejections(residual, usable)
    return pd.Series(figures, name=panel.outcome_name)

"""Finds a covariate that has gaps and would be dropped anyway, so that its gaps cost no cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from panel_trop.data.formula.terms import Variable
from panel_trop.data.source import Source
from panel_trop.data.tables.values import Mask
from panel_trop.exceptions import DroppedCovariateWarning, PanelTropWarning
from panel_trop.solver.two_way import two_way_fit

_ROUNDING = 1e-9  # of a covariate's variation


def redundant_term(
    source: Source,
    covariates: Sequence[Variable],
    gaps: Mapping[str, Mask],
    untreated: Mask,
    notices: list[PanelTropWarning],
) -> str | None:
    """Return the term with the most gaps among those that add nothing in the `untreated` rows."""
    gappy = [term for term, rows in gaps.items() if rows.any()]
    if not gappy or not covariates:
        return None
    grids = [source.average(np.where(untreated, own.values, np.nan)) for own in covariates]
    usable = ~np.isnan(np.sum(grids, axis=0))
    if usable.sum() < len(grids):
        return None
    net = np.column_stack([(grid - two_way_fit(grid, usable))[usable] for grid in grids])
    unexplained = np.abs(np.diag(np.linalg.qr(net, mode="r")))
    useful = {
        covariate.term
        for covariate, grid, rest in zip(covariates, grids, unexplained, strict=True)
        if np.ptp(grid[usable]) and rest > _ROUNDING * np.std(grid[usable]) * np.sqrt(len(net))
    }
    redundant = [term for term in gappy if term not in useful]
    if not redundant:
        return None
    term = max(redundant, key=lambda term: gaps[term].sum())
    message = (
        "A covariate is dropped as absorbed by the fixed effects, or collinear with earlier ones, "
        f"on the untreated cells: {term!r}. Its missing values cost no cells. To let trends "
        "differ with a trait that is constant over time, write it inside baseline(...)."
    )
    notices.append(DroppedCovariateWarning(message))
    return term

"""`fit_many`: a fit for each outcome, set of covariates, sample and estimator."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Unpack

from panel_trop.fitting.combinations import Estimators, fit_combinations
from panel_trop.fitting.request import Data
from panel_trop.fitting.signatures import AllOptions, takes
from panel_trop.model import OPTIONS_OF
from panel_trop.results.panel import Panel, unwrap
from panel_trop.results.result_set import ResultSet
from panel_trop.runtime.limits import limited


@takes(AllOptions)
@limited
def fit_many(
    formula: str | Panel,
    data: Data = None,
    estimators: Estimators = ("trop",),
    split: Hashable | None = None,
    **options: Unpack[AllOptions],
) -> ResultSet:
    """Fit every combination of outcome, covariates, sample and estimator.

    Each fit's estimate is that of the single call. Fits on the same units share their
    draws, so a standard error can differ from the single call's as it would with another seed.
    A model that cannot be fitted goes to `ResultSet.failures`, with a warning; if none can be,
    it is an error. Each option goes to every estimator that takes it, and at least one must.

    Parameters
    ----------
    formula : str or Panel
        ``"y1 + y2 ~ treatment + x + csw0(a, b) | unit + time"``. A ``+`` on the left lists
        outcomes. ``sw(a, b)`` takes the covariates in turn, and ``csw(a, b)`` adds them up;
        ``sw0`` and ``csw0`` begin with none. A step may have several terms, as in ``sw(a + b, c)``.
    estimators : list or dict
        Among ``"trop"``, ``"adaptive"``, ``"sdid"``, ``"sc"``, ``"difp"``, ``"did"`` and ``"mc"``.
        A dict gives each its own options, which overrule those of the call. Its keys may be
        titles: ``{"Pooled": {"estimator": "trop", "method": "pooled"}}``.
    split : column name, optional
        Fit the rows of each of its values apart. It may tell apart rows of one unit and period,
        and may be an index level. Rows in which it is missing are left out, with a warning.

    Examples
    --------
    >>> import panel_trop as pt
    >>> formula = "l_homicide ~ post + csw0(poverty, unemployrt) | state + year"
    >>> fits = pt.fit_many(formula, pt.datasets.load_castle(), estimators=["did", "sdid"], reps=20)
    >>> [key.covariates for key in fits.select(estimator="sdid")]
    ['', 'poverty', 'poverty + unemployrt']
    """
    fits = fit_combinations(unwrap(formula), unwrap(data), estimators, split, options, OPTIONS_OF)
    return ResultSet(fits)

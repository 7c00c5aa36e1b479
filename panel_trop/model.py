"""The ways in: `TROP`, `trop` and the comparison estimators. Wiring only."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, Unpack

from panel_trop.exceptions import PanelError
from panel_trop.fitting import pipeline
from panel_trop.fitting.request import (
    Data,
    PanelReader,
    check_draws,
    fit_one,
    request_of,
    without,
)
from panel_trop.fitting.signatures import (
    AdaptiveOptions,
    DidOptions,
    FitOptions,
    FormulaOptions,
    McOptions,
    ModelOptions,
    Options,
    ReadingOptions,
    TropOptions,
    declared,
    explains,
    takes,
)
from panel_trop.results.panel import Panel, unwrap
from panel_trop.results.result import Result
from panel_trop.runtime.limits import limited


def _fit(name: str, formula: str | Panel, data: Data, options: Mapping[str, Any]) -> Result:
    return Result(fit_one(name, unwrap(formula), unwrap(data), options))


@explains(ModelOptions)
class TROP:
    """The Triply Robust Panel estimator.

    It predicts each treated cell's untreated outcome by minimising, over untreated cells,
    ``Σ ω_j θ_s (Y_js − α_j − β_s − L_js)² + λ_nn ‖L‖_*``, with ``θ_s = exp(−λ_time d_time)``
    and ``ω_j = exp(−λ_unit d_unit)``.

    Parameters
    ----------
    panel : Panel
        The validated data. `from_formula` makes it for you.

    Examples
    --------
    >>> import panel_trop as pt
    >>> model = pt.TROP.from_formula("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> round(model.fit(lambda_time=0.1, lambda_unit=0.02, lambda_nn=20).att, 2)
    -22.7
    """

    @takes(ModelOptions)
    def __init__(self, panel: Panel, **options: Unpack[ModelOptions]) -> None:
        if not isinstance(panel, Panel):
            raise PanelError("TROP takes a Panel. For a formula and data, use TROP.from_formula.")
        pipeline.require_treatment(panel._data)
        self._panel = panel
        self._options = dict(options)
        request_of("trop", self._options)  # refuses a bad option now, and not in `fit`

    @classmethod
    @takes(FormulaOptions)
    @limited
    def from_formula(cls, formula: str, data: Data, **options: Unpack[FormulaOptions]) -> TROP:
        """Make the model from a formula and its data.

        Parameters
        ----------
        formula : str
            ``"outcome ~ treatment + covariates | unit + time"``.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> pt.TROP.from_formula("packs ~ treated | state + year", data, method="pooled").panel
        <Panel of packs: 39 units x 31 periods, block>
        """
        panel = Panel(PanelReader.of(options).panel(unwrap(formula), unwrap(data)))
        return cls(panel, **without(options, declared(ReadingOptions)))

    @property
    def panel(self) -> Panel:
        """The validated panel."""
        return self._panel

    @takes(FitOptions)
    @limited
    def fit(self, **options: Unpack[FitOptions]) -> Result:
        """Tune, estimate and compute standard errors.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> model = pt.TROP.from_formula("packs ~ treated | state + year", data)
        >>> model.fit(lambda_time=[0, 6.4, 12.8], lambda_unit=0, lambda_nn=float("inf")).lambdas
        Lambdas(time=6.4, unit=0.0, nn=inf)
        """
        request = request_of("trop", self._options | dict(options))
        check_draws(self._panel._data, request)
        return Result(pipeline.run(self._panel._data, request))


@takes(TropOptions)
@limited
def trop(formula: str | Panel, data: Data = None, **options: Unpack[TropOptions]) -> Result:
    """Estimate the effect of a treatment with the Triply Robust Panel estimator.

    Examples
    --------
    >>> import panel_trop as pt
    >>> result = pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> result.cov_type, round(result.att)
    ('studentized', -20)
    """
    return _fit("trop", formula, data, options)


@takes(DidOptions)
@limited
def did(formula: str | Panel, data: Data = None, **options: Unpack[DidOptions]) -> Result:
    """Difference in differences: two-way fixed effects fitted to the untreated cells.

    It is TROP with no weights and no low-rank term, and equals the two-way regression on a
    balanced block. With ``base_period="last"`` it is the estimator of Callaway and Sant'Anna.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.did("packs ~ treated | state + year", data).att, 1)
    -27.3
    """
    return _fit("did", formula, data, options)


@takes(McOptions)
@limited
def mc(formula: str | Panel, data: Data = None, **options: Unpack[McOptions]) -> Result:
    """Matrix completion: TROP with no unit or time weights.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.mc("packs ~ treated | state + year", data, lambda_nn=50).att, 1)
    -20.0
    """
    return _fit("mc", formula, data, options)


@takes(Options)
@limited
def sc(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic control: simplex weights on the never-treated units, and no intercept.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.sc("packs ~ treated | state + year", data).att, 1)
    -19.5
    """
    return _fit("sc", formula, data, options)


@takes(Options)
@limited
def difp(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic control with an intercept, after Doudchenko and Imbens, and Ferman and Pinto.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.difp("packs ~ treated | state + year", data).att, 1)
    -11.1
    """
    return _fit("difp", formula, data, options)


@takes(Options)
@limited
def sdid(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic difference in differences, after Arkhangelsky and others (2021).

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.sdid("packs ~ treated | state + year", data).att, 1)
    -15.6
    """
    return _fit("sdid", formula, data, options)


@takes(AdaptiveOptions)
@limited
def adaptive(formula: str | Panel, data: Data = None, **options: Unpack[AdaptiveOptions]) -> Result:
    """Estimate the effect with time and unit weights whose shapes are learnt from the controls.

    The prediction is ``Σ_s θ_ts Y_is + Σ_j ω_ij (Y_jt − Σ_s θ_ts Y_js)``, where both sets of
    weights sum to one and may be negative. The method is this package's own.

    Parameters
    ----------
    retune : bool
        Learn the weights' shapes again in each draw of the bootstrap or the jackknife.

    Examples
    --------
    >>> import panel_trop as pt
    >>> result = pt.adaptive("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> result.cov_type, round(result.att)
    ('studentized', -20)
    """
    return _fit("adaptive", formula, data, options)


OPTIONS_OF = {
    function.__name__: list(inspect.signature(function).parameters)[2:]
    for function in (trop, did, mc, sc, difp, sdid, adaptive)
}

"""The ways in: `TROP`, `trop` and the comparison estimators. Wiring only."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import fields
from typing import Any, TypeAlias, Unpack

from panel_trop import pipeline
from panel_trop.catalogue import build
from panel_trop.data.aggregation import Aggregation
from panel_trop.data.panel import Panel, panel_of
from panel_trop.data.tables.size import MAX_CELLS
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.estimators.distances import TimeDistance, UnitDistance
from panel_trop.estimators.study import Choices
from panel_trop.exceptions import PanelError
from panel_trop.options import InferenceOptions, LambdaOption, RunOptions
from panel_trop.results.result import Result
from panel_trop.signatures import AdaptiveOptions, McOptions, Options, TropOptions, takes

Data: TypeAlias = Any  # a frame of any library, a Dataset, or a dict of columns


class TROP:
    """The Triply Robust Panel estimator.

    It predicts each treated cell's untreated outcome by minimising, over untreated cells,
    ``Σ ω_j θ_s (Y_js − α_j − β_s − L_js)² + λ_nn ‖L‖_*``, with ``θ_s = exp(−λ_time d_time)``
    and ``ω_j = exp(−λ_unit d_unit)``.

    Parameters
    ----------
    panel : Panel
    method : {"local", "pooled", "joint"}
        One problem for each treated cell; one for each block of units that share a spell; or
        one for the only block, with a constant effect.
    covariate_method : {"residualize", "learnt", "simultaneous"}
        Estimate the coefficients once beforehand; choose them by how well they predict the
        controls; or estimate them inside each weighted problem.
    relative : bool
        Divide each unit by its size before treatment, and multiply the predictions back. It suits
        units of unequal size whose effects are in proportion. Results stay in the outcome's units,
        given λ are on the relative scale, and ``cov_type="auto"`` is studentized.
    time_distance, unit_distance : callable, optional
        `seasonal`, `mahalanobis`, or your own: ``time_distance(positions, target)`` and
        ``unit_distance(view)``, which is given a `UnitView`.
    effect_weights : column name, optional
        Weights for averages of cell effects, such as population.
    anticipation, carryover : int
        Mask this many periods before, or after, each spell of treatment. They then serve as
        neither control nor target.

    Examples
    --------
    >>> import panel_trop as pt
    >>> model = pt.TROP.from_formula("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> round(model.fit(lambda_time=0.1, lambda_unit=0.02, lambda_nn=20).att, 2)
    -22.7
    """

    def __init__(
        self,
        panel: Panel,
        *,
        method: str = "local",
        covariate_method: str = "residualize",
        relative: bool = False,
        time_distance: TimeDistance | None = None,
        unit_distance: UnitDistance | None = None,
        effect_weights: Hashable | None = None,
        anticipation: int = 0,
        carryover: int = 0,
    ) -> None:
        if not isinstance(panel, Panel):
            raise PanelError("TROP takes a Panel. For a formula and data, use TROP.from_formula.")
        pipeline.require_treatment(panel._data)
        self._panel = panel
        self._options = {
            "method": method,
            "covariate_method": covariate_method,
            "relative": relative,
            "time_distance": time_distance,
            "unit_distance": unit_distance,
            "effect_weights": effect_weights,
            "anticipation": anticipation,
            "carryover": carryover,
        }
        request_of("trop", self._options)  # refuses a bad option now, and not in `fit`

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        aggregate: str | None = None,
        row_weights: Hashable | None = None,
        absent: str | None = None,
        log: bool | None = None,
        max_cells: int = MAX_CELLS,
        **options: Any,
    ) -> TROP:
        """Make the model from ``"outcome ~ treatment + covariates | unit + time"``.

        `options` are those of `TROP`, and the others those of `Panel.from_formula`.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> pt.TROP.from_formula("packs ~ treated | state + year", data, method="pooled").panel
        <Panel of packs: 39 units x 31 periods, block>
        """
        aggregation = Aggregation(aggregate, row_weights, absent)
        return cls(Panel(panel_of(formula, data, max_cells, aggregation).declared(log)), **options)

    @property
    def panel(self) -> Panel:
        """The validated panel."""
        return self._panel

    def fit(
        self,
        *,
        lambda_time: LambdaOption = None,
        lambda_unit: LambdaOption = None,
        lambda_nn: LambdaOption = None,
        cv: str | None = None,
        cv_cells: int | str = "auto",
        search: str = "cycle",
        cov_type: str = "auto",
        reps: int = 200,
        cluster: Hashable | None = None,
        retune: bool = False,
        seed: int = 0,
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
    ) -> Result:
        """Tune, estimate and compute standard errors.

        Parameters
        ----------
        lambda_time, lambda_unit, lambda_nn : None, number or sequence
            None tunes it, a number fixes it, and a sequence is its grid. They are in the
            outcome's own units. ``lambda_nn=inf`` turns the low-rank term off.
        cv : {"loo", "placebo"}, optional
            The default is ``"loo"`` for the local method, and otherwise ``"placebo"``.
        cv_cells : "auto", "all" or int
            How many control cells score a candidate. Only ``"auto"`` drops candidates early.
        search : {"cycle", "grid"}
            The paper's coordinate search, or every combination.
        cov_type : {"auto", "bootstrap", "placebo", "studentized", "jackknife", "none"}
            ``"auto"`` is the placebo below five treated units, and otherwise the bootstrap.
            ``"studentized"`` scales the controls' errors to the treated units' own noise.
        reps : int
            The number of draws.
        cluster : column name, optional
            Groups whole units, which are then drawn together.
        retune : bool
            Tune again in every draw.
        seed : int
        n_jobs : int
            As in joblib. An active ``joblib.parallel_config`` is honoured.
        progress : "auto" or bool
            ``"auto"`` shows a bar on a terminal or in a notebook, after two seconds.

        Examples
        --------
        >>> import panel_trop as pt
        >>> data = pt.datasets.load_prop99()
        >>> model = pt.TROP.from_formula("packs ~ treated | state + year", data)
        >>> model.fit(lambda_time=[0, 6.4, 12.8], lambda_unit=0, lambda_nn=float("inf")).lambdas
        Lambdas(time=6.4, unit=0.0, nn=inf)
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        return _fit("trop", self._panel, None, self._options | options)


def request_of(name: str, options: Mapping[str, Any]) -> pipeline.Request:
    """Sort the options into their groups. Those that are left are the estimator's own."""
    choices, inference, run = ({k: options[k] for k in own & options.keys()} for own in _GROUPS)
    own = {key: options[key] for key in options.keys() - _SHARED}
    estimator = build(name, seed=options.get("seed", 0), **own)
    return pipeline.Request(
        estimator, Choices(**choices), InferenceOptions(**inference), RunOptions(**run)
    )


def _fit(name: str, formula: str | Panel, data: Data, options: Mapping[str, Any]) -> Result:
    request, aggregation = request_of(name, options), Aggregation(*map(options.get, _READING[:3]))
    panel = panel_of(formula, data, options.get("max_cells", MAX_CELLS), aggregation)
    return Result(pipeline.run(panel.declared(options.get("log")), request))


_READING = ("aggregate", "row_weights", "absent", "max_cells", "log")
_GROUPS = [{field.name for field in fields(g)} for g in (Choices, InferenceOptions, RunOptions)]
_SHARED = set(_READING).union(*_GROUPS)
_SOURCES = (TROP, TROP.fit, TROP.from_formula)


@takes(TropOptions, *_SOURCES)
def trop(formula: str | Panel, data: Data = None, **options: Unpack[TropOptions]) -> Result:
    """Estimate the effect of a treatment with the Triply Robust Panel estimator.

    Parameters
    ----------
    formula : str or Panel
        ``"outcome ~ treatment + covariates | unit + time"``, or a `Panel` with no `data`.
    data : DataFrame or Dataset
        One row for each unit and period.
    **options
        Those of `TROP`, `TROP.fit` and `Panel.from_formula`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> result = pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> result.cov_type, round(result.att)
    ('placebo', -19)
    """
    return _fit("trop", formula, data, options)


@takes(Options, *_SOURCES)
def did(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Difference in differences: two-way fixed effects fitted to the untreated cells.

    It is TROP at λ = (0, 0, ∞), and equals the two-way regression on a balanced block.
    `options` are TROP's for inference, covariates, ``relative``, ``effect_weights``,
    ``anticipation`` and ``carryover``.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.did("packs ~ treated | state + year", data).att, 1)
    -27.3
    """
    return _fit("did", formula, data, options)


@takes(McOptions, *_SOURCES)
def mc(formula: str | Panel, data: Data = None, **options: Unpack[McOptions]) -> Result:
    """Matrix completion: TROP with no unit or time weights.

    `options` are those of `did`, and ``lambda_nn``, ``cv``, ``cv_cells`` and ``search``.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.mc("packs ~ treated | state + year", data, lambda_nn=50).att, 1)
    -20.0
    """
    return _fit("mc", formula, data, options)


@takes(Options, *_SOURCES)
def sc(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic control: simplex weights on the never-treated units, and no intercept.

    `options` are those of `did`. Covariates are residualized.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.sc("packs ~ treated | state + year", data).att, 1)
    -19.5
    """
    return _fit("sc", formula, data, options)


@takes(Options, *_SOURCES)
def difp(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic control with an intercept, after Doudchenko and Imbens, and Ferman and Pinto.

    `options` are those of `sc`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.difp("packs ~ treated | state + year", data).att, 1)
    -11.1
    """
    return _fit("difp", formula, data, options)


@takes(Options, *_SOURCES)
def sdid(formula: str | Panel, data: Data = None, **options: Unpack[Options]) -> Result:
    """Synthetic difference in differences, after Arkhangelsky and others (2021).

    `options` are those of `sc`.

    Examples
    --------
    >>> import panel_trop as pt
    >>> data = pt.datasets.load_prop99()
    >>> round(pt.sdid("packs ~ treated | state + year", data).att, 1)
    -15.6
    """
    return _fit("sdid", formula, data, options)


@takes(AdaptiveOptions, Adaptive, *_SOURCES)
def adaptive(formula: str | Panel, data: Data = None, **options: Unpack[AdaptiveOptions]) -> Result:
    """Estimate the effect with time and unit weights whose shapes are learnt from the controls.

    The prediction is ``Σ_s θ_ts Y_is + Σ_j ω_ij (Y_jt − Σ_s θ_ts Y_js)``, where both sets of
    weights sum to one and may be negative. The method is this package's own, not the paper's.

    Parameters
    ----------
    formula, data
        As in `trop`.
    season : int, optional
        The number of periods in a seasonal cycle, or 0 for none. The default looks for one
        of 4, 7, 12, 24 or 52.
    **options
        Those of `sc`. Where that takes the placebo, this takes the studentized placebo. With
        ``retune=True`` the bootstrap and the jackknife learn again in each draw.

    Examples
    --------
    >>> import panel_trop as pt
    >>> result = pt.adaptive("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> result.cov_type, round(result.att)
    ('studentized', -20)
    """
    return _fit("adaptive", formula, data, options)

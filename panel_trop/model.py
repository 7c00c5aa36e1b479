"""The ways in: `TROP`, `trop` and the comparison estimators. Wiring only."""

from __future__ import annotations

import inspect
import math
from collections.abc import Collection, Hashable
from dataclasses import fields, replace
from typing import Any, TypeAlias

from panel_trop import pipeline
from panel_trop.data.aggregation import Aggregation
from panel_trop.data.panel import Panel, panel_of
from panel_trop.data.source import MAX_CELLS
from panel_trop.estimators.distances import TimeDistance, UnitDistance
from panel_trop.estimators.study import Choices
from panel_trop.estimators.synthetic import Synthetic
from panel_trop.estimators.trop import Trop
from panel_trop.exceptions import PanelError
from panel_trop.options import (
    DEFAULT_CV,
    LAMBDA_NAMES,
    METHODS,
    InferenceOptions,
    LambdaOption,
    RunOptions,
    TuningOptions,
    check_choice,
    check_names,
    read_lambda,
)
from panel_trop.results.result import Result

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
    covariate_method : {"residualize", "simultaneous"}
        Estimate the coefficients once beforehand, or inside each weighted problem.
    time_distance, unit_distance : callable, optional
        `seasonal`, `mahalanobis`, or your own: ``time_distance(positions, target)`` and
        ``unit_distance(view)``, which is given a `UnitView`.
    effect_weights : column name, optional
        Weights for averages of cell effects, such as population.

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
        time_distance: TimeDistance | None = None,
        unit_distance: UnitDistance | None = None,
        effect_weights: Hashable | None = None,
    ) -> None:
        if not isinstance(panel, Panel):
            raise PanelError("TROP takes a Panel. For a formula and data, use TROP.from_formula.")
        check_choice("method", method, METHODS)
        check_choice("covariate_method", covariate_method, ("residualize", "simultaneous"))
        pipeline.require_treatment(panel._data)
        self._panel = panel
        self._estimator = Trop(method, covariate_method == "simultaneous")
        self._choices = Choices(time_distance, unit_distance, effect_weights)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        aggregate: str | None = None,
        row_weights: Hashable | None = None,
        absent: str | None = None,
        max_cells: int = MAX_CELLS,
        **options: Any,
    ) -> TROP:
        """Make the model from ``"outcome ~ treatment + covariates | unit + time"``.

        `options` are those of `TROP`, and the others those of `Panel.from_formula`.
        """
        aggregation = Aggregation(aggregate, row_weights, absent)
        return cls(Panel(panel_of(formula, data, max_cells, aggregation)), **options)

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
        cov_type : {"auto", "bootstrap", "placebo", "jackknife", "none"}
            ``"auto"`` is the placebo below five treated units, and otherwise the bootstrap.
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
        """
        values = (lambda_time, lambda_unit, lambda_nn)
        time, unit, nn = map(read_lambda, LAMBDA_NAMES, values)
        if cv is None:
            cv = DEFAULT_CV[self._estimator.method]
        request = pipeline.Request(
            self._estimator,
            replace(self._choices, cluster=cluster),
            TuningOptions((time, unit, nn), cv, cv_cells, search, seed),
            InferenceOptions(cov_type, reps, cluster, retune, seed),
            RunOptions(n_jobs, progress),
        )
        return pipeline.run(self._panel._data, request)


_READING = ("aggregate", "row_weights", "absent", "max_cells")
_MODEL = tuple(inspect.signature(TROP).parameters)[1:]
_FIT = tuple(inspect.signature(TROP.fit).parameters)[1:]
_INFERENCE = tuple(field.name for field in fields(InferenceOptions))
_RUN = tuple(field.name for field in fields(RunOptions))
_SHARED = (*_INFERENCE, *_RUN, "covariate_method", "effect_weights", *_READING)


def _among(options: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in names}


def _panel(formula: str | Panel, data: Data, options: dict[str, Any]) -> Panel:
    aggregation = Aggregation(*map(options.get, _READING[:3]))
    return Panel(panel_of(formula, data, options.get("max_cells", MAX_CELLS), aggregation))


def _regression(name: str, formula: str | Panel, data: Data, options: dict[str, Any]) -> Result:
    model = TROP(_panel(formula, data, options), **_among(options, _MODEL))
    model._estimator = replace(model._estimator, name=name)
    return model.fit(**_among(options, _FIT))


def _synthetic(name: str, formula: str | Panel, data: Data, options: dict[str, Any]) -> Result:
    check_names(name.lower(), options, _SHARED)
    check_choice(
        "covariate_method", options.get("covariate_method", "residualize"), ["residualize"]
    )
    request = pipeline.Request(
        Synthetic(name),
        Choices(**_among(options, ("effect_weights", "cluster"))),
        None,
        InferenceOptions(**_among(options, _INFERENCE)),
        RunOptions(**_among(options, _RUN)),
    )
    return pipeline.run(_panel(formula, data, options)._data, request)


def trop(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Estimate the effect of a treatment with the Triply Robust Panel estimator.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``.
    data : DataFrame or Dataset
        One row for each unit and period.
    **options
        Those of `TROP` and of `TROP.fit`, and ``max_cells``.

    Examples
    --------
    >>> import panel_trop as pt
    >>> result = pt.trop("packs ~ treated | state + year", pt.datasets.load_prop99())
    >>> result.cov_type, round(result.att)
    ('placebo', -19)
    """
    check_names("trop", options, (*_READING, *_MODEL, *_FIT))
    return _regression("TROP", formula, data, options)


def did(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Difference in differences: two-way fixed effects fitted to the untreated cells.

    It is TROP at λ = (0, 0, ∞), and equals the two-way regression on a balanced block.
    `options` are TROP's for inference, covariates and ``effect_weights``.
    """
    check_names("did", options, _SHARED)
    off = {"lambda_time": 0.0, "lambda_unit": 0.0, "lambda_nn": math.inf}
    return _regression("DID", formula, data, options | off)


def mc(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Matrix completion: TROP with no unit or time weights.

    `options` are those of `did`, and ``lambda_nn``, ``cv``, ``cv_cells`` and ``search``.
    """
    check_names("mc", options, (*_SHARED, "lambda_nn", "cv", "cv_cells", "search"))
    return _regression("MC", formula, data, options | {"lambda_time": 0.0, "lambda_unit": 0.0})


def sc(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Synthetic control: simplex weights on the never-treated units, and no intercept.

    `options` are those of `did`. Covariates are residualized.
    """
    return _synthetic("SC", formula, data, options)


def difp(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Synthetic control with an intercept, after Doudchenko and Imbens, and Ferman and Pinto.

    `options` are those of `sc`.
    """
    return _synthetic("DIFP", formula, data, options)


def sdid(formula: str | Panel, data: Data = None, **options: Any) -> Result:
    """Synthetic difference in differences, after Arkhangelsky and others (2021).

    `options` are those of `sc`.
    """
    return _synthetic("SDID", formula, data, options)

"""One fit from start to finish: tune, estimate, resample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.designs import locate, suit
from panel_trop.estimators.study import Choices, Study, build_study
from panel_trop.estimators.trop import Trop
from panel_trop.exceptions import (
    ConvergenceWarning,
    FormulaError,
    PanelError,
    PanelTropWarning,
    emit,
)
from panel_trop.inference.coefficients import covariance
from panel_trop.inference.constancy import constancy_notices
from panel_trop.inference.draws import Procedure
from panel_trop.inference.rules import decide
from panel_trop.inference.uncertainty import Uncertainty
from panel_trop.options import InferenceOptions, Lambdas, RunOptions, TuningOptions
from panel_trop.parallel import Workers
from panel_trop.results.fit import Fit
from panel_trop.results.result import Result
from panel_trop.tuning.search import Tuned, tune


@dataclass(frozen=True)
class Request:
    """All that the user asked for. `tuning` is None for an estimator with no λ."""

    estimator: Estimator
    choices: Choices
    tuning: TuningOptions | None
    inference: InferenceOptions
    run: RunOptions


def require_treatment(panel: PanelData) -> None:
    """Refuse a formula with no treatment."""
    if panel.treatment_name is None:
        raise FormulaError(
            "The formula has no treatment. It is the first term after the ~, as in "
            '"outcome ~ treatment | unit + time".'
        )


def _remedy(request: Request) -> str:
    local = (
        getattr(request.estimator, "method", None) == "local" and request.estimator.name == "TROP"
    )
    ways = ['method="pooled"'] * local + ["retune=False"] * request.inference.retune
    return f"To make it faster, stop it and use {' or '.join([*ways, 'fewer reps'])}."


def _check(panel: PanelData, study: Study, estimate: Estimate) -> list[PanelTropWarning]:
    if (failed := study.sample.targets & ~np.isfinite(estimate.effects)).any():
        raise PanelError(
            f"No effect can be computed at {locate(panel, study, failed)}: the weights are so "
            "steep that nothing determines the coefficients. Use a smaller lambda_time or "
            "lambda_unit, or covariate_method='residualize'."
        )
    message = "A solve stopped before it was certified optimal, so the estimate may be inexact."
    return [] if estimate.gap < np.inf else [ConvergenceWarning(message)]


def run(panel: PanelData, request: Request) -> Result:
    """Fit, and issue the warnings."""
    require_treatment(panel)
    estimator, options = request.estimator, request.inference
    study = suit(panel, build_study(panel, request.choices), estimator)
    emit(study.notices)
    sample, plan = study.sample, decide(study, options).plan
    n_fits, tuned = 1 + (plan.size if plan else 0), Tuned(estimator.lambdas)
    with Workers(request.run, study, _remedy(request)) as workers:
        if isinstance(estimator, Trop) and request.tuning is not None:
            later = 0
            if request.tuning.fixed is None:
                later = n_fits * replace(estimator, lambdas=Lambdas(1, 1, 1)).cost(sample)[0]
            tuned = tune(sample, estimator, request.tuning, workers, later)
            estimator = replace(estimator, lambdas=tuned.lambdas)
        solves = estimator.cost(sample)[0]
        workers.stage("Fitting", solves, (n_fits - 1) * solves)
        estimate = estimator.fit(sample, workers, detailed=True)
        notices = [*tuned.notices, *_check(panel, study, estimate)]
        joint = getattr(estimator, "method", None) == "joint"
        procedure = Procedure(
            estimator,
            retune=request.tuning if options.retune and tuned.tried else None,
            rival="pooled" if joint else None,
            start=estimate.factors if sample.outcome.shape[0] > sample.outcome.shape[1] else None,
        )
        uncertainty = Uncertainty(study, procedure, options)
        errors = covariance(uncertainty, workers)
        notices += errors.notices
        if isinstance(estimator, Trop) and joint:
            att = float(estimate.effects[sample.targets][0])
            notices += constancy_notices(uncertainty, estimator, att, errors, workers)
    sample.forget()
    emit(notices)
    parts = (estimator, estimate, request.tuning, tuned, uncertainty, errors)
    everything = (*study.notices, *notices)
    return Result(
        Fit(panel, study, *parts, request.choices.effect_weights, everything, request.run)
    )

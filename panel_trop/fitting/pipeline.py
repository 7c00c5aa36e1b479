"""One fit from start to finish: tune, estimate, resample."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.data.masking import mask_edges, without_weightless
from panel_trop.data.named_columns import with_strata
from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimate, Estimator, Traits
from panel_trop.estimators.grouping import arranged
from panel_trop.estimators.ordering import DrawOrder
from panel_trop.estimators.study import Choices, Study, build_study, draw_order, follow
from panel_trop.exceptions import (
    ConvergenceWarning,
    FormulaError,
    PanelError,
    PanelTropWarning,
    emit,
    listed,
)
from panel_trop.fitting.fit import Fit, target_doses
from panel_trop.fitting.heterogeneity import constancy_notices, heterogeneity_notes
from panel_trop.fitting.requirements import covariate_harm, locate, outsized, suit
from panel_trop.fitting.sizes import sized
from panel_trop.inference.covariance import Covariance, covariance
from panel_trop.inference.draws import Procedure
from panel_trop.inference.options import InferenceOptions
from panel_trop.inference.variance import METHODS, VarianceEstimator, choose
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.parallel import SERIAL, Runner, Workers
from panel_trop.tuning.grid_search import Tuned
from panel_trop.tuning.tunable import tune


@dataclass(frozen=True)
class Request:
    """All that the user asked for.

    Fits that are given one list of `leaders` share their draws: each follows the first that has
    its units or clusters, or else joins the list.
    """

    estimator: Estimator
    choices: Choices
    inference: InferenceOptions
    run: RunOptions
    leaders: list[DrawOrder] | None = None


def tune_fit_test(
    estimator: Estimator,
    study: Study,
    options: InferenceOptions,
    runner: Runner = SERIAL,
    detailed: bool = False,
) -> tuple[Tuned, Estimate, VarianceEstimator]:
    """Tune, estimate and set up the variance estimator, for a fit, a simulation or a plan.

    The draws run later, when a standard error is asked for.
    """
    sample = study.sample
    choice = choose(study, options, estimator.traits)
    methods = {}
    if choice.runs:
        methods[choice.kind] = METHODS[choice.kind].of(study, options, estimator.traits)
    n_draws = sum(method.size for method in methods.values())
    tuned = tune(estimator, sample, runner)
    solves = tuned.estimator.cost(sample)[0]
    runner.stage("Fitting", solves, n_draws * solves)
    estimate = tuned.estimator.fit(sample, runner, detailed)
    procedure = Procedure.around(tuned.estimator, estimate, options.retune)
    return tuned, estimate, VarianceEstimator(study, procedure, options, choice, methods)


def require_treatment(panel: PanelData) -> None:
    """Refuse a formula with no treatment."""
    if panel.treatment_name is None:
        raise FormulaError(
            "The formula has no treatment. It is the first term after the ~, as in "
            '"outcome ~ treatment | unit + time".'
        )


def _remedy(traits: Traits, options: InferenceOptions) -> str:
    """Return the advice that is shown when a fit will take long."""
    remedies = []
    if traits.variant == "local":
        remedies.append('method="pooled"')
    if options.retune:
        remedies.append("retune=False")
    remedies.append("fewer reps")
    return f"To make it faster, stop it and use {' or '.join(remedies)}."


def _check(panel: PanelData, study: Study, estimate: Estimate) -> list[PanelTropWarning]:
    """Raise if some target has no effect, and warn if a solve was not certified."""
    failed = study.sample.targets & ~np.isfinite(estimate.effects)
    if failed.any():
        raise PanelError(
            f"No effect can be computed at {locate(panel, study, failed)}: the weights are so "
            "steep that nothing determines the coefficients. Use a smaller lambda_time or "
            "lambda_unit, or covariate_method='residualize'."
        )
    message = "A solve stopped before it was certified optimal, so the estimate may be inexact."
    return [] if estimate.certified else [ConvergenceWarning(message)]


def _design_notes(panel: PanelData, study: Study) -> list[str]:
    """Return the summary's notes on strata, arms and doses."""
    notes = []
    if study.sample.strata is not None:
        strata = len(study.sample.by_stratum())
        notes.append(
            f"Units are compared only within {listed(panel.within)}: {strata:,} "
            f"{'stratum' if strata == 1 else 'strata'}."
        )
    if panel.arms is not None:
        notes.append("Each arm is compared with the cells that are under no arm.")
    if panel.dose is not None:
        notes.append(
            f"The estimate for {panel.treatment_name!r} is the effect of a unit of dose: the sum "
            "of the effects over the sum of the doses."
        )
    return notes


def _studied(panel: PanelData, request: Request) -> tuple[PanelData, Study]:
    """Return the panel without the cells that the options mask, and the study of it."""
    require_treatment(panel)
    panel = request.choices.read(panel)
    panel = without_weightless(panel, request.choices.weights)
    if request.choices.within is not None:
        panel = with_strata(panel, [request.choices.within])
    panel = mask_edges(panel, request.choices.anticipation, request.choices.carryover)
    panel = sized(panel) if request.estimator.traits.relative else panel
    return panel, build_study(panel, request.choices)


def _share_draws(
    panel: PanelData, study: Study, request: Request, leaders: list[DrawOrder]
) -> Study:
    """Draw in the order of the first leader that suits, or else join the list as a leader."""
    own = draw_order(panel, study, request.choices.cluster)
    leader = next(filter(own.suits, leaders), own)
    if leader is own:
        leaders.append(own)
    return follow(study, own, leader)


def _notes(
    panel: PanelData, variance: VarianceEstimator, estimate: Estimate, errors: Covariance
) -> list[str]:
    """Return the summary's notes on the design, and on heterogeneous effects."""
    notes = _design_notes(panel, variance.study)
    if variance.choice.runs and panel.dose is None:  # effects are meant to differ by dose
        error = np.sqrt(errors.matrix[0, 0])
        notes += heterogeneity_notes(variance, estimate, error, panel.scale.is_log)
    return notes


def run(
    panel: PanelData,
    request: Request,
    say: Callable[[Iterable[PanelTropWarning]], object] = emit,
) -> Fit:
    """Prepare the sample, tune, estimate and run the draws.

    `say` is given the warnings about the data before any long work, and the others at the end.
    """
    panel, study = _studied(panel, request)
    if request.leaders is not None:
        study = _share_draws(panel, study, request, request.leaders)
    untuned = arranged(request.estimator, study.sample)
    options = request.inference
    traits = untuned.traits
    study = suit(panel, study, untuned)
    say(study.notices)
    sample = study.sample
    untuned.load()
    with Workers(request.run, study, _remedy(traits, options)) as workers:
        tuned, estimate, variance = tune_fit_test(untuned, study, options, workers, detailed=True)
        variance.doses = target_doses(panel, study)
        estimator = tuned.estimator
        notices = [*tuned.notices, *estimate.notices, *_check(panel, study, estimate)]
        errors = covariance(variance, workers)
        notices += [*errors.notices, *covariate_harm(estimator, sample)]
        if variance.choice.runs:
            notices += outsized(panel, estimator, sample)
        notes = _notes(panel, variance, estimate, errors)
        estimate = replace(estimate, notes=(*estimate.notes, *notes))
        if traits.constant_effect:
            notices += constancy_notices(variance, estimate, errors, workers)
    sample.forget()
    say(notices)
    choices = request.choices
    metric = sample.metric
    if metric.time is not None or metric.unit is not None:  # these can be pickled
        choices = replace(choices, time_distance=metric.time, unit_distance=metric.unit)
    return Fit(
        panel=panel,
        study=study,
        tuned=tuned,
        estimate=estimate,
        variance=variance,
        covariance=errors,
        choices=choices,
        notices=(*study.notices, *notices),
        run=request.run,
    )

"""The covariance of the treatment effect and the covariates' coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.covariates import clustered_covariance
from panel_trop.estimators.distances import Floats
from panel_trop.exceptions import InferenceWarning, PanelTropWarning
from panel_trop.inference.draws import run_draws
from panel_trop.inference.plans import Bootstrap, strata
from panel_trop.inference.uncertainty import Uncertainty, deviations
from panel_trop.parallel import Runner


@dataclass(frozen=True)
class Covariance:
    """`draws` are the average effects, after placebo draws are multiplied by `noise_factor`."""

    matrix: Floats
    df: Floats
    draws: Floats
    noise_factor: float = 1.0
    notices: tuple[PanelTropWarning, ...] = ()


def _mean_products(centred: Floats) -> Floats:
    found = (~np.isnan(centred)).astype(float)
    filled, pairs = np.nan_to_num(centred), found.T @ found
    result: Floats = filled.T @ filled / np.where(pairs > 0.0, pairs, np.nan)
    return result


def _beside_placebo(
    uncertainty: Uncertainty, runner: Runner
) -> tuple[Floats, list[PanelTropWarning]]:
    """The placebo says nothing about the coefficients, so they need a method of their own."""
    study, procedure = uncertainty.study, uncertainty.main.procedure
    if not getattr(procedure.estimator, "simultaneous", False):
        return clustered_covariance(study.sample, study.clusters), []
    plan = Bootstrap(uncertainty.options.reps, uncertainty.options.seed)
    draws = run_draws(study, procedure, plan, runner)
    matrix = _mean_products(deviations(plan.kind, draws.coefficients))
    return matrix, draws.notices(" for the covariates")


def covariance(uncertainty: Uncertainty, runner: Runner) -> Covariance:
    """Run the fit's draws, and return the covariance with the treatment first."""
    study, verdict = uncertainty.study, uncertainty.verdict
    size = 1 + len(study.sample.covariates)
    matrix, df = np.full((size, size), np.nan), np.full(size, np.nan)
    if verdict.plan is None:
        return Covariance(matrix, df, np.empty(0), notices=verdict.notices)
    overall, draws = uncertainty.overall(), uncertainty.draws(verdict.kind, runner)
    spread, more = uncertainty.spread(overall, runner, as_asked=True)
    notices = [*verdict.notices, *draws.notices(), *more]
    values, factor = overall.of(draws.effects, draws.counts)[:, 0], 1.0
    df[0], df[1:] = spread.df[0], strata(study).total - 1.0
    if verdict.kind != "placebo":
        centred = np.hstack([spread.deviations, deviations(verdict.kind, draws.coefficients)])
        return Covariance(_mean_products(centred), df, values, notices=tuple(notices))
    matrix[0, 0] = spread.errors[0] ** 2
    if size > 1:
        matrix[1:, 1:], more = _beside_placebo(uncertainty, runner)
        notices += more
    excess = float(uncertainty.noise_factors(overall, study.sample)[0])
    if uncertainty.options.cov_type != "placebo":
        factor = excess
    elif excess > 1.0:
        notices.append(
            InferenceWarning(
                f"Before treatment the treated units are {excess:.2f} times as noisy as the "
                "controls, so the placebo standard error is too small. cov_type='auto' scales it."
            )
        )
    return Covariance(matrix, df, values * factor, factor, tuple(notices))

"""The covariance of the treatment effect and the covariates' coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panel_trop.estimators.covariates import effective_clusters, first_stage
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted, listed
from panel_trop.inference.averages import by_arm
from panel_trop.inference.draws import run_draws
from panel_trop.inference.intervals import correlations
from panel_trop.inference.noise import noise_ratios
from panel_trop.inference.plans import Bootstrap
from panel_trop.inference.sides import sides
from panel_trop.inference.support import widen
from panel_trop.inference.uncertainty import Uncertainty, deviations
from panel_trop.inference.unknowable import FEWEST_CLUSTERS, NO_NOISE, rounding_error
from panel_trop.options import PLACEBOS
from panel_trop.parallel import Runner


@dataclass(frozen=True)
class Covariance:
    """`draws` are the average effects, after placebo draws are multiplied by `noise_factor`.

    `quietness` is what studentizing would do to a plain placebo's standard error. With arms,
    `arms` is the covariance that has a row for each of them in the average effect's place.
    """

    matrix: Floats
    df: Floats
    draws: Floats
    noise_factor: float = 1.0
    notices: tuple[PanelTropWarning, ...] = ()
    quietness: float = 1.0
    arms: Covariance | None = None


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
    if not procedure.estimator.traits.inner_covariates:
        return procedure.held.slope_covariance(study.sample, study.clusters), []
    plan = Bootstrap(uncertainty.options.reps, uncertainty.options.seed)
    draws = run_draws(study, procedure, plan, runner)
    matrix = _mean_products(deviations(plan.kind, draws.coefficients))
    return matrix, draws.notices(" for the covariates")


def _allow_for_leverage(uncertainty: Uncertainty, found: Covariance) -> Covariance:
    """A covariate that varies in few clusters fits their noise, so their residuals hide it."""
    study = uncertainty.study
    effective, total = effective_clusters(study.sample, study.clusters), sides(study).total
    n = np.maximum(effective, FEWEST_CLUSTERS)
    needed = np.where(2.0 * n < total, n, total)
    factor = np.sqrt((1.0 - 1.0 / total) / (1.0 - 1.0 / needed))
    df, factor = widen(found.df[1:], needed - 1.0, factor, 1.1)
    factor = np.r_[1.0, factor]
    found = replace(
        found, matrix=found.matrix * np.outer(factor, factor), df=np.r_[found.df[0], df]
    )
    reason = (
        "nearly all the variation is in one unit or cluster, whose noise cannot be told from it"
    )
    return _withhold_slopes(found, study, effective < FEWEST_CLUSTERS, reason)


def _withhold_slopes(found: Covariance, study: Study, slopes: Mask, reason: str) -> Covariance:
    """Make the standard errors of some slopes NaN, and say why."""
    if not slopes.any():
        return found
    factor = np.r_[1.0, np.where(slopes, np.nan, 1.0)]
    names = listed(np.array(study.covariates, object)[slopes])
    notice = InferenceWarning(f"The standard error is NaN for {names}: {reason}.")
    matrix = found.matrix * np.outer(factor, factor)
    return replace(found, matrix=matrix, notices=(*found.notices, notice))


def covariance(uncertainty: Uncertainty, runner: Runner) -> Covariance:
    """Run the fit's draws, and return the covariance with the treatment first."""
    found = _from_draws(uncertainty, runner)
    study = uncertainty.study
    sample = study.sample
    if len(found.draws) and study.covariates:
        found = _allow_for_leverage(uncertainty, found)
        fitted = uncertainty.main.procedure.fitted(study)
        variation = first_stage(sample).design.std(axis=0)
        noiseless = np.sqrt(np.diag(found.matrix))[1:] * variation <= rounding_error(fitted)
        found = _withhold_slopes(found, study, noiseless, NO_NOISE)
    if sample.arms is None:
        return found
    arms = _of_arms(uncertainty, found, runner)
    notices = {str(notice): notice for notice in (*found.notices, *arms.notices)}
    return replace(found, notices=tuple(notices.values()), arms=replace(arms, notices=()))


def _of_arms(uncertainty: Uncertainty, whole: Covariance, runner: Runner) -> Covariance:
    """Return the covariance of the arms, and then the covariates. Its draws are deviations."""
    averages, kind = by_arm(uncertainty.study), uncertainty.verdict.kind
    spread, notices = uncertainty.spread(averages, runner)
    n, errors = len(spread.errors), spread.errors
    matrix = np.pad(whole.matrix[1:, 1:], (n, 0), constant_values=np.nan)
    # The draws alone can leave out what arms share, such as donors or a slope. A contrast has it.
    links = np.full((n, n), np.nan)
    for k in np.flatnonzero(spread.kinds != "none") if n > 1 else ():
        apart = uncertainty.spread(averages, runner, reference=int(k))[0].errors
        shared = (errors**2 + errors[k] ** 2 - apart**2) / np.maximum(
            2 * errors * errors[k], 1e-300
        )
        links[k] = np.where(spread.kinds == spread.kinds[k], shared.clip(-1.0, 1.0), np.nan)
    links = _possible((links + links.T) / 2.0)
    np.fill_diagonal(links, 1.0)
    matrix[:n, :n] = links * np.outer(errors, errors)
    values = spread.deviations
    if uncertainty.verdict.runs and kind not in PLACEBOS:
        draws, own = uncertainty.draws(kind, runner), spread.kinds == kind
        if own.any():  # or else none of the arms' draws are those of the slopes
            both = np.hstack([values[: len(draws.effects)], deviations(kind, draws.coefficients)])
            slopes = np.sqrt(np.diag(whole.matrix))[1:]
            cross = correlations(both)[:n, n:] * np.outer(errors, slopes)
            cross[~own[:, None] | np.isnan(whole.matrix[0, 1:])] = np.nan
            matrix[:n, n:], matrix[n:, :n] = cross, cross.T
        if (small := spread.kinds == uncertainty.verdict.placebo).any():
            message = (
                f"{counted(int(small.sum()), 'arm')} with too few treated units for the {kind} "
                f"got cov_type={uncertainty.verdict.placebo!r}."
            )
            notices += [InferenceWarning(message)] * (uncertainty.options.cov_type != "auto")
    return Covariance(matrix, np.r_[spread.df, whole.df[1:]], values, notices=tuple(notices))


def _possible(links: Floats) -> Floats:
    """Shrink correlations that were found pair by pair, until they can all hold at once."""
    known = np.nan_to_num(links)
    np.fill_diagonal(known, 1.0)
    result: Floats = links / (1.0 - min(np.linalg.eigvalsh(known)[0], 0.0))
    return result


def _from_draws(uncertainty: Uncertainty, runner: Runner) -> Covariance:
    study, verdict = uncertainty.study, uncertainty.verdict
    size = 1 + len(study.sample.covariates)
    matrix, df = np.full((size, size), np.nan), np.full(size, np.nan)
    if not verdict.runs:
        return Covariance(matrix, df, np.empty(0), notices=verdict.notices)
    overall, draws = uncertainty.overall(), uncertainty.draws(verdict.kind, runner)
    spread, more = uncertainty.spread(overall, runner, as_asked=True)
    notices = [*verdict.notices, *draws.notices(), *more]
    values, factor = overall.of(draws.effects, draws.counts)[:, 0], 1.0
    df[0], df[1:] = spread.df[0], sides(study).total - 1.0
    if verdict.kind not in PLACEBOS:
        centred = np.hstack([spread.deviations, deviations(verdict.kind, draws.coefficients)])
        matrix = _mean_products(centred)
        if np.isnan(spread.errors[0]):
            matrix[0] = matrix[:, 0] = np.nan
        if size > 1 and uncertainty.main.procedure.estimator.traits.learnt_slopes:
            matrix[0, 1:] = matrix[1:, 0] = np.nan  # the draws do not show what was shrunk
            matrix[1:, 1:] = _beside_placebo(uncertainty, runner)[0]
        return Covariance(matrix, df, values, notices=tuple(notices))
    matrix[0, 0] = spread.errors[0] ** 2
    if size > 1:
        matrix[1:, 1:], more = _beside_placebo(uncertainty, runner)
        notices += more
    if verdict.kind == "studentized":
        values = spread.deviations[:, 0] if verdict.one_pass and len(spread.deviations) else values
        return Covariance(matrix, df, values, notices=tuple(notices))
    scaled = overall.of(
        draws.effects * noise_ratios(uncertainty.main.procedure.fitted(study), draws.actors),
        draws.counts,
    )
    quietness = np.sqrt(np.nansum(scaled**2) / (np.nansum(values**2) or np.nan))
    excess = float(uncertainty.noise_factors(overall, uncertainty.main)[0])
    if uncertainty.options.cov_type != "placebo":
        factor = excess
    elif excess > 1.0:
        notices.append(
            InferenceWarning(
                f"Before treatment the treated units are {excess:.2f} times as noisy as the "
                "controls, so the placebo standard error is too small. cov_type='auto' scales it."
            )
        )
    return Covariance(matrix, df, values * factor, factor, tuple(notices), float(quietness))

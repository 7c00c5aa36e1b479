"""The covariance of the treatment effect, or of each arm's, and the covariates' coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panel_trop.aliases import Floats, Mask
from panel_trop.estimators.covariates import effective_clusters, first_stage
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted, listed
from panel_trop.inference.clusters import treatment_groups
from panel_trop.inference.draws import Averages, by_arm, deviations
from panel_trop.inference.intervals import StandardErrors, draw_correlations, widen
from panel_trop.inference.options import PLACEBOS
from panel_trop.inference.prediction_errors import NO_NOISE, rounding_error
from panel_trop.inference.slopes import FEWEST_CLUSTERS
from panel_trop.inference.variance import VarianceEstimator
from panel_trop.runtime.parallel import Runner


@dataclass(frozen=True)
class Covariance:
    """The covariance `matrix` of the ATT and then the slopes, with each one's degrees of freedom.

    `draws` are those of the ATT. With arms, `arms` is the covariance that has a row for each arm
    in the ATT's place.
    """

    matrix: Floats
    df: Floats
    draws: Floats
    notices: tuple[PanelTropWarning, ...] = ()
    arms: Covariance | None = None


def _mean_products(centred: Floats) -> Floats:
    """Return the mean of ``x_j x_k`` for each pair of columns, over the draws that have both."""
    present = (~np.isnan(centred)).astype(float)
    filled = np.nan_to_num(centred)
    n_pairs = present.T @ present
    result: Floats = filled.T @ filled / np.where(n_pairs > 0.0, n_pairs, np.nan)
    return result


def _of_slopes(
    variance: VarianceEstimator, runner: Runner
) -> tuple[Floats, list[PanelTropWarning]]:
    """Return the coefficients' covariance, where the effect's own draws do not show it."""
    study = variance.study
    procedure = variance.procedure
    if not procedure.estimator.traits.inner_covariates:
        return procedure.held.slope_covariance(study.sample, study.clusters), []
    draws = variance.method("bootstrap").draws(study, procedure, runner)
    matrix = _mean_products(deviations(draws.kind, draws.coefficients))
    return matrix, draws.notices(" for the covariates")


def _withhold_slopes(found: Covariance, study: Study, slopes: Mask, reason: str) -> Covariance:
    """Make the standard errors of some slopes NaN, and say why."""
    if not slopes.any():
        return found
    factor = np.r_[1.0, np.where(slopes, np.nan, 1.0)]
    names = listed(np.array(study.covariates, object)[slopes])
    notice = InferenceWarning(f"The standard error is NaN for {names}: {reason}.")
    matrix = found.matrix * np.outer(factor, factor)
    return replace(found, matrix=matrix, notices=(*found.notices, notice))


def _allow_for_leverage(variance: VarianceEstimator, found: Covariance) -> Covariance:
    """Widen the intervals of slopes whose covariates vary in few clusters.

    Such a covariate fits those clusters' noise, so their residuals hide it. With n effective
    clusters they show (n − 1) / n of the variance, on n − 1 degrees of freedom.
    """
    study = variance.study
    effective = effective_clusters(study.sample, study.clusters)
    total = treatment_groups(study).total
    n = np.maximum(effective, FEWEST_CLUSTERS)
    needed = np.where(2.0 * n < total, n, total)
    factor = np.sqrt((1.0 - 1.0 / total) / (1.0 - 1.0 / needed))
    df, factor = widen(found.df[1:], needed - 1.0, factor, margin=1.1)
    factor = np.r_[1.0, factor]
    matrix = found.matrix * np.outer(factor, factor)
    found = replace(found, matrix=matrix, df=np.r_[found.df[0], df])
    reason = (
        "nearly all the variation is in one unit or cluster, whose noise cannot be told from it"
    )
    found = _withhold_slopes(found, study, effective < FEWEST_CLUSTERS, reason)
    slope_errors = np.sqrt(np.diag(found.matrix))[1:]
    in_outcome_units = slope_errors * first_stage(study.sample).design.std(axis=0)
    noiseless = in_outcome_units <= rounding_error(variance.procedure.rescaled(study))
    return _withhold_slopes(found, study, noiseless, NO_NOISE)


def _of_average(variance: VarianceEstimator, runner: Runner) -> Covariance:
    """Return the covariance of the ATT and the slopes, under the fit's own ``cov_type``."""
    study = variance.study
    kind = variance.kind
    size = 1 + len(study.sample.covariates)
    matrix = np.full((size, size), np.nan)
    if not variance.choice.runs:
        obstacle = variance.choice.obstacle
        reason = (InferenceWarning(f"The standard error is NaN. {obstacle}"),) if obstacle else ()
        return Covariance(matrix, np.full(size, np.nan), np.empty(0), reason)
    draws = variance.draws(kind, runner)
    found, more = variance.standard_errors(variance.overall(), runner, as_asked=True)
    cautions = variance.method(kind).cautions(study, variance.options, variance.procedure)
    notices = [*map(InferenceWarning, cautions), *draws.notices(), *more]
    if kind in PLACEBOS:
        matrix[0, 0] = found.errors[0] ** 2
    else:
        matrix = _mean_products(np.hstack([found.deviations, deviations(kind, draws.coefficients)]))
    # A placebo says nothing of the slopes, and resampling does not show how far they were shrunk.
    if size > 1 and (kind in PLACEBOS or variance.procedure.estimator.traits.learnt_slopes):
        matrix[0, 1:] = matrix[1:, 0] = np.nan
        matrix[1:, 1:], more = _of_slopes(variance, runner)
        notices += more
    if np.isnan(found.errors[0]):
        matrix[0] = matrix[:, 0] = np.nan
    values = variance.overall().of(draws.effects, draws.counts)[:, 0]
    if kind == "studentized" and len(found.deviations):
        values = found.deviations[:, 0]
    df = np.r_[found.df[0], np.full(size - 1, treatment_groups(study).total - 1.0)]
    result = Covariance(matrix, df, values, tuple(notices))
    return _allow_for_leverage(variance, result) if study.covariates else result


def _between_arms(
    variance: VarianceEstimator, averages: Averages, arms: StandardErrors, runner: Runner
) -> Floats:
    """Return the arms' correlations, from the standard errors of their differences.

    The draws alone can leave out what arms share, such as donors or a slope. A contrast has it.
    """
    errors = arms.errors
    if len(errors) == 1:
        return np.ones((1, 1))
    pairs = np.full((len(errors), len(errors)), np.nan)
    for k in np.flatnonzero(arms.kinds != "none"):
        differences, _ = variance.standard_errors(averages, runner, reference=int(k))
        # 2 Cov(a, b) = Var(a) + Var(b) − Var(a − b)
        twice_covariance = errors**2 + errors[k] ** 2 - differences.errors**2
        correlations = twice_covariance / np.maximum(2 * errors * errors[k], 1e-300)
        pairs[k] = np.where(arms.kinds == arms.kinds[k], correlations.clip(-1.0, 1.0), np.nan)
    pairs = (pairs + pairs.T) / 2.0
    known = np.nan_to_num(pairs)
    np.fill_diagonal(known, 1.0)
    # They were found pair by pair, so shrink them until the matrix is positive semidefinite.
    result: Floats = pairs / (1.0 - min(np.linalg.eigvalsh(known)[0], 0.0))
    np.fill_diagonal(result, 1.0)
    return result


def _of_arms(variance: VarianceEstimator, whole: Covariance, runner: Runner) -> Covariance:
    """Return the covariance of the arms, and then the covariates. Its draws are deviations."""
    averages = by_arm(variance.study)
    kind = variance.kind
    arms, notices = variance.standard_errors(averages, runner)
    errors = arms.errors
    n = len(errors)
    matrix = np.pad(whole.matrix[1:, 1:], (n, 0), constant_values=np.nan)
    matrix[:n, :n] = _between_arms(variance, averages, arms, runner) * np.outer(errors, errors)
    resampled = (arms.kinds == kind) & (kind not in ("none", *PLACEBOS))
    if resampled.any():
        slopes = deviations(kind, variance.draws(kind, runner).coefficients)
        both = np.hstack([arms.deviations[: len(slopes)], slopes])
        slope_errors = np.sqrt(np.diag(whole.matrix))[1:]
        cross = draw_correlations(both)[:n, n:] * np.outer(errors, slope_errors)
        cross[~resampled[:, None] | np.isnan(whole.matrix[0, 1:])] = np.nan
        matrix[:n, n:] = cross
        matrix[n:, :n] = cross.T
    n_small = int((arms.kinds == "studentized").sum())
    if n_small and variance.options.cov_type not in ("auto", "studentized"):
        message = (
            f"{counted(n_small, 'arm')} with too few treated units for the {kind} got "
            "cov_type='studentized'."
        )
        notices.append(InferenceWarning(message))
    return Covariance(matrix, np.r_[arms.df, whole.df[1:]], arms.deviations, tuple(notices))


def covariance(variance: VarianceEstimator, runner: Runner) -> Covariance:
    """Run the fit's draws, and return the covariance with the treatment first."""
    found = _of_average(variance, runner)
    if variance.study.sample.arms is None:
        return found
    arms = _of_arms(variance, found, runner)
    notices = {str(notice): notice for notice in (*found.notices, *arms.notices)}
    return replace(found, notices=tuple(notices.values()), arms=replace(arms, notices=()))

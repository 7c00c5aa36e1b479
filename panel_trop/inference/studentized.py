"""The studentized placebo: each treated unit gets a control's errors, scaled to its own noise.

With leave-one-unit-out errors e and the noise s before treatment, a draw gives treated unit i the
path ``± s_i e_j / s_j`` of a control j. `prediction_errors` computes both. Errors need not grow in
proportion to noise, so the controls of like noise count most in the size of that path. No treated
outcome enters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from panel_trop.aliases import Floats, Positions
from panel_trop.estimators.base import LeftOut, Traits
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.clusters import MIN_CLUSTERS, treatment_groups
from panel_trop.inference.dependence import variance_factors
from panel_trop.inference.draws import (
    Draws,
    Procedure,
    StudentizedDraws,
    deviations,
    indicator,
    relative_to,
)
from panel_trop.inference.method import Estimand, Method, noun
from panel_trop.inference.options import InferenceOptions
from panel_trop.inference.prediction_errors import (
    FEWEST_FITS,
    changes_about_trend,
    forecast_errors,
    in_one_fit,
    left_out,
    noise,
    recency,
    variance_by_weight,
)
from panel_trop.runtime.parallel import Runner

_MOST_IN_ONE_FIT = 2000  # placebo units, where one fit holds all their errors
# A control counts as the ratio of the lesser noise to the greater, to this power. It was chosen by
# coverage on real panels, in benchmarks/studentized.py.
_LIKENESS = 1.25
_COMPLETE = 0.8  # of the longest path of errors


def _usable(found: LeftOut, sample: Sample) -> Positions:
    """Return the positions of the controls whose paths are nearly whole, or of the best few.

    A constant control, as in sparse counts, says nothing of the noise of a unit that varies.
    """
    cells = (~np.isnan(found.errors)).sum(axis=1)
    outcome = np.ma.masked_array(sample.outcome, ~sample.untreated)
    if np.ma.ptp(outcome[found.treated], axis=1).filled(0.0).any():
        cells[np.ma.ptp(outcome[found.controls], axis=1).filled(0.0) == 0.0] = 0
    usable = cells >= _COMPLETE * cells.max()
    usable[np.argsort(-cells, kind="stable")[:MIN_CLUSTERS]] = True
    return np.flatnonzero(usable & (cells > 0))


def _among_like_controls(
    own: Floats, theirs: Floats, errors: Floats, clusters: Positions
) -> tuple[Floats, Floats]:
    """Return a factor for each treated unit's draws, and its placebo clusters in each period.

    The factor is the root mean square of the controls' mean `errors` under the weights of
    `_LIKENESS`, over that under equal ones. The clusters are counted by Kish's effective number.
    """
    grid = np.unique(np.log(own))
    if len(grid) > 200:  # both change slowly with the noise
        grid = np.linspace(grid[0], grid[-1], 200)
    weights = np.exp(-_LIKENESS * np.abs(grid[:, None] - np.log(theirs)))
    squares = np.nanmean(errors, axis=1) ** 2
    factors = np.ones(len(grid))
    if squares.mean() > 1e-20 * np.nanmean(errors**2):
        factors = np.sqrt(weights @ squares / weights.sum(axis=1) / squares.mean())
    codes = np.unique(clusters, return_inverse=True)[1]
    by_cluster = indicator(codes, codes.max() + 1)
    weights = (by_cluster @ weights.T).T / by_cluster.sum(axis=1)
    seen = (by_cluster @ (1.0 * ~np.isnan(errors))) > 0.0
    effective = (weights @ seen) ** 2 / np.maximum(weights**2 @ seen, 1e-300)
    nearest = np.interp(np.log(own), grid, np.arange(len(grid))).round().astype(np.intp)
    return np.interp(np.log(own), grid, factors), effective[nearest]


def _misfit(found: LeftOut, sample: Sample, error_sizes: Floats) -> Floats:
    """Return how much worse each unit is matched by its cohort's weights than by its own.

    It cancels in the cohort's average. It is in units of the size of each unit's drawn errors, and
    not of its residuals, which are zero where its donors fit a short history exactly.
    """
    own = np.nan_to_num(found.residuals[: len(found.treated)])
    if found.misfit is None or not own.size:
        return own[:, :0]
    misfit = np.nan_to_num(found.misfit)
    misfit -= misfit.mean(axis=1, keepdims=True)
    weights = (sample.cell_weights * sample.targets)[found.treated].sum(axis=1)
    misfit -= weights @ misfit / (weights.sum() or 1.0)
    sizes = error_sizes[:, None] * np.sqrt(misfit.shape[1])
    matters = np.abs(misfit).max() > 1e-6 * np.abs(own).max()
    return misfit / np.where(sizes > 0.0, sizes, np.inf) if matters else own[:, :0]


def _stacked(parts: list[tuple[Positions, Floats]], n_rows: int) -> Floats:
    """Return the table that has some rows of unequal length, and zeros elsewhere."""
    table = np.zeros((n_rows, max((values.shape[1] for _, values in parts), default=0)))
    for rows, values in parts:
        table[rows, : values.shape[1]] = values
    return table


@dataclass(frozen=True)
class _Standardized:
    """A cohort's treated units and its usable controls, each measured by its own noise.

    Attributes
    ----------
    errors, contrasts : (controls, periods) arrays
        The controls' ``e_j / s_j``; and likewise their joint less pooled errors, if there are any.
    scales : (treated units,) array
        The noise ``s_i`` of the treated units.
    likeness, n_placebos : arrays
        The results of `_among_like_controls`.
    shocks, misfit : arrays
        The cohort's rows of those in `StudentizedDraws`.
    """

    controls: Positions
    errors: Floats
    contrasts: Floats | None
    scales: Floats
    likeness: Floats
    n_placebos: Floats
    shocks: Floats
    misfit: Floats


def _prior(
    cohort: LeftOut, usable: Positions, study: Study, procedure: Procedure, horizon: int
) -> Floats:
    """Return the variances towards which those of the cohort's units and controls are shrunk.

    A check may hide so much of the history that no noise shows in it. The whole history then
    tells a noisy unit from a quiet one.
    """
    units = np.r_[cohort.treated, cohort.controls]
    controls = len(cohort.treated) + usable
    sample = study.sample
    prior = np.ones(len(units))
    if sample.weighting is not None:
        prior = variance_by_weight(sample.weighting.units[units], controls, cohort.errors[usable])
    if procedure.change is None:
        return prior
    stop = int(sample.treated[cohort.treated].argmax(axis=1).max())
    changes = changes_about_trend(replace(procedure, change=None).rescaled(study), stop)
    return noise([changes[units]], horizon, controls, prior) ** 2


def _standardize(
    cohort: LeftOut, sample: Sample, study: Study, procedure: Procedure
) -> _Standardized | None:
    """Divide a cohort's leave-one-unit-out errors by the noise; None without two clusters."""
    clusters = study.clusters
    usable = _usable(cohort, sample)
    controls = cohort.controls[usable]
    if len(np.unique(clusters[controls])) < 2:
        return None
    n_treated = len(cohort.treated)
    control_rows = n_treated + usable  # the residuals list the treated units first
    horizon = int(sample.targets[cohort.treated].any(axis=0).sum())

    forecasts = [cohort.residuals]
    if not cohort.one_step:
        forecasts = forecast_errors(cohort.residuals, horizon, control_rows)
    prior = _prior(cohort, usable, study, procedure, horizon)
    scales = noise(forecasts, horizon, control_rows, prior)
    treated_scales = scales[:n_treated]
    control_scales = scales[control_rows]

    errors = cohort.errors[usable] / control_scales[:, None]
    contrasts = None
    if cohort.contrasts is not None:
        contrasts = np.nan_to_num(cohort.contrasts[usable] / control_scales[:, None])
    likeness, n_placebos = _among_like_controls(
        treated_scales, control_scales, errors, clusters[controls]
    )
    changes = np.nan_to_num(forecasts[0][:n_treated])
    error_sizes = treated_scales * likeness * np.sqrt(np.nanmean(errors**2))
    return _Standardized(
        controls=controls,
        errors=errors,
        contrasts=contrasts,
        scales=treated_scales,
        likeness=likeness,
        n_placebos=n_placebos,
        shocks=changes * np.sqrt(recency(changes.shape[1], horizon)),
        misfit=_misfit(cohort, sample, error_sizes),
    )


@dataclass(frozen=True)
class Studentized(Method):
    """The studentized placebo, with `reps` draws from the placebo clusters in `pool`.

    The random choices are a table with `n_columns`, of which each treated cluster reads the one
    in `columns`. Fits that share only some units are paired by giving equal labels equal places.
    """

    kind: ClassVar[str] = "studentized"
    size: int
    reps: int
    seed: int
    pool: tuple[int, ...]
    columns: tuple[int, ...]
    n_columns: int

    @classmethod
    def of(cls, study: Study, options: InferenceOptions, traits: Traits) -> Self:
        groups = treatment_groups(study)
        at_once = in_one_fit(study, traits, options.retune)
        most = _MOST_IN_ONE_FIT if at_once else max(options.n_draws, FEWEST_FITS)
        pool = np.random.default_rng([options.seed, 9]).permutation(groups.placebos)[:most]
        n = len(groups.treated)
        # The work, in fits of the whole sample: a placebo fit predicts one cluster, and not n.
        size = 0 if at_once else len(pool) // n
        places = tuple(sorted(pool.tolist()))
        return cls(size, options.n_draws, options.seed, places, tuple(range(n)), n)

    @classmethod
    def obstacle(cls, study: Study, options: InferenceOptions) -> str | None:
        if len(treatment_groups(study).placebos) > 1:
            return None
        reason = f"The placebo needs two untreated {noun(options)}s to compare with each other."
        if study.sample.strata is not None:
            reason += " A control needs another in its own stratum."
        return reason

    def _choices(self) -> tuple[Positions, Floats, Positions]:
        """Return a place in the pool, a sign and a turn, for each draw and treated cluster.

        The turn says at which of a placebo cluster's units the treated cluster's units start.
        Every place is used about equally often; with one treated cluster, exactly once.
        """
        rng = np.random.default_rng([self.seed, 10])
        n = len(self.pool)
        places = np.arange(n)[:, None]
        signs = np.ones(places.shape)
        if self.n_columns > 1:
            evenly = (np.arange(self.reps)[:, None] + rng.random(self.n_columns)) * n / self.reps
            places = rng.permuted(evenly.astype(np.intp), axis=0)
            signs = rng.choice([-1.0, 1.0], places.shape)
        turns = rng.integers(2**30, size=places.shape)
        columns = list(self.columns)
        return places[:, columns], signs[:, columns], turns[:, columns]

    def _placebos(
        self,
        study: Study,
        treated: Positions,
        controls: Positions,
        places: Positions,
        turns: Positions,
    ) -> Positions:
        """Return the position in `controls` of each treated unit's placebo unit, in each draw.

        A treated cluster takes one whole cluster, whose units its own take in turn. The draws of a
        cluster that is not among the `controls` are dealt out to those that are.
        """
        ranks = np.arange(len(study.clusters)) if study.ranks is None else study.ranks
        order = np.lexsort((ranks[controls], study.clusters[controls]))
        clusters, starts, counts = np.unique(
            study.clusters[controls][order], return_index=True, return_counts=True
        )
        chosen = np.full(treatment_groups(study).total, -1)
        chosen[clusters] = np.arange(len(clusters))
        chosen = chosen[list(self.pool)][places]
        spare = np.cumsum(chosen < 0, axis=0) + turns[0]
        chosen = np.where(chosen < 0, spare % len(clusters), chosen)
        own_order = np.lexsort((ranks[treated], study.clusters[treated]))
        own_clusters = study.clusters[treated][own_order]
        within = np.empty_like(treated)
        within[own_order] = np.arange(len(treated)) - own_clusters.searchsorted(own_clusters)
        positions: Positions = order[starts[chosen] + (within + turns) % counts[chosen]]
        return positions

    def draws(self, study: Study, procedure: Procedure, runner: Runner) -> Draws:
        sample = procedure.sample(study)
        groups = treatment_groups(study)
        cohorts = left_out(study, procedure, np.array(self.pool), runner, self.reps)
        places, signs, turns = self._choices()
        sizes = np.nan_to_num(procedure.estimator.sizes(sample))
        unit, period = np.nonzero(sample.targets)
        effects = np.full((len(places), len(unit)), np.nan)
        weights = sample.cell_weights[sample.targets]
        shares = weights / (weights.sum() or 1)
        constant_effect = procedure.estimator.traits.constant_effect
        contrasts = np.full(len(places), 0.0 if constant_effect else np.nan)
        n_placebos = np.zeros(len(unit))
        shocks = []
        misfits = []
        for cohort in cohorts:
            scaled = _standardize(cohort, sample, study, procedure)
            if scaled is None:
                continue
            # Pick a control for each draw and treated unit, and read it in that unit's periods.
            treated = cohort.treated
            columns = groups.treated.searchsorted(study.clusters[treated])
            placebos = self._placebos(
                study, treated, scaled.controls, places[:, columns], turns[:, columns]
            )
            cells = np.flatnonzero(np.isin(unit, treated))
            owner = treated.searchsorted(unit[cells])
            picked = placebos[:, owner]
            errors = scaled.errors[picked, period[cells]]

            # Missing cells in a treated unit's history leave its level unsure.
            excess = (cohort.inflation - np.ones(len(treated)))[owner]
            levels = np.nanmean(scaled.errors, axis=1)[picked]
            unit_factors = signs[:, columns] * scaled.scales * scaled.likeness * sizes[treated]
            factors = unit_factors[:, owner]
            effects[:, cells] = factors * (errors + excess * levels)

            if constant_effect and scaled.contrasts is not None:
                contrasts += (factors * scaled.contrasts[picked, period[cells]]) @ shares[cells]
            n_placebos[cells] = scaled.n_placebos[owner, period[cells]]
            rows = sample.treated_units.searchsorted(treated)
            shocks.append((rows, scaled.shocks))
            misfits.append((rows, scaled.misfit))
        return StudentizedDraws(
            kind=self.kind,
            counts=1.0 * ~np.isnan(effects),
            effects=np.nan_to_num(effects, copy=False),
            coefficients=np.full((len(places), len(sample.covariates)), np.nan),
            contrasts=contrasts,
            certified=np.full(len(places), all(cohort.certified for cohort in cohorts)),
            n_placebos=n_placebos,
            shocks=_stacked(shocks, len(sample.treated_units)),
            misfit=_stacked(misfits, len(sample.treated_units)),
        )

    def deviations(self, draws: Draws, estimand: Estimand) -> tuple[Floats, Floats]:
        averages = estimand.averages
        values = deviations(self.kind, averages.of(draws.effects, draws.counts))
        values = relative_to(values, estimand.reference)
        if not isinstance(draws, StudentizedDraws):  # a file may hold draws of whole cohorts
            return values, estimand.sizes.n_placebos - 1.0
        values *= np.sqrt(variance_factors(draws, estimand))
        # Where few placebo units last, those few speak for the late cells: take the harmonic mean.
        drawn = (draws.n_placebos > 0.0).astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            n = averages.of(drawn) / averages.of(drawn / np.maximum(draws.n_placebos, 1.0))
        n = np.fmin(n, draws.n_placebos.max()).round()
        n = np.minimum(np.maximum(n, 2.0), estimand.sizes.n_placebos)
        return np.where(n > 1.0, values, np.nan), n - 1.0

"""Standard errors for any average of a fit's effects, from draws that are run at most once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from panel_trop.estimators.balance import covariate_shifts, plain_shifts
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted, listed
from panel_trop.inference import rules
from panel_trop.inference.averages import Averages, overall
from panel_trop.inference.draws import Draws, Procedure, run_draws
from panel_trop.inference.intervals import Spread
from panel_trop.inference.left_out import stand_ins
from panel_trop.inference.noise import excess_noise, noise_ratios
from panel_trop.inference.plans import Placebo, Plan, placebo_plan, stand_ins_of
from panel_trop.inference.sides import sides
from panel_trop.inference.studentized import Studentized, studentize
from panel_trop.inference.support import batch_factors, measure, resampling_freedom, strata_factors
from panel_trop.inference.unknowable import (
    FEWEST_CLUSTERS,
    NO_NOISE,
    few_clusters,
    move_as_one,
    rounding_error,
    slope_shares,
)
from panel_trop.options import PLACEBOS, InferenceOptions
from panel_trop.parallel import Runner

_ORDINARY_SHIFT = 0.1  # of the variance: what the stand-ins' own covariates may have put there
_FAR_SHIFT = 9.0  # times the stand-ins' mean square
_CASTS = 50  # sets of stand-ins that show it, however few the draws are


def deviations(kind: str, values: Floats) -> Floats:
    """Return draws (R × G) about their centre, scaled so that their mean square is a variance.

    The centre of the placebo is zero. A statistic that most draws lack is NaN throughout.
    """
    found = ~np.isnan(values)
    n = found.sum(axis=0)
    if kind not in PLACEBOS:
        values = values - np.where(found, values, 0.0).sum(axis=0) / np.maximum(n, 1)
    if kind == "jackknife":
        values = values * np.sqrt(np.maximum(n - 1, 0))
    return np.where((n >= 2) & (4 * n >= len(values)), values, np.nan)


def root_mean_square(values: Floats) -> Floats:
    """Return it for each column, over the draws that are not NaN."""
    n = (~np.isnan(values)).sum(axis=0)
    result: Floats = np.sqrt(np.nansum(values * values, axis=0) / np.where(n > 0, n, np.nan))
    return result


@dataclass(frozen=True)
class Subject:
    """Whose draws are wanted: the fit's own, or those of a procedure named by `key`."""

    procedure: Procedure
    key: object = None


class Uncertainty:
    """The inference of one fit."""

    def __init__(
        self, study: Study, procedure: Procedure, options: InferenceOptions, verdict: rules.Verdict
    ) -> None:
        self.study, self.options, self.main = study, options, Subject(procedure)
        self.verdict = verdict
        self._draws: dict[tuple[object, str], Draws] = {}
        self._passes: dict[object, Studentized] = {}
        self._slopes: dict[object, tuple[Floats, Floats]] = {}

    def plan(self, kind: str) -> Plan:
        """Return the fit's own plan, or a placebo's."""
        own = self.verdict.kind
        if self.verdict.plan is not None and (kind == own or {kind, own} == set(PLACEBOS)):
            return self.verdict.plan
        if kind not in PLACEBOS:
            raise ValueError(f"A fit with {own!r} inference has no {kind!r} draws.")
        return placebo_plan(self.study, self.options.n_draws, self.options.seed)

    def in_one_pass(self, kind: str) -> bool:
        """Say whether the draws of a kind are made from left-out errors, and follow no plan."""
        return kind == "studentized" and self.verdict.one_pass

    def deviations_under(
        self, study: Study, plan: Plan, averages: Averages, runner: Runner, order: Hashable
    ) -> Floats:
        """Return deviations under another fit's plan. `study` is this one in that fit's `order`."""
        if (key := ((order, plan), plan.kind)) not in self._draws:
            self._draws[key] = run_draws(study, self.main.procedure, plan, runner)
        draws = self._draws[key]
        return deviations(plan.kind, averages.of(draws.effects, draws.counts))

    def studentized(self, runner: Runner, subject: Subject) -> Studentized:
        """Return the draws from one pass of left-out errors."""
        if subject.key not in self._passes:
            options = replace(self.options, reps=self.options.n_draws)
            self._passes[subject.key] = studentize(self.study, subject.procedure, options, runner)
        return self._passes[subject.key]

    def exact(self, kind: str, runner: Runner, subject: Subject | None = None) -> Draws:
        """Return draws in which each is a fit of its own."""
        subject = subject or self.main
        if (subject.key, kind) not in self._draws:
            run = run_draws(self.study, subject.procedure, self.plan(kind), runner)
            self._draws[subject.key, kind] = run
        return self._draws[subject.key, kind]

    def draws(self, kind: str, runner: Runner, subject: Subject | None = None) -> Draws:
        """Return the fit's own kind of draws, or placebo draws, plain or studentized."""
        subject = subject or self.main
        if self.in_one_pass(kind):
            return self.studentized(runner, subject).draws
        if kind == "studentized":
            plain = self.draws("placebo", runner, subject)
            ratios = noise_ratios(subject.procedure.fitted(self.study), plain.actors)
            contrasts = plain.contrasts * ratios.mean(axis=1)
            return replace(plain, effects=plain.effects * ratios, contrasts=contrasts)
        return self.exact(kind, runner, subject)

    def overall(self) -> Averages:
        """Return the average effect on the treated, as a statistic."""
        return overall(self.study.shares)

    @property
    def yardstick(self) -> Rows:
        """The units whose noise a placebo shows."""
        return np.flatnonzero(np.isin(self.study.clusters, sides(self.study).controls))

    def noise_factors(self, averages: Averages, subject: Subject) -> Floats:
        """Return how many times noisier than the controls each statistic's units are."""
        units = np.nonzero(subject.procedure.subject(self.study).targets)[0]
        sample = subject.procedure.fitted(self.study)
        yardstick = sample.controls if sample.strata is None else self.yardstick
        return excess_noise(sample, averages.loadings(units), yardstick)

    def _slopes_of(self, subject: Subject) -> tuple[Floats, Floats]:
        if subject.key not in self._slopes:
            estimator, sample = subject.procedure.held, subject.procedure.subject(self.study)
            core, fitted = estimator.core(sample)
            shifts = np.zeros(sample.covariates.shape)
            shifts[:, fitted.targets] = covariate_shifts(core, fitted)
            shifts = (shifts * np.nan_to_num(estimator.sizes(sample))[:, None])[:, sample.targets]
            self._slopes[subject.key] = (
                shifts,
                estimator.slope_covariance(sample, self.study.clusters),
            )
        return self._slopes[subject.key]

    def moves(self, averages: Averages, subject: Subject) -> Floats:
        """Return how far an error of one in each slope moves each statistic (K × G)."""
        return averages.of(self._slopes_of(subject)[0])

    def _slope_variances(
        self,
        averages: Averages,
        subject: Subject,
        reference: int | None,
        kinds: NDArray[np.str_],
        runner: Runner,
    ) -> Floats:
        """Return what the slopes' errors add, by how far the treated units' covariates move.

        A placebo cannot show that, because its stand-ins have covariates of their own. The other
        kinds show how the slopes vary, but not how far learnt ones were shrunk.
        """
        covariance = self._slopes_of(subject)[1]

        def against(moves: Floats) -> Floats:
            return moves if reference is None else moves - moves[:, [reference]]

        def variance(moves: Floats) -> Floats:
            return np.nan_to_num((moves * (covariance @ moves)).sum(axis=0))

        moves = against(self.moves(averages, subject))
        variances = variance(moves)
        if (kinds == "placebo").any():  # it already holds any shift that its stand-ins share
            sample = subject.procedure.subject(self.study)
            plan = placebo_plan(self.study, _CASTS, self.options.seed)
            casts = np.vstack([self.study.sample.treated_units, stand_ins_of(self.study, plan)])
            casts = casts[:, np.isin(casts[0], sample.treated_units)]
            own, *theirs = (variance(against(averages.of(s))) for s in plain_shifts(sample, casts))
            variances *= (kinds != "placebo") | (own > _FAR_SHIFT * np.mean(theirs, axis=0))
        for kind in set(kinds.tolist()) - {"none", *PLACEBOS}:
            slopes = np.nan_to_num(deviations(kind, self.draws(kind, runner, subject).coefficients))
            variances -= (kinds == kind) * np.nan_to_num(root_mean_square(slopes @ moves)) ** 2
        return variances

    def _rescaled(self, subject: Subject) -> Sample:
        """Return the sample on the scale of its fit, with no learnt slopes, which cost a refit."""
        sample = subject.procedure.subject(self.study)
        estimator = subject.procedure.held
        if not estimator.traits.relative:
            return sample
        sizes = estimator.sizes(sample)[:, None]
        untreated = sample.untreated & ~np.isnan(sizes)
        return replace(sample, outcome=sample.outcome / sizes, untreated=untreated)

    def shows_no_noise(self, subject: Subject, pool: Rows | None = None) -> bool:
        """Say whether the placebo units move as one. `pool` is their clusters, if not the usual."""
        units = (
            self.yardstick if pool is None else np.flatnonzero(np.isin(self.study.clusters, pool))
        )
        return move_as_one(self._rescaled(subject), units)

    def _on_few_clusters(
        self, averages: Averages, subject: Subject, reference: int | None, errors: Floats
    ) -> tuple[Floats, Floats, list[str]]:
        """Return `slope_shares` for the covariates that vary in few clusters, and their names."""
        sample = self._rescaled(subject)
        few = few_clusters(sample, self.study.clusters)
        if not few.any() or np.isnan(errors).all():
            return np.zeros(len(errors)), np.full(len(errors), np.inf), []
        shifts = self.moves(averages, subject) * few[:, None]
        if reference is not None:
            shifts = shifts - shifts[:, [reference]]
        names = list(compress(self.study.covariates, few))
        return *slope_shares(sample, self.study.clusters, shifts, errors), names

    def spread(
        self,
        averages: Averages,
        runner: Runner,
        subject: Subject | None = None,
        as_asked: bool = False,
        reference: int | None = None,
    ) -> tuple[Spread, list[PanelTropWarning]]:
        """Return the statistics' uncertainty, and notices about draws that the fit did not run.

        A statistic on too few treated clusters for the bootstrap or the jackknife gets the
        placebo, unless `as_asked` holds it to the fit's own kind. With a `reference`, that
        statistic is subtracted from each, and a pair gets what its weaker side needs.
        """
        subject = subject or self.main
        sample, own = subject.procedure.subject(self.study), self.verdict.kind
        pool = stand_ins(self.study) if self.verdict.one_pass else None
        support = measure(self.study, sample, averages, pool)
        kinds, notices = rules.kinds_for(support, self.verdict, self.options, as_asked)
        if reference is not None and kinds[reference] in ("none", self.verdict.placebo):
            kinds[kinds != "none"] = kinds[reference]
        most, parts, n_stand_ins = rules.most_freedom(self.study), {}, support.stand_ins
        df, factors = resampling_freedom(support, self.study, most, own)
        shared = np.ones(1)
        for kind in sorted(set(kinds.tolist()) - {"none"}):
            if self.in_one_pass(kind):
                found = self.studentized(runner, subject)
                parts[kind] = deviations(kind, found.values(averages))
                shared = found.factors(averages, reference) * strata_factors(
                    support, self.study, True
                )
                notices += found.draws.notices() if subject.key is not None or kind != own else []
                n_stand_ins = np.minimum(n_stand_ins, found.witnesses(averages))
                continue
            draws, plan = self.draws(kind, runner, subject), self.plan(kind)
            if subject.key is not None or kind != own:
                notices += draws.notices()
            parts[kind] = deviations(kind, averages.of(draws.effects, draws.counts))
            if not isinstance(plan, Placebo):
                parts[kind] *= factors
                continue
            parts[kind] *= batch_factors(support, plan, self.study)
            parts[kind] *= strata_factors(support, self.study, False)
            if kind == "placebo" and self.options.cov_type != "placebo":
                parts[kind] *= self.noise_factors(averages, subject)
        table = np.full((max(map(len, parts.values()), default=0), len(kinds)), np.nan)
        for kind, values in parts.items():
            values = values if reference is None else values - values[:, [reference]]
            values = values * shared if kind == "studentized" else values
            table[: len(values), kinds == kind] = values[:, kinds == kind]
        errors, unseen = root_mean_square(table), np.isin(kinds, PLACEBOS)
        noiseless = errors <= rounding_error(sample) * np.maximum(support.mass, support.other_mass)
        if unseen.any() and self.shows_no_noise(subject, pool):
            noiseless |= unseen
        if reference is not None:
            noiseless[reference] = False  # its difference from itself is exactly zero
        unseen |= (kinds != "none") & subject.procedure.held.traits.learnt_slopes
        if len(sample.covariates) and unseen.any():
            added = unseen * self._slope_variances(averages, subject, reference, kinds, runner)
            added = np.maximum(added - _ORDINARY_SHIFT * errors**2, 0.0)
            errors, drawn = np.sqrt(errors**2 + added), errors
            table *= errors / np.where(drawn > 0.0, drawn, np.inf)
        errors[(kinds == "studentized") & (n_stand_ins < 2)] = np.nan
        if lacking := int((np.isnan(errors) & (kinds != "none") & (support.size > 0)).sum()):
            message = f"The standard error is NaN for {counted(lacking, 'estimate')}"
            notices.append(InferenceWarning(f"{message} that too few draws could compute."))
        shares, deciding, names = self._on_few_clusters(averages, subject, reference, errors)
        lone = (
            f"the covariate {listed(names)} moves under treatment, and one unit or cluster decides "
            "its slope, so no draw shows the error of that slope. Drop the covariate, or subtract "
            "it from the outcome at a slope that you know"
        )
        for flagged, reason in ((noiseless, NO_NOISE), (deciding < FEWEST_CLUSTERS, lone)):
            n_flagged = int((flagged & ~np.isnan(errors)).sum())
            if n_flagged:
                message = f"The standard error is NaN for {counted(n_flagged, 'estimate')}"
                notices.append(InferenceWarning(f"{message}: {reason}."))
                errors[flagged] = np.nan
        df = np.where(kinds == self.verdict.placebo, n_stand_ins - 1.0, df)
        df = (
            df
            if reference is None
            else np.where(kinds == kinds[reference], np.minimum(df, df[reference]), df)
        )
        if shares.any():
            # Residuals from n clusters show (n − 1) / n of a slope's variance, with n − 1 degrees
            # of freedom. Satterthwaite's rule joins those to the rest.
            freedom = np.maximum(deciding, FEWEST_CLUSTERS) - 1.0
            widening = np.sqrt(1.0 + shares / freedom)
            errors = errors * widening
            table *= widening
            with np.errstate(divide="ignore"):
                df = np.minimum(df, 1.0 / ((1.0 - shares) ** 2 / df + shares**2 / freedom))
        df[np.isnan(errors) | (df < 1.0)] = np.nan
        return Spread(errors, df, np.where(np.isnan(errors), "none", kinds), table), notices

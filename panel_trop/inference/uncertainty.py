"""Standard errors for any average of a fit's effects, from draws that are run at most once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted
from panel_trop.inference import rules
from panel_trop.inference.averages import Averages
from panel_trop.inference.draws import Draws, Procedure, run_draws
from panel_trop.inference.intervals import Spread
from panel_trop.inference.noise import excess_noise
from panel_trop.inference.plans import Plan, placebo_plan, strata
from panel_trop.options import InferenceOptions
from panel_trop.parallel import Runner


def deviations(kind: str, values: Floats) -> Floats:
    """Return draws (R × G) about their centre, scaled so that their mean square is a variance.

    The centre of the placebo is zero. A statistic that most draws lack is NaN throughout.
    """
    found = ~np.isnan(values)
    n = found.sum(axis=0)
    if kind != "placebo":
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

    def __init__(self, study: Study, procedure: Procedure, options: InferenceOptions) -> None:
        self.study, self.options, self.main = study, options, Subject(procedure)
        self.verdict = rules.decide(study, options)
        self._draws: dict[tuple[object, str], Draws] = {}

    def _plan(self, kind: str) -> Plan:
        if kind == self.verdict.kind and self.verdict.plan is not None:
            return self.verdict.plan
        reps = self.options.reps or InferenceOptions().reps
        return placebo_plan(self.study, reps, self.options.seed)

    def draws(self, kind: str, runner: Runner, subject: Subject | None = None) -> Draws:
        """Return the fit's own kind of draws, or placebo draws."""
        subject = subject or self.main
        if (subject.key, kind) not in self._draws:
            run = run_draws(self.study, subject.procedure, self._plan(kind), runner)
            self._draws[subject.key, kind] = run
        return self._draws[subject.key, kind]

    def overall(self) -> Averages:
        """Return the average effect on the treated, as a statistic."""
        shares = self.study.shares
        return Averages(np.zeros(len(shares), np.intp), shares)

    def noise_factors(self, averages: Averages, sample: Sample) -> Floats:
        """Return how many times noisier than the controls each statistic's units are."""
        return excess_noise(sample, averages.loadings(np.nonzero(sample.targets)[0]))

    def _too_small(self, averages: Averages, targets: Mask) -> tuple[Mask, Floats]:
        """Flag the statistics that rest on too few clusters, and count each one's clusters."""
        loadings = averages.loadings(self.study.clusters[np.nonzero(targets)[0]])
        sizes = np.diff(loadings.indptr).astype(float)
        effective = loadings.sum(axis=1) ** 2 / np.maximum(loadings.power(2).sum(axis=1), 1e-300)
        return (sizes < rules.FEWEST_TREATED) | (effective < rules.FEWEST_EFFECTIVE), sizes

    def spread(
        self,
        averages: Averages,
        runner: Runner,
        subject: Subject | None = None,
        as_asked: bool = False,
    ) -> tuple[Spread, list[PanelTropWarning]]:
        """Return the statistics' uncertainty, and notices about draws that the fit did not run.

        A statistic on too few treated clusters for the bootstrap or the jackknife gets the
        placebo, unless `as_asked` holds it to the fit's own kind.
        """
        subject = subject or self.main
        sample, own = subject.procedure.subject(self.study), self.verdict.kind
        small, sizes = self._too_small(averages, sample.targets)
        kinds = np.full(len(sizes), own if self.verdict.plan else "none", "U9")
        notices: list[PanelTropWarning] = []
        n_controls = len(strata(self.study).controls)
        if self.verdict.plan and own != "placebo" and not as_asked and small.any():
            kinds[small] = "placebo" if n_controls >= rules.FEWEST_TREATED else "none"
            if n_controls < rules.FEWEST_TREATED:
                what = rules.noun(self.options)
                notices.append(
                    InferenceWarning(
                        f"The standard error is NaN for {counted(int(small.sum()), 'group')}, "
                        f"with too few treated {what}s for the {own}, because the placebo would "
                        f"have only {counted(n_controls, f'never-treated {what}')}."
                    )
                )
        parts = {}
        for kind in sorted(set(kinds.tolist()) - {"none"}):
            draws = self.draws(kind, runner, subject)
            if subject.key is not None or kind != own:
                notices += draws.notices()
            parts[kind] = deviations(kind, averages.of(draws.effects, draws.counts))
        if "placebo" in parts and self.options.cov_type != "placebo":
            parts["placebo"] = parts["placebo"] * self.noise_factors(averages, sample)
        table = np.full((max(map(len, parts.values()), default=0), len(sizes)), np.nan)
        for kind, values in parts.items():
            table[: len(values), kinds == kind] = values[:, kinds == kind]
        errors = root_mean_square(table)
        if lacking := int((np.isnan(errors) & (kinds != "none") & (sizes > 0)).sum()):
            message = f"The standard error is NaN for {counted(lacking, 'estimate')}"
            notices.append(InferenceWarning(f"{message} that too few draws could compute."))
        df = np.minimum(sizes - 1.0, rules.most_freedom(self.study))
        df = np.where(kinds == "placebo", n_controls - 1.0, df)
        df[np.isnan(errors) | (df < 1.0)] = np.nan
        return Spread(errors, df, np.where(np.isnan(errors), "none", kinds), table), notices

"""Which ``cov_type`` a statistic gets, and its standard error from draws that are run once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import Traits
from panel_trop.estimators.study import Study
from panel_trop.exceptions import InferenceWarning, PanelTropWarning, counted, listed
from panel_trop.inference.bootstrap import Bootstrap, Jackknife
from panel_trop.inference.clusters import (
    MIN_CLUSTERS,
    SampleSizes,
    sample_sizes,
    treatment_groups,
    units_of,
)
from panel_trop.inference.draws import (
    Averages,
    Draws,
    PerDose,
    Procedure,
    Splice,
    by_arm,
    deviations,
    overall,
    root_mean_square,
)
from panel_trop.inference.intervals import StandardErrors
from panel_trop.inference.method import Estimand, Method, noun
from panel_trop.inference.options import PLACEBOS, InferenceOptions
from panel_trop.inference.placebo import PlainPlacebo
from panel_trop.inference.prediction_errors import NO_NOISE, move_as_one, rounding_error
from panel_trop.inference.slopes import (
    FEWEST_CLUSTERS,
    ORDINARY_SHIFT,
    SlopeErrors,
    baseline_factors,
    few_clusters,
    slope_shares,
)
from panel_trop.inference.studentized import Studentized
from panel_trop.runtime.parallel import Runner

METHODS: dict[str, type[Method]] = {
    "bootstrap": Bootstrap,
    "jackknife": Jackknife,
    "placebo": PlainPlacebo,
    "studentized": Studentized,
}


@dataclass(frozen=True)
class Choice:
    """A fit's ``cov_type``, and the `obstacle` if it cannot run.

    `small_groups` is the one for statistics that rest on too few treated clusters to resample.
    """

    kind: str
    obstacle: str | None = None
    small_groups: str = "studentized"

    @property
    def runs(self) -> bool:
        """Whether there is a standard error."""
        return self.kind != "none" and self.obstacle is None


def _automatic(study: Study, traits: Traits) -> str:
    """Return the bootstrap from five treated clusters on, and otherwise the studentized placebo."""
    groups = treatment_groups(study)
    many_controls = len(groups.controls) >= MIN_CLUSTERS
    # Effects in proportion to size differ widely, which the bootstrap would count as noise.
    if traits.relative and (many_controls or study.sample.strata is None):
        return "studentized"
    if len(groups.treated) >= max(MIN_CLUSTERS, len(groups.controls)):
        return "bootstrap"
    few = sample_sizes(study, study.sample, overall(study.shares)).few_treated[0]
    if study.sample.arms is not None and many_controls:  # one kind gives the arms' covariance
        few |= sample_sizes(study, study.sample, by_arm(study)).few_treated.any()
    return "studentized" if few else "bootstrap"


def choose(study: Study, options: InferenceOptions, traits: Traits) -> Choice:
    """Apply the rule for ``"auto"``, and check that the method can run."""
    kind = _automatic(study, traits) if options.cov_type == "auto" else options.cov_type
    if kind == "none":
        return Choice(kind)
    small_groups = "placebo" if kind == "placebo" else "studentized"
    return Choice(kind, METHODS[kind].obstacle(study, options), small_groups)


def kinds_for(
    sizes: SampleSizes, choice: Choice, options: InferenceOptions, as_asked: bool
) -> tuple[NDArray[np.str_], list[PanelTropWarning]]:
    """Return the ``cov_type`` of each statistic, and the reasons where it has none.

    With `as_asked`, even one on too few treated clusters to resample keeps the fit's own.
    """
    kinds = np.full(len(sizes.n_treated), choice.kind if choice.runs else "none", "U11")
    kinds[sizes.n_treated == 0] = "none"
    may_switch = choice.kind not in PLACEBOS and not as_asked
    small = sizes.few_treated & (kinds != "none") & may_switch
    kinds[small] = choice.small_groups
    unsupported = small & (sizes.n_placebos < MIN_CLUSTERS)
    alone = sizes.one_control | (np.isin(kinds, PLACEBOS) & (sizes.n_placebos < 2))
    alone &= (kinds != "none") & ~unsupported
    kinds[unsupported | alone] = "none"
    what = noun(options)
    reasons = []
    if unsupported.any():
        placebos = counted(int(sizes.n_placebos[unsupported].max()), f"untreated {what}")
        reasons.append(
            f"{counted(int(unsupported.sum()), 'group')}, with too few treated {what}s for the "
            f"{choice.kind}, because the placebo would have only {placebos}"
        )
    if alone.any():
        reasons.append(
            f"{counted(int(alone.sum()), 'group')}, compared with one control {what} only"
        )
    return kinds, [InferenceWarning(f"The standard error is NaN for {why}.") for why in reasons]


def _withhold(errors: Floats, flagged: Mask, reason: str) -> list[PanelTropWarning]:
    """Make some standard errors NaN, and return a warning that says why."""
    n = int((flagged & ~np.isnan(errors)).sum())
    errors[flagged] = np.nan
    message = f"The standard error is NaN for {counted(n, 'estimate')}: {reason}."
    return [InferenceWarning(message)] if n else []


@dataclass(eq=False)
class VarianceEstimator:
    """The inference of one fit. It keeps the draws and slopes of each procedure under its key.

    `reported` is the average effect's standard error and degrees of freedom, in a result that was
    saved under other formulas. `doses` are those of the targets, under ``dose(x)``.
    """

    study: Study
    procedure: Procedure
    options: InferenceOptions
    choice: Choice
    methods: dict[str, Method] = field(default_factory=dict)
    kept_draws: dict[tuple[Hashable, str], Draws] = field(default_factory=dict)
    kept_slopes: dict[Hashable, SlopeErrors] = field(default_factory=dict)
    reported: tuple[float, float] | None = None
    doses: Floats | None = None

    @property
    def kind(self) -> str:
        """The fit's own ``cov_type``."""
        return self.choice.kind

    def method(self, kind: str) -> Method:
        """Return the method that a ``cov_type`` names, as this fit's options set it up."""
        if kind not in self.methods:
            traits = self.procedure.estimator.traits
            self.methods[kind] = METHODS[kind].of(self.study, self.options, traits)
        return self.methods[kind]

    @property
    def placebo(self) -> PlainPlacebo:
        """The plain placebo, whose draws the rank tests use."""
        method = self.method("placebo")
        assert isinstance(method, PlainPlacebo)
        return method

    def draws(self, kind: str, runner: Runner, procedure: Procedure | None = None) -> Draws:
        """Return the draws of the fit, or of a check's `procedure`."""
        procedure = procedure or self.procedure
        if isinstance(procedure, Splice):
            own = self.procedure
            if self.reported and kind == "studentized":  # those of format 1 pair with no new ones
                own = replace(own, key="again")
            refitted = self.draws(kind, runner, procedure.refit)
            return procedure.draws(self.study, refitted, self.draws(kind, runner, own))
        key = procedure.key, kind
        if key not in self.kept_draws:
            self.kept_draws[key] = self.method(kind).draws(self.study, procedure, runner)
        return self.kept_draws[key]

    def slopes(self, procedure: Procedure) -> SlopeErrors:
        """Return how the covariates' slopes err, and how that moves the effects."""
        if isinstance(procedure, Splice):
            own = self.slopes(self.procedure)
            shifts = procedure.join(self.study, self.slopes(procedure.refit).shifts, own.shifts)
            return replace(own, shifts=shifts)
        if procedure.key not in self.kept_slopes:
            self.kept_slopes[procedure.key] = SlopeErrors.of(self.study, procedure)
        return self.kept_slopes[procedure.key]

    def overall(self) -> Averages:
        """Return the average effect on the treated, or that of a unit of dose, as a statistic."""
        if self.doses is not None:
            return PerDose(np.zeros(len(self.doses), np.intp), self.study.shares, doses=self.doses)
        return overall(self.study.shares)

    def shows_no_noise(self, procedure: Procedure, placebos: Positions | None = None) -> bool:
        """Say whether the placebo clusters, by default the controls, move as one."""
        clusters = treatment_groups(self.study).controls if placebos is None else placebos
        return move_as_one(procedure.rescaled(self.study), units_of(self.study, clusters))

    def _choice_for(self, procedure: Procedure) -> Choice:
        """A file may hold plain placebo draws for small groups, but a check has to run its own."""
        if procedure.key is None or self.kind == "placebo":
            return self.choice
        return replace(self.choice, small_groups="studentized")

    def _slope_variances(
        self, estimand: Estimand, procedure: Procedure, kinds: NDArray[np.str_], runner: Runner
    ) -> Floats:
        """Return the variance from the slopes' errors that the draws do not show.

        A placebo shows none of it, because its units have covariates of their own. The other
        kinds show how the slopes vary, but not how far learnt ones were shrunk.
        """
        unseen = np.isin(kinds, PLACEBOS)
        if procedure.held.traits.learnt_slopes:
            unseen = kinds != "none"
        if not len(estimand.sample.covariates) or not unseen.any():
            return np.zeros(len(kinds))
        slopes = self.slopes(procedure)
        moves = slopes.moves(estimand)
        variances = slopes.variances(moves)
        if (kinds == "placebo").any():
            unusual = slopes.beyond_placebos(estimand, self.options.seed)
            variances *= (kinds != "placebo") | unusual
        for kind in set(kinds.tolist()) - {"none", *PLACEBOS}:
            drawn = deviations(kind, self.draws(kind, runner, procedure).coefficients)
            shown = np.nan_to_num(root_mean_square(np.nan_to_num(drawn) @ moves)) ** 2
            variances -= np.where(kinds == kind, shown, 0.0)
        return np.where(unseen, variances, 0.0)

    def _allow_for_few_clusters(
        self, estimand: Estimand, procedure: Procedure, errors: Floats, df: Floats
    ) -> list[PanelTropWarning]:
        """Widen, in place, the intervals that rest on a slope which few clusters decide.

        Residuals from n clusters show (n − 1) / n of a slope's variance, with n − 1 degrees of
        freedom. Satterthwaite's rule joins those to the rest.
        """
        sample = procedure.rescaled(self.study)
        few = few_clusters(sample, self.study.clusters)
        if not few.any() or np.isnan(errors).all():
            return []
        moves = self.slopes(procedure).moves(estimand) * few[:, None]
        shares, deciding = slope_shares(sample, self.study.clusters, moves, errors)
        slope_df = np.maximum(deciding, FEWEST_CLUSTERS) - 1.0
        errors *= np.sqrt(1.0 + shares / slope_df)
        with np.errstate(divide="ignore"):
            joined = 1.0 / ((1.0 - shares) ** 2 / df + shares**2 / slope_df)
        np.minimum(df, joined, out=df, where=shares > 0.0)
        reason = (
            f"the covariate {listed(list(compress(self.study.covariates, few)))} moves under "
            "treatment, and one unit or cluster decides its slope, so no draw shows the error of "
            "that slope. Drop the covariate, or subtract it from the outcome at a slope that you "
            "know"
        )
        return _withhold(errors, deciding < FEWEST_CLUSTERS, reason)

    def _from_draws(
        self, estimand: Estimand, procedure: Procedure, kinds: NDArray[np.str_], runner: Runner
    ) -> tuple[Floats, Floats, list[PanelTropWarning]]:
        """Return each statistic's deviations and degrees of freedom under its own method."""
        parts = {}
        notices = []
        for kind in sorted(set(kinds.tolist()) - {"none"}):
            draws = self.draws(kind, runner, procedure)
            parts[kind] = self.method(kind).deviations(draws, estimand)
            if procedure.key is not None or kind != self.kind:  # the fit has reported its own
                notices += draws.notices()
        n_draws = max((len(values) for values, _ in parts.values()), default=0)
        table = np.full((n_draws, len(kinds)), np.nan)
        df = np.full(len(kinds), np.nan)
        for kind, (values, own_df) in parts.items():
            table[: len(values), kinds == kind] = values[:, kinds == kind]
            df[kinds == kind] = own_df[kinds == kind]
        reference = estimand.reference
        if reference is not None:
            df = np.where(kinds == kinds[reference], np.minimum(df, df[reference]), df)
        return table, df, notices

    def _is_reported(self, estimand: Estimand, kinds: NDArray[np.str_]) -> bool:
        """Say whether the estimand is the fit's ATT, under the fit's own ``cov_type``."""
        averages = estimand.averages
        if estimand.sample is not self.study.sample or estimand.reference is not None:
            return False
        whole = averages.sums is None and kinds.tolist() == [self.kind]
        return whole and np.allclose(averages.weights, self.study.shares, rtol=1e-12, atol=0.0)

    def standard_errors(
        self,
        averages: Averages,
        runner: Runner,
        procedure: Procedure | None = None,
        as_asked: bool = False,
        reference: int | None = None,
    ) -> tuple[StandardErrors, list[PanelTropWarning]]:
        """Return the standard errors of some averages, and warnings that the fit has not given.

        A statistic on too few treated clusters to resample gets the studentized placebo, unless
        `as_asked` holds it to the fit's own kind. With a `reference`, that statistic is
        subtracted from each, and a pair gets what its weaker side needs.
        """
        # Choose each statistic's cov_type by its effective sample size.
        procedure = procedure or self.procedure
        choice = self._choice_for(procedure)
        sample = procedure.sample(self.study)
        groups = treatment_groups(self.study)
        placebos = groups.controls if choice.small_groups == "placebo" else groups.placebos
        sizes = sample_sizes(self.study, sample, averages, placebos)
        estimand = Estimand(self.study, sample, averages, sizes, reference)
        kinds, notices = kinds_for(sizes, choice, self.options, as_asked)
        if reference is not None and kinds[reference] in ("none", choice.small_groups):
            kinds[kinds != "none"] = kinds[reference]

        # Take the root mean square of its draws.
        table, df, more = self._from_draws(estimand, procedure, kinds, runner)
        notices += more
        by_placebo = np.isin(kinds, PLACEBOS)
        if by_placebo.any():
            table *= np.where(by_placebo, baseline_factors(estimand), 1.0)
        drawn = root_mean_square(table)
        lacking = int((np.isnan(drawn) & (kinds != "none")).sum())
        if lacking:
            message = f"The standard error is NaN for {counted(lacking, 'estimate')}"
            notices.append(InferenceWarning(f"{message} that too few draws could compute."))

        # Add the error of the slopes, and withhold what the data cannot show.
        added = self._slope_variances(estimand, procedure, kinds, runner)
        errors = np.sqrt(drawn**2 + np.maximum(added - ORDINARY_SHIFT * drawn**2, 0.0))
        noiseless = drawn <= rounding_error(sample) * np.maximum(sizes.mass, sizes.other_mass)
        if by_placebo.any() and self.shows_no_noise(procedure, placebos):
            noiseless |= by_placebo
        if reference is not None:
            noiseless[reference] = False  # its difference from itself is exactly zero
        notices += _withhold(errors, noiseless, NO_NOISE)
        notices += self._allow_for_few_clusters(estimand, procedure, errors, df)
        if self.reported and self._is_reported(estimand, kinds):
            errors[0], df[0] = self.reported

        # Bands and contrasts read the deviations, so those must match the final errors.
        table *= np.divide(errors, drawn, out=np.ones(len(errors)), where=errors * drawn > 0.0)
        df[np.isnan(errors) | (df < 1.0)] = np.nan
        kinds = np.where(np.isnan(errors), "none", kinds)
        return StandardErrors(errors, df, kinds, table), notices


class ArmVariance(VarianceEstimator):
    """The inference of one arm. Every interval is the `whole` fit's, so no number has two.

    `cells` flags the arm's among the whole fit's targets. Only the rank tests draw for themselves,
    because they give out this arm's treatment alone.
    """

    def __init__(self, whole: VarianceEstimator, study: Study, cells: Mask, kind: str) -> None:
        traits = whole.procedure.estimator.traits
        choice = choose(study, replace(whole.options, cov_type=kind), traits)
        super().__init__(study, whole.procedure, whole.options, choice)
        self.whole = whole
        self.cells = cells

    def standard_errors(
        self,
        averages: Averages,
        runner: Runner,
        procedure: Procedure | None = None,
        as_asked: bool = False,
        reference: int | None = None,
    ) -> tuple[StandardErrors, list[PanelTropWarning]]:
        if procedure is None:
            averages = averages.among(self.cells)
        else:
            procedure = replace(procedure, key=(self.cells.tobytes(), procedure.key))
        return self.whole.standard_errors(averages, runner, procedure, False, reference)

"""The report's robustness checks, and the objections that they raise to the finding.

An objection is a sentence; `PASSED` if the check found nothing; or None if it could not tell.
A finding of no clear effect is questioned by a poor comparison, or by signs of an effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panel_trop.checks import leads
from panel_trop.checks.backdating import backdate, bias_bounds, reach_back
from panel_trop.checks.leads import carryover_test
from panel_trop.checks.leave_one_out import candidates, leave_one_out
from panel_trop.checks.placebo_tests import PlaceboTest, placebo_test
from panel_trop.exceptions import PanelError, counted
from panel_trop.fitting import pipeline
from panel_trop.fitting.catalogue import build
from panel_trop.inference.options import InferenceOptions
from panel_trop.presentation.formatting import (
    between,
    fixed,
    p_value,
    percentage,
    rounded,
)
from panel_trop.presentation.naming import Noun, noun_of
from panel_trop.presentation.opening import LARGE_SHARE, PASSED, Finding
from panel_trop.presentation.page import paragraph, table
from panel_trop.presentation.sections import Sections, aside
from panel_trop.presentation.subject import are_codes, interval, joined, stretch
from panel_trop.presentation.summary import LEADS
from panel_trop.tidy.contrasts import arm_of

_SIZE = 0.05
_COMMON = 0.1  # the share of placebos that must match an estimate to make it unremarkable
_OTHER_ESTIMATORS = ("trop", "adaptive", "sdid", "sc", "did")
_POOLED = 2000  # cells, beyond which TROP's local method would take longer than all the checks
_QUICKER: dict[str, dict[str, Any]] = {"trop": {"method": "pooled"}}
_FEWER_DRAWS = 50  # for the other estimators on such a panel; a standard error is then off by 10%
_LINGERING = 3
_BESIDE_THE_TESTS = (
    " The equivalence test is one-sided, and measures from before the periods that it tests, so its"
    " margins need not match the figure's intervals. The grey band covers all the periods at once."
)


def n_as_large(test: PlaceboTest) -> int:
    """Count the placebos whose statistic is at least as large as the treated units'."""
    return int((np.abs(test.distribution) >= abs(test.stat) * (1.0 - 1e-9)).sum())


def _common(test: PlaceboTest) -> bool:
    """Say whether so many placebos match the estimate that it is unremarkable."""
    return n_as_large(test) > _COMMON * len(test.distribution)


def _passed(test: PlaceboTest) -> str | None:
    """Return the verdict of a rank test that found nothing: none, if it had too few trials."""
    return PASSED if test.smallest_pvalue <= _COMMON else None


def pretrend_objection(pvalue: float) -> str:
    """Object if the pre-trend test rejects."""
    if pvalue >= _SIZE:
        return PASSED
    return (
        "In the periods just before treatment, the treated units already differ from their "
        f"comparison ({p_value(pvalue)})."
    )


def leave_one_out_objection(finding: Finding, estimates: dict[str, float]) -> str | None:
    """Object if one control decides the finding. `estimates` come largest change first."""
    for unit, estimate in estimates.items():
        if finding.contradicted_by(estimate):
            without = rounded(estimate)
            return f"Much rests on one control: without {unit}, the estimate is {without}."
    return PASSED if np.isfinite(list(estimates.values())).any() else None


def placebo_objection(finding: Finding, size: PlaceboTest, ratio: PlaceboTest) -> str | None:
    """Object if the in-space placebo tests, by size and by RMSPE ratio, contradict the finding."""
    if not len(size.distribution):
        return None
    if finding.null:
        if max(size.pvalue, ratio.pvalue) <= _SIZE:
            return f"The estimate does stand out among the placebos ({p_value(size.pvalue)})."
        return PASSED
    if not _common(size) and not _common(ratio):
        return _passed(size)
    by_size, by_ratio = (
        f"{f'{n:,}' if (n := n_as_large(test)) else 'none'} of {len(test.distribution):,}"
        for test in (size, ratio)
    )
    if not _common(size):
        return (
            f"Measured against how well each was predicted before, {by_ratio} placebos among "
            f"untreated units show as much, though {by_size} do by size alone."
        )
    return (
        f"Untreated units show an effect as large in {by_size} placebos. Allowing for how well "
        f"each was predicted before, {by_ratio} do."
    )


def backdate_objection(finding: Finding, earlier: Finding, periods: int) -> str | None:
    """Object if the backdated estimate is significant, or is large beside the real one."""
    share = earlier.estimate / finding.estimate if finding.estimate else np.inf
    if not earlier.clear and (finding.null or abs(share) < LARGE_SHARE):
        return PASSED if earlier.null or not finding.null else None
    comparison = ""
    if not finding.null:
        size = "more than" if abs(share) > 1.0 else f"{percentage(abs(share))} of"
        comparison = f", which is {size} the estimate itself"
        if share < 0.0:
            comparison += ", with the other sign"
    doubt = ", though that may be noise" if earlier.null else ""
    return (
        f"At a false date, {counted(periods, 'period')} before the treatment began, the method "
        f"finds an effect of {rounded(earlier.estimate)}{comparison}{doubt}."
    )


def in_time_objection(finding: Finding, test: PlaceboTest) -> str | None:
    """Object if the in-time placebos often show an effect as large."""
    if finding.null or not len(test.distribution):
        return None
    if not _common(test):
        return _passed(test)
    return (
        f"The same units show an effect as large at {n_as_large(test):,} of "
        f"{counted(len(test.distribution), 'earlier start')}, when nothing had happened."
    )


def bias_objection(finding: Finding, breakdown: float) -> str | None:
    """Object if a bias no larger than the pre-trend brings zero into the interval."""
    if not finding.clear:
        return None
    if not breakdown < 1.0:
        return PASSED
    return (
        "If we allow for a drift like that before treatment, and for its sampling error, "
        "the effect cannot be told from zero."
    )


def carryover_objection(estimate: float, pvalue: float) -> str | None:
    """Object if the effect after the treatment ends is significant."""
    if np.isnan(pvalue):
        return None
    if pvalue >= _SIZE:
        return PASSED
    return (
        f"An effect of {rounded(estimate)} lingers after the treatment ends ({p_value(pvalue)}), "
        "in periods that the estimate takes to be free of it."
    )


def estimator_objection(finding: Finding, others: Sequence[tuple[str, Finding]]) -> str | None:
    """Object if another estimator contradicts the estimate, or most differ on its significance."""
    if not others:
        return None
    far = [
        f"{n} gives {rounded(o.estimate)}" for n, o in others if finding.contradicted_by(o.estimate)
    ]
    if far:
        return f"Not every estimator agrees: {joined(far)}."
    differ = [n for n, o in others if (o.null and finding.clear) or (o.clear and finding.null)]
    if 2 * len(differ) <= len(others):
        return PASSED
    zero = "includes" if finding.clear else "excludes"
    return f"With most of the other estimators ({joined(differ)}), the interval {zero} zero."


class CheckSections(Sections):
    """Adds the sections that run a check. Each records its objection, for the opening."""

    def _record(self, name: str, objection: str | None) -> None:
        """Keep an objection that holds no label, in the reader's nouns."""
        self.objections[name] = objection and self.nouns.reword(objection)

    @property
    def _cohorts(self) -> int:
        sample = self.fit.study.sample
        return len(set(self.fit.panel.adoption[sample.rows[sample.treated_units]]))

    def event_study(self) -> Iterator[str]:
        fit = self.fit
        drawn = not self.fit.traits.constant_effect
        if drawn:
            yield self._plot("event_study", "The effect in each period since the first treatment")
        zero = leads.pretrend_test(fit, LEADS)
        small = leads.equivalence_test(fit, LEADS, None)
        if np.isnan(zero.pvalue):
            raise PanelError("The periods before treatment have no standard error.")
        self._record("event_study", pretrend_objection(zero.pvalue))
        tested = stretch(zero.leads, fit.choices.anticipation, "before treatment", "anticipation")
        tested = self.nouns.reword(tested)
        effect = abs(fit.effects @ fit.study.shares)
        beside = "more" if small.smallest_margin > effect else "less"
        yield paragraph(
            f"For {tested}, the test of no effect gives {p_value(zero.pvalue)}. The test that all "
            f"lie within {rounded(small.margin)} of zero, an equivalence test, gives "
            f"{p_value(small.pvalue)}. It would pass with a margin of "
            f"{rounded(small.smallest_margin)}, which is {beside} than the size of the average "
            "effect."
        )
        yield self._reading(
            "The periods before treatment are estimated as if they were treated, so under parallel "
            "trends their effects are near zero. A small p-value in the first test says that they "
            "are not, and a large one does not show that they are. A small p-value in the "
            "equivalence test says that they lie within its margin, which is never wider than the "
            "estimated effect." + (_BESIDE_THE_TESTS if drawn else "")
        )

    def leave_one_out(self) -> Iterator[str]:
        found = leave_one_out(self.fit)
        cluster = self.fit.choices.cluster
        noun = (
            self.nouns.unit if cluster is None else noun_of(cluster, self.labels, Noun("cluster"))
        )
        names = [self.labels(unit) for unit in found.index]
        if are_codes(names):
            names = [f"{noun} {name}" for name in names]
        without = dict(zip(names, found["estimate"], strict=True))
        self.objections["leave_one_out"] = leave_one_out_objection(self.finding, without)
        which = f"{len(found):,} controls"
        if cluster is not None:
            which = f"{len(found):,} {noun.many} that have controls"
        if len(found) < len(candidates(self.fit)):
            which = f"the {which} of most influence"
        yield paragraph(
            f"Without each of {which} in turn, the estimate runs from "
            f"{between(found['estimate'].min(), found['estimate'].max())}. It moves most without "
            f"{names[0]}."
        )
        yield self._plot(
            "leave_one_out", "The estimate without each of the controls that matter most"
        )
        yield self._reading(
            "Moves that are small beside the interval mean that no one control decides it."
        )

    def placebo(self) -> Iterator[str]:
        size = placebo_test(self.fit)
        ratio = placebo_test(self.fit, "rmspe_ratio")
        if np.isnan(size.pvalue):
            raise PanelError("The placebos give no p-value.")
        self._record("placebo", placebo_objection(self.finding, size, ratio))
        yield paragraph(
            f"Ranked by size among {len(size.distribution):,} placebos, the estimate has "
            f"{p_value(size.pvalue)}. The gaps after treatment are {rounded(ratio.stat)} times "
            f"those before it; ranked by that ratio, {p_value(ratio.pvalue)}. With this many "
            f"placebos, the best possible is {p_value(size.smallest_pvalue)}."
        )
        yield self._plot("placebo_paths", "The treated units' gaps among those of the placebos")
        yield self._reading(
            "Each grey line pretends that untreated units were treated. A real effect stands out "
            "from them after the dashed line, and not before it."
        )

    def backdate(self) -> Iterator[str]:
        periods = max(1, reach_back(self.fit)[1])
        earlier = backdate(self.fit, periods)
        self._record("backdate", backdate_objection(self.finding, Finding.of(earlier), periods))
        moved = stretch(periods, self.fit.choices.anticipation, "before it", "anticipation")
        yield paragraph(
            f"With the treatment moved to {self.nouns.reword(moved)}, the estimate is "
            f"{rounded(earlier.att)} (95% interval: {interval(earlier)})."
        )
        yield self._reading(
            "Nothing had happened yet, so this should be near zero. If it is not, the treated "
            "units were already drifting from their comparison."
        )

    def earlier_starts(self) -> Iterator[str]:
        test = placebo_test(self.fit, over="time")
        if np.isnan(test.pvalue):
            raise PanelError("The earlier starts give no p-value.")
        self._record("earlier_starts", in_time_objection(self.finding, test))
        starts = len(test.distribution)
        large = n_as_large(test)
        separate = round(1.0 / test.smallest_pvalue) - 1
        shown = f"{large:,}" if large else "none"
        verb = "shows" if large < 2 else "show"
        worth = f" They overlap, and count as {counted(separate, 'separate trial')}."
        best = f"; the best possible is {fixed(test.smallest_pvalue, 3)}"
        yield paragraph(
            f"The same {self.nouns.unit.many} were tried at {counted(starts, 'earlier start')}, "
            f"and {shown} {verb} an effect as large."
            f"{worth if separate < starts else ''} That gives "
            f"{p_value(test.pvalue)}{best if large else ', the best that this history allows'}."
        )
        yield self._reading(
            "This compares the treated units with their own past. A short history cannot give a "
            "small p-value, however large the effect, so the count says more."
        )

    def bias_bounds(self) -> Iterator[str]:
        found = bias_bounds(self.fit, 1.0, 0.95)
        breakdown = found.attrs["breakdown"]
        lower, upper = found.iloc[0]
        self.objections["bias_bounds"] = bias_objection(self.finding, breakdown)
        reach = {
            0.0: "It includes zero even with no allowance.",
            np.inf: "It excludes zero under any multiple of that allowance.",
        }.get(breakdown, f"It excludes zero up to {rounded(breakdown)} times that allowance.")
        source = "at each cohort's own false date" if self._cohorts > 1 else "at the false date"
        yield paragraph(
            f"Had the drift that shows {source} gone on, it would cause a bias of "
            f"{rounded(abs(found.attrs['backdated']))}. Allowing for that bias and for its "
            f"sampling error, the interval becomes {between(lower, upper)}. {reach}"
        )
        yield self._plot("bias_bounds", "The interval as more bias is allowed")
        yield self._reading(
            "A multiple of one lets the drift after treatment be as bad as the drift before it. "
            + (
                "There is no clear effect to overturn, and bias only widens what is plausible."
                if self.finding.null
                else "The later the interval reaches zero, the more bias the finding can bear."
            )
        )

    def carryover(self) -> Iterator[str]:
        fit = self.fit
        masked = self.fit.choices.carryover
        test = carryover_test(fit, _LINGERING)
        if fit.traits.after_spells:
            self._record("carryover", carryover_objection(test.estimate, test.pvalue))
        else:  # the estimate holds either way
            self.objections.pop("carryover", None)
        after = stretch(_LINGERING, masked, "after a spell ends", "carryover")
        yield paragraph(
            f"In {self.nouns.reword(after)}, the average "
            f"effect is {rounded(test.estimate)} ({p_value(test.pvalue)})."
        )
        yield self._reading(
            "The estimate assumes that this is zero. If it is not, fit again with "
            f"carryover={masked + _LINGERING}."
            if fit.traits.after_spells
            else "The estimate never compares with these periods, so it holds either way. It "
            "leaves out whatever effect lingers in them."
        )

    def _other_findings(
        self, options: InferenceOptions, pooled: bool
    ) -> tuple[list[tuple[str, Finding]], list[str]]:
        """Fit the other estimators to the same data. Return their findings, and any refusals."""
        fit = self.fit.whole or self.fit
        choices = replace(
            fit.choices, time_distance=None, unit_distance=None, anticipation=0, carryover=0
        )
        shared: dict[str, Any] = {"relative": fit.traits.relative, "seed": options.seed}
        if fit.traits.learnt_slopes:
            shared["covariate_method"] = "learnt"
        findings = []
        refusals = []
        for key in _OTHER_ESTIMATORS:
            quicker = _QUICKER.get(key, {}) if pooled else {}
            estimator = build(key, **shared, **quicker)
            if estimator.traits.name == fit.traits.name:
                continue
            name = estimator.traits.title if pooled else estimator.traits.name
            request = pipeline.Request(estimator, choices, options, fit.run)
            try:
                other = fit.remember(("rival", name), partial(pipeline.run, fit.panel, request))
                if self.fit.whole:
                    other = arm_of(other, self.fit.effect_names[0])
                findings.append((name, Finding.of(other)))
            except PanelError as error:
                refusals.append(self.subject.message(str(error)))
        return findings, refusals

    def estimators(self) -> Iterator[str]:
        fit = self.fit.whole or self.fit
        options = fit.variance.options
        pooled = fit.study.sample.outcome.size > _POOLED
        fewer = pooled and fit.variance.kind == "bootstrap" and options.reps > _FEWER_DRAWS
        if fewer:
            options = replace(options, reps=_FEWER_DRAWS)
        others, refusals = self._other_findings(options, pooled)
        self.objections["estimators"] = estimator_objection(self.finding, others)
        found = [(f"{fit.traits.name} (this report)", self.finding), *others]
        rows = [(name, rounded(own.estimate), between(own.lower, own.upper)) for name, own in found]
        yield table(["Estimator", "Estimate", "95% interval"], rows)
        yield from map(aside, refusals)
        if fewer and others:
            yield aside(
                "The others' intervals are rough, since they rest on fewer bootstrap replications. "
                "Fit an estimator by itself for an interval to quote."
            )
        yield self._reading(
            "All have this fit's weights, clusters and covariates, if any, and each makes its own "
            "comparison: TROP is the triply robust panel estimator, SC synthetic control, DID "
            "difference in differences, and SDID a synthetic form of it. "
            "A wide spread means that the answer depends on which comparison you trust."
        )

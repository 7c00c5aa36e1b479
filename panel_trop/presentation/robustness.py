"""The sections of the report that run a robustness check."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panel_trop.checks import leads
from panel_trop.checks.backdating import backdate, bias_bounds, reach_back
from panel_trop.checks.leads import carryover_test
from panel_trop.checks.leave_one_out import candidates, leave_one_out
from panel_trop.checks.placebo_tests import placebo_test
from panel_trop.exceptions import PanelError, counted
from panel_trop.fitting import pipeline
from panel_trop.fitting.catalogue import build
from panel_trop.inference.options import InferenceOptions
from panel_trop.presentation.formatting import (
    between,
    fixed,
    p_value,
    rounded,
)
from panel_trop.presentation.naming import Noun, noun_of
from panel_trop.presentation.objections import (
    backdate_objection,
    bias_objection,
    carryover_objection,
    estimator_objection,
    in_time_objection,
    leave_one_out_objection,
    n_as_large,
    placebo_objection,
    pretrend_objection,
)
from panel_trop.presentation.opening import Finding
from panel_trop.presentation.page import paragraph, table
from panel_trop.presentation.sections import Sections, aside
from panel_trop.presentation.subject import are_codes, interval, stretch
from panel_trop.presentation.summary import LEADS
from panel_trop.tidy.contrasts import arm_of

_OTHER_ESTIMATORS = ("trop", "adaptive", "sdid", "sc", "did")
_POOLED = 2000  # cells, beyond which TROP's local method would take longer than all the checks
_QUICKER: dict[str, dict[str, Any]] = {"trop": {"method": "pooled"}}
_FEWER_DRAWS = 50  # for the other estimators on such a panel; a standard error is then off by 10%
_LINGERING = 3
_BESIDE_THE_TESTS = (
    " The equivalence test is one-sided, and measures from before the periods that it tests, so its"
    " margins need not match the figure's intervals. The grey band covers all the periods at once."
)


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

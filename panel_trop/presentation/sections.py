"""What the report says: each section's finding, its figure or table, and how to read it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.checks import leads
from panel_trop.checks.backdating import backdate, bias_bounds, reach_back
from panel_trop.checks.leads import carryover_test
from panel_trop.checks.leave_one_out import candidates, leave_one_out
from panel_trop.checks.placebo_tests import placebo_test
from panel_trop.exceptions import PanelError, counted, require
from panel_trop.fitting import pipeline
from panel_trop.fitting.catalogue import build
from panel_trop.fitting.fit import Fit
from panel_trop.presentation import opening as verdicts
from panel_trop.presentation import page, plots
from panel_trop.presentation.labels import Noun, capital, name_of, noun_of
from panel_trop.presentation.opening import Finding, n_as_large
from panel_trop.presentation.page import paragraph, table
from panel_trop.presentation.subject import (
    Subject,
    are_codes,
    assumption,
    between,
    figure,
    interval,
    joined,
    p_value,
    pattern,
    stretch,
)
from panel_trop.presentation.summary import notes
from panel_trop.tidy.contrasts import arm_of
from panel_trop.tidy.plot_data import plot_data
from panel_trop.tidy.weights import donors

_RIVALS = ("trop", "adaptive", "sdid", "sc", "did")
_POOLED = 2000  # cells, beyond which TROP's local method would take longer than all the checks
_QUICKER: dict[str, dict[str, Any]] = {"trop": {"method": "pooled"}}
_FEWER_DRAWS = 50  # for the other estimators on such a panel; a standard error is then off by 10%
_LEADS = 5
_LINGERING = 3
_reading = partial(paragraph, look="reading")


def _in_words(note: str) -> str:
    """Name the rows of `per` as the report does."""
    return note.replace("effect_per_cost", "the return").replace(
        "cost_per_effect", "the cost of a unit of effect"
    )


TITLES = {
    "return": "What did it return?",
    "cumulative": "How did the effect add up?",
    "design": "The design",
    "trajectory": "What would have happened otherwise?",
    "event_study": "How does the effect develop?",
    "donors": "What are the treated compared with?",
    "leave_one_out": "Does one control drive the result?",
    "placebo": "Do untreated units show as much?",
    "backdate": "Does it show up at a false date?",
    "earlier_starts": "Do earlier periods show as much?",
    "bias_bounds": "How much bias would overturn it?",
    "carryover": "Does the effect outlast the treatment?",
    "estimators": "Do other estimators agree?",
    "method": "Method and assumptions",
}


class Sections:
    """Each section yields finished pieces of HTML, and raises `PanelError` if it cannot go on.

    A check also leaves its verdict, by the section's name, for the opening.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.fit = subject.fit
        self.labels = subject.labels
        self.finding = Finding.of(self.fit)
        self.lift = subject.lift()
        self.returns: pd.DataFrame | None = subject.returns()
        self.verdicts: dict[str, str | None] = {}
        self.nouns = subject.nouns

    def _reading(self, text: str) -> str:
        """Return advice on how to read a section, in the reader's nouns. It holds no label."""
        return _reading(self.nouns.reword(text))

    def _judge(self, name: str, verdict: str | None) -> None:
        """Keep a verdict that holds no label, in the reader's nouns."""
        self.verdicts[name] = verdict and self.nouns.reword(verdict)

    @property
    def _cohorts(self) -> int:
        sample = self.fit.study.sample
        return len(set(self.fit.panel.adoption[sample.rows[sample.treated_units]]))

    def write(self, name: str) -> Iterator[str]:
        """Yield the section that `TITLES` has by this name."""
        yield from getattr(self, "payoff" if name == "return" else name)()

    def _plot(self, kind: str, description: str, fit: Fit | None = None) -> str:
        try:
            figures = require("matplotlib.figure", "plot")
        except ImportError as error:
            return _reading(f"There is no figure. {error}")
        fit = fit or self.fit
        drawn = figures.Figure(figsize=(5.8, 3.7), layout="constrained")
        data = plot_data(fit, kind, _LEADS, 0.95)
        plots.draw(fit, kind, data, drawn.subplots(), 0.95, labels=self.labels.given)
        return page.image(drawn, self.nouns.reword(description))

    def payoff(self) -> Iterator[str]:
        assert self.returns is not None
        subject = self.subject
        rows = self.returns
        outcome = subject.outcome
        cost = subject.cost_name
        names = [
            f"Total effect on {outcome}" + ", with the logarithm undone" * rows.attrs["log"],
            f"{'Extra' if subject.baseline else 'Total'} {cost}",
            f"Effect for each unit of {cost}",
            f"{cost[:1].upper()}{cost[1:]} for each unit of effect",
        ]
        lines = [
            (
                name,
                figure(row.estimate),
                "known" if row.lower == row.upper else between(row.lower, row.upper),
            )
            for name, row in zip(names, rows.itertuples(), strict=True)
        ]
        yield table(["", "Estimate", "95% interval"], lines)
        yield from (
            _reading(subject.renaming.note(_in_words(note))) for note in rows.attrs["notes"]
        )
        yield self._reading(
            "The return counts the treated units while they are treated. It leaves out any effect "
            "that comes later or elsewhere."
        )

    def cumulative(self) -> Iterator[str]:
        fit = replace(self.fit, panel=self.fit.panel.declared(self.subject.log))
        yield self._plot("cumulative", "The total effect up to each period", fit)
        yield self._reading(
            "The line ends at the total effect. Where it runs flat, the treatment added no more."
        )

    def design(self) -> Iterator[str]:
        panel = self.fit.panel
        sample = self.fit.study.sample
        unit = self.nouns.unit
        units = self.subject.units
        named = f" ({', '.join(units)})"
        if len(units) > 5:  # a few of many codes would tell nothing, and may read as years
            named = "" if are_codes(units) else f" ({', '.join(units[:5])} and others)"
        never = int(((self.fit.whole or self.fit).panel.adoption[sample.rows] < 0).sum())
        first, last = map(name_of, panel.periods[[0, -1]])
        sentences = [
            f"The data follow {unit.counted(len(panel.units))} over "
            f"{self.nouns.period.counted(len(panel.periods))}, from {first} to {last}.",
            self.nouns.reword(pattern(self.fit)),
            f"The effect is measured for {unit.counted(len(units))}{named}, and {never:,} "
            f"{'is' if never == 1 else 'are'} never treated in the data.",
        ]
        aside = len(panel.units) - len(sample.outcome)
        if aside:
            sentences.append(
                f"It leaves out {unit.counted(aside)} with no usable untreated {self.nouns.period}."
            )
        if panel.within:
            within = joined([*map(self.labels, panel.within)])
            sentences.append(
                f"{capital(unit.any)} is compared only with those of the same {within}."
            )
        if panel.arms is not None:
            sentences.append("No arm serves as a comparison for another.")
        yield paragraph(" ".join(sentences))

    def trajectory(self) -> Iterator[str]:
        yield self._plot("trajectory", "The observed outcome and its counterfactual over time")
        ahead = "predicted from the periods before it" if self.fit.traits.one_step else "fitted"
        composition = {
            "on and off": " Where only some of the units are treated, the others dilute the gap.",
            "staggered": " Both lines also move as units enter and leave the average.",
        }
        yield self._reading(
            "The effect is the gap between the black line and the orange one. Before treatment the "
            f"dotted line shows each period as {ahead}, and should stay close to the black line."
            + composition.get(self.fit.panel.design, "")
        )

    def event_study(self) -> Iterator[str]:
        fit = self.fit
        drawn = not self.fit.traits.constant_effect
        if drawn:
            yield self._plot("event_study", "The effect in each period since the first treatment")
        zero = leads.pretrend_test(fit, _LEADS)
        small = leads.equivalence_test(fit, _LEADS, None)
        if np.isnan(zero.pvalue):
            raise PanelError("The periods before treatment have no standard error.")
        self._judge("event_study", verdicts.leads(zero.pvalue))
        tested = stretch(zero.leads, fit.choices.anticipation, "before treatment", "anticipation")
        tested = self.nouns.reword(tested)
        effect = abs(fit.effects @ fit.study.shares)
        beside = "more" if small.smallest_margin > effect else "less"
        yield paragraph(
            f"For {tested}, the test of no effect gives {p_value(zero.pvalue)}. The data rule out "
            f"effects there larger than {figure(small.smallest_margin)}, which is {beside} than "
            f"the size of the average effect. For a margin of {figure(small.margin)}, the test of "
            f"equivalence gives {p_value(small.pvalue)}."
        )
        yield self._reading(
            "The periods before treatment are estimated as if they were treated, so their effects "
            "should be near zero. A small first p-value says that they are not, and a large one "
            "does not show that they are. A small second one says that they lie within the margin, "
            "which is never wider than the estimated effect."
            + (" The grey band covers all the periods at once." if drawn else "")
        )

    def donors(self) -> Iterator[str]:
        ranked = donors(self.fit).unit.sort_values(ascending=False, kind="stable")
        named = ", ".join(
            f"{self.labels(unit)} ({weight:.0%})" for unit, weight in ranked[:3].items()
        )
        tied = int(np.isclose(ranked, ranked.iloc[0]).sum())
        noun = self.nouns.unit
        which = f"No {noun} stands out: {tied:,}" if 2 * tied > len(ranked) else noun.counted(tied)
        even = f"{which} have the largest weight, {ranked.iloc[0]:.1%} each."
        yield paragraph(even if tied > 3 else f"The {noun.many} of most weight are {named}.")
        yield self._plot("weights", "The weights on the control units and the untreated periods")
        yield self._reading(
            "The comparison rests on these units and periods. Ask whether the heavy ones had a "
            "shock of their own, or felt the treatment too."
        )

    def leave_one_out(self) -> Iterator[str]:
        found = leave_one_out(self.fit)
        without = {self.labels(unit): estimate for unit, estimate in found["estimate"].items()}
        self.verdicts["leave_one_out"] = verdicts.leave_one_out(self.finding, without)
        which = f"{len(found):,} controls"
        cluster = self.fit.choices.cluster
        if cluster is not None:
            which = f"{len(found):,} {noun_of(cluster, self.labels, Noun('cluster')).many}"
            which += " that have controls"
        if len(found) < len(candidates(self.fit)):
            which = f"the {which} of most influence"
        yield paragraph(
            f"Without each of {which} in turn, the estimate runs from "
            f"{between(found['estimate'].min(), found['estimate'].max())}. It moves most without "
            f"{self.labels(found.index[0])}."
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
        self._judge("placebo", verdicts.placebos(self.finding, size, ratio))
        yield paragraph(
            f"Ranked by size among {len(size.distribution):,} placebos, the estimate has "
            f"{p_value(size.pvalue)}. The gaps after treatment are {figure(ratio.stat)} times "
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
        self._judge("backdate", verdicts.false_date(self.finding, Finding.of(earlier), periods))
        moved = stretch(periods, self.fit.choices.anticipation, "before it", "anticipation")
        yield paragraph(
            f"With the treatment moved to {self.nouns.reword(moved)}, the estimate is "
            f"{figure(earlier.att)} (95% interval: {interval(earlier)})."
        )
        yield self._reading(
            "Nothing had happened yet, so this should be near zero. If it is not, the treated "
            "units were already drifting from their comparison."
        )

    def earlier_starts(self) -> Iterator[str]:
        test = placebo_test(self.fit, over="time")
        if np.isnan(test.pvalue):
            raise PanelError("The earlier starts give no p-value.")
        self._judge("earlier_starts", verdicts.earlier_starts(self.finding, test))
        starts = len(test.distribution)
        large = n_as_large(test)
        separate = round(1.0 / test.smallest_pvalue) - 1
        shown = f"{large:,}" if large else "none"
        worth = f" They overlap, and count as {counted(separate, 'separate trial')}."
        best = f"; the best possible is {test.smallest_pvalue:.3f}"
        yield paragraph(
            f"The same {self.nouns.unit.many} were tried at {counted(starts, 'earlier start')}, "
            f"and {shown} show{'s' * (large < 2)} an effect as large."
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
        self.verdicts["bias_bounds"] = verdicts.bias(self.finding, breakdown)
        verdict = f"Zero enters at {figure(breakdown)} times that bias."
        if breakdown in (0.0, np.inf):
            verdict = (
                "No such bias brings zero in." if breakdown else "Zero is inside even with no bias."
            )
        source = "at each cohort's own false date" if self._cohorts > 1 else "at the false date"
        yield paragraph(
            f"Had the drift that shows {source} gone on, it would cause a bias of "
            f"{figure(abs(found.attrs['backdated']))}. Allowing for that, and for the doubt about "
            f"it, the interval becomes {between(lower, upper)}. {verdict}"
        )
        yield self._plot("bias_bounds", "The interval as more bias is allowed")
        yield self._reading(
            "A multiple of one lets the drift after treatment be as bad as the drift before it. "
            + (
                "There is no clear effect to overturn, and bias only widens what is plausible."
                if self.finding.null
                else "The further right zero enters, the more bias the finding can bear."
            )
        )

    def carryover(self) -> Iterator[str]:
        fit = self.fit
        masked = self.fit.choices.carryover
        test = carryover_test(fit, _LINGERING)
        if fit.traits.after_spells:
            self._judge("carryover", verdicts.carryover(test.estimate, test.pvalue))
        else:  # the estimate holds either way
            self.verdicts.pop("carryover", None)
        after = stretch(_LINGERING, masked, "after a spell ends", "carryover")
        yield paragraph(
            f"In {self.nouns.reword(after)}, the average "
            f"effect is {figure(test.estimate)} ({p_value(test.pvalue)})."
        )
        yield self._reading(
            "The estimate assumes that this is zero. If it is not, fit again with "
            f"carryover={masked + _LINGERING}."
            if fit.traits.after_spells
            else "The estimate never compares with these periods, so it holds either way. It "
            "leaves out whatever effect lingers in them."
        )

    def estimators(self) -> Iterator[str]:
        fit = self.fit.whole or self.fit
        others = []
        refusals = []
        options = fit.variance.options
        arm = self.fit.effect_names[0]
        choices = replace(
            fit.choices, time_distance=None, unit_distance=None, anticipation=0, carryover=0
        )
        alike: dict[str, Any] = {"relative": fit.traits.relative, "seed": options.seed}
        alike |= {"covariate_method": "learnt"} if fit.traits.learnt_slopes else {}
        pooled = fit.study.sample.outcome.size > _POOLED
        fewer = pooled and fit.variance.kind == "bootstrap" and options.reps > _FEWER_DRAWS
        if fewer:
            options = replace(options, reps=_FEWER_DRAWS)
        for key in _RIVALS:
            estimator = build(key, **alike, **(_QUICKER.get(key, {}) if pooled else {}))
            if estimator.traits.name != fit.traits.name:
                name = estimator.traits.title if pooled else estimator.traits.name
                run = partial(
                    pipeline.run, fit.panel, pipeline.Request(estimator, choices, options, fit.run)
                )
                try:
                    other = fit.remember(("rival", name), run)
                    others.append(
                        (name, Finding.of(arm_of(other, arm) if self.fit.whole else other))
                    )
                except PanelError as error:
                    refusals.append(self.subject.message(str(error)))
        self.verdicts["estimators"] = verdicts.rivals(self.finding, others)
        found = [(f"{fit.traits.name} (this report)", self.finding), *others]
        rows = [(name, figure(own.estimate), between(own.lower, own.upper)) for name, own in found]
        yield table(["Estimator", "Estimate", "95% interval"], rows)
        yield from map(_reading, refusals)
        if fewer and others:
            yield _reading(
                "The others' intervals are rough, since they rest on fewer bootstrap replications. "
                "Fit an estimator by itself for an interval to quote."
            )
        yield self._reading(
            "All have this fit's weights, clusters and covariates, if any, and each makes its own "
            "comparison: TROP is the triply robust panel estimator, SC synthetic control, DID "
            "difference in differences, and SDID a synthetic form of it. "
            "A wide spread means that the answer depends on which comparison you trust."
        )

    def method(self) -> Iterator[str]:
        fit = self.fit
        kind = self.fit.variance.kind
        inference = (
            "with no interval" if np.isnan(fit.covariance.df[0]) else f"and the inference is {kind}"
        )
        yield paragraph(
            f"The estimator is {fit.traits.title}, from panel-trop, {inference}. "
            + self.nouns.reword(assumption(fit))
        )
        renaming = self.subject.renaming
        of_data = {*fit.panel.notes, *fit.estimate.notes}
        said = [
            self.subject.message(n) if n in of_data else renaming.note(self.nouns.reword(n))
            for n in notes(fit)
        ]
        yield _reading(" ".join(dict.fromkeys(said)))

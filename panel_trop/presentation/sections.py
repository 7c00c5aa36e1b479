"""What the report says: each section's finding, its figure or table, and how to read it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panel_trop import pipeline
from panel_trop.catalogue import build
from panel_trop.checks import leads
from panel_trop.checks.backdate import backdate
from panel_trop.checks.bias_bounds import bias_bounds
from panel_trop.checks.carryover import carryover_test
from panel_trop.checks.drift import reach_back
from panel_trop.checks.leave_one_out import leave_one_out
from panel_trop.checks.placebo import placebo_test
from panel_trop.exceptions import PanelError, counted, require
from panel_trop.fit import Fit
from panel_trop.presentation import page, plots
from panel_trop.presentation.labels import name_of
from panel_trop.presentation.page import paragraph, table
from panel_trop.presentation.summary import notes
from panel_trop.presentation.wording import (
    assumption,
    between,
    figure,
    interval,
    p_value,
    pattern,
    stretch,
)
from panel_trop.tidy.lift import lift
from panel_trop.tidy.plot_data import plot_data
from panel_trop.tidy.weights import donors

_RIVALS = ("trop", "adaptive", "sdid", "sc", "did")
_POOLED = 2000  # cells, beyond which TROP's local method would take longer than all the checks
_QUICKER: dict[str, dict[str, Any]] = {"trop": {"method": "pooled"}}
_LEADS, _LINGERING = 5, 3
_reading = partial(paragraph, look="reading")


class Sections:
    """Each section yields finished pieces of HTML, and raises `PanelError` if it cannot go on."""

    def __init__(self, fit: Fit, log: bool | None) -> None:
        self.fit, self.log, self.outcome = fit, log, fit.panel.outcome_name
        self.title = f"The effect of {fit.panel.treatment_name} on {self.outcome}"
        self.units = fit.panel.units[np.sort(fit.study.sample.rows[fit.study.sample.treated_units])]

    @property
    def _cohorts(self) -> int:
        sample = self.fit.study.sample
        return len(set(self.fit.panel.adoption[sample.rows[sample.treated_units]]))

    def plan(self) -> dict[str, Callable[[], Iterator[str]]]:
        """Return the sections by title. The first has none."""
        return {
            "": self.finding,
            "The design": self.design,
            "What would have happened otherwise?": self.trajectory,
            "How does the effect develop?": self.event_study,
            "What are the treated compared with?": self.donors,
            "Does one control drive the result?": self.leave_one_out,
            "Do untreated units show as much?": self.placebos,
            "Does it show up at a false date?": self.backdate,
            "Do earlier periods show as much?": self.earlier,
            "How much bias would overturn it?": self.bounds,
            "Does the effect outlast the treatment?": self.carryover,
            "Do other estimators agree?": self.rivals,
            "Method and assumptions": self.method,
        }

    def _plot(self, kind: str, description: str) -> str:
        try:
            figures = require("matplotlib.figure", "plot")
        except ImportError as error:
            return _reading(f"There is no figure. {error}")
        drawn = figures.Figure(figsize=(5.8, 3.7), layout="constrained")
        plots.draw(self.fit, kind, plot_data(self.fit, kind, _LEADS, 0.95), drawn.subplots(), 0.95)
        return page.image(drawn, description)

    def finding(self) -> Iterator[str]:
        fit, rows = self.fit, lift(self.fit, 0.95, self.log)
        scale, weights = fit.panel.scale.declared(self.log), fit.choices.effect_weights
        rows = rows if scale.is_known else rows.iloc[:1]  # `lift` warns with the reason
        average, percent = rows.iloc[0], rows["estimate"].get("percent", np.nan)
        who = f"the {len(self.units):,} treated units"
        who = name_of(self.units[0]) if len(self.units) == 1 else who
        share = "" if np.isnan(percent) or scale.is_log else f" ({figure(abs(percent))}%)"
        undone = ""
        if scale.is_log:
            change = "fall" if percent < 0.0 else "rise"
            undone = f" With the logarithm undone, that is a {change} of {figure(abs(percent))}%."
        doubt = "There is no interval, so how certain that is cannot be said."
        if bounded := bool(np.isfinite(average["lower"])):
            zero = "includes" if average["lower"] <= 0.0 <= average["upper"] else "excludes"
            doubt = f"The 95% interval for the effect, {interval(fit)}, {zero} zero."
        yield paragraph(
            f"While treated, {self.outcome} in {who} was on average {figure(abs(fit.att))}{share} "
            f"{'lower' if fit.att < 0.0 else 'higher'} than we estimate it would otherwise have "
            f"been.{undone} {doubt}",
            "finding",
        )
        names = [
            "Average per unit and period" + f", weighted by {weights}" * (weights is not None),
            "Total over treated units and periods" + ", with the logarithm undone" * scale.is_log,
            "Percent",
        ]
        shown = zip(names, rows.itertuples(), ("", "", "%"), strict=False)
        yield table(
            ["Effect", "Estimate", "95% interval"],
            [
                (name, figure(row.estimate) + unit, between(row.lower, row.upper, unit))
                for name, row, unit in shown
                if np.isfinite(row.estimate)
            ],
        )
        yield from map(_reading, scale.notes())
        yield from (paragraph(str(notice), "warning") for notice in fit.notices)
        yield _reading(
            "The interval allows for noise, and not for bias. "
            * bounded
            + "The checks below each probe one way in which the comparison could mislead. None of "
            "them alone confirms or refutes it."
        )

    def design(self) -> Iterator[str]:
        panel, sample, periods = self.fit.panel, self.fit.study.sample, self.fit.panel.periods
        named = ", ".join(map(name_of, self.units[:5])) + " and others" * (len(self.units) > 5)
        never = int((panel.adoption[sample.rows] < 0).sum())
        aside = len(panel.units) - len(sample.outcome)
        yield paragraph(
            f"The data follow {len(panel.units):,} units over {len(periods):,} periods, "
            f"from {name_of(periods[0])} to {name_of(periods[-1])}. {pattern(self.fit)} The effect "
            f"is measured for {counted(len(self.units), 'unit')} ({named}), and "
            f"{never:,} {'is' if never == 1 else 'are'} never treated."
            + f" It leaves out {counted(aside, 'unit')} with no usable untreated period."
            * bool(aside)
        )

    def trajectory(self) -> Iterator[str]:
        yield self._plot("trajectory", "The observed outcome and its counterfactual over time")
        ahead = "predicted from the periods before it" if self.fit.traits.one_step else "fitted"
        yield _reading(
            "The effect is the gap between the black line and the orange one. Before treatment the "
            f"dotted line shows each period as {ahead}, and should stay close to the black line."
            + " Where only some of the units are treated, the others dilute the gap."
            * (self.fit.panel.design == "on and off")
        )

    def event_study(self) -> Iterator[str]:
        fit, drawn = self.fit, not self.fit.traits.constant_effect
        if drawn:
            yield self._plot("event_study", "The effect in each period since the first treatment")
        zero, small = leads.pretrend_test(fit, _LEADS), leads.equivalence_test(fit, _LEADS, None)
        if np.isnan(zero.pvalue):
            raise PanelError("The periods before treatment have no standard error.")
        tested = stretch(zero.leads, fit.choices.anticipation, "before treatment", "anticipation")
        yield paragraph(
            f"For {tested}, the test of no effect gives {p_value(zero.pvalue)}. The data rule out "
            f"effects there larger than {figure(small.smallest_margin)}. For the usual margin, "
            f"{figure(small.margin)}, the test of equivalence gives {p_value(small.pvalue)}."
        )
        yield _reading(
            "The periods before treatment are hidden and predicted, so their effects should be "
            "near zero. A small first p-value says that they are not. A small second one says "
            "that they are close to zero."
            + " The grey band covers all the periods at once."
            * drawn
        )

    def donors(self) -> Iterator[str]:
        ranked = donors(self.fit).unit.sort_values(ascending=False, kind="stable")
        named = ", ".join(f"{name_of(unit)} ({weight:.0%})" for unit, weight in ranked[:3].items())
        tied = int(np.isclose(ranked, ranked.iloc[0]).sum())
        even = f"No unit stands out: {tied:,} have the largest weight, {ranked.iloc[0]:.1%} each."
        yield paragraph(even if tied > 3 else f"The units of most weight are {named}.")
        yield self._plot("weights", "The weights on the control units and the untreated periods")
        yield _reading(
            "The comparison rests on these units and periods. Ask whether the heavy ones had a "
            "shock of their own, or felt the treatment too."
        )

    def leave_one_out(self) -> Iterator[str]:
        found, controls = leave_one_out(self.fit), len(self.fit.study.sample.controls)
        which = f"{len(found):,} controls"
        which = which if len(found) == controls else f"the {which} of most influence"
        yield paragraph(
            f"Without each of {which} in turn, the estimate runs from "
            f"{between(found['estimate'].min(), found['estimate'].max())}. It moves most without "
            f"{name_of(found.index[0])}."
        )
        yield self._plot(
            "leave_one_out", "The estimate without each of the controls that matter most"
        )
        yield _reading(
            "Moves that are small beside the interval mean that no one control decides it."
        )

    def placebos(self) -> Iterator[str]:
        size, ratio = placebo_test(self.fit), placebo_test(self.fit, "rmspe_ratio")
        yield paragraph(
            f"Ranked by size among {len(size.distribution):,} placebos, the estimate has "
            f"{p_value(size.pvalue)}. The gaps after treatment are {figure(ratio.stat)} times "
            f"those before it; ranked by that ratio, {p_value(ratio.pvalue)}. The smallest "
            f"possible is {size.smallest_pvalue:.3f}."
        )
        yield self._plot("placebo_paths", "The treated units' gaps among those of the placebos")
        yield _reading(
            "Each grey line pretends that untreated units were treated. A real effect stands out "
            "from them after the dashed line, and not before it."
        )

    def backdate(self) -> Iterator[str]:
        periods = max(1, reach_back(self.fit)[1])
        earlier = backdate(self.fit, periods)
        moved = stretch(periods, self.fit.choices.anticipation, "before it", "anticipation")
        yield paragraph(
            f"With the treatment moved to {moved}, the estimate is "
            f"{figure(earlier.att)} (95% interval: {interval(earlier)})."
        )
        yield _reading(
            "Nothing had happened yet, so this should be near zero. If it is not, the treated "
            "units were already drifting from their comparison."
        )

    def earlier(self) -> Iterator[str]:
        test = placebo_test(self.fit, over="time")
        yield paragraph(
            f"Among {counted(len(test.distribution), 'earlier start')} for the same units, the "
            f"estimate has {p_value(test.pvalue)}. The history allows no p-value below "
            f"{test.smallest_pvalue:.3f}."
        )
        yield _reading(
            "This compares the treated units with their own past. A short history cannot give a "
            "small p-value, however large the effect."
        )

    def bounds(self) -> Iterator[str]:
        found = bias_bounds(self.fit, 1.0, 0.95)
        breakdown, (lower, upper) = found.attrs["breakdown"], found.iloc[0]
        verdict = f"Zero enters at {figure(breakdown)} times that bias."
        if breakdown in (0.0, np.inf):
            verdict = (
                "No such bias brings zero in." if breakdown else "Zero is inside even with no bias."
            )
        source = "at each cohort's own false date" if self._cohorts > 1 else "at the false date"
        yield paragraph(
            f"Had the drift that shows {source} gone on, it would cause a bias of "
            f"{figure(abs(found.attrs['backdated']))}. Allowing for that, the interval widens to "
            f"{between(lower, upper)}. {verdict}"
        )
        yield self._plot("bias_bounds", "The interval as more bias is allowed")
        yield _reading(
            "A multiple of one lets the drift after treatment be as bad as the drift before it. "
            "The further right zero enters, the more bias the finding can bear."
        )

    def carryover(self) -> Iterator[str]:
        fit, masked = self.fit, self.fit.choices.carryover
        test = carryover_test(fit, _LINGERING)
        yield paragraph(
            f"In {stretch(_LINGERING, masked, 'after a spell ends', 'carryover')}, the average "
            f"effect is {figure(test.estimate)} ({p_value(test.pvalue)})."
        )
        yield _reading(
            "The estimate assumes that this is zero. If it is not, fit again with "
            f"carryover={masked + _LINGERING}."
            if fit.traits.after_spells
            else "The estimate never compares with these periods, so it holds either way. It "
            "leaves out whatever effect lingers in them."
        )

    def rivals(self) -> Iterator[str]:
        fit, options, rows, refusals = self.fit, self.fit.uncertainty.options, [], []
        choices = replace(
            fit.choices, time_distance=None, unit_distance=None, anticipation=0, carryover=0
        )
        alike: dict[str, Any] = {"relative": fit.traits.relative, "seed": options.seed}
        alike |= {"covariate_method": "learnt"} if fit.traits.learnt_slopes else {}
        pooled = fit.study.sample.outcome.size > _POOLED
        for key in _RIVALS:
            estimator = build(key, **alike, **(_QUICKER.get(key, {}) if pooled else {}))
            if estimator.traits.name != fit.traits.name:
                name = estimator.traits.title if pooled else estimator.traits.name
                run = partial(
                    pipeline.run, fit.panel, pipeline.Request(estimator, choices, options, fit.run)
                )
                try:
                    other = fit.remember(("rival", name), run)
                    rows.append((name, figure(other.att), interval(other)))
                except PanelError as error:
                    refusals.append(str(error).split(". ")[0] + ".")
        own = (f"{fit.traits.name} (this report)", figure(fit.att), interval(fit))
        yield table(["Estimator", "Estimate", "95% interval"], [own, *rows])
        yield from map(_reading, refusals)
        yield _reading(
            "They weight units and periods differently: TROP is the triply robust panel estimator, "
            "SC synthetic control, DID difference in differences, and SDID a synthetic form of it. "
            "A wide spread means that the answer depends on which comparison you trust."
        )

    def method(self) -> Iterator[str]:
        fit, kind = self.fit, self.fit.uncertainty.verdict.kind
        inference = (
            "with no interval" if np.isnan(fit.covariance.df[0]) else f"and the inference is {kind}"
        )
        yield paragraph(
            f"The estimator is {fit.traits.title}, from panel-trop, {inference}. {assumption(fit)}"
        )
        yield _reading(" ".join(notes(fit)))

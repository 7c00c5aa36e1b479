"""What the report says: each section's finding, its figure or table, and how to read it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from panel_trop import pipeline
from panel_trop.catalogue import ESTIMATORS
from panel_trop.checks import leads
from panel_trop.checks.backdate import backdate
from panel_trop.checks.bias_bounds import bias_bounds
from panel_trop.checks.carryover import carryover_test
from panel_trop.checks.drift import reach_back
from panel_trop.checks.leave_one_out import leave_one_out
from panel_trop.checks.lift import lift
from panel_trop.checks.placebo import placebo_test
from panel_trop.exceptions import PanelError, counted, require
from panel_trop.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.results import page, plots
from panel_trop.results.page import paragraph, table
from panel_trop.results.plot_data import plot_data
from panel_trop.results.summary import notes
from panel_trop.results.weights import donors

_RIVALS = ("trop", "adaptive", "sdid", "sc", "did")
_LEADS = 5
_reading = partial(paragraph, look="reading")


def _figure(value: float) -> str:
    """Write three significant digits, or all those before the point."""
    if not math.isfinite(value):
        return "none"
    if value and not 1e-4 <= abs(value) < 1e15:
        return f"{value:.2e}".replace("-", "−")
    digits = max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:,.{digits}f}".replace("-", "−")


def _range(lower: float, upper: float, unit: str = "") -> str:
    return (
        f"{_figure(lower)}{unit} to {_figure(upper)}{unit}"
        if np.isfinite(lower + upper)
        else "none"
    )


def _p(value: float) -> str:
    return "no p-value" if np.isnan(value) else "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _interval(fit: Fit) -> str:
    (half,) = half_widths(np.sqrt(fit.covariance.matrix[0, :1]), fit.covariance.df[:1], 0.95)
    return _range(fit.att - half, fit.att + half)


def _name(item: object) -> str:
    return str(item).removesuffix(" 00:00:00")


class Sections:
    """Each section yields finished pieces of HTML, and raises `PanelError` if it cannot go on."""

    def __init__(self, fit: Fit, log: bool | None) -> None:
        self.fit, self.log, self.outcome = fit, log, fit.panel.outcome_name
        self.title = f"The effect of {fit.panel.treatment_name} on {self.outcome}"
        self.units = fit.panel.units[np.sort(fit.study.sample.rows[fit.study.sample.treated_units])]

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
        figure = figures.Figure(figsize=(5.8, 3.7), layout="constrained")
        plots.draw(self.fit, kind, plot_data(self.fit, kind, _LEADS, 0.95), figure.subplots(), 0.95)
        return page.image(figure, description)

    def finding(self) -> Iterator[str]:
        fit, rows = self.fit, lift(self.fit, 0.95, self.log)
        unsure = not fit.panel.scale.declared(self.log).is_known
        average, percent = rows.loc["average"], rows.loc["percent", "estimate"]
        who = (
            _name(self.units[0])
            if len(self.units) == 1
            else f"the {len(self.units):,} treated units"
        )
        share = "" if unsure or np.isnan(percent) else f" ({_figure(abs(percent))}%)"
        doubt = "There is no interval, so how certain that is cannot be said."
        if np.isfinite(average["lower"]):
            zero = "includes" if average["lower"] <= 0.0 <= average["upper"] else "excludes"
            doubt = f"The 95% interval for the effect, {_interval(fit)}, {zero} zero."
        yield paragraph(
            f"While treated, {self.outcome} in {who} was on average {_figure(abs(fit.att))}{share} "
            f"{'lower' if fit.att < 0.0 else 'higher'} than we estimate it would otherwise have "
            f"been. {doubt}",
            "finding",
        )
        undone = ", with the logarithm undone" * rows.attrs["log"]
        names = [
            "Average per unit and period",
            f"Total over treated units and periods{undone}",
            "Percent",
        ]
        shown = zip(names[: 1 if unsure else 3], rows.itertuples(), ("", "", "%"), strict=False)
        yield table(
            ["Effect", "Estimate", "95% interval"],
            [
                (
                    n,
                    _figure(r.estimate) + u,
                    _range(r.lower, r.upper, u),
                )
                for n, r, u in shown
                if np.isfinite(r.estimate)
            ],
        )
        if unsure:
            yield _reading(
                f"The name {self.outcome} suggests a logarithm, so no total or percentage is "
                "given. Make the report with log=True if it is one, and log=False if not."
            )
        yield from (paragraph(str(notice), "warning") for notice in fit.notices)
        yield _reading(
            "The interval allows for noise, and not for bias. The checks below each probe one way "
            "in which the comparison could mislead. None of them alone confirms or refutes it."
        )

    def design(self) -> Iterator[str]:
        panel, sample, periods = self.fit.panel, self.fit.study.sample, self.fit.panel.periods
        first = _name(periods[int(sample.targets.any(axis=0).argmax())])
        pattern = {
            "block": f"Treatment begins in {first} and stays on.",
            "staggered": f"Units adopt at different times, from {first} on, and stay treated.",
            "on and off": f"Treatment switches on and off, from {first} on.",
        }[panel.design]
        named = ", ".join(map(_name, self.units[:5])) + " and others" * (len(self.units) > 5)
        yield paragraph(
            f"The data follow {len(sample.outcome):,} units over {len(periods):,} periods, "
            f"from {_name(periods[0])} to {_name(periods[-1])}. {pattern} The effect is measured "
            f"for {counted(len(self.units), 'unit')} ({named}), and "
            f"{len(sample.controls):,} are never treated."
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
        if not self.fit.traits.constant_effect:
            yield self._plot("event_study", "The effect in each period since the first treatment")
        zero, small = (
            leads.pretrend_test(self.fit, _LEADS),
            leads.equivalence_test(self.fit, _LEADS, None),
        )
        yield paragraph(
            f"The test of no effect in the {counted(zero.leads, 'period')} before treatment gives "
            f"{_p(zero.pvalue)}. The data rule out effects there larger than "
            f"{_figure(small.smallest_margin)}. For the usual margin, {_figure(small.margin)}, "
            f"the test of equivalence gives {_p(small.pvalue)}."
        )
        yield _reading(
            "The periods before treatment are hidden and predicted, so their effects should be "
            "near zero. A small first p-value says that they are not. A small second one says "
            "that they are close to zero. The grey band covers all the periods at once."
        )

    def donors(self) -> Iterator[str]:
        ranked = donors(self.fit).unit.sort_values(ascending=False, kind="stable")
        named = ", ".join(f"{_name(unit)} ({weight:.0%})" for unit, weight in ranked[:3].items())
        tied = int(np.isclose(ranked, ranked.iloc[0]).sum())
        even = f"No unit stands out: {tied:,} have the largest weight, {ranked.iloc[0]:.1%} each."
        yield paragraph(even if tied > 3 else f"The units of most weight are {named}.")
        yield self._plot("weights", "The weights on the control units and the untreated periods")
        yield _reading(
            "The comparison rests on these units and periods. Ask whether the heavy ones had a "
            "shock of their own, or felt the treatment too."
        )

    def leave_one_out(self) -> Iterator[str]:
        found = leave_one_out(self.fit)
        yield paragraph(
            f"Without each of {len(found):,} controls in turn, the estimate runs from "
            f"{_range(found['estimate'].min(), found['estimate'].max())}. It moves most without "
            f"{_name(found.index[0])}."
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
            f"{_p(size.pvalue)}. The gaps after treatment are {_figure(ratio.stat)} times those "
            f"before it; ranked by that ratio, {_p(ratio.pvalue)}. The smallest possible is "
            f"{size.smallest_pvalue:.3f}."
        )
        yield self._plot("placebo_paths", "The treated units' gaps among those of the placebos")
        yield _reading(
            "Each grey line pretends that untreated units were treated. A real effect stands out "
            "from them after the dashed line, and not before it."
        )

    def backdate(self) -> Iterator[str]:
        periods = max(1, reach_back(self.fit)[1])
        earlier = backdate(self.fit, periods)
        yield paragraph(
            f"With the treatment moved {counted(periods, 'period')} earlier, the estimate is "
            f"{_figure(earlier.att)} (95% interval: {_interval(earlier)})."
        )
        yield _reading(
            "Nothing had happened yet, so this should be near zero. If it is not, the treated "
            "units were already drifting from their comparison."
        )

    def earlier(self) -> Iterator[str]:
        test = placebo_test(self.fit, over="time")
        yield paragraph(
            f"Among {counted(len(test.distribution), 'earlier start')} for the same units, the "
            f"estimate has {_p(test.pvalue)}. The history allows no p-value below "
            f"{test.smallest_pvalue:.3f}."
        )
        yield _reading(
            "This compares the treated units with their own past. A short history cannot give a "
            "small p-value, however large the effect."
        )

    def bounds(self) -> Iterator[str]:
        found = bias_bounds(self.fit, 1.0, 0.95)
        breakdown, (lower, upper) = found.attrs["breakdown"], found.iloc[0]
        verdict = f"Zero enters at {_figure(breakdown)} times that bias."
        if breakdown in (0.0, np.inf):
            verdict = (
                "No such bias brings zero in." if breakdown else "Zero is inside even with no bias."
            )
        scaled = ", scaled to the treatment's length" * (found.attrs["scale"] > 1.0)
        yield paragraph(
            f"If the bias may be as large as the estimate at the false date{scaled} "
            f"({_figure(abs(found.attrs['backdated']))}), the interval widens to "
            f"{_range(lower, upper)}. {verdict}"
        )
        yield self._plot("bias_bounds", "The interval as more bias is allowed")
        yield _reading(
            "A multiple of one lets the drift after treatment be as bad as the drift before it. "
            "The further right zero enters, the more bias the finding can bear."
        )

    def carryover(self) -> Iterator[str]:
        test = carryover_test(self.fit, 3)
        yield paragraph(
            f"In the three periods after a spell ends, the average effect is "
            f"{_figure(test.estimate)} ({_p(test.pvalue)})."
        )
        yield _reading(
            "The estimate assumes that this is zero. If it is not, fit again with carryover=3."
        )

    def rivals(self) -> Iterator[str]:
        fit, options, rows, refusals = self.fit, self.fit.uncertainty.options, [], []
        choices = replace(
            fit.choices, time_distance=None, unit_distance=None, anticipation=0, carryover=0
        )
        for estimator in (ESTIMATORS[name](seed=options.seed) for name in _RIVALS):
            if (name := estimator.traits.name) != fit.traits.name:
                run = partial(
                    pipeline.run, fit.panel, pipeline.Request(estimator, choices, options, fit.run)
                )
                try:
                    other = fit.remember(("rival", name), run)
                    rows.append((name, _figure(other.att), _interval(other)))
                except PanelError as error:
                    refusals.append(str(error).split(". ")[0] + ".")
        own = (f"{fit.traits.name} (this report)", _figure(fit.att), _interval(fit))
        yield table(["Estimator", "Estimate", "95% interval"], [own, *rows])
        yield from map(_reading, refusals)
        yield _reading(
            "They weight units and periods differently: TROP is the triply robust panel estimator, "
            "SC synthetic control, DID difference in differences, and SDID a synthetic form of it. "
            "A wide spread means that the answer depends on which comparison you trust."
        )

    def method(self) -> Iterator[str]:
        fit = self.fit
        yield paragraph(
            f"The estimator is {fit.traits.title}, from panel-trop, and the inference is "
            f"{fit.uncertainty.verdict.kind}. It assumes that the treatment reaches no other unit "
            "and no untreated period."
        )
        yield _reading(" ".join(notes(fit)))

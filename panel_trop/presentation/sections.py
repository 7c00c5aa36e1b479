"""The report's descriptive sections: each has a finding, a figure or table, and how to read it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from panel_trop.exceptions import require
from panel_trop.fitting.fit import Fit
from panel_trop.presentation import page, plots
from panel_trop.presentation.formatting import (
    between,
    percentage,
    rounded,
)
from panel_trop.presentation.naming import capital, name_of
from panel_trop.presentation.opening import Finding
from panel_trop.presentation.page import paragraph, table
from panel_trop.presentation.subject import (
    Subject,
    are_codes,
    assumption,
    joined,
    pattern,
)
from panel_trop.presentation.summary import LEADS, notes
from panel_trop.tidy.plot_data import plot_data
from panel_trop.tidy.weights import donors

aside = partial(paragraph, look="reading")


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

    `objections` holds what each check has against the finding, by the section's name.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.fit = subject.fit
        self.labels = subject.labels
        self.finding = Finding.of(self.fit)
        self.lift = subject.lift()
        self.returns: pd.DataFrame | None = subject.returns()
        self.objections: dict[str, str | None] = {}
        self.nouns = subject.nouns

    def _reading(self, text: str) -> str:
        """Return advice on how to read a section, in the reader's nouns. It holds no label."""
        return aside(self.nouns.reword(text))

    def write(self, name: str) -> Iterator[str]:
        """Yield the section that `TITLES` has by this name."""
        yield from getattr(self, "payoff" if name == "return" else name)()

    def _plot(self, kind: str, description: str, fit: Fit | None = None) -> str:
        try:
            figures = require("matplotlib.figure", "plot")
        except ImportError as error:
            return aside(f"There is no figure. {error}")
        fit = fit or self.fit
        drawn = figures.Figure(figsize=(5.8, 3.7), layout="constrained")
        data = plot_data(fit, kind, LEADS, 0.95)
        plots.draw(fit, kind, data, drawn.subplots(), 0.95, labels=self.labels.given)
        return page.image(drawn, self.nouns.reword(description))

    def payoff(self) -> Iterator[str]:
        assert self.returns is not None
        subject = self.subject
        rows = self.returns
        outcome = subject.outcome
        cost = subject.cost_name
        undone = ", with the logarithm undone" if rows.attrs["log"] else ""
        names = [
            f"Total effect on {outcome}{undone}",
            f"{'Extra' if subject.baseline else 'Total'} {cost}",
            f"Effect for each unit of {cost}",
            f"{capital(cost)} for each unit of effect",
        ]
        lines = [
            (
                name,
                rounded(row.estimate),
                "known" if row.lower == row.upper else between(row.lower, row.upper),
            )
            for name, row in zip(names, rows.itertuples(), strict=True)
        ]
        yield table(["", "Estimate", "95% interval"], lines)
        yield from (aside(subject.renaming.note(_in_words(note))) for note in rows.attrs["notes"])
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
        unused = len(panel.units) - len(sample.outcome)
        if unused:
            sentences.append(
                f"It leaves out {unit.counted(unused)} with no usable untreated "
                f"{self.nouns.period}."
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

    def donors(self) -> Iterator[str]:
        ranked = donors(self.fit).unit.sort_values(ascending=False, kind="stable")
        named = ", ".join(
            f"{self.labels(unit)} ({percentage(weight)})" for unit, weight in ranked[:3].items()
        )
        tied = int(np.isclose(ranked, ranked.iloc[0]).sum())
        noun = self.nouns.unit
        which = f"No {noun} stands out: {tied:,}" if 2 * tied > len(ranked) else noun.counted(tied)
        even = f"{which} have the largest weight, {percentage(ranked.iloc[0], 1)} each."
        yield paragraph(even if tied > 3 else f"The {noun.many} of most weight are {named}.")
        yield self._plot("weights", "The weights on the control units and the untreated periods")
        yield self._reading(
            "The comparison rests on these units and periods. Ask whether the heavy ones had a "
            "shock of their own, or felt the treatment too."
        )

    def method(self) -> Iterator[str]:
        fit = self.fit
        kind = self.fit.variance.kind
        inference = "with no interval"
        if not np.isnan(fit.covariance.df[0]):
            inference = (
                f"with a {kind} standard error of {rounded(fit.covariance.matrix[0, 0] ** 0.5)}"
            )
        yield paragraph(
            f"The estimator is {fit.traits.title}, from panel-trop. The average treatment effect "
            f"on the treated (ATT) is {rounded(fit.att)}, {inference}. "
            + self.nouns.reword(assumption(fit))
        )
        renaming = self.subject.renaming
        of_data = {*fit.panel.notes, *fit.estimate.notes}
        said = [
            self.subject.message(n) if n in of_data else renaming.note(self.nouns.reword(n))
            for n in notes(fit)
        ]
        yield aside(" ".join(dict.fromkeys(said)))

"""What a report is about: the fit, the reader's labels, and sentences that describe the design."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panel_trop.data.tables.frames import names_in
from panel_trop.exceptions import PanelError, counted, suggestion
from panel_trop.fitting.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.presentation.formatting import between
from panel_trop.presentation.naming import Labels, Nouns, Renaming, name_of
from panel_trop.tidy.lift import lift
from panel_trop.tidy.per import per


def joined(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def bounds(fit: Fit, level: float = 0.95) -> tuple[float, float]:
    """Return the confidence interval for the ATT."""
    (half,) = half_widths(np.sqrt(fit.covariance.matrix[0, :1]), fit.covariance.df[:1], level)
    return fit.att - half, fit.att + half


def interval(fit: Fit) -> str:
    """Write the 95% confidence interval for the ATT."""
    return between(*bounds(fit))


def pattern(fit: Fit) -> str:
    """Say when the measured units are treated, whether or not their outcome is then observed."""
    panel = fit.panel
    sample = fit.study.sample
    first = name_of(panel.periods[panel.adoption[sample.rows[sample.treated_units]].min()])
    on = "on" if re.fullmatch(r"\d{4}-\d\d-\d\d", first) else "in"
    return {
        "block": f"Treatment begins {on} {first} and stays on.",
        "staggered": f"Units adopt at different times, from {first} on, and stay treated.",
        "on and off": f"Treatment switches on and off, from {first} on.",
    }[panel.design]


def stretch(length: int, skipped: int, side: str, option: str) -> str:
    """Name some periods on one `side` of the treatment, beyond those that an option masks."""
    masked = f", beyond the {skipped:,} masked for {option}" if skipped else ""
    return f"the {counted(length, 'period')} {side}{masked}"


def assumption(fit: Fit) -> str:
    """State what identifies the effect, and which cells are taken to be free of the treatment."""
    choices = fit.choices
    edges = []
    if choices.anticipation:
        edges.append(f"the {counted(choices.anticipation, 'period')} before a spell")
    if fit.panel.reversals.any() and not fit.traits.after_spells:
        edges.append("those after a unit's first spell, which are not used")
    elif fit.panel.reversals.any() and choices.carryover:
        edges.append(f"the {counted(choices.carryover, 'period')} after a spell")
    but = f", other than {' and '.join(edges)}" if edges else ""
    return (
        "It assumes that, left untreated, the treated units would have moved as their comparison "
        "did (parallel trends, after any weighting), and that the treatment reaches no other unit "
        f"and no untreated period{but}."
    )


_NAMED = 3  # treated units that a sentence names, before it counts them
_SLIP = 0.8  # how alike a key and a name must be for the key to be taken as a misspelling


def are_codes(names: Iterable[str]) -> bool:
    """Say whether all the names are numbers."""
    return all(name.replace(".", "").isdigit() for name in names)


def report_labels(fit: Fit, given: Mapping[Any, str] | None, cost: Any) -> tuple[Labels, Renaming]:
    """Return the labels, in which "outcome", "treatment" and "cost" may stand for their names.

    One dict may serve many fits, so a key that is not used here is refused only if it looks like
    a slip, or if no key is used.
    """
    panel = fit.panel
    labels = Labels(given)
    roles = {
        "outcome": panel.outcome_name,
        "treatment": str(panel.treatment_name),
        "cost": cost if isinstance(cost, str) else "cost",
    }
    used = [*roles.values(), *roles, *fit.effect_names, *panel.index, *panel.units]
    used = [name_of(item) for item in used]
    known = {*used, *map(name_of, names_in(panel.source.frame))}
    unknown = [key for key in labels.given if key not in known]
    bare = [name for name in used if name not in labels.given]
    for key in unknown:
        if len(unknown) == len(labels.given) or difflib.get_close_matches(key, bare, 1, _SLIP):
            raise PanelError(
                f"labels has {key!r}, which is no outcome, treatment, arm, unit or cost of this "
                f"fit. {suggestion(key, used)}"
            )
    by_role = {name: labels.given[role] for role, name in roles.items() if role in labels.given}
    chosen = by_role | dict(given or {})
    renaming = Renaming.of(fit, Labels(chosen))
    terms = {name: renaming.term(name) for name in (panel.outcome_name, *panel.index)}
    if panel.arms is not None:
        terms |= {name: renaming.term(name) for name in fit.effect_names}
    return Labels(terms | chosen).with_arms([fit]), renaming


@dataclass(frozen=True, eq=False)
class Subject:
    """A fit with the report's options. It has no `cost` if it gets no return of its own.

    `total` says that the outcome adds up over units and periods, as sales do and rates do not.
    """

    fit: Fit
    log: bool | None
    labels: Labels
    renaming: Renaming
    cost: Any = None
    baseline: str | None = None
    total: bool = False

    @property
    def nouns(self) -> Nouns:
        return Nouns.of(self.fit.panel, self.labels)

    def message(self, text: str) -> str:
        """Return one of the package's messages, with the reader's nouns and labels."""
        return self.renaming.message(self.nouns.reword(text))

    @property
    def outcome(self) -> str:
        return self.labels(self.fit.panel.outcome_name)

    @property
    def treatment(self) -> str:
        """Its label. A column's name, such as "post", would not serve as a noun; an arm's must."""
        panel = self.fit.panel
        plain = "the treatments" if panel.arms is not None else "the treatment"
        return self.labels(str(panel.treatment_name), None if self.fit.whole else plain)

    @property
    def weights(self) -> str | None:
        """The label of what weights the average, if anything does."""
        choices = self.fit.choices
        name = choices.effect_weights if choices.weights is None else choices.weights
        return None if name is None else self.labels(name)

    @property
    def cost_name(self) -> str:
        return self.labels(self.cost if isinstance(self.cost, str) else "cost")

    @property
    def units(self) -> list[str]:
        """The treated units whose effect is measured."""
        sample = self.fit.study.sample
        rows = np.sort(sample.rows[sample.treated_units])
        return [self.labels(unit) for unit in self.fit.panel.units[rows]]

    @property
    def who(self) -> str:
        """The treated units in a sentence: by name if they are few, and otherwise counted."""
        units = self.units
        noun = self.nouns.unit
        if len(units) > _NAMED:
            return f"the {len(units):,} treated {noun.many}"
        if are_codes(units):
            return f"{noun.many if len(units) > 1 else noun} {joined(units)}"
        return joined(units)

    def lift(self) -> pd.DataFrame:
        """Return the rows of `lift` that have a meaning. It warns of any that cannot be known."""
        rows = lift(self.fit, 0.95, self.log, with_total=self.total)
        return rows[rows["estimate"].notna()]

    def returns(self) -> pd.DataFrame | None:
        """Return the rows of `per`, if there is a cost."""
        if self.cost is None:
            return None
        rows = per(self.fit, self.cost, baseline=self.baseline, log=self.log)
        if np.isnan(rows.loc["effect_per_cost", "estimate"]):  # the reason is for the analyst
            rows.attrs["notes"] = ()
        return rows

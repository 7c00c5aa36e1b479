"""How the report writes numbers and labels, and the sentences that follow from a fit's options."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from panel_trop.exceptions import counted
from panel_trop.fit import Fit
from panel_trop.inference.intervals import half_widths
from panel_trop.presentation.labels import name_of


def figure(value: float) -> str:
    """Write three significant digits, or all those before the point."""
    if not math.isfinite(value):
        return "none"
    if value and not 1e-4 <= abs(value) < 1e15:
        return f"{value:.2e}".replace("-", "−")
    digits = max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:,.{digits}f}".replace("-", "−")


def between(lower: float, upper: float, unit: str = "") -> str:
    if math.isinf(lower) or math.isinf(upper):
        return "unbounded"
    return (
        "none" if math.isnan(lower + upper) else f"{figure(lower)}{unit} to {figure(upper)}{unit}"
    )


def joined(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def p_value(value: float) -> str:
    return "no p-value" if np.isnan(value) else "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def bounds(fit: Fit, level: float = 0.95) -> tuple[float, float]:
    """Return the interval for the average effect."""
    (half,) = half_widths(np.sqrt(fit.covariance.matrix[0, :1]), fit.covariance.df[:1], level)
    return fit.att - half, fit.att + half


def interval(fit: Fit) -> str:
    return between(*bounds(fit))


def pattern(fit: Fit) -> str:
    """Say when the measured units are treated, whether or not their outcome is then observed."""
    panel, sample = fit.panel, fit.study.sample
    first = name_of(panel.periods[panel.adoption[sample.rows[sample.treated_units]].min()])
    on = "on" if re.fullmatch(r"\d{4}-\d\d-\d\d", first) else "in"
    return {
        "block": f"Treatment begins {on} {first} and stays on.",
        "staggered": f"Units adopt at different times, from {first} on, and stay treated.",
        "on and off": f"Treatment switches on and off, from {first} on.",
    }[panel.design]


def stretch(length: int, skipped: int, side: str, option: str) -> str:
    """Name some periods on one `side` of the treatment, beyond those that an option masks."""
    masked = f", beyond the {skipped:,} masked for {option}" * bool(skipped)
    return f"the {counted(length, 'period')} {side}{masked}"


def assumption(fit: Fit) -> str:
    """State what identifies the effect, and which cells are taken to be free of the treatment."""
    choices, edges = fit.choices, []
    if choices.anticipation:
        edges.append(f"the {counted(choices.anticipation, 'period')} before a spell")
    if fit.panel.reversals.any() and not fit.traits.after_spells:
        edges.append("those after a unit's first spell, which are not used")
    elif fit.panel.reversals.any() and choices.carryover:
        edges.append(f"the {counted(choices.carryover, 'period')} after a spell")
    but = f", other than {' and '.join(edges)}" * bool(edges)
    return (
        "It assumes that, left untreated, the treated units would have moved as their comparison "
        f"did, and that the treatment reaches no other unit and no untreated period{but}."
    )

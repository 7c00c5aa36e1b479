"""When a check goes against the finding, and how the report's opening says so.

Each function returns that sentence; `PASSED`; or None if the check could not tell either way.
A finding of no clear effect is questioned by a poor comparison, or by signs of an effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panel_trop.checks.placebo import PlaceboTest
from panel_trop.exceptions import counted
from panel_trop.fit import Fit
from panel_trop.presentation.wording import bounds, figure, joined, p_value

PASSED = ""
_SIZE = 0.05
_COMMON = 0.1  # the share of placebos that must match an estimate to make it unremarkable
_MUCH = 0.5  # the share of the estimate that a check must lose, or find where there is none


@dataclass(frozen=True)
class Finding:
    """An estimate with its 95% interval, which may be NaN."""

    estimate: float
    lower: float
    upper: float

    @classmethod
    def of(cls, fit: Fit) -> Finding:
        return cls(fit.att, *bounds(fit))

    @property
    def clear(self) -> bool:
        """Whether the interval excludes zero."""
        return bool(self.lower > 0.0 or self.upper < 0.0)

    @property
    def null(self) -> bool:
        """Whether the interval includes zero."""
        return bool(self.lower <= 0.0 <= self.upper)

    def contradicted_by(self, estimate: float) -> bool:
        """Say whether another estimate loses much of the effect, or leaves a null's interval."""
        if self.null:
            return estimate < self.lower or estimate > self.upper
        return estimate * self.estimate < _MUCH * self.estimate**2


def n_as_large(test: PlaceboTest) -> int:
    return int((np.abs(test.distribution) >= abs(test.stat) * (1.0 - 1e-9)).sum())


def _common(test: PlaceboTest) -> bool:
    return n_as_large(test) > _COMMON * len(test.distribution)


def leads(pvalue: float) -> str:
    if pvalue >= _SIZE:
        return PASSED
    return (
        "In the periods just before treatment, the treated units already differ from their "
        f"comparison ({p_value(pvalue)})."
    )


def leave_one_out(finding: Finding, estimates: dict[str, float]) -> str | None:
    """`estimates` are by the control that is left out, with the largest change first."""
    for unit, estimate in estimates.items():
        if finding.contradicted_by(estimate):
            return f"Much rests on one control: without {unit}, the estimate is {figure(estimate)}."
    return PASSED if np.isfinite(list(estimates.values())).any() else None


def placebos(finding: Finding, size: PlaceboTest, ratio: PlaceboTest) -> str | None:
    if not len(size.distribution):
        return None
    if finding.null:
        stands_out = max(size.pvalue, ratio.pvalue) <= _SIZE
        return (
            f"The estimate does stand out among the placebos ({p_value(size.pvalue)})." * stands_out
        )
    if not _common(size) and not _common(ratio):
        return PASSED
    by_size, by_ratio = (f"{n_as_large(t):,} of {len(t.distribution):,}" for t in (size, ratio))
    if not _common(size):
        return (
            f"Measured against how well each was predicted before, {by_ratio} placebos among "
            f"untreated units show as much, though only {by_size} do by size alone."
        )
    allowing = f"{by_ratio} do" if _common(ratio) else f"only {by_ratio} do"
    return (
        f"Untreated units show an effect as large in {by_size} placebos. Allowing for how well "
        f"each was predicted before, {allowing}."
    )


def false_date(finding: Finding, earlier: Finding, periods: int) -> str | None:
    share = earlier.estimate / finding.estimate if finding.estimate else np.inf
    if not earlier.clear and (finding.null or abs(share) < _MUCH):
        return PASSED if earlier.null or not finding.null else None
    size = "more than" if abs(share) > 1.0 else f"{abs(share):.0%} of"
    beside = f", which is {size} the estimate itself" + ", with the other sign" * bool(share < 0.0)
    doubt = ", though that may be noise" * earlier.null
    return (
        f"At a false date, {counted(periods, 'period')} before the treatment began, the method "
        f"finds an effect of {figure(earlier.estimate)}{beside * (not finding.null)}{doubt}."
    )


def earlier_starts(finding: Finding, test: PlaceboTest) -> str | None:
    if finding.null or not len(test.distribution):
        return None
    return (
        f"The same units show an effect as large at {n_as_large(test):,} of "
        f"{counted(len(test.distribution), 'earlier start')}, when nothing had happened."
    ) * _common(test)


def bias(finding: Finding, breakdown: float) -> str | None:
    if not finding.clear:
        return None
    return (
        "If we allow for a drift like that before treatment, and for the doubt about its size, "
        "the effect cannot be told from zero."
    ) * bool(breakdown < 1.0)


def carryover(estimate: float, pvalue: float) -> str | None:
    if np.isnan(pvalue):
        return None
    return (
        f"An effect of {figure(estimate)} lingers after the treatment ends ({p_value(pvalue)}), "
        "in periods that the estimate takes to be free of it."
    ) * bool(pvalue < _SIZE)


def rivals(finding: Finding, others: Sequence[tuple[str, Finding]]) -> str | None:
    if not others:
        return None
    far = [
        f"{n} gives {figure(o.estimate)}" for n, o in others if finding.contradicted_by(o.estimate)
    ]
    if far:
        return f"Not every estimator agrees: {joined(far)}."
    differ = [n for n, o in others if (o.null and finding.clear) or (o.clear and finding.null)]
    if 2 * len(differ) <= len(others):
        return PASSED
    zero = "includes" if finding.clear else "excludes"
    return f"With most of the other estimators ({joined(differ)}), the interval {zero} zero."

"""The objections that the report's robustness checks raise to the finding.

An objection is a sentence; `PASSED` if the check found nothing; or None if it could not tell.
A finding of no clear effect is questioned by a poor comparison, or by signs of an effect.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from panel_trop.checks.placebo_tests import PlaceboTest
from panel_trop.exceptions import counted
from panel_trop.presentation.formatting import (
    p_value,
    percentage,
    rounded,
)
from panel_trop.presentation.opening import LARGE_SHARE, PASSED, Finding
from panel_trop.presentation.subject import joined

_SIZE = 0.05
_COMMON = 0.1  # the share of placebos that must match an estimate to make it unremarkable


def n_as_large(test: PlaceboTest) -> int:
    """Count the placebos whose statistic is at least as large as the treated units'."""
    return int((np.abs(test.distribution) >= abs(test.stat) * (1.0 - 1e-9)).sum())


def _how_many(test: PlaceboTest) -> str:
    n = n_as_large(test)
    count = f"{n:,}" if n else "none"
    return f"{count} of {len(test.distribution):,}"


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
    by_size, by_ratio = map(_how_many, (size, ratio))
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

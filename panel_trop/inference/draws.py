"""Draws of every treated cell's effect, so that any average can reuse them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.changes import Change
from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import ConvergenceWarning, FailedDrawsWarning, PanelTropWarning
from panel_trop.options import PLACEBOS


@dataclass(frozen=True)
class Procedure:
    """What is repeated in each draw: `estimator` in a placebo, and `held` in the other kinds.

    With `retune` it is tuned again, and with `afresh` it holds nothing that the fit learnt. A
    check makes a `change` to the sample, and keeps its draws under a `key`.
    """

    estimator: Estimator
    held: Estimator
    retune: bool = False
    change: Change | None = None
    afresh: bool = False
    key: Hashable = None

    @classmethod
    def around(
        cls,
        estimator: Estimator,
        estimate: Estimate,
        retune: bool,
        change: Change | None = None,
        key: Hashable = None,
    ) -> Procedure:
        """Return the procedure whose draws show how `estimate` varies."""
        free = estimator.in_draws(estimate, False)
        held = estimator.in_draws(estimate, not retune)
        return cls(free, held, retune and estimator.traits.tunable, change, retune, key)

    def sample(self, study: Study) -> Sample:
        """Return the sample whose targets are estimated."""
        return study.sample if self.change is None else self.change.apply(study.sample)

    def rescaled(self, study: Study) -> Sample:
        """Return that sample on the scale of its fit, with no learnt slopes, which cost a refit."""
        sample = self.sample(study)
        if not self.held.traits.relative:
            return sample
        sizes = self.held.sizes(sample)[:, None]
        untreated = sample.untreated & ~np.isnan(sizes)
        return replace(sample, outcome=sample.outcome / sizes, untreated=untreated)


def refit(
    estimator: Estimator, sample: Sample, retune: bool
) -> tuple[Estimator, Estimate, Floats | None]:
    """Fit a drawn sample. If there is one constant effect, also return it less each pooled one."""
    if retune:
        estimator = estimator.tuned(sample).estimator
    estimate = estimator.fit(sample)
    if not estimator.traits.constant_effect:
        return estimator, estimate, None
    pooled = estimator.flexible().in_draws(estimate, False).fit(sample)
    return estimator, estimate, estimate.effects - pooled.effects


@dataclass(frozen=True)
class Draws:
    """R draws of the effects at C targets, by the ``cov_type`` that `kind` names.

    `counts` (R × C) says how often a cell's unit is in the draw: zero where the effect is
    absent, and throughout a draw that failed. `contrasts` are the joint estimates less the pooled.
    Under ``weights``, a placebo's `counts` are its unit's weight over the treated unit's.
    """

    kind: str
    effects: Floats
    counts: Floats
    coefficients: Floats
    contrasts: Floats
    certified: Mask

    def notices(self, purpose: str = "") -> list[PanelTropWarning]:
        """Report the draws that failed or were not certified."""
        total = f"of {len(self.effects):,} {self.kind} draws{purpose}"
        notices: list[PanelTropWarning] = []
        failed = int((~self.counts.any(axis=1)).sum())
        if failed and self.kind != "studentized":  # there a control may just lack these periods
            notices.append(
                FailedDrawsWarning(
                    f"{failed:,} {total} could not be estimated, because no treated cell "
                    "had a comparison in them. The standard error rests on the others."
                )
            )
        doubtful = int((~self.certified).sum())
        if doubtful:
            notices.append(ConvergenceWarning(f"{doubtful:,} {total} were not certified."))
        return notices


def deviations(kind: str, values: Floats) -> Floats:
    """Return draws (R × G) about their centre, scaled so that their mean square is a variance.

    The centre of a placebo is zero. A statistic that most draws lack is NaN throughout.
    """
    found = ~np.isnan(values)
    n = found.sum(axis=0)
    if kind not in PLACEBOS:
        values = values - np.where(found, values, 0.0).sum(axis=0) / np.maximum(n, 1)
    if kind == "jackknife":
        values = values * np.sqrt(np.maximum(n - 1, 0))
    return np.where((n >= 2) & (4 * n >= len(values)), values, np.nan)


def root_mean_square(values: Floats) -> Floats:
    """Return it for each column, over the draws that are not NaN."""
    n = (~np.isnan(values)).sum(axis=0)
    result: Floats = np.sqrt(np.nansum(values * values, axis=0) / np.where(n > 0, n, np.nan))
    return result


def relative_to(values: Floats, reference: int | None) -> Floats:
    """Subtract one column from each, if one is named."""
    return values if reference is None else values - values[:, [reference]]

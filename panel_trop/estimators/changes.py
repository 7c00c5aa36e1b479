"""The one way to alter a sample for a refit: drop units, mask cells, or move the targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Mask, Rows, Sample


@dataclass(frozen=True, eq=False)
class Change:
    """`targets` are untreated cells that become the only targets. `masked` cells do not count.

    The units `without` are removed, so a change that names any cannot be drawn from. `weights` are
    those of the new targets; by default each has its unit's mean weight. The targets that
    `kept` flags stay beside the new ones.
    """

    targets: Mask | None = None
    masked: Mask | None = None
    without: Rows | None = None
    weights: Floats | None = None
    kept: Mask | None = None

    def apply(self, sample: Sample) -> Sample:
        """Return the changed sample."""
        if self.targets is not None:
            sample = sample.hiding(self.targets)
        if self.kept is not None:
            sample = replace(sample, targets=sample.targets | self.kept)
        if self.weights is not None:
            sample = replace(sample, weights=self.weights)
        if self.masked is not None:
            kept = ~self.masked
            untreated, treated = sample.untreated & kept, sample.treated & kept
            sample = replace(
                sample, untreated=untreated, treated=treated, targets=sample.targets & kept
            )
        if self.without is not None:
            sample = sample.without(self.without)
        return sample

"""Draws of leads and effects on one baseline, from the paired draws of a refit and of the fit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.sample import Sample
from panel_trop.estimators.study import Study
from panel_trop.inference.dependence import StudentizedDraws
from panel_trop.inference.draws import Draws, Procedure


def _places(cells: Mask) -> Positions:
    """Number some cells in row-major order. The others get −1."""
    places: Positions = np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1)
    return places


@dataclass(frozen=True, kw_only=True)
class Splice(Procedure):
    """A refit that predicts hidden leads and each unit's first target, joined to the fit.

    Its statistics are of the cells in `leads` and `targets`. A target has the fit's effect. A lead
    has the refit's error, which is zero at the cell that the refit predicts from. If `shifted`, it
    gains the fit's effect at the unit's first target less the refit's. So the step from the leads
    to that target is one that a single fit found.
    """

    leads: Mask
    targets: Mask
    shifted: bool

    @classmethod
    def of(cls, refit: Procedure, leads: Mask, targets: Mask, shifted: bool) -> Splice:
        shared = {field.name: getattr(refit, field.name) for field in fields(Procedure)}
        return cls(**shared, leads=leads, targets=targets, shifted=shifted)

    @property
    def refit(self) -> Procedure:
        return Procedure(**{field.name: getattr(self, field.name) for field in fields(Procedure)})

    def sample(self, study: Study) -> Sample:
        weights = study.sample.hiding(self.leads).weights
        return replace(super().sample(study), targets=self.leads | self.targets, weights=weights)

    def _sources(self, study: Study) -> tuple[Mask, Positions, Positions, Positions]:
        """Return each cell's flag as a lead, its place in the fit, and two places in the refit.

        A lead's place in the fit is that of its unit's first target, as is its second in the refit.
        """
        unit, period = np.nonzero(self.leads | self.targets)
        is_lead = self.leads[unit, period]
        first = self.targets.argmax(axis=1)[unit]
        in_fit = _places(study.sample.targets)[unit, np.where(is_lead, first, period)]
        in_refit = _places(super().sample(study).targets)
        return is_lead, in_fit, in_refit[unit, period], in_refit[unit, first]

    def join(self, study: Study, refitted: Floats, fitted: Floats) -> Floats:
        """Return the value of each cell, from those at the refit's and the fit's targets."""
        is_lead, in_fit, own, first = self._sources(study)
        leads = np.where(own < 0, 0.0, refitted[..., own])
        if self.shifted:
            leads = leads + (fitted[..., in_fit] - refitted[..., first])
        return np.where(is_lead, leads, fitted[..., in_fit])

    def draws(self, study: Study, refitted: Draws, fitted: Draws) -> Draws:
        """Return the joined draws. A cell is absent from a draw that lacks one of its parts."""
        parts = (np.where(part.counts > 0.0, part.effects, np.nan) for part in (refitted, fitted))
        effects = self.join(study, *parts)
        is_lead, in_fit, own, first = self._sources(study)
        in_refit = np.where(own < 0, first, own)
        counts = np.where(is_lead, refitted.counts[:, in_refit], fitted.counts[:, in_fit])
        joined = replace(
            fitted,
            counts=np.where(np.isnan(effects), 0.0, counts),
            effects=np.nan_to_num(effects),
            certified=fitted.certified & refitted.certified,
        )
        if not isinstance(joined, StudentizedDraws):
            return joined
        assert isinstance(refitted, StudentizedDraws)
        n_placebos = np.where(is_lead, refitted.n_placebos[in_refit], joined.n_placebos[in_fit])
        rows = study.sample.treated_units.searchsorted(np.flatnonzero(self.targets.any(axis=1)))
        return replace(
            joined, n_placebos=n_placebos, shocks=joined.shocks[rows], misfit=joined.misfit[rows]
        )

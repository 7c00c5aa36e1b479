"""What a draw repeats, the draws of every treated cell's effect, and averages of those effects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.base import Estimate, Estimator
from panel_trop.estimators.sample import Change, Sample
from panel_trop.estimators.study import Study
from panel_trop.exceptions import ConvergenceWarning, FailedDrawsWarning, PanelTropWarning
from panel_trop.inference.options import PLACEBOS
from panel_trop.tuning.tunable import tune


@dataclass(frozen=True)
class Procedure:
    """What is repeated in each draw.

    Attributes
    ----------
    estimator : Estimator
        What a placebo fits: it has the fit's hyperparameters, and learns the rest anew.
    held : Estimator
        What the bootstrap and the jackknife fit: it also holds what the fit learnt.
    retune : bool
        Whether the hyperparameters are tuned again in each draw.
    change : Change or None
        What a check, such as the test of the leads, does to the sample first.
    afresh : bool
        Whether `held` holds nothing that the fit learnt.
    key : hashable
        The name under which a check's draws are kept. It is None for the fit's own.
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
    """Fit a drawn sample, and return the estimator, its estimate and the contrasts.

    The contrasts are the joint effect less each pooled one. They are None unless the estimator
    assumes a constant effect, which they serve to test.
    """
    if retune:
        estimator = tune(estimator, sample).estimator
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

    The centre is zero for a placebo, and otherwise the mean. The jackknife's n deviations are
    multiplied by ``√(n − 1)``. A statistic is NaN throughout if fewer than two draws have it, or
    fewer than a quarter of them.
    """
    present = ~np.isnan(values)
    n = present.sum(axis=0)
    if kind not in PLACEBOS:
        values = values - np.where(present, values, 0.0).sum(axis=0) / np.maximum(n, 1)
    if kind == "jackknife":
        values = values * np.sqrt(np.maximum(n - 1, 0))
    return np.where((n >= 2) & (4 * n >= len(values)), values, np.nan)


def root_mean_square(values: Floats) -> Floats:
    """Return ``√mean(x²)`` for each column, over the draws that are not NaN."""
    n = (~np.isnan(values)).sum(axis=0)
    result: Floats = np.sqrt(np.nansum(values * values, axis=0) / np.where(n > 0, n, np.nan))
    return result


def relative_to(values: Floats, reference: int | None) -> Floats:
    """Subtract one column from each, if one is named."""
    return values if reference is None else values - values[:, [reference]]


def indicator(groups: Positions, size: int, values: Floats | None = None) -> Any:
    """Return the sparse (size × items) matrix that sums `values` within groups."""
    data = np.ones(len(groups)) if values is None else values
    columns = np.arange(len(groups) + 1)  # each has one entry, so there is nothing to sort
    return sparse.csc_array((data, groups, columns), shape=(size, len(groups)), copy=True)


@dataclass(frozen=True)
class Averages:
    """G statistics of C cells: weighted means within groups, optionally summed by `sums`.

    A group with no weight has no mean, and adds nothing to a sum.
    """

    groups: Positions
    weights: Floats
    sums: Any = None  # sparse, G × (number of groups)

    @cached_property
    def _group_weights(self) -> Any:
        """The sparse (groups × cells) matrix of the weights."""
        return indicator(self.groups, self.groups.max() + 1, self.weights)

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        """Return ``Σ w n τ / Σ w n`` in each group, for C effects τ or R × C, drawn n times.

        An empty group gives NaN.
        """
        weights = self._group_weights
        counts = np.ones(effects.shape) if counts is None else counts
        mass = weights @ counts.T
        means = weights @ (effects * counts).T / np.where(mass > 0.0, mass, np.nan)
        if self.sums is not None:
            has_weight = weights.sum(axis=1) > 0.0
            means[~has_weight] = 0.0
            means = self.sums @ means
            means[abs(self.sums) @ has_weight == 0.0] = np.nan
        result: Floats = means.T
        return result

    def among(self, cells: Mask) -> Self:
        """Return the same statistics over more cells, of which `cells` flags the present ones."""
        groups = np.zeros(len(cells), np.intp)
        weights = np.zeros(len(cells))
        groups[cells] = self.groups
        weights[cells] = self.weights
        return replace(self, groups=groups, weights=weights)

    def less(self, reference: int) -> Averages:
        """Return the statistics with one of them subtracted from each."""
        sums = self.sums
        if sums is None:
            sums = sparse.eye_array(self.groups.max() + 1, format="csr")
        subtracted = sparse.csr_array(sums)[[reference] * sums.shape[0]]
        return Averages(self.groups, self.weights, sparse.csr_array(sums - subtracted))

    def loadings(self, owners: Positions) -> Any:
        """Return the sparse matrix of each statistic's coefficients, summed by `owners`.

        `owners` gives each cell a code, such as that of its cluster or its period.
        """
        mass = np.bincount(self.groups, self.weights)
        shares = self.weights * (1.0 / np.where(mass > 0.0, mass, 1.0))[self.groups]
        result = sparse.csr_array((shares, (self.groups, owners)), (len(mass), owners.max() + 1))
        result = result if self.sums is None else sparse.csr_array(self.sums @ result)
        result.eliminate_zeros()
        return result


@dataclass(frozen=True)
class Totals(Averages):
    """Sums of cells. In a draw, each is its number of cells times their mean, as in `lift`.

    Adding up each period's mean would hold the periods' shares fixed, and lose every draw that
    lacks one period, so that the same total would have two intervals.
    """

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        counts = np.ones(effects.shape) if counts is None else counts
        included = self.sums.sign()
        summed = included @ (self._group_weights @ (effects * counts).T)
        mass = included @ (self._group_weights @ counts.T)
        means = summed / np.where(mass > 0.0, mass, np.nan)
        totals: Floats = means.T * self.sums.sum(axis=1)
        return totals


@dataclass(frozen=True)
class PerDose(Averages):
    """Effects for each unit of dose, ``Σ w τ / Σ w d``.

    A draw divides by the doses of the units that it holds, since those that got more gain more.
    """

    doses: Floats = field(kw_only=True)

    def of(self, effects: Floats, counts: Floats | None = None) -> Floats:
        doses = np.broadcast_to(self.doses, effects.shape)
        return super().of(effects, counts) / super().of(doses, counts)

    def loadings(self, owners: Positions) -> Any:
        inverses = sparse.diags_array(1.0 / super().of(self.doses))
        return sparse.csr_array(inverses @ super().loadings(owners))


def overall(shares: Floats) -> Averages:
    """Return the one average of all the cells."""
    return Averages(np.zeros(len(shares), np.intp), shares)


def by_arm(study: Study) -> Averages:
    """Return the average in each of the arms that have a target, in the order of their codes."""
    sample = study.sample
    if sample.arms is None:
        return overall(study.shares)
    return Averages(np.unique(sample.arms[sample.targets], return_inverse=True)[1], study.shares)


@dataclass(frozen=True)
class StudentizedDraws(Draws):
    """Draws in which the treated clusters are independent, and what shows that they are not.

    Attributes
    ----------
    n_placebos : (targets,) array
        The effective number of placebo clusters behind each cell.
    shocks : (treated units, periods) array
        The changes in each unit's residuals, with more weight on the recent ones.
    misfit : (treated units, periods) array
        What each unit's residuals gain where its cohort is fitted as a whole, over its errors.
    """

    n_placebos: Floats
    shocks: Floats
    misfit: Floats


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
        """Return the procedure that joins the `refit` to the fit."""
        shared = {field.name: getattr(refit, field.name) for field in fields(Procedure)}
        return cls(**shared, leads=leads, targets=targets, shifted=shifted)

    @property
    def refit(self) -> Procedure:
        """The procedure of the refit alone."""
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

"""What an estimator states about itself, so that checks, inference and results are written once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.covariates import clustered_covariance
from panel_trop.estimators.sample import Sample
from panel_trop.exceptions import PanelTropWarning
from panel_trop.runtime.parallel import SERIAL, Runner


@dataclass(frozen=True)
class Traits:
    """The designs that an estimator takes, and what the rest of the package must know of it.

    Attributes
    ----------
    name, variant : str
        They head a column of a table, as in "TROP (local)".
    stays_on : bool
        It needs a treatment that never switches off.
    constant_effect : bool
        It estimates one effect for all cells, and needs them to be one block.
    donors : str
        The units that it compares with: "untreated", "not-yet-treated" or "never-treated".
    unit_effects : bool
        It removes each unit's level.
    inner_covariates : bool
        It estimates the covariates' coefficients itself, and not only by the first stage.
    tunable : bool
        Some of its settings are left to cross-validation.
    apart : bool
        It predicts each treated unit by itself, and not its cohort as a whole.
    holds_errors : bool
        One fit holds every control's left-out error; see `Estimator.left_out`.
    relative, learnt_slopes : bool
        It has the option ``relative=True``, or ``covariate_method="learnt"``.
    one_step : bool
        Its in-sample residuals say little, so earlier periods are predicted one step ahead.
    from_last : bool
        It predicts from each unit's last untreated period alone, which no check can hide.
    """

    name: str
    variant: str = ""
    stays_on: bool = False
    constant_effect: bool = False
    donors: str = "untreated"
    unit_effects: bool = True
    inner_covariates: bool = False
    tunable: bool = False
    apart: bool = False
    holds_errors: bool = False
    relative: bool = False
    learnt_slopes: bool = False
    one_step: bool = False
    from_last: bool = False

    @property
    def title(self) -> str:
        return f"{self.name} ({self.variant})" if self.variant else self.name

    @property
    def after_spells(self) -> bool:
        """Whether the untreated periods that follow a spell of treatment may serve to compare."""
        return self.donors != "not-yet-treated"


class EstimableCells(NamedTuple):
    """The targets that can be predicted, and the missing cells that are filled in for that."""

    targets: Mask
    filled: Mask


@dataclass(frozen=True)
class Estimate:
    """One fit.

    Attributes
    ----------
    effects : (N, T) array
        NaN outside the targets, and at those that could not be predicted.
    counterfactual : (N, T) array
        In a detailed fit it also covers the untreated cells of treated units.
    coefficients : (K,) array
        The covariates' slopes.
    gap : float
        The worst relative duality gap; inf if a solve was not certified.
    state : object
        Hyperparameters or starting values, which the estimator gets back in `Estimator.in_draws`.
    notes, notices : tuples
        Sentences for the summary, and warnings. Only a detailed fit needs them.
    """

    effects: Floats
    counterfactual: Floats
    coefficients: Floats
    gap: float = 0.0
    rank: float = np.nan
    state: Any = None
    notes: tuple[str, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()

    @property
    def certified(self) -> bool:
        """Whether every solve was certified optimal."""
        return self.gap < np.inf


@dataclass(frozen=True)
class Profile:
    """Weights over the units or the periods, of any sign."""

    values: Floats

    def raw(self) -> Floats:
        """Return them as the estimator uses them."""
        return self.values

    def on(self, untreated: Mask) -> Floats:
        """Return the weights of the balancing form, for a cell with these comparisons."""
        return self.values

    def shares(self, allowed: Mask | bool = True) -> Floats:
        """Return them summing to one where `allowed`. Signed weights cannot be rescaled so."""
        if (self.values < 0.0).any():
            return self.values
        kept = np.where(allowed, self.values, 0.0)
        return kept / (kept.sum() or 1.0)


class LogProfile(Profile):
    """Weights given as logarithms, because all that are allowed may be below the least double."""

    def raw(self) -> Floats:
        return np.exp(self.values)

    def on(self, untreated: Mask) -> Floats:
        return self.shares(untreated)

    def shares(self, allowed: Mask | bool = True) -> Floats:
        logs = np.where(allowed, self.values, -np.inf)
        return Profile(np.exp(logs - max(logs.max(), -1e300))).shares()


@dataclass(frozen=True)
class CellWeights:
    """The weights behind some target cells, given as (unit, period) rows."""

    cells: Positions
    unit: Profile
    time: Profile

    def targets_in(self, sample: Sample) -> Positions:
        """Return the units, and then the periods, of those cells that are the sample's targets."""
        return self.cells[sample.targets[tuple(self.cells.T)]].T


@dataclass(frozen=True)
class LeftOut:
    """Leave-one-unit-out errors: each control is predicted as the `treated` units of a cohort are.

    Attributes
    ----------
    errors : (controls, T) array
        In the cohort's treated periods; NaN elsewhere, and where a control has none.
    residuals : (treated + controls, H) array
        Each unit's difference from its synthetic control in the H periods before treatment, less
        the difference that the time weights predict. NaN where it was not observed.
    inflation : (treated,) array or 1
        The factor by which a treated unit's missing periods raise its root mean squared error.
    one_step : bool
        The residuals are one-step forecast errors of that difference.
    contrasts : (controls, T) array, optional
        Under one constant effect, the errors less those of the pooled method.
    misfit : (treated, H) array, optional
        The treated units' residuals when fitted together, less those when each is by itself.
    """

    treated: Positions
    controls: Positions
    errors: Floats
    residuals: Floats
    certified: bool = True
    inflation: Floats | float = 1.0
    one_step: bool = False
    contrasts: Floats | None = None
    misfit: Floats | None = None


class Estimator(ABC):
    """An immutable estimator of the effect at each treated cell.

    A new one gives `traits`, `fit` and `weights`. The other members have defaults. The last four
    are overridden only by `Preprocessed`.
    """

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """What it needs and what it offers."""

    @abstractmethod
    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        """Estimate the effect at each target. `detailed` marks the fit that is reported."""

    @abstractmethod
    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        """Yield the unit and time weights behind all the targets."""

    @property
    def settings(self) -> dict[str, float]:
        """The numbers that a summary shows for it, by the names of their options."""
        return {}

    def cost(self, sample: Sample) -> tuple[int, float]:
        """Return the number of solves in one fit, and their rough work in cells swept."""
        return 1, float(sample.outcome.size)

    def estimable(self, sample: Sample) -> EstimableCells:
        """Return the targets that it can predict, without fitting."""
        return EstimableCells(sample.targets, np.zeros(sample.targets.shape, bool))

    def load(self) -> None:
        """Compile what it will need, so that no forecast of the running time counts that."""
        return

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        """Return the estimator to refit in draws around `estimate`, which is its own.

        `hold` is set where a draw resamples the same treated units, and so should keep the
        hyperparameters in ``estimate.state``.
        """
        return self

    def flexible(self) -> Estimator:
        """Return the nearest estimator that has an effect for each cell."""
        return self

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        """Return the leave-one-unit-out errors of `controls`, for each cohort.

        Only an estimator that `holds_errors` is asked. Unless `folded`, a unit has helped to
        choose its own weights. That is quicker, and serves to compare errors, but makes them all
        a little small.
        """
        raise NotImplementedError

    def core(self, sample: Sample) -> tuple[Estimator, Sample]:
        """Return the estimator inside any preprocessing, and the sample that it sees."""
        return self, sample

    def with_core(self, change: Callable[[Estimator], Estimator]) -> Estimator:
        """Return the same preprocessing around ``change(core)``."""
        return change(self)

    def sizes(self, sample: Sample) -> Floats:
        """Return what each unit's outcome is divided by before it is fitted."""
        return np.ones(len(sample.outcome))

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        """Return the cluster-robust covariance of the covariates' coefficients."""
        return clustered_covariance(sample, clusters)

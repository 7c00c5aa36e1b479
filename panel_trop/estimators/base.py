"""What an estimator states about itself, so that checks, inference and results are written once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.covariates import clustered_covariance
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.sample import Sample
from panel_trop.exceptions import PanelError, PanelTropWarning
from panel_trop.runtime.arguments import check_choice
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
        What it calls the units that it compares with.
    unit_effects : bool
        It removes each unit's level.
    inner_covariates : bool
        It estimates the covariates' coefficients itself, and not only by the first stage.
    tunable : bool
        `Estimator.tuned` has a search to run.
    apart : bool
        It predicts each treated unit by itself, and not its cohort as a whole.
    holds_errors : bool
        One fit holds every control's left-out error; see `Estimator.left_out`.
    relative, learnt_slopes : bool
        It has the option ``relative=True``, or ``covariate_method="learnt"``.
    after_spells : bool
        It compares with the untreated periods that follow a spell.
    one_step : bool
        Its in-sample gaps say little, so earlier periods are predicted one step ahead.
    from_last : bool
        It predicts from each unit's last untreated period alone, which no check can hide.
    faster : str
        An option that would shorten a long fit.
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
    after_spells: bool = True
    one_step: bool = False
    faster: str = ""
    from_last: bool = False

    @property
    def title(self) -> str:
        return f"{self.name} ({self.variant})" if self.variant else self.name


class Reach(NamedTuple):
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
    gap : float
        The worst relative duality gap; inf if a solve was not certified.
    learnt : object
        Whatever the estimator wants back in `Estimator.in_draws`.
    notes, notices : tuples
        Sentences for the summary, and warnings. Only a detailed fit needs them.
    """

    effects: Floats
    counterfactual: Floats
    coefficients: Floats
    gap: float = 0.0
    rank: float = np.nan
    learnt: Any = None
    notes: tuple[str, ...] = ()
    notices: tuple[PanelTropWarning, ...] = ()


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
    """What some controls show, each predicted from the others as the treated `members` are.

    Attributes
    ----------
    errors : (controls, T) array
        In the members' treated periods; NaN elsewhere, and where a control has none.
    residuals : (members + controls, H) array
        Each unit's gap from its donors in the members' history, less the gap that the time weights
        expect. NaN where it was not observed.
    one_step : bool
        The residuals are the errors of a time model that forecasts the gap one period ahead.
    contrasts : (controls, T) array, optional
        Under one constant effect, the errors less those of the pooled method.
    misfit : (members, H) array, optional
        The members' residuals when they are fitted together, less those when each is by itself.
    handicaps : (members,) array or 1
        How many times larger the mean of the errors would be with each member's gaps in history.
    """

    members: Positions
    controls: Positions
    errors: Floats
    residuals: Floats
    certified: bool = True
    handicaps: Floats | float = 1.0
    one_step: bool = False
    contrasts: Floats | None = None
    misfit: Floats | None = None


@dataclass(frozen=True)
class Tuned:
    """An estimator that is ready to fit, and each candidate as (time, unit, nn, score, cells)."""

    estimator: Estimator
    tried: tuple[tuple[float, float, float, float, int], ...] = ()
    cv: str | None = None
    notices: tuple[PanelTropWarning, ...] = ()
    notes: tuple[str, ...] = ()


class Estimator(ABC):
    """An immutable estimator. A new one gives `traits`, `cost`, `fit` and `weights`."""

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """What it needs and what it offers."""

    @abstractmethod
    def cost(self, sample: Sample) -> tuple[int, float]:
        """Return the number of solves in one fit, and their rough work in cells swept."""

    @abstractmethod
    def fit(self, sample: Sample, runner: Runner = SERIAL, detailed: bool = False) -> Estimate:
        """Estimate the effect at each target. `detailed` marks the fit that is reported."""

    @abstractmethod
    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        """Yield the weights behind all the targets."""

    @property
    def penalties(self) -> Lambdas | None:
        """The three λ, if it has them."""
        return None

    @property
    def settings(self) -> dict[str, float]:
        """The numbers that a summary shows for it, by the names of their options."""
        return {}

    def given(self, covariate_method: str = "auto", seed: int = 0, **options: Any) -> Self:
        """Return it with a user's options, which are its fields. It makes no random choice."""
        check_choice("covariate_method", covariate_method, ["auto", "residualize", "learnt"])
        return replace(cast(Any, self), **options)

    def reach(self, sample: Sample) -> Reach:
        """Say, without fitting, what it can do with this sample."""
        return Reach(sample.targets, np.zeros(sample.targets.shape, bool))

    def load(self) -> None:
        """Compile what it will need, so that no forecast of the time counts that."""
        return

    def tuned(self, sample: Sample, runner: Runner = SERIAL) -> Tuned:
        """Choose whatever is left to the data."""
        return Tuned(self)

    def tuned_once(self, samples: Sequence[Sample], runner: Runner) -> Estimator:
        """Return an estimator with nothing left to tune, which suits all the samples."""
        return self

    def fixed(self) -> Estimator:
        """Return a tuned estimator as one that is never tuned again."""
        return self

    def variants(
        self, sample: Sample, tuned: Tuned, within: float, runner: Runner
    ) -> dict[str, tuple[Estimator, float]]:
        """Return other settings by name, with their scores; see `Result.sensitivity`."""
        raise PanelError(f"{self.traits.name} has no lambda to vary, and so no sensitivity().")

    def left_out(self, sample: Sample, controls: Positions, folded: bool = True) -> list[LeftOut]:
        """Return some units' errors for each cohort. Only one that `holds_errors` is asked.

        Unless `folded`, a unit has helped to choose its own weights. That is quicker, and serves
        to compare errors, but makes them all a little small.
        """
        raise NotImplementedError

    def core(self, sample: Sample) -> tuple[Estimator, Sample]:
        """Return the estimator that does the fitting, and the sample as that sees it."""
        return self, sample

    def with_core(self, change: Callable[[Estimator], Estimator]) -> Estimator:
        """Return it with that estimator changed."""
        return change(self)

    def sizes(self, sample: Sample) -> Floats:
        """Return what each unit's outcome is divided by before it is fitted."""
        return np.ones(len(sample.outcome))

    def slope_covariance(self, sample: Sample, clusters: Positions) -> Floats:
        """Return the covariance of the covariates' coefficients."""
        return clustered_covariance(sample, clusters)

    def in_draws(self, estimate: Estimate, hold: bool) -> Estimator:
        """Return the estimator for draws around `estimate`.

        `hold` is set where a draw resamples the same treated units and should not learn again.
        """
        return self

    def flexible(self) -> Estimator:
        """Return the nearest estimator that has an effect for each cell."""
        return self

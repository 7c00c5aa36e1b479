"""Everything that a finished fit holds. Checks and results only read it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Positions
from panel_trop.data.panel_data import PanelData
from panel_trop.estimators.base import Estimate, Estimator, Traits
from panel_trop.estimators.lambdas import LAMBDA_NAMES
from panel_trop.estimators.study import Choices, Study
from panel_trop.exceptions import PanelError, PanelTropWarning
from panel_trop.inference.covariance import Covariance
from panel_trop.inference.draws import by_arm
from panel_trop.inference.variance import VarianceEstimator
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.memory import Remembers
from panel_trop.runtime.parallel import Workers
from panel_trop.tuning.grid_search import Tuned


def target_doses(panel: PanelData, study: Study) -> Floats | None:
    """Return the dose of each target, in row-major order; None for a binary treatment."""
    sample = study.sample
    return None if panel.dose is None else panel.dose[sample.rows][sample.targets]


@dataclass(frozen=True, eq=False)
class Fit(Remembers):
    """A finished fit, which remembers the refits of its checks.

    Its arrays are in the sample's order of units, which ``study.sample.rows`` maps to the panel's.
    The fit of one arm is a view of the `whole` fit, with the arm's name as its treatment.
    """

    panel: PanelData
    study: Study
    tuned: Tuned
    estimate: Estimate
    variance: VarianceEstimator
    covariance: Covariance
    choices: Choices
    notices: tuple[PanelTropWarning, ...]
    run: RunOptions
    _memory: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    whole: Fit | None = None

    @property
    def effects(self) -> Floats:
        """The effect at each target, in row-major order."""
        effects: Floats = self.estimate.effects[self.study.sample.targets]
        return effects

    @property
    def mean_effect(self) -> float:
        """The average effect in the outcome's units, at whatever doses were given."""
        return float(self.effects @ self.study.shares)

    @property
    def mean_dose(self) -> float:
        """The average dose of the targets, which is one for a binary treatment."""
        doses = self.variance.doses
        return 1.0 if doses is None else float(doses @ self.study.shares)

    @property
    def att(self) -> float:
        """The average effect for each unit of dose."""
        return self.mean_effect / self.mean_dose

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The terms that are effects, and head the parameters: the treatment, or each arm."""
        arms = self.panel.arms
        sample = self.study.sample
        if arms is None or sample.arms is None:
            return (str(self.panel.treatment_name),)
        return tuple(arms.names[code] for code in np.unique(sample.arms[sample.targets]))

    @property
    def parameters(self) -> tuple[Floats, Covariance]:
        """The effects of `effect_names` and then the coefficients, with their covariance."""
        if self.panel.arms is None or self.covariance.arms is None:
            return np.r_[self.att, self.estimate.coefficients], self.covariance
        effects = by_arm(self.study).of(self.effects)
        return np.r_[effects, self.estimate.coefficients], self.covariance.arms

    @property
    def cells(self) -> tuple[Positions, Positions]:
        """The panel's row and column of each target."""
        unit, period = np.nonzero(self.study.sample.targets)
        return self.study.sample.rows[unit], period

    @property
    def estimator(self) -> Estimator:
        """The estimator, with the hyperparameters that were chosen."""
        return self.tuned.estimator

    @property
    def traits(self) -> Traits:
        return self.estimator.traits

    def tuning_table(self) -> pd.DataFrame:
        """Return the candidates in the order in which they were tried."""
        columns = [*LAMBDA_NAMES, "score", "n_cells"]
        table = pd.DataFrame(np.reshape(self.tuned.tried, (-1, len(columns))), columns=columns)
        return table.astype({"n_cells": int})

    def workers(self) -> Workers:
        """Return the workers for draws that are run after the fit."""
        self.estimator.load()
        return Workers(self.run, self.study)

    @property
    def why_no_total(self) -> str | None:
        """Say why its effects do not add up, if it has ``weights``.

        Their plain sum would set unweighted treated cells against weighted controls, and their
        weighted sum would depend on the scale of the weights.
        """
        if self.choices.weights is None:
            return None
        return (
            f"weights={self.choices.weights!r} gives a weighted mean, whose effects do not add up "
            "to a total. For a total, fit the amount itself with no weights, and with "
            "relative=True if units differ in size."
        )

    def refuse_weights(self, what: str) -> None:
        """Raise if it has ``weights``, for something that needs a total."""
        if self.why_no_total is not None:
            raise PanelError(f"{what} needs a total, but {self.why_no_total}")

    def refuse_joint(self, what: str) -> None:
        """Raise if the method has only one effect."""
        if self.traits.constant_effect:
            raise PanelError(
                f"{what} has no meaning for method='joint', which assumes one constant effect. "
                "Fit with method='pooled'."
            )


class Key(NamedTuple):
    """Names one fit of a set.

    `covariates` is their part of the formula, such as ``"x1 + x2"``, or ``""``. `sample` is the
    value of the column that was split on, or None.
    """

    outcome: str
    covariates: str
    sample: Hashable
    estimator: str


@dataclass(frozen=True, eq=False)
class Fits:
    """A set of fits. `members` holds, in order, each key's fit or the reason why it has none."""

    members: Mapping[Key, Fit | str]
    split: Hashable | None = None

    @property
    def fitted(self) -> dict[Key, Fit]:
        """The fits that succeeded."""
        return {key: fit for key, fit in self.members.items() if isinstance(fit, Fit)}

    @property
    def failures(self) -> dict[Key, str]:
        """The reason for each one that did not."""
        return {key: why for key, why in self.members.items() if isinstance(why, str)}

"""What every estimator offers, so that inference and results are written once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panel_trop.estimators.distances import Floats
from panel_trop.estimators.sample import Rows, Sample
from panel_trop.options import Lambdas
from panel_trop.parallel import SERIAL, Runner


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
    factors : array or None
        A start for similar fits.
    """

    effects: Floats
    counterfactual: Floats
    coefficients: Floats
    gap: float
    rank: float = np.nan
    factors: Floats | None = None


@dataclass(frozen=True)
class CellWeights:
    """The logarithms of the weights behind some target cells, given as (unit, period) rows."""

    cells: Rows
    unit: Floats
    time: Floats


class Estimator(Protocol):
    """An estimator with all its parameters fixed."""

    @property
    def name(self) -> str:
        """As it heads a column of a table."""

    @property
    def lambdas(self) -> Lambdas:
        """NaN where they have no meaning."""

    def cost(self, sample: Sample) -> tuple[int, float]:
        """Return the number of solves in one fit, and their rough work in cells swept."""

    def fit(
        self,
        sample: Sample,
        runner: Runner = SERIAL,
        detailed: bool = False,
        start: Floats | None = None,
    ) -> Estimate:
        """Estimate the effect at each target. `detailed` marks the fit that is reported."""

    def weights(self, sample: Sample) -> Iterator[CellWeights]:
        """Yield the weights behind all the targets."""

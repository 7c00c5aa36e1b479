"""Adaptive weights for treated units that share a history and a set of donors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.estimators.adaptive import unit_weights
from panel_trop.estimators.adaptive.time_model import TINY, WINDOW, TimeModel, median
from panel_trop.solver.simplex import simplex_weights, stacked_shares

FEWEST = 3  # donors and earlier periods, below which there is nothing to learn from
MOST_SHRINKAGE = 0.25  # the free weights are scored where they were fitted, which flatters them
_FOLDS = 5
_FOLDED = 200  # with more donors than that, no one of them flatters itself
_SAMPLED = 1000  # donors that are learnt from, where there are many


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """What is estimated from the donors alone, and held in draws.

    Attributes
    ----------
    widths : array
        The kernels' bandwidths.
    shares : array
        The stacking weights of the candidate unit weights, which sum to one.
    free, shrinkage : array, float
        The time model's weights θ_t become ``θ_t + shrinkage × (free − mean_t θ_t)``.
    """

    model: TimeModel
    widths: Floats
    shares: Floats
    free: Floats
    shrinkage: float


def training_donors(n_donors: int) -> Positions:
    """Return the donors that the hyperparameters are estimated on: all, or a fixed sample."""
    if n_donors <= unit_weights.MANY:
        return np.arange(n_donors)
    return np.sort(np.random.default_rng(0).choice(n_donors, _SAMPLED, replace=False))


class DonorBlock:
    """Predicts the last `length` periods of some treated units from their first `before`.

    Parameters
    ----------
    paths, seen : (donors + treated units, T) arrays
        Standardised and filled in. A treated unit's are read only in its history.
    counts : (donors,) array
    given : Hyperparameters, TimeModel or None
        What is already known. With None, all weights are equal.
    """

    def __init__(
        self,
        paths: Floats,
        seen: Mask,
        counts: Floats,
        before: int,
        length: int,
        given: Hyperparameters | TimeModel | None,
    ) -> None:
        n = len(counts)
        horizon = paths.shape[1] - before
        past = paths[:, :before]
        self._counts = counts
        self._treated = np.arange(n, len(paths))
        self.parameters = given if isinstance(given, Hyperparameters) else None
        self._donors = paths[:n]
        self.families: list[unit_weights.Family] = []
        model = given.model if isinstance(given, Hyperparameters) else given
        forecaster = None if model is None else model.forecaster(before, horizon)
        if model is not None and forecaster is not None and n >= FEWEST:
            theta = forecaster.weights[0, -length:]
            viewed = unit_weights.views(past, seen[:, :before], forecaster.whiten[0], horizon)
            widths = self.parameters.widths if self.parameters else _widths(viewed, n)
            levels = [past @ theta.mean(axis=0), past.mean(axis=1)]
            self.families = list(unit_weights.families(viewed, levels, counts, widths))
            x, observed = viewed[0]
            self._training = (model, widths, seen[:n, -length:], theta, x[:n], observed[:n])
            self.parameters = self.parameters or self._train(*self._training, training_donors(n))
        self._forecaster = forecaster
        self.synthetic = self._mixed(self._treated, paths[:n], self.parameters)
        self.differences = past[n:] - self.synthetic[:, :before]
        self._thetas = np.full((1, length, before), 1.0 / before)
        if forecaster is not None and self.parameters is not None:
            self._thetas = forecaster.weights[:, -length:]

    def _train(
        self,
        model: TimeModel,
        widths: Floats,
        scored: Mask,
        theta: Floats,
        x: Floats,
        observed: Mask,
        rows: Positions,
    ) -> Hyperparameters:
        """Choose the shares, and then the shrinkage, by the leave-one-unit-out errors of `rows`."""
        donors = self._donors
        length, before = theta.shape
        trust = np.sqrt(self._counts) / unit_weights.noise(x - median(x), observed) ** 0.25
        past = donors[:, :before]
        later = donors[:, -length:]
        free = _free_weights(past[rows], later[rows], self._counts[rows])
        values = np.column_stack([later - past @ theta.T, past @ (free - theta.mean(axis=0))])
        errors = (values[rows] - self._each(rows, values)) * trust[rows, None]
        shares = stacked_shares(errors[:, :, :-1][:, scored[rows]].T, 3.0 / len(rows))
        errors = np.tensordot(shares, errors, 1)
        misses = (errors[:, :-1] * scored[rows]).mean(axis=1)
        moves = errors[:, -1]
        shrinkage = misses @ moves / (moves @ (moves * scored[rows].mean(axis=1)) + TINY)
        return Hyperparameters(
            model, widths, shares, free, float(np.clip(shrinkage, 0.0, MOST_SHRINKAGE))
        )

    def _each(self, rows: Positions, values: Any) -> Floats:
        """Return ``Σ_j ω_ij values_j`` under each candidate ω, for each unit i in `rows`."""
        return np.concatenate([family.apply(rows, values) for family in self.families])

    def _mixed(self, rows: Positions, values: Any, parameters: Hyperparameters | None) -> Floats:
        """Return ``Σ_j ω_ij values_j`` under the stacked ω; equal weights without `parameters`."""
        if parameters is None or not self.families:
            total = self._counts @ values
            mass = self._counts.sum()
            if rows[0] >= len(self._counts):
                return np.tile(total / mass, (len(rows), 1))
            own = self._counts[rows, None]
            return (total - own * values[rows]) / np.where(mass > own, mass - own, np.nan)
        mixed = np.zeros((len(rows), values.shape[1]))
        start = 0
        for family in self.families:
            shares = parameters.shares[start : start + family.size]
            start += family.size
            if shares.any():  # with many donors, most candidates have no share
                mixed += np.einsum("k,kij->ij", shares, family.apply(rows, values))
        return mixed

    def _forecasts(self, differences: Floats, parameters: Hyperparameters | None) -> Floats:
        """Return (units × periods) forecasts, averaged over the variants of the time model.

        They are linear in the time weights, so the forecasts are shrunk in place of the weights.
        """
        each: Floats = self._thetas @ differences.T
        if self._forecaster is None or parameters is None:
            return each[0].T
        each += parameters.shrinkage * (
            differences @ parameters.free - each.mean(axis=1, keepdims=True)
        )
        result: Floats = np.einsum("vi,vhi->ih", self._forecaster.posterior(differences), each)
        return result

    def offsets(self) -> Floats:
        """Return the forecast of each treated unit's difference from its synthetic control."""
        return self._forecasts(self.differences, self.parameters)

    def left_out(self, rows: Positions, folded: bool) -> tuple[Floats, Floats]:
        """Return the errors of some donors' predictions from the others, in each period.

        Also returns the one-step forecast errors in the history: the treated units', and then
        theirs. The shares and the shrinkage were chosen to make the prediction errors small, so if
        `folded`, each fold of donors gets those that are estimated on the other folds.
        """
        _, length, before = self._thetas.shape
        n = len(self._donors)
        if self._forecaster is None or self.parameters is None or not self.families:
            differences = self._donors[rows] - self._mixed(rows, self._donors, None)
            errors = differences[:, -length:] - differences[:, :before] @ self._time_weights()[0].T
            return errors, np.diff(np.vstack([self.differences, differences[:, :before]]), axis=1)
        each = self._each(rows, self._donors)
        folds = _FOLDS if folded and FEWEST <= n <= _FOLDED else 1
        errors = np.empty((len(rows), length))
        pasts = np.empty((len(rows), before))
        for fold in np.unique(rows % folds):
            mine = rows % folds == fold
            others = np.flatnonzero(np.arange(n) % folds != fold)
            parameters = self._train(*self._training, others) if folds > 1 else self.parameters
            differences = self._donors[rows[mine]] - np.tensordot(
                parameters.shares, each[:, mine], 1
            )
            pasts[mine] = differences[:, :before]
            errors[mine] = differences[:, -length:] - self._forecasts(pasts[mine], parameters)
        return errors, np.vstack([self.differences, pasts]) @ self._forecaster.whiten[0].T

    def _time_weights(self) -> Floats:
        """Return each variant's time weights, shrunk towards the free ones."""
        if self.parameters is None:
            return self._thetas
        mean = self._thetas.mean(axis=1, keepdims=True)
        thetas: Floats = self._thetas + self.parameters.shrinkage * (self.parameters.free - mean)
        return thetas

    def weights(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each treated unit's weights on the donors, and its time weights for each period."""
        n = len(self._counts)
        thetas = self._time_weights()
        odds = np.ones((1, len(self.differences)))
        if self._forecaster is not None and self.parameters is not None:
            odds = self._forecaster.posterior(self.differences)
        identity = sparse.eye_array(n, format="csr")
        size = max(1, 200_000 // n)
        for start in range(0, len(self._treated), size):
            for k, omega in enumerate(
                self._mixed(self._treated[start : start + size], identity, self.parameters)
            ):
                yield omega, np.tensordot(odds[:, start + k], thetas, 1)

    def kinds(self) -> dict[str, float]:
        """Return the share of the unit weights that each kind of candidate has."""
        if self.parameters is None or not self.families:
            return {"mean": 1.0}
        kinds = np.array([family.kind for family in self.families for _ in range(family.size)])
        return {
            str(kind): float(self.parameters.shares[kinds == kind].sum()) for kind in set(kinds)
        }


def _widths(viewed: list[tuple[Floats, Mask]], n_donors: int) -> Floats:
    rows = training_donors(n_donors)[:: 1 if n_donors <= unit_weights.MANY else 4]
    return np.array([unit_weights.typical_distance(x[rows]) for x, _ in viewed])


def _free_weights(past: Floats, later: Floats, counts: Floats) -> Floats:
    """Return SDID's time weights, which assume no model and so guard against a wrong one."""
    table = np.column_stack([past[:, -WINDOW:], later.mean(axis=1)])
    table = (table - counts @ table / counts.sum()) * np.sqrt(counts)[:, None]
    weights = simplex_weights(table[:, :-1], table[:, -1])[0]
    return np.pad(weights, (past.shape[1] - len(weights), 0))

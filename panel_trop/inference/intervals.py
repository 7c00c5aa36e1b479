"""Intervals, p-values and simultaneous bands, all from one t distribution, so they agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from panel_trop.estimators.distances import Floats
from panel_trop.options import PLACEBOS, check_level

_SIMULATIONS = 20_000


def p_values(estimates: Floats, errors: Floats, df: Floats) -> Floats:
    """Return two-sided p-values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values: Floats = 2.0 * special.stdtr(df, -np.abs(estimates / errors))
    return values


def half_widths(errors: Floats, df: Floats, level: float) -> Floats:
    """Return the half-widths of intervals."""
    check_level(level)
    widths: Floats = special.stdtrit(df, 0.5 + level / 2.0) * errors
    return widths


@dataclass(frozen=True)
class Spread:
    """The uncertainty of G statistics.

    `kinds` names the draws behind each, or is ``"none"`` where `errors` is NaN. `deviations`
    (R × G) are those draws about their centre; draws of different kinds are unrelated.
    """

    errors: Floats
    df: Floats
    kinds: NDArray[np.str_]
    deviations: Floats

    def _standardised(self) -> list[tuple[str, Floats]]:
        usable = (self.errors > 0.0) & (self.df > 0.0)
        scaled = np.nan_to_num(self.deviations[:, usable] / self.errors[usable])
        kinds = self.kinds[usable]
        return [(kind, scaled[:, kinds == kind]) for kind in np.unique(kinds)]

    def _largest(self) -> tuple[Floats, Floats]:
        """Return draws of the largest |t|: under normality with these correlations, and as seen.

        Only the placebo draws from the null, so only its own tails are used.
        """
        rng, normal, seen = np.random.default_rng(0), np.zeros(_SIMULATIONS), np.zeros(1)
        for kind, scaled in self._standardised():
            root = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0))[1]
            root = root * np.where(np.diag(root) < 0.0, -1.0, 1.0)[:, None]
            simulated = rng.standard_normal((_SIMULATIONS, len(root))) @ root
            normal = np.maximum(normal, np.abs(simulated).max(axis=1))
            if kind in PLACEBOS:
                seen = np.abs(scaled[scaled.any(axis=1)]).max(axis=1)
        return normal, seen

    def band(self, level: float) -> Floats:
        """Return half-widths that cover all the statistics at once."""
        normal, seen = self._largest()
        each = max(level, 1.0 - 2.0 * special.ndtr(-np.quantile(normal, level)))
        return np.maximum(
            half_widths(self.errors, self.df, each), np.quantile(seen, level) * self.errors
        )

    def joint_test(self, estimates: Floats) -> tuple[float, float]:
        """Return the largest |t|, and its p-value if every statistic is truly zero."""
        usable = (self.errors > 0.0) & (self.df > 0.0)
        if not usable.any():
            return np.nan, np.nan
        stat = float(np.abs(estimates[usable] / self.errors[usable]).max())
        smallest = p_values(estimates, self.errors, self.df)[usable].min()
        normal, seen = self._largest()
        shares = (normal >= -special.ndtri(smallest / 2.0)).mean(), (seen >= stat).mean()
        return stat, float(max(*shares, smallest))


def side_by_side(parts: Sequence[Spread]) -> Spread:
    """Join statistics that were computed on the same draws."""
    rows = max(len(part.deviations) for part in parts)
    padded = [
        np.pad(part.deviations, ((0, rows - len(part.deviations)), (0, 0)), constant_values=np.nan)
        for part in parts
    ]
    errors, df, kinds = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("errors", "df", "kinds")
    )
    return Spread(errors, df, kinds, np.hstack(padded))

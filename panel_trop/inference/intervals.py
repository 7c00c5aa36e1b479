"""Intervals, p-values, simultaneous bands and adjustments for many tests."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from panel_trop.aliases import Floats, Mask, Positions
from panel_trop.exceptions import PanelError
from panel_trop.inference.options import PLACEBOS
from panel_trop.runtime.arguments import check_choice, check_level

ALTERNATIVES = ("two-sided", "greater", "less")
COLUMNS = ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]
ESTIMATE, STD_ERROR, TSTAT, PVALUE, LOWER, UPPER = range(len(COLUMNS))
_SIMULATIONS = 20_000  # of the largest |t|, for a band


def p_values(estimates: Floats, errors: Floats, df: Floats) -> Floats:
    """Return the two-sided p-values ``2 P(t_df < −|estimate / error|)``."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values: Floats = 2.0 * special.stdtr(df, -np.abs(estimates / errors))
    return values


def half_widths(errors: Floats, df: Floats, level: float) -> Floats:
    """Return each standard error times the ``(1 + level) / 2`` quantile of its t distribution."""
    check_level(level)
    widths: Floats = special.stdtrit(df, 0.5 + level / 2.0) * errors
    return widths


def widen(df: Floats, needed: Floats, factor: Floats, margin: float) -> tuple[Floats, Floats]:
    """Return degrees of freedom, and a factor for the standard errors.

    They are the `needed` ones and `factor` where those make a 95% interval over `margin` times as
    long. Elsewhere they are `df` and one.
    """
    with np.errstate(invalid="ignore"):
        longer = factor * special.stdtrit(needed, 0.975) > margin * special.stdtrit(df, 0.975)
    return np.where(longer, np.minimum(needed, df), df), np.where(longer, factor, 1.0)


def two_sided_level(level: float, alternative: str) -> float:
    """Return the level of the two-sided interval that shares an end with the one asked for."""
    check_level(level)
    check_choice("alternative", alternative, ALTERNATIVES)
    if alternative != "two-sided" and level <= 0.5:
        raise PanelError(f"A one-sided interval needs a level above 0.5, not {level!r}.")
    return level if alternative == "two-sided" else 2.0 * level - 1.0


def one_sided(rows: Floats, alternative: str, rising: Mask | bool = True) -> Floats:
    """Turn two-sided rows of `COLUMNS`, made at `two_sided_level`, into one-sided ones.

    The alternative is about the effect. A row that is not `rising` falls as the effect grows.
    """
    if alternative == "two-sided":
        return rows
    estimate, error, stat, pvalue, lower, upper = rows.T
    up = np.equal(alternative == "greater", rising)
    pvalue = np.where((stat > 0.0) == up, pvalue / 2.0, 1.0 - pvalue / 2.0)
    lower = np.where(up | np.isnan(lower), lower, -np.inf)
    upper = np.where(~up | np.isnan(upper), upper, np.inf)
    return np.array([estimate, error, stat, pvalue, lower, upper]).T


def tested(
    estimates: Floats, errors: Floats, df: Floats, level: float, alternative: str = "two-sided"
) -> Floats:
    """Return a row of `COLUMNS` for each estimate."""
    half = half_widths(errors, df, two_sided_level(level, alternative))
    with np.errstate(divide="ignore", invalid="ignore"):
        tstats = estimates / errors
    pvalues = p_values(estimates, errors, df)
    rows = np.array([estimates, errors, tstats, pvalues, estimates - half, estimates + half]).T
    return one_sided(rows, alternative)


def draw_correlations(deviations: Floats) -> Floats:
    """Return the correlations of the columns of centred draws, over the draws that have both."""
    found = 1.0 * ~np.isnan(deviations)
    filled = np.nan_to_num(deviations)
    # Rescaled first, so that the products of squares neither overflow nor underflow.
    filled = filled / np.maximum(np.abs(filled).max(axis=0, initial=0.0), 1e-300)
    squares = (filled * filled).T @ found
    result: Floats = filled.T @ filled / np.maximum(np.sqrt(squares * squares.T), 1e-300)
    return result


@dataclass(frozen=True)
class StandardErrors:
    """The standard errors and degrees of freedom of G statistics.

    `kinds` names the draws behind each, or is ``"none"`` where `errors` is NaN. `deviations`
    (R × G) are those draws about their centre; draws of different kinds are unrelated.
    """

    errors: Floats
    df: Floats
    kinds: NDArray[np.str_]
    deviations: Floats

    def _standardised(self) -> list[tuple[str, Floats]]:
        """Return the draws of the t statistics, in one table for each kind of draw."""
        usable = (self.errors > 0.0) & (self.df > 0.0)
        scaled = np.nan_to_num(self.deviations[:, usable] / self.errors[usable])
        kinds = self.kinds[usable]
        return [(kind, scaled[:, kinds == kind]) for kind in np.unique(kinds)]

    def _largest(self) -> tuple[Floats, Floats]:
        """Return draws of the largest |t|: under normality with these correlations, and as seen.

        Only the placebo draws from the null, so only its own tails are used.
        """
        rng = np.random.default_rng(0)
        normal = np.zeros(_SIMULATIONS)
        seen = np.zeros(1)
        for kind, scaled in self._standardised():
            root = np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0))[1]
            root = root * np.where(np.diag(root) < 0.0, -1.0, 1.0)[:, None]
            simulated = rng.standard_normal((_SIMULATIONS, len(root))) @ root
            normal = np.maximum(normal, np.abs(simulated).max(axis=1))
            if kind in PLACEBOS:
                seen = np.abs(scaled[scaled.any(axis=1)]).max(axis=1)
        return normal, seen

    def band(self, level: float) -> Floats:
        """Return the half-widths of a sup-t band, which covers all the statistics at once."""
        normal, seen = self._largest()
        pointwise_level = max(level, 1.0 - 2.0 * special.ndtr(-np.quantile(normal, level)))
        from_t = half_widths(self.errors, self.df, pointwise_level)
        from_placebos = np.quantile(seen, level) * self.errors
        return np.maximum(from_t, from_placebos)

    def joint_test(self, estimates: Floats) -> tuple[float, float]:
        """Return the largest |t|, and its p-value if every statistic is truly zero."""
        usable = (self.errors > 0.0) & (self.df > 0.0)
        if not usable.any():
            return np.nan, np.nan
        stat = float(np.abs(estimates[usable] / self.errors[usable]).max())
        smallest = p_values(estimates, self.errors, self.df)[usable].min()
        normal, seen = self._largest()
        from_normal = (normal >= -special.ndtri(smallest / 2.0)).mean()
        from_placebos = (seen >= stat).mean()
        return stat, float(max(from_normal, from_placebos, smallest))


def side_by_side(parts: Sequence[StandardErrors]) -> StandardErrors:
    """Join statistics that were computed on the same draws."""
    rows = max(len(part.deviations) for part in parts)
    padded = [
        np.pad(part.deviations, ((0, rows - len(part.deviations)), (0, 0)), constant_values=np.nan)
        for part in parts
    ]
    return StandardErrors(
        errors=np.concatenate([part.errors for part in parts]),
        df=np.concatenate([part.df for part in parts]),
        kinds=np.concatenate([part.kinds for part in parts]),
        deviations=np.hstack(padded),
    )


def fieller(pair: Floats, errors: Floats, correlation: float, critical: float) -> Floats:
    """Return the ratio ``pair[0] / pair[1]``, its standard error, and Fieller's (1954) interval.

    The interval holds each r for which ``pair[0] − r pair[1]`` is within `critical` standard
    errors of zero. If the denominator may be zero, no finite interval does: the ends are then
    infinite, and the standard error, which would suggest otherwise, is NaN.
    """
    numerator, denominator = pair
    ratio = numerator / denominator if denominator else np.nan
    if np.isnan(errors[0] + errors[1] + critical + numerator):
        return np.array([ratio, np.nan, np.nan, np.nan])
    if abs(denominator) <= critical * errors[1] or not denominator:
        return np.array([ratio, np.nan, -np.inf, np.inf])
    a, b = errors / denominator
    variance = max(a**2 - 2.0 * ratio * correlation * a * b + (ratio * b) ** 2, 0.0)
    # With x = r − ratio, the ends solve: quadratic x² − 2 linear x − critical² variance = 0.
    quadratic = 1.0 - (critical * b) ** 2
    linear = critical**2 * b * (ratio * b - correlation * a)
    root = np.sqrt(linear**2 + quadratic * critical**2 * variance)
    ends = ratio + (linear + np.array([-root, root])) / quadratic
    return np.array([ratio, np.sqrt(variance), *ends])


_STEPDOWN_DRAWS = 40_000


def stepdown(pvalues: Floats, families: Sequence[tuple[Positions, Floats]] = ()) -> Floats:
    """Return Romano and Wolf's (2005) adjusted p-values, which with no `families` are Holm's.

    A family lists some tests with their correlations. Its largest statistic is simulated from
    those, since a few hundred draws cannot show a tail, and each test keeps its own t
    distribution. The chances of different families are added, which holds however they depend on
    each other. NaN stays NaN, and counts as no test.
    """
    order = np.argsort(pvalues, kind="stable")[: int((~np.isnan(pvalues)).sum())]
    ranked = pvalues[order]
    rng = np.random.default_rng(0)
    chances = ranked * np.arange(len(order), 0, -1)  # Holm's
    for tests, correlations in families:
        values, vectors = np.linalg.eigh(correlations)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        normal = np.abs(rng.standard_normal((_STEPDOWN_DRAWS, len(root))) @ root)
        normal /= np.linalg.norm(root, axis=0)
        largest = np.zeros(_STEPDOWN_DRAWS)
        n_left = 0  # of the family's tests, at this step
        column = {test: k for k, test in enumerate(tests)}
        for step in reversed(range(len(order))):
            if order[step] in column:
                largest = np.maximum(largest, normal[:, column[order[step]]])
                n_left += 1
            p = ranked[step]
            simulated = ((largest >= -special.ndtri(p / 2.0)).sum() + 1) / _STEPDOWN_DRAWS
            # The family's simulated chance replaces its Bonferroni bound.
            bonferroni = p * n_left
            chances[step] += np.clip(simulated, p * min(n_left, 1), bonferroni) - bonferroni
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(chances), 1.0)
    return adjusted

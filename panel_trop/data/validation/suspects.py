"""Finds what is probably a mistake in the data or the formula, and covariates that add nothing."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from panel_trop.aliases import Floats, Mask
from panel_trop.data.calendar.spans import are_years
from panel_trop.data.calendar.time_columns import grain_of_name, read_calendar
from panel_trop.data.formula.terms import Outcome, Variable
from panel_trop.data.source import Source
from panel_trop.exceptions import (
    DroppedCovariateWarning,
    PanelError,
    PanelTropWarning,
    SuspectDataWarning,
    listed,
)
from panel_trop.runtime.two_way import two_way_fit

_CODE = re.compile(
    r"-?(9{2,}[0-9]?|8{2,}|7{2,}|6{3,}|([1-5])\2{3,})(\.9+)?|-[789]|-9[0-9]"  # of surveys
    r"|-?(3276[78]|65535|214748364[78]|4294967295)"  # the ends of the integer types
)
_MOST_CODES = 4  # different ones at each end of a column
_NEARER = 20.0  # times as near to a total as the third nearest unit is
_LONGEST_LAG = 12
_ROUNDING = 0.02
_MOSTLY = 0.8
_NOTHING_LEFT = 1e-9  # of a covariate's variation


def _is_code(value: float, values: Floats) -> bool:
    """Say whether a value is spelt as a code, also in single precision, or dwarfs the `values`."""
    spellings = (f"{value:.12g}", f"{np.float32(value):.6g}" if value % 1.0 else "")
    dwarfs = abs(value) >= 1e8 and abs(value) > 1e4 * np.abs(values[values != value]).max(initial=0)
    return dwarfs or any(map(_CODE.fullmatch, spellings))


def _codes(values: Floats) -> list[float]:
    """Return the values such as −9999 that lie further from the rest than the rest spans.

    Where the rest are never negative, any negative one counts.
    """
    known = values[~np.isnan(values)]
    if not len(known) or not (_is_code(known.min(), known) or _is_code(known.max(), known)):
        return []
    rest = np.unique(known)
    codes = np.unique([v for v in (*rest[:_MOST_CODES], *rest[-_MOST_CODES:]) if _is_code(v, rest)])
    rest = rest[~np.isin(rest, codes)]
    if len(rest) < 2:
        return []
    reach = np.ptp(rest) * np.where(np.abs(codes) < 100, 2.0, 1.0)
    far = (codes < rest[0] - reach) | (codes > rest[-1] + reach) | ((codes <= -9) & (rest[0] >= 0))
    return [float(code) for code in codes[far]]


def missing_codes(source: Source, name: str, raw: Floats, values: Floats) -> list[PanelTropWarning]:
    """Suspect a code in a column, if it gives `values` their extremes, unlike in ``I(x == 99)``."""
    codes = _codes(raw)
    if not codes:
        return []
    flagged = np.isin(raw, codes) & ~np.isnan(values)
    rest = values[~flagged & ~np.isnan(values)]
    if not flagged.any() or len(np.unique(rest)) < 2:
        return []
    if rest.min() <= values[flagged].min() and values[flagged].max() <= rest.max():
        return []
    message = (
        f"{name!r} holds {', '.join(f'{code:.10g}' for code in codes)}, far outside its other "
        f"values, at {source.where(flagged)}. If that means missing, replace it with NaN."
    )
    return [SuspectDataWarning(message)]


def _typical(misses: Floats) -> Floats:
    """Return the median size in each row, and inf where a row has under three values."""
    counts = (~np.isnan(misses)).sum(axis=1)
    return np.where(counts < 3, np.inf, np.sort(np.abs(misses))[range(len(misses)), counts // 2])


def _totals(source: Source, name: str, grid: Floats) -> Iterator[str]:
    """Find a unit that is the sum or the mean of the others, more nearly than their noise allows.

    A total is half of all units' sum, and a third or a quarter beside one or two sets of subtotals.
    """
    periods = np.flatnonzero((np.isfinite(grid).sum(axis=0) >= 4) & (np.nansum(grid, axis=0) != 0))
    if len(periods) < 3:
        return
    grid = grid[:, periods[:: 1 + len(periods) // 100]]
    seen = ~np.isnan(grid)
    sums = np.nansum(grid, axis=0)
    shares = np.nansum(grid, axis=1) / np.maximum(seen @ np.abs(sums), 1e-300)
    whole = sums * np.abs(shares).sum() / (np.abs(shares) @ seen)  # with the missing cells' shares
    residuals = grid - np.outer(shares, whole)
    noise = np.linalg.norm(np.nan_to_num(_typical(residuals), posinf=0.0))
    from_mean = grid - sums / seen.sum(axis=0)
    bends = min(np.median(_typical(np.diff(own, 2))) for own in (from_mean, residuals))
    chance = 1e-4 ** (2.0 / np.maximum(seen.sum(axis=1), 1))
    sizes = np.nan_to_num(_typical(grid), posinf=0.0)
    is_largest = sizes == sizes.max()
    parts = (2, 2 + 1 / (len(grid) - 2), 3, 4)
    tests = [("sum", grid - whole / k, noise) for k in parts if 2 * k <= len(grid)]
    tests += [("sum", grid - sums / 2, noise), ("mean", from_mean, 0.1 * bends)]
    for kind, misses, usual in tests:
        miss = _typical(misses)
        found = (_NEARER * miss < np.partition(miss, 2)[2]) & (miss < 0.3 * chance * usual)
        found &= (is_largest & (_NEARER * miss < sizes)) | (kind == "mean")
        if found.any() and 1e-9 * np.nanmax(np.abs(grid)) < usual < np.inf:
            yield (
                f"In {name!r}, {listed(source.units[found])} is the {kind} of the other units in "
                f"{source.index[0]!r}. A total holds the treated units' effect, so it is no "
                "control: remove it."
            )


def _is_time(labels: pd.Index) -> bool:
    """Say whether labels are dates, or a run of years."""
    if len(labels) > 5000 or (labels.dtype.kind in "iuf" and not are_years(labels.to_numpy(float))):
        return False
    try:
        readings = read_calendar(labels)[1].readings
    except PanelError:
        return False
    return any(r.dated or (are_years(r.at) and r.sparsity < 1.5) for r in readings)


def _named_as_time(name: str) -> bool:
    plain = name.strip().casefold()
    is_grain = plain.isalpha() and bool(grain_of_name(plain))
    return is_grain or plain in ("t", "time", "period", "wave")


def _swapped(source: Source) -> Iterator[str]:
    unit, time = source.index
    readings = source.periods.readings
    if _named_as_time(time) or any(r.dated or are_years(r.at) for r in readings):
        return
    if len(source.keys[1]) == 1 and (_named_as_time(unit) or _is_time(source.units)):
        yield (
            f"The units in {unit!r} look like times: {listed(source.units, 3)}. After the bar the "
            f"unit comes first, and then the time. Did you mean | {time} + {unit}?"
        )


def _repeats(covariate: Floats, outcome: Floats) -> bool:
    """Say whether a covariate holds the outcome of some periods before, but for a few edits.

    It does if it is far nearer to that than the outcome has moved since, or is in the same order.
    """
    step = 1 + outcome.size // 20_000
    for k in range(1, min(_LONGEST_LAG, outcome.shape[1] - 2) + 1):
        cells = np.array([outcome[::step, :-k], outcome[::step, k:], covariate[::step, k:]])
        earlier, now, given = cells[:, (cells[0] != cells[1]) & ~np.isnan(cells).any(axis=0)]
        same = np.abs(given - earlier) <= _ROUNDING * np.abs(now - earlier)
        first = np.unique(earlier, return_index=True)[1]
        rises = np.diff(given[first])[np.diff(now[first]) < 0.0]
        is_copy = len(first) > 1 and same.sum() > max(5, _MOSTLY * len(same))
        if is_copy or (len(rises) > 20 and rises.min() >= 0.0 and np.median(rises) > 0.0):
            return True
    return False


def _own_lags(
    source: Source, outcome: Variable, covariates: Sequence[Variable], grid: Floats
) -> Iterator[str]:
    needed = {source.find(name) for name in outcome.columns}
    for covariate in covariates:
        if covariate.read_in is not None:  # a baseline comes before treatment, so holds no effect
            continue
        found = any(needed and needed <= set(map(source.find, lag)) for lag in covariate.lagged)
        if found or (not covariate.lagged and _repeats(source.average(covariate.values), grid)):
            yield (
                f"The covariate {covariate.name!r} is a lag of the outcome. In treated cells it "
                "holds the effect of earlier periods, which then enters the counterfactual and "
                "biases the estimate. Drop it: the weights already use earlier outcomes."
            )


def suspects(
    source: Source, given: Outcome, covariates: Sequence[Variable], grid: Floats
) -> list[PanelTropWarning]:
    """Return the suspicions. `grid` is the outcome over cells."""
    outcome = given.variable
    columns = [(*pair, v.values) for v in (outcome, *covariates) for pair in v.columns.items()]
    notices = [notice for column in columns for notice in missing_codes(source, *column)]
    grids = {name: source.average(raw) for name, raw in outcome.columns.items()}
    with np.errstate(all="ignore"):
        grids[outcome.name] = grid
        if given.scale.kind == "suspected":
            grids[f"exp({outcome.name})"] = np.exp(grid)
        totals = [text for name, own in grids.items() for text in _totals(source, name, own)]
    messages = [*_swapped(source), *totals[:1], *_own_lags(source, outcome, covariates, grid)]
    return [*notices, *map(SuspectDataWarning, messages)]


def redundant_term(
    source: Source,
    covariates: Sequence[Variable],
    missing: Mapping[str, Mask],
    untreated: Mask,
    notices: list[PanelTropWarning],
) -> str | None:
    """Return the term most often missing, of those that add nothing in the `untreated` rows."""
    incomplete = [term for term, rows in missing.items() if rows.any()]
    if not incomplete or not covariates:
        return None
    grids = [source.average(np.where(untreated, own.values, np.nan)) for own in covariates]
    usable = ~np.isnan(np.sum(grids, axis=0))
    if usable.sum() < len(grids):
        return None
    net = np.column_stack([(grid - two_way_fit(grid, usable))[usable] for grid in grids])
    unexplained = np.abs(np.diag(np.linalg.qr(net, mode="r")))
    useful = {
        covariate.term
        for covariate, grid, rest in zip(covariates, grids, unexplained, strict=True)
        if np.ptp(grid[usable]) and rest > _NOTHING_LEFT * np.std(grid[usable]) * np.sqrt(len(net))
    }
    redundant = [term for term in incomplete if term not in useful]
    if not redundant:
        return None
    term = max(redundant, key=lambda term: missing[term].sum())
    message = (
        "A covariate is dropped as absorbed by the fixed effects, or collinear with earlier ones, "
        f"on the untreated cells: {term!r}. Its missing values cost no cells. To let trends "
        "differ with a trait that is constant over time, write it inside baseline(...)."
    )
    notices.append(DroppedCovariateWarning(message))
    return term

"""Finds what is probably a mistake in the data or the formula. Nothing here changes a number."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from panel_trop.data.calendar.spans import are_years
from panel_trop.data.calendar.time_columns import grain_of_name, read_calendar
from panel_trop.data.formula.terms import Variable
from panel_trop.data.source import Source
from panel_trop.data.tables.values import Floats
from panel_trop.exceptions import PanelError, PanelTropWarning, SuspectDataWarning, listed

_CODE = re.compile(r"-?(9{2,}[0-9]?|8{2,}|7{2,}|6{3,})(\.9+)?|-[789]|-1{4,}")
_MOST_CODES = 4  # different ones at each end of a column
_NEARER = 20.0  # times as near to a total as the third nearest unit is
_LONGEST_LAG = 12
_ROUNDING, _MOSTLY = 0.02, 0.8


def _codes(values: Floats) -> list[float]:
    """Return the values such as −9999 that lie further from the rest than the rest spans.

    Where the rest are never negative, any negative one counts.
    """
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)  # these pass over NaN
    if not any(_CODE.fullmatch(f"{float(v):.12g}") for v in extremes):
        return []
    rest = np.unique(values[~np.isnan(values)])
    ends = {*rest[:_MOST_CODES], *rest[-_MOST_CODES:]}
    codes = np.array(sorted(v for v in ends if _CODE.fullmatch(f"{v:.12g}")))
    rest = rest[~np.isin(rest, codes)]
    if len(rest) < 2:
        return []
    reach = np.ptp(rest) * np.where(np.abs(codes) < 100, 2.0, 1.0)
    far = (codes < rest[0] - reach) | (codes > rest[-1] + reach) | ((codes <= -9) & (rest[0] >= 0))
    return [float(code) for code in codes[far]]


def _missing_codes(source: Source, variables: Sequence[Variable]) -> Iterator[str]:
    """A code matters if it gives a variable its extremes, as it does not in ``I(x == 99)``."""
    for variable in variables:
        for name, raw in variable.columns.items():
            if not (codes := _codes(raw)):
                continue
            flagged, known = np.isin(raw, codes), ~np.isnan(variable.values)
            theirs, rest = variable.values[flagged & known], variable.values[~flagged & known]
            if not len(theirs) or len(np.unique(rest)) < 2:
                continue
            if theirs.min() < rest.min() or theirs.max() > rest.max():
                shown = ", ".join(f"{code:.12g}" for code in codes)
                yield (
                    f"{name!r} holds {shown}, far outside its other values, at "
                    f"{source.where(flagged)}. If that means missing, replace it with NaN."
                )


def _totals(source: Source, name: str, grid: Floats) -> Iterator[str]:
    """Find a unit that is the sum or the mean of the others, more nearly than chance allows."""
    seen = ~np.isnan(grid)
    units, periods = seen.any(axis=1), seen.sum(axis=0) >= 4
    if periods.sum() < 3:
        return
    grid, seen = grid[units][:, periods], seen[units][:, periods]
    values, cells = np.where(seen, grid, 0.0), seen.sum(axis=1)
    sums = values.sum(axis=0)
    gaps = seen * (values - sums / seen.sum(axis=0))
    for kind, misses in (("sum", 2.0 * values - seen * sums), ("mean", gaps)):
        miss = np.where(cells >= 3, np.sqrt((misses**2).sum(axis=1) / np.maximum(cells, 1)), np.inf)
        if not (found := _NEARER * miss < np.partition(miss, 2)[2]).any():
            continue
        bends = np.abs(np.diff(gaps, 2, axis=1))[seen[:, 2:] & seen[:, 1:-1] & seen[:, :-2]]
        noise = float(np.median(bends)) / 1.65 if len(bends) else 0.0  # as a standard deviation
        size = np.sqrt((values**2).sum(axis=1) / np.maximum(cells, 1))
        by_chance = noise * (1e-4 / len(grid)) ** (1.0 / np.maximum(cells, 1))
        found &= miss < np.minimum(0.005 * size if kind == "sum" else 0.05 * noise, by_chance)
        found &= noise > 1e-9 * np.abs(values).max()
        if found.any():
            yield (
                f"In {name!r}, {listed(source.units[units][found])} is the {kind} of the other "
                f"units in {source.index[0]!r}. A total holds the treated units' effect, so it is "
                "no control: remove it."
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
    (unit, time), readings = source.index, source.periods.readings
    if _named_as_time(time) or any(r.dated or are_years(r.at) for r in readings):
        return
    if len(source.keys[1]) == 1 and (_named_as_time(unit) or _is_time(source.units)):
        yield (
            f"The units in {unit!r} look like times: {listed(source.units, 3)}. After the bar the "
            f"unit comes first, and then the time. Did you mean | {time} + {unit}?"
        )


def _repeats(covariate: Floats, outcome: Floats) -> bool:
    """Say whether a covariate holds the outcome of some periods before, but for a few edits.

    Only cells where the outcome has moved since then can tell, and each is judged by that move.
    """
    for k in range(1, min(_LONGEST_LAG, outcome.shape[1] - 2) + 1):
        earlier = outcome[:, :-k]
        moves, misses = np.abs(outcome[:, k:] - earlier), np.abs(covariate[:, k:] - earlier)
        telling = (moves > 0.0) & ~np.isnan(misses)
        same = telling & (misses <= _ROUNDING * moves)
        if same.sum() > max(5, _MOSTLY * telling.sum()) and np.ptp(earlier[same]) > 0.0:
            return True
    return False


def _grids(source: Source, values: Floats, columns: Sequence[Floats]) -> Iterator[Floats]:
    """Return a variable over cells, and then those of its columns that are not the same."""
    others = (raw for raw in columns if not np.array_equal(raw, values, equal_nan=True))
    return map(source.average, (values, *others))


def _own_lags(source: Source, outcome: Variable, covariates: Sequence[Variable]) -> Iterator[str]:
    own = list(_grids(source, outcome.values, list(outcome.columns.values())[:1]))
    needed = {source.find(name) for name in outcome.columns}
    for covariate in covariates:
        found = any(needed and needed <= set(map(source.find, lag)) for lag in covariate.lagged)
        inputs = list(covariate.columns.values())
        grids = () if found or covariate.lagged else _grids(source, covariate.values, inputs)
        if found or any(_repeats(a, b) for a in grids for b in own):
            yield (
                f"The covariate {covariate.name!r} is a lag of the outcome. In treated cells it "
                "holds the effect of earlier periods, which then enters the counterfactual and "
                "biases the estimate. Drop it: the weights already use earlier outcomes."
            )


def suspects(
    source: Source, outcome: Variable, covariates: Sequence[Variable], grid: Floats
) -> list[PanelTropWarning]:
    """Return the suspicions. `grid` is the outcome over cells."""
    messages = [*_swapped(source), *_missing_codes(source, [outcome, *covariates])]
    totals = list(_totals(source, outcome.name, grid))
    for name, raw in outcome.columns.items():
        if name != outcome.name and not totals:
            totals += _totals(source, name, source.average(raw))
    lags = _own_lags(source, outcome, covariates) if covariates else ()
    return [SuspectDataWarning(message) for message in (*messages, *totals, *lags)]

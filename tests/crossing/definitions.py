"""What the tables of effects mean, worked out from a value in each treated cell."""

import functools

import numpy as np
from numpy.testing import assert_allclose

IN_TIME = ("event_time", "period")


def same(found, right, name=""):
    assert_allclose(np.asarray(found, float), np.asarray(right, float), 1e-8, 1e-10, err_msg=name)


@functools.lru_cache(maxsize=4)
def with_effects(case):
    """Return the truth's treated cells, each with its estimated effect."""
    effects = case["cell_effects"].to_dict()
    assert len(effects) == len(case.cells)
    keys = zip(case.cells["unit"], case.cells["period"], strict=True)
    return case.cells.assign(effect=[effects[key] for key in keys])


def gains(truth):
    """Return the treated cells, each with the effect that `Truth.planted` adds to it."""
    cells, later = truth.cells(), truth.planted().cells()
    return cells.assign(gain=later.outcome - later.shock - cells.outcome, shock=later.shock)


def is_constant(cells, truth):
    """Resampling treated units sees an effect that varies. One that is constant widens nothing."""
    return np.ptp(cells.gain) < 1e-9 * truth.noise


def means(cells, column, by):
    """Return each group's weighted mean; NaN if it has no weight."""
    groups, weights = cells.groupby(by)["weight"], cells["weight"].to_numpy()
    return np.bincount(groups.ngroup(), cells[column].to_numpy() * weights) / groups.sum()


def by_event_time(cells, column, arms):
    """Return the event study's estimates from the first treated period on."""
    if not arms:
        return means(cells, column, "event_time")
    return means(cells.assign(event_time=cells.time_in_arm), column, ["arm", "event_time"])


def total_and_percent(cells, scale):
    """Return the two figures of `lift` that are not the average.

    The total of a logarithm lacks its smearing factors here.
    """
    weights = cells.weight / (cells.weight.sum() or np.nan)
    average = cells.effect @ weights
    if not scale.per_log:
        return cells.effect.sum(), 100 * average / (cells.outcome @ weights - average)
    amounts = np.exp(cells.outcome / scale.per_log)
    return amounts @ -np.expm1(-cells.effect / scale.per_log), 100 * np.expm1(
        average / scale.per_log
    )


def has_total(truth, cells):
    """A root has none, and nor has a logarithm in units that only its offset keeps from zero."""
    zeros = (truth.outcome[truth.units.isin(cells.unit)] == 0).any()
    return truth.scale.has_total and not (truth.scale.per_log and zeros)


def tables(cells, column, by, reference):
    """Return the estimates of each call of `effects`. They are linear in the column."""
    plain, totals = means(cells, column, by), cells.groupby(by)[column].sum()
    if by in IN_TIME:
        order = cells.sort_values("position" if by == "period" else by)[by].unique()
        cumulative, totals = plain[order].cumsum().ffill(), totals[order].cumsum()
    else:
        cumulative = means(cells, column, [by, "position"]).groupby(level=0).sum(min_count=1)
    contrast = plain - plain[reference]
    return {"effects": plain, "cumulative": cumulative, "totals": totals, "contrast": contrast}

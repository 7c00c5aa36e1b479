"""A period that is absent for every unit shifts no season, and no lag reaches over it."""

import warnings

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA

pytestmark = pytest.mark.filterwarnings("error::panel_trop.PanelTropWarning")

DAYS = pd.date_range("2024-01-01", periods=63)
MONTHS = pd.period_range("2018-01", periods=63, freq="M")
HOURS = pd.date_range("2024-03-08", periods=63, freq="h", tz="America/Chicago")
SETTINGS = {"lambda_time": 0.7, "lambda_unit": 0, "lambda_nn": np.inf, "cov_type": "none"}


def cycles(labels, season=7, strength=4.0):
    """Return units with a cycle of their own. The first is treated in the last five periods."""
    rng, size = np.random.default_rng(5), len(labels)
    unit, step = np.indices((8, size)).reshape(2, -1)
    y = strength * rng.normal(size=(8, season))[unit, step % season] + rng.normal(0, 0.2, 8 * size)
    on = (unit == 0) & (step >= size - 5)
    columns = {"unit": unit, "step": step, "time": pd.Series(labels).take(step).array}
    return pd.DataFrame(columns).assign(y=y + on, treated=on, x=step * (1.0 + unit))


def both_ways(call, data, shut):
    """Return the answer without some periods' rows, and with rows that have no outcome."""
    absent = data["step"].isin(shut)
    found = call(data[~absent])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return found, call(data.assign(y=data["y"].mask(absent)))


@pytest.mark.parametrize("season", [7, None])
@pytest.mark.parametrize("labels", [DAYS, DAYS.strftime("%Y%m%d").astype(int), range(63), HOURS])
def test_adaptive_weights_keep_a_season_in_step(labels, season):
    def fit(data):
        return pt.adaptive(FORMULA, data, season=season, cov_type="placebo")

    found, expected = both_ways(fit, cycles(labels), [20, 53, 54, 60])
    assert found.att == pytest.approx(expected.att, abs=1e-9) and abs(found.att - 1) < 0.3
    assert found.std_errors.iloc[0] == pytest.approx(expected.std_errors.iloc[0], rel=1e-6)


def test_the_weights_reproduce_the_estimate():
    data = cycles(DAYS).query("step != 55")
    result = pt.adaptive(FORMULA, data, season=7, cov_type="none")
    weights, y = result.weights(0, DAYS[-1]), data.pivot(index="unit", columns="time", values="y")
    gaps = y.loc[0] - (y.T * weights.unit).T.sum()
    effect = gaps.iloc[-1] - (gaps * weights.time).sum()
    assert effect == pytest.approx(result.cell_effects.iloc[-1])


@pytest.mark.parametrize("method", ["local", "pooled", "joint"])
def test_seasonal_distances(method):
    def fit(data):
        return pt.trop(FORMULA, data, time_distance=pt.seasonal(12), method=method, **SETTINGS)

    found, expected = both_ways(fit, cycles(MONTHS.strftime("%Y%m").astype(int), 12), [50, 59])
    assert found.att == pytest.approx(expected.att, abs=1e-9)


def test_plans_and_backtests():
    def plan(data):
        return pt.backtest(FORMULA, data, estimators=["adaptive"]).table["rmse"].iloc[0]

    found, expected = both_ways(plan, cycles(DAYS), [55])
    assert found == pytest.approx(expected, rel=1e-6)


def test_without_a_season_periods_count_by_position():
    data = cycles(DAYS, strength=0.0).query("step != 55")
    ranked = data.assign(time=data["step"].rank(method="dense"))
    for fit in (lambda d: pt.adaptive(FORMULA, d), lambda d: pt.trop(FORMULA, d, **SETTINGS)):
        assert fit(data).att == fit(ranked).att


def test_working_days_have_a_season_of_five_or_of_seven():
    def fit(season):
        return lambda data: pt.adaptive(FORMULA, data, season=season, cov_type="none").att

    data = cycles(pd.bdate_range("2024-01-01", periods=60), 5)
    assert fit(5)(data) == fit(5)(data.assign(time=data["step"]))
    assert both_ways(fit(5), data, [52])[0] == pytest.approx(both_ways(fit(5), data, [52])[1])
    found, expected = both_ways(fit(7), cycles(DAYS[:-1]), range(6, 63, 7))
    assert found == pytest.approx(expected, abs=1e-9)


def lags(labels):
    """Return the periods whose lag is missing. The rest must be the previous period."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.MissingDataWarning)
        panel = pt.Panel.from_formula("y ~ treated + lag(x) | unit + time", cycles(labels))
    found = panel.dataset["lag(x)"].to_numpy()[0]
    assert (np.isnan(found) | (found == np.arange(len(found)) - 1)).all()
    return np.flatnonzero(np.isnan(found)).tolist()


OPEN = pd.date_range("2024-03-04", periods=400, freq="h", tz="America/Chicago")
CALENDARS = {
    "days": DAYS,
    "working days": pd.bdate_range("2024-01-03", periods=30),
    "opening hours": OPEN[(OPEN.hour >= 9) & (OPEN.hour < 17) & (OPEN.day_of_week < 5)],
    "hours": HOURS,
    "weeks": pd.period_range("2020-11-01", periods=30, freq="W"),
    "week codes": pd.date_range("2020-11-02", periods=30, freq="7D").strftime("%G%V").astype(int),
    "month ends": MONTHS.to_timestamp(how="end").date,
    "month codes": MONTHS.strftime("%Y%m").astype(int),
    "quarter codes": pd.period_range("2010", periods=30, freq="Q").strftime("%Y%q").astype(int),
    "decimal years": 2000 + np.arange(30) / 12,
    "elections": np.arange(1920, 2024, 4),
    "durations": pd.to_timedelta(range(30), "D"),
}


@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
def test_a_lag_stops_at_a_hole_and_nowhere_else(labels):
    assert lags(labels) == [0]
    assert lags(pd.Index(labels).delete(11)) == [0, 11]


@pytest.mark.parametrize(
    "labels",
    [
        np.cumsum(np.resize([2, 3, 7], 30)),
        [100 * year + week for year in (23, 24) for week in range(1, 53)],
        [day for day in range(42) if day % 7 < 5],
        MONTHS[MONTHS.month != 8],
    ],
    ids=["survey waves", "short week codes", "numbered working days", "no August"],
)
def test_other_calendars_count_by_position_with_a_warning(labels):
    with pytest.warns(pt.UnevenSpacingWarning, match=r"lag\(\)"):
        assert lags(labels) == [0]
    with pytest.warns(pt.UnevenSpacingWarning, match="season of 5"):
        pt.adaptive(FORMULA, cycles(labels), season=5, cov_type="none")

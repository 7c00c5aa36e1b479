"""A plan's figures are those of the user's own fits in its windows."""

import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import panel_trop as pt
from panel_trop.data.formula.scale import Scale
from panel_trop.planning import windows as placing
from panel_trop.planning.aa_tests import WindowResult
from panel_trop.planning.history import Case
from panel_trop.planning.power_curve import Goal, PowerEstimate
from tests.helpers import FIXED, FORMULA, WITH_X, generate, long

pytestmark = pytest.mark.filterwarnings("ignore:.*independent window")
PAST = "y ~ 1 | unit + time"
QUICK = {"estimator": "did", "reps": 15, "windows": 4}


@pytest.fixture
def past():
    data = generate(n=16, t=18, starts=(), factors=0.2).eval("y = y + 10")
    number = data["unit"].str[1:].astype(int)
    return data.drop(columns="treated").assign(pair=number // 2, people=1.0 + number)


def words(plan):
    return " ".join(repr(plan).split())


def by_hand(function, formula, data, window, effect=0.0, **options):
    data = data[data["time"] <= window.last]
    treated = data["unit"].isin(window.units) & (data["time"] >= window.first)
    return function(
        formula, data.assign(treated=treated, y=data["y"] + effect * treated), **options
    )


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize(
    ("function", "who", "options"),
    [
        (pt.adaptive, {"units": ["u01", "u07"]}, {"seed": 3}),
        (pt.adaptive, {"n_treated": 5}, {}),
        (pt.sdid, {"units": ["u01", "u09"]}, {"effect_weights": "people"}),
        (pt.sc, {"units": "u03"}, {"cov_type": "studentized"}),
        (pt.did, {"n_treated": 2}, {"cluster": "pair"}),
        (pt.trop, {"n_treated": 6}, FIXED | {"cov_type": "jackknife", "method": "pooled"}),
    ],
)
def test_each_window_is_the_fit_that_the_user_would_run(past, function, who, options):
    past = past.drop(index=[20, 50, 140])
    asked = {"n_post": 3, "windows": 2, "alpha": 0.1, "reps": 8} | who | options
    plan = pt.power("y ~ 1 + x | unit + time", past, estimator=function, **asked)
    for window in plan.windows.itertuples():
        fit = by_hand(function, WITH_X, past, window, reps=8, **options)
        expected = [fit.att, *fit.conf_int(0.9).iloc[0]]
        np.testing.assert_allclose(
            [window.estimate, window.lower, window.upper], expected, atol=1e-5
        )


def test_false_alarms_and_bias_are_those_of_the_windows(past):
    plan = pt.power(PAST, past, units=["u02"], n_post=2, **QUICK | {"windows": 5, "alpha": 0.4})
    fits = [by_hand(pt.did, FORMULA, past, window) for window in plan.windows.itertuples()]
    alarms = np.mean([fit.pvalues.iloc[0] < 0.4 for fit in fits])
    assert plan.false_positive_rate == alarms > 0
    assert plan.table["power"].iloc[0] == pytest.approx(alarms, rel=1e-12)
    assert plan.bias == pytest.approx(np.mean([fit.att for fit in fits]))
    assert plan.independent_windows == 4


@pytest.mark.parametrize("cov_type", ["bootstrap", "jackknife", "studentized"])
def test_a_reading_tells_what_a_planted_percentage_does(past, cov_type):
    data = past.assign(y=past["y"] * past["people"])
    options = {"cov_type": cov_type, "reps": 20, "effect_weights": "people"}
    units = ["u00", "u03", "u07", "u11", "u15"]
    plan = pt.power(PAST, data, units=units, n_post=2, **QUICK | options)
    *_, window = plan.windows.itertuples()
    reading, lift = next(plan._plan.items())[2].results[-1], 0.3
    fit = by_hand(pt.did, FORMULA, data, window, lift * data["y"], **options)
    variance = reading.std_error**2 + 2 * lift * reading.cross + lift**2 * reading.scatter
    assert fit.att == pytest.approx(reading.error + lift * reading.level)
    assert fit.std_errors.iloc[0] ** 2 == pytest.approx(variance)


def test_a_percentage_that_a_bootstrap_cannot_find_is_not_promised():
    rng = np.random.default_rng(0)
    sizes = np.r_[1, 1, 1, 2, 8, rng.lognormal(size=15)][:, None]
    data = long(y=1000 * sizes * rng.normal(1, 0.03, (20, 24)))
    units = {"units": [f"u0{k}" for k in range(5)], "n_post": 2}
    plain, relative = (pt.power(PAST, data, relative=r, **units, **QUICK) for r in (False, True))
    assert np.isnan(plain.mde_percent) and "no percentage, however large" in words(plain)

    def pvalue(plan, percent):
        marked = plan.assign(data, 2022)
        marked["y"] *= 1 + percent / 100 * marked["treated"]
        return eval(plan.call, {"pt": pt, "data": marked}).pvalues.iloc[0]

    assert pvalue(plain, 1000) > 0.05 > pvalue(relative, 2 * relative.mde_percent)
    with pytest.warns(pt.InferenceWarning, match="same amount in every unit"):
        pt.power(PAST, data, cost_per_effect=2, relative=False, **units, **QUICK)


@given(st.integers(0, 10**6), st.sampled_from(["two-sided", "greater", "less"]))
def test_the_curve_rises_through_the_minimum_inside_its_band(seed, alternative):
    rng, goal = np.random.default_rng(seed), Goal(0.05, 0.8, 6, alternative)
    errors, scatter = rng.standard_t(2, 6) * rng.uniform(0, 3), rng.uniform(0, 30, 6)
    results = [
        WindowResult(error, 1.0 + k % 2, 9.0, 10.0, rng.uniform(-1, 1) * np.sqrt(v), v)
        for k, (error, v) in enumerate(zip(errors, scatter, strict=True))
    ]
    cases = [Case((np.arange(2),), 3, stop) for stop in range(10, 22, 2)]
    estimate = PowerEstimate(0, cases, results, goal, Scale("y"))
    effects = np.linspace(0, 3 * estimate.mde, 300)
    power, (lower, upper) = estimate.power(effects), estimate.band(effects)
    assert 0 <= np.diff(power).min() <= np.diff(power).max() < 0.03
    assert (lower <= power).all() and (power <= upper).all()
    assert estimate.power(estimate.mde) == pytest.approx(max(0.8, estimate.false_positive_rate))
    assert np.diff(estimate._proportional(effects / 10)).min() > -1e-12


def test_the_band_meets_the_goal_at_the_ends_of_the_interval(past):
    options = QUICK | {"units": "u02", "n_post": 2}
    plan = pt.power(PAST, past, **options)
    low, high = plan.mde_interval
    table = pt.power(PAST, past, effects=[low, plan.mde, high], **options).table
    found = table.loc[low, "power_upper"], table["power"].iloc[2], table.loc[high, "power_lower"]
    assert found == pytest.approx([0.8] * 3) and f"{low:.4g} to {high:.4g}" in repr(plan)
    assert table["percent"].iloc[2] == pytest.approx(plan.mde_percent)
    assert len(plan.plot().collections) == 1


@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
def test_white_noise_gives_the_textbook_minimum():
    data = long(y=np.random.default_rng(1).normal(50, 1, size=(40, 60)))
    plan = pt.power(
        PAST, data, n_treated=1, n_post=4, estimator="did", windows=24, reps=39, cov_type="placebo"
    )
    error = np.sqrt((1 / 4 + 1 / 43) * (1 + 1 / 39))
    assert plan.mde == pytest.approx(stats.t(38).ppf([0.975, 0.8]).sum() * error, rel=0.1)
    assert plan.mde_percent == pytest.approx(2 * plan.mde, rel=0.01)
    assert plan.mde_interval[1] / plan.mde < 1.5


@pytest.mark.parametrize("side", ["greater", "less"])
def test_one_side_needs_what_two_need_at_twice_the_size(past, side):
    options = QUICK | {"units": "u02", "n_post": 2}
    one = pt.power("log(y) ~ 1 | unit + time", past, alternative=side, alpha=0.2, **options)
    two = pt.power("log(y) ~ 1 | unit + time", past, alpha=0.4, **options)
    sign, bound = (1, "lower") if side == "greater" else (-1, "upper")
    assert one.mde == pytest.approx(two.mde)
    assert one.mde_percent == pytest.approx(100 * sign * np.expm1(sign * one.mde))
    assert one.false_positive_rate == (sign * two.windows[bound] > 0).mean()
    assert f'result.lift(level=0.8, alternative="{side}")' in repr(one)


def test_the_investment_buys_the_detectable_total(past):
    options = QUICK | {"units": ["u01", "u02"], "cost_per_effect": 7.5}
    plan = pt.power(PAST, past, n_post=[1, 2], **options)
    np.testing.assert_allclose(plan.investment, plan.mde * [2, 4] * 7.5)
    logged = pt.power("log(y) ~ 1 | unit + time", past, n_post=2, **options)
    level = past.query("unit in ['u01', 'u02'] and time > 2008")["y"].mean()
    assert logged.investment == pytest.approx(logged.mde_percent / 100 * level * 30, rel=0.05)
    between = pt.power(PAST, past, n_post=[1, 2], budget=plan.investment.mean(), **options)
    assert between.summary["within_budget"].tolist() == [True, False]
    with pytest.warns(pt.InferenceWarning, match="budget of 1 is too small"):
        pt.power(PAST, past, n_post=2, budget=1, **options)
    assert pt.power(PAST, past, n_post=2, units="u01", **QUICK).investment is None


def test_costs_and_arms_may_come_from_a_table(past):
    options = QUICK | {"n_post": 2, "windows": 2, "units": {"tv": ["u01"], "web": ["u02"]}}
    for cost, arms in ((Decimal("7.5"), ("tv", "web")), (np.array(7.5), np.array(["tv", "web"]))):
        plan = pt.power(PAST, past, cost_per_effect=cost, arms=arms, **options)
        assert plan.investment.to_dict() == pytest.approx((15 * plan.mde).to_dict())


def test_a_fall_of_more_than_everything_is_not_priced_in_silence(past):
    rare = past.assign(y=(past["y"] > past["y"].quantile(0.8)) + 0.01)
    quiet = rare.groupby("unit")["y"].sum().idxmin()
    with pytest.warns(pt.InferenceWarning, match="fall is larger than 'y' itself"):
        plan = pt.power(
            PAST, rare, units=quiet, n_post=2, alternative="less", cost_per_effect=1, **QUICK
        )
    assert np.isnan(plan.mde_percent) and "larger than 'y' itself" in words(plan)


def test_lists_give_the_plans_of_their_items(past):
    both = pt.power(PAST, past, n_treated=[1, 3], n_post=[2, 4], **QUICK)
    one = pt.power(PAST, past, n_treated=3, n_post=2, **QUICK)
    assert both.mde[3, 2] == one.mde
    pd.testing.assert_frame_equal(both.table.loc[3].loc[2], one.table)
    assert len(both.plot().get_legend().get_texts()) == 4
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both)


@pytest.mark.filterwarnings("ignore:.*the test rejected")
def test_names_order_scale_and_jobs_change_nothing(past):
    plan = pt.power(PAST, past, n_treated=2, n_post=3, n_jobs=1, **QUICK)
    other = past.sample(frac=1, random_state=0).assign(unit=lambda d: d["unit"].str[::-1])
    kept = other.copy()
    again = pt.power("I(1e4 * y) ~ 1 | unit + time", other, n_treated=2, n_post=3, **QUICK)
    assert (again.mde, again.mde_percent) == pytest.approx((1e4 * plan.mde, plan.mde_percent))
    assert pt.power(PAST, past, n_treated=2, n_post=3, seed=1, **QUICK).mde != plan.mde
    pd.testing.assert_frame_equal(other, kept)


def test_percentages_of_logarithms_and_of_signed_outcomes(past):
    def plan(outcome, **more):
        data = past.assign(log_y=np.log(past["y"]))
        return pt.power(
            f"{outcome} ~ 1 | unit + time", data, units="u01", n_post=3, **QUICK, **more
        )

    logged = plan("log(y)")
    assert logged.mde_percent == pytest.approx(100 * np.expm1(logged.mde))
    assert plan("log_y", log=True).mde_percent == pytest.approx(logged.mde_percent)
    assert plan("I(100 * log(y))").mde_percent == pytest.approx(logged.mde_percent)
    assert np.isnan(plan("I(y - 20)").mde_percent)
    for outcome in ("log_y", "sqrt(y)"):
        with pytest.warns(pt.ScaleWarning):
            assert np.isnan(plan(outcome).mde_percent)


def test_a_treatment_ends_the_history(past):
    treated = (past["unit"] == "u00") & (past["time"] >= 2015)
    data = past.assign(treated=treated, y=past["y"] + 99 * treated)
    options = QUICK | {"units": "u00", "n_post": 3}
    with pytest.warns(pt.PanelTropWarning, match="starts in 2015, so the history is the 15"):
        plan = pt.power(FORMULA, data, **options)
    assert plan.mde == pt.power(PAST, data.query("time < 2015"), **options).mde
    with pytest.raises(pt.PanelError, match="'treated' is used as a covariate"):
        pt.power("y ~ 1 + treated | unit + time", data, **options)
    with pytest.warns(pt.PanelTropWarning) as caught:
        pt.power("y ~ 1 + treated | unit + time", data, strict=False, **options)
    assert caught[0].category is pt.SuspectDataWarning


def test_a_test_that_fails_on_these_units_is_named(past):
    drifting = past.assign(y=past["y"] + (past["unit"] == "u00") * (past["time"] - 2000))
    with pytest.warns(pt.InferenceWarning, match="rejected in 100% of the windows"):
        assert pt.power(PAST, drifting, units="u00", n_post=3, **QUICK).bias > 5


def test_a_unit_that_leaves_loses_its_windows(past):
    left = past.query("not (unit == 'u00' and time >= 2015)")
    with pytest.warns(pt.FailedDrawsWarning, match="failed in 1 of 4 windows"):
        assert len(pt.power(PAST, left, units="u00", n_post=3, **QUICK).windows) == 3


def test_a_short_history_says_what_is_needed(past):
    with pytest.warns(pt.InferenceWarning, match="only 3 independent.*24 periods would give 4"):
        plan = pt.power(PAST, past, units="u00", n_post=3, **QUICK)
    assert "only 3 independent windows" in words(plan)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        longer = pt.power(PAST, past, units="u00", n_post=2, **QUICK)
    assert plan.mde_interval[1] / plan.mde > longer.mde_interval[1] / longer.mde


@given(st.integers(1, 30), st.integers(0, 40), st.integers(4, 25), st.integers(0, 1))
@example(1, 0, 4, 1)
def test_the_history_that_is_asked_for_gives_four_independent_windows(n_post, more, most, searched):
    size = placing.enough_history(n_post, searched) + more
    assert size - more == max(8 * n_post, 8 + searched)
    first = placing.first_start(size, n_post, searched)
    ends = placing.reported_stops(first, size, n_post, most)
    assert placing.independent(ends, n_post) >= 4 and len(ends) <= most
    assert ends.min() >= first + n_post and ends.max() == size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_post": 7}, r"18 periods.*at least 21.*n_post=6"),
        ({"n_post": [2, 0]}, "n_post must be a whole number"),
        ({"n_post": []}, "n_post is empty"),
        ({"units": None}, "either units"),
        ({"n_treated": 2}, "either units"),
        ({"units": []}, "units is empty"),
        ({"units": ["u1"]}, "Did you mean"),
        ({"units": ["u01", "u01"]}, "repeats 'u01'"),
        ({"units": None, "n_treated": 15}, "fewer than 2 controls"),
        ({"units": None, "n_treated": 9, "cov_type": "placebo"}, "more never-treated units"),
        ({"estimator": "ols"}, "estimator='ols' is not known"),
        ({"cov_type": "none"}, "has none"),
        ({"power": 80}, "power must lie"),
        ({"alpha": 0.95}, "alpha must lie"),
        ({"effects": ["5%"]}, "effects must be numbers"),
        ({"effects": [-1], "alternative": "greater"}, "cannot be negative"),
        ({"alternative": "up"}, "not known"),
        *(({"cost_per_effect": c}, "positive, finite") for c in (0, -1, np.nan, pd.NA, "7", True)),
        ({"cost_per_effect": [1, 2]}, "has 2 numbers, but the plan has 1 arm"),
        ({"cost_per_effect": {1, 3}, "units": [["u00"], ["u01"]]}, "positive, finite"),
        ({"cost_per_effect": 1, "budget": 0}, "budget must be a positive"),
        ({"budget": 100}, "needs cost_per_effect"),
        ({"units": [["u00", "u01"], ["u01"]]}, "they share 'u01'"),
        ({"units": [["u00"], []]}, "empty for 'arm_2'"),
        ({"units": [["u00"], "u01"]}, "and not both"),
        ({"units": ["u00", "u01"], "arms": 2}, "a list for each"),
        ({"units": None, "n_treated": 5, "arms": 3}, "fewer than 2 controls"),
        ({"arms": 0}, "arms must be a whole number"),
    ],
)
def test_bad_input_is_refused_before_any_fit(past, monkeypatch, options, message):
    monkeypatch.delattr("panel_trop.planning.power_curve.run_aa_tests")
    with pytest.raises(pt.PanelError, match=message):
        pt.power(PAST, past, **{"units": ["u00"], "n_post": 3} | options)


def test_an_unknown_option(past):
    with pytest.raises(TypeError, match="has no option 'lambda_nn'"):
        pt.power(PAST, past, units="u00", n_post=3, lambda_nn=1)
    with pytest.raises(TypeError, match="Count in n_post every period"):
        pt.power(PAST, past, units="u00", n_post=3, anticipation=1)


def test_a_covariate_in_the_place_of_the_treatment(past):
    with pytest.raises(pt.PanelError, match="covariates follow a 1"):
        pt.power("y ~ x | unit + time", past, units="u00", n_post=3)

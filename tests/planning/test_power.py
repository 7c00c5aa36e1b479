"""A plan's figures are those of the user's own fits in its windows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, WITH_X, generate, long

PAST = "y ~ 1 | unit + time"
QUICK = {"estimator": "did", "reps": 20, "windows": 4}


@pytest.fixture
def past():
    data = generate(n=16, t=18, starts=(), factors=0.2).eval("y = y + 10")
    number = data["unit"].str[1:].astype(int)
    return data.drop(columns="treated").assign(pair=number // 2, people=1.0 + number)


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
    given = {"n_post": 3, "windows": 2, "alpha": 0.1, "reps": 12} | who | options
    plan = pt.power("y ~ 1 + x | unit + time", past, estimator=function, **given)
    for window in plan.windows.itertuples():
        fit = by_hand(function, WITH_X, past, window, reps=12, **options)
        expected = [fit.att, *fit.conf_int(0.9).iloc[0]]
        np.testing.assert_allclose(
            [window.estimate, window.lower, window.upper], expected, atol=1e-5
        )


def test_power_is_what_planted_effects_give(past):
    plan = pt.power(
        PAST, past, units=["u02"], n_post=2, effects=[0.4, 0.9], **QUICK | {"windows": 5}
    )

    def found(effect):
        windows = list(plan.windows.itertuples())
        fits = [by_hand(pt.did, FORMULA, past, w, s * effect) for w in windows for s in (1, -1)]
        return np.mean([fit.pvalues.iloc[0] < 0.05 for fit in fits])

    assert plan.table["power"].to_dict() == {effect: found(effect) for effect in (0.0, 0.4, 0.9)}
    assert found(0.999 * plan.mde) < 0.8 <= found(1.001 * plan.mde)
    assert plan.false_positive_rate == found(0.0)
    assert plan.bias == pytest.approx(plan.windows["estimate"].mean())
    assert plan.independent_windows == 4


def test_white_noise_gives_the_textbook_minimum():
    data = long(y=np.random.default_rng(1).normal(50, 1, size=(40, 60)))
    plan = pt.power(PAST, data, n_treated=1, n_post=4, estimator="did", windows=60, reps=39)
    error = np.sqrt((1 / 4 + 1 / 43) * (1 + 1 / 39))
    assert plan.mde == pytest.approx(stats.t(38).ppf([0.975, 0.8]).sum() * error, rel=0.1)
    assert plan.mde_percent == pytest.approx(2 * plan.mde, rel=0.01)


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
    with pytest.warns(pt.PanelTropWarning) as caught:
        pt.power("y ~ 1 + treated | unit + time", data, **options)
    assert "'treated' is used as a covariate" in str(caught[0].message)


def test_a_test_that_fails_on_these_units_is_named(past):
    drifting = past.assign(y=past["y"] + (past["unit"] == "u00") * (past["time"] - 2000))
    with pytest.warns(pt.InferenceWarning, match="rejected in 100% of the windows"):
        assert pt.power(PAST, drifting, units="u00", n_post=3, **QUICK).bias > 5


def test_a_unit_that_leaves_loses_its_windows(past):
    left = past.query("not (unit == 'u00' and time >= 2015)")
    with pytest.warns(pt.FailedDrawsWarning, match="failed in 1 of 4 windows"):
        assert len(pt.power(PAST, left, units="u00", n_post=3, **QUICK).windows) == 3


def test_a_short_history_says_what_is_needed(past):
    with pytest.warns(pt.InferenceWarning, match="20 periods would give 3"):
        assert pt.power(PAST, past, units="u00", n_post=5, **QUICK).independent_windows == 2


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
    ],
)
def test_bad_input_is_refused_before_any_fit(past, monkeypatch, options, message):
    monkeypatch.delattr("panel_trop.planning.evidence.run_trials")
    with pytest.raises(pt.PanelError, match=message):
        pt.power(PAST, past, **{"units": ["u00"], "n_post": 3} | options)


def test_an_unknown_option(past):
    with pytest.raises(TypeError, match="has no option 'lambda_nn'"):
        pt.power(PAST, past, units="u00", n_post=3, lambda_nn=1)


def test_a_covariate_in_the_place_of_the_treatment(past):
    with pytest.raises(pt.PanelError, match="covariates follow a 1"):
        pt.power("y ~ x | unit + time", past, units="u00", n_post=3)

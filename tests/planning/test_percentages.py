"""A plan names a percentage wherever some test finds one, and prints that test."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

pytestmark = pytest.mark.filterwarnings("ignore:.*independent window")
PAST = "y ~ 1 | unit + time"
QUICK = {"estimator": "did", "reps": 20, "windows": 4, "n_post": 3, "n_jobs": 1}
UNITS = list(range(6))


@pytest.fixture
def towns():
    rng = np.random.default_rng(2)
    unit, time = np.indices((20, 27)).reshape(2, -1)
    sizes = np.r_[5000, [90] * 5, np.geomspace(60, 6000, 14)]
    y = sizes[unit] * rng.normal(1, 0.02, len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "y": y})


def finds(plan, data, percent):
    marked = plan.assign(data, 24)
    marked["y"] *= 1 + percent / 100 * marked["treated"]
    return eval(plan.call, {"pt": pt, "data": marked}).pvalues.iloc[0] < 0.05


@pytest.mark.parametrize(("loss", "option"), [(0, "relative=True"), (70, 'cov_type="studentized"')])
def test_the_printed_call_finds_the_percentage(loss, option, towns):
    data = towns.assign(y=towns["y"] - loss)  # a town that makes a loss has no size
    plan = pt.power(PAST, data.query("time < 24"), units=UNITS, **QUICK)
    assert 0 < plan.mde_percent < 10
    assert plan.call.endswith(f"{option})") and f"The plan is for {option}" in repr(plan)
    assert finds(plan, data, 2 * plan.mde_percent)


def test_it_is_the_plan_that_the_option_gives(towns):
    default = pt.power(PAST, towns, units=UNITS, **QUICK)
    asked = pt.power(PAST, towns, units=UNITS, relative=True, **QUICK)
    pd.testing.assert_frame_equal(default.summary, asked.summary)


@pytest.mark.parametrize("option", [{"relative": False}, {"cov_type": "bootstrap"}])
def test_a_test_that_was_asked_for_stays(option, towns):
    plan = pt.power(PAST, towns, units=UNITS, **option, **QUICK)
    assert np.isnan(plan.mde_percent) and "relative=True" not in plan.call


def test_a_search_does_the_same(towns):
    pick = pt.choose_units(PAST, towns.query("time < 24"), n_treated=6, include=range(5), **QUICK)
    assert "relative=True" in pick.call and finds(pick, towns, 2 * pick.mde_percent)


def test_an_offset_that_matters_in_the_treated_units_leaves_no_percentage(towns):
    data = towns.assign(y=towns["y"] / 100)
    formula = "log1p(y) ~ 1 | unit + time"
    assert pt.power(formula, data, units=0, **QUICK).mde_percent > 0
    with pytest.warns(pt.ScaleWarning, match="offset"):
        plan = pt.power(formula, data, units=1, **QUICK)
    assert np.isnan(plan.mde_percent) and plan.mde > 0 and "offset" in repr(plan)
    with pytest.raises(pt.PanelError, match=r"prices a total.*offset"):
        pt.power(formula, data, units=1, cost_per_effect=2, **QUICK)

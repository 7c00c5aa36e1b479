"""The call that a plan prints, and the frame that it is run on."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import generate

pytestmark = pytest.mark.filterwarnings("ignore:.*independent window")
PAST = "y ~ 1 | unit + time"
QUICK = {"estimator": "did", "reps": 6, "windows": 2, "n_post": 2}


@pytest.fixture
def data():
    data = generate(n=12, t=14, starts=(), factors=0.2).eval("y = y + 10").drop(columns="treated")
    number = data["unit"].str[1:].astype(int)
    return data.assign(pair=number // 2, half=number % 2, **{"a + b": data["x"] ** 2})


def run(plan, data):
    """Run the last two printed lines, as a user would."""
    names = {"pt": pt, "data": data}
    for line in repr(plan).splitlines()[-2:]:
        exec(line.strip(), names)
    return names["result"]


TROP = {"estimator": "trop", "lambda_time": np.float64(0.5), "lambda_unit": 1, "lambda_nn": np.inf}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(y) ~ 1 + x + `a + b` | unit + time", {"estimator": pt.sdid, "seed": 4}),
        ('y~1+I((x > 0) | (unit == "a+b"))|unit+time', {"relative": True, "alpha": 0.1}),
        (PAST, {"cluster": "pair", "effect_weights": "y", "aggregate": "sum"}),
        (PAST, {"within": "half"}),
        (f"{PAST} + half:time", {"estimator": "adaptive"}),
        (PAST, TROP | {"time_distance": pt.seasonal(4), "unit_distance": pt.mahalanobis(["x"])}),
    ],
)
def test_the_printed_call_is_the_analysis_that_was_planned(data, formula, options):
    plan = pt.power(formula, data, units=["u02", "u03"], **QUICK | options)
    result, last = run(plan, plan.assign(data, 2012)), plan.windows.iloc[-1]
    found = [result.att, *result.conf_int(1 - options.get("alpha", 0.05)).iloc[0]]
    np.testing.assert_allclose(found, last[["estimate", "lower", "upper"]].tolist(), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "adaptive", "relative": True, "alternative": "greater"},
        {"estimator": "sdid"},
        {"cov_type": "jackknife", "effect_weights": "y"},
    ],
)
@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
def test_each_arm_is_planned_as_it_will_be_analysed(data, options):
    arms, side = [["u02", "u03"], ["u07"]], options.get("alternative", "two-sided")
    plan = pt.power(PAST, data, units=arms, cost_per_effect=[1, 10], **QUICK | options)
    lift = run(plan, plan.assign(data, 2012)).lift(by="arm", alternative=side)
    columns = ["estimate", "lower", "upper"]
    expected = plan.windows.xs(1, level="window")[columns]
    np.testing.assert_allclose(lift.xs("average", level=1)[columns], expected, atol=1e-5)
    assert plan.investment.to_dict() == pytest.approx((plan.mde * [4, 20]).to_dict())


def test_a_unit_with_no_control_in_its_stratum_is_named(data):
    with pytest.warns(pt.InferenceWarning, match="2 treated units had no comparison"):
        alone = data.assign(coast=data["pair"] == 0)
        pt.power(PAST, alone, units=["u00", "u01", "u05"], within="coast", **QUICK)


@pytest.mark.parametrize("function", [pt.backtest, pt.calibrate, pt.simulate, pt.diagnose])
def test_studies_refuse_arms_and_strata(data, function):
    data = data.eval("a = unit == 'u00' and time > 2010").eval("b = unit == 'u01' and time > 2010")
    with pytest.raises(pt.PanelError, match="one treatment, and not arms"):
        function("y ~ arms(a, b) | unit + time", data)
    with pytest.raises(pt.PanelError, match="no strata such as 'half'"):
        function("y ~ a | unit + time + half:time", data)
    with pytest.raises(pt.PanelError, match="the arms as units="):
        pt.power("y ~ arms(a, b) | unit + time", data, units="u03", **QUICK)


def test_a_treatment_in_the_formula_gives_way_to_the_plans(data):
    data = data.assign(group=data["unit"] == "u00", post=data["time"] == 2013)
    with pytest.warns(pt.PanelTropWarning, match="starts in 2013"):
        plan = pt.power("y ~ group * post + x | unit + time", data, units="u01", **QUICK)
    assert plan.call == 'pt.did("y ~ treated + x | unit + time", data, reps=6)'


def test_an_index_and_a_panel_have_calls_too(data):
    indexed = data.set_index(["unit", "time"])
    panel = pt.Panel.from_formula(PAST, data, log=True)
    for source, frame in ((("y ~ 1", indexed), indexed), ((panel,), data)):
        plan = pt.power(*source, units="u01", **QUICK)
        assert run(plan, plan.assign(frame, 2012)).att == pytest.approx(plan.windows["estimate"][1])
    assert plan.call.endswith("log=True)")
    summed = pt.Panel.from_formula(PAST, pd.concat([data, data]), aggregate="sum")
    assert pt.power(summed, units="u01", **QUICK).call is None


def test_assign_marks_a_copy_whatever_the_order_and_the_spelling_of_dates(data):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(data["time"] - 2000, "D")
    data = data.assign(time=days.dt.strftime("%d %b %Y")).sample(frac=1, random_state=0)
    kept, plan = data.copy(), pt.power(PAST, data, units={"tv": ["u01"], "a b": ["u05"]}, **QUICK)
    marked, late = plan.assign(data, "2025-01-13"), days[data.index] >= "2025-01-13"
    on = {"tv": late & (data["unit"] == "u01"), "a b": late & (data["unit"] == "u05")}
    pd.testing.assert_frame_equal(marked, data.assign(**pd.DataFrame(on).astype(np.int64)))
    pd.testing.assert_frame_equal(data, kept)
    assert "arms(tv, `a b`)" in plan.call


def test_assign_keeps_a_polars_frame(data):
    frame = pytest.importorskip("polars").DataFrame(data.to_dict("list"))
    marked = pt.power(PAST, frame, units="u01", **QUICK).assign(frame, 2012)
    assert type(marked) is type(frame) and marked["treated"].sum() == 2


def test_a_plan_for_random_units_draws_them(data):
    plan = pt.power(PAST, data, n_treated=[1, 3], **QUICK)
    marked = plan.assign(data, 2012, n_treated=3)
    assert marked["treated"].sum() == 6 and marked.equals(plan.assign(data, 2012, n_treated=3))
    with pytest.raises(pt.PanelError, match="Say which study"):
        plan.assign(data, 2012)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(treated) ~ 1 | unit + time", {}),
        ("y ~ 1 + I(x * `treated`) | unit + time", {}),
        (PAST, {"effect_weights": "treated"}),
        (PAST, TROP | {"unit_distance": pt.mahalanobis(["treated"])}),
    ],
)
def test_assign_replaces_no_column_that_the_call_reads(data, formula, options):
    data = data.assign(treated=1 + data["a + b"])
    plan = pt.power(formula, data, units="u01", **QUICK | options | {"reps": 3})
    with pytest.raises(pt.PanelError, match="reads the column 'treated'"):
        plan.assign(data, 2012)


def test_assign_replaces_a_treatment_that_the_call_does_not_read(data):
    data = data.assign(treated=0, channel=np.where(data["x"] > 0, "tv", "web"))
    with pytest.raises(pt.PanelError, match="write a 1 in its place"):
        pt.power("y ~ treated | unit + time", data, units="u01", **QUICK)
    data.loc[(data["unit"] == "u00") & (data["time"] == 2013), "treated"] = 1
    with pytest.warns(pt.PanelTropWarning, match="starts in 2013"):
        plan = pt.power("y ~ treated | unit + time", data, units="u01", **QUICK)
    assert plan.assign(data, 2012)["treated"].sum() == 2
    formula = "y ~ 1 + I(channel == 'tv') | unit + time"
    plan = pt.power(formula, data, units={"tv": ["u01"], "web": ["u02"]}, **QUICK)
    assert plan.assign(data, 2012)["tv"].sum() == 2


def test_assign_refuses_what_it_cannot_mark(data):
    plan = pt.power(PAST, data, units="u01", **QUICK)
    for start in (2014, 2000, None):
        with pytest.raises(pt.PanelError, match="runs from 2000 to 2013"):
            plan.assign(data, start)
    with pytest.raises(pt.PanelError, match="has no 'u01'"):
        plan.assign(data.query("unit != 'u01'"), 2012)
    with pytest.raises(pt.PanelError, match=r"leave out the rows after 2011.*strict=False"):
        plan.assign(data, 2010)
    with pytest.warns(pt.SuspectDataWarning, match="would all be marked"):
        assert plan.assign(data, 2010, strict=False)["treated"].sum() == 4
    with pytest.raises(pt.PanelError, match="reads the column 'y'"):
        pt.power(PAST, data, units={"y": ["u01"], "z": ["u02"]}, **QUICK).assign(data, 2012)

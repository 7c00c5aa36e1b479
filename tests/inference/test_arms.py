import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FIXED, generate, public

ARMS = "y ~ arms(a, b) | unit + time"
QUICK = {"reps": 20, "n_jobs": 1}


@pytest.fixture
def data():
    data = generate(n=16, t=12, starts=(8, 8, 8, 8, 9))
    first = data["unit"] < "u02"
    data = data.assign(a=data["treated"] * first, b=data["treated"] * ~first)
    return data.assign(y=data["y"] + 20.0 + 2.0 * data["a"])


def test_the_two_arms_of_the_public_example():
    result = pt.did("sales ~ arms(cell_1, cell_2) | city + date", public("two_arms"), **QUICK)
    assert result.params.to_dict() == pytest.approx({"cell_1": 748.647, "cell_2": 469.625}, 1e-6)
    assert result.att == pytest.approx(result.params.mean())


@pytest.mark.parametrize("name", ["did", "sc", "sdid", "adaptive"])
def test_an_arm_is_the_fit_without_the_other_arm(data, name):
    data = data[data["unit"] != "u04"]
    both = getattr(pt, name)(ARMS, data, cov_type="none")
    for arm, other in ("ab", "ba"):
        rest = data[data.groupby("unit")[other].transform("max") == 0]
        alone = getattr(pt, name)(f"y ~ {arm} | unit + time", rest, cov_type="none")
        assert both.params[arm] == pytest.approx(alone.att, rel=1e-7)


@pytest.mark.parametrize("method", ["local", "pooled", "joint"])
def test_no_cell_of_another_arm_is_a_control(data, method):
    data = data[data["unit"] != "u04"]
    options = FIXED | {"method": method, "cov_type": "none"}
    before = pt.trop(ARMS, data, **options).params
    after = pt.trop(ARMS, data.assign(y=data["y"] + 50.0 * data["b"]), **options).params
    assert (after - before).tolist() == pytest.approx([0.0, 50.0], abs=1e-4)


@pytest.mark.parametrize("cov_type", ["auto", "studentized"])
def test_each_number_of_an_arm_has_one_interval(data, cov_type):
    result = pt.did("y ~ arms(a, b) + x | unit + time", data, cov_type=cov_type, **QUICK)
    table, columns = result.tidy(), ["estimate", "std_error", "lower", "upper"]
    for name in "ab":
        arm = result.arm(name)
        rows = [
            arm.tidy().loc[name],
            arm.lift(log=False).loc["average"],
            result.effects("arm").loc[name],
            result.lift(by="arm").loc[name, "average"],
        ]
        for row in rows:
            assert row[columns].tolist() == pytest.approx(table.loc[name, columns].tolist())
        assert arm.bias_bounds(0).iloc[0].tolist() == pytest.approx(arm.conf_int().iloc[0].tolist())
    gap = result.effects("arm", relative_to="b").loc["a", "std_error"]
    assert gap**2 == pytest.approx([1, -1] @ result.cov.iloc[:2, :2].to_numpy() @ [1, -1], 0.05)


def test_cells_under_two_arms_are_an_arm_with_its_own_event_time(data):
    data = data.assign(b=data["b"] | ((data["unit"] == "u00") & (data["time"] >= 2010)))
    result = pt.did("y ~ arms(tv=a, `on air`=b) | unit + time", data, **QUICK)
    assert list(result.params.index) == ["tv", "on air", "tv & on air"]
    cells = result.cell_effects.loc["u00"].loc[2010:]
    assert result.params["tv & on air"] == pytest.approx(cells.mean())
    study = result.event_study(leads=0)
    assert study.loc["tv & on air", "estimate"].to_dict() == pytest.approx(dict(enumerate(cells)))


def test_an_argument_is_anything_that_can_be_a_treatment(data):
    start = data["time"].where(data["b"] == 1).groupby(data["unit"]).transform("min")
    data = data.assign(start=start, group=data["unit"] < "u02", late=data["time"] >= 2008)
    spelt = pt.did("y ~ arms(group * late, b=adopted(start)) | unit + time", data, cov_type="none")
    assert spelt.params.tolist() == pytest.approx(pt.did(ARMS, data, **QUICK).params.tolist())


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("x + arms(a, b)", "stands first"),
        ("arms(a + b)", "one treatment"),
        ("arms(a, a)", "repeated"),
        ("arms()", "one call"),
        ("arms(a, b) + a:x", "interacts"),
        ("arms(a, x)", "must be binary"),
        ("arms(a, I(0 * b))", "never 1"),
        ("arms(x=a, b) + x", "both an arm and a covariate"),
    ],
)
def test_bad_arms_are_refused(data, right, cause):
    with pytest.raises((pt.FormulaError, pt.PanelError), match=cause):
        pt.did(f"y ~ {right} | unit + time", data)


def test_a_second_treatment_among_the_covariates_gets_a_line(data):
    def summary(right):
        return " ".join(str(pt.did(f"y ~ {right} | unit + time", data, **QUICK).summary).split())

    assert "'b' may be a second treatment" in summary("a + b")
    assert "second treatment" not in summary("a + x")


def test_balance_is_the_means_before_treatment(data):
    data = data[data["unit"] != "u04"]
    result = pt.sdid("y ~ treated | unit + time", data, cov_type="none")
    means = data[data["time"] < 2008].groupby("unit")["x"].mean()
    treated, donors = means[:4].mean(), means @ result.donors().unit
    expected = pd.Series([treated, donors, means[4:].mean()])
    expected = np.r_[expected, (treated - expected[1:]) / means.std()]
    assert result.balance(["x"]).loc["x"].tolist() == pytest.approx(expected)


def test_small_arms_get_the_placebo_when_the_jackknife_is_asked_for(data):
    with pytest.warns(pt.InferenceWarning, match="2 arms with too few treated units"):
        result = pt.did("y ~ arms(a, b) + x | unit + time", data, cov_type="jackknife", reps=5)
    assert result.std_errors.notna().all()
    assert result.cov.loc["x", ["a", "b"]].isna().all()


def test_a_treated_period_with_no_outcome_is_not_before_treatment(data):
    data = data[data["unit"] != "u04"]
    blank = data.assign(y=data["y"].mask((data["time"] == 2008) & (data["treated"] == 1)))
    with pytest.warns(pt.PanelTropWarning):
        result = pt.did("y ~ treated | unit + time", blank, cov_type="none")
    means = data[data["time"] < 2008].groupby("unit")["x"].mean()
    found = result.balance("x").loc["x", ["treated", "controls"]]
    assert found.tolist() == pytest.approx([means[:4].mean(), means[4:].mean()])


def test_the_total_of_a_logarithm_is_the_sum_of_the_arms(data):
    sizes = np.where(data["unit"] < "u02", 1000.0, 10.0)
    lifted = np.exp(0.001 * data["x"]) * (1.0 + 0.01 * data["a"] + 0.5 * data["b"])
    data = data.assign(y=sizes * lifted)
    result = pt.did("log(y) ~ arms(a, b) | unit + time", data, **QUICK)
    total, truth = result.lift().loc["total"], sizes @ (0.01 * data["a"] + 0.5 * data["b"])
    assert total["lower"] < truth < total["upper"] < 1.1 * truth
    assert total["estimate"] == pytest.approx(result.lift(by="arm")["estimate"][:, "total"].sum())
    last = result.plot_data("cumulative").iloc[-1]
    assert last.tolist() == pytest.approx(total[last.index].tolist())


def test_the_arms_share_the_error_of_a_slope(data):
    data = data.assign(x=data["x"] + 30.0 * data["treated"])
    result = pt.did("y ~ arms(a, b) + x | unit + time", data, **QUICK)
    gap = result.effects("arm", relative_to="b").loc["a", "std_error"]
    assert gap**2 == pytest.approx([1, -1] @ result.cov.iloc[:2, :2].to_numpy() @ [1, -1])


def test_late_entry_on_a_common_trend_is_no_imbalance(data):
    data = data[
        (data["treated"].groupby(data["unit"]).transform("max") == 1) | (data["time"] > 2003)
    ]
    table = pt.did(ARMS, data.assign(trend=data["time"]), cov_type="none").balance("trend")
    assert table.loc["trend", "treated"] == pytest.approx(table.loc["trend", "donors"])

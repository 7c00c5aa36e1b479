import numpy as np
import pytest
from scipy import stats

import panel_trop as pt
from panel_trop.inference.intervals import fieller
from tests.helpers import FORMULA, generate, public

QUICK = {"reps": 30, "n_jobs": 1}
ENDS = ["estimate", "lower", "upper"]


def campaign(treated=2, usual=0.0, extra=4.0, gain=3.0):
    data, rng = generate(n=20, starts=[7] * treated, effect=0.0), np.random.default_rng(1)
    budget = np.repeat(rng.uniform(0.5, 1.5, 20), 10)
    data["cost"] = usual * rng.uniform(0.8, 1.2, len(data)) + extra * budget * data["treated"]
    return data.assign(y=data["y"] + 30.0 + gain * data["cost"])


def test_the_return_on_the_public_campaign():
    with pytest.warns(pt.MissingDataWarning):
        result = pt.adaptive("sales ~ treated | geo + date", public("ad_spend"), relative=True)
    estimate, lower, upper = result.per("cost").loc["effect_per_cost", ENDS]
    assert lower < 2.947 < upper
    assert max(upper - estimate, estimate - lower) < 0.45


@pytest.mark.parametrize("outcome", ["y", "log(y)"])
def test_a_known_cost_divides_the_total(outcome):
    data = campaign()
    result = pt.did(f"{outcome} ~ treated | unit + time", data, **QUICK)
    table, total, cost = result.per("cost"), result.lift().loc["total", ENDS], data["cost"].sum()
    assert table.loc["effect_per_cost", ENDS].tolist() == pytest.approx((total / cost).tolist())
    assert table.loc["cost_per_effect", ENDS].tolist() == pytest.approx(
        cost / total.values[[0, 2, 1]]
    )
    assert result.per(cost).to_numpy() == pytest.approx(table.to_numpy(), nan_ok=True)
    assert result.plot_data("cumulative").iloc[-1].tolist() == pytest.approx(total.tolist())


def test_unequal_budgets_do_not_widen_the_return_under_the_bootstrap():
    result = pt.did(FORMULA, campaign(treated=10, extra=40.0), **QUICK)
    table = result.per("cost")
    plain = table.loc["total", "std_error"] / table.loc["cost", "estimate"]
    assert table.loc["effect_per_cost", "std_error"] < plain / 10.0
    assert table.loc["effect_per_cost", "lower"] < 3.0 < table.loc["effect_per_cost", "upper"]


def test_no_finite_interval_stands_for_an_unbounded_one():
    table = pt.did(FORMULA, campaign(gain=0.0), **QUICK).per("cost")
    assert table.loc["cost_per_effect", ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "unbounded" in table.attrs["notes"][0]
    with pytest.warns(pt.InferenceWarning, match="unbounded"):
        table = pt.did(FORMULA, campaign(usual=5.0, extra=0.0)).per("cost", baseline="predict")
    assert np.isinf(table.loc["effect_per_cost", ["lower", "upper"]]).all()


@pytest.mark.parametrize("treated", [2, 8])
@pytest.mark.parametrize("turned_off", [False, True])
def test_a_predicted_cost_is_on_the_outcomes_draws(treated, turned_off):
    data = campaign(treated, usual=5.0)
    data["cost"] *= 1 - turned_off * data["treated"]
    data["y"] = 3.0 * data["cost"] + 1e-6 * data["y"] + data["unit"].str[1:].astype(int) ** 2
    table = pt.did(FORMULA, data, **QUICK).per("cost", baseline="predict")
    single = pt.did("cost ~ treated | unit + time", data, cov_type="none")
    assert table.loc["cost", "estimate"] == pytest.approx(single.cell_effects.sum())
    assert table.loc["effect_per_cost", ENDS].tolist() == pytest.approx([3.0] * 3, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_ends_of_fiellers_interval_are_just_rejected(seed):
    rng = np.random.default_rng(seed)
    pair, errors = rng.normal(size=2) + np.array([0, 9 * (-1) ** seed]), rng.uniform(0.5, 2, 2)
    link = rng.uniform(-0.9, 0.9)
    ratio, _, *ends = fieller(pair, errors, link, 2.0)
    for r in ends:
        variance = errors[0] ** 2 - 2 * r * link * errors.prod() + (r * errors[1]) ** 2
        assert abs(pair[0] - r * pair[1]) / np.sqrt(variance) == pytest.approx(2.0)
    assert ends[0] < ratio < ends[1]


def test_groups_add_up_and_rows_are_summed_as_the_outcome_is():
    data = campaign()
    halves = data.loc[data.index.repeat(2)].eval("y = y / 2")
    halves["cost"] *= np.tile([0.3, 0.7], len(data))
    result = pt.did(FORMULA, halves, aggregate="sum", **QUICK)
    parts = result.per("cost", by="unit")["estimate"].unstack()
    whole = pt.did(FORMULA, data, **QUICK).per("cost")["estimate"]
    assert parts[["total", "cost"]].sum().tolist() == pytest.approx(whole[:2].tolist())


@pytest.mark.parametrize(
    ("cost", "options", "cause"),
    [
        (0, {}, "positive"),
        (-5.0, {}, "positive"),
        (np.nan, {}, "positive"),
        (True, {}, "positive"),
        (None, {}, "name of a column"),
        ("refund", {}, "negative at"),
        ("blank", {}, "missing at"),
        ("free", {}, "zero in every treated cell"),
        (10, {"baseline": "predict"}, "name a column"),
        (10, {"by": "unit"}, "dict"),
        ({"u00": 1.0}, {"by": "unit"}, "'u01' is missing"),
    ],
)
def test_a_bad_cost_is_refused(cost, options, cause):
    data = campaign().assign(refund=-1.0, blank=np.nan, free=0.0)
    with pytest.raises(pt.PanelError, match=cause):
        pt.did(FORMULA, data, cov_type="none").per(cost, **options)


@pytest.mark.parametrize(("side", "kept"), [("greater", "lower"), ("less", "upper")])
def test_one_sided_tests_share_an_end_with_two_sided_ones(side, kept):
    result = pt.did(FORMULA, campaign(), **QUICK)
    for method in (result.tidy, result.lift, lambda *a, **k: result.per(5, *a, **k).iloc[[0, 2]]):
        one, two = method(0.95, alternative=side), method(0.9)
        assert one[kept].tolist() == pytest.approx(two[kept].tolist())
        assert np.isinf(one[["lower", "upper"]].drop(columns=kept)).all(axis=None)
        tail = stats.t(17).sf if side == "greater" else stats.t(17).cdf
        assert one["pvalue"].tolist() == pytest.approx(tail(two["tstat"]))
    test = result.placebo_test(alternative=side)
    assert test.pvalue == pytest.approx(1 / 31 if side == "greater" else 1.0)


def test_a_fit_with_no_inference_has_a_return_and_no_interval():
    data = campaign()
    result = pt.did(FORMULA, data, cov_type="none")
    row = result.per("cost").loc["effect_per_cost"]
    assert row["estimate"] == pytest.approx(result.cell_effects.sum() / data["cost"].sum())
    assert row[["lower", "upper"]].isna().all()


def test_the_running_total_of_a_logarithm_ends_at_the_total_in_a_staggered_design():
    data = generate(n=20, starts=(5, 5, 7, 7, 8, 9))
    result = pt.did("log(y) ~ treated | unit + time", data.assign(y=data["y"] + 30.0), **QUICK)
    last = result.plot_data("cumulative").iloc[-1]
    assert last.tolist() == pytest.approx(result.lift().loc["total", ENDS].tolist())


def test_a_logarithms_ratios_are_bounded_just_when_its_total_excludes_zero():
    result = pt.did("log(y) ~ treated | unit + time", campaign(usual=2.0), **QUICK)
    pvalue = result.lift().loc["total", "pvalue"]
    for share, bounded in ((1.01, True), (0.99, False)):
        table = result.per("cost", 1.0 - share * pvalue, baseline="predict")
        assert np.isfinite(table.loc["cost_per_effect", "upper"]) == bounded
        assert (table.loc["effect_per_cost", "lower"] > 0.0) == bounded


def test_a_predicted_return_does_not_depend_on_the_costs_unit():
    data = campaign(usual=5.0).eval("cents = 100 * cost")
    result = pt.trop(FORMULA, data, lambda_time=0.2, lambda_unit=0.1, lambda_nn=2.0, reps=10)
    dollars, cents = (result.per(c, baseline="predict").iloc[2][ENDS] for c in ("cost", "cents"))
    assert (100 * cents).tolist() == pytest.approx(dollars.tolist(), 1e-4)


def test_spending_in_masked_cells_is_named():
    data = campaign()
    data.loc[(data["unit"] == "u00") & (data["time"] == 2006), "cost"] = 50.0
    with pytest.warns(pt.UnidentifiedCellsWarning, match="masked.*u00"):
        pt.did(FORMULA, data, anticipation=1, **QUICK).per("cost")

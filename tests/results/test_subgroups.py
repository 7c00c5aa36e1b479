"""Subgroups against their own controls, and leaving out whole clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, data_file, long, wide

QUICK = {"reps": 30, "n_jobs": 1}
NUMBERS = ["estimate", "std_error", "lower", "upper", "pvalue"]


def towns(seed=0, n=60, staggered=False):
    """The first half are treated, with an effect of 2. Two towns in three are small, and drift."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n, 9))
    treated = (unit < n // 2) & (time >= 5 + staggered * (unit % 2))
    big = unit % 3 == 0
    y = rng.normal(100 + 3 * time * ~big + 2 * treated, 0.5)
    people = rng.lognormal(size=(n, 1)) + 0 * time
    spend = treated * rng.uniform(1, 3, treated.shape)
    return long(y=y, treated=treated * 1, big=big, people=people, spend=spend, state=unit // 5)


def test_each_group_has_its_own_slopes_on_a_baseline_covariate():
    data = towns(staggered=True)
    data["x"] = np.log(data["people"]) + (data["unit"] < "u30")
    data["y"] += (data["time"] - 2000) * data["x"] * (1 + 2 * data["big"])

    def fit(rows, **options):
        return pt.did("y ~ treated + baseline(x) | unit + time", rows, **options, **QUICK)

    alone = [fit(rows).att for _, rows in data.groupby("big")]
    assert_allclose(fit(data).effects("big")["estimate"], alone)
    assert_allclose(fit(data, base_period="last").effects("big")["estimate"], alone, atol=0.5)


def test_a_trend_that_differs_by_the_trait_is_no_difference_in_effects():
    result = pt.did(FORMULA, towns(), **QUICK)
    table = result.effects("big")
    assert_allclose(table["estimate"], 2, atol=0.4)
    assert list(table["controls"]) == ["own", "own"]
    assert result.effects("big", relative_to=False).loc[True, "pvalue"] > 0.05
    split = result.effects("big", controls="all")
    assert list(split["controls"]) == ["all", "all"]
    assert np.ptp(split["estimate"]) > 10
    assert split["estimate"] @ split["weight"] == pytest.approx(result.att)


def test_large_and_small_counties_have_the_effects_of_least_squares():
    data = pd.read_csv(data_file("data", "medicaid.csv.gz"))
    data["large"] = data["adults_2013"] > 18408
    result = pt.did("rate ~ adopted(expansion) | county + year", data, cov_type="none")
    assert_allclose(result.effects("large")["estimate"], [-1.996644, 1.709831], atol=1e-6)


@pytest.mark.parametrize("weights", [None, "people"])
@pytest.mark.parametrize(
    ("estimator", "options"), [(pt.did, {}), (pt.sdid, {}), (pt.trop, FIXED | {"method": "pooled"})]
)
def test_each_group_has_the_estimate_of_its_own_sample(estimator, options, weights):
    data = towns(1, 24, staggered=True)
    data["people"] /= data.groupby("big")["people"].transform("mean")  # so that λ means the same
    options = options | {"cov_type": "none", "weights": weights}
    table = estimator(FORMULA, data, **options).effects("big")
    apart = [estimator(FORMULA, part, **options).att for _, part in data.groupby("big")]
    assert_allclose(table["estimate"], apart, atol=1e-3)


def test_intervals_and_contrasts_are_those_of_strata():
    options = QUICK | {"cluster": "state", "anticipation": 1}
    result = pt.did(FORMULA, towns(2), **options)
    within = pt.did(FORMULA, towns(2), within="big", **options)
    for reference in (None, True):
        ours, theirs = (r.effects("big", relative_to=reference) for r in (result, within))
        pd.testing.assert_frame_equal(ours, theirs)


def with_a_rare_kind(seed):
    """Six treated towns and two controls are ports."""
    data = towns(seed)
    number = data["unit"].str[1:].astype(int)
    kind = np.where(data["big"], "big", "small")
    return data.assign(kind=np.where((number < 6) | (number > 57), "port", kind))


def test_a_group_with_two_controls_is_compared_with_all():
    result = pt.did(FORMULA, with_a_rare_kind(3), **QUICK)
    table = result.effects("kind")
    assert table["controls"].to_dict() == {"big": "own", "port": "all", "small": "own"}
    split = result.effects("kind", controls="all")
    pd.testing.assert_series_equal(table.loc["port"], split.loc["port"])
    one_way = result.effects("kind", relative_to="port").loc["big"]
    other_way = result.effects("kind", relative_to="big").loc["port"]
    assert one_way["estimate"] == pytest.approx(
        table["estimate"]["big"] - table["estimate"]["port"]
    )
    assert one_way["estimate"] == pytest.approx(-other_way["estimate"])
    assert one_way["std_error"] == pytest.approx(other_way["std_error"])
    errors = table["std_error"][["big", "port"]]
    assert np.ptp(errors) < one_way["std_error"] < errors.sum()


def test_a_missing_trait_and_a_changing_one_are_compared_with_all():
    data = towns(4)
    data["size"] = data["big"].map({True: "big", False: "small"}).mask(data["state"].isin([0, 11]))
    data["busy"] = data["y"] % 1 > 0.5
    result = pt.did(FORMULA, data, cov_type="none")
    table = result.effects("size")
    assert list(table["controls"]) == ["own", "own", "all"]
    known = pt.did(FORMULA, data[data["size"] == "big"], cov_type="none")
    assert table.loc["big", "estimate"] == pytest.approx(known.att)
    assert set(result.effects("busy")["controls"]) == {"all"}


def test_a_list_crosses_its_keys():
    data = towns(5, staggered=True)
    result = pt.did(FORMULA, data, **QUICK)
    table = result.effects(["cohort", "event_time"])
    cells = result.cell_effects.reset_index()
    cells["cohort"] = cells.groupby("unit")["time"].transform("min")
    right = cells.groupby(["cohort", cells["time"] - cells["cohort"]])["effect"].mean()
    assert list(table.index) == list(right.index)
    assert_allclose(table["estimate"], right)
    summed = result.effects(["event_time", "cohort"], cumulative=True)["estimate"]
    assert_allclose(summed.swaplevel().sort_index(), right.groupby("cohort").cumsum())
    assert result.effects(["cohort", "event_time"], relative_to=(2005, 0))["estimate"].iloc[0] == 0
    paths = result.effects(["big", "event_time"])
    alone = pt.did(FORMULA, data[data["big"]], cov_type="none").effects("event_time")
    assert_allclose(paths.loc[True]["estimate"], alone["estimate"])
    assert result.lift(by=["big", "cohort"]).index.names == ["big", "cohort", "lift"]
    for by in ([], ["big", "big"], ["big", "nothing"], ["big", ["cohort"]]):
        with pytest.raises(pt.PanelError, match="by"):
            result.effects(by)


def test_lift_and_per_use_the_comparison_of_effects():
    data = with_a_rare_kind(6)
    result = pt.did(FORMULA, data, **QUICK)
    spend = data.groupby("kind")["spend"].sum()
    for controls in ("own", "all"):
        table = result.effects("kind", controls=controls)
        lift = result.lift(by="kind", controls=controls)
        average = lift.xs("average", level="lift")
        assert_allclose(average[NUMBERS], table[NUMBERS])
        assert list(average["controls"]) == list(table["controls"])
        totals = lift["estimate"].xs("total", level="lift")
        assert_allclose(
            totals, result.effects("kind", cumulative="total", controls=controls).estimate
        )
        for cost in ("spend", spend.to_dict()):
            returns = result.per(cost, by="kind", controls=controls)["estimate"]
            assert_allclose(returns.xs("effect_per_cost", level="per"), totals / spend)
    assert totals.sum() == pytest.approx(result.lift().loc["total", "estimate"])


def test_arms_sets_and_saved_results_compare_alike(tmp_path):
    data = towns(7)
    data["a"] = data["treated"] * (data["state"] < 3)
    data["b"] = data["treated"] - data["a"]
    formula = "y ~ arms(a, b) | unit + time"
    result = pt.sdid(formula, data, cov_type="none")
    table = result.effects(["arm", "big"])["estimate"]
    assert_allclose(table[:, True], pt.sdid(formula, data[data["big"]], cov_type="none").params)
    assert_allclose(result.arm("b").effects("big")["estimate"], table["b"])
    result.save(tmp_path / "fit.nc", keep="big")
    assert_allclose(pt.load(tmp_path / "fit.nc").effects(["arm", "big"])["estimate"], table)
    (member,) = pt.fit_many(formula, data, ["sdid"], cov_type="none").to_list()
    assert_allclose(member.effects(["arm", "big"])["estimate"], table, atol=1e-6)


@pytest.mark.parametrize("weights", [None, "people"])
def test_leaving_out_follows_the_clusters(weights):
    data = towns(8)
    data["y"] += 12 * ((data["state"] == 9) & (data["time"] >= 2005))
    options = {"cluster": "state", "cov_type": "none", "weights": weights}
    table = pt.did(FORMULA, data, **options).leave_one_out()
    assert table.index.name == "state"
    assert sorted(table.index) == list(range(6, 12))
    y = wide(data, "y")
    change = y[:, 5:].mean(axis=1) - y[:, :5].mean(axis=1)
    sizes = wide(data, "people")[:, 0] if weights else np.ones(60)
    state = np.arange(60) // 5
    for without, estimate in table["estimate"].items():
        sides = state < 6, (state >= 6) & (state != without)
        treated, controls = (np.average(change[side], weights=sizes[side]) for side in sides)
        assert estimate == pytest.approx(treated - controls)

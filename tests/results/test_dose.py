"""A treatment with an amount: what is per unit of dose, and what stays in the outcome's units."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.helpers import FORMULA, POINT, long, wide

DOSE = "y ~ dose(x) | unit + time"
QUICK = {"reps": 30, "n_jobs": 1}


def dosed(seed=0, doses=(1, 2, 5) * 4, n=30):
    """The first units get their doses from 2011 on, and a unit of dose adds 1.5."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n, 14))
    amount = np.r_[doses, np.zeros(n - len(doses))][unit]
    x = amount * (time >= 11)
    y = rng.normal(50 + unit + time + 1.5 * x, 0.2)
    people = rng.lognormal(size=(n, 1)) + 0 * time
    columns = {"amount": amount, "post": time >= 11, "people": people, "state": unit % 7}
    return long(y=y, x=x, treated=x != 0, **columns)


def changes(data):
    y = wide(data, "y")
    return y[:, 11:].mean(axis=1) - y[:, :11].mean(axis=1)


def test_a_blank_amount_costs_no_cell_where_the_other_factor_is_off():
    data = dosed()
    data = data.assign(first=np.where(data["amount"] > 0, 2011, np.nan))
    data["amount"] = data["amount"].replace(0, np.nan)
    found = pt.did("y ~ dose(amount):adopted(first) | unit + time", data, **QUICK)
    assert found.att == pytest.approx(pt.did(DOSE, data, **QUICK).att)


def test_a_plain_amount_is_refused_with_the_spelling_that_works():
    with pytest.raises(pt.PanelError, match=r"write dose\(x\)"):
        pt.did("y ~ x | unit + time", dosed())
    result = pt.did(DOSE, dosed(), **QUICK)
    assert result.att == pytest.approx(1.5, abs=0.05)
    assert result.params["dose(x)"] == result.att
    assert "effect of a unit of dose" in " ".join(result.summary.as_text().split())


@pytest.mark.parametrize("weights", [None, "people"])
def test_the_estimate_and_its_jackknife_are_those_of_a_ratio_by_hand(weights):
    data = dosed(1)
    change = changes(data)
    dose = wide(data, "amount")[:, 0]

    def ratio(sizes):
        effects = change - np.average(change, weights=sizes * (dose == 0))
        return (sizes * effects)[dose > 0].sum() / (sizes @ dose)

    sizes = wide(data, "people")[:, 0] if weights else np.ones(30)
    result = pt.did(DOSE, data, weights=weights, cov_type="jackknife")
    assert result.att == pytest.approx(ratio(sizes))
    left_out = [ratio(sizes * (np.arange(30) != k)) for k in range(30)]
    assert_allclose(np.sort(result.draws), np.sort(left_out))
    assert result.std_errors.iloc[0] == pytest.approx(np.sqrt(29 * np.var(left_out)))


@pytest.mark.parametrize("cov_type", ["bootstrap", "studentized"])
def test_it_agrees_with_per(cov_type):
    result = pt.did(DOSE, dosed(2), cov_type=cov_type, **QUICK)
    row = result.per("x").loc["effect_per_cost"]
    assert row["estimate"] == pytest.approx(result.att)
    assert row["std_error"] == pytest.approx(result.std_errors.iloc[0], rel=0.25)


@pytest.mark.parametrize("size", [4.0, -0.5, 1e9])
@pytest.mark.parametrize("cov_type", ["bootstrap", "studentized", "placebo"])
def test_one_dose_for_all_divides_the_estimate_and_its_checks(size, cov_type):
    data = dosed(3, [1] * 6, 16).assign(x=lambda d: size * d["x"])
    ours, binary = (pt.did(f, data, cov_type=cov_type, **QUICK) for f in (DOSE, FORMULA))
    per_dose = [
        lambda r: r.att,
        lambda r: r.conf_int(),
        lambda r: r.draws,
        lambda r: r.leave_one_out(),
        lambda r: r.placebo_test().distribution,
        lambda r: r.placebo_test(over="time").distribution,
        lambda r: r.backdate(2).conf_int(),
        lambda r: r.bias_bounds([0, 1]),
    ]
    for read in per_dose:
        assert_allclose(np.sort(np.ravel(read(ours) * size)), np.sort(np.ravel(read(binary))))
    unchanged = [
        lambda r: r.cell_effects,
        lambda r: r.pvalues,
        lambda r: r.lift(),
        lambda r: r.event_study(2),
        lambda r: r.equivalence_test(2).pvalue,
        lambda r: r.placebo_test().pvalue,
        lambda r: r.bias_bounds(1).attrs["breakdown"],
    ]
    for read in unchanged:
        assert_allclose(read(ours), read(binary), rtol=1e-6)


def test_sensitivity_and_clusters_left_out_are_per_unit_of_dose():
    data = dosed(4)
    result = pt.trop(DOSE, data, method="pooled", **POINT)
    assert result.sensitivity().loc["chosen", "estimate"] == pytest.approx(result.att)
    table = pt.did(DOSE, data, cluster="state", cov_type="none").leave_one_out()
    without = pt.did(DOSE, data[data["state"] != 2], cov_type="none")
    assert table.loc[2, "estimate"] == pytest.approx(without.att)


def test_the_response_has_a_row_for_each_dose_or_each_bin():
    data = dosed(5)
    table = pt.did(DOSE, data, **QUICK).effects("dose")
    by_hand = pd.Series(changes(data)).groupby(wide(data, "amount")[:, 0]).mean()
    assert list(table.index) == list(table["mean_dose"].round(9)) == [1, 2, 5]
    assert_allclose(table["estimate"], by_hand[1:] - by_hand[0])
    result = pt.did(DOSE, dosed(5, np.arange(1.0, 26), 40), **QUICK)
    table = result.effects("dose")
    assert [(part.left, part.right) for part in table.index] == [
        (k, k + 4) for k in range(1, 26, 5)
    ]
    weights = table["weight"]
    assert table["estimate"] @ weights / (table["mean_dose"] @ weights) == pytest.approx(result.att)
    assert result.effects("dose", relative_to=2)["estimate"].iloc[0] == 0
    points = [line for line in result.plot("dose").lines if line.get_marker() == "o"]
    assert_allclose(points[0].get_xydata(), table[["mean_dose", "estimate"]])
    with pytest.raises(pt.PanelError, match="no dose"):
        pt.did(FORMULA, data, cov_type="none").plot("dose")


@pytest.mark.parametrize(
    "term",
    [
        "dose(amount):post",
        "dose(amount) * post",
        "dose(amount * post)",
        "dose(`a dose`)",
        "dose(dose)",
    ],
)
def test_spellings_agree(term):
    data = dosed(6)
    data["a dose"] = data["dose"] = data["x"]
    found = pt.did(f"y ~ {term} | unit + time", data, cov_type="none")
    assert found.att == pytest.approx(pt.did(DOSE, data, cov_type="none").att)


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ("treated + dose(people)", "stands once"),
        ("I(2 * dose(x))", "stands once"),
        ("arms(dose(x), post)", "stands once"),
        ("dose(x):dose(amount)", "stands once"),
        ("dose(x, amount)", "one argument"),
        ("dose(x * (amount - 3))", "negative"),
        ("dose(people)", "untreated"),
    ],
)
def test_what_is_no_dose_is_refused(terms, reason):
    with pytest.raises((pt.PanelError, pt.FormulaError), match=reason):
        pt.did(f"y ~ {terms} | unit + time", dosed(), cov_type="none")


def test_rows_of_a_cell_have_their_mean_dose_and_a_sum_needs_one():
    data = dosed(7)
    rows = pd.concat([data.assign(x=data["x"] * share) for share in (0.5, 1.5)])
    found = pt.did(DOSE, rows, aggregate="mean", cov_type="none")
    assert found.att == pytest.approx(pt.did(DOSE, data, cov_type="none").att)
    with pytest.raises(pt.PanelError, match="whole dose"):
        pt.did(DOSE, rows, aggregate="sum")


def test_a_set_and_a_saved_result_keep_the_dose(tmp_path):
    data = dosed(8).assign(z=lambda d: 3 * d["y"])
    fits = pt.fit_many("y + z ~ dose(x) | unit + time", data, ["did"], **QUICK)
    result = fits.to_list()[0]
    gap = fits.contrast(*reversed(list(fits)))
    assert_allclose(gap[["estimate", "std_error"]], 2 * result.tidy().iloc[0, :2])
    result.save(tmp_path / "fit.nc")
    loaded = pt.load(tmp_path / "fit.nc")
    for read in (pt.Result.tidy, pt.Result.bias_bounds, lambda r: r.effects("dose")):
        pd.testing.assert_frame_equal(read(loaded), read(result))
    assert loaded.to_xarray()["dose"].sum() == data["x"].sum()


def test_the_report_tells_the_mean_effect_from_that_of_a_unit_of_dose():
    result = pt.did(DOSE, dosed(9, [2, 4, 6] * 3), **QUICK)
    text = " ".join(result.report(sections=["finding"]).split())
    mean, per_dose = re.search(
        r"averaged ([\d.]+).*dose of 4\S* the effect is ([\d.]+)", text
    ).groups()
    assert float(mean) == pytest.approx(result.cell_effects.mean(), abs=0.01)
    assert float(per_dose) == pytest.approx(result.att, abs=0.01)
    assert f"by about {per_dose} for each unit of dose" in text

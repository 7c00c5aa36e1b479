"""One scale behind every total and percentage, however the outcome is spelt."""

import logging
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from tests.helpers import generate


@pytest.fixture(scope="module")
def sales():
    data = generate(n=20, starts=(7,) * 6, effect=2.0, factors=0)
    size = data["unit"].str[1:].astype(int) + 1.0
    return data.assign(y=np.exp(12 + data["y"] / 10), size=size, first=np.where(size < 7, 2007, 0))


def fit(outcome, data, **options):
    return pt.did(f"{outcome} ~ treated | unit + time", data, reps=20, **options)


def ln(values):
    return np.log(values)


def decibels(values):
    return 10 * np.log10(values + 0.5)


@pytest.mark.parametrize(
    "outcome",
    [
        *("I(log(y))", "I(100 * log(y))", "I(-log(y))", "I(log(y) / log(10) + 3)", "ln(y)"),
        *("np.log2(y)", "log1p(y)", "np.log1p(y)", "log(0.5 + y)", "y.apply(np.log)"),
        *("log(y.clip(lower=1))", "I(log(y * size) - log(size))", "decibels(y)"),
    ],
)
def test_any_spelling_of_a_logarithm(outcome, sales):
    right = fit("log(y)", sales).lift().iloc[1:]
    np.testing.assert_allclose(fit(outcome, sales).lift().iloc[1:], right, rtol=1e-3)


@given(st.floats(0.01, 100), st.booleans(), st.floats(-50, 50), st.floats(0, 1000))
def test_a_planted_percentage_is_found_in_any_units(sales, slope, falls, shift, offset):
    slope = -slope if falls else slope
    outcome = f"I({slope} * log(y + {offset}) + {shift})"
    raised = sales.assign(y=(sales["y"] + offset) * (1 + 0.25 * sales["treated"]) - offset)
    before, after = (fit(outcome, data).lift()["estimate"] for data in (sales, raised))
    assert 100 + after["percent"] == pytest.approx(1.25 * (100 + before["percent"]))
    assert after["total"] - before["total"] == pytest.approx((raised["y"] - sales["y"]).sum(), 1e-5)


@pytest.mark.parametrize(
    "outcome", ["I(y / size)", "I(y * size - 3)", "y.clip(upper=2e5)", "np.exp(log(y))", "abs(y)"]
)
@pytest.mark.filterwarnings("ignore:Far larger")
def test_a_level_in_any_spelling(outcome, sales):
    panel = pt.Panel.from_formula(f"{outcome} ~ treated | unit + time", sales)
    plain = pt.Panel.from_arrays(*panel.dataset.to_array().to_numpy())
    np.testing.assert_allclose(pt.did(panel, reps=20).lift(), pt.did(plain, reps=20).lift())


@pytest.mark.parametrize(
    "outcome",
    ["sqrt(y)", "np.arcsinh(y)", "I(y ** 2)", "I(1 / y)", "log(log(y))", "I(size * log(y))"],
)
def test_another_transformation_has_no_percentage(outcome, sales):
    result = fit(outcome, sales)
    with pytest.warns(pt.ScaleWarning, match="neither linear"):
        assert result.lift()["estimate"].isna().tolist() == [False, True, True]
    assert result.lift(log=False).loc["total", "estimate"] == pytest.approx(18 * result.att)


@pytest.mark.parametrize(
    "name",
    [
        "l_homicide",
        "lnwage",
        "logGDP",
        "prc_log",
        "LN_Y",
        "logincome",
        "salesLog",
        "lwage",
        "logged_sales",
        "lg_y",
    ],
)
def test_a_name_that_suggests_a_logarithm_is_doubted_until_it_is_settled(name, sales):
    data, right = sales.assign(**{name: np.log(sales["y"])}), fit("log(y)", sales).lift()
    with pytest.warns(pt.ScaleWarning, match=name):
        unsettled = fit(name, data).lift()
    assert unsettled["estimate"].isna().tolist() == [False, True, True]
    assert unsettled.attrs["notes"][0] in fit(name, data).summary.notes
    panel = pt.Panel.from_formula(f"{name} ~ treated | unit + time", data, log=True)
    for table in (fit(name, data).lift(log=True), fit(name, data, log=True).lift()):
        np.testing.assert_allclose(table, right)
    np.testing.assert_allclose(pt.did(panel, reps=20).lift(), right)
    assert fit(name, data, log=False).lift().loc["percent", "estimate"] < 3


@pytest.mark.parametrize("name", ["logins", "login_count", "logistics", "backlog", "lng", "loans"])
def test_other_names_are_levels(name, sales):
    assert not fit(name, sales.assign(**{name: sales["y"]})).lift().attrs["log"]


def test_a_declared_column_keeps_the_base_in_its_name(sales):
    data = sales.assign(log10_y=np.log10(sales["y"]), log_y=np.log(sales["y"]))
    right = fit("log(y)", sales).lift().iloc[1:]
    for outcome in ("log10_y", "I(100 * log_y)"):
        np.testing.assert_allclose(fit(outcome, data, log=True).lift().iloc[1:], right)


def test_an_offset_is_stated_and_judged_where_the_treatment_is(sales):
    small = sales.assign(y=np.where(sales["size"] < 7, sales["y"] / 5e4, sales["y"]))
    assert "offset of 1" in str(fit("log1p(y)", sales).summary)
    with pytest.warns(pt.ScaleWarning, match="offset of 1 is not small"):
        assert fit("log1p(y)", small).lift().iloc[1:].isna().all(axis=None)
    mixed = sales.assign(y=np.where(sales["size"] == 2, sales["y"] / 5e4, sales["y"]))
    with pytest.warns(pt.ScaleWarning, match="total for 'u01'"):
        percents = fit("log1p(y)", mixed).lift(by="unit")["estimate"].xs("percent", level="lift")
    assert percents.index[percents.isna()].tolist() == ["u01"]


@pytest.mark.parametrize("function", [np.log, np.log10, np.log2, np.log1p])
@pytest.mark.parametrize("stored", [np.asarray, np.float32, lambda values: values.round(3)])
def test_a_logarithm_beside_its_level_is_doubted_and_keeps_its_base(function, stored, sales):
    data = sales.assign(score=stored(function(sales["y"])), y=sales["y"].mask(sales.index == 3))
    with pytest.warns(pt.ScaleWarning, match="'score' seems to be a logarithm"):
        assert np.isnan(fit("score", data).lift().loc["percent", "estimate"])
    right = fit("log(y)", sales).lift().loc["percent", "estimate"]
    assert fit("score", data, log=True).lift().loc["percent", "estimate"] == pytest.approx(
        right, 0.01
    )


def test_a_small_rate_beside_its_copy_or_a_constant_is_a_level(sales):
    data = sales.assign(rate=sales["y"] / 1e8, copy=sales["y"] / 1e8, one=1, none=0, blank=np.nan)
    assert fit("rate", data).lift()["estimate"].notna().all()


@pytest.mark.parametrize("outcome", ["log(y)", "I(100 * ln(y))", "log(y / size + 1)"])
@pytest.mark.parametrize("dtype", ["float32", "Float64", "int32"])
def test_the_scale_does_not_depend_on_how_numbers_are_stored(outcome, dtype, sales):
    whole = sales.assign(y=sales["y"].round())
    found = fit(outcome, whole.astype({"y": dtype})).lift()
    np.testing.assert_allclose(found, fit(outcome, whole).lift(), rtol=1e-3)


def test_noise_does_not_pass_for_a_total():
    rows = []
    for seed in range(12):
        data = generate(n=200, starts=(5,) * 100, seed=seed, effect=0, noise=0.5, factors=0)
        rows.append(fit("log(y)", data.assign(y=np.exp(data["y"]))).lift().loc["total"])
    covered = [row["lower"] < 0 < row["upper"] for row in rows]
    assert sum(covered) >= 10 and covered == [row["pvalue"] > 0.05 for row in rows]


@pytest.mark.parametrize(
    ("log", "adopted"),
    [(3, "text"), (math.log, lambda unit: unit in {1}), (logging.getLogger(), None), (id, len)],
)
def test_the_callers_names_do_not_break_the_terms(log, adopted, sales):
    C = I = 2  # noqa: E741, F841
    found = pt.did("I(log(y) / log(10)) ~ adopted(first) + x:C(size > 9) | unit + time", sales)
    right = pt.did("np.log10(y) ~ treated + x:C(size > 9) | unit + time", sales)
    assert found.att == pytest.approx(right.att)


def test_the_callers_own_logarithm_is_kept_and_anything_else_is_named(sales):
    formula, log = "log(y) ~ treated | unit + time", np.log10
    assert pt.did(formula, sales).att == pytest.approx(fit("np.log10(y)", sales).att)
    log = np.abs  # noqa: F841
    with pytest.raises(pt.PanelError, match="not your function"):
        pt.did(formula, sales)


def test_cumulative_effects_say_what_they_are_and_add_up(sales):
    result = fit(
        "y",
        sales.assign(treated=sales["treated"] * (sales["time"] + sales["size"] > 2010)),
        effect_weights="size",
    )
    per_unit, total = (result.effects("period", cumulative=how) for how in (True, "total"))
    assert "per unit" in str(per_unit) and total.attrs["cumulative"] == "total"
    whole = result.cell_effects.sum()
    assert total["estimate"].iloc[-1] == pytest.approx(whole)
    assert result.effects("unit", cumulative="total")["estimate"].sum() == pytest.approx(whole)
    with pytest.raises(pt.PanelError, match="do not add up"):
        fit("log(y)", sales).effects(cumulative="total")


@pytest.mark.parametrize("outcome", ["sqrt(n)", "asinh(n)", "I(n ** 2)"])
def test_a_curve_of_counts_that_are_mostly_zero_or_one_is_no_level(outcome, sales):
    counts = sales.assign(n=np.random.default_rng(0).poisson(0.9, len(sales)))
    with pytest.warns(pt.ScaleWarning, match="neither linear"):
        fit(outcome, counts).lift()


@pytest.mark.parametrize(
    "outcome", ["I(y / y.groupby(unit).transform('mean'))", "abs(y - 2e5)", "np.round(y)"]
)
def test_a_share_a_distance_and_a_rounded_value_are_levels(outcome, sales):
    result = fit(outcome, sales)
    assert result.lift().loc["total", "estimate"] == pytest.approx(18 * result.att)

"""Outcomes whose meaning shows only on the data, and summed terms that are neither plain kind."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

pytestmark = pytest.mark.filterwarnings("error::panel_trop.PanelTropWarning")

SHOP, STEP = np.indices((8, 10)).reshape(2, -1)
ON = (SHOP < 2) & (STEP >= 6)
SALES = 1000 * np.exp(0.1 * SHOP + 0.02 * STEP) * 1.2**ON
DATA = pd.DataFrame({"shop": SHOP, "t": STEP, "on": ON, "y": SALES, "people": 100.0 + SHOP})
DATA = DATA.assign(log10_y=np.log10(SALES), ln_people=np.log(DATA["people"]))
ROWS = DATA.loc[DATA.index.repeat(3 + ON)].assign(fee=5.0, size=lambda d: np.arange(len(d)) % 3 + 1)


def fit(outcome, data=DATA, **options):
    return pt.did(f"{outcome} ~ on | shop + t", data, cov_type="none", **options)


@pytest.mark.parametrize(
    ("outcome", "log"),
    [
        ("center(log(y))", None),
        ("scale(log(y))", None),
        ("I(log(y) - log(y).mean())", None),
        ("np.where(y > 0, log(y), np.nan)", None),
        ("I(100 * log10_y)", True),
        ("I(log10_y - 2)", True),
        ("log10_y.fillna(0)", True),
    ],
)
def test_a_logarithm_that_is_moved_or_stretched_keeps_its_quantity(outcome, log):
    lift = fit(outcome, log=log).lift()["estimate"]
    assert lift[["total", "percent"]].tolist() == pytest.approx([SALES[ON].sum() / 6, 20.0])


@pytest.mark.parametrize(
    ("outcome", "log", "percent"),
    [
        ("I(log10_y - log10(people))", True, 20.0),
        ("I(log(y) - ln_people)", True, 20.0),
        ("log(100 / y)", None, -100 / 6),
    ],
)
def test_the_logarithm_of_a_ratio(outcome, log, percent):
    assert fit(outcome, log=log).lift().loc["percent", "estimate"] == pytest.approx(percent)


@pytest.mark.parametrize("outcome", ["log1p(y)", "log(y + 1e-9)"])
def test_a_zero_before_treatment_leaves_the_percentage_to_the_offset(outcome):
    result = fit(outcome, DATA.assign(y=SALES * (np.arange(len(SALES)) != 2)))
    with pytest.warns(pt.ScaleWarning, match="zero in 1 cell"):
        result.lift()


def test_a_sum_of_logarithms_has_no_percentage():
    with pytest.warns(pt.ScaleWarning, match="no percentage"):
        assert np.isnan(fit("total(log(y))", ROWS, aggregate="sum").lift().loc["percent"]).all()


@pytest.mark.parametrize(
    ("outcome", "advice"),
    [("I(fee / people)", r"I\(total\(fee\) / people\)"), ("I(size ** 2)", r"total\(size \*\* 2\)")],
)
def test_a_flat_fee_per_head_and_a_square_have_two_meanings(outcome, advice):
    with pytest.raises(pt.FormulaError, match=advice):
        fit(outcome, ROWS, aggregate="sum")


def test_a_lookup_is_summed_row_by_row():
    prices = {1: 10, 2: 15, 3: 40}
    plain = fit("price", ROWS.assign(price=ROWS["size"].map(prices)), aggregate="sum")
    formula = "size.map(prices) ~ on | shop + t"
    found = pt.did(formula, ROWS, cov_type="none", aggregate="sum")
    assert found.lift()["estimate"].tolist() == pytest.approx(plain.lift()["estimate"].tolist())


def test_a_rate_is_zero_in_an_absent_cell_where_the_others_have_one_row():
    lost = (SHOP == 0) & (STEP == 7)
    full = fit("I(y / people)", DATA.assign(y=SALES * ~lost))
    found = fit("I(y / people)", DATA[~lost], aggregate="sum", absent="zero")
    assert found.att == pytest.approx(full.att)


def own_log(values):
    return 100 * np.log10(values + 0.5)


def own_share(values):
    return values / 40


def own_ratio(above, below):
    return above / below


def own_cap(values):
    return values.clip(upper=4)


BASKETS = ROWS.assign(items=np.random.default_rng(4).integers(1, 9, len(ROWS)), one=1)
BASKETS = BASKETS.assign(large=(BASKETS["items"] > 2) * 1)
SUMS = BASKETS.groupby(["shop", "t"]).sum()


@pytest.mark.parametrize(
    ("outcome", "right"),
    [
        ("own_log(items)", own_log(SUMS["items"])),
        ("log(own_share(items) + 1)", np.log(SUMS["items"] / 40 + 1)),
        ("own_ratio(items, size)", SUMS["items"] / SUMS["size"]),
        ("I(items ** 0.5)", np.sqrt(SUMS["items"])),
        ("sqrt(large)", np.sqrt(SUMS["large"])),
        ("log(one + 1)", np.log(SUMS["one"] + 1)),
        ("large.mul(100)", 100 * SUMS["large"]),
        ("items.clip(upper=99)", SUMS["items"]),
    ],
)
def test_a_summed_outcome_follows_the_table(outcome, right):
    panel = pt.Panel.from_formula(f"{outcome} ~ on | shop + t", BASKETS, aggregate="sum")
    np.testing.assert_allclose(next(iter(panel.dataset.values())), right.unstack())


@pytest.mark.parametrize("outcome", ["own_cap(items)", "own_log(large)", "own_share(size)"])
def test_a_summed_function_that_the_data_do_not_settle_is_refused(outcome):
    with pytest.raises(pt.FormulaError, match="two ways"):
        fit(outcome, BASKETS, aggregate="sum")

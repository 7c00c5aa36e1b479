"""A row for each person or sale, against pandas' own groupby."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from tests.helpers import FORMULA, WITH_X, generate

KEYS = ["unit", "time"]


@pytest.fixture
def people():
    rng, cells = np.random.default_rng(0), generate(starts=(6, 7))
    rows = cells.loc[cells.index.repeat(rng.integers(2, 9, len(cells)))].reset_index(drop=True)
    noise = rng.random((3, len(rows)))
    rows = rows.assign(y=np.exp(rows["y"] + noise[0]), x=rows["x"] + noise[1], w=noise[2] ** 3)
    return rows.sample(frac=1, random_state=0)


def by_hand(rows, how="mean"):
    weighted = rows[["y", "x", "treated"]].mul(rows["w"], axis=0).assign(w=rows["w"])
    sums = weighted.groupby([rows[key] for key in KEYS]).sum()
    means = sums.div(sums["w"], axis=0).round({"treated": 9})
    return means.assign(w=sums["w"], y=(means if how == "mean" else sums)["y"]).reset_index()


def agree(a, b):
    np.testing.assert_allclose(a.tidy().to_numpy(), b.tidy().to_numpy(), rtol=1e-7)


@pytest.mark.parametrize("how", ["mean", "sum"])
@pytest.mark.parametrize("estimator", [pt.did, pt.sdid])
def test_terms_are_evaluated_on_the_rows(estimator, how, people):
    options = {"aggregate": how, "row_weights": "w", "effect_weights": "w"}
    outcome = "log(y)" if how == "mean" else "total(log(y))"
    result = estimator(f"{outcome} ~ treated + I(x ** 2) | unit + time", people, **options)
    cells = by_hand(people.assign(y=np.log(people["y"]), x=people["x"] ** 2), how)
    agree(result, estimator(WITH_X, cells, effect_weights="w"))
    assert f"{len(people)} rows are aggregated to 140 cells" in str(result.summary)


def test_a_row_with_a_gap_is_left_out_and_counted(people):
    gappy = people.assign(
        x=people["x"].mask(people.index == 0), y=people["y"].mask(people.index == 300)
    )
    with pytest.warns(pt.MissingDataWarning, match="2 rows with missing values"):
        result = pt.did(WITH_X, gappy, aggregate="mean", row_weights="w")
    agree(result, pt.did(WITH_X, by_hand(gappy.dropna())))
    with pytest.raises(pt.PanelError, match=r"'y' is missing in 1 row.*fall short"):
        pt.Panel.from_formula(WITH_X, gappy, aggregate="sum")
    with pytest.warns(pt.MissingDataWarning, match="1 row with missing values"):
        filled = "y.fillna(0) ~ treated + x | unit + time"
        totals = pt.Panel.from_formula(filled, gappy, aggregate="sum").dataset["y.fillna(0)"]
    np.testing.assert_allclose(totals, gappy.groupby(KEYS)["y"].sum().unstack())


def test_a_lag_is_the_earlier_cells_mean(people):
    with pytest.warns(pt.MissingDataWarning):
        formula = "y ~ treated + lag(x) | unit + time"
        agree(
            pt.did(formula, people, aggregate="mean"), pt.did(formula, by_hand(people.assign(w=1)))
        )


def test_what_must_not_vary_within_a_cell(people):
    with pytest.raises(pt.PanelError, match=r"'treated' must have one value.*'u00', 2000"):
        pt.did(
            FORMULA,
            people.assign(treated=people["treated"].mask(people.index == 0, 1)),
            aggregate="mean",
        )
    with pytest.raises(pt.PanelError, match="'x' must have one value"):
        pt.did(FORMULA, people.assign(x=people["x"].abs()), aggregate="mean", effect_weights="x")
    with pytest.raises(pt.PanelError, match="'w' must have one value"):
        pt.did(FORMULA, people, aggregate="mean").effects(by="w")


def without(rows, *cells):
    return rows[~pd.MultiIndex.from_frame(rows[KEYS]).isin(cells)]


@pytest.mark.parametrize("rule", ["treated", "adopted(first)", "I(time >= first)"])
def test_an_absent_cell_is_masked_or_zero(rule, people):
    sales = without(
        people, ("u00", 2008), ("u01", 2009), ("u01", 2000), ("u05", 2003), ("u06", 2009)
    )
    sales = sales.assign(first=sales["unit"].map({"u00": 2006, "u01": 2007}), w=1.0)
    formula, cells = f"y ~ {rule} | unit + time", by_hand(sales, "sum")
    with pytest.raises(pt.PanelError, match=r"absent='zero'.*absent='mask'.*5 cells"):
        pt.did(formula, sales, aggregate="sum")
    agree(pt.did(formula, sales, aggregate="sum", absent="mask"), pt.did(FORMULA, cells))
    full = by_hand(people)[[*KEYS, "treated"]].merge(cells[[*KEYS, "y"]], how="left").fillna(0)
    if rule == "treated":
        with pytest.raises(pt.PanelError, match=r"adopted.*1 cell: \('u06', 2009\)"):
            pt.did(formula, sales, aggregate="sum", absent="zero")
        sales.loc[-1] = {"unit": "u06", "time": 2009, "y": 0.0, "treated": 0}
    agree(pt.did(formula, sales, aggregate="sum", absent="zero"), pt.did(FORMULA, full))


@pytest.mark.parametrize(("ends", "cell"), [(2010, ("u00", 2006)), (2009, ("u05", 2007))])
def test_the_treatment_of_an_absent_cell_is_not_guessed(ends, cell, people):
    rows = without(people.assign(treated=people["treated"] * (people["time"] < ends)), cell)
    with pytest.raises(pt.PanelError, match=f"adopted.*{cell[0]}"):
        pt.did(FORMULA, rows, aggregate="sum", absent="zero")


@pytest.fixture
def receipts():
    """Return counts of two products, of which some shops and a year have none, and their rows."""
    rng, cells = np.random.default_rng(1), generate(n=20, starts=(6,) * 8)
    number = cells["unit"].str[1:].astype(int)
    cells = cells.assign(first=np.where(number < 8, 2006, np.nan), chain=number // 2)
    cells["bread"] = rng.poisson(4, len(cells))
    cells["wine"] = rng.poisson(2 + cells["treated"]) * (number % 3 == 0) * (cells["time"] != 2003)
    parts = [cells.loc[cells.index.repeat(cells[k])].assign(product=k) for k in ("bread", "wine")]
    return cells, pd.concat(parts).assign(n=1)


ZEROS = {"aggregate": "sum", "absent": "zero"}
SOLD = "n ~ adopted(first) | unit + time"


def test_a_sample_keeps_every_unit_and_period_of_the_table(receipts, tmp_path):
    cells, rows = receipts
    wine = pt.fit_many(SOLD, rows, ["did"], "product", cluster="chain", **ZEROS).to_list()[1]
    right = pt.did("wine ~ treated | unit + time", cells, cluster="chain")
    assert wine.att == pytest.approx(right.att) and wine.nobs == 200
    wine.save(tmp_path / "wine.nc")
    pd.testing.assert_frame_equal(
        pt.load(tmp_path / "wine.nc").effects("chain"), wine.effects("chain")
    )


def test_the_units_of_another_region_are_no_zeros(receipts):
    rows = receipts[1].assign(region=lambda d: d["chain"] % 2)
    first = pt.fit_many(SOLD, rows, ["did"], "region", **ZEROS).to_list()[0]
    assert first.att == pytest.approx(pt.did(SOLD, rows[rows["region"] == 0], **ZEROS).att)


def test_a_unit_with_no_rows_does_not_take_another_samples_date(receipts):
    rows = receipts[1].assign(first=lambda d: d["first"] + (d["product"] == "wine"))
    with pytest.warns(pt.PanelTropWarning, match="wine.*is unknown"):
        assert len(pt.fit_many(SOLD, rows, ["did"], "product", **ZEROS).failures) == 1


@pytest.mark.parametrize(
    ("outcome", "right"),
    [
        ("log(y)", lambda s: np.log(s["y"])),
        ("np.log10(y + 1)", lambda s: np.log10(s["y"] + 1)),
        ("sqrt(y)", lambda s: np.sqrt(s["y"])),
        ("I(100 * y / w)", lambda s: 100 * s["y"] / s["w"]),
        ("y.div(w)", lambda s: s["y"] / s["w"]),
        ("I(log(y) - log(w))", lambda s: np.log(s["y"] / s["w"])),
        ("log(y * w)", lambda s: np.log(s["yw"])),
        ("I(y * w)", lambda s: s["yw"]),
        ("I(y > 2)", lambda s: s["large"]),
        ("I((y > 2) / one)", lambda s: s["large"] / s["one"]),
        ("I(total(y) / size)", lambda s: s["y"] / (s["size"] / s["one"])),
        ("total(y / w)", lambda s: s["rate"]),
    ],
)
def test_what_is_not_linear_is_applied_to_the_sums(outcome, right, people):
    rows = people.assign(one=1, size=people["unit"].str[1:].astype(int) + 2)
    parts = rows.eval("yw = y * w").eval("large = y > 2").eval("rate = y / w")
    formula = f"{outcome} ~ treated | unit + time"
    found = pt.Panel.from_formula(formula, rows, aggregate="sum").dataset.to_array()[0]
    np.testing.assert_allclose(found, right(parts.groupby(KEYS).sum()).unstack())


def test_a_ratio_of_sums_uses_the_same_rows_above_and_below(people):
    gappy = people.assign(y=people["y"].mask(people.index == 300))
    with pytest.warns(pt.PanelTropWarning, match="1 row"):
        result = pt.did("I(y / w) ~ treated | unit + time", gappy, aggregate="sum", strict=False)
    agree(
        result,
        pt.did(
            FORMULA,
            gappy.dropna().groupby([*KEYS, "treated"]).sum().eval("y = y / w").reset_index(),
        ),
    )
    assert "I(total(y) / total(w))" in " ".join(str(result.summary).split())


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("I(y / size)", r"I\(total\(y\) / size\) or I\(total\(y\) / total\(size\)\)"),
        ("y.clip(upper=2)", r"total\(y.clip\(upper=2\)\) or I\(total\(y\).clip"),
        ("I(w * log(y))", "two ways"),
        ("I(y - lag(y))", "groupby"),
        ("I(total(y) / w)", "inside total"),
    ],
)
def test_a_term_with_two_meanings_is_refused(outcome, words, people):
    rows = people.assign(size=people["unit"].str[1:].astype(int) + 2)
    with pytest.raises(ValueError, match=words):
        pt.did(f"{outcome} ~ treated | unit + time", rows, aggregate="sum")


@pytest.mark.parametrize("growth", [0.15, 0.0, -0.15])
@pytest.mark.parametrize("span", ["W", "M"])
def test_growth_and_noise_in_the_number_of_rows_cut_no_period_short(growth, span):
    rng, cells = np.random.default_rng(0), generate()
    cells["time"] = pd.period_range("2023-02", periods=10, freq=span)[cells["time"] - 2000]
    for _ in range(5):
        rows = cells.loc[cells.index.repeat(rng.poisson(90 * np.exp(growth * (cells.index % 10))))]
        assert pt.Panel.from_formula(FORMULA, rows, aggregate="sum").describe()["periods"] == 10


def test_total_needs_a_sum(people):
    with pytest.raises(pt.FormulaError, match="aggregate='sum'"):
        pt.did("total(y) ~ treated | unit + time", people, aggregate="mean")


@pytest.mark.parametrize(
    ("first", "last", "span", "said"),
    [
        ("2024-01-01", "2024-03-27", "W", "last"),
        ("2024-01-02", "2024-03-31", "W", "first"),
        ("2024-01-01", "2024-03-31", "W", None),
        ("2022-02-01", "2023-02-28", "M", None),
        ("2022-02-01", "2023-03-20", "M", "last"),
        ("2022-02-01", "2023-07-30", "M", "last"),
    ],
)
def test_a_period_that_is_cut_short_is_refused(first, last, span, said):
    rows = pd.MultiIndex.from_product([range(6), pd.date_range(first, last)], names=KEYS).to_frame()
    rows = rows.assign(time=rows["time"].dt.to_period(span), y=rows["unit"] ** 3 + 1.0)
    refused = pytest.raises(pt.PanelError, match=f"The {said} period")
    with refused if said else nullcontext():
        panel = pt.Panel.from_formula(
            "y ~ 1 | unit + time", rows.reset_index(drop=True), aggregate="sum"
        )
        assert panel.describe()["units"] == 6

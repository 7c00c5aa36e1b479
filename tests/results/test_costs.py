"""A cost is set against the effect that it bought, or there is no return."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt

PLAIN = "y ~ on | shop + day"
QUICK = {"reps": 20, "n_jobs": 1}
RATIOS = ["effect_per_cost", "cost_per_effect"]


def campaign(n_treated=6, never=()):
    """Business doubles for all when the campaign starts. Each extra unit spent returns 4."""
    rng = np.random.default_rng(5)
    shop, day = np.indices((22, 16))
    size = 9000 / 1.15**shop * (1 + (day >= 11))
    on = (shop < n_treated) & (day >= 11)
    extra = 0.03 * size * on
    usual = 0.04 * size * rng.normal(1, 0.01, on.shape) * ~np.isin(shop, never)
    y = size * rng.normal(1, 0.003, on.shape) + 4 * extra
    columns = {"shop": shop, "day": day, "on": on, "y": y, "extra": extra, "spend": usual + extra}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(start=np.where(data["shop"] < n_treated, 11, np.nan))


@pytest.mark.parametrize("never", [(), (21,), (8, 9, 10, 11), (1,), (0, 20), range(6)], ids=str)
@pytest.mark.parametrize("outcome", ["y", "log(y)"])
def test_a_cost_is_predicted_in_proportion_as_the_outcome_is(outcome, never):
    data = campaign(never=never)
    result = pt.did(f"{outcome} ~ on | shop + day", data, relative=outcome == "y", **QUICK)
    table = result.per("spend", baseline="predict")
    assert table.loc["cost", "estimate"] == pytest.approx(data["extra"].sum(), rel=0.02)
    assert (
        3.5
        < table.loc["effect_per_cost", "lower"]
        < 4
        < table.loc["effect_per_cost", "upper"]
        < 4.5
    )
    costs = result.per("spend", baseline="predict", by="shop")["estimate"].xs("cost", level=1)
    np.testing.assert_allclose(costs, data.groupby("shop")["extra"].sum()[:6], rtol=0.04)


@pytest.mark.filterwarnings("ignore::panel_trop.TreatedCellsLostWarning")
@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize("treatment", ["on", "adopted(start)"])
@pytest.mark.parametrize("days", [[11], [13], [14, 15]], ids=str)
@pytest.mark.parametrize("blank", [False, True])
def test_a_bill_for_lost_cells_has_no_return(treatment, days, blank):
    data = campaign()
    lost = (data["shop"] == 2) & data["day"].isin(days)
    data = data.assign(y=data["y"].mask(lost)) if blank else data[~lost]
    result = pt.did(f"y ~ {treatment} | shop + day", data, relative=True, **QUICK)
    with pytest.warns(pt.UnidentifiedCellsWarning, match=rf"whole bill.*\(2, {days[0]}\)"):
        table = result.per(9000)
        by_shop = result.per(dict.fromkeys(range(6), 1500), by="shop")["estimate"].unstack()
    assert table.loc[RATIOS].isna().all(axis=None) and "whole bill" in table.attrs["notes"][0]
    assert table.loc["total", "estimate"] == pytest.approx(result.cell_effects.sum())
    assert by_shop.index[by_shop["effect_per_cost"].isna()].tolist() == [2]


@pytest.mark.parametrize(("treatment", "day"), [("on", 13), ("adopted(start)", 11)])
def test_a_bill_for_a_day_that_no_unit_has_has_no_return(treatment, day):
    result = pt.did(f"y ~ {treatment} | shop + day", campaign().query("day != @day"), **QUICK)
    with pytest.warns(pt.UnidentifiedCellsWarning, match="no unit has a row"):
        assert result.per(9000).loc[RATIOS].isna().all(axis=None)


def test_dates_of_adoption_tell_which_gaps_are_treated():
    data = campaign()
    formula = "y ~ adopted(start) | shop + day"
    gone = pt.did(formula, data.query("shop != 2 or day < 11"), relative=True, **QUICK)
    with pytest.warns(pt.UnidentifiedCellsWarning, match="leaves out 5 treated cells"):
        assert gone.per(9000).loc[RATIOS].isna().all(axis=None)
    early = pt.did(formula, data.query("shop > 5 or day != 10"), relative=True, **QUICK)
    assert early.per(data["extra"].sum()).loc[RATIOS[0], "estimate"] == pytest.approx(4, abs=0.1)


def test_gaps_outside_the_treatment_cost_no_return():
    data = campaign().query("not (shop == 2 and day in (3, 10)) and not (shop == 9 and day > 12)")
    table = pt.did(PLAIN, data, relative=True, **QUICK).per(data["extra"].sum())
    assert table.loc["effect_per_cost", "estimate"] == pytest.approx(4, abs=0.1)


def test_an_arm_keeps_its_return_when_another_has_lost_cells():
    data = campaign().query("not (shop == 0 and day == 15)")
    data = data.assign(tv=data["on"] & (data["shop"] < 3), web=data["on"] & (data["shop"] >= 3))
    result = pt.did("y ~ arms(tv, web) | shop + day", data, relative=True, **QUICK)
    bill = data["extra"][data["web"]].sum()
    assert result.arm("web").per(bill).loc[RATIOS[0], "estimate"] == pytest.approx(4, abs=0.1)
    with pytest.warns(pt.UnidentifiedCellsWarning, match="whole bill"):
        assert np.isnan(result.arm("tv").per(bill).loc[RATIOS[0], "estimate"])


def test_a_bill_has_no_return_on_means_of_rows_and_a_column_has():
    data = campaign()
    rows = data.loc[data.index.repeat(3)]
    result = pt.did(PLAIN, rows, aggregate="mean", relative=True, **QUICK)
    with pytest.warns(pt.ScaleWarning, match="one row in each cell"):
        assert result.per(9000).loc[RATIOS].isna().all(axis=None)
    assert result.per("extra").loc[RATIOS[0], "estimate"] == pytest.approx(4, abs=0.1)
    page = result.report(cost=9000, sections=["return"])
    assert "No return is given" in page and "one row in each cell" in page


def test_a_cells_cost_on_each_of_its_rows_is_refused_with_what_to_write(tmp_path):
    cells = campaign()
    data = cells.loc[cells.index.repeat(4)].eval("y = y / 4")
    options = QUICK | {"aggregate": "sum", "relative": True}
    result = pt.did(PLAIN, data, **options)
    result.save(tmp_path / "result.nc", keep=["extra"])
    for fit in (result, pt.load(tmp_path / "result.nc")):
        with pytest.raises(pt.PanelError, match="'extra' is the same on all the rows") as refusal:
            fit.per("extra")
    with pytest.warns(pt.SuspectDataWarning):
        each = pt.did(PLAIN, data, strict=False, **options).per("extra")
    assert each.loc["cost", "estimate"] == pytest.approx(4 * cells["extra"].sum())
    exec(str(refusal.value).split("one row, with ")[1].split(", and fit")[0], {"data": data})
    once = pt.did(PLAIN, data, **options).per("extra")
    assert once.loc["cost", "estimate"] == pytest.approx(cells["extra"].sum())


def test_a_fixed_budget_that_is_turned_off_is_a_known_cost():
    data = campaign(2).eval("budget = 50 * ~on")
    table = pt.did(PLAIN, data, relative=True, **QUICK).per("budget", baseline="predict")
    assert table.loc["cost", ["estimate", "lower", "upper"]].tolist() == pytest.approx([-500] * 3)
    assert np.isfinite(table.loc["effect_per_cost"]).all()

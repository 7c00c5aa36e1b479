import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, POINT, SMOKING, generate


@pytest.mark.parametrize("by", ["event_time", "period", "cohort", "unit", "region", "year"])
def test_groups_average_back_to_the_att(castle, by):
    table = castle.effects(by=by, level=0.8, controls="all")
    assert table["estimate"] @ table["weight"] == pytest.approx(castle.att)
    assert table["n_cells"].sum() == len(castle.cell_effects) and (table["std_error"] > 0).all()
    assert (((table["lower"] > 0) | (table["upper"] < 0)) == (table["pvalue"] < 0.2)).all()


@pytest.mark.parametrize("estimator", [pt.did, pt.mc, pt.sc, pt.difp, pt.sdid])
def test_every_estimator_has_every_method(estimator):
    data = generate(starts=(6, 8)).assign(people=lambda d: np.exp(d["x"]))
    data["kind"] = np.where(data["x"] > 0, "high", None)
    result = estimator(FORMULA, data, reps=20, effect_weights="people")
    table = result.effects(by="kind")
    assert len(table) == 2 and table["estimate"] @ table["weight"] == pytest.approx(result.att)
    assert list(result.event_study(2).index) == [-2, -1, 0, 1, 2, 3]
    assert 0 <= result.pretrend_test(2).pvalue <= 1 and 0 < result.placebo_test().pvalue <= 1
    assert (
        result.weights().unit.sum() == pytest.approx(1)
        and result.diagnostics()["effective_units"] >= 1
    )


def test_an_interval_excludes_zero_exactly_at_its_p_value(smoking, castle):
    for result in (smoking, castle):
        edge = result.conf_int(1 - result.pvalues.iloc[0]).iloc[0].abs().min()
        assert edge == pytest.approx(0, abs=1e-7)


def test_small_groups_get_the_studentized_placebo(castle):
    table = castle.effects(by="cohort")
    assert list(table["n_cells"] // (2011 - table.index)) == [1, 13, 4, 2, 1]
    assert table.attrs["cov_type"] == ("studentized", "bootstrap", *["studentized"] * 3)
    assert table["std_error"].idxmin() == 2007


def test_small_groups_without_controls_get_nan_and_the_reason():
    with pytest.warns(pt.PanelTropWarning):
        result = pt.did(FORMULA, generate(n=12, starts=(7,) * 10), reps=30)
    with pytest.warns(pt.InferenceWarning, match="only 2 untreated"):
        assert result.effects(by="unit")["std_error"].isna().all()


def test_small_groups_where_the_treated_outnumber_the_controls():
    result = pt.did(FORMULA, generate(n=30, starts=(7,) * 20, factors=0, noise=1), reps=60)
    expected = np.sqrt(1 / 3 + 1 / 7)
    assert result.effects(by="unit")["std_error"].mean() == pytest.approx(expected, rel=0.35)


def test_cumulative_effects(smoking, castle):
    running = smoking.effects(by="period", cumulative=True)
    np.testing.assert_allclose(running["estimate"], smoking.cell_effects.cumsum())
    assert running["std_error"].iloc[-1] == pytest.approx(12 * smoking.std_errors.iloc[0])
    totals = castle.effects(by="unit", cumulative=True)["estimate"]
    np.testing.assert_allclose(totals, castle.cell_effects.groupby(level=0).sum())


@pytest.mark.parametrize("method", ["local", "pooled"])
def test_leads_are_a_refit_with_earlier_treatment(method):
    data = generate(starts=(6, 8))
    result = pt.trop(FORMULA, data, method=method, reps=20, **FIXED)
    earlier = data.assign(treated=generate(starts=(4, 6))["treated"])
    cells = pt.trop(FORMULA, earlier, method=method, **POINT).cell_effects
    expected = [(cells["u00", 2004 + k] + cells["u01", 2006 + k]) / 2 for k in (0, 1, 2)]
    table = result.event_study(leads=2)
    np.testing.assert_allclose(np.diff(table["estimate"].loc[:0]), np.diff(expected), atol=1e-4)
    np.testing.assert_allclose(table["estimate"].loc[0:], result.effects()["estimate"])
    assert (table["band_lower"] < table["lower"]).all() and (
        table["band_upper"] > table["upper"]
    ).all()


def test_leads_stop_where_the_data_do():
    assert pt.did(FORMULA, generate(starts=(3, 3))).event_study(5).index[0] == -3
    assert pt.did(FORMULA, generate(starts=(3, 3))).pretrend_test(5).leads == 2
    short = pt.did(FORMULA, generate(starts=(1, 1)))
    with pytest.warns(pt.InferenceWarning, match="No lead"):
        assert short.event_study().index[0] == 0
    with pytest.raises(pt.PanelError, match="No lead"):
        short.pretrend_test()


def test_event_time_runs_on_when_treatment_switches_off(data):
    data["treated"] = (data["unit"] == "u00") & data["time"].isin([2004, 2005, 2008])
    assert list(pt.trop(FORMULA, data, **FIXED).event_study(1).index) == [-1, 0, 1, 4]


@pytest.mark.parametrize("n_treated", [2, 8])
def test_the_test_of_the_leads_finds_anticipation(n_treated):
    data = generate(n=30, starts=(7,) * n_treated, factors=0)
    assert pt.did(FORMULA, data).pretrend_test(3).pvalue > 0.05
    data["y"] += 2.0 * (data["time"] == 2006) * data.groupby("unit")["treated"].transform("max")
    assert pt.did(FORMULA, data).pretrend_test(3).pvalue < 0.01


def test_weights_and_diagnostics(data):
    result = pt.trop(FORMULA, data, **POINT)
    unit, time = result.weights("u00", 2008)
    np.testing.assert_allclose(time, np.exp(-0.2 * abs(time.index - 2008)))
    before = data[data["time"] < 2007].pivot(index="time", columns="unit", values="y")
    np.testing.assert_allclose(
        unit, np.exp(-0.3 * np.sqrt((before.sub(before["u00"], axis=0) ** 2).mean()))
    )
    decay = np.exp(-0.2 * np.arange(7))
    assert result.diagnostics()["closest_5_periods"] == pytest.approx(decay[:5].sum() / decay.sum())
    uniform = pt.did(FORMULA, data).diagnostics()
    assert uniform[["effective_units", "effective_periods", "rank"]].tolist() == pytest.approx(
        [12, 7, 0]
    )
    with pytest.raises(pt.PanelError, match="no treated cell"):
        result.weights("u05", 2008)


def test_weights_reduce_the_imbalance(smoking):
    model = SMOKING, pt.datasets.load_prop99()
    plain, balanced = (f(*model, cov_type="none").diagnostics() for f in (pt.did, pt.difp))
    assert smoking.diagnostics()["time_imbalance"] < 0.8 * plain["time_imbalance"]
    assert balanced["unit_imbalance"] < 0.8 * plain["unit_imbalance"]
    assert balanced["time_imbalance"] == pytest.approx(plain["time_imbalance"], rel=0.1)


def test_sensitivity(data):
    result = pt.trop(FORMULA, data, cov_type="none")
    table = result.sensitivity(within=0.5)
    assert table.loc["chosen", "estimate"] == pytest.approx(result.att)
    assert table.loc["all off (DID)", "estimate"] == pytest.approx(pt.did(FORMULA, data).att)
    row = table.loc["near-optimal 1"]
    assert pt.trop(FORMULA, data, cov_type="none", **row.iloc[:3]).att == pytest.approx(
        row["estimate"]
    )


@pytest.mark.parametrize("cov_type", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("by", ["period", "event_time"])
def test_a_running_total_ends_in_the_interval_of_lift(by, cov_type):
    data = generate(n=20, t=12, starts=(5, 8, 8, 9, 10, 11))
    result = pt.did(FORMULA, data.assign(y=data["y"] + 50), cov_type=cov_type, reps=50)
    last, total = result.effects(by, cumulative="total").iloc[-1], result.lift().loc["total"]
    columns = ["estimate", "std_error", "lower", "upper", "pvalue"]
    assert last[columns].to_numpy() == pytest.approx(total[columns].to_numpy())

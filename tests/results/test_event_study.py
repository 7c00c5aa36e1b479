"""The event study: one baseline, a reference, a window, balance and means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, data_file, generate, long, wide

QUICK = {"n_jobs": 1, "progress": False}
POINT = QUICK | {"cov_type": "none"}


def drifting(seed=5):
    """Nine of thirty units drift up by one a period, and the treatment does nothing."""
    drifts = np.arange(30)[:, None] < 9
    y = np.random.default_rng(seed).normal(drifts * np.arange(13), 0.03)
    return long(y=y, treated=drifts & (np.arange(13) >= 8))


def block_gaps(data, n_treated):
    y = wide(data, "y")
    return y[:n_treated].mean(axis=0) - y[n_treated:].mean(axis=0)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (pt.did, {}),
        (pt.did, {"base_period": "last"}),
        (pt.did, {"control_group": "never"}),
        (pt.sc, {}),
        (pt.difp, {}),
        (pt.sdid, {}),
        (pt.mc, {"lambda_nn": 1.0}),
        (pt.trop, FIXED),
        (pt.trop, FIXED | {"method": "pooled"}),
    ],
)
def test_a_steady_drift_shows_no_break_at_treatment(fit, options):
    path = fit(FORMULA, drifting(), **POINT, **options).event_study(4)["estimate"]
    assert path[0] - path[-1] == pytest.approx(path[-1] - path[-2], abs=0.1)
    assert path[0] - path[-1] == pytest.approx(1.0, abs=0.1)


def test_the_step_at_treatment_is_that_of_one_fit():
    """Adaptive weights forecast each horizon anew, so their steps under a drift are uneven."""
    data = drifting().query("time <= 2008")
    path = pt.adaptive(FORMULA, data, **POINT).event_study(4)["estimate"]
    earlier = data.assign(treated=(data["unit"] < "u09") & (data["time"] >= 2004))
    right = pt.adaptive(FORMULA, earlier, **POINT).effects()["estimate"]
    assert_allclose(np.diff(path.loc[:0]), np.diff(right.loc[:4]), atol=1e-6)


def test_the_leads_of_a_block_are_its_residuals_with_their_own_errors():
    data = generate(n=20, t=9, starts=(5,) * 8)
    table = pt.did(FORMULA, data, cov_type="jackknife", **QUICK).event_study(5)
    gaps = block_gaps(data, 8)
    assert_allclose(table["estimate"], gaps - gaps[:5].mean())
    y = wide(data, "y")
    y = y - y[:, :5].mean(axis=1, keepdims=True)
    draws = [
        np.delete(y[:8], [k] if k < 8 else [], 0).mean(axis=0)
        - np.delete(y[8:], [k - 8] if k >= 8 else [], 0).mean(axis=0)
        for k in range(20)
    ]
    assert_allclose(table["std_error"], np.sqrt(19 * np.var(draws, axis=0)))


@pytest.mark.parametrize("cov_type", ["bootstrap", "jackknife", "placebo"])
def test_a_reference_gives_the_two_period_comparisons(cov_type):
    data = generate(n=20, t=9, starts=(5,) * 7)
    options = QUICK | {"cov_type": cov_type, "reps": 30}
    table = pt.did(FORMULA, data, **options).event_study(reference=-1)
    gaps = block_gaps(data, 7)
    assert_allclose(table["estimate"], gaps - gaps[4], atol=1e-12)
    assert table.loc[-1, "std_error"] == 0.0
    last = pt.did(FORMULA, data, base_period="last", **options).event_study()
    assert_allclose(table[["estimate", "std_error"]], last[["estimate", "std_error"]], atol=1e-10)


def test_a_reference_gives_the_regression():
    fixest = pytest.importorskip("pyfixest")
    data = generate(n=16, t=8, starts=(4,) * 6)
    data["w"] = np.repeat(np.arange(1.0, 17.0), 8)
    data["since"] = np.where(data["unit"] < "u06", data["time"] - 2004, -1)
    names = [f"d{k}" for k in range(8) if k != 3]
    data[names] = (data[["since"]].to_numpy() == [-4, -3, -2, 0, 1, 2, 3]) * 1.0
    right = fixest.feols(f"y ~ {' + '.join(names)} + C(unit) + C(time)", data, weights="w").coef()
    table = pt.did(FORMULA, data, weights="w", **POINT).event_study(reference=-1)
    assert_allclose(table["estimate"].drop(-1), right[names])


def test_the_test_of_the_leads_keeps_the_unshifted_errors():
    data = generate(n=20, t=9, starts=(6,) * 8)
    test = pt.did(FORMULA, data, cov_type="jackknife", **QUICK).pretrend_test(2)
    early = data[data["time"] < 2006]
    early = early.assign(treated=(early["unit"] < "u08") & (early["time"] >= 2004))
    right = pt.did(FORMULA, early, cov_type="jackknife", **QUICK).effects()
    assert test.stat == pytest.approx((right["estimate"] / right["std_error"]).abs().max())


def test_a_window_balance_and_means():
    data = generate(n=24, t=12, starts=(4,) * 6 + (9,) * 6)
    result = pt.did(FORMULA, data, reps=30, **QUICK)
    table = result.event_study(window=(-2, 4))
    assert list(table.index) == list(range(-2, 5))
    assert_allclose(table["std_error"], result.event_study(2).loc[:4, "std_error"])
    balanced = result.event_study(window=(-2, 4), balanced=True)
    assert (balanced["n_cells"] == 6).all()
    cells = result.cell_effects.unstack().iloc[:6, :5]
    assert_allclose(balanced.loc[0:, "estimate"], cells.mean())
    means = result.event_study(window=(-2, 4), average=True)
    assert list(means.index) == ["before", "after"]
    estimates = table["estimate"]
    assert_allclose(means["estimate"], [estimates.loc[:-1].mean(), estimates.loc[0:].mean()])
    outside = result.event_study(window=(0, 4), reference=-2, average=True)
    assert_allclose(outside["estimate"], estimates.loc[0:].mean() - estimates[-2])


def test_the_mean_over_a_whole_block_is_the_average_effect():
    result = pt.did(FORMULA, generate(n=20, starts=(6,) * 7), reps=30, **QUICK)
    mean = result.event_study(window=(0, 3), average=True)
    columns = ["estimate", "std_error", "lower"]
    assert_allclose(mean[columns], result.tidy()[columns])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reference": -1}, "masked for anticipation"),
        ({"reference": 0.5}, "must be an event time"),
        ({"window": (3, -3)}, "first and last"),
        ({"window": 5}, "first and last"),
        ({"window": (20, 30)}, "holds no event time"),
        ({"window": (-6, 5), "balanced": True}, "narrower window"),
        ({"balanced": "yes"}, "True or False"),
    ],
)
def test_refusals(options, words):
    result = pt.did(FORMULA, generate(starts=(4, 8)), anticipation=1, **POINT)
    with pytest.raises(pt.PanelError, match=words):
        result.event_study(**options)


def test_plots_and_files_take_the_options(tmp_path):
    data = generate(n=20, starts=(4,) * 5 + (7,) * 5)
    options = {"reference": -1, "window": (-3, 3), "balanced": True}
    fits = pt.fit_many(FORMULA, data, ["did"], reps=10, base_period="last", **QUICK)
    (result,) = fits.values()
    table = result.event_study(**options)
    pd.testing.assert_frame_equal(result.plot_data("event_study", **options), table)
    for owner in (result, fits, pt.compare({"DID": result})):
        ax = owner.plot("event_study", **options)
        assert -4 < ax.get_xlim()[0] < -3 and 3 < ax.get_xlim()[1] < 4
    with pytest.raises(pt.PanelError, match="are for the plot 'event_study'"):
        result.plot("gap", reference=-1)
    result.save(tmp_path / "fit.nc")
    loaded = pt.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.event_study(**options), table)
    pd.testing.assert_frame_equal(loaded.event_study(3), result.event_study(3))


def test_equivalence_does_not_pass_on_a_margin_wider_than_the_effect():
    data = generate(n=400, t=8, starts=(6,) * 200, effect=0.02, factors=0.0)
    result = pt.did(FORMULA, data, reps=30, **QUICK)
    test = result.equivalence_test(1)
    assert test.margin == pytest.approx(abs(result.att)) and test.pvalue > 0.05
    assert result.equivalence_test(1, margin=0.36 * 0.3).pvalue < 0.05


def test_medicaid_from_the_year_before():
    data = pd.read_csv(data_file("data", "medicaid.csv.gz"))
    data = data[~data["expansion"].between(2015, 2019)]
    formula = "rate ~ adopted(expansion) | county + year"
    options = QUICK | {"weights": "adults_2013", "reps": 400}
    table = pt.did(formula, data, **options).event_study(reference=-1).loc[[-5, -2, 0, 5]]
    assert_allclose(table["estimate"], [4.1292, 2.7804, -2.5629, 1.7867], atol=1e-4)
    assert_allclose(table["std_error"], [2.63, 1.52, 1.49, 2.93], rtol=0.1)
    two = pt.did(formula, data[data["year"].isin([2013, 2014])], base_period="last", **options)
    assert two.att == pytest.approx(-2.562866, abs=1e-6)
    assert two.std_errors.iloc[0] == pytest.approx(1.49, rel=0.1)

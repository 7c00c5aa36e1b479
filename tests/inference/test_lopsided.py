"""Unequal weights, unequal clusters, few controls and units that leave."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panel_trop as pt
from tests.helpers import FORMULA, generate, long, wide

FAMILY = [pt.sc, pt.difp, pt.sdid]


def numbered(**options):
    data = generate(**options)
    return data.assign(k=data["unit"].str[1:].astype(int))


@pytest.fixture
def fanned():
    """No effect, little noise, and two treated units far apart in level and in trend."""
    rng, level = np.random.default_rng(0), np.r_[-5, 5, np.linspace(-10, 10, 20)][:, None]
    y = level * (1 + np.arange(12) / 10) + 0.01 * rng.normal(size=(22, 12))
    treated = (np.arange(22) < 2)[:, None] & (np.arange(12) >= 8)
    people = np.exp(2 * rng.normal(size=y.shape)) * (1 + 8 * (level > 0))
    return long(y=y, treated=treated, people=people)


@pytest.mark.parametrize("estimator", FAMILY)
def test_the_synthetic_family_finds_no_effect_however_it_is_averaged(estimator, fanned):
    leaves = fanned[(fanned["unit"] != "u00") | (fanned["time"] <= 2008)]
    for data, weights in ((fanned, None), (fanned, "people"), (leaves, None), (leaves, "people")):
        result = estimator(FORMULA, data, effect_weights=weights, reps=20)
        assert abs(result.att) < 0.1 and result.event_study(2)["estimate"].abs().max() < 0.1
        if estimator is pt.sc or weights or data is leaves:
            assert result.cell_effects.abs().max() < 0.1


@pytest.mark.parametrize("estimator", [pt.difp, pt.sdid])
def test_on_a_plain_block_each_unit_has_its_own_intercept(estimator):
    data = generate(n=12, t=10, starts=(7, 7, 7))
    result, y = estimator(FORMULA, data, cov_type="none"), wide(data, "y")
    omega, theta = result.weights().unit.to_numpy(), result.weights().time.to_numpy()
    gaps = y[:3] - omega @ y
    expected = gaps[:, 7:] - (gaps @ theta)[:, None]
    np.testing.assert_allclose(result.cell_effects, expected.ravel(), atol=1e-9)


def test_sc_fits_the_weighted_path():
    data = numbered(n=9, t=14, starts=(10, 10, 10)).assign(w=lambda d: 1 + d["k"] ** 3)
    y, omega = wide(data, "y"), cp.Variable(6, nonneg=True)
    path = np.average(y[:3], axis=0, weights=[1, 2, 9])
    cp.Problem(
        cp.Minimize(cp.sum_squares(omega @ y[3:, :10] - path[:10])), [cp.sum(omega) == 1]
    ).solve()
    found = pt.sc(FORMULA, data, effect_weights="w").effects("period")["estimate"]
    np.testing.assert_allclose(found, (path - omega.value @ y[3:])[10:], atol=1e-5)


@pytest.mark.parametrize("estimator", FAMILY)
def test_what_has_no_weight_might_as_well_be_absent(estimator):
    data = numbered(starts=(6, 6, 6)).assign(w=lambda d: 5.0 * ((d["k"] != 0) & (d["time"] < 2009)))
    weighted = estimator(FORMULA, data, effect_weights="w", cov_type="none")
    assert weighted.att == pytest.approx(
        estimator(FORMULA, data[data["w"] > 0], cov_type="none").att
    )


def test_a_period_with_no_weight_adds_nothing_to_a_running_sum(data):
    result = pt.did(FORMULA, data.assign(w=(data["time"] != 2007) * 1), effect_weights="w")
    each, running = result.effects(), result.effects(cumulative=True)
    np.testing.assert_allclose(running["estimate"], each["estimate"].cumsum())
    assert running["std_error"].iloc[1] == pytest.approx(each["std_error"].iloc[1])


def white(n, treated, seed):
    return numbered(n=n, starts=(7,) * treated, seed=seed, factors=0, noise=1)


def test_a_small_group_is_covered_where_controls_are_as_few_as_treated_units():
    rows = []
    for seed in range(100):
        data = white(12, 6, seed).eval("four = k < 4")
        rows.append(pt.did(FORMULA, data, reps=8).effects("four").loc[True])
    table = pd.DataFrame(rows)
    assert ((table["lower"] < 1) & (table["upper"] > 1)).mean() >= 0.9
    right = np.sqrt((1 / 4 + 1 / 6) * (1 / 7 + 1 / 3))
    assert table["std_error"].median() == pytest.approx(right, rel=0.25)


@pytest.mark.parametrize("staggered", [False, True])
def test_a_large_cluster_keeps_its_weight_in_the_placebo(staggered):
    data = white(53, 13, 0)
    data["c"] = np.select(
        [data["k"] < 10, data["k"] < 13], [0, data["k"]], 20 + (data["k"] + 1) // 2
    )
    data["treated"] *= data["time"] >= 2007 + staggered * (data["k"] % 3)
    data["y"] = 0.0
    data.loc[data["c"] == 30, "y"] = 1.0 * (data["time"] >= 2007)
    result = pt.did(FORMULA, data, cluster="c", reps=100, cov_type="placebo")
    share = data.groupby("c")["treated"].sum()[0] / data["treated"].sum()
    assert np.nanmax(result.draws) == pytest.approx(share, rel=0.4 if staggered else 1e-9)
    assert not np.isnan(result.draws).any()


def freedom(result):
    """Recover the degrees of freedom from the interval."""
    critical = (result.conf_int()["upper"].iloc[0] - result.att) / result.std_errors.iloc[0]
    grid = np.arange(1, 60, 0.01)
    return grid[np.abs(stats.t(grid).ppf(0.975) - critical).argmin()]


def satterthwaite(n1, n0):
    return (1 / n1 + 1 / n0) ** 2 / (1 / n1**2 / (n1 - 1) + 1 / n0**2 / (n0 - 1))


def test_the_degrees_of_freedom_count_what_contributes():
    assert freedom(pt.did(FORMULA, white(50, 10, 0), reps=9)) == pytest.approx(9, abs=0.02)
    few = pt.did(FORMULA, white(35, 30, 0), reps=9)
    assert freedom(few) == pytest.approx(satterthwaite(30, 5), abs=0.02)
    gone = pt.did(FORMULA, white(70, 30, 0).query("k < 35 or time < 2007"), reps=9)
    assert freedom(gone) == freedom(few)
    people = np.arange(1, 21) ** -1.1
    weighted = pt.did(
        FORMULA, white(60, 20, 0).eval("w = (k + 1) ** -1.1"), effect_weights="w", reps=9
    )
    kish = people.sum() ** 2 / (people @ people)
    assert freedom(weighted) == pytest.approx(satterthwaite(kish, 40), abs=0.02)
    placebo = pt.did(FORMULA, white(30, 1, 0).query("k < 7 or time < 2007"), cov_type="placebo")
    assert freedom(placebo) == pytest.approx(5, abs=0.02) and len(placebo.draws) == 6


def test_one_control_during_treatment_gives_no_standard_error():
    with pytest.warns(pt.InferenceWarning, match="One control"):
        result = pt.did(FORMULA, white(30, 10, 0).query("k <= 10 or time < 2007"))
    assert result.std_errors.isna().all()
    with pytest.warns(pt.InferenceWarning, match="one control unit only"):
        table = pt.did(FORMULA, white(30, 10, 0).query("k <= 10 or time < 2009")).effects()
    assert table["std_error"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("treated", [2, 8])
def test_a_covariate_that_varies_in_few_units(treated):
    formula, rejected = "y ~ treated + x + z | unit + time", 0
    with pytest.warns(pt.InferenceWarning, match="NaN for 'z'"):
        result = pt.did(formula, white(30, treated, 0).eval("z = (k == 20) & (time > 2004)"))
    assert result.pvalues.isna().tolist() == [False, False, True]
    for seed in range(60):
        data = white(30, treated, seed).eval("z = (k > 26) & (time > 2004)")
        rejected += pt.did(formula, data, reps=20).pvalues["z"] < 0.05
    assert rejected <= 6

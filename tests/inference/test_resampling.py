import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, OFF, POINT, WITH_X, generate, wide


def placebo_by_hand(data, units, formula=FORMULA):
    controls = data[data.groupby("unit")["treated"].transform("max") == 0]
    given = controls.assign(treated=controls["unit"].isin(units) & (controls["time"] >= 2007))
    return pt.trop(formula, given, **POINT).att


def test_the_placebo_lists_every_assignment():
    data = generate(n=8)
    result = pt.trop(WITH_X, data, cov_type="placebo", **FIXED)
    pairs = itertools.combinations(data["unit"].unique()[2:], 2)
    expected = np.array([placebo_by_hand(data, pair, WITH_X) for pair in pairs])
    np.testing.assert_allclose(np.sort(result.draws), np.sort(expected), atol=1e-4)
    error = np.sqrt(np.mean(result.draws**2))
    assert result.std_errors.iloc[0] == pytest.approx(error)
    assert result.conf_int(0.9)["upper"].iloc[0] == pytest.approx(
        result.att + stats.t(5).ppf(0.95) * error
    )
    assert result.placebo_test().pvalue == (1 + (abs(expected) >= abs(result.att)).sum()) / 16


def test_different_paths_make_ordered_assignments():
    assert (
        len(set(pt.did(FORMULA, generate(n=8, starts=(5, 7)), cov_type="placebo").draws)) == 6 * 5
    )


def test_a_bootstrap_draw_is_a_refit_on_repeated_units():
    data = generate(starts=(5, 6, 7, 8, 8))
    result = pt.trop(WITH_X, data, reps=4, **FIXED)
    fit = result._fit
    for index, draw in enumerate(result.draws):
        (resample,) = fit.variance.method("bootstrap").resamples(fit.study, index)
        units = fit.panel.units[fit.study.sample.rows[resample.units]].repeat(
            resample.counts.astype(int)
        )
        assert (units < "u05").sum() == 5 and len(units) == 14
        copies = pd.concat(data[data["unit"] == u].assign(unit=k) for k, u in enumerate(units))
        assert draw == pytest.approx(pt.trop(WITH_X, copies, **POINT).att, abs=1e-4)
    assert result.std_errors.iloc[0] == pytest.approx(result.draws.std())
    assert result.pvalues.iloc[0] == pytest.approx(2 * stats.t(4).sf(abs(result.tstats.iloc[0])))


def test_the_bootstrap_of_did_has_the_textbook_variance():
    data = generate(n=60, starts=(7,) * 20)
    change = wide(data, "y")[:, 7:].mean(axis=1) - wide(data, "y")[:, :7].mean(axis=1)
    textbook = np.sqrt(change[:20].var() / 20 + change[20:].var() / 40)
    assert pt.did(FORMULA, data, reps=1500).std_errors.iloc[0] == pytest.approx(textbook, rel=0.06)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_the_jackknife_leaves_out_one_cluster_at_a_time(cluster):
    data = generate(n=22, starts=(7,) * 10).assign(
        pair=lambda d: d["unit"].str[1:].astype(int) // 2
    )
    result = pt.trop(FORMULA, data, cov_type="jackknife", cluster=cluster, **FIXED)
    column = data[cluster or "unit"]
    left = np.array([pt.trop(FORMULA, data[column != c], **POINT).att for c in column.unique()])
    assert result.std_errors.iloc[0] == pytest.approx(
        np.sqrt((len(left) - 1) * left.var()), rel=1e-3
    )


@pytest.mark.parametrize(("n_treated", "kind"), [(4, "studentized"), (5, "bootstrap")])
def test_the_automatic_rule_counts_units_or_clusters(n_treated, kind):
    data = generate(starts=(7,) * n_treated)
    single = pt.did(FORMULA, data)
    twins = pd.concat(
        [data.assign(group=data["unit"]), data.assign(group=data["unit"], unit=data["unit"] + "b")]
    )
    clustered = pt.did(FORMULA, twins, cluster="group")
    assert single.cov_type == clustered.cov_type == kind
    assert clustered.std_errors.iloc[0] == pytest.approx(single.std_errors.iloc[0], rel=0.2)


def test_one_dominant_weight_calls_for_the_placebo():
    data = generate(n=20, starts=(7,) * 6).assign(people=lambda d: 1 + 99 * (d["unit"] == "u00"))
    assert pt.did(FORMULA, data, effect_weights="people", reps=20).cov_type == "studentized"


def test_noisy_treated_units_widen_the_default_placebo():
    data = generate(n=30, t=24, starts=(20,), factors=0)
    data["y"] += (data["unit"] == "u00") * data["x"]
    scaled = pt.did(FORMULA, data)
    with pytest.warns(pt.InferenceWarning, match="times as noisy"):
        plain = pt.did(FORMULA, data, cov_type="placebo")
    assert 2.3 < scaled.std_errors.iloc[0] / plain.std_errors.iloc[0] < 5
    np.testing.assert_array_equal(scaled.placebo_test().distribution, plain.draws)


@pytest.mark.parametrize(
    ("n", "starts", "cov_type", "message", "finite"),
    [
        (14, (7, 7), "bootstrap", "too small", True),
        (14, (7,), "jackknife", "needs two", False),
        (6, (7, 7, 7), "placebo", "needs more never-treated", False),
        (2, (7,), "auto", "needs two untreated", False),
        (7, (7,) * 6, "auto", "One control", False),
        (8, (7,) * 5, "auto", "3 control units", True),
    ],
)
def test_too_few_units(n, starts, cov_type, message, finite):
    with pytest.warns(pt.InferenceWarning, match=message):
        result = pt.did(FORMULA, generate(n=n, starts=starts), cov_type=cov_type, reps=20)
    assert np.isfinite(result.att) and np.isfinite(result.std_errors.iloc[0]) == finite


def test_failed_draws_are_counted():
    data = generate(n=6, starts=(7, 7, 7, 7, 7, 9)).query("time < 2010")
    with pytest.warns(pt.PanelTropWarning) as caught:
        result = pt.trop(FORMULA, data, cov_type="bootstrap", reps=60, **OFF)
    failed = np.isnan(result.draws).sum()
    assert 0 < failed < 60 and len(result.draws) == 60
    assert any(
        w.category is pt.FailedDrawsWarning and f"{failed} of 60" in str(w.message) for w in caught
    )


def test_retune_tunes_each_draw():
    data, options = (
        generate(n=7, starts=(7,)),
        {"cv_cells": "all", "lambda_unit": 0, "lambda_time": 0},
    )
    result = pt.trop(FORMULA, data, retune=True, cov_type="placebo", **options)
    controls = data[data["unit"] != "u00"]
    expected = [
        pt.trop(
            FORMULA,
            controls.assign(treated=(controls["unit"] == u) & (controls["time"] >= 2007)),
            cov_type="none",
            **options,
        ).att
        for u in controls["unit"].unique()
    ]
    np.testing.assert_allclose(np.sort(result.draws), np.sort(expected), atol=1e-3)


def test_the_seed_decides_the_draws():
    data = generate(starts=(7,) * 5)
    first, same, other = (pt.did(FORMULA, data, seed=seed, reps=9).draws for seed in (1, 1, 2))
    assert (first == same).all() and (first != other).all()


def test_one_cluster_has_no_standard_error(data):
    with pytest.warns(pt.InferenceWarning, match="more than one cluster"):
        result = pt.did(WITH_X, data.assign(world=1), cluster="world", cov_type="bootstrap")
    assert result.std_errors.isna().all()

import pickle
import warnings

import numpy as np
import pytest
from linearmodels import PanelOLS

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, OFF, POINT, WITH_X, convex_fit, generate, long, wide


def test_residualized_coefficients_equal_panel_ols():
    data = generate(starts=(5, 7, 8)).sample(frac=0.9, random_state=0)
    data["z"], data["g"] = 1e4 * np.sin(data["y"]), np.resize(list("abc"), len(data))
    result = pt.trop("y ~ treated + x + z + g | unit + time", data, **FIXED)
    untreated = data[data["treated"] == 0].set_index(["unit", "time"])
    model = PanelOLS.from_formula("y ~ 1 + x + z + g + EntityEffects + TimeEffects", untreated)
    oracle = model.fit(
        cov_type="clustered",
        cluster_entity=True,
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    names = ["x", "z", "g[T.b]", "g[T.c]"]
    assert list(result.params.index) == ["treated", *names]
    np.testing.assert_allclose(result.params[names], oracle.params[names], rtol=1e-8)
    np.testing.assert_allclose(
        result.std_errors[names], oracle.std_errors[names] * np.sqrt(14 / 13), rtol=1e-6
    )
    assert result.cov.iloc[0, 1:].isna().all()


def test_did_equals_the_two_way_regression_on_a_block(data):
    frame = data.set_index(["unit", "time"])
    oracle = PanelOLS.from_formula("y ~ treated + EntityEffects + TimeEffects", frame).fit()
    assert pt.did(FORMULA, data).att == pytest.approx(oracle.params["treated"], abs=1e-10)


def test_mc_is_trop_without_weights(data):
    result = pt.mc(FORMULA, data, cov_type="none")
    assert result.lambdas[:2] == (0, 0) and result.diagnostics()["rank"] > 0
    assert result.att == pt.trop(FORMULA, data, lambda_time=0, lambda_unit=0, cov_type="none").att


@pytest.mark.parametrize("method", ["pooled", "joint"])
def test_simultaneous_covariates_agree_with_cvxpy(data, method):
    result = pt.trop(WITH_X, data, method=method, covariate_method="simultaneous", **POINT)
    y, w, x = (wide(data, name) for name in ("y", "treated", "x"))
    weights = np.outer(*result.weights("u00", 2008))
    if method == "joint":
        slope, att = convex_fit(y, weights, 1.0, [x, w])[2]
    else:
        fit, _, (slope,) = convex_fit(y, weights * (1 - w), 1.0, [x])
        att = (y - fit)[w > 0].mean()
    np.testing.assert_allclose(result.params, [att, slope], atol=1e-4)


@pytest.mark.parametrize("option", ["residualize", "simultaneous"])
@pytest.mark.parametrize("cov_type", ["placebo", "bootstrap", "jackknife"])
def test_covariates_get_standard_errors(option, cov_type):
    data = generate(n=20, starts=(7,) * 5, factors=0).assign(y=lambda d: d["y"] + 2 * d["x"])
    result = pt.trop(WITH_X, data, covariate_method=option, cov_type=cov_type, reps=30, **FIXED)
    assert 0.005 < result.std_errors["x"] < 0.1
    assert abs(result.params["x"] - 2) < 4 * result.std_errors["x"]


def test_only_simultaneous_recovers_a_covariate_that_shares_the_factors():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 16))
    x, treated = 0.5 * common + rng.normal(size=common.shape), np.zeros(common.shape)
    treated[:2, -3:] = 1
    data = long(y=x + common + 0.3 * rng.normal(size=x.shape), x=x, treated=treated)
    slopes = [
        pt.trop(WITH_X, data, covariate_method=option, cv_cells=60, cov_type="none").params["x"]
        for option in ("residualize", "simultaneous")
    ]
    assert slopes[0] > 1.4 and abs(slopes[1] - 1) < 0.15


def test_joint_is_exact_when_the_pre_period_weights_are_tiny():
    data = generate(t=40, starts=(8, 8), factors=0, noise=0, effect=2.5)
    result = pt.trop(FORMULA, data, method="joint", **POINT | {"lambda_time": 4.4})
    assert result.att == pytest.approx(2.5, abs=1e-9) and result.cell_effects.nunique() == 1


def test_joint_warns_only_when_the_effect_varies():
    real = "packs ~ 1 | state + year", pt.datasets.load_prop99()
    design = pt.calibrate(*real, n_treated=10, n_post=10, effect=1.0)
    options = {"method": "joint", "lambda_time": 0.8, "lambda_unit": 0.5, "lambda_nn": 0.011}
    constant = pt.trop(FORMULA, design.draw(), reps=50, **options)
    assert "assumes one constant effect" in str(constant.summary)
    with pytest.warns(pt.ConstantEffectWarning):
        result = pt.trop(FORMULA, design.replace(effect_shape="growing").draw(), reps=50, **options)
    with pytest.raises(pt.PanelError, match="pooled"):
        result.effects(by="period")


def test_joint_refuses_more_than_one_block():
    with pytest.raises(pt.PanelError, match=r"one block.*'u01', 2005"):
        pt.trop(FORMULA, generate(starts=(5, 7)), method="joint")


def test_seasonal_weights_beat_the_default_on_a_seasonal_panel():
    rng = np.random.default_rng(0)
    y = np.tile(rng.normal(size=(8, 12)), 4) + 0.2 * rng.normal(size=(8, 48))
    data = long(y=y, treated=(np.arange(8) < 1)[:, None] & (np.arange(48) >= 40))
    plain, seasonal = (
        (pt.trop(FORMULA, data, time_distance=d, cov_type="none").cell_effects ** 2).mean()
        for d in (None, pt.seasonal(12))
    )
    assert seasonal < 0.8 * plain


def test_mahalanobis_weights(data):
    data["z"] = np.cos(np.arange(len(data))) + data["x"]
    result = pt.trop(FORMULA, data, unit_distance=pt.mahalanobis(["x", "z"]), **POINT)
    means = data[data["treated"] == 0].groupby("unit")[["x", "z"]].mean()
    gaps = (means - means.loc["u01"]).to_numpy()
    distances = np.sqrt(np.einsum("ik,kl,il->i", gaps, np.linalg.inv(means.cov()), gaps))
    np.testing.assert_allclose(result.weights("u01", 2008).unit, np.exp(-0.3 * distances))


def test_own_distances_are_tuned_like_the_defaults_and_pickle(data):
    def across(view):
        return np.sqrt(np.nanmean((view.outcomes - view.outcomes[view.target[0]]) ** 2, axis=1))

    own = pt.trop(
        FORMULA, data, unit_distance=across, time_distance=lambda s, t: 10 * abs(s - t), reps=20
    )
    default = pt.trop(FORMULA, data, reps=20)
    assert own.lambdas.time == pytest.approx(default.lambdas.time / 10)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(own)).tidy(), default.tidy(), rtol=1e-6)


@pytest.mark.parametrize("bad", [lambda s, t: s - t, lambda s, t: s[1:], lambda s, t: s * np.nan])
def test_bad_distances_are_refused(data, bad):
    with pytest.raises(pt.PanelError, match="time_distance must return"):
        pt.trop(FORMULA, data, time_distance=bad, **POINT)


def test_effect_weights(data):
    data["people"] = np.exp(data["x"])
    result = pt.trop(FORMULA, data, effect_weights="people", **POINT)
    plain = pt.trop(FORMULA, data, **POINT).cell_effects
    weights = data.set_index(["unit", "time"])["people"].loc[plain.index]
    assert result.att == pytest.approx(np.average(plain, weights=weights))
    with pytest.raises(pt.PanelError, match="missing or negative"):
        pt.trop(FORMULA, data, effect_weights="x", **POINT)


@pytest.mark.parametrize("estimator", [pt.sc, pt.difp, pt.sdid])
class TestSyntheticFamily:
    def test_runs_cohort_by_cohort(self, estimator):
        data = generate(starts=(5, 7, 7))
        whole = estimator(FORMULA, data, cov_type="none").cell_effects
        cohort = estimator(FORMULA, data[data["unit"] != "u00"], cov_type="none").cell_effects
        np.testing.assert_allclose(whole.loc[cohort.index], cohort, atol=1e-6)

    def test_a_bootstrap_count_is_a_repeated_unit(self, estimator):
        from panel_trop.estimators.sample import plain_sample
        from panel_trop.estimators.synthetic import Synthetic

        data = generate(starts=(7, 7, 7))
        sample = plain_sample(wide(data, "y"), wide(data, "treated") > 0)
        counts, fit = np.resize([2, 1, 3], 14), Synthetic(estimator.__name__.upper()).fit
        rows = np.repeat(np.arange(14), counts)
        counted = fit(sample.take(np.arange(14), counts.astype(float))).effects
        np.testing.assert_allclose(counted[rows], fit(sample.take(rows)).effects, atol=1e-5)

    def test_refuses_on_and_off_treatment(self, estimator, data):
        data.loc[3, "treated"] = 1
        with pytest.raises(pt.PanelError, match=r"'u00'.*TROP"):
            estimator(FORMULA, data)

    def test_needs_controls(self, estimator):
        with pytest.raises(pt.PanelError, match="never-treated"):
            estimator(FORMULA, generate(n=4, starts=(3, 5, 7, 9)).query("time < 2010"))

    def test_says_when_it_fills_a_gap(self, estimator):
        data = generate(noise=0, factors=0)
        with pytest.warns(pt.MissingDataWarning, match=r"'u05', 2003"):
            filled = estimator(FORMULA, data.drop(53), cov_type="none")
        assert filled.att == pytest.approx(estimator(FORMULA, data, cov_type="none").att, abs=1e-5)


def test_an_uncertified_solve_gets_a_named_warning(data, monkeypatch):
    from panel_trop.estimators import trop
    from panel_trop.solver.batch import Accuracy

    monkeypatch.setattr(trop, "EXACT", Accuracy(1e-5, 1e-5, max_sweeps=1))
    with pytest.warns(pt.ConvergenceWarning):
        result = pt.trop(FORMULA, data, **POINT)
    assert not result.converged and "not certified" in str(result.summary)


def test_an_outcome_with_no_variation_gives_the_effect():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*beyond rounding")
        data = generate().assign(y=lambda d: 3.0 + 2 * d["treated"])
        assert pt.trop(FORMULA, data, reps=10).att == pytest.approx(2)
        assert np.isnan(pt.trop(FORMULA, data, reps=10, **OFF).std_errors.iloc[0])


@pytest.mark.parametrize("term", ["I(3 * treated)", "I(treated * x)", "x + I(x + treated)"])
def test_a_covariate_that_only_treated_cells_identify_is_named_as_part_of_the_effect(term):
    with pytest.warns(pt.DroppedCovariateWarning, match="treatment together with"):
        pt.did(f"y ~ treated + {term} | unit + time", generate(), cov_type="none")


def test_a_covariate_that_is_absorbed_everywhere_is_no_part_of_the_effect():
    with pytest.warns(pt.DroppedCovariateWarning) as caught:
        pt.did("y ~ treated + I(2 * time) | unit + time", generate(), cov_type="none")
    assert "together" not in str(caught[0].message)

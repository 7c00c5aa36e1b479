"""Slopes that are chosen by how well they predict the controls."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm

import panel_trop as pt
from panel_trop.estimators import learnt
from panel_trop.estimators.adaptive.time_model import TimeModel
from tests.helpers import FIXED, FORMULA, WITH_X, generate, long

LEARNT = {"covariate_method": "learnt"}


def trending(slope, seed=0):
    """The covariate shares each unit's trend, and is far noisier than the outcome."""
    rng = np.random.default_rng(seed)
    trend, noise = rng.normal(size=(30, 1)) * np.arange(24) / 2, rng.normal(size=(2, 30, 24))
    x, on = trend + 3 * noise[0], np.outer(np.arange(30) < 2, np.arange(24) >= 20)
    return long(y=trend + slope * x + 0.2 * noise[1], x=x, treated=on)


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_shared_trend_does_not_pass_for_a_slope(slope):
    result = pt.adaptive(WITH_X, trending(slope), **LEARNT)
    lower, upper = result.conf_int().loc["x"]
    assert lower < slope < upper < slope + 0.2 and abs(result.att) < 0.5
    assert "slopes are learnt" in str(result.summary)


def priced(n_units, n_periods, slope=1.0, seed=0):
    """A price shares each unit's trend, and rises by 3 under a treatment of no effect."""
    rng = np.random.default_rng(seed)
    trend = np.linspace(-2, 2, n_units)[:, None] * np.linspace(0, 1, n_periods)
    on = np.outer(np.arange(n_units) == n_units // 2, np.arange(n_periods) >= 0.75 * n_periods)
    x = 2 * trend + rng.normal(0, 0.5, on.shape) + 3 * on
    return long(y=8 * trend + slope * x + rng.normal(0, 0.1, on.shape), x=x, treated=on)


def switched(result):
    return "so learnt slopes are used" in str(result.summary)


@pytest.mark.parametrize("slope", [0.0, 1.0, -4.0])
@pytest.mark.parametrize("shape", [(5, 24), (9, 9), (25, 6)])
@pytest.mark.parametrize("name", ["trop", "sdid", "adaptive"])
def test_the_default_does_not_take_a_trend_for_a_slope(name, shape, slope):
    options = FIXED if name == "trop" else {}
    result = getattr(pt, name)(WITH_X, priced(*shape, slope), cov_type="none", **options)
    assert switched(result)
    assert not result.warnings
    assert result.params["x"] == pytest.approx(slope, abs=0.35)
    assert abs(result.att) < 1.2  # the two-way slope gives about −8


def test_residualize_and_did_stay_literal():
    data = priced(12, 16)
    untreated = data[data["treated"] == 0]
    slope = sm.OLS.from_formula("y ~ x + C(unit) + C(time)", untreated).fit().params["x"]
    with pytest.warns(pt.CovariateWarning, match="learnt"):
        asked = pt.sdid(WITH_X, data, covariate_method="residualize", cov_type="none")
    assert asked.params["x"] == pytest.approx(slope)
    assert pt.did(WITH_X, data, cov_type="none").params["x"] == pytest.approx(slope)


@pytest.mark.parametrize("shape", [(4, 6), (6, 30), (40, 5)])
def test_ordinary_covariates_keep_the_two_way_slopes(shape):
    on = np.outer(np.arange(shape[0]) < 1, np.arange(shape[1]) >= shape[1] - 2)
    for seed in range(10):
        x, noise = np.random.default_rng(seed).normal(size=(2, *shape))
        data = long(y=seed * x + noise, x=x, treated=on)
        literal = pt.sdid(WITH_X, data, covariate_method="residualize", cov_type="none")
        assert pt.sdid(WITH_X, data, cov_type="none").att == literal.att


@pytest.mark.parametrize("options", [{}, {"retune": True}, {"cov_type": "placebo"}])
def test_draws_checks_and_files_hold_the_choice(options, tmp_path):
    data = priced(9, 12)
    result = pt.sdid(WITH_X, data, **options)
    asked = pt.sdid(WITH_X, data, **LEARNT, **options)
    assert result.draws == pytest.approx(asked.draws)
    result.save(tmp_path / "fit.trop")
    loaded = pt.load(tmp_path / "fit.trop")
    assert switched(loaded)
    assert loaded.backdate(2).att == pytest.approx(asked.backdate(2).att)


def test_the_test_needs_no_never_treated_unit_and_bears_gaps():
    data = priced(12, 16)
    order = data.groupby("unit").ngroup()
    data["treated"] = (data.groupby("unit").cumcount() >= 10 + order % 6).astype(int)
    data = data.drop(data.index[5::13])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pt.PanelTropWarning)
        result = pt.trop(WITH_X, data, cov_type="none", **FIXED)
    assert switched(result)


def test_a_backtest_scores_the_default():
    errors = []
    for formula in (WITH_X, FORMULA):
        study = pt.backtest(formula, priced(12, 16, 0.0), estimators=["adaptive"], n_jobs=1)
        errors.append(study.table["rmse"].iloc[0] * study.scale)
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize("name", ["trop", "did", "sc", "sdid", "adaptive"])
def test_the_fit_is_that_of_the_outcome_less_the_slopes(name):
    data, options = generate(n=20, starts=(6, 8)).eval("y = y + x"), FIXED if name == "trop" else {}
    fit = getattr(pt, name)
    result = fit(WITH_X, data, cov_type="none", **LEARNT, **options)
    rest = data.assign(y=data["y"] - result.params["x"] * data["x"])
    assert result.att == pytest.approx(fit(FORMULA, rest, cov_type="none", **options).att, 1e-5)
    other = data.assign(y=1e3 * (data["y"] + 7 * data["treated"]), x=data["x"] / 1e3 + 5)[::-1]
    moved = fit(WITH_X, other, cov_type="none", **LEARNT, **options)
    assert moved.params["x"] == pytest.approx(1e6 * result.params["x"], 1e-6)


def test_under_a_random_walk_the_whitened_slope_is_that_of_the_changes(monkeypatch):
    monkeypatch.setattr(learnt, "_PRIOR", 1e12)  # so that all units have one precision
    data = generate(n=20, starts=(7,))
    sample = pt.did(WITH_X, data, cov_type="none")._fit.study.sample
    found = learnt._whitened(sample, (TimeModel(np.eye(7)[3], 0),) * 2).slopes
    changes = data.groupby("unit")[["y", "x"]].diff()[data["treated"] == 0].dropna()
    changes -= changes.groupby(data["time"]).transform("mean")
    assert found[0] == pytest.approx(sm.OLS(changes["y"], changes["x"]).fit().params.iloc[0], 1e-6)


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_with_too_few_controls_the_slopes_are_the_two_way_ones():
    data = generate(n=3, starts=(7,))
    assert pt.did(WITH_X, data, **LEARNT).att == pytest.approx(pt.did(WITH_X, data).att)
    assert pt.did(FORMULA, data, **LEARNT).att == pt.did(FORMULA, data).att

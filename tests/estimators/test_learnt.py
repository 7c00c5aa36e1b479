"""Slopes that are chosen by how well they predict the controls."""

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


@pytest.mark.parametrize("fit", [pt.adaptive, pt.sdid])
def test_residualizing_warns_only_where_it_does_harm(fit):
    with pytest.warns(pt.CovariateWarning, match="learnt"):
        fit(WITH_X, trending(0.0), cov_type="none")
    assert not fit(WITH_X, trending(9.0), cov_type="none").warnings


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

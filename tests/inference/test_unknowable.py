"""Where draws cannot show an estimate's error, it has no p-value and no interval."""

import numpy as np
import pytest

import panel_trop as pt
from tests.helpers import FIXED, FORMULA, WITH_X, long

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
TESTED = ["std_error", "pvalue", "lower", "upper"]


def treated(n_treated):
    return np.outer(np.arange(18) < n_treated, np.arange(14) >= 11)


def additive(scale=1.0):
    rng = np.random.default_rng(3)
    return scale * (rng.uniform(1, 90, (18, 1)) + rng.uniform(0, 9, 14))


def reasons(result):
    return " ".join(str(notice) for notice in result.warnings)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("n_treated", [1, 6])
@pytest.mark.parametrize("name", ["did", "sdid", "trop", "adaptive"])
def test_rounding_is_not_noise(name, n_treated, scale):
    data = long(y=additive(scale), treated=treated(n_treated))
    result = getattr(pt, name)(FORMULA, data, reps=12, **(FIXED if name == "trop" else {}))
    assert "beyond rounding" in reasons(result)
    for table in (result.tidy(), result.effects("period"), result.lift(), result.event_study(2)):
        assert table[TESTED].isna().all(axis=None)
    assert np.isnan(result.pretrend_test(2).pvalue)
    assert np.isnan(result.equivalence_test(2, margin=scale).pvalue)
    assert np.isnan(result.placebo_test().pvalue)
    assert np.isnan(result.placebo_test(over="time").pvalue)


@pytest.mark.parametrize("cov_type", ["auto", "placebo", "studentized"])
@pytest.mark.parametrize("formula", [FORMULA, WITH_X])
def test_constant_controls_say_nothing_of_a_noisy_unit(formula, cov_type):
    rng = np.random.default_rng(0)
    y = np.zeros((18, 14))
    y[0] = rng.poisson(3, 14)
    data = long(y=y, treated=treated(1), x=rng.normal(size=y.shape))
    result = pt.did(formula, data, cov_type=cov_type)
    assert np.isfinite(result.att)
    assert result.tidy().loc["treated", TESTED].isna().all()


@pytest.mark.parametrize("name", ["did", "sc", "adaptive"])
def test_controls_that_move_as_one_say_nothing_of_noisy_units(name):
    y = additive()
    y[:2] += np.random.default_rng(0).normal(size=(2, 14))
    result = getattr(pt, name)(FORMULA, long(y=y, treated=treated(2)), reps=12)
    assert result.tidy()[TESTED].isna().all(axis=None)
    assert np.isnan(result.placebo_test().pvalue)


@pytest.mark.parametrize("level", [0.0, 1e7])
def test_an_exact_slope_has_no_test_either(level):
    x = np.random.default_rng(0).normal(size=(18, 14))
    result = pt.did(WITH_X, long(y=additive() + 2 * x, treated=treated(1), x=x + level))
    assert result.params["x"] == pytest.approx(2.0)
    assert result.pvalues.isna().all()


def test_slight_noise_on_a_high_level_is_noise():
    noise = np.random.default_rng(0).normal(size=(18, 14))
    plain = pt.did(FORMULA, long(y=noise, treated=treated(1)))
    raised = pt.did(FORMULA, long(y=1e9 + noise, treated=treated(1)))
    assert raised.std_errors.iloc[0] == pytest.approx(plain.std_errors.iloc[0], 1e-4)
    assert raised.effects("period", relative_to=2011).loc[2011, "std_error"] == 0.0


@pytest.mark.parametrize("n_treated", [1, 6])
def test_only_what_rests_on_a_slope_from_one_unit_loses_its_interval(n_treated):
    rng = np.random.default_rng(1)
    x = np.zeros((18, 14))
    x[0] = rng.normal(size=14)
    x[0, 11] = x[0, :11].mean()
    x[0, 12:] += 60
    data = long(y=rng.normal(size=x.shape) + x, treated=treated(n_treated), x=x)
    result = pt.did(WITH_X, data, reps=40, cov_type="placebo")
    assert "covariate 'x' moves under treatment" in reasons(result)
    assert result.tidy()[TESTED].isna().all(axis=None)
    assert result.lift()[TESTED].isna().all(axis=None)
    assert result.effects("period")["pvalue"].isna().tolist() == [False, True, True]


def test_a_slope_from_three_units_gives_the_effect_their_degrees_of_freedom():
    rng = np.random.default_rng(2)
    x = np.zeros((18, 14))
    x[:3] = np.resize([1.0, -1.0], 14) * [[1], [-1], [1]] + 200 * treated(3)[:3]
    result = pt.did(WITH_X, long(y=rng.normal(size=x.shape) + x, treated=treated(3), x=x), reps=40)
    row = result.tidy().loc["treated"]
    t_with_two_degrees = 4.30
    assert (row["upper"] - row["estimate"]) / row["std_error"] == pytest.approx(
        t_with_two_degrees, rel=0.15
    )

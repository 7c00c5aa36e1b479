"""Errors of the controls that are scaled to each treated unit's own noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.options import PLACEBOS
from tests.helpers import FIXED, FORMULA, WITH_X, generate, long, wide


def scales(y, first):
    changes = np.diff(y[:, :first])
    v = ((changes - np.median(changes, axis=0)) ** 2).mean(axis=1)
    return (((first - 1) * v + 3 * np.median(v)) / (first + 2)) ** 0.375


@pytest.mark.parametrize("name", ["sc", "difp", "sdid"])
def test_where_a_cohort_is_fitted_whole_each_draw_is_a_placebo_times_a_ratio_of_noise(name):
    data = generate(n=9, starts=(7,))
    fit, s = getattr(pt, name), scales(wide(data, "y"), 7)
    controls, later = data[data["unit"] != "u00"], data["time"] >= 2007
    plain = [
        fit(FORMULA, controls.assign(treated=later & (data["unit"] == unit)), reps=2).att
        for unit in controls["unit"].unique()
    ]
    result, expected = fit(FORMULA, data, cov_type="studentized"), s[0] / s[1:] * plain
    np.testing.assert_allclose(np.sort(result.draws), np.sort(expected), atol=2e-4)
    assert result.std_errors.iloc[0] == pytest.approx(np.sqrt(np.mean(expected**2)), rel=1e-3)
    assert result.cov_type == "studentized" and "t(7)" in str(result.summary)
    assert set(result.event_study(2).attrs["cov_type"]) == {"studentized"}
    np.testing.assert_allclose(
        np.sort(result.placebo_test().distribution), np.sort(plain), atol=2e-4
    )


def uneven(own, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, 30)) * np.r_[own, np.geomspace(0.3, 3, 30 - len(own))][:, None]
    return long(
        y=y, treated=np.arange(30) >= np.r_[[20, 25][: len(own)], [30] * (30 - len(own))][:, None]
    )


def test_each_unit_of_a_staggered_design_gets_its_own_scale():
    quiet, loud = pt.did(FORMULA, uneven([0.3, 3]), cov_type="studentized").effects("unit")[
        "std_error"
    ]
    assert 2.5 < loud / quiet < 10


def test_the_summary_suggests_it_for_a_quiet_unit_only():
    said = ["studentized" in str(pt.did(FORMULA, uneven([own])).summary) for own in (0.3, 1.5)]
    assert said == [True, False]


@pytest.mark.parametrize("first", [1, 7])
def test_with_no_noise_before_treatment_it_is_the_plain_placebo(first):
    data = generate(starts=(first,))
    data["y"] *= data["time"] >= 2000 + first
    plain, scaled = (pt.did(FORMULA, data, cov_type=c).draws for c in ("placebo", "studentized"))
    np.testing.assert_allclose(scaled, plain)


@pytest.mark.parametrize("name", ["did", "trop"])
def test_with_one_unit_each_control_is_left_out_once_and_rescaled(name):
    data, options = generate(n=9, starts=(7,)), FIXED if name == "trop" else {}
    fits = (getattr(pt, name)(FORMULA, data, cov_type=c, **options) for c in PLACEBOS)
    plain, scaled = (np.sort(fit.draws) for fit in fits)
    assert len(scaled) == 8 and (np.sign(scaled) == np.sign(plain)).all()


def test_the_standard_error_of_did_by_hand():
    y = wide(data := uneven([0.5]), "y")

    def gap(i):
        return y[i] - np.delete(y, [0, i], axis=0).mean(axis=0)

    gaps = np.array([gap(i) for i in range(30)])
    surprises = gaps[:, 1:20] - gaps[:, :19].cumsum(axis=1) / np.arange(1, 20)
    surprises *= np.r_[29 / 30, [28 / 29] * 29][:, None]  # a unit is part of its period's mean
    v = np.average(np.abs(surprises), axis=1, weights=np.exp(np.arange(19) / 20)) ** 2
    s = ((16 * v + np.median(v[1:])) / 17) ** 0.45
    scaled = (gaps[1:, 20:].mean(axis=1) - gaps[1:, :20].mean(axis=1)) / s[1:]
    alike = np.exp(-2 * np.log(s[1:] / s[0]) ** 2) + 0.1
    result = pt.did(FORMULA, data, cov_type="studentized")
    assert result.std_errors.iloc[0] == pytest.approx(
        s[0] * np.average(scaled**2, weights=alike) ** 0.5
    )
    assert np.sqrt(np.mean(result.draws**2)) == pytest.approx(result.std_errors.iloc[0])


def white(seed, n, starts, t=20, ends=None):
    rng, steps = np.random.default_rng(seed), np.arange(t)
    first, last = (np.r_[v, [t] * (n - len(v))][:, None] for v in (starts, ends or ()))
    return rng.normal(size=(n, t)), (steps >= first) & (steps < last), rng


DESIGNS = {
    "block": (40, (15,) * 5),
    "most are treated": (40, (15,) * 30),
    "staggered": (30, (8, 8, 12, 16, 16, 18)),
    "all adopt": (24, np.repeat([8, 11, 14, 19], 6)),
    "on and off": (30, (5, 5, 9, 12), 20, (8, 8, 13, 14)),
}


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_standard_error_is_that_of_the_estimates(design):
    def fitted(seed, kind):
        y, on, _ = white(seed, *DESIGNS[design])
        return pt.did(pt.Panel.from_arrays(y, on), cov_type=kind)

    truth = np.std([fitted(seed, "none").att for seed in range(150)])
    errors = [fitted(seed, "studentized").std_errors.iloc[0] for seed in range(6)]
    assert 0.85 < np.mean(errors) / truth < 1.3


@pytest.mark.parametrize("fit", [pt.did, pt.adaptive])
def test_shocks_that_treated_units_or_clusters_share_widen_it(fit):
    y, on, rng = white(0, 60, (35,) * 12, 40)
    group, shocks = np.arange(60) // 4, 2 * rng.normal(size=(15, 40))

    def error(y, **options):
        data = long(y=y, treated=on, g=group[:, None] + 0 * on)
        return fit(FORMULA, data, cov_type="studentized", **options).std_errors.iloc[0]

    assert error(y + np.outer(group < 3, shocks[0]) / 2) > 2 * error(y)
    right = np.sqrt((4 / 3 + 1 / 12) * (1 + 1 / 4) * (1 / 5 + 1 / 35))
    assert 0.7 < error(y + shocks[group], cluster="g") / right < 1.5


@given(st.integers(0, 99), st.sampled_from([pt.adaptive, pt.did]), st.booleans())
@settings(max_examples=8)
@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_no_treated_outcome_name_or_unit_of_measure_enters_it(seed, fit, relative):
    data = (
        generate(n=16, starts=(5, 7, 7, 8), seed=seed)
        .eval("y = y + 30")
        .sample(frac=0.95, random_state=0)
    )
    effects = np.random.default_rng(seed).exponential(9, len(data)) * data["treated"]
    other = data.assign(y=1e4 * (data["y"] + effects), unit=data["unit"].str[::-1])[::-1]
    one, two = (fit(FORMULA, d, cov_type="studentized", relative=relative) for d in (data, other))
    np.testing.assert_allclose(
        two.event_study(2)["std_error"], 1e4 * one.event_study(2)["std_error"], 1e-6
    )


def test_a_season_that_is_predicted_is_no_noise():
    rng, week = np.random.default_rng(0), np.tile([0, 0, 1, 0, 3, 5, 2], 6)
    y = rng.normal(size=(25, 42)) + np.r_[0, rng.normal(0, 4, 24)][:, None] * week
    on = np.outer(np.arange(25) == 0, np.arange(42) >= 35)
    assert pt.adaptive(pt.Panel.from_arrays(y, on)).std_errors.iloc[0] > 0.8 / np.sqrt(7)


def test_the_default_adaptive_call_and_its_paths_take_one_fit_a_step(monkeypatch):
    calls, fit = [], Adaptive.fit
    monkeypatch.setattr(Adaptive, "fit", lambda *a, **k: calls.append(1) or fit(*a, **k))
    result = pt.adaptive(FORMULA, generate(n=20, starts=(7, 7, 7)))
    assert len(calls) == 1 and len(result.draws) == 200
    paths = result.plot_data("placebo_paths")
    assert len(calls) == 7 and paths.shape == (9, 201) and paths.notna().all(axis=None)


def test_composed_paths_are_those_of_refits_where_nothing_is_learnt():
    fits = (pt.trop(FORMULA, generate(n=9, starts=(7,)), cov_type=c, **FIXED) for c in PLACEBOS)
    np.testing.assert_allclose(*(fit.plot_data("placebo_paths") for fit in fits), atol=2e-3)


@pytest.mark.parametrize("kind", PLACEBOS)
@pytest.mark.parametrize("fit", [pt.did, pt.sdid, pt.adaptive])
def test_a_slope_is_uncertain_as_far_as_the_covariate_moves(fit, kind):
    data = generate(n=30, starts=(7,), factors=0)
    moved = fit(WITH_X, data.assign(x=data["x"] + 200 * data["treated"]), cov_type=kind)
    assert moved.std_errors.iloc[0] == pytest.approx(200 * moved.std_errors["x"], rel=0.03)


def test_the_summary_says_when_the_bootstrap_measures_how_effects_differ():
    data = generate(n=40, starts=(7,) * 10, factors=0)
    varied = data.assign(y=data["y"] + data["treated"] * data["unit"].str[-1].astype(int))
    said = ["other units like" in " ".join(str(pt.did(FORMULA, d)).split()) for d in (data, varied)]
    assert said == [False, True]


def test_a_contrast_counts_opposed_shocks_and_little_of_a_shared_one():
    y, on, rng = white(0, 60, (35,) * 12, 40)
    shock, odd = 3 * rng.normal(size=40), np.arange(60)[:, None] % 2 + 0 * on

    def error(loadings):
        data = long(y=y + loadings * on.any(axis=1)[:, None] * shock, treated=on, odd=odd)
        result = pt.did(FORMULA, data, cov_type="studentized")
        return result.effects("odd", relative_to=0).loc[1, "std_error"]

    right = np.sqrt(np.array([1 / 3, 1 / 3 + 36]) * (1 / 5 + 1 / 35))
    ratios = np.array([error(1), error(2 * odd - 1)]) / right
    assert 0.6 < ratios[1] < 1.4
    assert 0.8 < ratios[0] < 10**0.5  # the shock still counts in each unit's own noise
    result = pt.did(
        FORMULA, long(y=y + on.any(axis=1)[:, None] * shock, treated=on), cov_type="studentized"
    )
    assert (
        0.6
        < result.effects("period", relative_to=2035)["std_error"].iloc[1:].mean() / 18**0.5
        < 1.4
    )

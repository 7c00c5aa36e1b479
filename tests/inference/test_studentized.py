"""Errors of the controls that are scaled to each treated unit's own noise."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.estimators.adaptive.estimator import Adaptive
from panel_trop.inference.options import PLACEBOS
from tests.helpers import FIXED, FORMULA, WITH_X, generate, long, wide


def noise_by_hand(residuals, horizon):
    """The treated unit is the first row."""
    variances = 0.0
    for values in (residuals, np.diff(residuals)):
        n = values.shape[1]
        weights = np.exp(np.arange(n) / max(2 * horizon, 8))
        squares = np.average(np.abs(values), axis=1, weights=weights) ** 2
        variances += (n * squares / np.median(squares[1:]) + 1) / (n + 1) / 2
    return np.sqrt(variances)


@pytest.mark.parametrize("name", ["sc", "difp", "sdid", "did", "trop"])
def test_one_units_interval_by_hand_from_the_weights_of_plain_fits(name):
    data = generate(n=12, t=8, starts=(5,))
    y, units = wide(data, "y"), data["unit"].unique()
    options = FIXED if name == "trop" else {}
    errors, residuals = [], []
    for k, unit in enumerate(units):
        own = data[(data["unit"] != "u00") | (k == 0)]
        own = own.assign(treated=(own["unit"] == unit) & (own["time"] >= 2005))
        fit = getattr(pt, name)(FORMULA, own, cov_type="none", **options)
        weights = fit.weights(unit, 2006)
        omega = weights.unit.reindex(units, fill_value=0.0).to_numpy() * (units != unit)
        theta = weights.time.to_numpy()[:5]
        gap = (y[k] - omega @ y / omega.sum())[:5]
        residuals.append(gap - (0.0 if name == "sc" else theta @ gap / theta.sum()))
        errors.append(fit.att)
    s = noise_by_hand(np.array(residuals), 3)
    alike = (np.minimum(s[1:], s[0]) / np.maximum(s[1:], s[0])) ** 1.25
    error = s[0] * np.average((errors / s)[1:] ** 2, weights=alike) ** 0.5
    df = round(alike.sum() ** 2 / (alike @ alike)) - 1
    result = getattr(pt, name)(FORMULA, data, **options)
    assert result.cov_type == "studentized" and f"t({df})" in str(result.summary)
    assert result.std_errors.iloc[0] == pytest.approx(error, rel=1e-3)
    assert np.sqrt(np.mean(result.draws**2)) == pytest.approx(result.std_errors.iloc[0])
    ranked = result.placebo_test().distribution
    np.testing.assert_allclose(np.sort(ranked), np.sort(errors[1:]), atol=2e-3)


def null_tests(fit, panels, rows, length):
    """Return the rows of `tidy` where some units are marked as treated, with no effect."""
    found = []
    for y in panels:
        on = np.zeros(y.shape, bool)
        on[rows, -length:] = True
        found.append(fit(pt.Panel.from_arrays(y, on, strict=False), n_jobs=1).tidy())
    return pd.concat(found)


def shops(seed, first):
    """Daily sales of 16 shops of unequal size, with a week. The first has the size `first`."""
    rng = np.random.default_rng(seed)
    size = np.r_[first, rng.lognormal(0, 0.5, 15)][:, None]
    week = np.resize([1, 0.9, 0.9, 1, 1.2, 1.4, 0.8], 35)
    return size * week * rng.lognormal(0, 0.1, (16, 35))


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("size", [0.4, 1, 5])
@pytest.mark.parametrize("fit", [pt.did, pt.sdid])
def test_the_default_suits_a_small_a_middle_and_a_large_market(fit, size):
    found = null_tests(fit, (shops(seed, size) for seed in range(50)), 0, 7)
    assert (found["pvalue"] > 0.05).mean() >= 0.88
    # A small market's residuals keep some of its donors' season, which widens its interval.
    widest = 1.8 if size < 1 else 1.4
    assert 0.75 < found["std_error"].mean() / np.sqrt((found["estimate"] ** 2).mean()) < widest


@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
@pytest.mark.parametrize("fit", [pt.did, pt.sdid])
def test_constant_controls_do_not_dilute_the_few_that_have_counts(fit):
    busy = (np.arange(18) < 4)[:, None]
    panels = (busy * np.random.default_rng(seed).poisson(4.0, (18, 12)) for seed in range(40))
    assert (null_tests(fit, panels, 0, 3)["pvalue"] > 0.05).mean() >= 0.85


def test_a_unit_that_its_cohorts_weights_match_badly_has_a_wider_interval_than_the_cohort():
    """SDID matches the mean of two units that trend apart, and neither unit itself."""
    rng = np.random.default_rng(0)
    loadings = np.r_[-1, 1, np.linspace(-2, 2, 20)][:, None]
    y = loadings * 3 * rng.normal(size=24) + 0.3 * rng.normal(size=(22, 24))
    result = pt.sdid(FORMULA, long(y=y, treated=np.outer(np.arange(22) < 2, np.arange(24) >= 20)))
    assert result.std_errors.iloc[0] < 0.4
    assert result.effects("unit")["std_error"].min() > 3 * result.std_errors.iloc[0]


def test_the_joint_method_is_tested_against_the_pooled_from_the_same_draws():
    data = generate(n=20, t=14, starts=(9, 9), noise=0.05)
    growing = data["treated"] * (data["time"] - 2008) ** 2 * np.where(data["unit"] == "u00", 4, 0)
    pt.trop(FORMULA, data, method="joint", **FIXED)
    with pytest.warns(pt.ConstantEffectWarning):
        pt.trop(FORMULA, data.assign(y=data["y"] + growing), method="joint", **FIXED)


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

    noises = rng.normal(size=(10, 60, 40))
    panels = noises + (group < 3)[:, None] * shocks[:10, None] / 2
    shared = np.mean([error(panel) for panel in panels])
    assert shared == pytest.approx(np.sqrt((1 + 1 / 12 + 1 / 48) * (1 / 5 + 1 / 35)), rel=0.2)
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


def test_paths_from_left_out_errors_are_those_of_refits_where_nothing_is_learnt():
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


def test_that_note_costs_no_fit(monkeypatch):
    data = generate(n=30, starts=(7,) * 10, factors=0).eval("y = y + 9 * treated * x")
    calls, fit = [], Adaptive.fit
    monkeypatch.setattr(Adaptive, "fit", lambda *a, **k: calls.append(1) or fit(*a, **k))
    monkeypatch.delattr(Adaptive, "left_out")
    result = pt.adaptive(FORMULA, data, reps=10, n_jobs=1)
    assert "other units like" in " ".join(str(result).split()) and len(calls) == 11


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


@pytest.mark.parametrize("scale", [0.3, 4.0])
@pytest.mark.parametrize("base_period", ["all", "last"])
def test_leads_that_use_up_the_history_allow_for_the_units_noise(scale, base_period):
    """Four treated units, 200 controls, and white noise, so the last lead's variance is known."""
    unit, time = np.indices((204, 16)).reshape(2, -1)
    y = np.random.default_rng(0).normal(size=len(unit)) * np.where(unit < 4, scale, 1.0)
    data = pd.DataFrame({"unit": unit, "time": time, "y": y, "treated": (unit < 4) & (time >= 14)})
    result = pt.did("y ~ treated | unit + time", data, base_period=base_period)
    table = result.event_study(leads=14)
    of_a_cell = scale**2 / 4 + 1 / 200
    exact = np.sqrt(of_a_cell * (2.0 if base_period == "last" else 13 / 14))
    leads = table.loc[-12:-2, "std_error"]
    assert np.sqrt((leads**2).mean()) == pytest.approx(exact, rel=0.35)
    assert result.pretrend_test(leads=14).pvalue > 0.01
    drifting = data.assign(y=y + 2.0 * scale * time * (unit < 4))
    result = pt.did("y ~ treated | unit + time", drifting, base_period=base_period)
    assert result.pretrend_test(leads=14).pvalue < 0.01

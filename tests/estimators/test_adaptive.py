"""Adaptive weights: independent answers, what the mathematics promises, and odd designs."""

import inspect
import pickle
import runpy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.estimators.adaptive import block, time_model, unit_weights
from panel_trop.estimators.adaptive.time_model import TimeModel
from tests.helpers import FORMULA, WITH_X, corpus, data_file, generate, long, wide

pytestmark = pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")


def point(data, formula=FORMULA, **options):
    return pt.adaptive(formula, data, cov_type="none", **options)


def ragged(seed=0):
    """Staggered, with a unit that switches off and on again, and a tenth of the rows absent."""
    data = generate(n=18, t=14, starts=(6, 8, 8, 11, 12), seed=seed)
    data.loc[(data["unit"] == "u00") & data["time"].between(2008, 2010), "treated"] = 0
    return data.sample(frac=0.9, random_state=seed)


def test_with_no_shrinkage_it_equals_the_reference_on_real_blocks(monkeypatch):
    monkeypatch.setattr(block, "MOST_SHRINKAGE", 0.0)
    panels = corpus()
    path = data_file("reference", "adaptive.py")
    reference = runpy.run_path(str(path))
    for name in ("smoking", "vote_share", "road_deaths", "market_sales", "covid_cases", "fdi"):
        y = panels[name] / panels[name].std()
        pre, treated = y.shape[1] * 3 // 4, np.zeros(y.shape)
        treated[:3, pre:] = 1
        omega = reference["fit"](y[3:], y[:3, :pre])[1]
        expected = [reference["refine"](y[3:], y[i, :pre], omega[i]) for i in range(3)]
        found = pt.adaptive(pt.Panel.from_arrays(y, treated), cov_type="none").cell_effects
        np.testing.assert_allclose(found, (y[:3, pre:] - expected).ravel(), atol=1e-6)


@pytest.mark.parametrize(
    ("part", "expected"), [(0, np.full(6, 1 / 6)), (3, np.eye(6)[-1])], ids=["noise", "walk"]
)
def test_noise_is_averaged_and_a_walk_is_carried_forward(part, expected):
    weights = TimeModel(np.eye(7)[part], 0).forecaster(6, 2).weights[0]
    np.testing.assert_allclose(weights, [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("width", [3, 12])
def test_a_ridge_candidate_leaves_each_donor_out(width):
    rng = np.random.default_rng(0)
    x, y, precision = rng.normal(size=(8, width)), rng.normal(size=(7, 1)), rng.random(7) + 0.1
    ridge = unit_weights.Ridge("history", x, precision, np.array([0.7]))
    found = np.r_[ridge.apply(np.arange(7), y)[0], ridge.apply(np.array([7]), y)[0]]
    z, prior = np.c_[np.ones(8), x], np.diag(np.r_[0, np.full(width, 1 / 0.7)])
    for row in range(8):
        weighted = z[:7].T * precision * (np.arange(7) != row)
        expected = z[row] @ np.linalg.solve(weighted @ z[:7] + prior, weighted @ y)
        np.testing.assert_allclose(found[row], expected)


def test_a_kernel_candidate_is_its_formula_and_leaves_each_donor_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(305, 4))
    y = rng.normal(size=(300, 2))
    counts = rng.random(300) + 0.1
    kernel = unit_weights.Kernel(x, counts, 1.7)
    found = np.hstack([kernel.apply(rows, y) for rows in np.split(np.arange(305), [300])])
    distances = np.linalg.norm(x[:, None] - x[:300], axis=2)
    for means, rate in zip(found, (3, 8), strict=True):
        weights = counts * np.exp(-rate * distances / 1.7) * (1 - np.eye(305, 300))
        np.testing.assert_allclose(means, weights @ y / weights.sum(axis=1)[:, None], atol=1e-12)


@pytest.mark.parametrize("n", [3, 4, 5, 6, 31, 32])
def test_the_width_of_a_kernel_is_the_median_distance(n):
    x = np.random.default_rng(n).normal(size=(n, 3))
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    assert unit_weights.typical_distance(x) == pytest.approx(np.median(distances))
    x[1:] = 0
    assert unit_weights.typical_distance(x) == pytest.approx(np.linalg.norm(x[0]))


def test_time_weights_do_not_depend_on_what_was_forecast_before():
    shares = np.arange(1, 10) / 45
    used = TimeModel(shares, 4)
    for horizon in (3, 9, 2, 9):
        expected = TimeModel(shares, 4).forecaster(12, horizon).weights
        np.testing.assert_allclose(used.forecaster(12, horizon).weights, expected, atol=1e-12)


def test_memory_does_not_grow_with_the_adoption_dates_and_no_number_depends_on_that(monkeypatch):
    monkeypatch.setattr(time_model, "_STEPS", 1)
    y = np.random.default_rng(0).normal(size=(36, 150)).cumsum(axis=1)
    starts = np.r_[120 + np.arange(30), np.full(6, 150)][:, None]
    periods = np.arange(150)
    panel = pt.Panel.from_arrays(np.where(periods > starts, np.nan, y), periods == starts)
    roomy = pt.adaptive(panel, cov_type="studentized", n_jobs=1)
    monkeypatch.setattr(time_model, "_CACHE_BYTES", 2**21)
    tracemalloc.start()
    bounded = pt.adaptive(panel, cov_type="studentized", n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * 30 * (6 * 135**2 * 8)  # of what one whitening for each date takes
    np.testing.assert_allclose(bounded.cell_effects, roomy.cell_effects, rtol=1e-12)
    np.testing.assert_allclose(bounded.std_errors, roomy.std_errors, rtol=1e-12)


def test_shrinkage_helps_where_one_old_period_comes_back(monkeypatch):
    rng = np.random.default_rng(0)
    y, treated = rng.normal(size=(40, 31)), np.outer(np.arange(40) < 10, np.arange(31) == 30)
    y[:, 30] = y[:, 3]
    shrunk = point(long(y=y, treated=treated))
    monkeypatch.setattr(block, "MOST_SHRINKAGE", 0.0)
    plain = point(long(y=y, treated=treated))
    np.testing.assert_allclose(shrunk.cell_effects, 0.75 * plain.cell_effects, atol=1e-6)


def test_the_weights_give_the_counterfactual():
    data = generate(n=15, t=12, starts=(6, 8, 8, 9, 10, 10))
    result, y = point(data), wide(data, "y")
    for (unit, period), effect in result.cell_effects.items():
        omega, theta = (side.to_numpy() for side in result.weights(unit, period))
        i, t = int(unit[1:]), period - 2000
        assert (omega.sum(), theta.sum()) == pytest.approx((1, 1))
        assert not (wide(data, "treated")[:, t] * omega).any()
        assert y[i, t] - effect == pytest.approx(y[i] @ theta + omega @ (y[:, t] - y @ theta))
    assert (result.weights("u00", 2006).unit[3:6] != 0).all()  # they are not yet treated


@given(st.integers(0, 99), st.sampled_from([1e-6, -1.0, 1e6]))
def test_names_order_scale_and_treated_outcomes_do_not_matter(seed, scale):
    data, rng = ragged(seed), np.random.default_rng(seed)
    expected = point(data, WITH_X).to_xarray()["counterfactual"].to_numpy()
    after = data.sort_values("time").groupby("unit")["treated"].cummax()
    other = data.assign(
        y=scale * (data["y"] + 5 + 100 * data["treated"] * rng.normal(size=len(data))),
        unit=-data["unit"].str[1:].astype(int),
    ).sample(frac=1, random_state=1)
    found = point(other, WITH_X).to_xarray()["counterfactual"].to_numpy()[::-1]
    np.testing.assert_allclose(found / scale - 5, expected, atol=1e-7)
    spoilt = data.assign(y=data["y"] + 50 * after)
    np.testing.assert_allclose(point(spoilt).cell_effects, point(data).cell_effects + 50)


@pytest.mark.parametrize("cov_type", ["studentized", "bootstrap", "jackknife"])
def test_standard_errors_scale_and_do_not_depend_on_the_workers(cov_type):
    data, options = ragged(), {"cov_type": cov_type, "reps": 8}
    one = pt.adaptive(FORMULA, data, n_jobs=1, **options)
    two = pt.adaptive(FORMULA, data.assign(y=1e6 * data["y"])[::-1], n_jobs=2, **options)
    np.testing.assert_allclose(two.draws, 1e6 * one.draws, rtol=1e-7)
    assert one.cov_type == cov_type and one.std_errors.iloc[0] > 0


def test_the_bootstrap_holds_what_was_learnt_unless_it_retunes():
    data = generate(n=20, starts=(7,) * 5)
    held, again = (pt.adaptive(FORMULA, data, reps=30, retune=r) for r in (False, True))
    assert held.cov_type == "bootstrap" and held.att == again.att
    assert 0.8 < np.corrcoef(held.draws, again.draws)[0, 1] < 1 - 1e-6
    assert held.effects("unit").attrs["cov_type"] == ("studentized",) * 5


def test_a_placebo_is_a_refit_from_nothing():
    data = generate(n=8, starts=(7,))
    controls, later = data[data["unit"] != "u00"], data["time"] >= 2007
    expected = [
        point(controls.assign(treated=later & (data["unit"] == unit))).att
        for unit in controls["unit"].unique()
    ]
    found = pt.adaptive(FORMULA, data, cov_type="placebo").draws
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-9)


def test_own_trends_and_seasons_are_extended_and_named():
    rng, steps = np.random.default_rng(0), np.arange(60)
    treated = (np.arange(20) < 3)[:, None] & (steps >= 54)
    noise = 0.05 * rng.normal(size=treated.shape)
    for signal, options, words in (
        (rng.normal(size=(20, 1)) * steps, {}, "% trend"),
        (rng.normal(size=(20, 12))[:, steps % 12], {}, "seasonality (12 periods)"),
        (rng.normal(size=(20, 9))[:, steps % 9], {"season": 9}, "seasonality (9 periods)"),
    ):
        result = point(long(y=signal + noise, treated=treated), **options)
        assert result.cell_effects.abs().max() < 0.6
        text = " ".join(str(result.summary).split())
        assert words in text and "not the TROP paper's" in text


@pytest.mark.parametrize("season", [1, -2, 2.5, "weekly", 10])
def test_a_bad_season_is_refused(season, data):
    with pytest.raises(pt.PanelError, match="season"):
        point(data, season=season)


@pytest.mark.parametrize("design", [{"n": 4}, {"starts": (2, 2)}, {"starts": (1,)}])
def test_with_too_little_to_learn_from_it_is_did(design):
    data = generate(**design)
    with pytest.warns(pt.TuningWarning, match="weights there are equal"):
        result = point(data)
    expected = pt.did(FORMULA, data, cov_type="none").cell_effects
    np.testing.assert_allclose(result.cell_effects, expected)


def test_cells_with_no_history_or_no_donor_are_named_and_left_out():
    data = generate(n=8, starts=(4, 0, 8, 8, 8, 8, 8, 8))
    data.loc[(data["unit"] == "u01") & (data["time"] > 2002), "treated"] = 0
    with pytest.warns(pt.UnidentifiedCellsWarning, match="no not-yet-treated unit.*'u01', 2000"):
        result = point(data)
    assert result.cell_effects.index.tolist() == [("u00", year) for year in range(2004, 2008)]
    assert "never used for comparison" in " ".join(str(result.summary).split())


@given(st.integers(0, 999), st.floats(0, 0.4))
@pytest.mark.filterwarnings("ignore::panel_trop.PanelTropWarning")
def test_an_additive_panel_gives_its_effect_whatever_is_missing(seed, share):
    data = generate(n=12, t=12, starts=(5, 7, 9), seed=seed, noise=0, factors=0, effect=2)
    kept = np.random.default_rng(seed).random(len(data)) >= share
    data.loc[~kept | (data["time"] == 2001 + seed % 12), "y"] = np.nan
    result = pt.adaptive(FORMULA, data, reps=3)
    np.testing.assert_allclose(result.cell_effects, 2, atol=1e-6)


@pytest.mark.parametrize("n", [40, 2600])
def test_counts_that_are_mostly_zero(n):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.where(rng.random((n, 1)) < 0.7, 0.02, 3.0), (n, 8)).astype(float)
    treated = (np.arange(n) < n // 4)[:, None] & (np.arange(8) >= 6)
    first, second = (
        pt.adaptive(pt.Panel.from_arrays(k * (y + treated), treated), reps=10) for k in (1, -37.1)
    )
    assert abs(first.att - 1) < 3 * first.std_errors.iloc[0] < 40 / np.sqrt(n)
    assert second.att == pytest.approx(-37.1 * first.att, rel=1e-4)


def test_many_donors_give_nearly_the_exact_answer(monkeypatch):
    data = generate(n=1400, t=8, starts=(6,) * 100)
    exact = point(data).cell_effects
    monkeypatch.setattr(unit_weights, "MANY", 1100)
    result = point(data)
    assert 0 < (result.cell_effects - exact).std() < 0.15 * exact.std()
    assert result.weights().unit.sum() == pytest.approx(1)


def test_a_long_history_is_cut_and_its_model_kept():
    data = generate(n=8, t=450, starts=(440,))
    result = pt.adaptive(FORMULA, data)
    assert abs(result.att - 1) < 0.4 and len(result.draws) == 7
    assert (result.weights().time != 0).sum() == 400


def test_everything_on_the_result_works():
    data = ragged()
    result = pickle.loads(pickle.dumps(data.trop.adaptive(WITH_X, reps=10)))
    assert result.att == point(data, WITH_X).att and np.isnan(result.lambdas).all()
    path = result.event_study(2)
    assert path["estimate"] @ path["weight"] == pytest.approx(result.att) and path.index[0] == -2
    assert 0 < result.pretrend_test(2).pvalue <= 1 and 0 < result.placebo_test().pvalue <= 1
    assert result.diagnostics()["effective_units"] > 1
    assert "Adaptive" in str(pt.compare({"a": result}).summary)
    for kind in ("trajectory", "gap", "weights", "placebo", "tuning"):
        assert result.plot(kind, leads=2).figure
    with pytest.raises(pt.PanelError, match="no lambda"):
        result.sensitivity()


def test_studies_take_it_by_name(data):
    for study in (pt.backtest, pt.simulate):
        table = study(FORMULA, data, estimators=["adaptive", "did"], reps=20).table
        assert table["rmse"].idxmin() == "adaptive"


@pytest.mark.parametrize("name", ["trop", "did", "mc", "sc", "difp", "sdid", "adaptive"])
def test_a_signature_shows_the_options_and_their_defaults(name, data):
    function = getattr(pt, name)
    shown = list(inspect.signature(function).parameters.values())[2:]
    defaults = {p.name: p.default for p in shown if p.kind is p.KEYWORD_ONLY}
    assert len(defaults) == len(shown) and defaults["reps"] == 200
    assert ("season" in defaults) == (name == "adaptive")
    one = data[data["unit"] != "u00"]
    pd.testing.assert_frame_equal(
        function(FORMULA, one, **defaults).tidy(), function(FORMULA, one).tidy()
    )
    with pytest.raises(TypeError, match="Did you mean 'reps'"):
        function(FORMULA, data, rep=5)

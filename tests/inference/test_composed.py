"""Placebos composed from one for each control, beside those in which every draw is fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.estimators.trop import Trop
from panel_trop.inference import composed
from panel_trop.solver.batch import RESAMPLING
from tests.helpers import FIXED, FORMULA, generate

LEAST_LEFT = composed._LEAST_LEFT


@pytest.fixture(autouse=True)
def always_composed(monkeypatch):
    """These panels are small and have strong factors, so every draw would be fitted."""
    monkeypatch.setattr(composed, "_SLOW", 0.0)
    monkeypatch.setattr(composed, "_LEAST_LEFT", 0.0)
    monkeypatch.setattr("panel_trop.inference.noise._MATERIAL", np.inf)


@pytest.mark.parametrize("within", [None, "g"])
def test_the_composed_placebo_of_did_is_the_exact_one(within):
    data = generate(n=26, starts=(7, 7, 7))
    data["g"] = data["unit"].str[1:].astype(int) % 2
    own, exact = (
        pt.did(FORMULA, data, cov_type=kind, within=within, reps=40) for kind in ("auto", "placebo")
    )
    assert "composed" in str(own.summary) and "composed" not in str(exact.summary)
    assert own.draws == pytest.approx(exact.draws)


def test_the_composed_placebo_of_trop_is_near_the_exact_one_and_the_rank_test_stays_exact():
    data = generate(n=20, starts=(7, 8, 7))
    own, exact = (pt.trop(FORMULA, data, cov_type=k, reps=40, **FIXED) for k in ("auto", "placebo"))
    assert not np.allclose(own.draws, exact.draws)
    assert own.std_errors.iloc[0] == pytest.approx(exact.std_errors.iloc[0], rel=0.1)
    assert own.placebo_test().distribution == pytest.approx(exact.draws)
    assert own.lift(log=True).loc["average", "std_error"] == pytest.approx(own.std_errors.iloc[0])


def lopsided(sizes, noise, seed=0):
    """Return units that follow one random walk in proportion to their sizes. Four are treated."""
    rng, t = np.random.default_rng(seed), 24
    y = np.outer(sizes, rng.normal(size=t).cumsum()) + noise * rng.normal(size=(len(sizes), t))
    unit, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel() + sizes[unit] * 50})
    return data.assign(treated=(unit < 4) & (time >= t - 4), g=unit % 2)


def both(data, **options):
    own, exact = (pt.trop(FORMULA, data, cov_type=k, **options) for k in ("auto", "placebo"))
    assert "composed" in str(own.summary)
    return own, exact


@pytest.fixture
def refits(monkeypatch):
    """The number of draws that each composition has fitted."""
    counts, doubtful = [], composed._doubtful

    def counting(*given):
        counts.append(len(found := doubtful(*given)))
        return found

    monkeypatch.setattr(composed, "_doubtful", counting)
    return counts


def error_ratios(own, exact):
    errors = [np.r_[r.std_errors.iloc[0], r.effects()["std_error"]] for r in (own, exact)]
    return errors[0] / errors[1]


@pytest.mark.parametrize("within", [None, "g"])
@pytest.mark.parametrize("penalty", [30.0, np.inf])
def test_a_giant_does_not_pass_its_error_to_units_that_give_it_no_weight(penalty, within):
    data = lopsided(np.r_[np.linspace(1, 2, 21), 40], 0.3)
    own, exact = both(data, lambda_time=0.2, lambda_unit=0.03, lambda_nn=penalty, within=within)
    assert error_ratios(own, exact) == pytest.approx(1.0, abs=0.03)


@pytest.mark.parametrize(("unit", "penalty"), [(0.0, 0.3), (0.02, np.inf), (2.0, np.inf)])
def test_two_giants_that_are_each_others_donors(unit, penalty):
    data = lopsided(np.r_[np.linspace(1, 2, 20), 40, 41], 0.3)
    own, exact = both(data, lambda_time=0.2, lambda_unit=unit, lambda_nn=penalty, reps=300)
    assert error_ratios(own, exact) == pytest.approx(1.0, abs=0.05)


@pytest.mark.parametrize("unit", [3.0, 15.0])
def test_a_stand_in_whose_spell_takes_a_donor_from_anothers_baseline(unit):
    rng = np.random.default_rng(0)
    y = np.tile(rng.normal(size=(12, 36)).cumsum(axis=1), (2, 1)) + rng.normal(size=(24, 36)) / 20
    who, time = np.indices(y.shape).reshape(2, -1)
    on = (who < 3) & (time // 8 > who)
    data = pd.DataFrame({"unit": who, "time": time, "y": y.ravel(), "treated": on})
    own, exact = both(data, lambda_time=0.1, lambda_unit=unit, lambda_nn=np.inf, anticipation=4)
    errors = [fit.effects(by="unit")["std_error"] for fit in (own, exact)]
    assert errors[0].to_numpy() == pytest.approx(errors[1].to_numpy(), rel=0.03)


@pytest.mark.parametrize(("least_left", "factors"), [(0.0, 1.0), (LEAST_LEFT, 0.3)])
def test_few_draws_are_fitted_where_no_control_stands_out(least_left, factors, refits, monkeypatch):
    monkeypatch.setattr(composed, "_LEAST_LEFT", least_left)
    pt.trop(FORMULA, generate(n=40, starts=(7, 7, 7), factors=factors), **FIXED)
    assert max(refits) < 20


@pytest.mark.parametrize("shifted", [False, True])
def test_loose_solves_serve_only_where_the_errors_dwarf_theirs(shifted, monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(24, 30))
    y[:, :10] += shifted * 100 * rng.normal(size=(24, 1))  # old shifts, which only raise the spread
    who, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": who, "time": time, "y": y.ravel()})
    data["treated"] = (who < 3) & (time >= 25)
    options = {"lambda_time": 0.5, "lambda_unit": 0.0, "lambda_nn": 1.0, "reps": 60}
    own = pt.trop(FORMULA, data, **options)
    monkeypatch.setattr(Trop, "loosely", lambda self: self)
    careful = pt.trop(FORMULA, data, **options)
    assert np.array_equal(own.draws, careful.draws) == shifted
    assert error_ratios(own, careful) == pytest.approx(1.0, abs=0.002)


def test_draws_that_loose_solves_give_up_on_are_fitted_with_care(monkeypatch):
    hopeless = replace(RESAMPLING, max_sweeps=1)
    found = composed.quickest_singles

    def spoilt(*given):
        singles, loose = found(*given)
        return singles, replace(loose, estimator=replace(loose.estimator, draw_accuracy=hopeless))

    monkeypatch.setattr(composed, "quickest_singles", spoilt)
    monkeypatch.setattr(composed, "_doubtful", lambda errors, *_: np.arange(len(errors)))
    own, exact = both(generate(n=20, starts=(7, 7, 7)), reps=20, **FIXED)
    assert own.draws == pytest.approx(exact.draws)


@pytest.mark.parametrize("penalty", [np.inf, 7.5])
def test_the_contrast_of_two_fits_that_nearly_agree(penalty, monkeypatch):
    data, rates = lopsided(np.linspace(1, 5, 24), 1.0), {"lambda_time": 0.2, "lambda_unit": 0.02}
    rivals = {"a": rates | {"lambda_nn": 8.0}, "b": rates | {"lambda_nn": penalty}}
    rivals = {name: {"estimator": "trop"} | own for name, own in rivals.items()}
    monkeypatch.setattr(composed, "_SLOW", 1e7)  # which only a low-rank term reaches
    own, exact = (pt.fit_many(FORMULA, data, rivals, cov_type=k) for k in ("auto", "placebo"))
    assert ["composed" in str(own[k].summary) for k in own] == [True, penalty < np.inf]
    assert own.contrast(*own).to_numpy() == pytest.approx(exact.contrast(*exact).to_numpy())


def test_the_return_on_a_predicted_cost_that_moves_with_the_outcome():
    data = lopsided(np.linspace(1, 5, 24), 1.0)
    data["y"] += 40.0 * data["treated"]
    data["cost"] = data["y"] / 2 + np.random.default_rng(1).normal(0, 0.05, len(data))
    data["cost"] += 0.25 * np.sin(data["time"]) * np.cos(data["unit"])
    fits = both(data, lambda_time=0.2, lambda_unit=0.02, lambda_nn=2.0)
    own, exact = (fit.per("cost", baseline="predict").loc["effect_per_cost"] for fit in fits)
    widths, errors = (
        [row["upper"] - row["lower"] for row in (own, exact)],
        [f.std_errors.iloc[0] for f in fits],
    )
    assert widths[0] / widths[1] == pytest.approx(errors[0] / errors[1], rel=1e-3)


def test_a_long_spell_does_not_pass_its_drift_to_a_short_one():
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=22), np.arange(40.0)) + rng.normal(size=(22, 40))
    who, time = np.indices(y.shape).reshape(2, -1)
    on = ((who == 0) & (time >= 3)) | ((who == 1) & (time >= 38))
    data = pd.DataFrame({"unit": who, "time": time, "y": y.ravel(), "treated": on})
    fits = both(data, lambda_time=3.0, lambda_unit=0.0, lambda_nn=np.inf)
    own, exact = (fit.effects(by="unit")["std_error"].to_numpy() for fit in fits)
    assert own == pytest.approx(exact, rel=0.005)


def test_inflated_draws_do_not_widen_their_own_allowance():
    rival = np.random.default_rng(0).normal(size=(200, 1, 1))
    errors = rival.copy()
    errors[[3, 7], 0, 0] = 12.0, 10.0
    assert composed._doubtful(errors, rival, np.zeros(200, bool)).tolist() == [3, 7]


def test_unequal_spells_that_end_get_the_exact_placebo():
    data = lopsided(np.linspace(1, 5, 24), 1.0).eval("treated = unit < 3 and time // 3 == unit + 1")
    assert "composed" not in str(pt.trop(FORMULA, data, **FIXED).summary)
    both(data.eval("treated = unit < 3 and time // 3 == 2"), **FIXED)


def test_unequal_spells_under_a_seasonal_distance_get_the_exact_placebo():
    data = lopsided(np.linspace(1, 5, 24), 1.0).eval("treated = unit < 3 and time > 6 + unit")
    options = FIXED | {"time_distance": pt.seasonal(4)}
    assert "composed" not in str(pt.trop(FORMULA, data, **options).summary)
    both(data, **FIXED)


@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
@pytest.mark.parametrize("carriers", [(5, 9), (0,)])
@pytest.mark.parametrize("method", ["residualize", "simultaneous"])
def test_a_covariate_that_few_controls_have(method, carriers):
    data = lopsided(np.linspace(1, 2, 22), 0.3)
    data["law"] = 1.0 * (data["unit"].isin(carriers) & (data["time"] >= 19 + len(carriers)))
    data["law"] += 1.0 * ((data["unit"] == 0) & (data["time"] == 3))
    data["y"] += 10.0 * data["law"]
    formula, options = "y ~ treated + law | unit + time", FIXED | {"covariate_method": method}
    own, exact = (pt.trop(formula, data, cov_type=k, **options) for k in ("auto", "placebo"))
    assert "composed" in str(own.summary)
    if carriers == (0,):  # one cell of a treated unit decides the slope
        assert np.isnan([own.std_errors.iloc[0], exact.std_errors.iloc[0]]).all()
    else:
        assert error_ratios(own, exact) == pytest.approx(1.0, abs=0.05)


def test_stand_ins_that_lose_a_factor_together_on_a_nearly_noiseless_panel(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(24, 8)) @ rng.normal(size=(8, 30)).cumsum(axis=1)
    y += rng.normal(size=y.shape) / 200
    who, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": who, "time": time, "y": y.ravel()})
    data["treated"] = (who < 4) & (time >= 27)
    options = {"lambda_time": 0.2, "lambda_unit": 0.0, "lambda_nn": 0.01, "reps": 60}
    assert error_ratios(*both(data, **options)).max() < 0.8
    monkeypatch.setattr(composed, "_LEAST_LEFT", LEAST_LEFT)
    assert error_ratios(*both(data, **options)) == pytest.approx(1.0)


def test_heavy_tails_do_not_excuse_a_bias_on_a_cumulated_outcome(refits, monkeypatch):
    rng = np.random.default_rng(2)
    steps = rng.standard_t(3, size=(28, 3)) @ rng.normal(size=(3, 20)) + rng.normal(size=(28, 20))
    who, time = np.indices(steps.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": who, "time": time, "y": steps.cumsum(axis=1).ravel()})
    data["treated"] = (who < 4) & (time >= 17)
    options = {"lambda_time": 1.0, "lambda_unit": 0.0, "lambda_nn": 1.0, "reps": 100}
    own, exact = both(data, **options)
    assert error_ratios(own, exact) == pytest.approx(1.0, abs=0.02)
    assert 0 < max(refits) < 20
    monkeypatch.setattr(composed, "_MOST_APART", np.inf)
    assert error_ratios(*both(data, **options)).min() < 0.96

"""Placebo cross-validation: its score against refits, and what it chooses."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.estimators.lambdas import Lambdas
from panel_trop.estimators.sample import plain_sample
from panel_trop.tuning.criteria import PlaceboCriterion, TuningOptions
from panel_trop.tuning.tunable import Tunable, tune
from tests.helpers import FORMULA, POINT, generate, long, wide


@pytest.mark.parametrize(
    ("method", "distance", "refit"),
    [("pooled", None, "pooled"), ("local", None, "pooled"), ("local", pt.seasonal(4), "local")],
)
def test_the_score_is_the_mean_squared_error_of_refits(method, distance, refit):
    data = generate(n=6, starts=(7,))  # five controls, so each is hidden alone
    options = POINT | {"time_distance": distance}
    grid = options | {"lambda_nn": [1.0]}
    tuned = pt.trop(FORMULA, data, method=method, cv_cells="all", **grid)
    rest = data[data["treated"] == 0]
    errors = []
    for unit in rest["unit"].unique()[1:]:
        placebo = rest.assign(treated=(rest["unit"] == unit) & (rest["time"] >= 2007))
        errors.append(pt.trop(FORMULA, placebo, method=refit, **options).cell_effects)
    assert tuned.tuning["score"].item() == pytest.approx((pd.concat(errors) ** 2).mean(), rel=1e-3)


def test_paths_with_equal_unit_weights_share_a_solve_and_lose_nothing():
    data = generate(n=22, starts=(7,))
    sample = plain_sample(wide(data, "y"), wide(data, "treated") > 0)
    (fold,) = PlaceboCriterion.of(sample, "local", TuningOptions()).fold(sample, 0)
    assert len(fold.problems(Lambdas(0.2, 0.0, 1.0)).table) == 1
    assert len(fold.problems(Lambdas(0.2, 0.1, 1.0)).table) == len(fold.sample.treated_units) > 1
    shared, apart = (
        tune(Tunable.of(lambda_time=0.2, lambda_unit=unit, lambda_nn=[1.0]), sample).tried[0][3]
        for unit in (0.0, 1e-12)
    )
    assert shared == pytest.approx(apart, rel=2e-3)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(4, 40), st.sampled_from(["local", "pooled", "joint"]))
def test_a_fold_hides_only_controls_and_leaves_no_later_cell_of_theirs(seed, controls, method):
    rng = np.random.default_rng(seed)
    starts = np.r_[rng.integers(9, 19, 3), [20] * controls]
    sample = plain_sample(rng.normal(size=(len(starts), 20)), np.arange(20) >= starts[:, None])
    criterion = PlaceboCriterion.of(sample, method, TuningOptions(seed=seed))
    for index in range(criterion.n_folds):
        (fold,) = criterion.fold(sample, index)
        hidden, seen = fold.sample.targets, fold.sample.untreated
        assert not ((hidden | seen) & sample.treated).any()
        assert not (np.logical_or.accumulate(hidden, axis=1) & seen).any()
        assert set(fold.sample.treated_units) < set(sample.controls)


@pytest.mark.parametrize("cv", ["placebo", "loo"])
def test_a_unit_counts_in_the_score_as_often_as_it_was_drawn(cv):
    """With no weights and no low-rank term, each prediction is a weighted regression's."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 5))
    treated = np.outer(np.arange(6) == 0, np.arange(5) >= 3)
    counts = np.array([1.0, 4.0, 1.0, 0.5, 2.0, 1.0])
    unit, period = np.indices(y.shape)
    design = np.concatenate([np.eye(6)[unit], np.eye(5)[period]], axis=2)
    if cv == "loo":
        folds = [(unit == i) & (period == t) for i, t in np.argwhere(~treated)]
    else:
        folds = [(unit == i) & (period >= 3) for i in range(1, 6)]
    squares, weights = [], []
    for hidden in folds:
        seen = ~treated & ~hidden
        root = np.sqrt(counts[unit[seen]])
        fit = np.linalg.lstsq(design[seen] * root[:, None], y[seen] * root, rcond=None)[0]
        squares.extend((y[hidden] - design[hidden] @ fit) ** 2)
        weights.extend(counts[unit[hidden]])
    estimator = Tunable.of(cv=cv, cv_cells="all", lambda_time=[0], lambda_unit=0, lambda_nn=np.inf)
    tuned = tune(estimator, replace(plain_sample(y, treated), counts=counts))
    assert tuned.tried[0][3] == pytest.approx(np.average(squares, weights=weights))


def test_shocks_that_fade_do_not_make_the_last_period_the_baseline():
    rng = np.random.default_rng(7)
    treated = np.outer(np.arange(24) < 4, np.arange(60) >= 48)
    squares = {"placebo": 0.0, "loo": 0.0, "did": 0.0}
    for _ in range(6):
        y = rng.normal(size=treated.shape)
        for t in range(1, 60):
            y[:, t] += 0.5 * y[:, t - 1]
        data = long(y=y, treated=treated)
        fits = {
            "placebo": pt.trop(FORMULA, data, cov_type="none"),
            "loo": pt.trop(FORMULA, data, cv="loo", lambda_nn=np.inf, cov_type="none"),
            "did": pt.did(FORMULA, data, cov_type="none"),
        }
        for name, fit in fits.items():
            squares[name] += (fit.effects("unit")["estimate"] ** 2).sum()
    assert squares["placebo"] < 1.2**2 * squares["did"] < squares["loo"] / 2


@pytest.mark.parametrize("estimator", [pt.trop, pt.mc])
def test_with_few_controls_the_default_is_leave_one_out_and_says_so(estimator):
    data = generate(n=5)
    result = estimator(FORMULA, data, cov_type="none")
    assert re.search(r"Tuning: +leave-one-out", str(result.summary))
    assert "needs 4 never-treated units" in " ".join(str(result.summary).split())
    assert result.tuning.equals(estimator(FORMULA, data, cv="loo", cov_type="none").tuning)


@pytest.mark.parametrize("options", [{"cv": "placebo"}, {"method": "pooled"}])
def test_falling_back_warns_where_placebos_were_asked_for(options):
    with pytest.warns(pt.TuningWarning, match="Leave-one-out was used"):
        pt.trop(FORMULA, generate(n=5), cov_type="none", **options)


def test_controls_that_leave_before_the_treatment_are_no_placebos():
    y = np.random.default_rng(0).normal(size=(9, 10))
    y[4:, 7:] = np.nan
    sample = plain_sample(y, np.outer(np.arange(9) == 0, np.arange(10) >= 7))
    assert tune(Tunable.of(), sample).cv == "loo"


def test_a_users_distance_sees_every_period_and_tunes_as_the_default_does():
    data = generate(n=8, t=16, starts=(13,))
    own = pt.trop(
        FORMULA, data, time_distance=lambda _, t: abs(np.arange(16) - t), cov_type="none"
    ).tuning
    assert own["n_cells"].max() == 3 * 7 * 3  # each control at three dates
    assert own.equals(pt.trop(FORMULA, data, cov_type="none").tuning)

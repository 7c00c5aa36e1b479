"""Tuning on a large panel, where candidates are compared on a sample of the cells."""

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.tuning import racing
from tests.helpers import FORMULA, STAGGERED_JOBS, generate, public


def point(data, formula=FORMULA, **options):
    return pt.trop(formula, data, cov_type="none", **options)


def uneven(seed):
    data = generate(n=90, t=18, starts=(14, 15), seed=seed, factors=0)
    rng, unit = np.random.default_rng(seed), data["unit"].str[1:].astype(int)
    drift = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 18)).cumsum(axis=1)
    return data.assign(y=data["y"] * rng.lognormal(size=90)[unit] + 0.3 * drift.ravel())


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_scores_as_well_as_with_every_cell_scored(seed, monkeypatch):
    raced = point(uneven(seed)).tuning
    monkeypatch.setattr("panel_trop.tuning.search.LARGE", np.inf)
    plain = point(uneven(seed)).tuning
    assert raced["score"].min() <= 1.01 * plain["score"].min()
    assert raced["n_cells"].min() == 20 and (raced.dropna()["n_cells"] == 600).all()


def test_workers_names_scale_and_treated_outcomes_change_nothing():
    data = uneven(0)
    other = data.assign(y=1e3 * data["y"] + 1e5 * data["treated"], unit=data["unit"].str[::-1])
    one, two, scaled = point(data, n_jobs=1), point(data, n_jobs=2), point(other[::-1])
    pd.testing.assert_frame_equal(one.tuning, two.tuning, check_exact=True)
    assert (scaled.att - 1e5) / 1e3 == pytest.approx(one.att, abs=1e-5)


def test_a_quick_candidate_wins_a_near_tie_and_the_summary_says_so():
    result = point(public("teen_jobs"), STAGGERED_JOBS)
    scores = result.tuning.set_index(["lambda_time", "lambda_unit", "lambda_nn"])["score"]
    assert result.lambdas.unit == 0 and 1 < scores[result.lambdas] / scores.min() < 1.01
    assert "cv_cells=600" in str(result.summary)


def test_a_very_slow_candidate_still_wins_if_it_is_clearly_better(monkeypatch):
    monkeypatch.setattr(racing, "VERY_SLOW", 0.0)
    result = point(generate(n=90, t=18, starts=(14, 15)))
    assert result.lambdas.nn < np.inf and "cv_cells=600" not in str(result.summary)


def test_a_constant_outcome_gets_the_simplest_model():
    assert point(generate(n=90, t=18).assign(y=3.0)).lambdas == (0, 0, np.inf)

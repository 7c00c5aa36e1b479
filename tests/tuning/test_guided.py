"""On a small panel, loose solves for the losers leave the choice as full solves make it."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import panel_trop as pt
from panel_trop.solver.packed.entry import solve_packs
from tests.helpers import FORMULA, WITH_X, generate, packed_solves

NAMES = ["lambda_time", "lambda_unit", "lambda_nn"]


def trending(seed):
    rng, data = np.random.default_rng(seed), generate(n=32, t=25, starts=(22, 23), seed=seed)
    paths = rng.lognormal(size=(32, 1)) * rng.normal(size=(32, 25)).cumsum(axis=1).cumsum(axis=1)
    return data.assign(y=data["y"] + paths.ravel())


CASES = {
    "smoking": lambda: ("packs ~ treated | state + year", pt.datasets.load_prop99(), {}),
    "factors": lambda: (WITH_X, generate(n=45, t=18, starts=(14, 15)), {}),
    "short": lambda: (FORMULA, generate(n=34, t=16, starts=(13, 13)), {}),
    "trends": lambda: (FORMULA, trending(0), {}),
    "seasons": lambda: (FORMULA, trending(1), {"time_distance": pt.seasonal(4)}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_choice_and_its_score_are_those_of_full_solves(case, monkeypatch):
    formula, data, options = CASES[case]()
    with packed_solves() as finished:
        found = pt.trop(formula, data, cov_type="none", **options)
    monkeypatch.setattr("panel_trop.tuning.search.FEWEST_CELLS", np.inf)
    full = pt.trop(formula, data, cov_type="none", **options)
    assert sum(finished) > 1000 and found.lambdas == full.lambdas
    assert found.tuning["score"].min() == pytest.approx(full.tuning["score"].min(), rel=1e-9)
    both = found.tuning.merge(full.tuning, on=NAMES).dropna()
    off, near = (
        (both["score_x"] / both["score_y"] - 1).abs(),
        both["score_y"] < 1.1 * full.tuning["score"].min(),
    )
    assert off[near].max() < 0.01 and off.max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_errors_that_are_tiny_beside_the_spread_get_full_solves(seed, monkeypatch):
    rng, treated = np.random.default_rng(seed), np.zeros((30, 27), bool)
    treated[0, -3:], growth = (
        True,
        rng.normal(size=(30, 1)) + rng.normal(size=(30, 27)).cumsum(1) / 50,
    )
    panel = pt.Panel.from_arrays(rng.lognormal(size=(30, 1)) * growth.cumsum(axis=1), treated)
    found = pt.trop(panel, cov_type="none")
    monkeypatch.setattr("panel_trop.tuning.search.FEWEST_CELLS", np.inf)
    full = pt.trop(panel, cov_type="none")
    best = (fit.tuning.nsmallest(5, "score").to_numpy() for fit in (found, full))
    np.testing.assert_allclose(*best, rtol=1e-9)


def test_the_number_of_workers_changes_nothing():
    one, two = (pt.trop(FORMULA, trending(2), cov_type="none", n_jobs=n).tuning for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_tiny_panel_neither_calls_nor_compiles_the_packed_solver(monkeypatch):
    monkeypatch.setattr(solve_packs, "load", mock.Mock(side_effect=AssertionError))
    options = {"lambda_unit": 0, "cov_type": "none"}
    assert pt.trop(FORMULA, generate(n=35, t=14, starts=(12, 12)), **options).lambdas.nn < np.inf
    with pytest.raises(AssertionError):
        pt.trop(FORMULA, generate(n=36, t=14, starts=(12, 12)), **options)

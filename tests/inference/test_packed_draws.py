"""Placebos that are fitted eight at a time are those that are fitted one by one."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import panel_trop as pt
from panel_trop.estimators.trop import LARGE, Trop
from panel_trop.inference import composed, draws
from panel_trop.solver.batch import PLACEBO
from panel_trop.solver.packed.entry import solve_packs
from tests.helpers import FORMULA, WITH_X, generate, packed_solves

OPTIONS = {"lambda_time": 0.2, "lambda_unit": 0.3, "lambda_nn": 2.0}
OPTIONS |= {"reps": 11, "n_jobs": 1}
ALLOWED = 10 * PLACEBO.change  # the outcome's spread is about 1


def design(name):
    """Return the formula, a panel whose controls alone have just enough cells, and keywords."""
    if name == "wide":
        return FORMULA, generate(n=32, t=51, starts=(49, 49)), {"lambda_time": 0.05}
    if name == "unequal clusters":
        data = generate(n=120, t=16, starts=(14, 14))
        region = np.sqrt(data["unit"].str[1:].astype(int) + 2).astype(int)
        return FORMULA, data.assign(region=region), {"cluster": "region"}
    if name == "steep":
        return FORMULA, generate(n=32, t=51, starts=(49, 49)), {"lambda_time": 3.2}
    data = generate(n=98, t=16, starts=(12, 14, 15) if name == "staggered" else (14, 14))
    unit = data["unit"].str[1:].astype(int)
    if name == "missing":  # some stand-ins lack a target, and some lack both
        lost = data["time"] > 2015 - np.select([unit % 5 == 2, unit % 4 == 3], [1, 2])
        return FORMULA, data[~lost & (data.index != 3)], {}
    if name == "covariate":
        return WITH_X, data.assign(y=data["y"] + 2 * data["x"]), {}
    if name == "clusters":  # of one size, so that every draw has one shape
        return FORMULA, data.assign(region=unit // 2), {"cluster": "region"}
    return FORMULA, data, {}


def fit(name, **changes):
    """Return the result, and the number of problems that the packed kernel finished."""
    formula, data, keywords = design(name)
    with packed_solves() as finished:
        return pt.trop(formula, data, **OPTIONS | keywords | changes), sum(finished)


@pytest.fixture(params=["exact", "composed"])
def kind(request, monkeypatch):
    if request.param == "composed":
        monkeypatch.setattr(composed, "_SLOW", 0.0)
        monkeypatch.setattr(composed, "_LEAST_GAIN", 0.0)
    return request.param


@pytest.mark.filterwarnings("ignore::panel_trop.MissingDataWarning")
@pytest.mark.parametrize("name", ["block", "wide", "staggered", "missing", "covariate", "clusters"])
def test_packing_changes_no_draw(name, kind, monkeypatch):
    together, finished = fit(name)
    monkeypatch.setattr(Trop, "at_once", lambda *_: 1)
    apart, none = fit(name)
    assert finished >= 2 * OPTIONS["reps"] and not none
    is_composed = kind == "composed" and name != "clusters"
    assert ("are composed" in str(together.summary.notes)) == is_composed
    assert together.att == apart.att and together.diagnostics()["rank"] > 0
    assert_allclose(together.draws, apart.draws, rtol=0, atol=ALLOWED)
    assert_allclose(*(r.effects("period")["std_error"] for r in (together, apart)), atol=ALLOWED)


@pytest.mark.parametrize("name", ["unequal clusters", "steep"])
def test_draws_of_several_shapes_or_in_narrow_windows_are_fitted_one_by_one(name, monkeypatch):
    with mock.patch.object(Trop, "fit_each", autospec=True, side_effect=Trop.fit_each) as offered:
        together, finished = fit(name)
    monkeypatch.setattr(Trop, "at_once", lambda *_: 1)
    assert offered.called and not finished
    assert_array_equal(together.draws, fit(name)[0].draws)


def test_the_number_of_threads_changes_no_draw(kind, monkeypatch):
    for module in composed, draws:
        monkeypatch.setattr(module, "_TASK_WORK", 1.0)  # a task for each pack
    (one, finished), (two, _) = (fit("staggered", reps=20, n_jobs=n) for n in (1, 2))
    assert finished
    assert_array_equal(one.draws, two.draws)


@pytest.mark.parametrize(
    "changes", [{"cov_type": "bootstrap"}, {"method": "pooled"}, {"lambda_nn": np.inf}], ids=str
)
@pytest.mark.filterwarnings("ignore::panel_trop.InferenceWarning")
def test_other_draws_are_not_packed(changes):
    result, finished = fit("block", **changes)
    assert np.isfinite(result.draws).all() and not finished


def test_a_small_panel_neither_calls_nor_compiles_the_packed_solver(monkeypatch):
    monkeypatch.setattr(solve_packs, "load", mock.Mock(side_effect=AssertionError))
    data = generate(n=107, t=14, starts=(12, 12))
    assert LARGE - 14 < len(data) < LARGE
    result = pt.trop(FORMULA, data, lambda_time=0.2, lambda_unit=0, reps=9)
    assert result.lambdas.nn < np.inf and result.cov_type == "placebo"
    with pytest.raises(AssertionError):
        pt.trop(FORMULA, generate(n=110, t=14, starts=(12, 12)), **OPTIONS)

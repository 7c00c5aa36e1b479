import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panel_trop.solver import simplex
from panel_trop.solver.simplex import simplex_weights


def check(seed, rows, n, ridge, offset):
    rng = np.random.default_rng(seed)
    donors, target = rng.normal(size=(rows, n)), rng.normal(size=rows) * offset
    counts = rng.integers(1, 4, n).astype(float)
    ours, gap = simplex_weights(donors, target, ridge, counts)
    w = cp.Variable(n, nonneg=True)
    loss = cp.sum_squares(donors @ w - target) + ridge * cp.sum_squares(w / np.sqrt(counts))
    best = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    w.value = ours
    assert gap < 1e-6 and ours.min() >= 0 and ours.sum() == pytest.approx(1)
    assert loss.value <= best + 1e-7


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 30), st.sampled_from([0, 0.1, 9]))
def test_few_donors_agree_with_cvxpy(seed, rows, n, ridge):
    check(seed, rows, n, ridge, 1.0)


@pytest.mark.parametrize("ridge", [0, 1e-3, 30])
@pytest.mark.parametrize("offset", [0.1, 3.0])
def test_many_donors_agree_with_cvxpy(ridge, offset):
    check(0, 7, 900, ridge, offset)


@pytest.mark.parametrize("ridge", [0, 1e-3, 30])
@pytest.mark.parametrize("offset", [0.1, 3.0])
@pytest.mark.parametrize("rows", [2, 25])
def test_newton_and_the_active_set_find_the_same_weights(rows, offset, ridge, monkeypatch):
    rng = np.random.default_rng(1)
    donors = rng.normal(size=(rows, 120)).cumsum(axis=1) / 5
    problem = (donors, offset * rng.normal(size=rows), ridge, rng.lognormal(0, 2, 120))
    expected = simplex_weights(*problem)[0]
    monkeypatch.setattr(simplex, "_ACTIVE_SET_LIMIT", 0)
    np.testing.assert_allclose(simplex_weights(*problem)[0], expected, atol=1e-4)


def test_equal_donors_share_the_weight():
    weights, _ = simplex_weights(np.array([[0.0, 2.0, 2.0]]), np.array([1.0]))
    np.testing.assert_allclose(weights, [0.5, 0.25, 0.25], atol=1e-4)

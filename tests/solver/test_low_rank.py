from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from panel_trop.runtime.two_way import linked
from panel_trop.solver.batch import PROBE, Accuracy, Problems, solve
from tests.helpers import convex_fit


def everywhere(across, along, penalty, held=(-1, -1)):
    cells = np.indices((len(across), len(along))).reshape(2, -1).T
    table = np.array([[0, 0, *held, 0, len(cells)]])
    return Problems(across[None], along[None], table, np.array([[1.0, 1.0, penalty]]), cells)


def problem(seed, n, t, missing=0.2):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, 2)) @ rng.normal(size=(2, t)) + 0.5 * rng.normal(size=(n, t))
    return rng, y, rng.random((n, t)) > missing, rng.uniform(0, 2, n), rng.uniform(0, 2, t)


@given(
    st.integers(0, 10**6),
    st.integers(4, 11),
    st.integers(4, 11),
    st.floats(0.03, 0.8),
    st.integers(0, 2),
)
def test_agrees_with_cvxpy(seed, n, t, fraction, k):
    rng, y, usable, across, along = problem(seed, n, t)
    assume(linked(usable).all() and usable.sum() > n + t + k + 2)
    x = rng.normal(size=(k, n, t))
    largest = solve(y, usable, everywhere(across, along, PROBE), covariates=x).lambda_max[0]
    ours = solve(y, usable, everywhere(across, along, fraction * largest), covariates=x)
    weights = np.exp(-np.add.outer(across, along)) * usable
    fit, low, slopes = convex_fit(y, weights, fraction * largest, x)
    assert ours.rank[0] > 0 and np.abs(low).max() > 1e-3
    assert ours.gap[0] <= 1e-5
    np.testing.assert_allclose(ours.fitted.reshape(n, t), fit, atol=1e-4 * y.std())
    np.testing.assert_allclose(ours.coefficients[0], slopes, atol=1e-4)


@pytest.mark.parametrize("heavy, large", [(0, 1), (6, 1), (0, 30)])
def test_lines_that_lack_few_or_many_cells_at_a_high_rank(heavy, large):
    rng, y, usable, across, along = problem(3, 16, 13, missing=0.05)
    usable &= np.arange(13) < np.r_[4, 6, 8, 10, 12, [13] * 11][:, None]
    across[2] -= heavy  # the late periods then lack most of the weight, or of a factor's variance
    y[2] += (large - 1) * rng.normal(size=13)
    ours = solve(y, usable, everywhere(across, along, 0.01))
    fit = convex_fit(y, np.exp(-np.add.outer(across, along)) * usable, 0.01)[0]
    assert ours.rank[0] > 8 and ours.gap[0] <= 1e-5
    np.testing.assert_allclose(ours.fitted.reshape(y.shape), fit, atol=1e-4 * y.std())


@given(st.integers(0, 10**6), st.integers(4, 20), st.integers(4, 20))
def test_counts_equal_repeated_rows(seed, n, t):
    rng, y, usable, across, along = problem(seed, n, t)
    counts = rng.integers(1, 4, n)
    rows = np.repeat(np.arange(n), counts)
    short = solve(y, usable, everywhere(across, along, 0.3), counts=counts).fitted.reshape(n, t)
    full = solve(y[rows], usable[rows], everywhere(across[rows], along, 0.3)).fitted
    np.testing.assert_allclose(short[rows].ravel(), full, atol=1e-4)


def test_a_held_out_cell_is_a_masked_cell():
    _, y, usable, across, along = problem(1, 9, 7)
    cell = tuple(np.argwhere(usable)[11])
    held = solve(y, usable, everywhere(across, along, 0.2, cell)).fitted
    usable[cell], y[cell] = False, 1e6
    np.testing.assert_allclose(
        held, solve(y, usable, everywhere(across, along, 0.2)).fitted, atol=1e-4
    )


def test_lambda_max_is_where_the_low_rank_term_starts():
    _, y, usable, across, along = problem(2, 12, 9)
    largest = solve(y, usable, everywhere(across, along, PROBE)).lambda_max[0]
    ranks = [solve(y, usable, everywhere(across, along, f * largest)).rank[0] for f in (1.01, 0.99)]
    assert ranks == [0, 1]


def rational_two_way(y, usable, across, along):
    """Weighted fixed effects in exact arithmetic, with weights 2**-across and 2**-along."""
    n, t = y.shape
    size = n + t - 1
    system = [[Fraction(0)] * (size + 1) for _ in range(size)]
    for i, s in np.argwhere(usable):
        weight, unknowns = (
            Fraction(1, 2 ** int(across[i] + along[s])),
            [i] + [n + s] * int(s < t - 1),
        )
        for a in unknowns:
            system[a][size] += weight * Fraction(y[i, s])
            for b in unknowns:
                system[a][b] += weight
    for k in range(size):
        for a in set(range(size)) - {k}:
            ratio = system[a][k] / system[k][k]
            system[a] = [u - ratio * v for u, v in zip(system[a], system[k], strict=True)]
    effects = [system[k][size] / system[k][k] for k in range(size)] + [0]
    return np.array([[float(effects[i] + effects[n + s]) for s in range(t)] for i in range(n)])


@given(st.integers(0, 10**6), st.sampled_from([5, 40, 150, 1500]), st.booleans())
def test_fixed_effects_are_exact_under_weights_that_underflow(seed, reach, tall):
    rng, y, usable, _, _ = problem(seed, *((6, 4) if tall else (4, 6)), missing=0.3)
    assume(linked(usable).all())
    across, along = (rng.integers(0, reach, size) for size in y.shape)
    ours = solve(y, usable, everywhere(across * np.log(2), along * np.log(2), np.inf)).fitted
    np.testing.assert_allclose(ours, rational_two_way(y, usable, across, along).ravel(), atol=1e-7)


def test_cells_that_nothing_connects_are_nan():
    usable = np.kron(np.eye(2), np.ones((3, 2))) > 0
    _, y, _, across, along = problem(3, 6, 4)
    fitted = solve(y, usable, everywhere(across, along, 0.1)).fitted.reshape(6, 4)
    np.testing.assert_array_equal(np.isnan(fitted), ~usable)


def test_a_solve_that_is_cut_short_is_not_certified():
    _, y, usable, across, along = problem(4, 20, 15)
    cut = Accuracy(1e-5, 1e-5, max_sweeps=2)
    assert solve(y, usable, everywhere(across, along, 0.05), accuracy=cut).gap[0] == np.inf


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
def test_the_gap_bounds_the_true_excess(tolerance):
    _, y, _, across, along = problem(5, 10, 8)
    weights, usable = np.exp(-np.add.outer(across, along)), np.ones(y.shape, bool)

    def objective(fit):
        low = fit - fit.mean(axis=0) - fit.mean(axis=1, keepdims=True) + fit.mean()
        return (weights * (y - fit) ** 2).sum() + 0.2 * np.linalg.norm(low, "nuc")

    loose = solve(y, usable, everywhere(across, along, 0.2), accuracy=Accuracy(tolerance, 1.0))
    reached, best = (
        objective(loose.fitted.reshape(y.shape)),
        objective(convex_fit(y, weights, 0.2)[0]),
    )
    assert 0 < (reached - best) / reached <= loose.gap[0] <= tolerance


@pytest.mark.parametrize("fraction", [0.02, 0.5, 1.5])
def test_the_start_does_not_change_the_answer(fraction):
    rng, y, usable, across, along = problem(6, 15, 10)
    x = rng.normal(size=(1, 15, 10))
    largest = solve(y, usable, everywhere(across, along, PROBE), covariates=x).lambda_max[0]
    posed = everywhere(across, along, fraction * largest)
    cold, warm = (
        solve(y, usable, posed, covariates=x, start=s) for s in (None, rng.normal(size=(6, 10)))
    )
    np.testing.assert_allclose(warm.fitted, cold.fitted, atol=1e-4)
    np.testing.assert_allclose(warm.coefficients, cold.coefficients, atol=1e-4)


def test_a_covariate_that_the_low_rank_term_nearly_absorbs():
    _, y, _, _, _ = problem(7, 12, 14)
    block = np.outer(np.arange(12) < 6, np.arange(14) >= 9) * 1.0
    flat = everywhere(np.zeros(12), np.zeros(14), 1e-3)
    ours = solve(y, np.ones(y.shape, bool), flat, covariates=block[None])
    assert ours.gap[0] <= 1e-5 and ours.sweeps[0] < 100
    exact = convex_fit(y, np.full(y.shape, 1e3), 1.0, [block])[2]
    np.testing.assert_allclose(ours.coefficients[0], exact, atol=1e-4)

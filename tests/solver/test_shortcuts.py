"""Smaller problems that stand in for tall and long ones give the whole problem's fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import panel_trop as pt
from panel_trop.solver.batch import EXACT, RESAMPLING, ROUGH, Problems, solve
from panel_trop.solver.shortcuts import NetPanel, find_masks, in_windows, solve_collapsed
from tests.helpers import FORMULA, generate


def problems(rng, usable, lambdas, size=12):
    """One cell each, which is held out if it is usable."""
    n, t = usable.shape
    cells = np.column_stack([rng.integers(n, size=size), np.sort(rng.integers(t, size=size))])
    cells[0, 0], each = 0, np.arange(size)
    held = np.where(usable[tuple(cells.T)][:, None], cells, -1)
    table = np.column_stack([each, each, held, each, each + 1])
    along = np.abs(np.arange(t) - cells[:, 1:]).astype(float)
    return Problems(rng.random((size, n)), along, table, np.tile(lambdas, (size, 1)), cells)


@given(st.integers(0, 999), st.sampled_from([0, 3, 5000]), st.sampled_from([0, 0.5, 40]))
def test_collapsing_units_by_mask_is_exact(seed, unit, time):
    rng = np.random.default_rng(seed)
    usable = np.arange(8) < rng.choice([3, 6, 8], 200)[:, None]
    usable[0, 1] = False  # a mask of its own
    y, counts = np.where(usable, rng.normal(size=usable.shape), np.nan), 1.0 + rng.poisson(1, 200)
    posed = problems(rng, usable, [unit, time, np.inf])
    found = solve_collapsed(y, usable, find_masks(usable), posed, counts)
    np.testing.assert_allclose(
        found.fitted, solve(y, usable, posed, counts=counts).fitted, atol=1e-8
    )


@pytest.mark.parametrize(("accuracy", "allowed"), [(RESAMPLING, 1e-3), (ROUGH, 1e-2)])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(("rate", "penalty"), [(0.4, 1.0), (1.6, 0.01), (6.4, 1e-3)])
def test_a_window_of_periods_gives_the_whole_fit(rate, penalty, missing, accuracy, allowed):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(15, 2)) @ rng.normal(size=(2, 150)).cumsum(1) / 5 + rng.normal(
        size=(15, 150)
    )
    usable = rng.random(y.shape) >= missing
    usable[0, :8] = False
    posed, counts = problems(rng, usable, [1.0, rate, penalty]), 1.0 + rng.poisson(1, 15)
    net = NetPanel.of(y, usable)
    smaller = in_windows(net, posed, counts, accuracy.slack)
    assert smaller[0].shape[2] < y.shape[1]
    found = solve(*smaller, counts=counts, accuracy=accuracy, scale=net.scale)
    fitted = found.fitted + net.additive[tuple(posed.targets.T)]
    exact = solve(y, usable, posed, counts=counts, accuracy=EXACT)
    assert exact.rank.max() > 0 and (found.gap < np.inf).all()
    np.testing.assert_allclose(fitted, exact.fitted, atol=allowed * y.std())


@pytest.mark.parametrize(
    ("design", "lambdas"),
    [
        ({"n": 400, "t": 6, "starts": (3, 4, 5) * 5}, (0.5, 2.0, np.inf)),
        ({"n": 16, "t": 120, "starts": (112, 115)}, (1.6, 0.5, 0.01)),
    ],
)
def test_a_whole_fit_is_the_same_without_the_shortcuts(design, lambdas, monkeypatch):
    options = dict(zip(("lambda_time", "lambda_unit", "lambda_nn"), lambdas, strict=True))
    data = generate(**design)
    quick = pt.trop(FORMULA, data, reps=6, **options)
    monkeypatch.setattr("panel_trop.estimators.trop._shortcut", lambda *_: None)
    plain = pt.trop(FORMULA, data, reps=6, **options)
    np.testing.assert_allclose(
        *(r.to_xarray()["counterfactual"] for r in (quick, plain)), atol=1e-9
    )
    np.testing.assert_allclose(quick.draws, plain.draws, atol=3e-4)

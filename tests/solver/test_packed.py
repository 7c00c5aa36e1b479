"""Eight problems at once, in single precision, give the fits of one at a time."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from panel_trop.estimators import layout
from panel_trop.estimators.sample import plain_sample
from panel_trop.options import Lambdas
from panel_trop.solver import batch
from panel_trop.solver.batch import (
    COMPARING,
    EXACT,
    RESAMPLING,
    TARGETS,
    TUNING,
    Problems,
    solve,
)
from panel_trop.solver.packed import batch as packed
from panel_trop.solver.signals import STOP, new_signals, watching
from panel_trop.solver.windows import NetPanel
from tests.helpers import convex_fit

CHANGES = 10  # the error allowed, in units of the change at which a solve stops
PATIENT = 40  # sweeps, so that the packed solver itself is what is tested
TIGHT = replace(TUNING, gap=1e-3, change=2e-4, unpacked=RESAMPLING, free_sweeps=PATIENT)
SHAPES = [(24, 11), (11, 24)]


def panel(rng, shape, missing=0.0):
    """Return a two-factor outcome, net of its fixed effects and of spread 1, and its mask."""
    y = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) + rng.normal(size=shape) / 2
    usable = rng.random(shape) >= missing
    net = NetPanel.of(y, usable)
    return np.where(usable, net.residual.T / net.scale, np.nan), usable


def pose(rng, usable, size=11, hidden=1, penalty=1.0):
    """Return problems with weights of their own, each of which hides up to `hidden` cells."""
    (n, t), each, counts = usable.shape, np.arange(size), rng.integers(1, hidden + 1, size)
    cells = np.concatenate([rng.choice(np.argwhere(usable), k, replace=False) for k in counts])
    ends, marks = counts.cumsum(), np.full(size, TARGETS)
    table = np.column_stack([each, each[::-1], marks, marks, ends - counts, ends])
    lambdas = rng.uniform(0.5, 1.0, (size, 3)) * [1.0, 2.0, penalty]
    return Problems(rng.uniform(0, 2, (size, n)), rng.random((size, t)), table, lambdas, cells)


def stacked(parts):
    """Return the problems of several panels as those of their stack."""
    arrays = [(p.unit_distances, p.time_distances, p.table, p.lambdas, p.targets) for p in parts]
    sizes = np.array([list(map(len, own)) for own in arrays])
    panels = np.repeat(np.arange(len(parts)), sizes[:, 2])
    across, along, table, lambdas, targets = map(np.concatenate, zip(*arrays, strict=True))
    table[:, [0, 1, 4, 5]] += (sizes.cumsum(axis=0) - sizes)[panels][:, [0, 1, 4, 4]]
    return Problems(across, along, table, lambdas, targets, panels)


def example(shape=SHAPES[0], **options):
    rng = np.random.default_rng(0)
    y, usable = panel(rng, shape, missing=0.1)
    return y, usable, pose(rng, usable, **options)


def solve_packed(y, usable, posed, accuracy=TIGHT, scale=1.0, start=None):
    """Return the solutions, and the problems that were handed to the solver of single ones."""
    with mock.patch.object(batch, "solve", wraps=solve) as single:
        found = packed.solve(y, usable, posed, accuracy, scale, start)
    firsts = [first for call in single.call_args_list for first in call.args[2].table[:, 4]]
    return found, np.flatnonzero(np.isin(posed.table[:, 4], firsts)).tolist()


def check(y, usable, posed, handed_on=(), accuracy=TIGHT, scale=1.0, start=None):
    """Assert the exact fits, and who found them. Returns the packed and the exact solutions."""
    found, singles = solve_packed(y, usable, posed, accuracy, scale, start)
    exact = solve(y, usable, posed, accuracy=EXACT)
    assert singles == list(handed_on)
    assert_allclose(found.fitted, exact.fitted, rtol=0, atol=CHANGES * accuracy.change * scale)
    assert_array_equal(np.isfinite(found.gap), np.isfinite(exact.gap))
    return found, exact


@pytest.mark.parametrize("shape", [(9, 6), (6, 9)])
def test_agrees_with_cvxpy(shape):
    y, usable, posed = example(shape, size=4, hidden=2, penalty=0.5)
    found, singles = solve_packed(y, usable, posed)
    assert not singles
    for (i, t, _, _, first, end), (unit, time, nn) in zip(posed.table, posed.lambdas, strict=True):
        logs = np.add.outer(unit * posed.unit_distances[i], time * posed.time_distances[t])
        weights, cells = np.exp(-logs) * usable, tuple(posed.targets[first:end].T)
        weights[cells] = 0.0
        fit, low, _ = convex_fit(y, weights, nn)
        assert np.abs(low).max() > 0.1
        assert_allclose(found.fitted[first:end], fit[cells], rtol=0, atol=CHANGES * TIGHT.change)


@pytest.mark.parametrize("accuracy", [TIGHT, TUNING, COMPARING])
@pytest.mark.parametrize("free_sweeps", [PATIENT, 0])
def test_agrees_with_single_solves(accuracy, free_sweeps):
    """A solve watches one cell, and may lack a direction within its gap, so its error is random."""
    rng, errors, handed_on = np.random.default_rng(0), [], 0
    for _ in range(200):
        y, usable = panel(rng, tuple(rng.integers(8, 31, 2)), rng.choice([0.0, 0.03, 0.2]))
        scale, penalty = rng.choice([1.0, 1e-30, 1e30]), rng.choice([0.3, 1.0, 4.0])
        posed = pose(rng, usable, rng.integers(4, 20), rng.choice([1, 4]), scale * penalty)
        own = replace(accuracy, free_sweeps=free_sweeps)
        found, singles = solve_packed(scale * y, usable, posed, own, scale)
        exact = solve(scale * y, usable, posed, accuracy=EXACT)
        assert_array_equal(np.isfinite(found.gap), np.isfinite(exact.gap))
        assert_array_equal(np.isnan(found.fitted), np.isnan(exact.fitted))
        errors.append(np.nanmax(np.abs(found.fitted - exact.fitted)) / (accuracy.change * scale))
        handed_on += bool(singles)
    assert (np.quantile(errors, [0.5, 0.95, 1.0]) < [1, CHANGES, 4 * CHANGES]).all()
    assert handed_on <= 2 if free_sweeps else handed_on > 2


@given(st.integers(0, 10**6), st.sampled_from(SHAPES), st.integers(2, 11))
def test_each_panel_of_a_stack_gets_its_own_solutions(seed, shape, count):
    rng = np.random.default_rng(seed)
    panels = [panel(rng, shape, missing=0.1) for _ in range(count)]
    parts = [pose(rng, usable, rng.integers(2, 5), hidden=3) for _, usable in panels]
    found, _ = check(*map(np.array, zip(*panels, strict=True)), stacked(parts))
    alone = [solve(*own, part).fitted for own, part in zip(panels, parts, strict=True)]
    assert_allclose(found.fitted, np.concatenate(alone), rtol=0, atol=CHANGES * TIGHT.change)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_hidden_cell_is_not_read(shape):
    y, usable, posed = example(shape, size=8)
    posed.targets[:] = posed.targets[0]
    before, _ = check(y, usable, posed)
    y[tuple(posed.targets[0])] = 1e6
    assert_array_equal(solve_packed(y, usable, posed)[0].fitted, before.fitted)


@pytest.mark.parametrize("shape", [(24, 7), (7, 24)])
@pytest.mark.parametrize(("penalty", "rank"), [(100.0, 0), (0.05, 6)])
def test_no_factor_and_every_factor(shape, penalty, rank):
    found, exact = check(*example(shape, penalty=penalty))
    assert (exact.rank == rank).all()
    assert (found.rank >= rank).all() and (found.rank <= (rank and rank + 1)).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_start_changes_the_work_and_not_the_answer(shape):
    y, usable, posed = example(shape, size=8)
    posed.table[:, :2], posed.lambdas[:] = 0, posed.lambdas[0]
    cold, exact = check(y, usable, posed)
    for start in cold.factors, exact.factors:
        assert check(y, usable, posed, start=start)[0].sweeps.max() < cold.sweeps.max()
    for size in (1, 11), (11, 11), (3, 24):  # the last does not fit, and is ignored
        check(y, usable, posed, start=np.random.default_rng(1).normal(size=size))


@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(4, 30), st.integers(4, 30)),
    st.sampled_from([0.0, 0.2]),
    st.sampled_from([0.02, 1.0, 100.0]),
    st.integers(0, 3),
)
def test_what_the_memory_held_changes_nothing(seed, shape, missing, penalty, rank):
    rng, allocate = np.random.default_rng(seed), packed.allocate
    y, usable = panel(rng, shape, missing)
    posed, start = pose(rng, usable, 19, 2, penalty), rng.normal(size=(rank, min(shape)))

    def after(value):
        def filled(*sizes):
            memory, addresses = allocate(*sizes)
            memory[:] = value
            return memory, addresses

        with mock.patch.object(packed, "allocate", filled):
            found, singles = solve_packed(y, usable, posed, start=start)
        assert len(singles) < 19
        return vars(found) | {"singles": singles}

    clean = after(0.0)
    for value in np.nan, 1e30:
        np.testing.assert_equal(after(value), clean)


@pytest.mark.parametrize(("size", "handed_on"), [(1, [0]), (3, [0, 1, 2]), (4, [])])
def test_too_few_problems_are_solved_singly(size, handed_on):
    check(*example(size=size), handed_on)


def test_too_large_a_panel_is_solved_singly(monkeypatch):
    monkeypatch.setattr(packed, "_MOST_CELLS", 24 * 11 - 1)
    check(*example(), range(11))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("apart", ["a unit's only cell", "the only tie of two blocks"])
def test_a_cell_that_nothing_connects_is_nan(shape, apart):
    rng = np.random.default_rng(0)
    y, usable = panel(rng, shape)
    if apart == "a unit's only cell":
        usable[0] = False
    else:
        usable[:4, :-4] = usable[4:, -4:] = False
    posed = pose(rng, usable & (np.arange(shape[0]) >= 4)[:, None])
    usable[0, 0], posed.targets[5] = True, 0
    found, _ = check(y, usable, posed, [5])
    assert np.flatnonzero(np.isnan(found.fitted)).tolist() == [5]


def test_extreme_penalties_are_solved_singly_each_on_its_own_panel():
    rng = np.random.default_rng(0)
    panels = [panel(rng, SHAPES[0]) for _ in range(3)]
    posed = stacked([pose(rng, usable, 4, hidden=3) for _, usable in panels])
    posed.lambdas[[2, 9], 2] = 1e9, 1e-13
    stack = *map(np.array, zip(*panels, strict=True)), posed
    found, singles = solve_packed(*stack)
    assert singles == [2, 9] and found.rank[2] == 0 and found.rank[9] > 5
    handed = np.repeat(np.isin(np.arange(12), singles), posed.table[:, 5] - posed.table[:, 4])
    two = replace(posed, **{k: getattr(posed, k)[singles] for k in ("table", "lambdas", "panels")})
    again = solve(*stack[:2], two, accuracy=TIGHT.unpacked, scale=1.0)
    assert_array_equal(found.fitted[handed], again.fitted[handed])
    exact = solve(*stack).fitted
    assert_allclose(found.fitted[~handed], exact[~handed], rtol=0, atol=CHANGES * TIGHT.change)


def drifting(rng, n, t):
    return rng.normal(size=(n, 1)) * np.arange(t) + rng.normal(size=(n, t)).cumsum(axis=1)


def net_problems(y, treated, cells, lambdas):
    """Return what the estimator gives the solver to predict some cells, and the scale."""
    y = y / y.std()
    posed = layout.pose(plain_sample(y, treated), layout.held_out_layout(cells), lambdas)
    posed.table[treated[tuple(cells.T)], 2:4] = -1
    net = NetPanel.of(y, ~treated)
    return (net.residual.T, ~treated, posed), net.scale


@pytest.mark.parametrize(("rate", "penalty"), [(6.4, 1e-2), (12.8, 1e-4)])
def test_a_cell_with_nearly_all_the_weight_of_its_row_and_column(rate, penalty):
    """The sweeps creep there, and would seem still far from the answer."""
    y = drifting(np.random.default_rng(0), 30, 16)
    y[0] *= 30
    cells = np.column_stack([np.repeat([0, 1], 8), np.tile(np.arange(4, 12), 2)])
    given, scale = net_problems(y, np.zeros(y.shape, bool), cells, Lambdas(rate, 2.0, penalty))
    check(*given, range(8), TUNING, scale)


@pytest.mark.parametrize("penalty", [0.01, 0.03])
def test_a_treated_row_that_keeps_a_few_millionths_of_its_weight(penalty):
    """Taking its lacking cells out of the complete rows' Gram matrix would leave no digits."""
    rng, treated = np.random.default_rng(1), np.zeros((100, 23), bool)
    y = rng.lognormal(size=(100, 1)) * drifting(rng, 100, 23)
    treated[:4, 16:] = True
    cells = np.argwhere(treated[:, :20].T)[:, ::-1]  # those of later periods are solved singly
    given, scale = net_problems(y, treated, cells, Lambdas(3.2, 3.0, penalty))
    found, exact = check(*given, scale=scale)
    assert exact.rank.max() > 0
    assert_allclose(found.fitted, exact.fitted, rtol=0, atol=2 * TIGHT.change * scale)


def test_an_unfinished_solve_is_done_again_singly():
    y, usable, posed = example(hidden=3)
    never = replace(TIGHT, free_sweeps=-PATIENT)
    found, singles = solve_packed(y, usable, posed, never)
    assert singles == list(range(11)) and (found.sweeps > 0).all()
    again = solve(y, usable, posed, accuracy=never.singly, scale=1.0)
    assert_array_equal(found.fitted, again.fitted)
    assert_array_equal(found.gap, again.gap)


def test_a_problem_that_is_handed_on_is_as_still_as_a_packed_one():
    """A fit under steep weights creeps from its start, so a loose tolerance would keep that."""
    y = drifting(np.random.default_rng(0), 30, 12)
    cells = np.column_stack([np.arange(24), np.arange(24) % 8 + 2])
    given, scale = net_problems(y, np.zeros(y.shape, bool), cells, Lambdas(1.6, 0.0, 1e-3))
    check(*given, range(24), replace(COMPARING, change=1e-5, free_sweeps=-PATIENT), scale)


def test_a_solve_that_neither_solver_finishes_is_not_certified():
    never = replace(TIGHT, change=0.0, unpacked=replace(EXACT, max_sweeps=2))
    assert (solve_packed(*example(), never)[0].gap == np.inf).all()


def test_a_stop_flag_interrupts_the_pack(monkeypatch):
    monkeypatch.setattr(batch, "solve", None)  # which would raise the error too
    signals = new_signals()
    signals[STOP] = 1
    with watching(signals), pytest.raises(InterruptedError):
        packed.solve(*example(), TIGHT, 1.0)

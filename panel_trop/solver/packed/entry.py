"""The compiled entry point: eight chains of problems, each started from the last in its chain."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.entry import Floats, Integers
from panel_trop.solver.jit import EntryPoint, kernel
from panel_trop.solver.packed.algebra import clear, dot, transpose
from panel_trop.solver.packed.factors import compact
from panel_trop.solver.packed.sweeps import fit_at, solve_eight
from panel_trop.solver.packed.workspace import READERS, Lines, Work
from panel_trop.solver.simd import LANES, Pack, anywhere, choose, pack, singles, view, window

Singles = NDArray[np.float32]

_FIRST, _END, _PANEL = range(3)  # columns of the table of problems
_lines, _work = READERS[Lines], READERS[Work]


@kernel
def _take_out_levels(side: Lines, other: Lines, penalty: Pack) -> None:
    """Subtract each line's weighted mean, which keeps the digits for what varies nearby.

    The cells that are NaN are listed on the way.
    """
    for j in range(side.size):
        cells, reach = 0, pack(0.0)
        for s in range(other.size):
            present = side.y[j, s] > -math.inf
            if anywhere(1.0 - present):
                side.lacking[j, cells], side.absent[j, cells] = s, 1.0 - present
                side.y[j, s] = choose(present, side.y[j, s], 0.0)
                cells += 1
            reach += present * other.weight[s]
        side.n_lacking[j], side.reach[j] = cells, reach + 1e-30
        side.ridge[j] = 0.5 * penalty / side.weight[j]
        side.level[j] = level = dot(side.y, j, other.weight, 0, other.size) / side.reach[j]
        for s in range(other.size):
            side.y[j, s] -= level
        for c in range(cells):
            s = side.lacking[j, c]
            side.y[j, s] = choose(side.absent[j, c], math.nan, side.y[j, s])


@kernel
def _read_panels(rows: Lines, columns: Lines, penalty: Pack, work: Work) -> None:
    n, m = rows.size, columns.size
    transpose(rows.y, work.raw, m, n)
    _take_out_levels(rows, columns, penalty)
    transpose(columns.y, rows.y, n, m)
    _take_out_levels(columns, rows, penalty)
    for s in range(m):
        for c in range(columns.n_lacking[s]):
            j = columns.lacking[s, c]
            columns.y[s, j] = choose(columns.absent[s, c], 0.0, columns.y[s, j])
    transpose(rows.y, columns.y, m, n)


def _solve_packs(
    addresses: Integers,
    stack: Singles,
    row_weights: Singles,
    column_weights: Singles,
    penalties: Floats,
    problem_table: Integers,
    target_table: Integers,
    turns: Integers,
    slack: float,
    tolerance: float,
    stop: Integers,
    start: Floats,
    rank: int,
    fitted_out: Floats,
    report_out: Floats,
) -> int:
    """Solve, in each turn, the eight problems in a row of `turns`. Their targets are hidden."""
    table = view(addresses)
    rows, columns, work = _lines(table), _lines(window(table, 1, 0)), _work(window(table, 2, 0))
    n, m, raw, line = rows.size, columns.size, singles(work.raw), singles(work.line)
    problems, targets, order = view(problem_table), view(target_table), view(turns)
    factor, fitted, report = view(start), view(fitted_out), view(report_out)
    for k in range(rank):
        for s in range(m):
            columns.factor[k + 1, s] = factor[k, s]
    for turn in range(turns.shape[0]):
        if stop[0]:
            break
        for lane in range(LANES):
            p, before = order[turn, lane], order[max(turn - 1, 0), lane]
            panel = window(view(stack), problems[p, _PANEL] * m, 0)
            if turn == 0 or problems[p, _PANEL] != problems[before, _PANEL]:
                for s in range(m):
                    for j in range(n):
                        raw[s, LANES * j + lane] = panel[s, j]
            for c in range(problems[before, _FIRST], problems[before, _END]):
                j, s = targets[c, 0], targets[c, 1]
                raw[s, LANES * j + lane] = panel[s, j]
            for c in range(problems[p, _FIRST], problems[p, _END]):
                work.watched[lane, 0], work.watched[lane, 1] = j, s = targets[c, 0], targets[c, 1]
                raw[s, LANES * j + lane] = math.nan
            for j in range(n):
                singles(rows.weight)[LANES * j + lane] = view(row_weights)[p, j]
            for s in range(m):
                singles(columns.weight)[LANES * s + lane] = view(column_weights)[p, s]
            line[lane] = view(penalties)[p]
        penalty = work.line[0]
        _read_panels(rows, columns, penalty, work)
        clear(columns.factor, 0, pack(1.0), m)
        rank, sweeps, done = solve_eight(
            rows, columns, work, penalty, rank, slack, tolerance, view(stop)
        )
        work.line[0] = done
        for lane in range(LANES):
            p = order[turn, lane]
            report[p, 0], report[p, 1], report[p, 2] = line[lane], rank, sweeps
            for c in range(problems[p, _FIRST], problems[p, _END]):
                fitted[c] = fit_at(rows, columns, rank, lane, targets[c, 0], targets[c, 1])
        # Whatever went wrong must not reach the next problem.
        clear(columns.factor, 0, 1.0 - done, (rank + 1) * m)
        rank = compact(columns, rank)
    for k in range(rank):
        for s in range(m):
            factor[k, s] = singles(columns.factor)[k + 1, LANES * s]
    return rank


solve_packs = EntryPoint(
    _solve_packs,
    "i8(i8[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f8[::1], i8[:, ::1], i8[:, ::1],"
    " i8[:, ::1], f8, f8, i8[::1], f8[:, ::1], i8, f8[::1], f8[:, ::1])",
    notice="compiling the solver for large panels. This happens once and takes about 10 seconds.",
)

"""The compiled entry point: eight chains of problems, each started from the last in its chain."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.entry import TARGETS, Floats, Integers
from panel_trop.solver.jit import EntryPoint, kernel
from panel_trop.solver.packed.algebra import clear, dot, transpose
from panel_trop.solver.packed.factors import compact
from panel_trop.solver.packed.sweeps import fit_at, solve_eight
from panel_trop.solver.packed.workspace import READERS, Lines, Work
from panel_trop.solver.simd import (
    LANES,
    Buffer,
    Pack,
    anywhere,
    choose,
    pack,
    singles,
    view,
    window,
)

Singles = NDArray[np.float32]

_lines, _work = READERS[Lines], READERS[Work]


@kernel
def _take_out_levels(side: Lines, other: Lines, penalty: Pack) -> None:
    """Subtract each line's weighted mean, which keeps digits for what varies nearby."""
    for j in range(side.size):
        cells, reach = 0, pack(0.0)
        for s in range(other.size):
            present = side.y[j, s] > -math.inf
            if anywhere(1.0 - present):
                side.lacking[j, cells], side.absent[j, cells] = s, 1.0 - present
                side.y[j, s] = choose(present, side.y[j, s], 0.0)
                cells += 1
            reach += present * other.weight[s]
        side.ridge[j] = 0.5 * penalty / side.weight[j]
        side.n_lacking[j], side.reach[j] = cells, reach + 1e-30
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


@kernel
def _deal(side: Lines, lane: int, weights: Buffer, p: int) -> None:
    for j in range(side.size):
        singles(side.weight)[LANES * j + lane] = weights[p, j]


def _solve_packs(
    addresses: Integers,
    stack: Singles,
    row_weights: Singles,
    column_weights: Singles,
    penalties: Floats,
    problem_table: Integers,
    target_table: Integers,
    turns: Integers,
    settings: Floats,
    stop: Integers,
    watched_cells: Integers,
    start: Floats,
    rank: int,
    fitted_out: Floats,
    report_out: Floats,
) -> int:
    table = view(addresses)
    rows, columns, work = _lines(table), _lines(window(table, 1, 0)), _work(window(table, 2, 0))
    n, m, panels, raw = rows.size, columns.size, view(stack), singles(work.raw)
    problems, targets, order = view(problem_table), view(target_table), view(turns)
    watched, factor, line = view(watched_cells), view(start), singles(work.line)
    fitted, report = view(fitted_out), view(report_out)
    for k in range(rank):
        for s in range(m):
            columns.factor[k + 1, s] = factor[k, s]
    for turn in range(turns.shape[0]):
        if stop[0]:
            break
        for lane in range(LANES):
            p = order[turn, lane]
            panel = window(panels, problems[p, 3] * m, 0)
            for s in range(m if turn == 0 or problems[p, 3] != watched[lane, 2] else 0):
                for j in range(n):
                    raw[s, LANES * j + lane] = panel[s, j]
            if turn and problems[p, 3] == watched[lane, 2]:
                q = order[turn - 1, lane]
                for c in range(problems[q, 1], problems[q, 2]):
                    j, s = targets[c, 0], targets[c, 1]
                    raw[s, LANES * j + lane] = panel[s, j]
            for c in range(problems[p, 1], problems[p, 2]):
                raw[targets[c, 1], LANES * targets[c, 0] + lane] = math.nan
            c = problems[p, 1]
            watched[lane, 0], watched[lane, 1] = targets[c, 0], targets[c, 1]
            watched[lane, 2], line[lane] = problems[p, 3], view(penalties)[p]
            _deal(rows, lane, view(row_weights), p)
            _deal(columns, lane, view(column_weights), p)
        penalty = work.line[0]
        _read_panels(rows, columns, penalty, work)
        clear(columns.factor, 0, pack(1.0), m)
        rank, sweeps, done = solve_eight(
            rows, columns, work, penalty, pack(0.0), watched, rank, view(settings), view(stop)
        )
        work.line[0] = done
        for lane in range(LANES):
            p = order[turn, lane]
            report[p, 0], report[p, 1], report[p, 2] = line[lane], rank, sweeps
            for c in range(problems[p, 1], problems[p, 2]):
                fitted[c] = fit_at(rows, columns, rank, lane, targets[c, 0], targets[c, 1])
        clear(columns.factor, 0, 1.0 - done, (rank + 1) * m)
        rank = compact(columns, rank)
    for k in range(rank):
        for s in range(m):
            factor[k, s] = singles(columns.factor)[k + 1, LANES * s + LANES - 1]
    return rank


solve_packs = EntryPoint(
    _solve_packs,
    "i8(i8[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f8[::1], i8[:, ::1], i8[:, ::1],"
    " i8[:, ::1], f8[::1], i8[::1], i8[:, ::1], f8[:, ::1], i8, f8[::1], f8[:, ::1])",
)

"""The compiled entry point: eight chains of problems, each started from the last in its chain."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.entry import Floats, Integers
from panel_trop.solver.jit import EntryPoint, kernel
from panel_trop.solver.packed.algebra import clear, dot, transpose
from panel_trop.solver.packed.factors import compact
from panel_trop.solver.packed.posing import LEAST_PENALTY, MOST_PENALTY, linked, weigh
from panel_trop.solver.packed.sweeps import fit_at, solve_eight
from panel_trop.solver.packed.workspace import READERS, Lines, Work
from panel_trop.solver.signals import STOP, await_python, leave_python
from panel_trop.solver.simd import LANES, Pack, anywhere, choose, pack, singles, view, window

_FIRST, _END = 4, 5  # columns of the table of problems
_FEWEST = 4  # problems that are worth a pack
_BLOWN_UP = 1e8  # in the factors' sum of squares, where the outcome's spread is 1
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
        side.ridge[j], side.ones[j] = 0.5 * penalty / side.weight[j], 1.0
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
def _place(work: Work, lane: int, unit: int, period: int, tall: bool, value: float) -> None:
    j, s = (unit, period) if tall else (period, unit)
    singles(work.raw)[s, LANES * j + lane] = value


def _solve_packs(
    addresses: Integers,
    stack: Floats,
    masks: NDArray[np.uint8],
    unit_distances: Floats,
    time_distances: Floats,
    problem_table: Integers,
    panels: Integers,
    rate_table: Floats,
    target_table: Integers,
    scale: float,
    slack: float,
    tolerance: float,
    free_sweeps: int,
    signal_table: Integers,
    start: Floats,
    rank: int,
    room: Floats,
    which: Integers,
    fitted_out: Floats,
    report_out: Floats,
) -> int:
    """Solve the problems that suit single precision, with their targets hidden.

    The panels of `stack` are by period. `room` has a row for each problem's weights and penalty.
    Returns the rank, or −1 if too few problems are suited.
    """
    table, signals = view(addresses), view(signal_table)
    leave_python(signals)
    rows, columns, work = _lines(table), _lines(window(table, 1, 0)), _work(window(table, 2, 0))
    _, n_periods, n_units = stack.shape
    m, tall, line, suited = columns.size, n_units >= n_periods, singles(work.line), 0
    problems, targets, rates = view(problem_table), view(target_table), view(rate_table)
    factor, fitted, report = view(start), view(fitted_out), view(report_out)
    across = view(room)
    along, penalties = window(across, 0, n_units), window(across, 0, n_units + n_periods)
    for p in range(len(panels)):
        own, near = window(across, p, 0), window(along, p, 0)
        log = math.log(rates[p, 2]) - math.log(scale)
        log += weigh(own, window(view(unit_distances), problems[p, 0], 0), n_units, rates[p, 0])
        log += weigh(near, window(view(time_distances), problems[p, 1], 0), n_periods, rates[p, 1])
        good = LEAST_PENALTY < log < MOST_PENALTY and problems[p, _END] > problems[p, _FIRST]
        usable = window(view(masks), panels[p] * n_periods, 0)
        for c in range(problems[p, _FIRST], problems[p, _END]):
            good = good and linked(usable, n_units, n_periods, window(targets, c, 0), own, near)
        penalties[p, 0], which[suited] = math.exp(log), p
        suited += good
    if suited < _FEWEST:
        await_python(signals)
        return -1
    for k in range(rank):
        for s in range(m):
            columns.factor[k + 1, s] = factor[k, s]
    # Each lane takes a run of the problems. The last is repeated to fill the pack.
    turns, shrink = -(-suited // LANES), 1.0 / scale
    row_weights, column_weights = (across, along) if tall else (along, across)
    for turn in range(turns):
        if signals[STOP]:
            break
        for lane in range(LANES):
            p = which[min(lane * turns + turn, suited - 1)]
            before = which[min(lane * turns + max(turn - 1, 0), suited - 1)]
            panel = window(view(stack), panels[p] * n_periods, 0)
            usable = window(view(masks), panels[p] * n_periods, 0)
            for t in range(n_periods * (turn == 0 or panels[p] != panels[before])):
                for i in range(n_units):
                    _place(
                        work, lane, i, t, tall, shrink * panel[t, i] if usable[t, i] else math.nan
                    )
            for c in range(problems[before, _FIRST], problems[before, _END]):
                i, t = targets[c, 0], targets[c, 1]
                _place(work, lane, i, t, tall, shrink * panel[t, i] if usable[t, i] else math.nan)
            for c in range(problems[p, _FIRST], problems[p, _END]):
                i, t = targets[c, 0], targets[c, 1]
                work.watched[lane, 0], work.watched[lane, 1] = (i, t) if tall else (t, i)
                _place(work, lane, i, t, tall, math.nan)
            for j in range(rows.size):
                singles(rows.weight)[LANES * j + lane] = row_weights[p, j]
            for s in range(m):
                singles(columns.weight)[LANES * s + lane] = column_weights[p, s]
            line[lane] = penalties[p, 0]
        penalty = work.line[0]
        _read_panels(rows, columns, penalty, work)
        clear(columns.factor, 0, pack(1.0), m)
        rank, sweeps, done = solve_eight(
            rows, columns, work, penalty, rank, slack, tolerance, free_sweeps, signals
        )
        work.line[0] = done
        for lane in range(LANES):
            p = which[min(lane * turns + turn, suited - 1)]
            report[p, 0], report[p, 1], report[p, 2] = (
                slack if line[lane] else math.inf,
                rank,
                sweeps,
            )
            for c in range(problems[p, _FIRST], problems[p, _END]):
                j, s = (targets[c, 0], targets[c, 1]) if tall else (targets[c, 1], targets[c, 0])
                fitted[c] = scale * fit_at(rows, columns, rank, lane, j, s)
        # An unsolved problem still starts the next better than nothing does, unless it blew up.
        size = (rank + 1) * m
        sound = dot(columns.factor, 0, columns.factor, 0, size) < _BLOWN_UP
        clear(columns.factor, 0, 1.0 - sound, size)
        rank = compact(columns, rank)
    for k in range(rank):
        for s in range(m):
            factor[k, s] = singles(columns.factor)[k + 1, LANES * s]
    await_python(signals)
    return rank


solve_packs = EntryPoint(
    _solve_packs,
    "i8(i8[:, ::1], f8[:, :, ::1], u1[:, :, ::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], i8[::1],"
    " f8[:, ::1], i8[:, ::1], f8, f8, f8, i8, i8[::1], f8[:, ::1], i8, f8[:, ::1], i8[::1],"
    " f8[::1], f8[:, ::1])",
    notice="compiling the solver for tuning. This happens once and takes about 10 seconds.",
)

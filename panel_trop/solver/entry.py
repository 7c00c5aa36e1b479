"""The compiled entry point: problems on panels of one shape, each started from the last."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats
from panel_trop.solver.certificate import gradient, power_iteration
from panel_trop.solver.dense import clear, multiply, padded, transpose
from panel_trop.solver.fixed_effects import (
    connected,
    find_groups,
    isolate,
    prepare,
    rejoin,
    weigh_cells,
    weigh_lines,
)
from panel_trop.solver.jit import EntryPoint, kernel
from panel_trop.solver.low_rank import SCALE, solve_one
from panel_trop.solver.regression import apply_covariates, prepare_covariates
from panel_trop.solver.simd import LANES, Buffer, load, maximum, splat, store, total, view, window
from panel_trop.solver.workspace import READERS, Covariates, Iterates, Links, Scratch, Side

Integers = NDArray[np.int64]

PROBE = -1.0  # as λ_nn: solve with no low-rank term, and report λ_max
REPORT_COLUMNS = 4  # gap, rank, sweeps, λ_max; the coefficients follow

_side = READERS[Side]
_links = READERS[Links]
_covariates = READERS[Covariates]
_scratch = READERS[Scratch]
_history = READERS[Iterates]


@kernel
def _take_out_means(side: Side, values: Buffer, other_size: int) -> float:
    """Move each line's mean to its baseline, and count the cells. Masked ones must be zero."""
    everything = 0.0
    for j in range(0, side.size, LANES):
        sums = cells = splat(0.0)
        for s in range(other_size):
            sums = sums + load(values, s, j)
            cells = cells + load(side.mask, s, j)
        mean = sums / maximum(cells, 1.0)
        store(side.baseline, 0, j, mean)
        for s in range(other_size):
            store(values, s, j, load(values, s, j) - mean * load(side.mask, s, j))
        everything += total(cells)
    return everything


@kernel
def _read_panel(
    rows: Side,
    columns: Side,
    x: Covariates,
    scratch: Scratch,
    y: Buffer,
    mask: Buffer,
    raw: Buffer,
    scale: float,
) -> float:
    """Copy the panel in, less its row and column means and divided by the returned scale.

    That is `scale` if it is positive, and otherwise the spread of what is left.
    """
    n = rows.size
    m = columns.size
    outcome = scratch.outcome
    by_row = columns.y
    for j in range(n):
        store(by_row, j, padded(m) - LANES, splat(0.0))
        for s in range(m):
            columns.mask[j, s] = 1.0 if mask[j, s] else 0.0
            by_row[j, s] = y[j, s] if mask[j, s] else 0.0
    for k in range(x.size):
        for j in range(n):
            for s in range(m):
                x.raw[k * m + s, j] = raw[k * n + j, s]
    transpose(rows.mask, columns.mask, n, m)
    transpose(outcome, by_row, n, m)
    _take_out_means(rows, outcome, m)
    transpose(by_row, outcome, m, n)
    everything = _take_out_means(columns, by_row, n)
    transpose(outcome, by_row, n, m)
    if not scale > 0.0:
        squares = 0.0
        for s in range(m):
            for j in range(n):
                squares += outcome[s, j] * outcome[s, j]
        scale = math.sqrt(squares / everything) if squares > 0.0 else 1.0
    for s in range(m):
        for j in range(0, n, LANES):
            store(outcome, s, j, load(outcome, s, j) / scale)
    return scale


@kernel
def _read_counts(side: Side, counts: Buffer) -> None:
    """Copy in how many times each line stands in the panel."""
    for j in range(side.size):
        side.count[j] = counts[j]
        side.root[j] = math.sqrt(counts[j])
        side.real[j] = 1.0


@kernel
def _largest_gradient(rows: Side, columns: Side, scratch: Scratch) -> float:
    """Return ``λ_max = ‖2 w∘residual‖₂``, the least λ_nn at which ``L = 0`` is optimal."""
    m = columns.size
    gradient(rows, columns, 1.0, scratch)
    multiply(scratch.square, scratch.tall, scratch.tall, m, rows.size, m, True)
    clear(scratch.line, 0, m)
    for s in range(m):
        scratch.line[s] = math.sqrt(scratch.square[s, s]) * (1.5 + math.sin(1.0 + s * s))
    return math.sqrt(max(power_iteration(m, 60, scratch), 0.0))


def _solve_batch(
    addresses: Integers,
    y: Floats,
    mask: NDArray[np.uint8],
    covariates: Floats,
    row_counts: Floats,
    column_counts: Floats,
    row_distances: Floats,
    column_distances: Floats,
    problem_table: Integers,
    panel_of: Integers,
    rate_table: Floats,
    target_table: Integers,
    settings: Floats,
    stop_flag: Integers,
    start: Floats,
    rank: int,
    fitted_out: Floats,
    report_out: Floats,
) -> int:
    """Solve the problems of `batch.solve` in order, and return the rank left in `start`.

    The n rows are the panel's long side, and `rate_table` holds their λ, the columns' and λ_nn.
    Another thread can set `stop_flag`, after which the outputs mean nothing.
    """
    n = len(row_counts)
    m = len(column_counts)
    problems = view(problem_table)
    rates = view(rate_table)
    targets = view(target_table)
    fitted = view(fitted_out)
    report = view(report_out)
    factor = view(start)
    table = view(addresses)
    stopped = view(stop_flag)
    columns = _side(table)
    rows = _side(window(table, 1, 0))
    links = _links(window(table, 2, 0))
    x = _covariates(window(table, 3, 0))
    scratch = _scratch(window(table, 4, 0))
    history = _history(window(table, 5, 0))
    panels = view(y)
    masks = view(mask)
    scale = settings[SCALE]
    current = -1
    _read_counts(rows, view(row_counts))
    _read_counts(columns, view(column_counts))
    for k in range(rank):
        for s in range(m):
            columns.factor[k, s] = factor[k, s]
    for p in range(problem_table.shape[0]):
        if stopped[0]:
            break
        fresh = panel_of[p] != current
        if fresh:
            current = panel_of[p]
            panel = window(panels, current * n, 0)
            usable_cells = window(masks, current * n, 0)
            scale = _read_panel(
                rows, columns, x, scratch, panel, usable_cells, view(covariates), scale
            )
            find_groups(rows, m, scratch.tags)
            find_groups(columns, n, scratch.tags)
        j0 = problems[p, 2]
        s0 = problems[p, 3]
        row_group = column_group = 0
        if j0 >= 0:
            rows.mask[s0, j0] = columns.mask[j0, s0] = 0.0
            row_group = isolate(rows, j0)
            column_group = isolate(columns, s0)
        row_distance = window(view(row_distances), problems[p, 0], 0)
        column_distance = window(view(column_distances), problems[p, 1], 0)
        # The largest weight is made 1, so the penalty grows by the same factor, exp(log_factor).
        log_factor = weigh_lines(rows, row_distance, rates[p, 0], scratch.line)
        log_factor += weigh_lines(columns, column_distance, rates[p, 1], scratch.line)
        penalty = math.inf if rates[p, 2] == PROBE else rates[p, 2] / scale * math.exp(log_factor)
        weigh_cells(rows, columns, penalty, scratch)
        weigh_cells(columns, rows, penalty, scratch)
        prepare(rows, columns, links)
        usable = x.size == 0 or prepare_covariates(rows, columns, links, x, scratch)
        if usable:
            if fresh or x.size or not report[p - 1, 0] < math.inf:
                clear(x.coefficient, 0, x.size)
                apply_covariates(rows, columns, x, scratch)
            found, sweeps, gap = solve_one(
                rows, columns, links, x, scratch, history, penalty, rank, view(settings), stopped
            )
            if penalty < math.inf:
                rank = found if gap < math.inf else 0
            if not gap < math.inf:  # whatever went wrong must not reach the next problem
                clear(history.state, 0, history.head + m * padded(m))
                clear(scratch.line, 0, 4 * padded(n))
            report[p, 0] = gap
            report[p, 1] = found
            report[p, 2] = sweeps
            if rates[p, 2] == PROBE:
                largest = _largest_gradient(rows, columns, scratch)
                report[p, 3] = largest * scale * math.exp(-log_factor)
            for k in range(x.size):
                report[p, REPORT_COLUMNS + k] = x.coefficient[k] * scale
            for c in range(problems[p, 4], problems[p, 5]):
                j = targets[c, 0]
                s = targets[c, 1]
                if connected(rows, columns, links, j, s):
                    fit = (scratch.outcome[s, j] - scratch.residual[s, j]) * scale
                    fitted[c] = fit + rows.baseline[j] + columns.baseline[s]
        if j0 >= 0:
            rows.mask[s0, j0] = columns.mask[j0, s0] = 1.0
            rejoin(rows, j0, row_group)
            rejoin(columns, s0, column_group)
    for k in range(rank):
        for s in range(m):
            factor[k, s] = columns.factor[k, s]
    return rank


solve_batch = EntryPoint(
    _solve_batch,
    "i8(i8[:, ::1], f8[:, ::1], u1[:, ::1], f8[:, :, ::1], f8[::1], f8[::1], f8[:, ::1],"
    " f8[:, ::1], i8[:, ::1], i8[::1], f8[:, ::1], i8[:, ::1], f8[::1], i8[::1], f8[:, ::1], i8,"
    " f8[::1], f8[:, ::1])",
    notice="compiling the solver. This happens once and takes about 15 seconds.",
)

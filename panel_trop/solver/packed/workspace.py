"""The memory of the packed solver. Nothing in it is set until a kernel writes it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.simd import LANES, IntegerBuffer, Packs, builtin

DEPTH = 3  # iterates that Anderson acceleration combines. In single precision more can stall it
INPUT, SAFE = 2 * DEPTH, 2 * DEPTH + 1  # rows of Work.past
_BYTES = 4 * LANES  # of a pack


class Lines:
    """The rows or the columns of eight panels. The columns are the short side."""

    size: int
    y: Packs  # (line, cell): the outcome less its levels, and 0 where it is hidden
    level: Packs
    weight: Packs
    ones: Packs
    reach: Packs  # the weight of the other side's lines that each line observes
    ridge: Packs  # the penalty over twice the weight
    gain: Packs  # what each line adds to the sum of squares explained
    factor: Packs  # row 0 is α or β, and the factors follow, with no padding between them
    leverage: Packs  # for each row of `factor`, data / (data + penalty) in the last ridge step
    n_lacking: IntegerBuffer  # for each line, the cells that any of the problems hides
    lacking: IntegerBuffer  # which they are
    absent: Packs  # and 1 in the problems that do


class Work:
    """Storage with no meaning between kernels, unless it is marked as kept."""

    widest: int  # the most lacking cells of a line that the square buffers can hold
    raw: Packs  # kept: the panels, column by column, with NaN for a hidden cell
    watched: IntegerBuffer  # kept: the row and column of one target of each problem
    fit: Packs  # kept: the fit there
    x: Packs  # (unknown, line), like the next five: the design of a ridge step,
    weighted: Packs  # the same times the weights,
    own: Packs  # and with one line's lacking cells left out
    forward: Packs  # the lines' forward solutions,
    pivot: Packs  # their inverse pivots,
    step: Packs  # and their multipliers
    right: Packs  # (line, unknown)
    complete: Packs  # four squares
    gram: Packs
    reduced: Packs
    basis: Packs  # that in which the complete lines' Gram matrix is tridiagonal
    inverse: Packs  # of the pivots in `reduced`
    mean: Packs  # of each factor in the design
    spread: Packs  # and its weighted sum of squares
    line: Packs  # two rows
    past: Packs  # kept: DEPTH outputs of a sweep, DEPTH steps, its input, and a safe iterate
    inner: Packs  # kept: the inner products of those steps
    sigma: Packs  # kept: ‖V_k‖² before the sweep


RECORDS = (Lines, Lines, Work)  # rows of the address table
READERS: dict[type, Any] = {record: builtin(f"read_{record.__name__}") for record in RECORDS}


@functools.lru_cache(maxsize=512)
def _layout(n: int, m: int) -> tuple[NDArray[np.int64], int]:
    """Return the table of byte offsets and strides, and the number of packs in all."""
    wide = max(m, DEPTH) + 3

    def lines(size: int, other: int) -> dict[str, Any]:
        cells = dict.fromkeys(("y", "lacking", "absent"), (size, other | 1))
        return {"size": size, "factor": (m + 1, size), "leverage": (1, wide)} | cells

    work = (
        {
            "widest": wide - 1,
            "raw": (m, n),
            "right": (n, wide | 1),
            "line": (2, wide),
            "watched": (LANES, 2),
            "inner": (DEPTH, DEPTH),
        }
        | {"past": (2 * DEPTH + 2, (m + 1) * m)}
        | dict.fromkeys(
            ("x", "weighted", "own", "forward", "pivot", "step"), (wide, (n + 1) | 1)
        )  # odd strides spare the cache
        | dict.fromkeys(("complete", "gram", "reduced", "basis"), (wide, wide | 1))
    )
    table, used = np.zeros((len(RECORDS), len(Work.__annotations__), 2), np.int64), 0
    shapes = (n, lines(n, m)), (m, lines(m, n)), (wide, work)  # (default length, the rest)
    for row, record, (length, given) in zip(table, RECORDS, shapes, strict=True):
        for entry, name in zip(row, record.__annotations__, strict=False):
            shape = given.get(name, (1, length))
            if isinstance(shape, int):
                entry[1] = shape
            else:
                entry[:] = _BYTES * used, shape[1]
                used += shape[0] * shape[1]
    return table, used


def allocate(n: int, m: int) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Return memory, which the caller must keep alive, and the table of addresses into it."""
    offsets, size = _layout(n, m)
    memory = np.empty(LANES * (size + 2), np.float32)
    table = offsets.copy()
    table[:, :, 0] += (memory.__array_interface__["data"][0] + 63) & -64
    return memory, table.reshape(len(RECORDS), -1)

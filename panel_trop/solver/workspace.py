"""The memory of one batch of solves, carved from a single allocation.

The panel is turned so that its ``n`` rows are the long side and its ``m`` columns the short one.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.simd import LANES, Buffer, IntegerBuffer, builtin

DEPTH = 7  # iterates that Anderson acceleration combines


class Side:
    """The rows or the columns of the panel; each one is a "line".

    Matrices over the panel are (other side) × (this side), so a vector spans eight lines.
    Lines with the same mask form a group.
    """

    size: int
    effect: Buffer  # α or β
    factor: Buffer  # Uᵀ or Vᵀ
    y: Buffer  # outcome less covariates
    mask: Buffer
    share: Buffer  # each cell's weight in its line's mean
    link: Buffer  # (group, other side's group): the latter's share of the former's reach
    real: Buffer  # 1 for each line, 0 in the padding
    baseline: Buffer  # the mean that was taken out of the outcome
    count: Buffer  # multiplicity in a bootstrap draw
    root: Buffer  # its square root
    weight: Buffer  # count × exp(−rate × distance), the largest exponential being 1
    part: Buffer  # weight as a share of all the lines', in one column
    within: Buffer  # weight as a share of the line's group
    inverse_reach: Buffer  # zero where the reach is too faint to invert
    mass: Buffer  # total weight of the line's cells
    ridge: Buffer  # the penalty in the line's own normalised regression
    leverage: Buffer  # for each factor, data / (data + penalty) in the last ridge step
    group: IntegerBuffer
    n_groups: IntegerBuffer
    member: IntegerBuffer  # one line of each group
    n_lacking: IntegerBuffer  # the number of masked cells in a line of each group
    lacking: IntegerBuffer  # which they are
    log_total: Buffer  # log weight of each group
    log_reach: Buffer  # log weight of the other side's lines that each group observes


class Links:
    """The graph of column groups on which the fixed effects are solved."""

    chain: Buffer
    offset: Buffer
    block: Buffer
    level: Buffer
    mean: Buffer
    order: IntegerBuffer
    component: IntegerBuffer
    faint: IntegerBuffer  # whether the links are so weak that they need logarithms


class Covariates:
    """Covariates that are estimated inside the problem. Each is m rows of a buffer."""

    size: int
    raw: Buffer
    partialled: Buffer  # less its weighted fixed effects
    reach: Buffer  # the largest absolute value of each
    gram: Buffer
    curvature: Buffer  # the same matrix once U has absorbed what it can
    coefficient: Buffer


class Scratch:
    """Storage with no meaning between kernels, unless it is marked as kept."""

    slots: int  # Gram matrices that are cached: a power of two
    tags: IntegerBuffer
    grams: Buffer
    complete: Buffer  # the Gram matrix of a line that has every cell
    gram: Buffer  # that of another line
    lanes: Buffer
    moments: Buffer
    tall: Buffer  # three of n × m
    tall2: Buffer
    tall3: Buffer
    square: Buffer  # three of m × m
    square2: Buffer
    square3: Buffer
    line: Buffer  # four rows of length n
    outcome: Buffer  # kept: the standardised outcome, m × n
    residual: Buffer  # kept: m × n
    previous: Buffer  # kept: the residual one sweep earlier


class Iterates:
    """The iterate ``(φ, β, V)`` as one vector, and its past."""

    head: int  # entries before V
    state: Buffer
    past: Buffer  # DEPTH outputs, DEPTH steps, the last input, and a safe iterate
    gram: Buffer
    sigma: Buffer  # ‖V_k‖² before the sweep


RECORDS = (Side, Side, Links, Covariates, Scratch, Iterates)  # rows of the address table
#: Compiled functions that read a row as a record. A field is two words: an address and a stride,
#: or nothing and a number.
READERS: dict[type, Any] = {record: builtin(f"read_{record.__name__}") for record in RECORDS}


@functools.lru_cache(maxsize=512)
def _layout(n: int, m: int, k: int) -> tuple[NDArray[np.int64], int]:
    """Return the table of byte offsets and strides, and the number of doubles in all."""

    def side(size: int, other: int) -> dict[str, Any]:
        panels = dict.fromkeys(("y", "mask", "share"), (other, size))
        return {
            "size": size,
            "factor": (m, size),
            "link": (size, other),
            "lacking": (size, other),
            "part": (size, 1),
        } | panels

    def whole(size: int) -> int:
        return -(-size // LANES) * LANES

    slots = 32 if m <= 128 else 4
    head = whole(k) + whole(m)
    triangle = m * (m + 1) // 2
    shapes: list[tuple[int, dict[str, Any]]] = [  # (default length, the rest)
        (m, side(m, n)),
        (n, side(n, m)),
        (m, {"chain": (m, m), "offset": (m, m), "block": (n, m)}),
        (
            0,
            {"size": k, "reach": (1, k), "gram": (k, k), "curvature": (k, k)}
            | dict.fromkeys(("raw", "partialled"), (k * m, n)),
        ),
        (
            2 * n + slots,
            {"slots": slots, "grams": (slots, triangle + m + LANES), "line": (4, max(n, k))}
            | {"lanes": (triangle + 6 * m, LANES), "moments": (m + 2 + n, 2 * LANES)}
            | dict.fromkeys(("complete", "gram"), (m + 1, m))
            | dict.fromkeys(("tall", "tall2", "tall3"), (n, m))
            | dict.fromkeys(("square", "square2", "square3"), (m, m))
            | dict.fromkeys(("outcome", "residual", "previous"), (m, n)),
        ),
        (
            m,
            {
                "head": head,
                "past": (2 * DEPTH + 2, head + m * whole(m)),
                "gram": (DEPTH + 1, DEPTH),
            },
        ),
    ]
    table = np.zeros((len(RECORDS), len(Side.__annotations__), 2), np.int64)
    used = whole(k)  # the state: φ comes first, and the columns' β and V follow it
    for row, record, (length, given) in zip(table, RECORDS, shapes, strict=True):
        for entry, name in zip(row, record.__annotations__, strict=False):
            shape = given.get(name, (1, length))
            if isinstance(shape, int):
                entry[1] = shape
            elif name not in ("state", "coefficient"):
                entry[:] = 8 * used, whole(shape[1])
                used += shape[0] * whole(shape[1])
    return table, used


def allocate(n: int, m: int, k: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Return zeroed memory, and the table of addresses into it: a row for each of `RECORDS`.

    The caller must keep the memory alive while the table is in use.
    """
    offsets, size = _layout(n, m, k)
    memory = np.zeros(size + LANES)
    table = offsets.copy()
    table[:, :, 0] += (memory.__array_interface__["data"][0] + 63) & -64
    return memory, table.reshape(len(RECORDS), -1)

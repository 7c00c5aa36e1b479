"""The solver's interface: arrays in, predictions and a certificate out."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panel_trop.memory import Remembers
from panel_trop.solver.entry import PROBE, REPORT_COLUMNS, TARGETS, Floats, Integers, solve_batch
from panel_trop.solver.workspace import allocate

__all__ = [
    "COMPARING",
    "EXACT",
    "PROBE",
    "RESAMPLING",
    "ROUGH",
    "SCREENING",
    "TARGETS",
    "TUNING",
    "Accuracy",
    "Problems",
    "Solutions",
    "solve",
]

_local = threading.local()
_NEVER = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Accuracy:
    """When a solve stops: both the relative duality gap and the change in the fit are small.

    `change` is in standard deviations of the outcome net of its row and column means. A
    positive `slack` lets far periods be merged; see `windows`. With `unpacked`, the problems go
    to the packed solver, and those that it cannot take are solved to that accuracy.
    """

    gap: float
    change: float
    max_sweeps: int = 3000
    refinements: int = 0
    slack: float = 0.0
    unpacked: Accuracy | None = None

    @property
    def singly(self) -> Accuracy:
        """The accuracy for the solver of single problems."""
        return self.unpacked or self


EXACT = Accuracy(gap=1e-5, change=3e-5, refinements=3)
RESAMPLING = Accuracy(gap=1e-4, change=2e-4, slack=0.005)
ROUGH = Accuracy(gap=1e-3, change=1e-3, max_sweeps=500)
SCREENING = Accuracy(gap=1e-2, change=5e-3, max_sweeps=500, slack=0.3)
TUNING = Accuracy(gap=1e-2, change=1e-3, slack=0.02, unpacked=ROUGH)
COMPARING = Accuracy(gap=3e-2, change=3e-3, slack=0.3, unpacked=SCREENING)


@dataclass(frozen=True)
class Problems(Remembers):
    """P weighted problems on one panel, solved in order, each started from the one before.

    Copies share its memory, so one that changes more than `lambdas` must be given its own.

    Attributes
    ----------
    unit_distances, time_distances : (·, N) and (·, T) arrays
        Tables of distances, shared by the problems.
    table : (P, 6) integer array
        The row of each distance table; the unit and period of one more masked cell, or −1
        for none, or `TARGETS` for all that the problem predicts, which must be usable;
        and the start and end of the problem's rows in `targets`.
    lambdas : (P, 3) array
        ``λ_unit, λ_time, λ_nn``. With `PROBE` as ``λ_nn`` the solve reports ``λ_max``.
    targets : (C, 2) integer array
        The unit and period of each cell to predict.
    panels : (P,) integer array, optional
        Where the outcome is a stack of panels, the one that each problem is on.
    """

    unit_distances: Floats
    time_distances: Floats
    table: Integers
    lambdas: Floats
    targets: Integers
    panels: Integers | None = None
    _memory: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True)
class Solutions:
    """The fit at each target (NaN if nothing connects it), and a report for each problem.

    `gap` bounds the relative duality gap. It is inf for a solve that was not certified, and
    NaN where the covariates are not identified. `factors` can start a later call.
    """

    fitted: Floats
    gap: Floats
    rank: Floats
    sweeps: Floats
    lambda_max: Floats
    coefficients: Floats
    factors: Floats

    @staticmethod
    def joined(parts: Sequence[Solutions]) -> Solutions:
        """Return the solutions of several calls as those of one."""
        if len(parts) == 1:
            return parts[0]
        names = [part.name for part in fields(Solutions)][:-1]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[-1], **arrays)


@contextmanager
def stoppable(flag: Integers) -> Iterator[None]:
    """Make this thread's solves raise `InterruptedError` soon after ``flag[0]`` is set."""
    before = getattr(_local, "stop", _NEVER)
    _local.stop = flag
    try:
        yield
    finally:
        _local.stop = before


@contextmanager
def interruptible() -> Iterator[Integers]:
    """Yield this thread's flag for compiled code to watch, and raise afterwards if it is set."""
    stop = getattr(_local, "stop", _NEVER)
    yield stop
    if stop[0]:
        raise InterruptedError


def starting_from(start: Floats | None, short: int) -> tuple[Floats, int]:
    """Return room for the factors of the short side, and the rank of the start put there."""
    factors = np.empty((short, short))
    if start is None or start.shape[1] != short:
        return factors, 0
    factors[: len(start)] = start
    return factors, len(start)


def own(array: NDArray[np.generic], dtype: type = np.float64) -> NDArray[np.generic]:
    """Return an array as compiled code takes it, which is the same one if it can be."""
    result: NDArray[np.generic] = np.ascontiguousarray(array, dtype)
    return result if result.flags.writeable else result.copy()


def solve(
    outcome: Floats,
    usable: NDArray[np.bool_],
    problems: Problems,
    *,
    covariates: Floats | None = None,
    counts: Floats | None = None,
    accuracy: Accuracy = EXACT,
    start: Floats | None = None,
    scale: float = 0.0,
) -> Solutions:
    """Minimise ``Σ w (Y − α − β − Xφ − L)² + λ_nn ‖L‖_*`` for each problem.

    The weights are ``w_js = exp(−λ_unit d_j) exp(−λ_time d_s)`` on usable cells.

    Parameters
    ----------
    outcome, usable : (N, T) or (B, N, T) arrays
        The outcome is read only where `usable` is true. A stack shares the other arguments.
    covariates : (K, N, T) array, optional
        Finite everywhere.
    counts : (N,) array, optional
        How many times each unit stands in the panel.
    start : array, optional
        `Solutions.factors` of a similar problem. Ignored if its shape does not fit.
    scale : float, optional
        The unit of `Accuracy.change`, where the panel is a part of the one that should set it.

    Examples
    --------
    >>> y = np.add.outer([0.0, 1.0, 5.0], [0.0, 2.0])
    >>> one = Problems(np.zeros((1, 3)), np.zeros((1, 2)), np.array([[0, 0, 2, 1, 0, 1]]),
    ...                np.array([[0.0, 0.0, 1.0]]), np.array([[2, 1]]))
    >>> solve(y, np.ones((3, 2), bool), one).fitted.round(9)
    array([7.])
    """
    n_units, n_periods = outcome.shape[-2:]
    x = np.empty((0, n_units, n_periods)) if covariates is None else covariates
    shapes = x.shape[1:], (problems.unit_distances.shape[1], problems.time_distances.shape[1])
    if shapes != (outcome.shape[-2:],) * 2 or usable.shape != outcome.shape:
        raise ValueError("The panel, its mask, covariates and distances differ in shape.")
    sides = [
        (np.ones(n_units) if counts is None else counts, problems.unit_distances),
        (np.ones(n_periods), problems.time_distances),
    ]
    table, lambdas, targets = (
        np.zeros((len(problems.table), 7), np.int64),
        problems.lambdas,
        problems.targets,
    )
    table[:, :6], table[:, 6] = problems.table, 0 if problems.panels is None else problems.panels
    if n_units < n_periods:
        outcome, usable, x = outcome.swapaxes(-1, -2), usable.swapaxes(-1, -2), x.swapaxes(1, 2)
        sides = sides[::-1]
        table, lambdas = table[:, [1, 0, 3, 2, 4, 5, 6]], lambdas[:, [1, 0, 2]]
        targets = targets[:, ::-1]
    long, short = outcome.shape[-2:]
    factors, rank = starting_from(start, short)
    fitted = np.full(len(targets), np.nan)
    report = np.full((len(table), REPORT_COLUMNS + len(x)), np.nan)
    settings = np.array(
        [accuracy.gap, accuracy.change, accuracy.max_sweeps, accuracy.refinements, scale]
    )
    memory, addresses = allocate(long, short, len(x))
    with interruptible() as stop:
        rank = solve_batch.load()(
            addresses,
            *(own(array).reshape(-1, short) for array in (outcome, usable)),
            *map(own, (x, sides[0][0], sides[1][0], sides[0][1], sides[1][1])),
            own(table, np.int64),
            own(lambdas),
            own(targets, np.int64),
            *(settings, stop, factors, rank, fitted, report),
        )
    del memory
    gap, ranks, sweeps, lambda_max = report[:, :REPORT_COLUMNS].T
    coefficients = report[:, REPORT_COLUMNS:]
    return Solutions(fitted, gap, ranks, sweeps, lambda_max, coefficients, factors[:rank])

"""The solver's interface: arrays in, predictions and a certificate out."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from panel_trop.aliases import Floats
from panel_trop.runtime.memory import Remembers
from panel_trop.runtime.parallel import stop_flag
from panel_trop.solver.entry import PROBE, REPORT_COLUMNS, Integers, solve_batch
from panel_trop.solver.workspace import allocate

__all__ = ["EXACT", "PROBE", "RESAMPLING", "ROUGH", "Accuracy", "Problems", "Solutions", "solve"]

# The order of the columns once units and periods have changed places.
_TURNED_TABLE = np.array([1, 0, 3, 2, 4, 5])
_TURNED_LAMBDAS = np.array([1, 0, 2])


@dataclass(frozen=True)
class Accuracy:
    """When a solve stops: both the relative duality gap and the change in the fit are small.

    `change` is in standard deviations of the outcome net of its row and column means. A
    positive `slack` lets far periods be merged; see `shortcuts`.
    """

    gap: float
    change: float
    max_sweeps: int = 3000
    refinements: int = 0
    slack: float = 0.0


EXACT = Accuracy(gap=1e-5, change=3e-5, refinements=3)
RESAMPLING = Accuracy(gap=1e-4, change=2e-4, slack=0.005)
ROUGH = Accuracy(gap=1e-3, change=1e-3, max_sweeps=500, slack=0.02)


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
        for none; and the start and end of the problem's rows in `targets`.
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

    def at(self, unit: float, time: float, nn: float) -> Problems:
        """Return the same problems, all at these λ."""
        lambdas = np.empty(self.lambdas.shape)
        lambdas[:] = unit, time, nn
        distances = self.unit_distances, self.time_distances
        return Problems(*distances, self.table, lambdas, self.targets, self.panels, self._memory)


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


def _starting_from(start: Floats | None, short: int) -> tuple[Floats, int]:
    """Return room for the factors of the short side, and the rank of the start put there."""
    factors = np.empty((short, short))
    if start is None or start.shape[1] != short:
        return factors, 0
    factors[: len(start)] = start
    return factors, len(start)


def _buffer(array: NDArray[Any], dtype: type = np.float64) -> NDArray[Any]:
    """Return a copy, which is contiguous, aligned and writable, as compiled code needs."""
    return np.array(array, dtype, order="C")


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
    n_units, n_periods = shape = outcome.shape[-2:]
    x = np.empty((0, *shape)) if covariates is None else covariates
    distances = (problems.unit_distances, problems.time_distances)
    measured = (distances[0].shape[1], distances[1].shape[1])
    if x.shape[1:] != shape or measured != shape or usable.shape != outcome.shape:
        raise ValueError("The panel, its mask, covariates and distances differ in shape.")
    unit_counts = np.ones(n_units) if counts is None else _buffer(counts)
    line_counts = (unit_counts, np.ones(n_periods))
    table = problems.table
    lambdas = problems.lambdas
    targets = problems.targets
    if n_units < n_periods:  # the kernels take the long side as rows
        outcome = outcome.swapaxes(-1, -2)
        usable = usable.swapaxes(-1, -2)
        x = x.swapaxes(1, 2)
        line_counts = line_counts[::-1]
        distances = distances[::-1]
        table = table.take(_TURNED_TABLE, 1)
        lambdas = lambdas.take(_TURNED_LAMBDAS, 1)
        targets = targets[:, ::-1]
    long, short = outcome.shape[-2:]
    panels = np.zeros(len(table), np.int64) if problems.panels is None else problems.panels
    factors, rank = _starting_from(start, short)
    fitted = np.full(len(targets), np.nan)
    report = np.full((len(table), REPORT_COLUMNS + len(x)), np.nan)
    settings = np.array(
        [accuracy.gap, accuracy.change, accuracy.max_sweeps, accuracy.refinements, scale]
    )
    memory, addresses = allocate(long, short, len(x))
    stopped = stop_flag()
    rank = solve_batch.load()(
        addresses,
        _buffer(outcome).reshape(-1, short),
        _buffer(usable, np.bool_).view(np.uint8).reshape(-1, short),
        _buffer(x),
        *line_counts,
        *map(_buffer, distances),
        _buffer(table, np.int64),
        _buffer(panels, np.int64),
        _buffer(lambdas),
        _buffer(targets, np.int64),
        settings,
        stopped,
        factors,
        rank,
        fitted,
        report,
    )
    del memory  # it had to outlive the call, which saw only its addresses
    if stopped[0]:
        raise InterruptedError
    return Solutions(
        fitted=fitted,
        gap=report[:, 0],
        rank=report[:, 1],
        sweeps=report[:, 2],
        lambda_max=report[:, 3],
        coefficients=report[:, REPORT_COLUMNS:],
        factors=factors[:rank],
    )

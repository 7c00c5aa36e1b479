"""What the threads of one job share with compiled code: a flag to stop, and turns in Python.

NumPy lets go of the GIL in most of its calls. Two threads that are both in Python therefore wake
each other thousands of times, and each waking takes longer than the call. So a thread that has
finished a solve stays in compiled code until the other has begun its next. That is only a
courtesy: the wait is short, and nothing but speed depends on it.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from panel_trop.solver.jit import kernel
from panel_trop.solver.simd import IntegerBuffer, exchange

Signals = NDArray[np.int64]

STOP, IN_PYTHON, PATIENCE = range(3)  # entries. The last counts the tries for a turn
_TRIES = 200_000  # about a millisecond, which is the Python between two solves of a draw


def new_signals() -> Signals:
    """Return those of a job that is not stopped, and in which no thread waits."""
    return np.zeros(3, np.int64)


def share_turns(signals: Signals, threads: int) -> None:
    """Set how long each of so many threads waits. Together they waste no more than one would."""
    signals[PATIENCE] = _TRIES // (threads - 1) if threads > 1 else 0


class _Local(threading.local):
    signals = new_signals()


_local = _Local()


@contextmanager
def watching(signals: Signals) -> Iterator[None]:
    """Make this thread's solves take turns, and raise `InterruptedError` soon after a stop."""
    before = _local.signals
    _local.signals = signals
    try:
        yield
    finally:
        _local.signals = before


def stop(signals: Signals) -> None:
    """End the job's solves on the other threads."""
    if _local.signals is signals:  # Ctrl-C came just as `watching` began or ended
        _local.signals = _Local.signals
    signals[STOP] = 1


def watched() -> Signals:
    """Return this thread's signals, for compiled code."""
    return _local.signals


def raise_if_stopped(signals: Signals) -> None:
    """Call this after compiled code, whose results mean nothing if it was stopped."""
    if signals[STOP]:
        raise InterruptedError


@kernel
def leave_python(signals: IntegerBuffer) -> None:
    """Let another thread have its turn."""
    exchange(signals, IN_PYTHON, 0)


@kernel
def await_python(signals: IntegerBuffer) -> None:
    """Wait a moment for this thread's turn."""
    for _ in range(signals[PATIENCE]):
        if not exchange(signals, IN_PYTHON, 1):
            break

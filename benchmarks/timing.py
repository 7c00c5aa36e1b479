"""Times calls on one thread, in processor seconds, and in a new process where memory counts."""

from __future__ import annotations

import multiprocessing
import os
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import panel_trop as pt

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def in_new_process(function: Callable, *arguments: object, **environment: str) -> Any:
    """Return the function's result from a process whose libraries have one thread."""
    with (
        mock.patch.dict(os.environ, ONE_THREAD | environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()


def warm_up() -> None:
    """Keep imports, compiling and warnings out of the calls that follow."""
    warnings.simplefilter("ignore")
    smoking = "packs ~ treated | state + year", pt.datasets.load_prop99()
    pt.trop(*smoking, reps=2, n_jobs=1)
    pt.did(*smoking, reps=2, n_jobs=1).report()


def timed(call: Callable[[], Any], patience: float = 2.0) -> tuple[float, Any]:
    """Return the call's median time and its result. It is repeated for `patience` seconds."""
    seconds: list[float] = []
    while not seconds or sum(seconds) < patience:
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), result


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def rounded(seconds: float) -> str:
    """Write a time with two significant digits."""
    return f"{float(f'{seconds:.2g}'):g}"

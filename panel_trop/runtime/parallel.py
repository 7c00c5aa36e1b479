"""Runs tasks on threads, or on the active joblib back end.

Callers cut their work into tasks without regard to the number of workers, and get the results
in order, so no number depends on where the work ran.
"""

from __future__ import annotations

import functools
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.parallel import ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController

from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.progress import progress_of
from panel_trop.solver.signals import (
    IN_PYTHON,
    STOP,
    Signals,
    new_signals,
    share_turns,
    stop,
    watching,
)

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

# Work is counted in cells swept, about five nanoseconds each.
_WORTH_SHARING = 3e5
_WORTH_INTERRUPTING = 1e7  # compiled code on the main thread would hold up Ctrl-C
_HEAVY_STEP = 3e5  # a larger solve can take a thousand times its count, if its rank is high
_POLL = 0.1  # seconds between reports of progress


class Runner:
    """Runs tasks one after another, silently. Work inside a task uses this."""

    def stage(self, label: str, steps: float, later: float | None = 0.0) -> None:
        """Announce a stage of the job; see `Progress.stage`."""

    def map(
        self,
        function: Callable[[S, T], R],
        shared: S,
        tasks: Sequence[T],
        steps: Iterable[float],
        work: float = np.inf,
    ) -> list[R]:
        """Return ``function(shared, task)`` for each task.

        `shared` holds the panel. `steps` is each task's share of
        the stage, and `work` the rough cost of them all.
        """
        return [function(shared, task) for task in tasks]


SERIAL = Runner()


class _OneBlasThread:
    """Holds BLAS to one thread while any fit runs.

    Some libraries keep one limit for the process, and others, such as MKL, one for each thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be seen)

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def reach_this_thread(self) -> None:
        """Set a worker's own limit, which ends with it. A limit of the process is 1 already."""
        if self._lock.acquire(timeout=1.0):  # Ctrl-C may have left it held
            try:
                for library in self._controller.lib_controllers if self._users else ():
                    if library.user_api == "blas" and library.get_num_threads() != 1:
                        library.set_num_threads(1)
            finally:
                self._lock.release()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def _guarded(
    signals: Signals, function: Callable[[Any, T], R], shared: Any, task: T, part: str = ""
) -> R:
    if type(shared).__module__.startswith("distributed"):  # joblib ran it here, not on Dask
        shared = shared.result()
    with watching(np.require(signals, requirements="W")):  # joblib may have mapped it to a file
        return function(getattr(shared, part) if part else shared, task)


def _serve(jobs: SimpleQueue[Callable[[], None] | None], owner: threading.Thread) -> None:
    """Run jobs until None comes, or until `owner` has ended without sending it."""
    _ONE_BLAS_THREAD.reach_this_thread()
    while True:
        try:
            job = jobs.get(timeout=1.0)
        except Empty:
            if owner.is_alive():
                continue
            return
        if job is None:
            return jobs.put(None)  # for the next thread
        job()


def _prefers_processes() -> bool:
    try:
        get_active_backend(require="sharedmem")
    except ValueError:  # joblib shows this preference only by refusing what contradicts it
        return True
    return False


def _asked_of_joblib() -> tuple[Any, int | None]:
    """Return the back end and n_jobs of ``joblib.parallel_config``; None for our own threads."""
    backend = get_active_backend()[0]
    # Under a preference for threads joblib reports one job, whatever was asked for.
    unhinted, n_jobs = get_active_backend(prefer=None, require=None)
    named = type(get_active_backend(prefer="threads", require=None)[0]) is type(unhinted)
    elsewhere = type(backend) is not ThreadingBackend and (named or _prefers_processes())
    return backend if elsewhere else None, n_jobs


class Workers(Runner):
    """Runs tasks in parallel, with progress. A context manager: leaving it stops the work.

    The default is threads of its own. joblib polls its workers every 10 ms, which is longer
    than a whole step of the tuning. `concurrent.futures` takes locks in Python code, where
    Ctrl-C can leave one held, and the process then never ends; `SimpleQueue` does not.

    Tasks share `holds`, or one of its attributes, so it is all that a cluster needs to be sent.
    """

    def __init__(
        self, options: RunOptions, holds: object, remedy: str = "Fewer reps would be faster."
    ) -> None:
        self._holds = holds
        self._progress = progress_of(options.progress, remedy)
        self._signals = new_signals()
        self._exit = ExitStack()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads = 0
        self._sent: Any = None
        self._starting = True
        self._given_jobs = options.n_jobs

    @functools.cached_property
    def _asked(self) -> tuple[Any, int | None]:
        return _asked_of_joblib()

    @property
    def _backend(self) -> Any:
        return self._asked[0]

    @property
    def _n_jobs(self) -> int:
        given = self._given_jobs
        configured = self._asked[1]
        return configured if given in (-1, None) and configured is not None else given or 1

    @functools.cached_property
    def _most_threads(self) -> int:
        jobs: int = self._n_jobs
        return jobs if jobs > 0 else max(int(joblib.cpu_count()) + 1 + jobs, 1)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        stop(self._signals)
        self._jobs.put(None)
        self._progress.close()
        self._exit.close()

    def stage(self, label: str, steps: float, later: float | None = 0.0) -> None:
        self._progress.stage(label, steps, later)

    def map(
        self,
        function: Callable[[S, T], R],
        shared: S,
        tasks: Sequence[T],
        steps: Iterable[float],
        work: float = np.inf,
    ) -> list[R]:
        outputs: Iterable[R]
        shareable = len(tasks) > 1 and self._n_jobs != 1
        steps = list(steps)
        heavy = work > _HEAVY_STEP * sum(steps)
        slight = len(tasks) == 1 and work < _WORTH_SHARING  # not worth asking joblib about
        elsewhere = not slight and self._backend is not None
        begun = time.monotonic()
        if elsewhere:
            outputs = self._on_backend(function, shared, tasks)
        elif work < (_WORTH_SHARING if shareable or heavy else _WORTH_INTERRUPTING):
            outputs = (function(shared, task) for task in tasks)
        else:
            return self._on_threads(function, shared, tasks, steps)
        results = []
        for output, size in zip(outputs, steps, strict=True):
            results.append(output)
            if elsewhere and self._starting:  # processes had to start, and to import the package
                self._starting = False
                self._progress.discount(time.monotonic() - begun, size)
            self._progress.advance(size)
        return results

    def _on_threads(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T], steps: list[float]
    ) -> list[R]:
        """Let each thread take tasks until none is left. Waking for each task would cost more."""
        if not self._threads:
            self._exit.enter_context(_ONE_BLAS_THREAD)
        signals = self._signals
        running = min(self._most_threads, len(tasks))
        share_turns(signals, running)
        while self._threads < running:
            arguments = self._jobs, threading.current_thread()
            threading.Thread(target=_serve, args=arguments, name="panel-trop").start()
            self._threads += 1
        results: dict[int, R] = {}
        ended: SimpleQueue[BaseException | None] = SimpleQueue()
        indices = iter(range(len(tasks)))
        reported = 0

        def drain() -> None:
            try:
                with watching(signals):
                    while not signals[STOP] and (index := next(indices, None)) is not None:
                        results[index] = function(shared, tasks[index])
                signals[IN_PYTHON] = 0
            except BaseException as error:
                ended.put(error)
            else:
                ended.put(None)

        for _ in range(running):
            self._jobs.put(drain)
        while running:
            try:
                failure = ended.get(timeout=_POLL)
                running -= 1
            except Empty:
                failure = None
            if failure is not None:
                raise failure
            finished = list(results)[reported:]
            done = sum(steps[index] for index in finished)
            self._progress.advance(done, underway=sum(steps[: self._threads]))
            reported += len(finished)
        return [results[index] for index in range(len(tasks))]

    def _on_backend(
        self, function: Callable[[S, T], R], shared: S, tasks: Sequence[T]
    ) -> Iterable[R]:
        backend: Any = self._backend
        payload = shared
        part = ""
        if hasattr(backend, "client"):  # Dask
            # With one worker joblib runs tasks here. It counts again, though, and by then a
            # worker may have joined, which would be sent the panel with every task.
            if backend.effective_n_jobs(self._n_jobs) == 1:
                return (function(shared, task) for task in tasks)
            if self._sent is None:
                # Unlike scattered data, a task's result is made again if its worker dies.
                self._sent = backend.client.submit(
                    pickle.loads, pickle.dumps(self._holds), pure=False
                )
            names = {id(value): name for name, value in vars(self._holds).items()}
            if shared is self._holds or id(shared) in names:
                payload = self._sent
                part = names.get(id(shared), "")
        streams = getattr(backend, "supports_return_generator", False)
        run = joblib.Parallel(self._n_jobs, return_as="generator" if streams else "list")
        calls = (joblib.delayed(_guarded)(self._signals, function, payload, t, part) for t in tasks)
        outputs: Iterable[R] = run(calls)
        return outputs

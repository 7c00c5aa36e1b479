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
from contextvars import ContextVar, copy_context
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeAlias, TypeVar

import joblib
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.progress import progress_of

S = TypeVar("S")
T = TypeVar("T")
R = TypeVar("R")

# Work is counted in cells swept, about five nanoseconds each.
_WORTH_SHARING = 3e5
_WORTH_INTERRUPTING = 1e7  # compiled code on the main thread would hold up Ctrl-C
_HEAVY_STEP = 3e5  # a larger solve can take a thousand times its count, if its rank is high
_POLL = 0.1  # seconds between reports of progress


# One integer, which a job sets when it ends. Compiled code can read that, and no `threading.Event`.
StopFlag: TypeAlias = NDArray[np.int64]
_NEVER_SET: StopFlag = np.zeros(1, np.int64)
_STOP_FLAG: ContextVar[StopFlag] = ContextVar("stop_flag", default=_NEVER_SET)


def stop_flag() -> StopFlag:
    """Return the flag of the job that this thread works for. A long solve must watch it."""
    return _STOP_FLAG.get()


def _run_until(stopped: StopFlag, function: Callable[..., R], *arguments: Any) -> R:
    """Call a function under a job's flag, in a context that Ctrl-C cannot leave in force."""
    context = copy_context()
    context.run(_STOP_FLAG.set, stopped)
    return context.run(function, *arguments)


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

        `shared` holds the panel. `steps` is each task's share of the stage, and `work` the rough
        cost of them all.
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


def _joblib_task(
    stopped: StopFlag, function: Callable[[Any, T], R], shared: Any, task: T, part: str
) -> R:
    """Run one task on `shared`, or on its attribute `part`."""
    if type(shared).__module__.startswith("distributed"):  # joblib ran it here, not on Dask
        shared = shared.result()
    writable = np.require(stopped, requirements="W")  # joblib may have mapped it to a file
    return _run_until(writable, function, getattr(shared, part) if part else shared, task)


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


class _JoblibConfig(NamedTuple):
    """What ``joblib.parallel_config`` asks for. `backend` and `n_jobs` are None if not given."""

    own_threads: bool
    backend: Any
    n_jobs: int | None

    @classmethod
    def active(cls) -> _JoblibConfig:
        """Read the settings in force. Where they ask for threads, or for nothing, ours serve."""
        with joblib.parallel_config() as config:  # it changes nothing, and yields the settings
            backend = config["backend"]
        n_jobs = int(config["n_jobs"]) if isinstance(config["n_jobs"], Integral) else None
        if not isinstance(backend, joblib.ParallelBackendBase):
            return cls(config["prefer"] != "processes", None, n_jobs)
        if getattr(backend, "supports_sharedmem", False):
            sequential = backend.effective_n_jobs(2) == 1
            return cls(not sequential, backend, n_jobs)
        return cls(config["require"] == "sharedmem", backend, n_jobs)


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
        self._stopped: StopFlag = np.zeros(1, np.int64)
        self._exit = ExitStack()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads = 0
        self._sent: Any = None
        self._starting = True
        self._given_jobs = options.n_jobs

    @functools.cached_property
    def _config(self) -> _JoblibConfig:
        return _JoblibConfig.active()

    @property
    def _n_jobs(self) -> int:
        given = self._given_jobs
        configured = self._config.n_jobs
        return configured if given in (-1, None) and configured is not None else given or 1

    @functools.cached_property
    def _most_threads(self) -> int:
        jobs: int = self._n_jobs
        return jobs if jobs > 0 else max(int(joblib.cpu_count()) + 1 + jobs, 1)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped[0] = 1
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
        elsewhere = not slight and not self._config.own_threads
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
        running = min(self._most_threads, len(tasks))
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
                for index in indices:  # shared by the threads, so each task is taken once
                    if self._stopped[0]:
                        break
                    results[index] = _run_until(self._stopped, function, shared, tasks[index])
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
        """Hand the tasks to joblib. A Dask cluster is sent the panel once."""
        backend = self._config.backend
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
        streams = backend is None or backend.supports_return_generator
        run = joblib.Parallel(self._n_jobs, return_as="generator" if streams else "list")
        call = joblib.delayed(_joblib_task)
        outputs: Iterable[R] = run(call(self._stopped, function, payload, t, part) for t in tasks)
        return outputs

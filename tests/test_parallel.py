import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import dask
import joblib
import numba
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

import panel_trop as pt
from panel_trop.runtime import parallel, progress
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.parallel import Workers
from panel_trop.solver.entry import solve_batch
from panel_trop.solver.jit import EntryPoint
from tests.helpers import FORMULA, WITH_X, generate, run_python

DATA = generate(n=24, t=12, starts=(7, 8, 9, 9, 10))
BRIEF = {"cv_cells": 60}  # each task that goes to another process costs a round trip
SMALL_GRID = {"lambda_time": (0, 0.5), "lambda_unit": 0.3, "lambda_nn": (1.0, np.inf)}
RIVALS = {"pooled": {"method": "pooled", "search": "grid"} | SMALL_GRID, "sdid": "sdid"}


def everything(**options):
    result = pt.trop(WITH_X, DATA, reps=40, **options)
    return pd.concat([result.tidy(), result.tuning, result.event_study(2)])


@pytest.fixture(scope="module")
def local():
    return everything(n_jobs=1)


@pytest.fixture(scope="module")
def brief():
    return everything(n_jobs=1, **BRIEF)


@pytest.fixture
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    method = "spawn" if sys.platform == "win32" else "forkserver"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        # One import then serves both workers, and the one that replaces the dead one.
        get_mp_context().set_forkserver_preload(["distributed", "numba", "panel_trop"])
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
            yield connected


@pytest.mark.parametrize("n_jobs", [2, 5])
def test_any_number_of_threads_gives_the_same_numbers(n_jobs, local):
    assert everything(n_jobs=n_jobs).equals(local)


def test_a_joblib_back_end_is_honoured(brief):
    with joblib.parallel_config("loky", n_jobs=2):
        assert everything(**BRIEF).equals(brief)
        pids = pt.simulate(FORMULA, DATA, reps=4, estimators={"pid": lambda _: os.getpid()}).errors
    assert os.getpid() not in pids["pid"].tolist()


def test_a_dask_cluster_gets_the_panel_once_and_survives_a_death(
    client, brief, monkeypatch, tmp_path
):
    from panel_trop.estimators.sample import Sample

    sent, state = [], Sample.__getstate__
    monkeypatch.setattr(Sample, "__getstate__", lambda self: sent.append(1) or state(self))
    marker, calls, here = tmp_path / "died", tmp_path / "calls", os.getpid()

    def deadly(positions, target):
        """The default distance, which ends the worker that makes the 40th call."""
        with calls.open("a") as file:
            file.write(".")
        if os.getpid() != here and calls.stat().st_size >= 40 and not marker.exists():
            marker.touch()
            os._exit(1)
        return abs(positions - target)

    with joblib.parallel_config("dask"):
        result = pt.trop(WITH_X, DATA, reps=40, time_distance=deadly, **BRIEF)
        assert len(sent) == 1 and marker.exists()
        assert pd.concat([result.tidy(), result.tuning, result.event_study(2)]).equals(brief)
        remote = pt.simulate(FORMULA, DATA, reps=6, estimators=RIVALS).table
    assert remote.equals(pt.simulate(FORMULA, DATA, reps=6, estimators=RIVALS).table)


def test_a_worker_that_comes_or_goes_between_two_counts_is_not_sent_the_panel(client, monkeypatch):
    class Held:
        def __reduce__(self):
            sent.append(1)
            return SimpleNamespace, ()

    sent, held, counts = [], Held(), itertools.cycle([1, 2, 2, 1, 1, 2, 2])
    with joblib.parallel_config("dask"), Workers(RunOptions(-1, False), held) as workers:
        monkeypatch.setattr(workers._config.backend, "effective_n_jobs", lambda _: next(counts))
        for _ in range(7):
            assert workers.map(lambda _, task: -task, held, [1, 2], [1, 1]) == [-1, -2]
    assert len(sent) == 1


LONG_JOB = """
import signal, numpy as np, panel_trop as pt
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
y, w = np.random.default_rng(0).normal(size=(500, 300)), np.zeros((500, 300))
w[:200, 150:] = 1
try:
    model = pt.TROP(pt.Panel.from_arrays(y, w))
    model.fit(lambda_time=1e-3, lambda_unit=1, lambda_nn=5, progress=True)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_job_that_would_take_days():
    solve_batch.load()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LONG_JOB], **pipes) as process:
        guard = threading.Timer(200, process.kill)
        guard.start()
        seen = ""
        while not ("Fitting" in seen and "will take" in seen) and process.poll() is None:
            seen += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
        guard.cancel()
    assert output == "stopped\n" and process.returncode == 0
    assert "compiling" not in seen  # another process finds the solver in the cache


INTERRUPTED_ANYWHERE = """
import itertools, os, sys, threading
from panel_trop.runtime import parallel
from panel_trop.runtime.arguments import RunOptions
parallel._POLL = 1e-3
for moment in range(150):
    before, end, moments = set(threading.enumerate()), threading.Event(), itertools.count()
    def interrupt(frame, event, _):  # Python runs signal handlers at these events
        if event in ("call", "c_return") and next(moments) == moment:
            raise KeyboardInterrupt
    try:
        with parallel.Workers(RunOptions(n_jobs=2, progress=False), None) as workers:
            workers.map(max, 0, [1, 2], [1, 1])
            sys.setprofile(interrupt)
            workers.map(threading.Event.wait, end, [60, 60], [1, 1])
    except KeyboardInterrupt:
        end.set()
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        if thread.is_alive():
            print("stuck at", moment, flush=True)
            os._exit(0)
print("ended")
"""

NEVER_CLEANED_UP = """
workers = parallel.Workers(RunOptions(n_jobs=2, progress=False), None)  # and never left
print(workers.map(max, 0, [1, 2], [1, 1]))
"""


def test_ctrl_c_at_any_moment_leaves_no_thread_behind_and_python_ends_without_the_clean_up():
    code = INTERRUPTED_ANYWHERE + "sys.setprofile(None)" + NEVER_CLEANED_UP
    assert run_python(code).stdout == "ended\n[1, 2]\n"


def test_heavy_solves_stay_off_the_thread_that_hears_ctrl_c_however_few_they_are():
    with Workers(RunOptions(1, False), None) as workers:
        for solves, here in ((2, False), (100, True)):
            (used,) = workers.map(lambda *_: threading.current_thread(), None, [0], [solves], 8e6)
            assert (used is threading.current_thread()) == here


def test_no_compiled_function_returns_an_array_in_which_ctrl_c_would_be_lost():
    """numba runs Python to hand one over, and turns an interrupt there into a SystemError."""
    modules = [module for name, module in sys.modules.items() if name.startswith("panel_trop.")]
    entries = {x for module in modules for x in vars(module).values() if type(x) is EntryPoint}
    assert len(entries) >= 2
    assert all(entry._signature.startswith(("i8(", "void(")) for entry in entries)


def test_one_notice_comes_before_a_long_job(monkeypatch, capsys):
    clock = iter(range(0, 10**6, 3))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    pt.trop(FORMULA, DATA, reps=300)
    errors = capsys.readouterr().err
    assert errors.count("will take") == 1 and 'method="pooled"' in errors


@pytest.mark.parametrize(
    ("show", "terminal", "drawn"),
    [("auto", True, True), ("auto", False, False), (True, False, True), (False, True, False)],
)
def test_a_bar_is_drawn_on_a_terminal_or_on_request(monkeypatch, capsys, show, terminal, drawn):
    monkeypatch.setattr(progress, "BAR_DELAY", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    pt.did(FORMULA, DATA, reps=5, progress=show)
    assert ("draws" in capsys.readouterr().err) == drawn


def test_the_pace_of_tuning_gives_only_a_bound_on_the_whole_fit(monkeypatch, capsys):
    clock = itertools.count(0, 1000)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    pt.trop(FORMULA, DATA, reps=5, n_jobs=1)
    assert "will take more than" in capsys.readouterr().err


@pytest.mark.parametrize(("later", "told"), [(60, "about 6 min"), (None, "more than 3 min")])
def test_a_forecast_that_leaves_out_later_work_is_a_bound(monkeypatch, capsys, later, told):
    clock = iter(range(0, 100, 3))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    job = progress.Progress(False, "")
    job.stage("Tuning", 61, later)
    job.advance(1)
    assert told in capsys.readouterr().err


def test_short_work_prints_nothing(capsys):
    pt.did(FORMULA, DATA, reps=5)
    assert capsys.readouterr() == ("", "")


# The smallest entry point stands in for the solver, which would take 15 seconds to compile.
FIRST_USE = """
import numpy as np
from panel_trop.solver import entry, jit, path_distances as distances
kernel = distances.distance_kernel
def use():
    distances.distance_kernel = jit.EntryPoint(kernel._function, kernel._signature, notice)
    assert distances.path_distances(np.zeros((1, 2)), np.full((1, 2), 3.0)) == 3.0
notice = entry.solve_batch._notice
use()
"""
DAMAGED = """
import pathlib
notice = ""
for suffix, content in (("nbc", b""), ("nbi", b"\\x80\\x04damaged")):
    (file,) = pathlib.Path("cache").rglob(f"*_path_distances*.{suffix}")
    file.write_bytes(content)
    use()
    assert file.stat().st_size > 100
"""


def test_the_cache_works_from_a_read_only_folder_and_mends_itself(tmp_path):
    package = tmp_path / "panel_trop"
    shutil.copytree(Path(pt.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "solver" / "__pycache__").touch()  # a file in its place stops even root
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    first, later = (
        run_python(code, cwd=tmp_path, env=environment).stderr
        for code in (FIRST_USE, FIRST_USE + DAMAGED)
    )
    assert first.count("\n") == 1 and "compiling" in first and later == ""


def test_overlapping_fits_restore_the_number_of_blas_threads():
    """The first fit to start is the first to end, so the second finds the limit in force."""
    inside, ended = [threading.Event(), threading.Event()], threading.Event()

    def fit(k):
        def waiting(_):
            inside[k].set()
            return float((inside[1], ended)[k].wait(60))

        assert k == 0 or inside[0].wait(60)
        pt.simulate(FORMULA, DATA, reps=2, n_jobs=2, estimators=[waiting])
        ended.set()

    def counts():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        } - {1}

    pt.sdid(FORMULA, DATA, cov_type="none")
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as users:
        before = counts()
        list(users.map(fit, (0, 1)))
        assert counts() == before == {2}


def where_tasks_run(n_tasks, n_jobs=-1):
    """The tasks wait for each other, so they end only if they all run at once."""
    meeting = threading.Barrier(n_tasks)

    def name(*_):
        meeting.wait(60)
        return threading.current_thread()

    before = set(threading.enumerate())
    with Workers(RunOptions(n_jobs, False), None) as workers:
        workers.map(name, None, range(n_tasks), [1] * n_tasks)
        workers.map(max, 0, range(50), [1] * 50)
        return set(threading.enumerate()) - before


@pytest.mark.parametrize(
    "config",
    [
        {"prefer": "threads"},
        {"require": "sharedmem"},
        {"backend": "threading"},
        {"backend": "loky", "require": "sharedmem"},
    ],
)
def test_joblib_may_ask_for_threads(config):
    with joblib.parallel_config(**config):
        assert len(where_tasks_run(joblib.cpu_count())) == min(joblib.cpu_count(), 50)
    with joblib.parallel_config(n_jobs=3, **config):
        assert len(where_tasks_run(3)) == 3 and len(where_tasks_run(2, n_jobs=2)) == 2


def test_an_interrupted_job_stops_no_later_solve(brief):
    def interrupt(positions, target):
        raise KeyboardInterrupt

    with joblib.parallel_config("sequential"), pytest.raises(KeyboardInterrupt):
        pt.trop(FORMULA, DATA, time_distance=interrupt)
    assert everything(n_jobs=1, **BRIEF).equals(brief)


def test_joblib_may_ask_for_processes_or_for_no_workers():
    with joblib.parallel_config(prefer="processes"), Workers(RunOptions(2, False), None) as workers:
        assert os.getpid() not in workers.map(lambda *_: os.getpid(), None, range(2), [1, 1])
    with joblib.parallel_config("sequential"):
        assert not where_tasks_run(1)


def test_a_blas_with_a_limit_for_each_thread_is_held_in_the_workers(monkeypatch):
    class PerThread(threading.local):
        user_api, threads = "blas", 8

        def get_num_threads(self):
            return self.threads

        def set_num_threads(self, threads):
            self.threads = threads

    blas = PerThread()
    controller = SimpleNamespace(lib_controllers=[blas], limit=lambda **_: nullcontext())
    monkeypatch.setattr(parallel._ONE_BLAS_THREAD, "_controller", controller)
    with Workers(RunOptions(2, False), None) as workers:
        assert workers.map(lambda *_: blas.threads, None, range(4), [1] * 4) == [1] * 4


def test_a_solver_that_may_not_be_compiled_says_why(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(solve_batch, "_compiled", None)
    with pytest.raises(pt.PanelError, match="NUMBA_DISABLE_JIT"):
        pt.trop(FORMULA, DATA)
    assert np.isfinite(pt.did(FORMULA, DATA, reps=5).att)

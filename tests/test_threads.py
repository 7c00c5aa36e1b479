"""What other threads and processes must not change: a fit's warnings, and its forecast."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import joblib
import numpy as np
import pytest

import panel_trop as pt
from panel_trop.presentation.sections import Sections
from panel_trop.runtime.arguments import RunOptions
from panel_trop.runtime.parallel import Workers
from tests.helpers import FORMULA, generate

CLEAN = generate(seed=4)


def read_a_formula(pause, monkeypatch):
    def waits(values):
        pause()
        return values

    pt.did("y ~ treated + waits(x) | unit + time", CLEAN, cov_type="none")


def write_a_report(pause, monkeypatch):
    monkeypatch.setattr(Sections, "design", lambda self: pause() or [])
    assert "masked" not in pt.did(FORMULA, CLEAN, reps=4).report(sections=["design"])


@pytest.mark.parametrize("work", [read_a_formula, write_a_report])
def test_a_warning_is_shown_while_another_thread_is_at_work(work, monkeypatch):
    inside, done = threading.Event(), threading.Event()
    gappy = CLEAN.assign(y=CLEAN["y"].where(np.arange(len(CLEAN)) != 61))

    def pause():
        inside.set()
        assert done.wait(60)

    with warnings.catch_warnings(record=True) as shown, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        other = pool.submit(work, pause, monkeypatch)
        assert inside.wait(60)
        pt.did(FORMULA, gappy, cov_type="none")
        done.set()
        other.result()
    assert [warning.category for warning in shown] == [pt.MissingDataWarning]


@pytest.mark.parametrize(("start", "each", "told"), [(60, 0.1, ""), (0, 6, "about 9 minutes")])
def test_the_start_of_processes_is_no_part_of_a_forecast(start, each, told, monkeypatch, capsys):
    now = [0.0]

    def elsewhere(self, function, shared, tasks):
        now[0] += start
        for task in tasks:
            now[0] += each
            yield task

    clock = SimpleNamespace(monotonic=lambda: now[0])
    monkeypatch.setattr("panel_trop.runtime.progress.time", clock)
    monkeypatch.setattr("panel_trop.runtime.parallel.time", clock)
    monkeypatch.setattr(Workers, "_on_backend", elsewhere)
    with joblib.parallel_config("loky"), Workers(RunOptions(2, False), None) as workers:
        workers.stage("Draws", 92)
        workers.map(max, 0, range(92), [1] * 92)
    said = capsys.readouterr().err
    assert told in said and bool(said) == bool(told)
